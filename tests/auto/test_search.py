"""The rule's search on made-up objectives, and what its metric finds."""

import math

import numpy as np
import pytest
import torch
from helpers import close
from sklearn.datasets import make_friedman1
from sklearn.metrics import r2_score

from tkernel_torch import TKernelHead
from tkernel_torch._auto.hyperparameters import Hyperparameters
from tkernel_torch._auto.search import metric
from tkernel_torch._auto.search.sweep import Candidate, Sweep, Trial, best_trial


def searched(loss, *candidates):
    tried = []

    def objective(params):
        tried.append(params)
        return Trial(loss(params), params)

    return best_trial(objective, candidates, 1.0).params, tried


def test_each_move_goes_on_while_it_helps():
    moves = (Sweep("degree", (2, 3, 4, 6, 9)), Sweep("step", (1.0, 0.25, 0.06, 0.015)))
    best, tried = searched(
        lambda c: 1 + (c.degree - 4) ** 2 + math.log(c.step / 0.25) ** 2,
        Candidate({"degree": 2, "step": 1.0}, moves),
    )
    assert (best.degree, best.step) == (4, 0.25)
    path = [(2, 1), (3, 1), (4, 1), (6, 1), (4, 0.25), (4, 0.06)]
    assert [(c.degree, c.step) for c in tried] == path


def test_candidates_and_max_ratio():
    def loss(params):
        return {1: 0.99, 2: 1.0, 3: 2.0, 4: 0.1, 5: math.inf}[params.degree]

    first = Candidate({"degree": 2})
    assert searched(loss, first, Candidate({"degree": 1}))[0].degree == 1
    late = Candidate({"degree": 3}, (Sweep("degree", (4,)),))
    assert searched(loss, first, late)[0].degree == 4
    assert len(searched(loss, first, late._replace(max_ratio=1.5))[1]) == 2
    assert searched(loss, Candidate({"degree": 5}), first)[0].degree == 2


def test_a_gain_must_exceed_its_noise_unless_the_model_is_smaller():
    def trial(losses, components):
        return Trial(losses.mean().item(), Hyperparameters(components), losses)

    base, noise = torch.rand(400), torch.tensor([1.0, -1.0]).repeat(200)  # a standard error of 0.05
    assert trial(base + noise - 0.06, 100).beats(trial(base, 100), 1)
    assert not trial(base + noise - 0.04, 100).beats(trial(base, 100), 1)
    assert trial(base + noise - 0.04, 50).beats(trial(base, 100), 1)
    assert not trial(base + noise + 0.01, 50).beats(trial(base, 100), 1)


def test_the_metric_is_the_outer_product_of_autograds_gradients():
    torch.manual_seed(0)
    x, amounts, matrix = (torch.randn(*s, dtype=torch.float64) for s in ((30, 4), (30, 2), (4, 3)))

    def sphere(rows):
        z = rows @ matrix / 4
        square = z.square().sum(-1, keepdim=True)
        return torch.cat([2 * z, 1 - square], -1) / (1 + square)

    def model(row):
        u = sphere(x) @ sphere(row)
        return sum(u**k for k in range(metric.REFERENCE.degree + 1)) @ amounts

    slopes = torch.cat([torch.autograd.functional.jacobian(model, row) for row in x])
    models = metric.FoldModels(sphere(x)[None], amounts[None], matrix[None] / 4)
    found = metric.outer_products(models, full=True)
    close(found[0], slopes.T @ slopes, 1e-8)


def regress(x, y, **options):
    torch.manual_seed(0)
    return TKernelHead(task="regression", **options).fit(x, y)


def test_a_fast_wave():
    x, new = np.random.default_rng(0).random((2, 500, 1))
    head = regress(x, np.sin(20 * np.pi * x[:, 0]))
    assert np.mean((head(new).numpy() - np.sin(20 * np.pi * new)) ** 2) < 0.05


def test_a_checkerboard():
    x = np.random.default_rng(0).random((4000, 2))
    y = (8 * x).astype(int).sum(1) % 2
    torch.manual_seed(0)
    head = TKernelHead().fit(x[:1000], y[:1000])
    assert (head.predict(x[1000:]).numpy() == y[1000:]).mean() > 0.85


def test_idle_columns_are_passed_over_whatever_their_units():
    x, y = make_friedman1(1700, 40, noise=1.0, random_state=0)
    x = x * np.logspace(-3, 3, 40)
    head = regress(x[:700], y[:700])
    assert r2_score(y[700:], head(x[700:])) > 0.82
    assert sorted(head.importances.topk(5).indices.tolist()) == [0, 1, 2, 3, 4]
    close(head.importances.sum(), 1, 1e-5)
    again = regress(x[:700], y[:700], settings=head.settings)
    assert again.settings == head.settings
    assert r2_score(y[700:], again(x[700:])) > 0.82
    assert repr(head).splitlines()[1].strip().startswith("held-out R^2 0.")
    assert "clip" not in repr(head)


def test_one_warning_when_nothing_is_explained():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="explain") as caught:
        regress(rng.normal(size=(400, 5)), rng.normal(size=400))
    assert len(caught) == 1


def test_a_kernel_form_stores_each_row_once():
    x = torch.randn(200, 6, generator=torch.Generator().manual_seed(0))
    head = regress(x, x[:, 0] * x[:, 1], settings={"basis": "kernel", "epochs": 8})
    assert head.samples_seen == 1600
    assert len(head.state_dict()["model.points"]) == 200

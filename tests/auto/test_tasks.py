"""The head in place of nn.Linear: every kind of target, given settings, and likely mistakes."""

import copy
import warnings

import numpy as np
import pytest
import torch
from helpers import close, fingerprint
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, r2_score
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot

from tkernel_torch import TKernelHead
from tkernel_torch._auto import calibration
from tkernel_torch._auto.calibration import ValidationScores

GENERATOR = torch.Generator().manual_seed(0)
X, TEST_X = torch.randn(2, 900, 5, generator=GENERATOR)
LABELS, TEST_LABELS = (x[:, :3].argmax(1) for x in (X, TEST_X))


def head(outputs=3, **arguments):
    return TKernelHead(outputs, **{"effort": 0.003, "warmup": 300} | arguments)


def learned(model, method, *data, **options):
    model.fit(*data, progress=False, **options) if method == "fit" else model.update(
        *data, **options
    )
    return model


def survives(model, path):
    model.save(path)
    shapes = ({0: torch.export.Dim("n")},)
    program = torch.export.export(
        copy.deepcopy(model).cpu(), (X[:8].clone(),), dynamic_shapes=shapes
    )
    expected = model(TEST_X).cpu()
    for twin in (TKernelHead.load(path), program.module()):
        close(twin(TEST_X) / expected.abs().amax(0), expected / expected.abs().amax(0), 1e-4)


@pytest.mark.parametrize("method", ["fit", "update"])
def test_regression_at_any_scale(device, method, tmp_path):
    def targets(x):
        return torch.stack([1e25 * x[:, 0] * x[:, 1], 1e-20 * x[:, 2], 300 + x[:, 3]], 1)

    cubic = head(task="regression", settings={"degree": 3, "power": 0.7}, device=device)
    x = X if method == "fit" else torch.cat([X, torch.randn(900, 5)])  # a stream has one pass
    model = learned(cubic, method, x, targets(x))
    scores = r2_score(
        targets(TEST_X).double(), model(TEST_X).cpu().double(), multioutput="raw_values"
    )
    assert scores.min() > 0.85
    survives(model, tmp_path / "head")
    model.add_outputs(1)
    assert model(X)[:, 3].abs().max() == 0
    whole = learned(head(1, task="regression"), method, X, (10 * X[:, 0]).long())
    assert r2_score(10 * TEST_X[:, 0], whole(TEST_X)) > 0.9


@pytest.mark.parametrize("method", ["fit", "update"])
@pytest.mark.parametrize("outputs", [1, 3])
def test_multilabel_logits_are_calibrated(device, method, outputs, tmp_path):
    x, shifts = torch.randn(12_000, 5), torch.tensor([0.0, -5, 2])[:outputs]
    logits = 2 * x[:, :outputs] + shifts
    y = torch.rand_like(logits) < logits.sigmoid()
    model = learned(
        head(
            outputs,
            task="multilabel",
            device=device,
            settings={"degree": 2, "step": 0.25} if method == "update" else {},
        ),
        method,
        x[:3000],
        y[:3000].squeeze(1),
    )
    found, best = (
        binary_cross_entropy_with_logits(z.cpu(), y[3000:].float(), reduction="none").mean(0)
        for z in (model(x[3000:]), logits[3000:])
    )
    assert (found < best + 0.025).all()
    close(model.predict_proba(x[3000:]).mean(0), y[3000:].float().mean(0), 0.03)
    survives(model, tmp_path / "head")


def test_platt_scaling_equals_a_general_optimiser():
    values = torch.rand(4000, 1)
    y = (torch.rand(4000, 1) < (5 * values - 4).sigmoid()).float()
    readout = calibration.for_sigmoid(ValidationScores(values, y, torch.ones(4000)))
    best = minimize(lambda t: log_loss(y, (t[0] * values.double() + t[1]).sigmoid()), [1.0, 0.0])
    close(torch.cat(readout), best.x, 0.05)
    close(torch.tensor(log_loss(y, readout(values.double()).sigmoid())), best.fun, 2e-3)


@pytest.mark.parametrize("size", [1e-3, 0.3, 10])
def test_temperature_scaling_equals_a_general_optimiser(size):
    logits = 2 * torch.randn(4000, 5)
    y = torch.multinomial(logits.softmax(1), 1)[:, 0]
    scores = ValidationScores(size * logits, one_hot(y, 5), torch.ones(4000))
    best = minimize(lambda t: log_loss(y, (t[0] * logits.double()).softmax(1)), [1.0])
    close(size * calibration.for_softmax(scores).gain, best.x[0], 0.01)


@pytest.mark.parametrize("method", ["fit", "update"])
def test_rare_classes_are_as_well_calibrated_as_by_logistic_regression(method):
    y = torch.multinomial(torch.tensor([0.9, 0.08, 0.02]), 16_000, True)
    x = torch.randn(16_000, 6) + 2 * one_hot(y, 6)
    ours = learned(head(effort=0.05, warmup=2048), method, x[:6000], y[:6000]).predict_proba(
        x[6000:]
    )
    theirs = LogisticRegression().fit(x[:6000], y[:6000]).predict_proba(x[6000:])
    assert log_loss(y[6000:], ours) < {"fit": 1.1, "update": 1.25}[method] * log_loss(
        y[6000:], theirs
    )
    # A stream calibrates on about 20 rows of the rarest class, whose count varies by a fifth.
    slack = {"fit": 0.25, "update": 0.45}[method]
    close(ours.mean(0) / one_hot(y[6000:]).float().mean(0), torch.ones(3), slack)


@pytest.mark.parametrize("method", ["fit", "update"])
def test_soft_labels_teach_their_probabilities(method):
    model = learned(head(), method, X, (1.5 * X[:, :3]).softmax(1))
    assert (model.predict_proba(TEST_X) - (1.5 * TEST_X[:, :3]).softmax(1)).abs().mean() < 0.04


def test_one_hot_rows_and_labels_mix_in_a_stream(tmp_path):
    hard, mixed = head(dtype=torch.float64), head(dtype=torch.float64)
    hard.update(X, LABELS)
    for i, (x, y) in enumerate(zip(X.split(70), LABELS.split(70), strict=True)):
        mixed.update(x, [y, one_hot(y, 3), one_hot(y, 3).half()][i % 3])
        mixed.save(tmp_path / "head", resumable=True)
        mixed = TKernelHead.load(tmp_path / "head")
    close(mixed(TEST_X), hard(TEST_X), 1e-4)


@pytest.mark.parametrize("method", ["fit", "update"])
def test_sequences_with_ignored_positions_equal_their_rows(method):
    padding = torch.rand(900) < 0.2
    x, y = X.masked_fill(padding[:, None], torch.nan), LABELS.masked_fill(padding, 255)
    models = head(in_features=5, ignore_index=255), head()
    for model, data in zip(
        models, [(x.view(30, 30, 5), y.view(30, 30)), (X[~padding], LABELS[~padding])], strict=True
    ):
        torch.manual_seed(0)
        learned(model, method, *data)
    close(models[0](TEST_X.view(3, 10, 30, 5)), models[1](TEST_X).view(3, 10, 30, 3), 1e-3)
    assert models[0].update(x.view(2, 450, 5), y.view(2, 450)).shape == (2, 450, 3)
    assert models[0](X[0]).shape == (3,)


def test_a_loader_of_sequences_of_different_lengths():
    cuts = [(0, 300, 10), (300, 900, 25)]
    loader = [(X[a:b].view(-1, n, 5), LABELS[a:b].view(-1, n)) for a, b, n in cuts]
    assert head(in_features=5).fit(loader, epochs=2, progress=False).samples_seen == 1800


def test_a_void_label_warns():
    model = head(150)
    with pytest.warns(UserWarning, match="ignore_index=255"):
        model.update(X[:3], torch.tensor([3, 255, 149]))
    head(2).update(X[:40], torch.arange(40))


SEQUENCES = X.view(90, 10, 5), LABELS.view(90, 10)
MISTAKES = [  # the head's arguments, the data, what the error says, and then the same made good
    ({}, (X, LABELS.float()), r"y\.long\(\)", {}, (X, LABELS)),
    (
        {},
        (X, X[:, 0]),
        r'TKernelHead\(1, task="regression"\)',
        {"outputs": 1, "task": "regression"},
        None,
    ),
    ({}, (X, LABELS[:, None]), r"squeeze\(-1\)", {}, (X, LABELS)),
    ({}, (X, X[:, :3] > 0), 'task="multilabel"', {"task": "multilabel"}, None),
    ({}, (X, X[:, :3]), r"y\.softmax", {}, (X, X[:, :3].softmax(1))),
    ({}, (X, LABELS - 1), "ignore_index=-1", {"ignore_index": -1}, None),
    ({}, SEQUENCES, "in_features=5", {"in_features": 5}, None),
    ({"in_features": 10}, SEQUENCES, "last size", {"in_features": 5}, None),
    ({"task": "multilabel"}, (X, LABELS), 'task="multiclass"', {}, None),
    (
        {"task": "multilabel"},
        (X, X[:, :3].sign()),
        "y > 0",
        {"task": "multilabel"},
        (X, X[:, :3] > 0),
    ),
    (
        {"task": "regression"},
        (X, X[:, :2]),
        "out_features",
        {"outputs": 2, "task": "regression"},
        None,
    ),
    (
        {"outputs": 1},
        (X, X[:, 0] > 0),
        'task="multilabel"',
        {"outputs": 1, "task": "multilabel"},
        None,
    ),
    (
        {"settings": {"components": 6}},
        (X, LABELS),
        "only 5 features",
        {"settings": {"components": 5}},
        None,
    ),
]


@pytest.mark.parametrize(("arguments", "data", "message", "better", "mended"), MISTAKES)
def test_each_error_names_a_remedy_that_works(arguments, data, message, better, mended):
    for method in ("fit", "update"):
        with pytest.raises((ValueError, TypeError), match=message):
            learned(head(**arguments), method, *data)
    assert learned(head(**better), "update", *(part[:9] for part in mended or data)).samples_seen


@pytest.mark.parametrize("wrap", [lambda net: net, lambda net: lambda x: net(x)])
def test_a_backbone_that_runs_the_head_is_refused(wrap):
    net = nn.Sequential(nn.Linear(5, 5), model := head())
    with pytest.raises(ValueError, match=r"own outputs.*Identity"):
        model.fit(X, LABELS, backbone=wrap(net), progress=False)
    assert fingerprint(model) == fingerprint(head())
    assert net.training
    assert net(X).shape == (900, 3)


def test_settings_that_are_given_back_skip_the_search_and_give_the_same_model():
    def fitted(**arguments):
        return head(**arguments).fit(
            X, LABELS, generator=torch.Generator().manual_seed(1), progress=False
        )

    first = fitted()
    again = fitted(settings=first.settings)
    assert again.settings == first.settings
    close(again.model(TEST_X), first.model(TEST_X), 0)
    assert len(again.trials) <= 1 < len(first.trials)
    assert all(trial.keys() == {*first.settings, "held_out_loss"} for trial in first.trials)
    chosen = {k: v for k, v in first.settings.items() if k not in ("epochs", "basis")}
    losses = [t["held_out_loss"] for t in first.trials if chosen.items() <= t.items()]
    assert losses[0] < 1.1 * min(trial["held_out_loss"] for trial in first.trials)


@pytest.mark.parametrize("method", ["fit", "update"])
def test_some_settings_stay_pinned(method, tmp_path):
    pinned = {"degree": 4, "components": 3, "step": 0.5, "basis": "kernel", "epochs": 2}
    learned(head(settings=pinned), method, X[:400], LABELS[:400]).save(tmp_path / "head")
    model = TKernelHead.load(tmp_path / "head")
    for _ in range(2):
        assert all(pinned.items() <= found.items() for found in (model.settings, *model.trials))
        assert (model.model.degree, model.model.basis, len(model.trials) > 1) == (
            4,
            "kernel",
            method == "fit",
        )
        model.reset()
        learned(model, method, X[:400], LABELS[:400])
    assert head(settings=pinned).fit(X[:50], LABELS[:50], 3, progress=False).samples_seen == 150


@pytest.mark.parametrize(
    "settings",
    [
        {"depth": 2},
        {"degree": 0},
        {"power": 2},
        {"step": 5},
        {"loss": "huber"},
        {"basis": "auto"},
        3,
    ],
)
def test_impossible_settings(settings):
    with pytest.raises(
        (ValueError, TypeError), match=next(iter(settings)) if settings != 3 else "dict"
    ):
        head(settings=settings)


def test_settings_too_large_for_memory_lose_nothing():
    model = head(settings={"degree": 9, "components": 200, "basis": "monomial"})
    for method in ("fit", "update"):
        with pytest.raises(ValueError, match="lower degree or fewer components"):
            learned(model, method, torch.randn(300, 200), LABELS[:300])
    assert model.samples_seen == 0


def test_jupyter_shows_the_trials_and_escapes_text():
    class Evil(nn.Identity):
        def extra_repr(self):
            return "<script>"

    page = learned(head(input_map=Evil()), "fit", X[:200], LABELS[:200])._repr_html_()
    assert ("held_out_loss" in page, "<script>" in page, "&lt;script" in page) == (
        True,
        False,
        True,
    )


def test_many_classes_of_few_rows_come_near_the_nearest_class_mean():
    centres, y = 0.5 * torch.randn(300, 48), torch.arange(9000) % 300
    x = (centres[y] + torch.randn(9000, 48)) * torch.arange(1, 49) ** -0.25
    model = learned(head(300, effort=0.05), "fit", x[:6000], y[:6000])
    x = x * torch.arange(1, 49) ** 0.25
    nearest = torch.cdist(x[6000:], x[:6000].view(20, 300, 48).mean(0)).argmin(1)
    chances = model.predict_proba(x[6000:] * torch.arange(1, 49) ** -0.25)
    right = (chances.argmax(1) == y[6000:]).float().mean().item()
    assert right > (nearest == y[6000:]).float().mean() - 0.09
    assert chances.amax(1).mean().item() == pytest.approx(right, abs=0.07)


@pytest.mark.parametrize("shots", [1, 5])
def test_a_few_rows_a_class(shots):
    centres, y = 0.45 * torch.randn(12, 128), torch.arange(3000) % 12
    x, n = centres[y] + torch.randn(3000, 128), 12 * shots
    with warnings.catch_warnings(action="error"):
        model = learned(head(12, effort=1), "fit", x[:n], y[:n])
    nearest = torch.cdist(x[n:], x[:n].view(shots, 12, 128).mean(0)).argmin(1)
    assert (
        np.mean((model(x[n:]).argmax(1) == y[n:]).numpy())
        > (nearest == y[n:]).float().mean() - 0.04
    )

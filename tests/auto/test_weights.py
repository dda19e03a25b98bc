"""Sample weights."""

import copy

import pytest
import torch
from helpers import close
from problems import QUICK, accuracy, fit, problem

from tkernel_torch import TKernelHead

X, Y = problem(6000, width=8)
TEST = problem(3000, width=8, seed=1)


@pytest.mark.parametrize(("step", "weight", "factor"), [(1.5, 2, 1.9 / 1.5), (0.03, 10, 10)])
@pytest.mark.parametrize("rows", [1, 50])
def test_weights_scale_a_step_until_it_would_overshoot(step, weight, factor, rows):
    settings = {"degree": 2, "step": step, "epochs": 1, "loss": "squared"}
    head = fit(
        TKernelHead(4, effort=0.02, settings=settings, dtype=torch.float64), X[:500], Y[:500]
    )
    head.update(X[500:512], Y[500:512])  # it gets its linear part, and a window begins
    model, x, y = copy.deepcopy(head.model), X[512 : 512 + rows], Y[512 : 512 + rows]
    head.update(x, y, torch.full((rows,), weight))
    model.update(x, y, torch.full((rows,), factor, dtype=torch.float64))
    close(head.model(X, average=False), model(X, average=False))


@pytest.mark.parametrize("method", ["fit", "update"])
def test_one_huge_weight_leaves_the_other_rows_their_steps(method):
    head, weight = TKernelHead(4, **QUICK), torch.ones(5001).index_fill_(0, torch.tensor([7]), 1e4)
    getattr(head, method)(X[:5001], Y[:5001], weight=weight)
    assert accuracy(head, *TEST) > accuracy(fit(TKernelHead(4, **QUICK), X, Y), *TEST) - 0.015


def test_weights_that_leave_few_rows_warn():
    weight = torch.where(torch.arange(6000) % 300 == 0, 1e6, 1.0)
    with pytest.warns(UserWarning, match="6,000 rows count as about 20"):
        fit(TKernelHead(1, task="regression", **QUICK), X, X[:, 0], weight=weight)

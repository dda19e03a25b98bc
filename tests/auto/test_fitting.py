"""Calling `fit` on a head that is trained already, or for very many epochs."""

from functools import partial

import pytest
import torch
from helpers import close
from problems import QUICK, accuracy, fit, problem

from tkernel_torch import TKernelHead
from tkernel_torch._auto.search.budget import Budget
from tkernel_torch._sgd.engine import Engine

X, Y = problem(18_000, width=8)
TEST = problem(3000, width=8, seed=1)


def confidence(head, x):
    return head.predict_proba(x).amax(1).mean().item()


def noisy(y, seed):
    flipped = torch.rand(len(y), generator=torch.Generator().manual_seed(seed)) < 0.4
    return torch.where(flipped, torch.arange(len(y)) % 4, y)


@pytest.mark.parametrize("cache", [True, False])
@pytest.mark.parametrize("change", ["a class was rare", "noisier", "cleaner"])
def test_a_further_fit_calibrates_anew(change, cache):
    (x, y), later, truth = (X[:3000], Y[:3000]), Y[3000:], TEST[1]
    if change == "a class was rare":
        kept = (y > 0) | (torch.arange(3000) % 40 == 0)
        x, y = x[kept], y[kept]
    elif change == "noisier":
        later, truth = noisy(later, 0), noisy(truth, 1)
    else:
        y = noisy(y, 0)
    head = fit(TKernelHead(4, **QUICK), x, y)
    fit(head, [(X[3000:], later)], epochs=3, cache=cache)
    assert accuracy(head, TEST[0], truth) > accuracy(head.model, TEST[0], truth) - 0.01
    assert confidence(head, TEST[0]) == pytest.approx(accuracy(head, TEST[0], truth), abs=0.06)


def test_a_further_fit_on_rows_that_it_knows_by_heart_gains_no_confidence():
    settings = {"degree": 6, "step": 1.0, "basis": "kernel", "epochs": 8, "loss": "squared"}
    head = fit(TKernelHead(4, effort=0.05, settings=settings), X[:400], noisy(Y[:400], 0))
    gain = head.gain.clone()
    close(fit(head, X[:400], noisy(Y[:400], 0)).gain, gain, 0)


@pytest.mark.parametrize("first", [False, True])
def test_a_loader_that_is_read_anew_counts_its_classes(first):
    head = TKernelHead(3, memory=100, **QUICK)
    early = X[Y < 3][:500], Y[Y < 3][:500]
    fit(head, *early) if not first else None
    fit(head, [early, (X[:2000], Y[:2000])], cache=False)
    steps = head.model.samples_seen
    head.update(X[3000:3400], Y[3000:3400])
    assert head.model.samples_seen == steps + 400  # nothing is replayed


@pytest.mark.parametrize("basis", ["monomial", "kernel"])
def test_each_epochs_order_is_drawn_when_it_is_needed(basis, monkeypatch):
    calls, randperm, advance = [], torch.randperm, Engine.advance

    def counted(function, *arguments, **options):
        calls.append(function)
        if len(calls) == 60:
            raise KeyboardInterrupt
        return function(*arguments, **options)

    monkeypatch.setattr(torch, "randperm", partial(counted, randperm))
    monkeypatch.setattr(Engine, "advance", lambda *a, **k: counted(advance, *a, **k))
    monkeypatch.setattr(Budget, "trains_in_kernel_form", lambda *_: False)  # it draws no orders
    with pytest.raises(KeyboardInterrupt):
        fit(TKernelHead(4, effort=0.02, settings={"basis": basis}), X[:600], Y[:600], 10**7)
    assert calls.count(advance) >= 25


def test_clip_does_nothing_to_classes():
    heads = [TKernelHead(4, effort=0.02, settings=QUICK["settings"] | {"clip": c}) for c in (0, 3)]
    close(
        *(fit(h, X[:300], Y[:300], generator=torch.Generator().manual_seed(0))(X) for h in heads), 0
    )

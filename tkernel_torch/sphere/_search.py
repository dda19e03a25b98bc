"""Choosing a field's degree, kernel weights and epochs from its data, and training with them."""

import math
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.samples import Samples
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of

LADDER = (2, 4, 6, 9, 13, 20, 28, 40, 60, 90, 128)
_TRIAL_WORK = 5e8  # steps times coefficients
_FINAL_WORK = 2e9
_STEP_OVERHEAD = 100  # in coefficients
_ROWS_PER_CALL = 2**17
_TIE = 1.02  # a ratio of mean squared errors too near 1 to pay for more degrees or epochs


@dataclass(frozen=True)
class PowerLaw:
    """The kernel's weights a_k = (k + 1)^-decay."""

    decay: float

    def __call__(self, k: int) -> float:
        return (k + 1) ** -self.decay


class Hyperparameters(NamedTuple):
    lmax: int
    decay: float
    epochs: int


def new_model(lmax: int | None, decay: float, like: Tensor) -> TKernelSGD:
    """At a fixed degree, or with about n^0.8 coefficients after n points."""
    given: Any = {"theta": 0.8, "max_degree": LADDER[-1]} if lmax is None else {"degree": lmax}
    given |= {"device": like.device, "dtype": like.dtype}
    return TKernelSGD(None, component_weights=PowerLaw(decay), basis="harmonic", **given)


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _learn(model: TKernelSGD, data: Samples, epochs: int, generator: Any, bar: Any = None) -> None:
    """Shuffled passes. Weights must have mean 1.

    A trial's mean covers them all. The final training, which has a `bar`, averages its later half.
    """
    rows, step = torch.arange(len(data.y), device="cpu"), None
    if data.weight is not None:  # a heavy row takes several stable steps, not one that overshoots
        repeats = data.weight.ceil().clamp(min=1)
        rows, step = rows.repeat_interleave(repeats.long()), data.weight / repeats
    engine, passes = engine_of(model), epochs * -(-len(rows) // len(data.y))
    prepared = engine.prepare(engine.batch(data.x, data.y, step), passes)
    together = max(_ROWS_PER_CALL // len(rows), 1)
    unaveraged = 0 if bar is None else epochs // 2 * len(rows)
    model.restart_average()
    for done in range(0, epochs, together):
        shape = min(together, epochs - done), len(rows)
        order = rows[torch.rand(shape, generator=generator, device="cpu").argsort(1).flatten()]
        early, late = order.tensor_split([max(unaveraged - done * len(rows), 0)])
        for span in chain(prepared.learn(early, average=False), prepared.learn(late, average=True)):
            if bar is not None:
                bar.update(len(span) * len(data.y) // len(rows))


def train(params: Hyperparameters, data: Samples, like: Tensor, bar: Any) -> TKernelSGD:
    model = new_model(params.lmax, params.decay, like)
    _learn(model, data, params.epochs, _generator(), bar)
    return model


def _most_epochs(rows: int, lmax: int, work: float) -> int:
    return int(min(max(work // (rows * ((lmax + 1) ** 2 + _STEP_OVERHEAD)), 2), 512))


def _evenly_covered(points: Tensor, lmax: int) -> bool:
    """Whether every cell of equal area, about a shortest wavelength across, has its share."""
    bands = max(lmax // 3, 3)
    band = ((points[:, 2] + 1) / 2 * bands).long().clamp(max=bands - 1)
    sector = ((points[:, 1].atan2(points[:, 0]) / math.pi + 1) * bands).long() % (2 * bands)
    counts = torch.bincount(band * 2 * bands + sector, minlength=2 * bands**2)
    return bool(counts.min() >= 0.4 * counts.double().mean())


class _Trials:
    """Errors on held-out points, each at its best number of epochs."""

    def __init__(self, data: Samples, like: Tensor) -> None:
        order = torch.randperm(len(data.y), generator=_generator(), device="cpu")
        held = min(len(order) // 5, 5000)
        self.held, self.rest = data.take(order[:held]), order[held:]
        self.data, self.like = data, like

    def __call__(self, lmax: int, decay: float) -> tuple[float, Hyperparameters]:
        data = self.data.take(self.rest[: max(20 * (lmax + 1) ** 2, 10_000)])
        model, generator = new_model(lmax, decay, self.like), _generator()
        _learn(model, data, 1, generator)
        best, done, stale = (math.inf, Hyperparameters(lmax, decay, 2)), 1, 0
        while 2 * done <= _most_epochs(len(data.y), lmax, _TRIAL_WORK) and stale < 2:
            _learn(model, data, done, generator)
            done *= 2
            errors = (model(self.held.x)[:, 0].cpu() - self.held.y).square()
            error = (errors * self.held.weights()).mean().item() + 1e-11
            stale += 1
            if error * _TIE < best[0]:
                epochs = math.ceil(done * len(data.y) / len(self.rest))
                best, stale = (error, Hyperparameters(lmax, decay, max(epochs, 2))), 0
        if stale == 0:  # still improving when the trial's time ran out
            more = min(4 * best[1].epochs, _most_epochs(len(self.data.y), lmax, _FINAL_WORK))
            return best[0], best[1]._replace(epochs=max(more, best[1].epochs))
        return best


def search(data: Samples, lmax: int | None, like: Tensor) -> Hyperparameters:
    """Settings for centred, scaled `data`."""
    rows = len(data.y)

    def dense(degree: int) -> bool:
        plenty = rows >= 8 * (degree + 1) ** 2
        level = bool(data.weights().square().mean() < 1.5)
        return plenty and level and _evenly_covered(data.x, degree)

    def flat(degree: int) -> Hyperparameters:
        # Equal weights converge fastest, by a factor e every (degree + 1)^2 steps.
        needed = 2 * math.ceil(20 * (degree + 1) ** 2 / rows)
        # Further epochs average out more of the steps' own noise, and are taken when cheap.
        cheap = min(_most_epochs(rows, degree, _TRIAL_WORK / 2), 16)
        return Hyperparameters(degree, 0.0, max(needed, cheap))

    if lmax is not None and dense(lmax):
        return flat(lmax)
    if rows < 20:  # too few to hold any out
        return Hyperparameters(LADDER[1] if lmax is None else lmax, 3.0, 64)
    trials = _Trials(data, like)
    if lmax is not None:
        best = trials(lmax, 2.0)
    else:
        best, stale = (math.inf, Hyperparameters(0, 2.0, 2)), 0
        for degree in LADDER:
            result = trials(degree, 0.0 if dense(degree) else 2.0)
            # While the error is near the variance, the signal may all lie higher up.
            is_better = result[0] * _TIE < best[0]
            best, stale = (result, 0) if is_better else (best, stale + (best[0] < 0.8))
            if stale == 2 or (degree + 1) ** 2 > 4 * rows or best[0] < 1e-9:
                break
    lmax = best[1].lmax
    if dense(lmax):
        return flat(lmax)
    # Held-out points cannot see into gaps, where only decaying weights keep the field smooth.
    is_even = _evenly_covered(data.x, math.isqrt(rows) // 4)
    for decays in (3.0, 4.0), (1.0, 0.0) if is_even else ():
        for decay in decays:
            if (result := trials(lmax, decay))[0] >= best[0]:
                break
            best = result
        if best[1].decay != 2:
            break
    return best[1]

"""New models for a stream, made on the side: from a warm-up, from gathered rows, from a memory."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.samples import Samples
from .._sgd.epochs import Averaging, run_epochs, shuffled
from .._storage.model import engine_of
from .._torch.guards import exactly
from . import constants as k
from .budget import Budget
from .engine import HeadEngine
from .probe import Probe
from .setup import Setup
from .training import train_on_samples
from .usual import errors_of


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _untrained(head: HeadEngine, rows: Samples, outputs: int, final: bool) -> tuple[Setup, Samples]:
    """A model for `rows`, and their points. Unless `final` it is provisional, and has no trials."""
    if (heeded := rows.weight > k.NO_WEIGHT * 2).any() and not heeded.all():
        rows = rows.pick(heeded)
    budget = Budget(None if final else len(rows.x), outputs, head.options.effort)
    setup, known = head.blank.set_up(rows, budget, _generator(), search=final)
    choice = setup.choice._replace(epochs=head.options.settings.get("epochs", 1))
    return setup._replace(choice=choice, width=rows.x[0].numel()), setup.points(rows, known)


def _finished(setup: Setup, late: Samples) -> Setup:
    """Score the points `late`, for the readout and as the usual errors, and then learn them."""
    engine = engine_of(setup.model)
    errors = None
    if len(late.x) >= k.LEAST_SCORED and not setup.copies:
        values = engine.values_at(late.x)
        errors = errors_of(engine.loss, values, setup.for_model(late))
        setup = setup.calibrated_on(values, late) if setup.task.calibrates else setup
    engine.update(setup.course(late))
    return setup._replace(errors=errors, width=None)


def from_warm_up(head: HeadEngine, kept: Samples, outputs: int) -> Setup:
    """A model that has learned `kept` once."""
    if head.options.memory:  # they may be sorted
        kept = kept.pick(shuffled(len(kept.x), _generator()))
    setup, points = _untrained(head, kept, outputs, len(kept.x) >= head.options.warmup)
    if cut := int((1 - k.REPLAY_SCORED_SHARE) * len(points.x)):
        engine_of(setup.model).update(setup.course(points.pick(slice(cut))))
    return _finished(setup, points.pick(slice(cut, None)))


def from_memory(head: HeadEngine, rows: Samples) -> Setup:
    setup, points = _untrained(head, rows, head.model.out_features, True)
    steps = k.MEMORY_EPOCHS * len(rows.x)
    held = train_on_samples(setup, points, steps, _generator(), lambda _: None)
    return (setup if held is None else setup.calibrated_on(*held))._replace(errors=None, width=None)


class Contest(NamedTuple):
    """A new model, against the head's own, on the latest rows."""

    setup: Setup
    late: Samples  # those rows, as its points
    wins: bool
    close: bool  # whether it might with more rows
    contradicts_memory: bool

    def heir(self) -> Setup:
        return _finished(self.setup, self.late)


def _from_gathered(head: HeadEngine, rows: Samples, final: bool) -> Setup:
    """It must catch up with a model that has seen more, so its mean leaves out a first pass."""
    setup, points = _untrained(head, rows, head.model.out_features, final)
    course = setup.course(points, 2)
    run_epochs([[(course, None)], [(course, None)]], Averaging.last_epoch(2))
    return setup


def _tried(setup: Setup, probe: Probe) -> tuple[Setup, Samples, Tensor]:
    """With `probe`'s rows as its points, and its values there."""
    late = setup.points(probe.rows)
    return setup, late, engine_of(setup.model).values_at(late.x)


def _error(head: HeadEngine, setup: Setup, late: Samples, values: Tensor) -> float:
    """In the units of the head's own model."""
    values, truth = head.setup.in_own_units(values, setup), head.setup.for_model(late)
    return errors_of(engine_of(setup.model).loss, values, truth).mean().item()


def challenge(head: HeadEngine, probe: Probe, final: bool) -> Contest:
    """Set up a model on the gathered rows that came before `probe`'s, and on the memory unless
    that contradicts them."""
    task, early = head.options.task, head.kept.rows.pick(slice(-len(probe.rows.x)))
    new, contradicts = _tried(_from_gathered(head, early, final), probe), False
    if len((old := head.memory.rows).x):
        variance = head.setup.for_model(old).y.var(0, correction=0).sum().item()
        both = _tried(from_memory(head, early.after(old))._replace(width=new[0].width), probe)
        varied = probe.variance > k.VARIED_SHARE * variance  # else any model of them is good
        cost = _error(head, *both) - _error(head, *new)
        contradicts = varied and cost > k.CONTRADICTION * variance
        new = new if contradicts else both
    setup, late, values = new
    truth = setup.for_model(late._replace(x=late.x[:, :0])).to(torch.zeros(0, device="cpu"))

    def losses(values: Tensor) -> Tensor:
        score = partial(task.score, values.float().cpu(), truth, truth.weight[:0])
        return exactly(truth.y.device, score)[1].log1p() * truth.weight

    theirs = losses(values)
    ours = min(
        (losses(setup.in_own_units(v, head.setup)) for v in probe.values.to(values)), key=torch.sum
    )
    gain, doubt = (ours - theirs).mean().item(), (ours - theirs).std().item() / len(ours) ** 0.5
    margin = k.WINNING_MARGINS[0] if final else k.WINNING_MARGINS[1]
    close = bool(theirs.mean() < k.CLOSE_RATIO * ours.mean())
    return Contest(setup, late, gain > margin * doubt, close, contradicts)

"""A head's `update`.

A stream's first `warmup` samples are kept, and the rule then runs on exactly those. Until then a
provisional model, set up without trials, is rebuilt whenever their number doubles. Every such
event falls on a fixed count, so the stream's cuts do not matter.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._bases import resolve
from .._data.samples import Samples
from .._storage.model import engine_of
from . import constants as k
from .budget import Budget
from .engine import HeadEngine
from .setup import Setup


def update(head: HeadEngine, samples: Samples) -> Tensor:
    """Learn `samples` in order, and return the predictions made before each step."""
    if not head.calibrated:
        outputs = head.options.task.outputs(samples.y, head.model.out_features)
        head.require_trials(head.options.warmup, outputs)
        pinned = head.options.settings
        if {"components", "degree"} <= pinned.keys() and pinned.get("basis") != "kernel":
            d = pinned["components"] + 1  # refused now, and not at the end of the warm-up
            kind = resolve(pinned.get("basis", "auto"), d)
            engine_of(head.model).settings.require_room(kind, d, pinned["degree"], outputs)
    counts, first, parts = (samples.weight.cpu() > 0).cumsum(0), 0, []
    while first < len(counts):
        due = _steps_to_event(head) + (int(counts[first - 1]) if first else 0)
        end = min(int(torch.searchsorted(counts, due)) + 1, len(counts))
        parts.append(_advance(head, samples.pick(slice(first, end)), int(counts[end - 1]) == due))
        first = end
    outputs = head.model.out_features
    padded = (pad(part, (0, outputs - part.shape[1])) for part in parts)
    return torch.cat([head.like.new_zeros(0, outputs), *padded])


def _steps_to_event(head: HeadEngine) -> int:
    if not head.calibrated:
        kept = len(head.kept_x)
        return min(1 << kept.bit_length(), max(head.options.warmup, kept + 1)) - kept
    if head.options.task.calibrates:
        return k.WINDOW - head.model.samples_seen % k.WINDOW
    return k.QUIET_ROWS


def _advance(head: HeadEngine, samples: Samples, event: bool) -> Tensor:
    """Learn rows that end at the next event, or before it."""
    steps, known, rebuilt = samples.weighty(), head.model.out_features, None
    outputs = head.options.task.outputs(steps.y, known)
    head.watch_targets(steps)
    if event and not head.calibrated:
        rebuilt = _rebuild(head, steps.to(head.like).after(head.kept), outputs)

    def change() -> Tensor:
        head.add_outputs(outputs - known)
        predictions = head.like.new_zeros(len(samples.x), outputs)
        if head.model.in_features is not None:
            predictions = head.setup.readout(head.setup.update(samples))
            if outputs > known:  # a class that is not there yet has the logit 0, however cut
                labels = torch.arange(outputs, device=predictions.device)
                there = samples.y.to(labels.device).cummax(0).values.clamp(min=known - 1)
                predictions *= labels <= there[:, None]
        if not head.calibrated and len(steps.x):
            head.keep(steps)
        elif head.calibrated and head.options.task.calibrates:
            _follow(head, steps, event)
        if rebuilt is not None:
            head.adopt(*rebuilt)
        return predictions

    return head.write(change)


def _rebuild(head: HeadEngine, kept: Samples, outputs: int) -> tuple[Setup, Samples | None]:
    """The arguments of `adopt` for a model that has learned the warm-up so far."""
    final, options = len(kept.x) >= head.options.warmup, head.options
    budget = Budget(None if final else len(kept.x), outputs, options.effort)
    setup, known = head.blank.set_up(kept, budget, torch.Generator().manual_seed(0), search=final)
    rows, width = setup.points(kept, known), kept.x[0].numel()
    cut = int((1 - k.REPLAY_SCORED_SHARE) * len(kept.x))
    engine, late = engine_of(setup.model), rows.pick(slice(cut, None))
    if cut:
        engine.update(setup.course(rows.pick(slice(cut)), 1, width))
    if len(late.x) >= k.LEAST_SCORED and options.task.calibrates and not setup.copies:
        setup = setup.calibrated_on(engine.values_at(late.x), late)
    engine.update(setup.course(late, 1, width))
    choice = setup.choice._replace(epochs=options.settings.get("epochs", 1))
    return setup._replace(choice=choice), kept if final else None


def _follow(head: HeadEngine, samples: Samples, event: bool) -> None:
    """Keep the readout up to date, once the calibrated model has learned `samples`."""
    head.count(samples)
    probed = k.PROBED if event else head.model.samples_seen % k.WINDOW - (k.WINDOW - k.PROBED)
    if probed > 0 and len(samples.x):
        head.keep(samples.pick(slice(-probed, None)))
    if not event:
        return
    rows, (least, most) = head.kept.pick(slice(-k.PROBED, None)), k.SCORED
    truth = torch.cat([rows.weight[:, None], rows.targets(head.model.out_features)], 1)
    head.keep(None)
    head.scores = torch.cat([head.scores, head.model(rows.x)])[-most:]
    head.scored = torch.cat([head.scored, truth])[-most:]
    if len(head.scores) >= least:
        scored = Samples(head.scores, head.scored[:, 1:], head.scored[:, 0])
        head.gain, head.offset = head.setup.calibrated_on(head.scores, scored).readout

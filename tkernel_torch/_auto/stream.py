"""A head's `update`.

A stream's first `warmup` samples are kept, and the rule then runs on exactly those. Until then a
provisional model, set up without trials, is rebuilt whenever their number doubles. Afterwards
`renewal` reviews each window of samples. Every such event falls on a fixed count, so the stream's
cuts do not matter.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._bases import resolve
from .._data.samples import Samples
from .._storage.model import engine_of
from . import constants as k
from . import renewal, successor
from .engine import HeadEngine


def update(head: HeadEngine, samples: Samples) -> Tensor:
    """Learn `samples` in order, and return the predictions made before each step."""
    if not head.calibrated:
        _require_room(head, samples)
    counts, first, parts = (samples.weight.cpu() > 0).cumsum(0), 0, []
    while first < len(counts):
        if _steps_to_event(head) <= 0:  # Ctrl-C has left it undone
            renewal.review(head)
        due = _steps_to_event(head) + (int(counts[first - 1]) if first else 0)
        end = min(int(torch.searchsorted(counts, due)) + 1, len(counts))
        rows, event = samples.pick(slice(first, end)), int(counts[end - 1]) == due
        if head.calibrated:
            parts.append(head.write(lambda rows=rows: _advance(head, rows)))  # type: ignore[misc]
            if event:
                renewal.review(head)
        else:
            parts.append(_warm_up(head, rows, event))
        first = end
    outputs = head.model.out_features
    padded = (pad(part, (0, outputs - part.shape[1])) for part in parts)
    return torch.cat([head.like.new_zeros(0, outputs), *padded])


def _require_room(head: HeadEngine, samples: Samples) -> None:
    """Refuse now what would fail at the end of the warm-up."""
    outputs = head.options.task.outputs(samples.y, head.model.out_features)
    head.require_room(head.options.warmup, samples.x, outputs)
    pinned = head.options.settings
    if {"components", "degree"} <= pinned.keys() and pinned.get("basis") != "kernel":
        d = pinned["components"] + 1
        kind = resolve(pinned.get("basis", "auto"), d)
        engine_of(head.model).settings.require_room(kind, d, pinned["degree"], outputs)


def _steps_to_event(head: HeadEngine) -> int:
    if head.calibrated:
        return renewal.window(head.progress) - head.progress.position
    kept = len(head.kept)
    return min(1 << kept.bit_length(), max(head.options.warmup, kept + 1)) - kept


def _warm_up(head: HeadEngine, samples: Samples, event: bool) -> Tensor:
    if not event:
        return head.write(lambda: _advance(head, samples))
    steps, seen = samples.weighty(), head.samples_seen
    kept = steps.to(head.like).after(head.kept.rows)
    outputs = head.options.task.outputs(steps.y, head.model.out_features)
    setup = successor.from_warm_up(head, kept, outputs)
    latest = kept.pick(slice(-head.progress.position - len(steps.x), None))
    in_turn = len(kept.x) >= 2 * k.PROBED and head.classes_come_in_turn(
        kept.pick(slice(-k.PROBED, None))
    )
    memory, lasting = head.remembering(latest)[0], in_turn or head.progress.replays == 2

    def change() -> Tensor:
        predictions = _advance(head, samples)
        head.adopt(setup, kept if len(kept.x) >= head.options.warmup else None, seen + len(steps.x))
        head.memory = memory
        head.progress = head.progress._replace(replays=2 * (lasting and head.options.memory > 0))
        return predictions

    return head.write(change)


def _advance(head: HeadEngine, samples: Samples) -> Tensor:
    """Learn rows that end at the next event, or before it. Call this through `head.write`."""
    steps, known = samples.weighty(), head.model.out_features
    outputs = head.options.task.outputs(steps.y, known)
    head.watch_targets(steps)
    head.add_outputs(outputs - known)
    values = predictions = head.like.new_zeros(len(samples.x), outputs)
    if head.model.in_features is not None:
        predictions = head.setup.readout(values := _with_replay(head, samples))
        if outputs > known:  # a class that is not there yet has the logit 0, however cut
            labels = torch.arange(outputs, device=predictions.device)
            there = samples.y.to(labels.device).cummax(0).values.clamp(min=known - 1)
            predictions *= labels <= there[:, None]
    if count := len(steps.x):
        progress = head.progress = head.progress._replace(position=head.progress.position + count)
        head.count(steps)
        whole = not head.calibrated or progress.suspicion or head.options.memory
        wanted = count if whole else k.PROBED - _steps_to_event(head)
        if wanted > 0:
            values = values if steps is samples else values[(samples.weight > 0).to(values.device)]
            head.keep(steps.pick(slice(-wanted, None)), values[-wanted:])
    return predictions


def _with_replay(head: HeadEngine, samples: Samples) -> Tensor:
    """Replay begins with the first sign of a change, such as a label that is new."""
    if len(head.memory.keys) == 0:
        return head.setup.update(samples)
    followed = torch.full((len(samples.x),), head.progress.replays > 0, device="cpu")
    if not head.progress.replays and len(head.counts):
        new = head.counts.cpu()[samples.classes().cpu()] == 0
        followed = (new & (samples.weight.cpu() > 0)).cumsum(0) > 0
    if not followed[-1]:
        return head.setup.update(samples)
    mixed, places = head.memory.among(samples, head.samples_seen, followed)
    values, progress = head.setup.update(mixed), head.progress
    uncounted = progress.uncounted - (len(mixed.x) - len(places))
    head.progress = progress._replace(uncounted=uncounted, replays=progress.replays or 1)
    return values[places.to(values.device)]

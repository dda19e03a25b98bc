"""A head's `update`.

A stream's first `warmup` samples are kept, and the rule then runs on exactly those. Until then a
provisional model, set up without trials, is rebuilt whenever their number doubles. Afterwards
`renewal` reviews each window of samples. Every such event falls on a fixed count, so the stream's
cuts do not matter.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._bases import resolve
from .._data.samples import Samples
from .._storage.model import engine_of
from .._torch.transfer import move
from ..maps import _chain as chains
from . import constants as k
from . import renewal, successor
from .arrival import Arrival
from .engine import HeadEngine
from .progress import FOR_GOOD, FOR_NOW


def update(head: HeadEngine, arrival: Arrival) -> Tensor:
    """Learn the rows in order, and return the predictions made before each step."""
    rows = arrival.samples.x.shape[0]
    if not head.calibrated:
        _require_room(head, arrival)
    elif arrival.plain and rows < _steps_to_event(head):
        return head.write(lambda: _advance(head, arrival))
    counts, first, parts = _are_steps(arrival).cumsum(), 0, []
    while first < rows:
        if _steps_to_event(head) <= 0:  # Ctrl-C has left it undone
            renewal.review(head)
        due = _steps_to_event(head) + (int(counts[first - 1]) if first else 0)
        end = min(int(counts.searchsorted(due)) + 1, rows)
        piece, event = arrival.pick(slice(first, end)), counts[end - 1] == due
        if event and not head.calibrated:
            parts.append(_end_with_a_new_model(head, piece))
        else:
            parts.append(head.write(partial(_advance, head, piece)))
            if event:
                renewal.review(head)
        first = end
    outputs = head.model.out_features
    padded = (pad(p, (0, outputs - p.shape[1])) if p.shape[1] < outputs else p for p in parts)
    return torch.cat([head.like.new_zeros(0, outputs), *padded])


def _are_steps(arrival: Arrival) -> np.ndarray:
    weight = arrival.samples.weight
    return np.ones(len(weight), bool) if arrival.plain else weight.cpu().numpy() > 0


def _outputs(head: HeadEngine, arrival: Arrival) -> int:
    known = head.model.out_features
    return known if arrival.plain else head.options.task.outputs(arrival.samples.weighty().y, known)


def _require_room(head: HeadEngine, arrival: Arrival) -> None:
    """Refuse now what would fail at the end of the warm-up."""
    outputs = _outputs(head, arrival)
    head.require_room(head.options.warmup, arrival.samples.x, outputs)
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


def _end_with_a_new_model(head: HeadEngine, arrival: Arrival) -> Tensor:
    """Learn rows that end at an event of the warm-up."""
    steps, seen = arrival.samples.weighty(), head.samples_seen
    kept = steps.to(head.like).after(head.kept.rows)
    setup = successor.from_warm_up(head, kept, _outputs(head, arrival))
    latest = kept.pick(slice(-head.progress.position - len(steps.x), None))
    last = Samples(*(part[-k.PROBED :].cpu() for part in (kept.weight, kept.y, kept.weight)))
    in_turn = len(kept.x) >= 2 * k.PROBED and head.classes_come_in_turn(last, head.counts.cpu())
    memory = head.remembering(latest)[0]
    replays = FOR_GOOD * (
        head.options.memory > 0 and (in_turn or head.progress.replays == FOR_GOOD)
    )

    def change() -> Tensor:
        predictions = _advance(head, arrival)
        head.adopt(setup, kept if len(kept.x) >= head.options.warmup else None, seen + len(steps.x))
        head.memory = memory
        head.progress = head.progress._replace(replays=replays)
        return predictions

    return head.write(change)


def _advance(head: HeadEngine, arrival: Arrival) -> Tensor:
    """Learn rows that end at the next event, or before it. Call this through `head.write`."""
    samples = steps = arrival.samples
    known = outputs = head.model.out_features
    if not arrival.plain:
        steps, outputs = samples.weighty(), _outputs(head, arrival)
        head.watch_targets(steps)
        head.add_outputs(outputs - known)
    if head.model.in_features is None:
        values = predictions = head.like.new_zeros(len(samples.x), outputs)
    else:
        predictions = head.readout(values := _with_replay(head, arrival))
        if outputs > known:  # a class that is not there yet has the logit 0, however cut
            labels = torch.arange(outputs, device=predictions.device)
            there = samples.y.to(labels.device).cummax(0).values.clamp(min=known - 1)
            predictions *= labels <= there[:, None]
    if count := steps.x.shape[0]:
        progress = head.progress = head.progress._replace(position=head.progress.position + count)
        head.count(steps)
        whole = not head.calibrated or progress.suspicion or head.options.memory
        wanted = count if whole else k.PROBED - _steps_to_event(head)
        if wanted > 0:
            values = values if steps is samples else values[(samples.weight > 0).to(values.device)]
            head.keep(steps.pick(slice(-wanted, None)), values[-wanted:])
    return predictions


def _learn(head: HeadEngine, arrival: Arrival) -> Tensor:
    setup = head.setup
    if arrival.plain and not (head.options.validate and chains.has_strangers(setup.input_map)):
        return setup.take_steps(arrival.samples, arrival.unweighted)
    return setup.update(arrival.samples)


def _with_replay(head: HeadEngine, arrival: Arrival) -> Tensor:
    """Replay begins with the first sign of a change, such as a label that is new."""
    samples, progress = arrival.samples, head.progress
    if head.memory_keys.shape[0] == 0:
        return _learn(head, arrival)
    steps = torch.from_numpy(_are_steps(arrival))
    followed = steps & (progress.replays > 0)
    if not progress.replays and len(head.counts) and head.options.validate:
        followed = steps & (
            (steps & (head.counts.cpu()[samples.classes().cpu()] == 0)).cumsum(0) > 0
        )
    if not followed.any():
        return _learn(head, arrival)
    mixed, places = head.memory.among(samples, head.samples_seen + steps.cumsum(0), followed)
    values = _learn(head, Arrival(mixed, arrival.plain))
    uncounted = progress.uncounted - (len(mixed.x) - len(places))
    head.progress = progress._replace(uncounted=uncounted, replays=progress.replays or FOR_NOW)
    return values[move(places, values.device, places.dtype)]

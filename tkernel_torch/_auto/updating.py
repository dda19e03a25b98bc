"""A head's `update`.

A stream's first `warmup` samples are kept, and the rule then runs on exactly those. Until then a
provisional model, set up without trials, is rebuilt whenever their number doubles. Afterwards each
window of samples is reviewed. Every such event falls on a fixed count, so the stream's cuts do not
matter.
"""

import logging
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._torch import checks
from .._torch.guards import atomic_no_grad
from .engine import HeadEngine
from .online import renewal, steps
from .online.policy import Review
from .online.replay import Mode
from .online.scoring import PROBED
from .online.stream import Phase, Stream, describe
from .predictor import Predictor
from .validation.batches import ValidatedBatch

_log = logging.getLogger("tkernel_torch")
_LIGHTEST_MEAN = 512  # iterates that a mean still stands for, however much weight it loses


def update(head: HeadEngine, arrival: ValidatedBatch) -> Tensor:
    """Learn the rows in order, and return the outputs that each got just before its step."""
    rows, warmup, warming = arrival.samples.x.shape[0], head.options.warmup, Phase.WARMING
    if head.stream.phase is warming:
        head.require_room(warmup, arrival.samples.x, _outputs(head, arrival))
    elif arrival.plain and rows < head.stream.steps_to_event(warmup):
        return _learn(head, arrival)
    else:
        head.predictor.engine.require_room(_outputs(head, arrival))
    counts = np.arange(1, rows + 1) if arrival.steps is None else arrival.steps.cumsum()
    first, parts = 0, []
    while first < rows:
        if head.stream.steps_to_event(warmup) <= 0:  # Ctrl-C has left it undone
            _review(head)
        due = head.stream.steps_to_event(warmup) + (int(counts[first - 1]) if first else 0)
        end = min(int(counts.searchsorted(due)) + 1, rows)
        piece, event = arrival.take(slice(first, end)), counts[end - 1] == due
        renews = bool(event) and head.stream.phase is warming
        parts.append(checks.with_row_offset(first, partial(_learn, head, piece, renews)))
        if event and not renews:
            _review(head)
        first = end
    outputs = head.model.out_features  # a class that was not there yet had the logit 0
    padded = (pad(p, (0, outputs - p.shape[1])) if p.shape[1] < outputs else p for p in parts)
    return torch.cat([head.like.new_zeros(0, outputs), *padded])


def _outputs(head: HeadEngine, arrival: ValidatedBatch) -> int:
    known = head.model.out_features
    return known if arrival.plain else head.options.task.outputs(arrival.samples.y, known)


def _learn(head: HeadEngine, arrival: ValidatedBatch, renews: bool = False) -> Tensor:
    """Rows that end at the next event, or before it. They are learned whole, or not at all."""
    predictor, stream, known = head.predictor, head.stream, head.model.out_features
    outputs = _outputs(head, arrival)
    if not arrival.plain:
        arrival = arrival._replace(samples=arrival.samples.to(predictor.like))
        if stream.phase is not Phase.WARMING:
            head.notices.on_targets(predictor, arrival.only_steps(arrival.samples.y))
    if outputs > known:
        predictor, stream = atomic_no_grad(
            lambda: (predictor.widened(outputs), stream.widened(outputs - known))
        )
    learn = steps.learner(predictor, stream, arrival, head.options)
    new = _warmed(head, predictor, stream, arrival) if renews else None

    def change() -> Tensor:
        values, head.stream = learn()
        if new is not None:
            head.adopt(*new)
        elif outputs > known:
            head.adopt(predictor, head.stream)
        return values

    predictions = predictor.readout(head.write(change))
    if outputs > known and arrival.samples.y.ndim == 1:  # however the stream is cut
        labels = torch.arange(outputs, device=predictions.device)
        predictions *= labels <= arrival.samples.y.cummax(0).values.clamp(min=known - 1)[:, None]
    return predictions


def _warmed(
    head: HeadEngine, predictor: Predictor, stream: Stream, arrival: ValidatedBatch
) -> tuple[Predictor, Stream]:
    """The next model of a warm-up whose rows end with these."""
    options, before = head.options, stream
    stream = atomic_no_grad(lambda: steps.kept(predictor, before, arrival, None, options))
    rows, seen = stream.window.rows, head.samples_seen + stream.position - before.position
    final = len(rows.x) >= options.warmup
    built = renewal.from_warm_up(head.builder, rows, predictor.model.out_features, final)
    latest = stream.window.latest(stream.position)
    replay = stream.replay.offer(latest, options.memory, options.task.has_classes)
    in_turn = options.task.has_classes and len(rows.x) >= 2 * PROBED
    if in_turn:
        labels = stream.window.latest(PROBED).without_padding().classes().cpu()
        in_turn = before.calibrator.classes_come_in_turn(labels)
    if in_turn and options.memory == 0:
        head.notices.on_classes_in_turn()
    on = options.memory and (in_turn or replay.mode is Mode.ON)
    stream = stream._replace(replay=replay._replace(mode=Mode.ON if on else Mode.OFF))
    return stream.begun(built, seen, final).with_lessons_kept(built.predictor)


def _review(head: HeadEngine) -> None:
    before = head.stream
    review = Review(head.builder, head.predictor, head.notices, head.samples_seen)
    predictor, stream, pull = review.decide(before)

    def change() -> None:
        engine = predictor.engine
        count = max(round((1 - pull) * engine.space.averaged), _LIGHTEST_MEAN)
        if pull == 1:
            predictor.model.restart_average()
        elif count < engine.space.averaged:
            engine.write(lambda: engine.space.discount_average(count))
        head.adopt(predictor, stream)

    head.write(change)
    if stream.renewed > before.renewed:
        _log.info("Renewed: %s.", describe(stream.renewals[-1]))

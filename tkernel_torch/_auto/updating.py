"""A head's `update`.

The first `warmup` samples of a stream are kept, and the search then runs on exactly those. Until
then a provisional model is rebuilt, without a search, whenever their number doubles. Afterwards
each window of samples ends with a review. All these events fall on fixed sample counts, and a batch
is cut there, so the result does not depend on batch sizes.
"""

import logging
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._torch import checks
from .._torch.guards import atomic_no_grad
from .._torch.transfer import move
from .engine import HeadEngine
from .online import renewal
from .online.class_counts import seem_sorted_within
from .online.policy import Review
from .online.replay import ReplayMode, downweighted
from .online.scoring import SCORED_ROWS, WINDOW
from .online.stream import Phase, Stream, describe_renewal, with_more_outputs
from .predictor import Predictor
from .validation.options import Options
from .validation.schema import Schema
from .validation.validator import ValidatedBatch

_log = logging.getLogger("tkernel_torch")
# Rows of one class in a window. Fewer may just be a rare class of a mixed stream.
_NEW_ROWS_FOR_REPLAY = 8
_MIN_AVERAGED = 512  # iterates that the mean still stands for, however much it is discounted


def update(head: HeadEngine, batch: ValidatedBatch, schema: Schema) -> Tensor:
    """Learn the rows in order, and return the (n, C) outputs that each got before its step."""
    rows, warmup = batch.samples.x.shape[0], head.options.warmup
    if head.stream.phase is Phase.WARMING:
        head.require_room(warmup, batch.samples.x, _outputs_needed(head, batch))
    elif (
        batch.is_routine
        and rows < head.stream.steps_to_event(warmup)
        and _rows_before_replay(head, batch) == rows
    ):
        return _learn_piece(head, batch, schema, rebuild=False)
    else:
        head.predictor.engine.require_room(_outputs_needed(head, batch))
    steps_so_far = np.arange(1, rows + 1) if batch.is_step is None else batch.is_step.cumsum()
    first, parts = 0, []
    while first < rows:
        if head.stream.steps_to_event(warmup) <= 0:  # Ctrl-C has interrupted the last review
            _review(head)
        due = head.stream.steps_to_event(warmup) + (int(steps_so_far[first - 1]) if first else 0)
        end = min(int(steps_so_far.searchsorted(due)) + 1, rows)
        if (before_replay := _rows_before_replay(head, batch.take(slice(first, end)))) == 0:
            _start_replay(head)
        end = first + before_replay if before_replay else end
        event, warming = bool(steps_so_far[end - 1] == due), head.stream.phase is Phase.WARMING
        piece = batch.take(slice(first, end))
        learn = partial(_learn_piece, head, piece, schema, rebuild=event and warming)
        parts.append(checks.with_row_offset(first, learn))
        if event and not warming:
            _review(head)
        first = end
    outputs = head.model.out_features  # a class that did not exist yet had the logit 0
    padded = (pad(p, (0, outputs - p.shape[1])) if p.shape[1] < outputs else p for p in parts)
    return torch.cat([head.like.new_zeros(0, outputs), *padded])


def _outputs_needed(head: HeadEngine, batch: ValidatedBatch) -> int:
    known = head.model.out_features
    return known if batch.is_routine else head.options.task.num_outputs(batch.samples.y, known)


def _rows_before_replay(head: HeadEngine, batch: ValidatedBatch) -> int:
    """Replay starts before the next review if several rows of a new class come."""
    stream, options, classes = head.stream, head.options, head.classes
    rows, outputs = batch.samples.x.shape[0], stream.class_counts.total.shape[0]
    if (
        classes is None
        or not (outputs and options.validate)
        or stream.replay.mode is not ReplayMode.OFF
    ):
        return rows
    if batch.is_routine and classes.labels.shape[0] == outputs:
        return rows
    labels, known = batch.samples.classes().tolist(), {*classes.labels.tolist()}
    met, needed = Counter[int](), 1 if options.memory else _NEW_ROWS_FOR_REPLAY
    pending = stream.class_counts.pending.tolist()
    for row, label in enumerate(labels):
        if label not in known and (batch.is_step is None or batch.is_step[row]):
            met[label] += 1
            if met[label] + (pending[label] if label < outputs else 0) >= needed:
                return row
    return rows


def _start_replay(head: HeadEngine) -> None:
    stream = head.stream.without_unscored_rows(head.options)
    head.stream = stream._replace(replay=stream.replay._replace(mode=ReplayMode.UNTIL_REVIEW))


def _learn_piece(
    head: HeadEngine, batch: ValidatedBatch, schema: Schema, *, rebuild: bool
) -> Tensor:
    """Learn rows that end at the next event or before it: all of them, or none."""
    predictor = head.predictor
    known = head.model.out_features
    outputs = _outputs_needed(head, batch)
    if not batch.is_routine:
        batch = batch._replace(samples=batch.samples.to(predictor.like))
    predictor, stream = with_more_outputs(predictor, head.stream, outputs - known)
    learn, stream = _prepare_steps(predictor, stream, batch)
    rebuilt = _rebuild(head, predictor, stream, batch) if rebuild else None

    def commit() -> Tensor:
        values, head.schema = learn(), schema
        head.stream = _record(predictor, stream, batch, values, head.options)
        if rebuilt is not None:
            head.adopt(*rebuilt)
        elif outputs > known:
            head.adopt(predictor, head.stream)
        return values

    predictions = predictor.calibration(head.write(commit))
    if outputs > known and batch.samples.y.ndim == 1:  # zero a class's logits before its first row
        labels = torch.arange(outputs, device=predictions.device)
        predictions *= labels <= batch.samples.y.cummax(0).values.clamp(min=known - 1)[:, None]
    return predictions


def _prepare_steps(
    predictor: Predictor, stream: Stream, batch: ValidatedBatch
) -> tuple[Callable[[], Tensor], Stream]:
    """`Predictor.prepare_update` with any replayed rows mixed in, which the stream then counts."""
    rows, replay, like = batch.samples.x.shape[0], stream.replay, predictor.like
    if predictor.model.in_features is None:  # the very first row, before any model
        return lambda: like.new_zeros(rows, predictor.outputs), stream
    if replay.mode is ReplayMode.OFF or not replay.has_rows(predictor):
        return predictor.prepare_update(batch), stream
    is_step = torch.from_numpy(np.ones(rows, bool) if batch.is_step is None else batch.is_step)
    if not is_step.any():
        return predictor.prepare_update(batch), stream
    counts = predictor.model.samples_seen + stream.uncounted + is_step.cumsum(0)
    points = predictor.points(batch.samples, check=predictor.engine.settings.validate)
    real = batch.samples._replace(x=points)
    if replay.buffer.size == 0:
        real = downweighted(real, stream.class_counts.flush().total, predictor.params.step)
    mixed, index = replay.interleave(real, counts, is_step, predictor)
    learn = predictor.prepare_points(mixed, batch.samples.x[0].numel(), all_steps=batch.is_routine)
    stream = stream._replace(uncounted=stream.uncounted - (len(mixed.x) - rows))
    return lambda: learn()[move(index, like.device)], stream


def _record(
    predictor: Predictor,
    stream: Stream,
    batch: ValidatedBatch,
    values: Tensor | None,
    options: Options,
) -> Stream:
    """Count the batch's steps, and keep in the window those that will be needed."""
    steps = batch.samples if batch.is_routine else batch.samples.map(batch.only_steps)
    if (count := steps.x.shape[0]) == 0:
        return stream
    keep, window = count, stream.window
    if not stream.keeps_all_rows(options):
        keep += SCORED_ROWS - stream.steps_to_event(options.warmup)
    if keep > 0:
        window = window.appended(steps.take(slice(-keep, None)))
        if values is not None and stream.phase is not Phase.WARMING:
            latest = torch.cat([window.values, batch.only_steps(values)[-keep:]])[-WINDOW:]
            window = window._replace(values=latest)
    counts = stream.class_counts.add(steps, predictor)
    return stream._replace(window=window, class_counts=counts, position=stream.position + count)


def _rebuild(
    head: HeadEngine, predictor: Predictor, before: Stream, batch: ValidatedBatch
) -> tuple[Predictor, Stream]:
    """The next model of a warm-up whose rows so far end with `batch`."""
    options = head.options
    stream = atomic_no_grad(lambda: _record(predictor, before, batch, None, options))
    rows, final = stream.window.rows, stream.window.size >= options.warmup
    replay = stream.replay.offer(stream.window.latest(stream.position), options)
    is_sorted = options.task.is_multiclass and seem_sorted_within(
        rows.without_padding().classes().cpu()
    )
    replay = replay._replace(mode=ReplayMode.ON if is_sorted else ReplayMode.OFF)
    result = renewal.from_warm_up(
        head.builder, rows, predictor.outputs, final=final, shuffle=is_sorted
    )
    seen = head.samples_seen + stream.position - before.position
    stream = stream._replace(replay=replay).with_new_model(result, seen, final=final)
    return stream.with_exemplars_retaught(result.predictor)


def _review(head: HeadEngine) -> None:
    before = head.stream
    predictor, stream, discount = Review(
        head.builder, head.predictor, before, head.warnings
    ).decide()

    def commit() -> None:
        engine = predictor.engine
        count = max(round((1 - discount) * engine.space.averaged), _MIN_AVERAGED)
        if discount == 1:
            predictor.model.restart_average()
        elif count < engine.space.averaged:
            engine.write(lambda: engine.space.discount_average(count))
        head.adopt(predictor, stream)

    head.write(commit)
    if stream.renewal_count > before.renewal_count:
        _log.info("Renewed: %s.", describe_renewal(stream.renewals[-1]))

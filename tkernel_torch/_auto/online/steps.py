"""A head's `update`: one step for each row, with draws of any missing classes in between.

The stream is cut into windows of fixed sample counts. All that steers the steps is decided in the
review at a window's end, so the result does not depend on batch sizes.
"""

import copy
from bisect import bisect_left
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._data.samples import Samples, take_rows
from ..._math.recursion import joined
from ..._torch import checks
from ..._torch.guards import atomic_no_grad
from ..._torch.transfer import move
from ...maps import _chain as chains
from ..engine import HeadEngine, with_outputs
from ..predictor import Predictor, split_map
from ..running.columns import ColumnStats
from ..running.replay import ClassShares
from ..running.stream import Steps, Stream
from ..search.presets import stream_settings
from ..validation.validator import BatchValidator
from .maps import with_linear_part
from .review import begin_window, end_window, review
from .statistics import flush

_ROWS_FOR_MAP = 256


def learn(head: HeadEngine, rows: Samples, validator: BatchValidator, epoch: int | None) -> Tensor:
    """Learn checked rows in order, and return the (n, C) outputs that each got before its step.

    Args:
        rows: A weight may be 0 only on the CPU. Such a row is only predicted.
        validator: Has read them. Its new outputs and names are adopted.
        epoch: None in `update`. In a `fit`, only the rows of epoch 0 enter the statistics.
    """
    (x, y, weight), count, known = rows, rows.x.shape[0], head.predictor.outputs
    counted: Sequence[int] = range(count + 1)  # the steps before each row, and after the last
    if weight is not None and weight.is_cpu:
        counted = [0, *(weight > 0).cumsum(0).tolist()]
    if counted[-1] == 0:
        return head.predictor.calibration(head.model(x, average=False).detach())
    outputs = head.options.task.num_outputs(y, known) if validator.outputs > known else known
    if outputs > known or validator.schema != head.schema or not head.stream.progress.window:
        head.commit(*ready_to_learn(head, x[counted.index(1) - 1][None], outputs), validator.schema)
    first, parts, again = 0, [], bool(epoch)
    while first < count:
        progress = head.stream.progress
        progress.streaming = epoch is None
        if progress.position >= progress.window:  # its review has failed, and says why again
            end_window(head, again=again)
        end = bisect_left(counted, counted[first] + progress.window - progress.position)
        piece = rows if first == 0 and end >= count else rows.take(slice(first, end))
        take = partial(_take_steps, head, piece, counted[first : end + 1], again=again)
        parts.append(checks.with_row_offset(first, take) if first else take())
        if head.map_is_pending and progress.age >= min(_ROWS_FOR_MAP, head.options.warmup):
            head.write(lambda: _fit_users_map(head))
        first = end
    if outputs > known and y.ndim == 1:  # a class that does not exist yet has the logit 0
        highest = y.cummax(0).values.clamp(min=known - 1)
        exists = torch.arange(outputs, device=y.device) <= highest[:, None]
        return joined(parts) * move(exists, head.like.device)
    return joined(parts)


def _take_steps(head: HeadEngine, rows: Samples, counted: Sequence[int], *, again: bool) -> Tensor:
    """Learn rows that end with the window or before it: all of them, or none."""
    predictor, stream = head.predictor, head.stream
    progress, like, engine = stream.progress, predictor.like, predictor.engine
    x, y, weight = _own_copy(rows.x, like), rows.y, rows.weight
    y = _own_copy(y, like) if y.is_floating_point() else y
    weight = None if weight is None else _own_copy(weight, like)
    features, factors = predictor.features(x, weight, check=head.options.validate), None
    if weight is not None:  # the very first has no other to be compared with
        factors = predictor.step_factors(weight) if progress.rows else (weight > 1e-20).to(like)
    mixed, places = Samples(features, *predictor.as_steps(y, factors)), None
    raw = mixed.y if predictor.task.is_classification else y
    if np.count_nonzero(stream.shares.missing):
        mixed, places = _with_draws(head, mixed, np.array(counted) - counted[0])
    steps, drawn = counted[-1] - counted[0], mixed.x.shape[0] - x.shape[0]

    def change() -> Tensor:
        values = engine.step(mixed, predictor.chain[-1].points, steps + drawn)
        values = values if places is None else values.index_select(0, places)
        waiting = Steps(x.flatten(1), features, raw, values, weight)
        if steps < x.shape[0]:
            index = torch.from_numpy(np.diff(counted).nonzero()[0])
            waiting = Steps._make(take_rows(part, index) for part in waiting)  # type: ignore[arg-type]
        if not again:
            stream.waiting.append(waiting)
        progress.position += steps
        progress.uncounted -= drawn
        outputs = predictor.calibration(values)
        if progress.position >= progress.window:
            review(head, again=again)
        return outputs

    return head.write(change)


def _own_copy(part: Tensor, like: Tensor) -> Tensor:
    """On `like`'s device. It waits for the review, while the caller may reuse its memory."""
    moved = move(part, like.device, like.dtype)
    return moved.clone() if moved is part else moved


def _with_draws(head: HeadEngine, rows: Samples, counted: np.ndarray) -> tuple[Samples, Tensor]:
    """Follow each row by those of missing classes that fall due with it: the memory's, or draws.

    `rows` are features, targets and step factors. Also returns their places among the result.
    """
    predictor, stream, like = head.predictor, head.stream, head.like
    progress, shares, (rate, factor) = stream.progress, stream.shares, stream.shares.balance()
    start = head.samples_seen - progress.position
    if len(stream.draws[1]) == 0:
        generator = torch.Generator().manual_seed(start)
        classes = predictor.stats.measured_classes()
        wanted = torch.from_numpy(np.r_[shares.drawn_shares(), 0])[classes.labels]
        features, labels = classes.sample(int(rate * progress.window) + 1, generator, wanted)
        is_kept, x = stream.memory.rows_of(labels, generator)
        if len(x):
            features[is_kept] = predictor.features(x).cpu()
        stream.draws = features, labels
    due = (rate * (progress.position + counted) + rate * start % 1).astype(int)
    features, labels = (part[due[0] : due[-1]] for part in stream.draws)
    places = np.arange(len(rows.x)) + due[:-1] - due[0]
    order = np.r_[places, np.delete(np.arange(len(places) + len(labels)), places)].argsort()
    index, places = (move(torch.from_numpy(array), like.device) for array in (order, places))
    real = rows.x, rows.y, factor * move(rows.weights(), like.device, like.dtype)
    mean_weight = torch.from_numpy(shares.mean_weight)[labels]
    drawn = features, predictor.as_steps(labels, None)[0], mean_weight
    pairs = zip(real, (move(part, like.device, like.dtype) for part in drawn), strict=True)
    return Samples._make(torch.cat(pair)[index] for pair in pairs), places


def _fit_users_map(head: HeadEngine) -> None:
    """Fit the user's map on draws that are like the first rows, and go on behind it.

    Those rows were learned without it. The draws carry that over to the new model.
    """
    old, before, seen = head.predictor, head.stream, head.samples_seen
    x, _ = old.stats.measured_classes().sample(_ROWS_FOR_MAP, torch.Generator().manual_seed(0))
    x = move(x, old.like.device).view(-1, *old.stats.row_shape)
    y = old.calibration(old.model(x))
    y = old.task.probabilities(y) if old.task.is_classification else y
    predictor, stream = first_model(head, x, head.fitted_map(x)), Stream()
    head.commit(start_statistics(predictor, stream, head.options.warmup), stream, head.schema)
    learn(head, Samples(x, y), head.validator(), None if before.progress.streaming else 0)
    flush(head)
    stream.memory, stream.taught = before.memory, before.taught
    stream.progress.uncounted += seen - head.samples_seen
    head.adopt(head.predictor._replace(weight_scale=old.weight_scale))


def ready_to_learn(head: HeadEngine, x: Tensor, outputs: int) -> tuple[Predictor, Stream]:
    """The head's predictor and stream, ready for rows like `x`. The head itself is unchanged."""
    flush(head)
    predictor, stream, options = head.predictor, copy.deepcopy(head.stream), head.options
    if predictor.model.in_features is None:
        head.require_room(x)
        input_map = head.fitted_map(x)  # one that needs fitting is only tried on them
        predictor = first_model(head, x, None if options.refitted else input_map)
    predictor = with_outputs(predictor, stream, outputs)
    if not stream.progress.window:
        predictor = atomic_no_grad(lambda: start_statistics(predictor, stream, options.warmup))
    return predictor, stream


def first_model(head: HeadEngine, x: Tensor, input_map: nn.Module | None) -> Predictor:
    """A model of zeros, whose settings follow from the shape of the rows `x`."""
    options, like, outputs = head.options, head.like, head.predictor.outputs
    width = chains.apply_in_chunks(input_map or nn.Flatten(), x[:1], like).shape[1]
    params = stream_settings(width, outputs, options.effort, options.settings)
    predictor = head.untrained(params, outputs, like, input_map=input_map, asinh=False, linear=True)
    engine, zeros = predictor.engine, like.new_zeros
    shapes: Any = width, (width, params.components), width, (0, width)
    atomic_no_grad(lambda: predictor.chain[-1].replace(*(zeros(shape) for shape in shapes)))
    kind, kernel = engine.kernel_for(params.components + width + 2)
    engine.write(lambda: engine.space.start(kind.name, kernel))
    engine.width = x[0].numel()
    return predictor._replace(calibration=options.task.default_calibration.to(like))


def start_statistics(predictor: Predictor, stream: Stream, warmup: int) -> Predictor:
    """Let the running statistics go on from what a `fit` has measured, if there was one."""
    progress, classes, outputs = stream.progress, predictor.stats.classes, predictor.outputs
    width = len(split_map(predictor.chain)[1][0].get_buffer("mean"))
    rows = min(progress.rows, warmup)
    stream.inputs = ColumnStats.empty(width)
    if classes is not None:
        mean, std = classes.moments()
        far = (classes.bounds - mean).abs().amax(0)
        stream.inputs = ColumnStats.of(rows, mean.numpy(), std.numpy(), far.numpy())
    if predictor.task.is_multiclass and not stream.shares.table.size:
        stream.shares = ClassShares.empty(outputs)
    if not predictor.task.is_classification:
        gain, offset = (t.cpu().double().expand(outputs).numpy() for t in predictor.calibration)
        far = gain * predictor.target_limit / 2
        stream.targets = ColumnStats.of(rows, offset, gain * (rows > 0), far)
    progress.age = predictor.model.samples_seen
    begin_window(stream, progress.age / 4)
    if not progress.age:
        return predictor
    progress.next_axes = progress.age + rows
    return with_linear_part(predictor, stream.inputs.spread)

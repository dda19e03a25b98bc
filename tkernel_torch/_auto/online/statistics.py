"""Adding a stream's latest steps to its running statistics.

A long window's last rows stand for all of it. They are scored by the mean as it was when the
window began, which has not learned them.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._data.samples import PADDING_WEIGHT
from ..._torch import checks
from ..._torch.guards import atomic_write
from ..._torch.transfer import to_host
from ..calibration import MIN_VALIDATION_ROWS, Calibration, ValidationScores, newton_sums
from ..diagnostics.class_stats import ClassStats
from ..engine import HeadEngine
from ..hyperparameters import HUBER_DELTA, NARROW
from ..predictor import Predictor
from ..running.columns import OUTLIER_DEVIATIONS
from ..running.stream import Stream

SCORED_ROWS = 64


def sampled_rows(head: HeadEngine) -> int:
    """How many of the window's rows the statistics take. They must get to know each class that
    comes in turn, and find the axes of wide rows."""
    stream, window = head.stream, head.stream.progress.window
    young = len(stream.inputs.mean) > NARROW and stream.progress.age < 2 * head.options.warmup
    return window if young or stream.shares.missing.any() else min(window, SCORED_ROWS)


def inlier_bounds(stream: Stream, like: Tensor) -> list[Tensor]:
    """The (width,) least and largest values that are no outliers."""
    reach = np.maximum(stream.inputs.limit, OUTLIER_DEVIATIONS * stream.units)
    return [torch.from_numpy(stream.inputs.centre + side * reach).to(like) for side in (-1, 1)]


def flush(head: HeadEngine) -> Calibration:
    """Take the waiting steps in. When that is done changes nothing but rounding.

    Returns the calibration, which has come to the CPU with them at no further wait.
    """
    with head.module_state.write_lock:  # and no other, so that a second thread may save meanwhile
        if not head.stream.waiting:
            return head.predictor.calibration
        return atomic_write(head.like.device, lambda: _flush(head))


def flushed(head: HeadEngine) -> Predictor:
    """The predictor, with statistics of every row so far."""
    flush(head)
    return head.snapshot()


def _flush(head: HeadEngine) -> Calibration:
    predictor, stream, options = head.predictor, head.stream, head.options
    progress, task, stats = stream.progress, predictor.task, predictor.stats
    *columns, weights = zip(*stream.waiting, strict=True)
    x, features, y, last = map(torch.cat, columns)
    weight = last.new_full((len(y),), predictor.weight_scale)
    if any(part is not None for part in weights):  # rows without one take the usual step
        pairs = zip(weights, weight.split([len(steps.y) for steps in stream.waiting]), strict=True)
        weight = torch.cat([usual if given is None else given for given, usual in pairs])
    to_come = progress.window - progress.position  # rows of the window that follow these
    sampled, scored = (max(len(x) + to_come - n, 0) for n in (sampled_rows(head), SCORED_ROWS))
    space, mean = predictor.engine.space, last[:0]
    if scored < len(x):  # by the mean as it was when the window began
        settled = space.expansion().function(space.iterates.settled)
        mean = settled(predictor.chain[-1](features[scored:]))
    parts = [x[0 if options.memory else sampled :], features[sampled:], y, weight, last, mean]
    *parts, gain, offset = to_host(*parts, *predictor.calibration)
    x, features, y, weight, last, mean = parts
    if not math.isfinite(last.sum().item()):
        raise checks.diverged()
    stream.waiting, predictor = [], predictor._replace(calibration=Calibration(gain, offset))

    if not (real := weight > 2 * PADDING_WEIGHT).all():
        x, features, y, weight, last, mean = (t[real[len(real) - len(t) :]] for t in parts)
    if len(y) == 0:
        return predictor.calibration
    factors = predictor.step_factors(weight) if progress.rows else torch.ones_like(weight)
    labels, numbers = predictor.task.labels(y), factors.double().numpy()
    stream.weights += numbers.sum(), numbers @ numbers
    if task.is_multiclass:
        stream.shares.add(labels.numpy(), numbers)
    elif not task.is_classification:
        stream.targets.add(y.numpy())
    if not progress.rows:
        predictor = predictor._replace(weight_scale=weight[0].item())
    shape = stats.row_shape or head.schema.row_shape
    x = x.view(len(x), *shape) if shape and not options.in_features else x
    if options.memory:
        stream.memory = stream.memory.including(x, labels, progress.rows, options.memory)

    if len(mean):
        targets, shares = predictor.as_steps(y[-len(mean) :], factors[-len(mean) :])
        _add_evidence(stream, predictor, mean, last[-len(mean) :], targets, shares)
        if stats.classes is not None and progress.rows >= MIN_VALIDATION_ROWS:
            distances = stats.classes.distances(features[-len(mean) :])
            errors = None if task.is_classification else mean - targets
            stats = stats.with_scores(mean, distances, errors)
    if len(features):
        inliers = features.clamp(*inlier_bounds(stream, features))
        classes = stats.classes or ClassStats.empty(torch.ones_like(inliers[0]), inliers.T[:, :0])
        stats = stats._replace(classes=classes.including(inliers, labels[-len(features) :]))
        stats = stats.including(x[-min(len(features), SCORED_ROWS) :], options.warmup)
        stream.inputs.add(features.numpy())
    progress.rows += len(y)
    head.predictor = head.predictor._replace(stats=stats, weight_scale=predictor.weight_scale)
    return predictor.calibration


def _add_evidence(
    stream: Stream, predictor: Predictor, mean: Tensor, last: Tensor, y: Tensor, weight: Any
) -> None:
    """From the (n, C) values of the `mean` and the `last` iterate at rows that were new to both."""
    loss = predictor.engine.loss
    both = torch.stack([loss.residual(mean, y), last - mean])
    residuals, change = both.clamp_(-HUBER_DELTA, HUBER_DELTA)
    terms = torch.stack([residuals.square(), residuals * change, loss.curvature * change.square()])
    error, slope, curvature = (terms.sum(2) * weight).double().numpy()
    stream.evidence[:3] += weight.sum().item(), error.sum(), error @ error
    stream.evidence[3:] += slope.sum(), slope @ slope, curvature.sum()
    counts = stream.shares.usual_counts(stream.progress.window)
    if predictor.task.is_classification and (counts.any() or not predictor.task.is_multiclass):
        sums = newton_sums(predictor.calibration, ValidationScores(mean, y, weight), counts)
        stream.newton = stream.newton + sums if stream.newton.size else sums

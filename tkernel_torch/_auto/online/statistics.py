"""Adding a stream's latest steps to its running statistics.

A long window's last rows stand for all of it. They are scored by the mean as it was when the
window began, which has not learned them.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._data.samples import PADDING_WEIGHT
from ..._torch import checks
from ..._torch.guards import atomic_write
from ..._torch.transfer import move, to_host
from ..calibration import Calibration, newton_sums
from ..diagnostics.class_stats import ClassStats
from ..engine import HeadEngine
from ..hyperparameters import HUBER_DELTA, NARROW
from ..predictor import Predictor
from ..scores import MIN_VALIDATION_ROWS
from .columns import OUTLIER_DEVIATIONS
from .stream import Stream

_SCORED_ROWS = 64


def sampled_rows(head: HeadEngine) -> int:
    """How many of the window's rows the statistics take. They must get to know each class that
    comes in turn, and find the axes of wide rows."""
    stream, window = head.stream, head.stream.progress.window
    young = len(stream.inputs.mean) > NARROW and stream.progress.age < 2 * head.options.warmup
    return window if young or stream.shares.missing.any() else min(window, _SCORED_ROWS)


def inlier_bounds(stream: Stream, like: Tensor) -> list[Tensor]:
    """The (width,) least and largest values that are no outliers."""
    reach = np.maximum(stream.inputs.limit, OUTLIER_DEVIATIONS * stream.units)
    return [torch.from_numpy(stream.inputs.centre + side * reach).to(like) for side in (-1, 1)]


def flush(head: HeadEngine) -> None:
    """Take the waiting steps in. When that is done changes nothing but rounding."""
    with head.module_state.write_lock:  # and no other, so that a second thread may save meanwhile
        if head.stream.waiting:
            atomic_write(head.like.device, lambda: _flush(head))


def _flush(head: HeadEngine) -> None:
    predictor, stream, options = head.predictor, head.stream, head.options
    progress, task, stats = stream.progress, predictor.task, predictor.stats
    waiting = (
        steps._replace(weight=steps.values.new_full(steps.values.shape[:1], predictor.weight_scale))
        if steps.weight is None
        else steps
        for steps in stream.waiting
    )
    x, features, y, weight, last = map(torch.cat, zip(*waiting, strict=True))
    to_come = progress.window - progress.position  # rows of the window that follow these
    sampled, scored = (max(len(x) + to_come - n, 0) for n in (sampled_rows(head), _SCORED_ROWS))
    mean, gradients = _mean_at(head, features[scored:])
    parts = x[0 if options.memory else sampled :], features[sampled:], y, weight, last, mean
    x, features, y, weight, last, mean, gradients, *units = to_host(
        *parts, gradients, *predictor.calibration
    )
    if not math.isfinite(last.sum().item()):
        raise checks.diverged()
    stream.waiting, predictor = [], predictor._replace(calibration=Calibration(*units))

    if not (real := weight > 2 * PADDING_WEIGHT).all():
        parts = x, features, y, weight, last, mean
        x, features, y, weight, last, mean = (t[real[len(real) - len(t) :]] for t in parts)
    if len(y) == 0:
        return
    factors = predictor.step_factors(weight) if progress.rows else torch.ones_like(weight)
    labels, numbers = predictor.labels(y), factors.double().numpy()
    stream.weights += numbers.sum(), numbers @ numbers
    if task.is_multiclass:
        stream.shares.add(labels.numpy(), numbers)
    elif not task.is_classification:
        stream.targets.add(y.numpy(), np.ones(len(y)))
    if not progress.rows:
        predictor = predictor._replace(weight_scale=weight[0].item())
    x = x.view(len(x), *(stats.row_shape or head.schema.training_shape(options.in_features)))
    if options.memory:
        stream.memory = stream.memory.including(x, labels, progress.rows, options.memory)

    if len(mean):
        targets, factors = predictor.as_steps(y[-len(mean) :], factors[-len(mean) :])
        _add_evidence(stream, predictor, mean, last[-len(mean) :], targets, factors)
        stream.metric[1] += gradients.double().numpy()
        if stats.classes is not None and progress.rows >= MIN_VALIDATION_ROWS:
            distances = stats.classes.distances(features[-len(mean) :])
            stats = stats.with_scores(
                mean, distances, None if task.is_classification else mean - targets
            )
    if len(features):
        inliers = features.clamp(*inlier_bounds(stream, features))
        classes = stats.classes or ClassStats.empty(torch.ones_like(inliers[0]), inliers.T[:, :0])
        stats = stats._replace(classes=classes.including(inliers, labels[-len(features) :]))
        stats = stats.including(x[-min(len(features), _SCORED_ROWS) :], options.warmup)
        stream.inputs.add(features.numpy(), np.ones(len(features)))
    progress.rows += len(y)
    head.predictor = head.predictor._replace(stats=stats, weight_scale=predictor.weight_scale)


def _mean_at(head: HeadEngine, features: Tensor) -> tuple[Tensor, Tensor]:
    """The (n, C) values that the mean had when the window began.

    For the metric of narrow rows, also the (width,) sum of squared gradients of a random mix.
    """
    space, link, progress = (
        head.predictor.engine.space,
        head.predictor.chain[-1],
        head.stream.progress,
    )
    function, nothing = space.expansion().function(space.iterates.settled), features[:0].sum(0)
    if len(features) == 0:
        return features.new_empty(0, space.outputs), nothing
    if features.shape[1] > NARROW or progress.searched:
        return function(link(features)), nothing
    mix = np.random.default_rng(head.samples_seen - progress.position).normal(size=space.outputs)
    with torch.enable_grad():
        values = function(link(features := features.detach().requires_grad_()))
    direction = move(torch.from_numpy(mix), values.device, values.dtype).expand_as(values)
    (gradients,) = torch.autograd.grad(values, features, direction)
    return values.detach(), gradients.nan_to_num_(0, 0, 0).square_().sum(0)


def _add_evidence(
    stream: Stream, predictor: Predictor, mean: Tensor, last: Tensor, y: Tensor, weight: Tensor
) -> None:
    """From the (n, C) values of the `mean` and the `last` iterate at rows that were new to both."""
    loss = predictor.engine.loss
    residuals, change = (
        t.clamp_(-HUBER_DELTA, HUBER_DELTA) for t in (loss.residual(mean, y), last - mean)
    )
    terms = torch.stack([residuals.square(), residuals * change, loss.curvature * change.square()])
    error, slope, curvature = (terms.sum(2) * weight).double().numpy()
    stream.evidence += (
        weight.sum().item(),
        error.sum(),
        error @ error,
        slope.sum(),
        slope @ slope,
        curvature.sum(),
    )
    if predictor.task.is_classification and stream.progress.rows:
        sums = newton_sums(
            predictor.calibration(mean),
            y,
            weight,
            stream.shares.usual_counts(stream.progress.window),
        )
        stream.newton = stream.newton + sums if stream.newton.size else sums

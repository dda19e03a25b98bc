"""A correction that makes a model fit a few taught rows, and leaves it as it is elsewhere.

It is learned by the same recursion. Its targets are the model's errors on the taught rows, and zero
on anchors: rows like those that the model knows. Anchors are the memory's rows if there are any,
and otherwise draws from the class statistics. Draws also fill out a class that has few rows.
"""

import math
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.samples import Samples
from .._math.dual import averaged_coefficients, gram_matrices
from .._math.kernel import Kernel
from .._math.losses import Loss, Squared
from .._torch.generators import shuffled
from .._torch.guards import in_full_precision
from .._torch.transfer import move
from .predictor import Predictor
from .running.stream import Stream, TaughtRows

MAX_TAUGHT_ROWS = 1024  # the latest are kept, so that later learning does not undo them
_ANCHORS, _TEST_ANCHORS = 2000, 400  # the latter only measure the side effects
_STAGES = [4, 4, 8, 16]  # epochs. The first stage is never used, and the others only if needed
_VISITS, _MAX_REPEATS = 64, 8  # few taught rows are repeated, or the anchors would outvote them
_HINGE_EXTRA = 0.25  # under the hinge loss, a new class's targets are higher by this share
_TOLERANCE = 0.2  # of the change that a taught row asks for: what may be left undone
_MARGIN, _LOGIT_MARGIN = 0.4, 4.0  # of a taught row's class over the next, in values and in logits
_RARE_SHARE = 0.25  # of the mean count; a rarer class is learned in full, and not to a margin
_MAX_DRIFT = 0.1  # relative change of the values at the taught rows, beyond which they are retaught


class Correction(NamedTuple):
    predictor: Predictor
    taught: TaughtRows
    before: Tensor  # (n, C) outputs at the test anchors
    after: Tensor


def is_rare(counts: np.ndarray) -> np.ndarray:
    return counts <= max(_RARE_SHARE * counts.sum() / max(len(counts), 1) - 1e-9, 0)


def is_forgetting(predictor: Predictor, taught: TaughtRows) -> bool:
    """Whether the model has drifted from its values at the taught rows."""
    if len(taught.x) == 0:
        return False
    values = predictor.engine.values_at(predictor.points_of(predictor.features(taught.x))).cpu()
    drift = (values - taught.values).square().sum(1).mean()
    return bool(drift > _MAX_DRIFT**2 * taught.values.square().sum(1).mean().clamp(min=1))


def correct(predictor: Predictor, stream: Stream, new: Samples | None = None) -> Correction:
    """Make a copy of the model fit the `new` rows, and those taught before again."""
    taught, memory, counts = stream.taught, stream.memory.x, stream.shares.count
    engine = predictor.engine
    like = predictor.like
    generator = torch.Generator().manual_seed(len(taught.x))
    rows, earlier = Samples(taught.x, taught.y), move(taught.values, like.device, like.dtype)
    if new is not None:
        y = new.y if new.y.is_floating_point() else engine.one_hot(move(new.y, like.device))
        x = new.x.reshape(-1, *(taught.x if len(taught.x) else new.x).shape[1:])
        pairs = (taught.x, x), (taught.y, pad(y, (0, predictor.outputs - y.shape[1])))
        rows = Samples(*(torch.cat([old, part.cpu()]).to(like.dtype) for old, part in pairs))
    features = predictor.features(rows.x, check=True)
    points, anchors = predictor.points_of(features), _anchor_points(predictor, memory, generator)
    if new is not None:
        if (stats := predictor.stats).classes is not None:
            classes = stats.classes.including(features[-len(new.x) :], predictor.task.labels(new.y))
            predictor = predictor._replace(stats=stats._replace(classes=classes))
        index = move(_latest_distinct(points, len(new.x)), points.device)
        rows, points = rows.take(index), points[index]
        earlier = earlier[index[: -len(new.x)]] if len(earlier) else earlier
    values, rare = engine.values_at(points), move(torch.from_numpy(is_rare(counts)), like.device)
    y = predictor.as_steps(move(rows.y, like.device, like.dtype), None)[0]
    rare &= (y[-len(new.x) if new else 0 :] > 0.5).any(0)[: len(rare)]
    drawn, drawn_y = _draws_of_rare_classes(predictor, rare, generator)
    test_anchors, anchors = anchors.tensor_split([min(_TEST_ANCHORS, len(anchors) // 5)])
    centres = torch.cat([points, drawn, anchors])
    known, y = engine.values_at(centres[: len(centres) - len(anchors)]), torch.cat([y, drawn_y])
    changes = pad(_wanted_changes(predictor, known, y, rare), (0, 0, 0, len(anchors)))
    if len(earlier):
        changes[: len(earlier)] = earlier - values[: len(earlier)]
    kernel = engine.space.expansion().kernel
    if predictor.model.basis == "kernel":  # whose points, the anchors, may lack the linear part
        centres[:, kernel.d :], kernel = 0, kernel.plus_linear(kernel.linear, 0.0)
    loss: Loss = Squared()
    # A linear model, or one that ignores columns, has only a linear kernel to set a class apart.
    if new and len(drawn) and (predictor.params.by_metric or predictor.params.degree == 1):
        loss, changes = _SquaredHinge(rare), changes * (1 + _HINGE_EXTRA * rare)
    fit = partial(_fit, kernel, centres, changes, loss, len(points))
    sections = in_full_precision(like.device, fit)
    corrected = predictor.with_model_changed(lambda space: space.add_sections(*sections))
    tested = torch.cat([test_anchors, points[:1]])  # never empty
    before, after = (p.calibration(p.engine.values_at(tested)[:-1]) for p in (predictor, corrected))
    taught = TaughtRows(rows.x, rows.y, corrected.engine.values_at(points).cpu())
    return Correction(predictor=corrected, taught=taught, before=before, after=after)


def _latest_distinct(points: Tensor, new: int) -> Tensor:
    """Indices of the taught rows to keep. One of the `new` last replaces an equal, earlier one."""
    gaps = torch.cdist(points[:-new], points[-new:], compute_mode="donot_use_mm_for_euclid_dist")
    return pad((gaps.amin(1) > 1e-5).cpu(), (0, new), value=True).nonzero()[-MAX_TAUGHT_ROWS:, 0]


class _SquaredHinge(Loss):
    """The squared loss, but that a rare class's output may overshoot: upwards where it is to rise,
    and downwards elsewhere."""

    def __init__(self, rare: Tensor) -> None:
        self._rare = rare

    def residual(self, p: Tensor, y: Tensor) -> Tensor:
        return (y - p).masked_fill_(((p > y) == (y > 0)) & self._rare, 0)


def _fit(
    kernel: Kernel, centres: Tensor, changes: Tensor, loss: Loss, taught: int
) -> tuple[Tensor, Tensor]:
    """The centres and coefficients of a function that is `changes` at `centres`, above all at the
    first `taught`."""
    index = np.r_[: len(centres), np.arange(taught).repeat(min(_VISITS // taught, _MAX_REPEATS))]
    order = move(torch.from_numpy(np.random.default_rng(0).permutation(index)), centres.device)
    at_taught, wanted = kernel.between(centres[:taught], centres[order]), changes[:taught]
    centres, y, sizes = centres[order][None], changes[order][None], wanted.norm(dim=1)
    gram, gamma = gram_matrices(kernel, centres), torch.ones_like(y[..., :1]) / kernel.peak
    stages = averaged_coefficients(gram, kernel.peak, y, gamma, loss, _STAGES)
    for (coefficients,) in islice(stages, 1, None):
        errors = loss.residual(at_taught @ coefficients, wanted).norm(dim=1)
        if (errors <= _TOLERANCE * sizes.clamp(min=sizes.max() / 2)).all():
            break
    return centres[0], coefficients


def _wanted_changes(predictor: Predictor, values: Tensor, y: Tensor, rare: Tensor) -> Tensor:
    """The (n, C) change of `values` that the targets `y` ask for.

    For a class that the model knows well, that is the least change that gives it a clear margin.
    """
    loss, errors = predictor.params.loss, y - values
    if loss == "logistic":
        return (y - values.sigmoid()) * (values.abs() + _LOGIT_MARGIN / 2)
    if not predictor.task.is_multiclass:
        return errors
    margin, is_label = _MARGIN if loss == "squared" else _LOGIT_MARGIN, y >= y.amax(1, keepdim=True)
    own = values.masked_fill(~is_label, -torch.inf).amax(1, keepdim=True)
    rival = values.masked_fill(is_label, -torch.inf).amax(1, keepdim=True)
    middle = (own + rival.clamp(min=own - margin)) / 2
    raised, lowered = values.clamp(min=middle + margin / 2), values.clamp(max=middle - margin / 2)
    least = torch.where(is_label, raised, lowered) - values
    if loss != "squared" or len(rare) == 0:
        return least
    return errors.where((rare[y.argmax(1)] | (y.amax(1) < 1))[:, None], least)


def _draws_of_rare_classes(
    predictor: Predictor, rare: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Points around the classes that the mask `rare` selects, and their one-hot targets."""
    classes, like = predictor.stats.classes, predictor.like
    if classes is None or not rare.any() or predictor.model.basis == "kernel":
        return like.new_empty(0), like.new_empty(0, predictor.outputs)
    among = rare.cpu()[classes.labels]
    count = math.ceil(_ANCHORS * among.float().mean().item())  # as many as any other class has
    features, labels = classes.sample(count, generator, among)
    return predictor.points_of(features), predictor.as_steps(labels, None)[0]


def _anchor_points(predictor: Predictor, memory: Tensor, generator: torch.Generator) -> Tensor:
    """In a random order. A kernel form uses only its own points, so that it need not grow."""
    wanted, like = _ANCHORS + _TEST_ANCHORS, predictor.like
    points = predictor.engine.space.points
    if predictor.model.basis != "kernel":
        if len(memory):
            some = memory[shuffled(len(memory), generator)[:wanted]]
            points = predictor.points_of(predictor.features(some))
        if len(points) == 0 or (predictor.stats.classes and len(points) < wanted):
            draws, _ = predictor.stats.measured_classes().sample(wanted - len(points), generator)
            points = torch.cat([points, predictor.points_of(draws)])
    return points[move(shuffled(len(points), generator)[:wanted], like.device)]

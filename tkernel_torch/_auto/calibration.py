"""Validation scores, and Platt scaling from those values to calibrated logits, on the CPU."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.losses import Loss
from .._torch.transfer import move, to_host
from .hyperparameters import HUBER_DELTA

MIN_VALIDATION_ROWS = 16  # statistics of fewer rows are noise
DEFAULT_GAIN = 4.0  # turns values of 0 and 1 into logits, until there are validation scores
_MIN_GAIN, _MAX_GAIN = 0.1, 1e5  # many classes and a small step give tiny values
_FEW_CLASSES = 16
_MIN_RARITY = 0.15  # below this log ratio of class frequencies, one gain serves all classes
_MAX_BOOST = 10  # of a rare class's gain
_UNSEEN_CONFIDENCE = 0.41  # the mean confidence on an unknown class, with one row for each class
_SMOOTHING = 1e-3, 1e-3  # of a stream's labels
_PRIOR_ROWS = 4.0  # that damp a Newton step
_MAX_ITERATIONS, _NEWTON_STEPS = 20, 8
_GAIN_TOLERANCE = 0.02


class ValidationScores(NamedTuple):
    """Trials and `fit` produce these. Every tensor is on the CPU."""

    values: Tensor  # (n, C) uncalibrated values, from before the model learned these rows
    targets: Tensor  # (n, C) one-hot or soft labels, or standardised regression targets
    weight: Tensor  # (n,)

    def mean_error(self, loss: Loss) -> float:
        """The weighted mean of the rows' squared errors, clipped so that no outlier dominates."""
        residuals = loss.residual(self.values, self.targets.to(self.values))
        squares = residuals.clamp(-HUBER_DELTA, HUBER_DELTA).square().sum(1)
        return ((squares * self.weight).sum() / self.weight.sum()).item()


class Calibration(NamedTuple):
    """outputs = gain * values + offset. Each is a scalar or has shape (C,).

    In regression it undoes the standardisation of the targets.
    """

    gain: Tensor
    offset: Tensor

    @classmethod
    def of(cls, gain: float, offset: float = 0.0) -> "Calibration":
        both = torch.tensor([gain, offset], device="cpu", dtype=torch.float64)
        return cls(gain=both[0], offset=both[1])

    def to(self, like: Tensor) -> "Calibration":
        """A copy with `like`'s device and dtype."""
        gain, offset = (move(part, like.device, like.dtype).clone() for part in self)
        return Calibration(gain=gain, offset=offset)

    def __call__(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.offset, values, self.gain)


def _rarity(counts: np.ndarray) -> np.ndarray:
    """log(mean count / count) for each class: in the training rows, and in the population.

    The second shrinks the counts towards their mean as far as chance explains their spread. With
    few classes the first does too.
    """
    mean = max(counts.mean(), 1e-30)
    dispersion = counts.var() / mean  # about 1 for balanced classes
    shrunk = mean + max(1 - 2 / max(dispersion, 1e-30), 0) * (counts - mean)
    both = np.stack([counts if len(counts) > _FEW_CLASSES else shrunk, shrunk]) + 0.5
    return np.log(both.mean(1, keepdims=True) / both)


def best_gain(scores: ValidationScores) -> float:
    """The inverse temperature with the least cross-entropy, by Newton's method.

    It starts where Gaussian values would have it: at the label's mean lead over their variance.
    Label smoothing by one pseudo-count keeps it finite when every row is right.
    """
    (values, targets, weight), (rows, classes) = map(Tensor.float, scores), scores.values.shape
    smoothing, shares = 2 / (rows + 2), weight / weight.sum()
    targets = targets * (1 - smoothing) + smoothing / classes
    values = values - values.mean(1, keepdim=True)
    own = ((values * targets).sum(1) @ shares).item()
    lead = own * classes / (classes - 1)
    noise = (values - lead * (targets - 1 / classes)).square_().sum(1) @ shares / (classes - 1)
    gain = min(lead / (noise.item() + 1e-30), math.log(rows * classes) / (abs(lead) + 1e-30))
    for _ in range(_MAX_ITERATIONS):
        gain = min(max(gain, _MIN_GAIN), _MAX_GAIN)
        mean = (weighted := (gain * values).softmax(1).mul_(values)).sum(1)
        variance = (((weighted * values).sum(1) - mean.square()) @ shares).item()
        step = min(max((own - (mean @ shares).item()) / (abs(variance) + 1e-30), -gain / 2), gain)
        gain += step
        if abs(step) < _GAIN_TOLERANCE * gain:
            break
    return min(max(gain, _MIN_GAIN), _MAX_GAIN)


def for_unseen_classes(values: Tensor, class_counts: Tensor) -> Calibration:
    """For about one row per class, where no accuracy can be measured.

    `values` are (n, C), at rows whose classes the model had not seen. Bisection finds the gain
    that makes it suitably unsure of those. A class's value is then a sum over its rows, so its gain
    is divided by their number.
    """
    wanted = _UNSEEN_CONFIDENCE + (1 - _UNSEEN_CONFIDENCE) / values.shape[1]
    low, high = _MIN_GAIN, _MAX_GAIN
    for _ in range(_MAX_ITERATIONS):
        gain = math.sqrt(low * high)
        enough = (gain * values).softmax(1).amax(1).mean() >= wanted
        low, high = (low, gain) if enough else (gain, high)
    common = Calibration.of(high if high < _MAX_GAIN else DEFAULT_GAIN)
    return common._replace(gain=common.gain / class_counts.clamp(min=1))


def _rarity_terms(counts: np.ndarray) -> np.ndarray:
    """(2, C) what `for_softmax` lets the gains and the offsets vary with, about their means."""
    terms = _rarity(counts)
    terms[0] = np.exp(terms[0]).clip(max=_MAX_BOOST)
    return terms - terms.mean(1, keepdims=True)


def newton_sums(
    old: Calibration, scores: ValidationScores, counts: np.ndarray, smoothing: Any = _SMOOTHING
) -> np.ndarray:
    """All that calibration needs of these scores. A stream adds them up, and keeps no targets.

    That is the Hessian and, as its last column, the gradient of the cross-entropy. Each label has
    two parameters: a factor on its logit, and a shift. Classes, which have (C,) `counts`, share
    three: that factor, and how much their offsets and their gains vary with their rarity.
    `smoothing` is by how much targets of 0 rise, and those of 1 fall.
    """
    (values, targets, weight), logits = scores, old(scores.values)
    if len(counts) == 0:
        p, features = logits.sigmoid(), torch.stack([logits, torch.ones_like(logits)], 2)
        errors = p - targets.clamp(smoothing[0], 1 - smoothing[1])
        both = torch.cat([features * (p * (1 - p))[..., None], errors[..., None]], 2)
        return torch.einsum("n,nca,ncb->cab", weight, features, both).double().numpy()
    seen = torch.from_numpy(counts.nonzero()[0])  # a new class cannot have been predicted
    logits, values, targets = (t.index_select(1, seen) for t in (logits, values, targets))
    boost, rarity = torch.from_numpy(_rarity_terms(counts[counts > 0])).to(logits)
    features = torch.stack([logits, rarity.expand_as(logits), values * boost * old.gain.mean()])
    p, smoothed = logits.softmax(1), targets * (1 - smoothing[1]) + smoothing[0] / len(seen)
    features = features - (features * p).sum(2, keepdim=True)
    both = torch.cat([features * p, -smoothed[None]]) * (weight * targets.sum(1))[:, None]
    return (features.flatten(1) @ both.flatten(1).T).double().numpy()[None]


def newton_step(old: Calibration, sums: np.ndarray, counts: np.ndarray) -> Calibration:
    """One bounded step of Newton's method, from the `newton_sums` of recent rows."""
    hessian = sums[..., :-1] + _PRIOR_ROWS * np.eye(sums.shape[1])
    step = -np.linalg.solve(hessian, sums[..., -1:])[..., 0].T
    factor, shift, *boosted = step / np.maximum(2 * np.abs(step[0]), np.abs(step).max(0)).clip(1)
    gain, offset = (t.double().numpy() * (1 + factor) for t in to_host(*old))
    if len(counts):  # both stay linear in the classes' rarities, as those change
        seen, terms = counts > 0, np.zeros((2, len(counts)))
        terms[:, seen] = _rarity_terms(counts[seen])
        gain, offset, _ = np.broadcast_arrays(gain, offset, counts)
        slopes = (terms * [gain, offset]).sum(1) / ((terms**2).sum(1) + 1e-3)
        mean = gain[seen].mean()
        gain = (mean + (slopes[0] + boosted[0] * mean) * terms[0]).clip(mean / _MAX_BOOST)
        offset = (slopes[1] + shift) * terms[1]
        offset, shift = np.where(seen, offset, offset.min()), 0  # an unseen class is the rarest
    return Calibration(*map(torch.from_numpy, (gain.clip(_MIN_GAIN, _MAX_GAIN), offset + shift)))


def _refined(old: Calibration, scores: ValidationScores, counts: Any, smooth: Any) -> Calibration:
    values, targets, weight = map(Tensor.float, scores)
    scores = ValidationScores(values, targets, weight * weight.sum() / weight.square().sum())
    for _ in range(_NEWTON_STEPS):
        old = newton_step(old, newton_sums(old.to(values), scores, counts, smooth), counts)
    return old


def for_softmax(scores: ValidationScores, class_counts: Tensor | None = None) -> Calibration:
    """The calibration with the least cross-entropy.

    Least squares gives rare classes small values. So if the (C,) `class_counts` are imbalanced,
    gain and offset vary with a class's rarity. That adds two parameters, whatever C is.
    """
    start = Calibration.of(best_gain(scores))
    if class_counts is None or np.abs(_rarity(counts := class_counts.numpy())).max() <= _MIN_RARITY:
        return start
    return _refined(start, scores, counts, [2 / (len(scores.values) + 2)] * 2)


def for_sigmoid(scores: ValidationScores) -> Calibration:
    """Platt scaling of each label. It starts from linear discriminant analysis."""
    values, targets, weight = map(Tensor.float, scores)
    sides = weight[:, None] * torch.stack([1 - targets, targets]) / weight.mean()
    counts = sides.sum(1) + 1
    means = ((sides * values).sum(1) + values.mean(0)) / counts
    lead, noise = means[1] - means[0], (sides * (values - means[:, None]).square()).sum((0, 1))
    variance = noise / len(values) + lead.square() / 8 + 1e-30  # so that a clean gap stays finite
    gain = (lead / variance).clamp(_MIN_GAIN, _MAX_GAIN)
    start = Calibration(gain, (counts[1] / counts[0]).log() - gain * means.mean(0))
    return _refined(start, scores, np.zeros(0), 1 / (counts + 1))


def with_true_rates(old: Calibration, scores: ValidationScores) -> Calibration:
    """Shift each label's logit until its mean probability on these rows is its frequency."""
    (values, targets, weight), offset = scores, old.offset
    for _ in range(_NEWTON_STEPS):
        p = (old.gain * values + offset).to(values).sigmoid()
        offset = offset - (weight @ (p - targets) / (1 + weight @ (p * (1 - p)))).clamp(-1, 1)
    return Calibration(old.gain, offset)

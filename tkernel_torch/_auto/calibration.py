"""Validation scores, and Platt scaling from those values to calibrated logits, on the CPU."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from .._math.losses import Loss
from .._torch.transfer import move, to_host
from .hyperparameters import HUBER_DELTA

MIN_VALIDATION_ROWS = 16  # statistics of fewer rows are noise
DEFAULT_GAIN = 4.0  # turns values of 0 and 1 into logits, until there are validation scores
_MIN_GAIN, _MAX_GAIN = 0.1, 1e5  # many classes and a small step give tiny values
_FEW_CLASSES = 16
_MIN_RARITY = 0.15  # below this log ratio of class frequencies, one gain serves all classes
_MAX_BOOST = 10  # of a rare class's gain
_SIGMOID_GAIN_PRIOR = 8  # the prior's deviation for a label's gain on standardised values
_UNSEEN_CONFIDENCE = 0.41  # the mean confidence on an unknown class, with one row for each class
_SMOOTHING, _PRIOR_ROWS = 1e-3, 4.0  # a stream's label smoothing, and its Newton step's damping
_MAX_ITERATIONS = 20
_TOLERANCE, _GAIN_TOLERANCE = 1e-4, 0.02  # of the mean loss, and relative

# From (K, P) parameters to K losses, their (K, P) gradients and their (K, P, P) Hessians.
Objective = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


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


def _minimise(objective: Objective, start: Tensor, precision: Tensor, lower: Tensor) -> Tensor:
    """Damped Newton's method for K independent convex problems with P parameters each.

    Args:
        start: (K, P) first parameters, and the mean of their Gaussian prior.
        precision: (P,) inverse variances of that prior.
        lower: (P,) lower bounds.
    """

    def evaluate(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss with its prior, the Newton step, and the decrease that it predicts."""
        loss, gradient, hessian = objective(theta)
        pull = precision * (theta - start)
        gradient = gradient + pull
        free = ((theta > lower) | (gradient < 0)).to(theta)  # the others stay at their bound
        hessian = (hessian + precision.diag()) * free[:, None] * free[..., None]
        step = torch.linalg.solve(hessian + (1 - free).diag_embed(), gradient * free)
        return loss + (pull * (theta - start)).sum(1) / 2, step, (step * gradient).sum(1)

    theta, damping = start, torch.ones_like(start[:, :1])
    loss, step, decrease = evaluate(theta)
    for _ in range(_MAX_ITERATIONS):
        trial = torch.maximum(theta - damping * step, lower)
        if decrease.max() < _TOLERANCE:
            return trial
        new_loss, new_step, new_decrease = evaluate(trial)
        better = new_loss < loss
        loss, decrease = new_loss.where(better, loss), new_decrease.where(better, decrease)
        theta, step = trial.where(better[:, None], theta), new_step.where(better[:, None], step)
        damping = torch.where(better[:, None], 1.0, damping / 3)
    return theta


def _softmax_objective(features: Tensor, targets: Tensor, shares: Tensor) -> Objective:
    """Cross-entropy of logits that are linear in (P, n, C) features. Row `shares` sum to 1."""

    def objective(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_p = torch.tensordot(theta[0].to(features), features, 1).log_softmax(1)
        p = log_p.exp()
        centred = features - (features * p).sum(2, keepdim=True)
        loss = -(targets * log_p).sum(1) @ shares
        gradient = -(centred * targets).sum(2) @ shares
        hessian = (centred * p.mul_(shares[:, None])).flatten(1) @ centred.flatten(1).T
        return loss.double()[None], gradient.double()[None], hessian.double()[None]

    return objective


def _sigmoid_objective(features: Tensor, targets: Tensor, shares: Tensor) -> Objective:
    """Each label's cross-entropy, of logits that are linear in (n, C, P) features."""

    def objective(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits = (features * theta).sum(2)
        p = logits.sigmoid()
        losses = binary_cross_entropy_with_logits(logits, targets, shares, reduction="none")
        gradient = torch.einsum("nc,nca->ca", shares * (p - targets), features)
        hessian = torch.einsum("nc,nca,ncb->cab", shares * p * (1 - p), features, features)
        return losses.sum(0), gradient, hessian

    return objective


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


def _smoothed(scores: ValidationScores) -> tuple[Tensor, Tensor, Tensor]:
    """Values, targets and each row's share. Label smoothing by one pseudo-count keeps the gain
    finite when every row is right."""
    (values, targets, weight), smoothing = map(Tensor.float, scores), 2 / (len(scores.values) + 2)
    return values, targets * (1 - smoothing) + smoothing / values.shape[1], weight / weight.sum()


def best_gain(scores: ValidationScores) -> float:
    """The inverse temperature with the least cross-entropy, by Newton's method.

    It starts where Gaussian values would have it: at the label's mean lead over their variance.
    """
    (values, targets, shares), (rows, classes) = _smoothed(scores), scores.values.shape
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


def for_softmax(scores: ValidationScores, class_counts: Tensor | None = None) -> Calibration:
    """The calibration with the least cross-entropy.

    Least squares gives rare classes small values. So if the (C,) `class_counts` are imbalanced,
    gain and offset vary with a class's rarity. That adds two parameters, whatever C is.
    """
    gain, (values, targets, shares) = best_gain(scores), _smoothed(scores)
    rarity = _rarity(np.ones(1) if class_counts is None else class_counts.numpy())
    if np.abs(rarity).max() <= _MIN_RARITY:
        return Calibration.of(gain)
    in_training, in_population = torch.from_numpy(rarity).float()
    boost = in_training.exp().clamp(max=_MAX_BOOST)
    features = torch.stack([values, values * boost, in_population.expand_as(values)])
    table = [[gain, 0, 0], [_MIN_GAIN, 0, -math.inf], [0, 1 / gain**2, 0.25]]
    start, lower, prior = torch.tensor(table, device="cpu", dtype=torch.float64)
    objective = _softmax_objective(features, targets, shares)
    base, boosted, shift = _minimise(objective, start[None], prior / len(values) + 1e-12, lower)[0]
    offset = shift * in_population
    return Calibration(gain=base + boosted * boost, offset=offset - offset.mean())


def for_sigmoid(scores: ValidationScores) -> Calibration:
    """Platt scaling of each label, with a weak prior."""
    values, weight = scores.values.double(), scores.weight
    weight = (weight * weight.sum() / weight.square().sum()).double()[:, None]
    total, positive = weight.sum(), (weight * scores.targets).sum(0)  # effective numbers of rows
    high, low = (positive + 1) / (positive + 2), 1 / (total - positive + 2)
    targets, shares = low + (high - low) * scores.targets, weight / total
    mean = (shares * values).sum(0)
    std = (shares * (values - mean).square()).sum(0).sqrt().clamp(min=1e-6)
    features = torch.stack([(values - mean) / std, torch.ones_like(values)], 2)

    objective = _sigmoid_objective(features, targets, shares)
    base_rate = ((positive + 0.5) / (total + 1)).logit()
    start = torch.stack([torch.zeros_like(base_rate), base_rate], 1)
    precision = values.new_tensor([_SIGMOID_GAIN_PRIOR**-2, 0.01]) / total
    slope, bias = _minimise(objective, start, precision, values.new_full((2,), -math.inf)).T
    gain = slope.clamp(min=1e-3) / std
    return Calibration(gain=gain, offset=bias - gain * mean)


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


def newton_sums(old: Calibration, scores: ValidationScores, counts: np.ndarray) -> np.ndarray:
    """What a stream needs of new rows' scores to calibrate on, without keeping their targets.

    That is the Hessian and, as its last column, the gradient of the cross-entropy. Each label has
    two parameters: a factor on its logit, and a shift. Classes, which have (C,) `counts`, share
    three: that factor, and how much their offsets and their gains vary with their rarity.
    """
    (values, targets, weight), logits = scores, old(scores.values)
    if len(counts) == 0:
        features = torch.stack([logits, torch.ones_like(logits)], 2)
        targets = targets.clamp(_SMOOTHING, 1 - _SMOOTHING)
        objective, at = _sigmoid_objective(features, targets, weight[:, None]), [1, 0]
    else:  # only over the classes seen so far, since a new one cannot have been predicted
        seen = torch.from_numpy(counts.nonzero()[0])
        logits, values, targets = (t.index_select(1, seen) for t in (logits, values, targets))
        boost, rarity = torch.from_numpy(_rarity_terms(counts[counts > 0])).to(logits)
        features = torch.stack([logits, rarity.expand_as(logits), values * boost * old.gain.mean()])
        targets, weight = (
            targets * (1 - _SMOOTHING) + _SMOOTHING / len(seen),
            weight * targets.sum(1),
        )
        objective, at = _softmax_objective(features, targets, weight), [1, 0, 0]
    _, gradient, hessian = objective(logits.new_tensor([at]))
    return torch.cat([hessian, gradient[..., None]], 2).double().numpy()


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

"""From a model's one-vs-rest values to calibrated logits. All of this runs on the CPU."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as binary_loss

from .._torch.transfer import move

DEFAULT_GAIN = 4.0  # from scores of 0 and 1 to logits, before there is anything to measure
FEWEST_SCORES = 16  # held-out rows that say anything
LEAST_FOR_HOLDING_OUT = 5000  # below this, the trials saw most rows and calibrate well
_MOST_HELD, _HELD_SHARE = 2000, 0.1
_MANY_CLASSES, _MANY_CLASS_HELD_SHARE = 160, 0.03  # with their small step, held rows never catch up
_ENOUGH_HELD, _LARGEST_HELD_SHARE = 400, 0.25  # where no trial can calibrate
_GAINS = (0.1, 1e5)  # the largest is for many classes and a small step
_FEW_CLASSES = 16
_LEAST_RARITY = (
    0.15  # the log ratio of a class's share to the even one, below which one gain serves
)
_LARGEST_BOOST = 10  # of a rare class's gain
_SIGMOID_GAIN_SPREAD = 8  # of the prior on each label's gain, per deviation of its values
_UNSEEN_CONFIDENCE = 0.41  # with one row a class: about that on a row of an unknown class
_ROUNDS = 20


def held_out_rows(rows: int, outputs: int) -> int:
    """How many of a first fit's rows wait until they have been scored."""
    share = _MANY_CLASS_HELD_SHARE if outputs > _MANY_CLASSES else _HELD_SHARE
    return (rows >= LEAST_FOR_HOLDING_OUT) * min(_MOST_HELD, int(share * rows))


def held_out_again(rows: int) -> int:
    """The same in a further fit, which has no trials."""
    return max(held_out_rows(rows, 1), min(_ENOUGH_HELD, int(_LARGEST_HELD_SHARE * rows)))


class Calibration(NamedTuple):
    """Outputs are gain * values + offset. Each is one number, or one for each output."""

    gain: Tensor
    offset: Tensor

    @classmethod
    def of(cls, gain: float, offset: float = 0.0) -> "Calibration":
        return cls(*torch.tensor([gain, offset], device="cpu", dtype=torch.float64))

    def to(self, like: Tensor) -> "Calibration":
        return Calibration(*(move(part, like.device, like.dtype).clone() for part in self))

    def __call__(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.offset, values, self.gain)


def _one_gain(values: Tensor, targets: Tensor, shares: Tensor) -> float:
    """By Newton's method, on a convex function."""
    wanted = (shares @ (values * targets).sum(1)).item()
    spread = values.std(1).mean().item() or 1.0  # a small step makes small values
    gain = min(max(DEFAULT_GAIN + math.log(values.shape[1]), 1 / spread), _GAINS[1])
    for _ in range(_ROUNDS):
        weighted = (gain * values).softmax(1).mul_(values)
        first = weighted.sum(1)
        second = (weighted * values).sum(1) - first.square()
        slope, curvature = (torch.stack([first, second]) @ shares).tolist()
        better = gain - (slope - wanted) / max(curvature, 1e-12)
        better = min(max(better, gain / 2, _GAINS[0]), 2 * gain, _GAINS[1])
        gain, change = better, abs(better / gain - 1)
        if change < 1e-2:
            break
    return gain


def _rarity(counts: Tensor) -> Tensor:
    """(2, C): minus the log of each class's share over the even one, in training and in truth.

    The second leaves out what chance explains. Among a few classes, so does the first.
    """
    even = counts.mean().clamp(min=1e-30)
    excess = ((counts - even).square().mean() / even).item()  # about 1 for even classes
    smoothed = even + max(1 - 2 / max(excess, 1e-30), 0) * (counts - even)
    both = torch.stack([counts if len(counts) > _FEW_CLASSES else smoothed, smoothed]) + 0.5
    return (both.mean(1, keepdim=True) / both).log()


def _by_rarity(
    values: Tensor, targets: Tensor, shares: Tensor, rarity: Tensor, gain: float
) -> Calibration:
    """Least squares gives a rare class small values, so its gain and its offset follow its rarity.

    That makes three numbers, however many classes there are.
    """
    boost, rarity = rarity[0].exp().clamp(max=_LARGEST_BOOST), rarity[1]
    features = torch.stack([values, values * boost, rarity.expand_as(values)]).double()
    start, shares = features.new_tensor([gain, 0, 0]), shares.double()
    pull = features.new_tensor([0, 1 / gain**2, 0.25]) / len(values) + 1e-12  # a weak prior

    def loss(theta: Tensor) -> float:
        rows = -(targets * torch.tensordot(theta, features, 1).log_softmax(1)).sum(1)
        return (shares @ rows + pull @ (theta - start).square() / 2).item()

    theta, least, floor = start, loss(start), features.new_tensor([_GAINS[0], 0, -math.inf])
    for _ in range(_ROUNDS):
        p = torch.tensordot(theta, features, 1).softmax(1)
        centred = features - (features * p).sum(2, keepdim=True)
        slope = pull * (theta - start) - (centred * targets).sum(2) @ shares
        curvature = (centred * p * shares[:, None]).flatten(1) @ centred.flatten(1).T + pull.diag()
        free = ((theta > floor) | (slope < 0)).to(theta)  # a number at its floor may have to stay
        step = torch.linalg.solve(
            curvature * free * free[:, None] + (1 - free).diag(), slope * free
        )
        tries = (torch.maximum(theta - step / 2**n, floor) for n in range(6))
        found = next(((t, new) for t in tries if (new := loss(t)) < least - 1e-5), None)
        if found is None:
            break
        theta, least = found
    offset = theta[2] * rarity
    return Calibration(theta[0] + theta[1] * boost, offset - offset.mean())


def for_softmax(
    values: Tensor, targets: Tensor, weight: Tensor, counts: Tensor | None = None
) -> tuple[Calibration, Tensor]:
    """The readout with the least cross-entropy, and each row's. `counts` are the classes' rows.

    As in Platt scaling, the targets are softened by one pseudo-count, so that the gain stays
    finite when every row is right.
    """
    values, shares = values.float(), (weight / weight.sum()).float()
    soft = 2 / (len(values) + 2)
    targets = targets.float() * (1 - soft) + soft / values.shape[1]
    readout = Calibration.of(gain := _one_gain(values, targets, shares))
    if (
        counts is not None
        and len(counts)
        and (rarity := _rarity(counts.float())).abs().max() > _LEAST_RARITY
    ):
        readout = _by_rarity(values, targets, shares, rarity, gain)
    return readout, -(targets * readout.to(values)(values).log_softmax(1)).sum(1)


def for_unseen_classes(values: Tensor) -> Calibration:
    """From the values of rows whose classes had no other row, when no accuracy can be measured."""
    wanted = _UNSEEN_CONFIDENCE + (1 - _UNSEEN_CONFIDENCE) / values.shape[1]
    low, high = _GAINS
    for _ in range(_ROUNDS):
        gain = math.sqrt(low * high)
        enough = (gain * values).softmax(1).amax(1).mean() >= wanted
        low, high = (low, gain) if enough else (gain, high)
    return Calibration.of(high if high < _GAINS[1] else DEFAULT_GAIN)


def with_rates(readout: Calibration, values: Tensor, truth: Tensor, weight: Tensor) -> Calibration:
    """With the offsets at which labels are predicted as often as they occur.

    That much can be told on rows that were learned, and it makes up for a smaller trial's readout.
    """
    gain, offset = (part.double().expand(values.shape[1]) for part in readout.to(values))
    weight = weight.double()[:, None] * len(weight) / weight.sum()
    for _ in range(_ROUNDS):
        p = (values * gain + offset).sigmoid()
        excess = (weight * (p - truth)).sum(0) / (1 + (weight * p * (1 - p)).sum(0))
        offset = offset - excess.clamp(-1, 1)
    return Calibration(gain, offset)


def for_sigmoid(values: Tensor, targets: Tensor, weight: Tensor) -> tuple[Calibration, Tensor]:
    """Platt scaling of each output, with a weak prior, and each row's mean cross-entropy."""
    values, targets = values.double(), targets.double()
    weight = (weight * weight.sum() / weight.square().sum()).double()[:, None]
    positive, total = (weight * targets).sum(0), weight.sum()
    high, low = (positive + 1) / (positive + 2), 1 / (total - positive + 2)
    targets, centre = low + (high - low) * targets, (weight * values).sum(0) / total
    rate = ((positive + 0.5) / (total + 1)).logit()
    spread = ((weight * (values - centre).square()).sum(0) / total).sqrt().clamp(min=1e-6)
    features = torch.stack([(values - centre) / spread, torch.ones_like(values)])
    start = torch.stack([torch.zeros_like(rate), rate])
    pull = values.new_tensor([[_SIGMOID_GAIN_SPREAD**-2], [0.01]])

    def losses(theta: Tensor) -> Tensor:
        return binary_loss((theta[:, None] * features).sum(0), targets, reduction="none")

    def cost(theta: Tensor) -> Tensor:
        return (weight * losses(theta)).sum(0) + (pull * (theta - start).square()).sum(0) / 2

    theta, least, reach = start, cost(start), torch.ones_like(rate)
    for _ in range(_ROUNDS):
        p = (theta[:, None] * features).sum(0).sigmoid()
        slope = (features * weight * (p - targets)).sum(1) + pull * (theta - start)
        curvature = torch.einsum("anc,bnc->cab", features * weight * p * (1 - p), features)
        step = torch.linalg.solve(curvature + pull[:, 0].diag(), slope.T).T
        if (step * slope).sum(0).max() < 1e-3:
            break
        new = cost(tried := theta - reach * step)
        theta = torch.where(new < least, tried, theta)
        reach = torch.where(new < least, 1.0, reach / 3)
        least = torch.minimum(new, least)
    gain = theta[0].clamp_(min=1e-3) / spread
    return Calibration(gain, theta[1] - gain * centre), losses(theta).mean(1).float()

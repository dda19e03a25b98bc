"""The one parameter that holds all that a layer learns, and how a gradient changes it.

It has a row for each basis function, and each row can be updated without the others. So it may be
sharded by rows, and no optimiser, hook or clipping can get hold of only a part of a step.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

_AVERAGING = 9  # step n gets about 9 / n of the mean, which so forgets the early iterates
_MOMENTUM = 0.1  # of the input statistics
_TOO_LARGE, _SHRINKAGE = 30, 0.9  # a usual gradient so many times the present one shrinks by this
# The length of the steps lies between this share of the largest output and 1, which suits logits.
# Only for outputs far beyond any logit does its lower bound rise above 1 too.
_LENGTH_SHARE, _FIRST_LENGTH, _MIN_LENGTH = 1 / 16, 1e-3, 1e-8
_INITIAL_STD = 1e-4
FORMAT_4 = "weight", "averaged_weight", "running_mean", "running_var", "gradient_sizes", "steps"


class Columns(NamedTuple):
    """Views of the parameter's columns. Its gradient has what is given in brackets."""

    last: Tensor  # (rows, C) coefficients of the last iterate [minus their change]
    lag: Tensor  # (rows, C) the mean of the iterates, less the last one [zeros]
    mean: Tensor  # (rows, 1) row i has input i's running mean [the batch's mean, less that]
    var: Tensor  # (rows, 1) [the batch's mean square around `mean`]
    # (rows, 4), alike in all rows: the steps, the usual and the previous size of the gradient, and
    # the steps' length. [The gradient's size, its product with the outputs, the size times the
    # largest output, and the factor on the two statistics]
    progress: Tensor


def shape(in_features: int, out_features: int, components: int) -> tuple[int, int]:
    return in_features + 2 + components**2, 2 * out_features + 6


def split(weight: Tensor) -> Columns:
    outputs = (weight.shape[1] - 6) // 2
    return Columns(*weight.split_with_sizes([outputs, outputs, 1, 1, 4], 1))


def apply_gradient(weight: Tensor, gradient: Tensor, rate: float, unscale: Tensor | float) -> None:
    """Take the steps in `gradient` times `unscale`, unless it is zero or not finite.

    Masks stand in for branches, so that the host never waits for a GPU. A negative `rate` ascends.
    """
    state, given = split(weight), split(gradient.nan_to_num_(0, 0, 0))
    before = state.progress[:1]
    steps, usual, previous, length = before.split(1, 1)
    scaled, product, reach, unit = given.progress[:1].split(1, 1)
    size, reach = scaled.abs() * unscale, _LENGTH_SHARE * reach / scaled
    is_step = size > 0

    # The largest gradient so far stands for the scale of the loss. It counts once two steps in a
    # row reach it, so that one huge gradient does no lasting harm.
    usual = torch.where(usual > _TOO_LARGE * size, _SHRINKAGE * usual, usual)
    usual = usual.maximum(size.minimum(previous))
    # The scale of the targets is unknown. Steps start short, and grow while the loss asks for
    # larger outputs and its gradient has not yet halved.
    asks = (product < 0 if rate > 0 else product > 0) & (size + size > usual)
    length = torch.where(asks, 4 * length, length / 4)
    least = reach.minimum((reach / 4).clamp(min=1)) + _MIN_LENGTH
    length = length.clamp(least, reach.clamp(min=1))
    steps = steps + 1
    state.progress.copy_(torch.cat([steps, usual, size, length], 1).where(is_step, before))

    factor = length * (rate * unscale) / usual.maximum(size)
    averaged, momentum = _AVERAGING / (steps + (_AVERAGING - 1)), (1 / steps).clamp(min=_MOMENTUM)
    shares = torch.cat([factor, averaged, momentum, 1 / unit], 1).where(is_step, 0)
    factor, averaged, momentum, inverse = shares.nan_to_num_(0, 0, 0).split(1, 1)
    state.last.addcmul_(given.last, factor, value=-1)
    state.lag.addcmul_(given.last, factor).mul_(1 - averaged)
    shift = given.mean * inverse * momentum
    state.mean.add_(shift)
    state.var.lerp_(given.var * inverse, momentum).addcmul_(shift, shift, value=-1).relu_()


def initial(in_features: int, out_features: int, components: int) -> Tensor:
    """On the CPU. Slightly off zero, where a ReLU or a normalisation would pass no gradient."""
    size = shape(in_features, out_features, components)
    state = split(weight := torch.zeros(size, device="cpu", dtype=torch.float32))
    state.last.normal_(0, _INITIAL_STD, generator=torch.Generator().manual_seed(0))
    state.var[:in_features], state.progress[:, 3] = 1, _FIRST_LENGTH
    return weight


def is_sound(weight: Tensor) -> bool:
    """False for uninitialised memory, and once an optimiser has taken the steps for a gradient."""
    progress = split(weight).progress
    return bool(((progress == progress[:1]) & (progress >= 0)).all() and progress[:, 3].all())


def from_format_4(old: Mapping[str, Tensor], directions: Tensor) -> Tensor:
    """The parameter for the buffers of a layer that had each product v_i v_j only once."""
    (width, k), outputs = directions.shape, old["weight"].shape[1]
    both = torch.cat([old["weight"], old["averaged_weight"] - old["weight"]], 1)
    state = split(weight := both.new_zeros(shape(width - 1, outputs, k)))
    rows = torch.cat([both[1:], both[:1]])
    if k:
        pairs, (i, j) = both.new_zeros(k, k, 2 * outputs), torch.tril_indices(k, k)
        pairs[i, j] = both[-math.comb(k + 1, 2) :]
        rows = torch.cat([both[: width + 1], pairs.flatten(0, 1)])
    weight[:, : 2 * outputs] = rows
    state.mean[: width - 1, 0], state.var[: width - 1, 0] = old["running_mean"], old["running_var"]
    state.progress[:, 0], state.progress[:, 3] = old["steps"], 1
    return weight

"""Noticing inputs that were prepared in another way than the training inputs."""

import math

from torch import Tensor

from ..._torch import checks
from .input_stats import InputStats

_MIN_VALUES = 64  # in a row; fewer say too little about its scale
_MAX_OUTSIDE, _MAX_NARROWING = 0.05, 32
_MANY = 16  # rows whose median says something
_MAX_DISTANCE_RATIO = 3.0  # of a few rows, to the farthest validation row; for many rows it is 1


def require_same_scale(x: Tensor, stats: InputStats) -> None:
    """Refuse inputs of plainly another scale, such as pixels of 0 to 255 in place of 0 to 1.

    Either a twentieth of the values lie outside the training range by half of its width, or all of
    them span far less than any one training row did.
    """
    is_wide = stats.extent and min(x.numel(), stats.moments.shape[1]) >= _MIN_VALUES
    if not (is_wide and checks.enabled()) or x.is_meta:
        return
    least, most, narrowest = stats.extent
    low, high = (end.item() for end in x.detach().aminmax())
    middle, reach = (least + most) / 2, most - least
    outside = ((x - middle).abs() > reach).sum() if max(high - middle, middle - low) > reach else 0
    too_wide = outside > _MAX_OUTSIDE * x.numel()
    if (too_wide or 0 < _MAX_NARROWING * (high - low) < narrowest) and math.isfinite(high - low):
        raise ValueError(
            f"The values of x run from {low:.3g} to {high:.3g}, but the training values ran from "
            f"{least:.3g} to {most:.3g}. Scale and normalise x as those were. To skip this check, "
            "build the head with validate=False."
        )


def warn_of_mismatch(distances: Tensor, stats: InputStats) -> None:
    """Warn if most rows with these (n,) `distances` lie farther out than any validation row."""
    excess = distances.median().item() - stats.reference[:, 1].max().item()
    ratio = 1.0 if len(distances) >= _MANY else _MAX_DISTANCE_RATIO
    # The farthest of few validation rows is not very far, so the limit is higher then.
    if excess > 2 * math.log(ratio) + _MANY / len(stats.reference):
        checks.warn(
            "x is plainly unlike the training input, so the answers mean little. It may be scaled "
            "in another way, be inverted, or have its columns in another order."
        )

"""From sample weights, of which only the ratios matter, to factors on the step size."""

import torch
from torch import Tensor

from .._torch import checks

MAX_STEP = 1.9  # times the step that fits a sample exactly; steps are stable below 2
MIN_STEP = 1e-12  # so that a tiny weight still counts as a step in float32
# The heaviest row in 50 of a class, and at most 8, may be an outlier.
_ROWS_PER_OUTLIER, _MAX_OUTLIERS = 50, 8
_MIN_EFFECTIVE_SHARE = 0.01  # of a class's rows; a smaller effective sample size gets a warning


def step_factors(weight: Tensor, scale: float | Tensor, step: float) -> Tensor:
    """`weight / scale`, clipped where `step` times that would overshoot. A weight of 0 gives 0."""
    return (weight / scale).clamp_(MIN_STEP, max(MAX_STEP / step, 1)).mul_(weight.sign())


def _clip_heaviest(weight: Tensor, classes: Tensor) -> Tensor:
    """Lower the few heaviest of each class's (n,) positive weights to the next heaviest.

    One step already fits a row, so a single huge weight must not shrink all other steps. A whole
    class of heavy rows is intended, and keeps its weight.
    """
    if weight.min() == weight.max():
        return weight
    order = weight.argsort(descending=True)
    order = order[classes[order].argsort(stable=True)]
    sizes = classes.bincount()
    first_kept = sizes.cumsum(0) - sizes + (sizes // _ROWS_PER_OUTLIER).clamp(max=_MAX_OUTLIERS)
    caps = weight[order[first_kept.clamp(max=len(order) - 1)]]
    weight = torch.minimum(weight, caps[classes])
    shares = weight / caps[classes]
    effective = classes.bincount(shares).square() / classes.bincount(shares.square())
    if (few := effective < _MIN_EFFECTIVE_SHARE * sizes).any():
        checks.warn(
            f"The weights are so uneven that {sizes[few].sum():,} rows count as about "
            f"{effective[few].sum():.0f}, and the others will hardly be learned. If that is not "
            "meant, cut the largest weights off."
        )
    return weight


def normalised(weight: Tensor, classes: Tensor) -> tuple[Tensor, float]:
    """The weights over the typical one, which is returned too. A row of that takes a full step.

    It is the mean of the weights, weighted by themselves.
    """
    weight = _clip_heaviest(weight.cpu().double(), classes.clamp(min=0))
    unit = weight / weight.max()
    scale = (weight.max() * unit.square().sum() / unit.sum()).item()
    return weight / scale, scale

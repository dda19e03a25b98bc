"""From callers' weights, of which only the ratios matter, to factors on the step."""

import torch
from torch import Tensor

from .._torch import checks

LARGEST_STEP = 1.9  # times the step that fits a sample exactly; steps are stable below 2
SMALLEST_STEP = 1e-12  # so that a tiny weight stays a step in float32
_ROWS_PER_OUTLIER, _MOST_OUTLIERS = 50, 8  # in a class: the heaviest rows, which set no scale
_FEWEST_EFFECTIVE_SHARE = 0.01  # of a class's rows, below which its weights are worth a warning


def positive_steps(weight: Tensor, scale: float, step: float) -> Tensor:
    """Factors on `step` for positive weights, cut off where it would overshoot."""
    return (weight / scale).clamp_(SMALLEST_STEP, max(LARGEST_STEP / step, 1))


def as_steps(weight: Tensor, scale: float, step: float) -> Tensor:
    """The same for any weights. Only 0 gives 0."""
    return positive_steps(weight, scale, step) * weight.sign()


def tempered(weight: Tensor, classes: Tensor) -> Tensor:
    """Positive weights, with the few heaviest of each class cut to the next.

    One step already fits a row, so a single huge weight must not shrink all other steps. A heavy
    class is meant, and keeps its weight.
    """
    if weight.min() == weight.max():
        return weight
    order = weight.argsort(descending=True)
    order = order[classes[order].argsort(stable=True)]
    sizes = classes.bincount()
    places = sizes.cumsum(0) - sizes + (sizes // _ROWS_PER_OUTLIER).clamp(max=_MOST_OUTLIERS)
    caps = weight[order[places.clamp(max=len(order) - 1)]]
    weight = torch.minimum(weight, caps[classes])
    shares = weight / caps[classes]
    effective = classes.bincount(shares).square() / classes.bincount(shares.square())
    if (few := effective < _FEWEST_EFFECTIVE_SHARE * sizes).any():
        checks.warn(
            f"The weights are so uneven that {sizes[few].sum():,} rows count as about "
            f"{effective[few].sum():.0f}, and the others will hardly be learned. If that is not "
            "meant, cut the largest weights off."
        )
    return weight


def scale_of(weight: Tensor) -> float:
    """The weights' own weighted mean: the weight that takes the chosen step."""
    unit = weight / weight.max()
    return (weight.max() * unit.square().sum() / unit.sum()).item()

"""Column statistics that a few outliers do not move."""

import numpy as np
import torch
from torch import Tensor

_INLIER_QUANTILE = 0.9  # a column's radius is this quantile of the distances from its median
_OUTLIER_RADII = 10  # a value beyond so many radii is an outlier; for a Gaussian, 16 deviations
_SAMPLE_ROWS = 256
# A gap that sets values apart is this factor on the distance from the median, or more if there are
# few distinct values: then this other number over theirs.
_MIN_GAP, _GAP_AMONG_FEW = 4.0, 200
_MAX_SIZE_RATIO = 8  # from the median size to the ninth decile, and from that to the largest


def median_and_radius(x: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """Each column's median, and the distance from it within which this `share` of values lie.

    Values equal to the median are not counted, so that a sparse column has a radius too.
    """
    median = x.sort(0).values[(len(x) - 1) // 2]  # `median` has no deterministic form on CUDA
    distances = (x - median).abs_().sort(0, descending=True).values
    beyond = ((distances > 0).sum(0, keepdim=True) * (1 - share) + 0.25).long()
    return median, distances.gather(0, beyond.clamp_(max=len(x) - 1))[0]


def replace_outliers(x: Tensor) -> Tensor:
    """`x`, or a copy with the median for each outlier."""
    share, factor = _INLIER_QUANTILE, _OUTLIER_RADII
    median, radius = median_and_radius(x[:_SAMPLE_ROWS], share)
    farthest = torch.maximum(x.amax(0) - median, median - x.amin(0))
    suspects = (farthest > 0.8 * factor * radius).nonzero()[:, 0]  # only these are sorted whole
    if len(suspects) == 0:
        return x
    columns = x[:, suspects]
    median, radius = median_and_radius(columns, share)
    outliers = (columns - median).abs_() > factor * radius
    return x.index_copy(1, suspects, median.where(outliers, columns)) if outliers.any() else x


def isolated_outliers(values: Tensor) -> Tensor:
    """Which of (n,) values stand far apart from all others, as -9999 would.

    They lie beyond a wide gap, and are few: at most a quarter of the distinct values, among which
    a fill value counts once, and under half of all. A long tail is left alone.
    """
    distances = (values - values.sort().values[(len(values) - 1) // 2]).abs()
    distinct = distances.unique()
    far = distinct[max(len(distinct) - 1 - max(len(distinct) // 4, 1), 1) :]
    tail = far[:-1] / far[:1]  # a long tail has wide gaps by nature
    gap = max(_MIN_GAP, _GAP_AMONG_FEW / len(distinct))
    inside = far[:-1][far[1:] > far[:-1] * tail.clamp(min=gap)]
    return distances > (inside[0] if len(inside) else torch.inf)


def are_alike(sizes: np.ndarray) -> bool:
    """Whether columns of these ranges or deviations seem to share a unit, as pixels do."""
    median, decile, largest = np.quantile(sizes[sizes > 0] if sizes.any() else [1], [0.5, 0.9, 1])
    return bool(max(decile / median, largest / decile) < _MAX_SIZE_RATIO)


def constant_up_to_rounding(low: Tensor, high: Tensor) -> Tensor:
    """Which columns with these extremes differ by no more than rounding would make them.

    float64 extremes that float32 can hold were probably computed in it.
    """
    single = (low.float() == low) & (high.float() == high)
    steps = torch.where(single, 8 * torch.finfo(torch.float32).eps, 64 * torch.finfo(low.dtype).eps)
    return high - low <= steps * torch.maximum(low.abs(), high.abs())


def rounded_outwards(bounds: Tensor) -> Tensor:
    """(2, width) extremes, each moved out to a multiple of about an eighth of its range."""
    (low, high), tiny = bounds.double(), torch.finfo(bounds.dtype).tiny
    steps = ((high - low) / 8).clamp(min=tiny).log2().floor().exp2()
    rounded = torch.stack([(low / steps).floor(), (high / steps).ceil()]) * steps
    return rounded.where(high > low, bounds).to(bounds).nan_to_num_()

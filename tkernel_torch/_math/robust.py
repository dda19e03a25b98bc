"""Column statistics that a few outliers do not move."""

import torch
from torch import Tensor

INLIER_QUANTILE = 0.9  # a column's radius is this quantile of the distances from its median
OUTLIER_RADII = 10  # a value beyond so many radii is an outlier; for a Gaussian, 16 deviations
_SAMPLE_ROWS = 128
_MIN_DISTINCT, _MAX_ISOLATED, _MIN_GAP = 16, 16, 20.0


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
    share, factor = INLIER_QUANTILE, OUTLIER_RADII
    median, radius = median_and_radius(x[:_SAMPLE_ROWS], share)
    farthest = torch.maximum(x.amax(0) - median, median - x.amin(0))
    suspects = (farthest > factor / 2 * radius).nonzero()[:, 0]  # only these are sorted whole
    if len(suspects) == 0:
        return x
    columns = x[:, suspects]
    median, radius = median_and_radius(columns, share)
    outliers = (columns - median).abs_() > factor * radius
    return (
        x.index_copy(1, suspects, torch.where(outliers, median, columns)) if outliers.any() else x
    )


def isolated_outliers(values: Tensor, usual: Tensor) -> Tensor:
    """Which of (n,) values are outliers, such as -9999, among themselves and the `usual` ones.

    A few distinct values must lie beyond a wide gap, so that a peak or a heavy tail is left alone.
    A fill value counts once, however often it comes.
    """
    distinct = torch.cat([values, usual]).unique()
    if len(distinct) < _MIN_DISTINCT:
        return torch.zeros_like(values, dtype=torch.bool)
    median = distinct[len(distinct) // 2]
    distances = (distinct - median).abs().sort().values
    far = distances[-1 - min(_MAX_ISOLATED, len(distinct) // 4) :]
    tail = far[:-1] / distances[len(distinct) * 3 // 4 - 1]  # a long tail has wide gaps by nature
    inside = far[:-1][far[1:] > far[:-1] * tail.clamp(min=_MIN_GAP)]
    return (values - median).abs() > (inside[0] if len(inside) else torch.inf)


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

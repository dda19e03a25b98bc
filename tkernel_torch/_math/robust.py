"""Robust column statistics, and finding duplicate rows."""

import numpy as np
import torch
from torch import Tensor

from .._torch.transfer import move

INLIER_QUANTILE = 0.9  # a column's radius is this quantile of the distances from its median
OUTLIER_RADII = 10  # a value beyond so many radii is an outlier; for a Gaussian, 16 deviations
_SAMPLE_ROWS = 512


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
    median, radius = median_and_radius(x[: _SAMPLE_ROWS // 4], share)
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


def constant_up_to_rounding(low: Tensor, high: Tensor) -> Tensor:
    """Which columns with these extremes differ by no more than rounding would make them.

    float64 extremes that float32 can hold were probably computed in it.
    """
    single = (low.float() == low) & (high.float() == high)
    steps = torch.where(single, 8 * torch.finfo(torch.float32).eps, 64 * torch.finfo(low.dtype).eps)
    return high - low <= steps * torch.maximum(low.abs(), high.abs())


def _hashes(rows: Tensor) -> np.ndarray:
    """A hash of each row's bits, made on their device."""
    rows = rows.reshape(len(rows), -1)
    rows = rows.float() if rows.element_size() < 4 else rows
    words = rows.shape[1] * rows.element_size() // 4
    mix = move(
        torch.from_numpy(2 * np.random.default_rng(0).integers(2**62, size=words) + 1), rows.device
    )
    parts = rows.split(max((2**19 if rows.is_cpu else 2**24) // words, 1))
    sums = [
        (part.flatten().contiguous().view(torch.int32).view(-1, words) * mix).sum(1)
        for part in parts
    ]
    return torch.cat(sums).cpu().numpy()


def _distinct(keys: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(keys))))


def row_hashes(x: Tensor, *, exact: bool = False) -> Tensor:
    """An (n,) hash on the CPU of about 64 of each row's columns, or if `exact` of all."""
    if exact or len(x) == 0:
        return torch.from_numpy(_hashes(x) if len(x) else np.zeros(0, np.int64))
    x = x.flatten(1)
    step = max(x.shape[1] // 64, 1)
    step += step % 2 == 0  # an odd step does not keep to one column of an image
    return torch.from_numpy(_hashes(x[:, ::step].float()))


def duplicate_groups(x: Tensor, y: Tensor) -> Tensor | None:
    """A number for each row that its exact copies share, or None if hardly any row is a copy.

    Inputs of a few discrete values, or with different targets, repeat by nature. They do in new
    data as well, and are no copies.
    """
    x = x.flatten(1)
    if _distinct(row_hashes(x).numpy()) > 0.98 * len(x):  # a quick look
        return None
    inputs = _hashes(x)
    distinct, groups = torch.from_numpy(inputs + 12_345 * _hashes(y)).unique(return_inverse=True)
    if len(distinct) > min(0.98 * len(x), 1.1 * _distinct(inputs)):
        return None
    sample = slice(None, None, -(-len(x) // _SAMPLE_ROWS))
    ordered = x[sample].sort(0).values
    values = 1 + int((ordered[1:] != ordered[:-1]).sum(0).max())
    return groups if 4 * values > len(groups[sample].unique()) > 20 else None


def first_of_each_group(groups: Tensor) -> Tensor:
    """The first row of each group."""
    rows = torch.arange(len(groups), device="cpu")
    return rows.new_full((int(groups.max()) + 1,), len(rows)).scatter_reduce_(
        0, groups, rows, "amin"
    )

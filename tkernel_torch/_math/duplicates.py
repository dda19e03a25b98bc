"""Finding rows that are copies, or near copies, of each other."""

import numpy as np
import torch
from torch import Tensor

from .._torch.transfer import move

_SAMPLE_ROWS = 512
_MIN_ROWS, _SKETCH_WIDTH = 100, 16
# There are near copies if, for this share of some rows, one of the nearest neighbours is this many
# times as far as the one before. In one dimension, chance gives such a gap to about a quarter.
_QUERIES, _MAX_COPIES, _MIN_SHARE, _GAP = 48, 32, 0.4, 4


def _hashes(rows: Tensor) -> np.ndarray:
    """A hash of each row's bits, made on their device."""
    rows = rows.reshape(len(rows), -1)
    rows = rows.float() if rows.element_size() < 4 else rows
    words = rows.shape[1] * rows.element_size() // 4
    mix = 2 * np.random.default_rng(0).integers(2**62, size=words) + 1
    odd, step = move(torch.from_numpy(mix), rows.device), 2**19 if rows.is_cpu else 2**24
    parts = (part.flatten().contiguous() for part in rows.split(max(step // words, 1)))
    sums = [(part.view(torch.int32).view(-1, words) * odd).sum(1) for part in parts]
    return torch.cat(sums).cpu().numpy()


def _distinct(keys: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(keys))))


def row_hashes(x: Tensor, *, exact: bool = False) -> Tensor:
    """An (n,) hash on the CPU of about 64 of each row's columns, or if `exact` of all."""
    if exact or len(x) == 0:
        return torch.from_numpy(_hashes(x) if len(x) else np.zeros(0, np.int64))
    return torch.from_numpy(_hashes(_some_columns(x.flatten(1)).float()))


def _some_columns(x: Tensor) -> Tensor:
    step = max(x.shape[1] // 64, 1)
    return x[:, :: step + (step % 2 == 0)]  # an odd step does not keep to one column of an image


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
    return groups if _is_continuous(x, groups) else None


def _is_continuous(x: Tensor, groups: Tensor) -> bool:
    """Whether the groups are many, and some column has about as many distinct values."""
    sample = slice(None, None, -(-len(x) // _SAMPLE_ROWS))
    ordered = x[sample].sort(0).values
    values = 1 + int((ordered[1:] != ordered[:-1]).sum(0).max())
    return 4 * values > len(groups[sample].unique()) > 20


def near_duplicate_groups(x: Tensor, y: Tensor) -> Tensor | None:
    """Like `duplicate_groups`, but also for rows that lie far closer together than others.

    Such rows show as a gap in the sorted distances from a row to its nearest neighbours.
    """
    if len(x) < _MIN_ROWS:
        return None
    x = x.flatten(1)
    sketch = _some_columns(x).cpu().double()
    sketch = (sketch - sketch[0]).float()
    sketch = (sketch / sketch.std(0)).nan_to_num_(0, 0, 0)
    if sketch.shape[1] > _SKETCH_WIDTH:
        mix = np.random.default_rng(0).normal(size=(sketch.shape[1], _SKETCH_WIDTH))
        sketch = sketch @ torch.from_numpy(mix).float() / _SKETCH_WIDTH**0.5
    targets = y.cpu().reshape(len(y), -1)[:, :_SKETCH_WIDTH].double()
    unit = targets.std(0).clamp(min=1e-300) if y.is_floating_point() else 1e-3
    sketch = torch.cat([sketch.double(), (targets - targets[0]) / unit], 1)
    queries = sketch[torch.from_numpy(np.random.default_rng(0).permutation(len(x))[:_QUERIES])]
    distances = torch.cdist(queries, sketch).topk(_MAX_COPIES + 1, largest=False).values[:, 1:]
    ratios, places = (distances[:, 1:] / (distances[:, :-1] + 1e-3)).max(1)
    beyond = distances[:, 1:].gather(1, places[:, None])[:, 0]
    has_gap = (ratios > _GAP) & (beyond < 100)  # the gap to another class does not count
    if has_gap.float().mean() < _MIN_SHARE:
        return None
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    radius = beyond[has_gap].median().item() / 2
    _, neighbours = KDTree(sketch.numpy()).query(sketch.numpy(), 8, distance_upper_bound=radius)
    rows, columns = np.nonzero(neighbours < len(x))
    graph = coo_array((np.ones(len(rows)), (rows, neighbours[rows, columns])), (len(x), len(x)))
    groups = torch.from_numpy(connected_components(graph, directed=False)[1]).long()
    return groups if groups.bincount().max() <= len(x) / 10 and _is_continuous(x, groups) else None


def first_of_each_group(groups: Tensor) -> Tensor:
    """The first row of each group."""
    rows = torch.arange(len(groups), device="cpu")
    first = rows.new_full((int(groups.max()) + 1,), len(rows))
    return first.scatter_reduce_(0, groups, rows, "amin")

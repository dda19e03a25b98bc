"""`Samples`: inputs, targets and weights, as they pass from a caller to a model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._math.duplicates import duplicate_groups, first_of_each_group
from .._torch.transfer import move

# With `validate=False`, the host never learns which rows are ignored. They become padding: rows of
# this weight, which count as steps and change nothing.
PADDING_WEIGHT = 1e-30


def select_columns(tensor: Tensor, index: Tensor, fill: Tensor | None = None) -> Tensor:
    """`tensor[..., index]`, where -1 gives a column of `fill` or of zeros.

    A scalar or an empty vector has no columns, and is returned as it is.
    """
    if tensor.shape in ((), (0,)):
        return tensor
    new = (tensor.new_zeros(()) if fill is None else fill).expand(*tensor.shape[:-1], 1)
    return torch.cat([tensor, new], -1)[..., move(index, tensor.device)]


def appending(columns: int, more: int) -> Tensor:
    """The index with which `select_columns` keeps all `columns` and adds `more`."""
    return pad(torch.arange(columns, device="cpu"), (0, more), value=-1)


def take_rows(tensor: Tensor, index: slice | Tensor) -> Tensor:
    if isinstance(index, slice):
        return tensor[index]
    return tensor.index_select(0, move(index, tensor.device, torch.int64))


class Samples(NamedTuple):
    """The parts may be on different devices."""

    x: Tensor  # (n, ...)
    y: Tensor  # (n,) labels, or (n, outputs) floats
    weight: Tensor | None = None  # (n,)

    def weights(self) -> Tensor:
        """`weight`, or else ones on the CPU."""
        return torch.ones(len(self.y), device="cpu") if self.weight is None else self.weight

    def take(self, index: Any) -> "Samples":
        """The rows at a slice, an index vector or a mask."""
        if isinstance(index, Tensor) and index.dtype == torch.bool:
            index = index.nonzero()[:, 0]
        return Samples._make(part if part is None else take_rows(part, index) for part in self)

    def subsample(self, count: int) -> "Samples":
        """Evenly spaced rows: all, or at least `count` and under twice as many."""
        return self.take(slice(None, None, max(len(self.x) // count, 1)))

    def with_positive_weight(self) -> "Samples":
        return self if (positive := self.weights() > 0).all() else self.take(positive)

    def merge_duplicates(self) -> "Samples":
        """With exact copies of a row as one row of their summed weight, if there are many."""
        if (groups := duplicate_groups(self.x, self.y)) is None:
            return self
        sums = groups.bincount(self.weights().cpu().double())
        return self.take(first_of_each_group(groups))._replace(weight=sums.to(self.weights()))

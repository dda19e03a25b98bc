"""Checked training rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._math.duplicates import duplicate_groups, first_of_each_group
from .._math.losses import Squared
from .._torch import checks
from .._torch.transfer import move
from .batch import Batch, finite_rows, one_hot
from .inputs import as_inputs, row_width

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


class Samples(NamedTuple):
    x: Tensor  # (n, ...)
    y: Tensor  # (n,) labels, or (n, outputs) floats
    weight: Tensor  # (n,)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Samples":
        return Samples(x=function(self.x), y=function(self.y), weight=function(self.weight))

    def without_inputs(self) -> "Samples":
        return self._replace(x=self.weight[:, None][:, :0])

    def take(self, index: Any) -> "Samples":
        """The rows at a slice, an index vector or a mask."""
        if isinstance(index, Tensor):
            index = index.nonzero()[:, 0] if index.dtype == torch.bool else index
            there = {
                device: move(index, device, torch.int64) for device in {p.device for p in self}
            }
            return self.map(lambda part: part.index_select(0, there[part.device]))
        return self.map(lambda part: part[index])

    def targets(self, outputs: int) -> Tensor:
        """`y` as (n, outputs) floats."""
        if self.y.is_floating_point():
            return pad(self.y, (0, outputs - self.y.shape[1]))
        return one_hot(self.y, outputs, self.weight.dtype)

    def classes(self) -> Tensor:
        """Each row's label, or the likeliest of its soft label."""
        return self.y.argmax(1) if self.y.is_floating_point() else self.y

    def subsample(self, count: int) -> "Samples":
        """Evenly spaced rows: all, or at least `count` and under twice as many."""
        return self.take(slice(None, None, max(len(self.x) // count, 1)))

    def with_positive_weight(self) -> "Samples":
        return self if (positive := self.weight > 0).all() else self.take(positive)

    def merge_duplicates(self) -> "Samples":
        """With exact copies of a row as one row of their summed weight, if there are many."""
        if (groups := duplicate_groups(self.x, self.y)) is None:
            return self
        rows, weight = self.take(first_of_each_group(groups)), self.weight
        return rows._replace(
            weight=torch.zeros_like(rows.weight).index_add_(0, groups.to(weight.device), weight)
        )

    def to(self, like: Tensor) -> "Samples":
        """On `like`'s device, and in its dtype but for integer labels."""
        return self.map(
            lambda t: move(t, like.device, like.dtype if t.is_floating_point() else None)
        )

    def after(self, earlier: "Samples") -> "Samples":
        """A copy of these rows with `earlier` in front."""
        if len(earlier.x) == 0:
            return self.map(torch.clone)
        mine = self._replace(x=self.x.reshape(-1, *earlier.x.shape[1:]))  # images may come flat
        if floats := [part.y.shape[1] for part in (earlier, self) if part.y.is_floating_point()]:
            labels = [
                int(part.y.max()) + 1
                for part in (earlier, self)
                if part.y.ndim == 1 and len(part.y)
            ]
            earlier, mine = (
                part._replace(y=part.targets(max(floats + labels))) for part in (earlier, mine)
            )
        return Samples._make(torch.cat([a.to(b), b]) for a, b in zip(earlier, mine, strict=True))

    @classmethod
    def read(
        cls, x: Any, y: Any, weight: Any, width: int | None, outputs: int, like: Tensor
    ) -> "Samples":
        """Check a caller's whole batch for a model of `like`'s dtype, and leave it where it is."""
        x = as_inputs(x)
        row_width(x, width, takes_images=True)
        batch = Batch(
            x, y, weight, outputs, lambda rows: finite_rows(rows, like)[:, :0].flatten(1), like
        )
        if len(batch):
            checks.checked(lambda: batch.validate(Squared()), validate=True)
        weight = torch.ones(len(x), device="cpu") if batch.weight is None else batch.weight
        return cls(
            x=batch.x,
            y=batch.y if batch.y.is_floating_point() else batch.y.long(),
            weight=weight.to(like.dtype),
        )

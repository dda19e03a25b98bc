"""Checked training rows."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._math.losses import Squared
from .._math.robust import duplicate_groups, first_of_each_group
from .._torch import checks
from .._torch.transfer import move
from .batch import Batch, finite_rows, one_hot
from .inputs import as_inputs, row_width

# The weight of a row that is passed over without a look at it. It is a step, and teaches nothing.
PADDING_WEIGHT = 1e-30


class Samples(NamedTuple):
    x: Tensor  # (n, ...)
    y: Tensor  # (n,) labels, or (n, outputs) floats
    weight: Tensor  # (n,)

    def take(self, index: Any) -> "Samples":
        if isinstance(index, Tensor):
            index = index.nonzero()[:, 0] if index.dtype == torch.bool else index
            there = {
                device: move(index, device, torch.int64) for device in {p.device for p in self}
            }
            return Samples(*(part.index_select(0, there[part.device]) for part in self))
        return Samples(*(part[index] for part in self))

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
        """Those of positive weight."""
        return self if (positive := self.weight > 0).all() else self.take(positive)

    def without_padding(self) -> "Samples":
        real = self.weight > 2 * PADDING_WEIGHT
        return self if len(real) == 0 or real.all() else self.take(real)

    def with_padding_as(self, rows: Tensor, value: float) -> Tensor:
        """`rows`, one for each sample, with `value` for those passed over that are not finite."""
        passed = move(self.weight <= 2 * PADDING_WEIGHT, rows.device)[:, None]
        return rows.masked_fill(passed & ~rows.sum(1, keepdim=True).isfinite(), value)

    def merge_duplicates(self) -> "Samples":
        """With exact copies of a row as one row of their summed weight, if there are many."""
        if (groups := duplicate_groups(self.x, self.y)) is None:
            return self
        rows, weight = self.take(first_of_each_group(groups)), self.weight
        return rows._replace(
            weight=torch.zeros_like(rows.weight).index_add_(0, groups.to(weight.device), weight)
        )

    def to(self, like: Tensor) -> "Samples":
        dtypes = like.dtype, like.dtype if self.y.is_floating_point() else None, like.dtype
        return Samples(*(move(p, like.device, t) for p, t in zip(self, dtypes, strict=True)))

    def after(self, earlier: "Samples") -> "Samples":
        """A copy of these rows with `earlier` in front."""
        if len(earlier.x) == 0:
            return Samples(*(part.clone() for part in self))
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
        return Samples(*(torch.cat([a.to(b), b]) for a, b in zip(earlier, mine, strict=True)))

    @classmethod
    def read(
        cls, x: Any, y: Any, weight: Any, width: int | None, outputs: int, like: Tensor
    ) -> "Samples":
        """A caller's whole batch, left where it lies, once it is known to suit `like`'s dtype."""
        x = as_inputs(x)
        row_width(x, width, takes_images=True)
        batch = Batch(
            x, y, weight, outputs, lambda rows: finite_rows(rows, like)[:, :0].flatten(1), like
        )
        if len(batch):
            checks.checked(lambda: batch.validate(Squared()), True)
        weight = torch.ones(len(x), device="cpu") if batch.weight is None else batch.weight
        return cls(
            batch.x,
            batch.y if batch.y.is_floating_point() else batch.y.long(),
            weight.to(like.dtype),
        )

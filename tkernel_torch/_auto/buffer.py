"""The one container for rows that a head keeps."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.samples import Samples, select_columns
from .._torch.transfer import move


class SampleBuffer(NamedTuple):
    """Rows on the model's device: a stream's latest, those kept for replay, or taught ones.

    Methods return a new buffer. `appended` writes into spare capacity, which this buffer does not
    look at, so the old buffer stays valid until it is itself appended to.
    """

    storage: Samples  # the first `size` rows are in use
    size: int
    values: Tensor  # (m, C) model values at the last m rows; empty if not needed
    keys: Tensor  # (size,) sampling priorities on the CPU; empty if not needed

    @classmethod
    def of(
        cls, rows: Samples, *, values: Tensor | None = None, keys: Tensor | None = None
    ) -> "SampleBuffer":
        return cls(
            storage=rows,
            size=len(rows.x),
            values=rows.x.new_empty(0) if values is None else values,
            keys=torch.empty(0, dtype=torch.int64, device="cpu") if keys is None else keys,
        )

    @classmethod
    def empty(cls, like: Tensor, row_shape: tuple[int, ...] = ()) -> "SampleBuffer":
        """Rows that are appended get `row_shape`, if there is one, since images may come flat."""
        nothing = like.new_empty(0)
        return cls.of(Samples(x=like.new_empty(0, *row_shape), y=nothing, weight=nothing))

    @property
    def rows(self) -> Samples:
        return self.latest(self.size)

    def latest(self, count: int) -> Samples:
        return self.storage.take(slice(max(self.size - count, 0), self.size))

    def cleared(self) -> "SampleBuffer":
        return SampleBuffer.empty(self.storage.x, self.storage.x.shape[1:])

    def without_values(self) -> "SampleBuffer":
        return self._replace(values=self.values.new_empty(0))

    def appended(self, samples: Samples) -> "SampleBuffer":
        """In amortised constant time per row."""
        storage, end = self.storage, self.size + len(samples.x)
        if storage.x.ndim > 1:
            samples = samples._replace(x=samples.x.reshape(-1, *storage.x.shape[1:]))
        if end <= len(storage.x) and samples.y.shape[1:] == storage.y.shape[1:]:
            for stored, new in zip(storage, samples, strict=True):
                stored[self.size : end] = new
        else:
            storage = samples.after(self.rows).map(_with_spare_capacity)
        return self._replace(storage=storage, size=end)

    def take(self, index: Tensor) -> "SampleBuffer":
        """The rows at `index`, which is on the CPU. Values are kept if every row has them."""
        has_values = 0 < len(self.values) == self.size
        return SampleBuffer.of(
            self.rows.take(index),
            values=self.values[move(index, self.values.device)] if has_values else None,
            keys=self.keys[index] if len(self.keys) else None,
        )

    def select_outputs(self, index: Tensor, outputs: int, *, multiclass: bool) -> "SampleBuffer":
        """Follow `Predictor.select_outputs`. Rows of a class that is removed are dropped."""
        if self.size == 0:
            return self
        removes_classes = multiclass and int((index >= 0).sum()) < outputs
        buffer = self
        if removes_classes:
            buffer = self.take(torch.isin(self.rows.classes().cpu(), index).nonzero()[:, 0])
        y = buffer.storage.y
        if y.is_floating_point():
            y = select_columns(buffer.storage.targets(outputs), index)
            y = y / y.sum(1, keepdim=True) if removes_classes else y
        elif removes_classes:
            y = torch.searchsorted(move(index, y.device), y)
        return buffer._replace(
            storage=buffer.storage._replace(y=y), values=select_columns(buffer.values, index)
        )

    def converted(self, convert: Callable[[Tensor], Tensor]) -> "SampleBuffer":
        """Follow the model to another device or dtype."""
        return self._replace(storage=self.storage.map(convert), values=convert(self.values))


def _with_spare_capacity(rows: Tensor) -> Tensor:
    larger = rows.new_zeros(1 << (len(rows) - 1).bit_length(), *rows.shape[1:])
    larger[: len(rows)] = rows
    return larger

"""Reading a loader's batches, whatever their size, as large groups of rows."""

from collections.abc import Callable, Iterator, Sized
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .inputs import as_tensor
from .labels import string_labels
from .samples import Samples

_MIN_CLASS_OVERLAP = 0.7  # of two groups' class histograms, less what chance explains
_MIN_INDICES = 16
_BACKBONE_BATCH = 256
_THIRD_ITEM = (
    "The third item of a batch is read as its sample weights, but holds {}. Make the data set "
    "return (x, y), or (x, y, weight) with float weights."
)


def is_loader(x: Any, y: Any, weight: Any) -> bool:
    """Whether `fit` was given a loader, and not tensors."""
    if y is None and weight is not None:
        raise TypeError("weight needs y. With a loader, yield (x, y, weight) batches instead.")
    if isinstance(y, int) or (y is not None and isinstance(x, torch.utils.data.DataLoader)):
        raise TypeError("fit's second argument is y. With a loader, call fit(loader, epochs=...).")
    return y is None


def _as_samples(*batch: Any) -> Samples:
    names = Samples._fields
    parts = [as_tensor(part, name).detach() for part, name in zip(batch, names, strict=False)]
    if any(part.ndim == 0 or len(part) != len(parts[0]) for part in parts):
        raise ValueError(
            f"The parts of a batch have the shapes {[tuple(part.shape) for part in parts]}. "
            "Pass batches with one target per row, as a DataLoader makes them."
        )
    return Samples(*parts)


class Loader:
    """A user's iterable of (x, y) or (x, y, weight) batches.

    Args:
        read: From the items of a batch to its rows.

    Attributes:
        rows: In one epoch, if the loader says, or once it has been read.
        rows_read: In the present epoch.
        exhausted: Whether that has come to its end.
    """

    def __init__(self, source: Any, read: Callable[..., Samples] = _as_samples) -> None:
        if hasattr(source, "shape") or not hasattr(source, "__iter__"):
            raise TypeError("y is missing. Call fit(x, y), or pass a DataLoader of (x, y) batches.")
        self._source, self._read, self.is_iterator = source, read, isinstance(source, Iterator)
        self.rows: int | None = None
        self.rows_read, self.exhausted = 0, False
        with suppress(AttributeError, TypeError):
            whole = len(source) * (source.batch_size or 0)
            self.rows = whole if source.drop_last else len(source.sampler)

    def require_epochs(self, epochs: int) -> None:
        if epochs > 1 and self.is_iterator:
            raise ValueError("An iterator gives only one epoch. Pass a DataLoader or a list.")

    def _batches(self) -> Iterator[Samples]:
        """Copies, since a loader may reuse its memory."""
        form = None
        for batch in self._source:
            if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
                raise TypeError(
                    f"The loader gave a {type(batch).__name__} that is not (x, y) or "
                    "(x, y, weight). Make its dataset or collate_fn return one of these."
                )
            x, y, *weight = batch
            if any(not torch.is_tensor(w) and np.asarray(w).dtype.kind in "OSU" for w in weight):
                raise TypeError(_THIRD_ITEM.format("no numbers"))
            if isinstance(y, Sized) and getattr(y, "ndim", None) != 0 and len(y) == 0:
                continue
            parts = [part.clone() for part in self._read(x, y, *weight) if part is not None]
            if self.rows and not (form or self.exhausted):  # an item may hold many rows
                self.rows = self.rows * len(parts[0]) // len(y)
            found = [(*t.shape[1:], "float" if t.is_floating_point() else "integer") for t in parts]
            if found != (form := form or found):
                raise ValueError(
                    f"The loader's rows changed from {form} to {found}. Make them alike."
                )
            yield Samples(*parts)

    def _regrouped(self, size: Callable[[Tensor], int]) -> Iterator[Samples]:
        waiting, count = list[Samples](), 0
        for batch in self._batches():
            waiting.append(batch)
            count, self.rows_read = count + len(batch.x), self.rows_read + len(batch.x)
            while count >= (wanted := size(batch.x)):
                rows, count = _joined(waiting), count - wanted
                waiting = [rows.take(slice(wanted, None))]
                yield rows.take(slice(wanted))
        if self.exhausted and self.rows and not self.rows_read:
            raise ValueError("The loader gave no rows when it was read again. Pass a DataLoader.")
        self.rows, self.exhausted = self.rows_read, True
        if count:
            waiting = [_joined(waiting)]
            yield waiting.pop()

    def epoch(self, size: Callable[[Tensor], int], remedy: str | None) -> Iterator[Samples]:
        """The rows in order, in groups of `size(a batch's x)` and a remainder.

        With a `remedy` to name, classes that come in turn are refused.
        """
        self.rows_read, first = 0, None
        for rows in self._regrouped(size):
            weight, first = rows.weights(), rows.y if first is None else first
            has_indices = len(weight.unique()) > max(len(weight) / 2, _MIN_INDICES)
            if has_indices and not weight.is_floating_point():
                raise ValueError(_THIRD_ITEM.format("integers that look like indices"))
            if remedy and _classes_differ(first, rows.y):
                raise ValueError(
                    "The loader's classes come in turn, too far apart to be mixed in memory, so "
                    f"the early ones would be forgotten. {remedy}"
                )
            yield rows


def _joined(batches: list[Samples]) -> Samples:
    if len(batches) == 1:
        return batches[0]
    columns: Any = [parts for parts in zip(*batches, strict=True) if parts[0] is not None]
    return Samples(*(torch.cat([t.to(parts[0].device) for t in parts]) for parts in columns))


def _classes_differ(first: Tensor, later: Tensor) -> bool:
    if later.is_floating_point() or later.ndim != 1:
        return False
    a, b = (y.cpu().long().clamp(0, 2**20).bincount() / len(y) for y in (first, later))
    overlap = torch.minimum(a[: len(b)], b[: len(a)]).sum().item()
    return overlap < _MIN_CLASS_OVERLAP - (max(len(a), len(b)) / min(len(later), 4096)) ** 0.5


def in_batches(x: Any, y: Any, weight: Any) -> list[Any]:
    """Rows in memory as a loader, so that a backbone gets a few at a time."""
    y = as_tensor(y, "y") if (names := string_labels(y)) is None else names
    parts = [x, y] if weight is None else [x, y, as_tensor(weight, "weight")]
    if len(set(lengths := [len(part) for part in parts])) > 1:
        raise ValueError(f"The arguments have the lengths {lengths}. Pass one target per row.")
    starts = range(0, len(x), _BACKBONE_BATCH)
    return [[part[start : start + _BACKBONE_BATCH] for part in parts] for start in starts]

"""Regrouping a loader's batches, whatever their size, into large ones."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .inputs import as_tensor

_MIN_CLASS_OVERLAP = 0.7  # of two groups' class histograms, less what chance explains
_MIN_INDICES = 16
_THIRD_ITEM = (
    "The third item of a batch is read as its sample weights, but holds {}. Make the data set "
    "return (x, y), or (x, y, weight) with float weights."
)
Group = tuple[Tensor, Tensor, Tensor | None]


def is_loader(x: Any, y: Any, weight: Any) -> bool:
    """Whether `fit` was given a loader, and not tensors."""
    if y is None and weight is not None:
        raise TypeError("weight needs y. With a loader, yield (x, y, weight) batches instead.")
    if isinstance(y, int) or (y is not None and isinstance(x, torch.utils.data.DataLoader)):
        raise TypeError("fit's second argument is y. With a loader, call fit(loader, epochs=...).")
    return y is None


def require_loader(loader: Any, epochs: int) -> None:
    if hasattr(loader, "shape") or not isinstance(loader, Iterable):
        raise TypeError("y is missing. Call fit(x, y), or pass a DataLoader of (x, y) batches.")
    if epochs > 1 and isinstance(loader, Iterator):
        raise ValueError(
            "An iterator gives only one epoch. Pass a DataLoader or a list of batches."
        )


def loader_rows(loader: Any) -> int | None:
    """The number of rows in one pass over a DataLoader, if it says."""
    try:
        return len(loader) * loader.batch_size if loader.drop_last else len(loader.sampler)
    except (AttributeError, TypeError):
        return None


def unpack_batch(batch: Any) -> list[Tensor]:
    """A loader's batch as [x, y] or [x, y, weight], of one length."""
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        raise TypeError(
            f"The loader gave a {type(batch).__name__} that is not (x, y) or (x, y, weight). "
            "Make its dataset or collate_fn return one of these."
        )
    if (
        len(batch) == 3
        and not isinstance(batch[2], Tensor)
        and np.asarray(batch[2]).dtype.kind not in "fiub"
    ):
        raise TypeError(_THIRD_ITEM.format("no numbers"))
    parts = [
        as_tensor(part, name).detach()
        for part, name in zip(batch, ("x", "y", "weight"), strict=False)
    ]
    if any(part.ndim == 0 or len(part) != len(parts[0]) for part in parts):
        raise ValueError(
            f"The parts of a batch have the shapes {[tuple(part.shape) for part in parts]}. "
            "Pass batches with one target per row, as a DataLoader makes them."
        )
    return parts


class MixedClasses:
    """Refuses classes that come in turn. Call it with the targets of each large group of rows."""

    def __init__(self, remedy: str) -> None:
        self._remedy, self._first = remedy, torch.empty(0, device="cpu")

    def __call__(self, y: Tensor) -> None:
        if y.is_floating_point() or y.ndim != 1:
            return
        shares = y.cpu().long().clamp(0, 2**20).bincount(minlength=len(self._first)) / len(y)
        self._first = self._first if len(self._first) else shares
        overlap = torch.minimum(self._first, shares[: len(self._first)]).sum()
        if overlap < _MIN_CLASS_OVERLAP - (len(shares) / min(len(y), 4096)) ** 0.5:
            raise ValueError(
                "The loader's classes come in turn, too far apart to be mixed in memory, so the "
                f"early ones would be forgotten. {self._remedy}"
            )


def regroup(batches: Iterable[Any], size: Callable[[Tensor], int]) -> Iterator[Group]:
    """The same rows in the same order, in groups of `size(a batch's x)` and a remainder."""
    waiting: list[list[Tensor]] = []
    rows, form = 0, None

    def join() -> list[Tensor]:
        return [
            torch.cat([p.to(parts[0].device) for p in parts])
            for parts in zip(*waiting, strict=True)
        ]

    def group(parts: list[Tensor]) -> Group:
        if (
            len(parts) == 3
            and not parts[2].is_floating_point()
            and len(parts[2].unique()) > max(len(parts[2]) / 2, _MIN_INDICES)
        ):
            raise ValueError(_THIRD_ITEM.format("integers that look like indices"))
        return parts[0], parts[1], parts[2] if len(parts) == 3 else None

    for batch in batches:
        parts = unpack_batch(batch)
        if len(parts[0]) == 0:
            continue
        found = [
            (tuple(part.shape[1:]), "float" if part.is_floating_point() else "integer")
            for part in parts
        ]
        if found != (form := form or found):
            raise ValueError(
                f"The loader's rows changed from {form} to {found}. Give all one shape and kind."
            )
        waiting.append([part.clone() for part in parts])  # the loader may reuse its memory
        rows += len(parts[0])
        if rows >= size(parts[0]):
            rest, waiting = join(), []
            while rows >= (count := size(parts[0])):
                yield group([part[:count] for part in rest])
                rest, rows = [part[count:] for part in rest], rows - count
            waiting = [[part.clone() for part in rest]]
    if rows:
        yield group(join())

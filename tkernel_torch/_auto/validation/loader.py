"""How `fit` reads a loader: once or in every epoch, whole or a group of rows at a time."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._data.loaders import loader_rows, regroup, require_loader
from ..._data.samples import Samples
from ..._sgd.epochs import shuffled
from ..._torch import checks
from ..._torch.display import progress_bar
from ..._torch.memory import fits, require_memory
from .batches import BatchValidator

_JOINING_COPIES = 2.5  # of the features, while their batches are joined
_CACHE_SHARE = 0.75  # of the memory, beyond which `cache=None` reads a loader anew
# Without a cache, the rows that are read and that are mixed at a time, as far as numbers allow.
_GROUP_ROWS, _GROUP_NUMBERS = (512, 8192), 2**25
_POOL_ROWS, _POOL_NUMBERS = (4096, 65_536), 2**22  # a pool has three copies at most, so 50 MB
_MIXED_OVERLAP = 0.7  # of the classes' shares in two pools, below which a loader seems sorted
NOTHING_TO_FIT = "There is nothing to fit: no rows, or every weight is zero. Pass some data."


class Source:
    """A loader's checked rows of positive weight. Its first group is read at once.

    Afterwards `whole` is all the rows, if they are to be read only once. Otherwise they are read
    anew in each epoch, and `bounded` says whether they come in several groups.
    """

    def __init__(
        self,
        loader: Iterable[Any],
        batches: Callable[[], Iterator[tuple[list[Tensor], int, BatchValidator]]],
        read: BatchValidator,
        costly: bool,
        cache: bool | None,
        epochs: int | None,
        progress: bool,
        rows: int | None = None,
    ) -> None:
        """`batches` reads the loader: each batch's flat parts, its items, and the door for them.

        If that is `costly`, as with a backbone, it is by default done only once.
        """
        if cache is not None and not isinstance(cache, bool):
            raise TypeError(f"cache must be True, False or None, but is {cache!r}.")
        require_loader(loader, (epochs or 1) if cache is False else 1)
        self._batches, self._read, self._cache = batches, read, cache
        self.rows, self.bounded = rows or loader_rows(loader), cache is False
        self.repeats = not isinstance(loader, Iterator)
        self._items, self._collected = self.rows, 0
        self.tap: Callable[[Samples], None] | None = None  # sees each group of the first epoch
        self.counts = torch.zeros(read.outputs, device="cpu")  # of the classes, in the first epoch
        self._epochs, self._warned = 0, False
        with progress_bar(progress and not self.bounded, self.rows, "features") as bar:
            self._unread: Iterator[Samples] | None = self._groups(bar.update)
            first = next(self._unread, None)
        if first is None:
            raise ValueError(NOTHING_TO_FIT)
        if self.bounded:
            require_loader(loader, epochs or 1)
        anew = cache is None and (epochs or 1) > 1 and not costly and self.repeats
        self.first: Samples | None = first
        self.whole = None if self.bounded or anew else first
        self.rows, self._items = self.rows if self.bounded else len(first.x), None

    def _group_rows(self, x: Tensor) -> int:
        """Everything, for as long as that fits in memory."""
        if not self.bounded:
            size = max(self.rows or 0, self._collected) * x[0].numel() * x.element_size()
            if self._cache:
                remedy = "Pass cache=False, to read them anew in each epoch."
                require_memory(int(_JOINING_COPIES * size), "Caching the features", remedy)
            self.bounded = not self._cache and not fits(_JOINING_COPIES * size, _CACHE_SHARE)
        return _within(_GROUP_ROWS, _GROUP_NUMBERS, x) if self.bounded else 2**62

    def _groups(self, report: Callable[[int], object]) -> Iterator[Samples]:
        def batches() -> Iterator[list[Tensor]]:
            self._collected = 0
            for parts, items, door in self._batches():
                self._read = self._read._replace(outputs=max(door.outputs, self._read.outputs))
                if self._collected == 0 and self._items:  # an item may be a sequence of rows
                    self.rows = self._items * len(parts[0]) // items
                self._collected += len(parts[0])
                report(items)
                yield parts if self.bounded else [part.cpu() for part in parts]

        before = 0
        for group in regroup(batches(), self._group_rows):
            check = partial(self._read.checked, [part for part in group if part is not None])
            samples, before = (
                checks.with_row_offset(before, check).with_positive_weight(),
                before + len(group[0]),
            )
            if len(samples.x):
                outputs = self._read.options.task.outputs(samples.y, self._read.outputs)
                self._read = self._read._replace(outputs=outputs)
                yield samples

    def _epoch(self) -> Iterator[Samples]:
        groups, self._unread = self._unread or self._groups(lambda _: None), None
        if self.first is not None:
            groups, self.first = chain([self.first], groups), None
        empty, task, self._epochs = True, self._read.options.task, self._epochs + 1
        for samples in groups:
            empty = False
            if self._epochs == 1 and task.has_classes:
                new = task.counts(samples, self._read.outputs).cpu()
                self.counts = new + pad(self.counts, (0, len(new) - len(self.counts)))
            if self._epochs == 1 and self.tap is not None:
                self.tap(samples)
            yield samples
        if empty:
            raise ValueError(
                "The loader gave no rows when it was read again. Pass cache=True, to read it once."
            )

    def mixed_epoch(
        self, mapped: Callable[[Samples], Samples], generator: torch.Generator | None
    ) -> Iterator[Samples]:
        """The rows anew, `mapped` and then mixed. Classes that stay apart get a warning."""
        first = None
        for rows in _mixed((g for g in map(mapped, self._epoch()) if len(g.x)), generator):
            if self.bounded and not rows.y.is_floating_point() and not self._warned:
                shares = rows.y.bincount(minlength=self._read.outputs) / len(rows.y)
                first = shares if first is None else first
                noise = (len(shares) / min(len(rows.y), _POOL_ROWS[0])) ** 0.5
                if torch.minimum(first, shares[: len(first)]).sum() < _MIXED_OVERLAP - noise:
                    self._warned = True
                    checks.warn(
                        "The loader's classes come in turn, too far apart to be mixed without "
                        "caching, so the head will forget the early ones. Shuffle the loader, or "
                        "pass cache=True."
                    )
            yield rows


def _within(rows: tuple[int, int], numbers: int, x: Tensor) -> int:
    return min(max(numbers // x[0].numel(), rows[0]), rows[1])


def _mixed(groups: Iterable[Samples], generator: torch.Generator | None) -> Iterator[Samples]:
    """The same rows, shuffled through a pool of bounded size, half of which leaves at a time."""
    waiting: list[Samples] = []

    def pool() -> Samples:
        joined = Samples(*map(torch.cat, zip(*waiting, strict=True)))
        waiting.clear()
        return joined.take(shuffled(len(joined.x), generator).cpu())

    for samples in groups:
        half = _within(_POOL_ROWS, _POOL_NUMBERS, samples.x) // 2
        if sum(len(part.x) for part in waiting) >= 2 * half:
            rows = pool()
            waiting.append(Samples(*(part[:half].clone() for part in rows)))
            yield rows.take(slice(half, None))
        waiting.append(samples)
    if waiting:
        yield pool()

"""How `fit` reads a loader: once or in every epoch, whole or a group of rows at a time."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, Protocol

import torch
from torch import Tensor

from .._data.features import Backbone, feature_batches
from .._data.loaders import loader_rows, regroup, require_loader
from .._data.samples import Samples
from .._sgd.epochs import shuffled
from .._torch.display import progress_bar
from .._torch.memory import fits, require_memory
from . import constants as k
from .budget import within


class Reader(Protocol):
    def flat(self, x: Any, y: Any, weight: Any = None) -> list[Tensor]:
        """A batch with one axis of rows."""

    def checked(self, parts: list[Tensor]) -> Samples: ...


NOTHING_TO_FIT = "There is nothing to fit: no rows, or every weight is zero. Pass some data."


class Source:
    """A loader's checked rows of positive weight. Its first group is read at once.

    Afterwards `whole` is all the rows, if they are to be read only once. Otherwise `epoch` gives
    them anew, and `bounded` says whether they come in several groups.
    """

    def __init__(
        self,
        loader: Iterable[Any],
        backbone: Backbone | None,
        read: Reader,
        cache: bool | None,
        epochs: int | None,
        progress: bool,
        rows: int | None = None,
    ) -> None:
        if cache is not None and not isinstance(cache, bool):
            raise TypeError(f"cache must be True, False or None, but is {cache!r}.")
        require_loader(loader, (epochs or 1) if cache is False else 1)
        self._loader, self._backbone, self._read, self._cache = loader, backbone, read, cache
        self.rows, self.bounded = rows or loader_rows(loader), cache is False
        self.repeats = not isinstance(loader, Iterator)
        self._items, self._collected = self.rows, 0
        self.tap: Callable[[Samples], None] | None = None  # sees each group of the first epoch
        with progress_bar(progress and not self.bounded, self.rows, "features") as bar:
            self._unread: Iterator[Samples] | None = self._groups(bar.update)
            first = next(self._unread, None)
        if first is None:
            raise ValueError(NOTHING_TO_FIT)
        if self.bounded:
            require_loader(loader, epochs or 1)
        anew = cache is None and (epochs or 1) > 1 and backbone is None and self.repeats
        self.first: Samples | None = first
        self.whole = None if self.bounded or anew else first
        self.rows, self._items = self.rows if self.bounded else len(first.x), None

    def _group_rows(self, x: Tensor) -> int:
        """Everything, for as long as that fits in memory."""
        if not self.bounded:
            size = max(self.rows or 0, self._collected) * x[0].numel() * x.element_size()
            if self._cache:
                remedy = "Pass cache=False, to read them anew in each epoch."
                require_memory(int(k.JOINING_COPIES * size), "Caching the features", remedy)
            self.bounded = not self._cache and not fits(k.JOINING_COPIES * size, k.CACHE_SHARE)
        return within(k.SAMPLE_ROWS, k.SAMPLE_NUMBERS // x[0].numel()) if self.bounded else 2**62

    def _groups(self, report: Callable[[int], object]) -> Iterator[Samples]:
        def batches() -> Iterator[list[Tensor]]:
            self._collected = 0
            for given in feature_batches(self._loader, self._backbone):
                parts = self._read.flat(*given)
                if self._collected == 0 and self._items:  # an item may be a sequence of rows
                    self.rows = self._items * len(parts[0]) // len(given[0])
                self._collected += len(parts[0])
                report(len(given[0]))
                yield parts if self.bounded else [part.cpu() for part in parts]

        for group in regroup(batches(), self._group_rows):
            samples = self._read.checked([part for part in group if part is not None]).weighty()
            if len(samples.x):
                yield samples

    def epoch(self) -> Iterator[Samples]:
        groups, self._unread = self._unread or self._groups(lambda _: None), None
        if self.first is not None:
            groups, self.first = chain([self.first], groups), None
        empty = True
        for samples in groups:
            empty = False
            if self.tap is not None:
                self.tap(samples)
            yield samples
        self.tap = None
        if empty:
            raise ValueError(
                "The loader gave no rows when it was read again. Pass cache=True, to read it once."
            )


def mixed(groups: Iterable[Samples], generator: torch.Generator | None) -> Iterator[Samples]:
    """The same rows, shuffled through a pool of bounded size, half of which leaves at a time."""
    waiting: list[Samples] = []

    def pool() -> Samples:
        joined = Samples(*map(torch.cat, zip(*waiting, strict=True)))
        waiting.clear()
        return joined.pick(shuffled(len(joined.x), generator))

    for samples in groups:
        half = within(k.POOL_ROWS, k.POOL_NUMBERS // samples.x[0].numel()) // 2
        if sum(len(part.x) for part in waiting) >= 2 * half:
            rows = pool()
            waiting.append(Samples(*(part[:half].clone() for part in rows)))
            yield rows.pick(slice(half, None))
        waiting.append(samples)
    if waiting:
        yield pool()

"""How `fit` reads a loader: once into a cache, or again in every epoch."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._data.features import Backbone, feature_batches, run_frozen
from ..._data.loaders import MixedClasses, loader_rows, regroup, require_loader
from ..._data.samples import Samples
from ..._torch import checks
from ..._torch.display import progress_bar
from ..._torch.generators import shuffled
from ..._torch.memory import fits, require_memory
from .validator import BatchValidator

_PEAK_COPIES = 2.5  # of the features, while their batches are concatenated
_CACHE_SHARE = 0.75  # of the memory; beyond it, `cache=None` does not cache
# Without a cache, rows are read in groups and shuffled in a pool. Each holds about so many
# numbers, within these bounds on its rows.
_GROUP_NUMBERS, _GROUP_ROWS = 2**25, (512, 8192)
_POOL_NUMBERS, _POOL_ROWS = 2**22, (4096, 65_536)
NOTHING_TO_FIT = "There is nothing to fit: no rows, or every weight is zero. Pass some data."


class LoaderSource:
    """A loader's checked rows of positive weight, after the backbone if there is one.

    Attributes:
        first_group: The first rows, read on construction. They are all the rows unless `grouped`.
        grouped: Whether rows come in groups of bounded size.
        cached: Whether `first_group` is all that training needs, so that the loader is done with.
        rows: The rows in one epoch, if known.
        class_counts: Those of the first epoch, as far as it has been read.
        on_first_epoch: A callback for each group of the first epoch.
    """

    def __init__(
        self,
        loader: Any,
        validator: BatchValidator,
        *,
        backbone: Backbone | None,
        cache: bool | None,
        epochs: int | None,
        progress: bool,
        rows: int | None = None,
    ) -> None:
        if cache is not None and not isinstance(cache, bool):
            raise TypeError(f"cache must be True, False or None, but is {cache!r}.")
        require_loader(loader, (epochs or 1) if cache is False else 1)
        self._loader, self._validator, self._cache = loader, validator, cache
        self._backbone = None
        if backbone is not None:
            self._backbone = validator.warnings.watching(partial(run_frozen, backbone))
        self.rows, self.grouped = rows or loader_rows(loader), cache is False
        self.is_iterator = isinstance(loader, Iterator)
        self.on_first_epoch: Callable[[Samples], None] | None = None
        self.class_counts = torch.zeros(validator.outputs, device="cpu")
        self._items, self._rows_read = self.rows, 0  # an item of the loader may hold many rows
        self._epochs_read = 0
        with progress_bar(self.rows, "features", show=progress and not self.grouped) as bar:
            self._unread: Iterator[Samples] | None = self._groups(bar.update)
            first = next(self._unread, None)
        if first is None:
            raise ValueError(NOTHING_TO_FIT)
        if self.grouped:
            require_loader(loader, epochs or 1)
        # Given epochs and no backbone to pay for, reading again makes use of any augmentation.
        rereads = cache is None and (epochs or 1) > 1 and backbone is None and not self.is_iterator
        self.cached = not (self.grouped or rereads)
        self.first_group: Samples | None = validator.sort_classes(first) if self.cached else first
        self.rows, self._items = self.rows if self.grouped else len(first.x), None

    def _group_rows(self, x: Tensor) -> int:
        """How many rows like those of `x` to read at a time: all, while they fit in memory."""
        if not self.grouped:
            rows = max(self.rows or 0, self._rows_read)
            size = int(_PEAK_COPIES * rows * x[0].numel() * x.element_size())
            if self._cache:
                remedy = "Pass cache=False, to read them anew in each epoch."
                require_memory(size, "Caching the features", remedy)
            self.grouped = not self._cache and not fits(size, _CACHE_SHARE)
        return _rows_within(_GROUP_NUMBERS, _GROUP_ROWS, x) if self.grouped else 2**62

    def _batches(self, report: Callable[[int], object]) -> Iterator[list[Tensor]]:
        """One epoch of flat batches, whose values have not been checked."""
        validator, self._rows_read = self._validator, 0

        def encoded(batch: Any) -> Any:
            has_targets = isinstance(batch, tuple | list) and len(batch) > 1
            return [batch[0], validator.encode(batch[1]), *batch[2:]] if has_targets else batch

        for x, y, *weight in feature_batches(map(encoded, self._loader), self._backbone):
            parts = validator.flatten(validator.read_inputs(x), y, *weight)
            if self._rows_read == 0 and self._items:
                self.rows = self._items * len(parts[0]) // len(x)
            self._rows_read += len(parts[0])
            report(len(x))
            yield parts if self.grouped else [part.cpu() for part in parts]

    def _groups(self, report: Callable[[int], object]) -> Iterator[Samples]:
        offset = 0
        for group in regroup(self._batches(report), self._group_rows):
            check = partial(self._validator.check_values, [t for t in group if t is not None])
            samples = checks.with_row_offset(offset, check).with_positive_weight()
            offset += len(group[0])
            if len(samples.x):
                yield samples

    def _epoch(self) -> Iterator[Samples]:
        groups, self._unread = self._unread or self._groups(lambda _: None), None
        if self.first_group is not None:
            groups, self.first_group = chain([self.first_group], groups), None
        empty, task = True, self._validator.options.task
        self._epochs_read += 1
        for samples in groups:
            empty = False
            if self._epochs_read == 1 and task.is_multiclass:
                new = task.class_counts(samples, self._validator.outputs).cpu()
                more = len(new) - len(self.class_counts)
                self.class_counts = new + pad(self.class_counts, (0, more))
            if self._epochs_read == 1 and self.on_first_epoch is not None:
                self.on_first_epoch(samples)
            yield samples
        if empty:
            raise ValueError(
                "The loader gave no rows when it was read again. Pass cache=True, to read it once."
            )

    def shuffled_epoch(
        self, transform: Callable[[Samples], Samples], generator: torch.Generator | None
    ) -> Iterator[Samples]:
        """Read an epoch, `transform` each group, and shuffle the rows through a pool."""
        pools = _shuffle((g for g in map(transform, self._epoch()) if len(g.x)), generator)
        check = MixedClasses("Shuffle the loader, or pass cache=True.")
        for rows in pools:
            if self.grouped:
                check(rows.y)
            yield rows


def _rows_within(numbers: int, bounds: tuple[int, int], x: Tensor) -> int:
    return min(max(numbers // x[0].numel(), bounds[0]), bounds[1])


def _shuffle(groups: Iterable[Samples], generator: torch.Generator | None) -> Iterator[Samples]:
    """A shuffle buffer. When it is full, all but half of its capacity leaves."""
    pool: list[Samples] = []

    def drain() -> Samples:
        rows = Samples._make(map(torch.cat, zip(*pool, strict=True)))
        pool.clear()
        return rows.take(shuffled(len(rows.x), generator).cpu())

    for samples in groups:
        half = _rows_within(_POOL_NUMBERS, _POOL_ROWS, samples.x) // 2
        if sum(len(part.x) for part in pool) >= 2 * half:
            rows = drain()
            pool.append(rows.take(slice(half)).map(torch.clone))
            yield rows.take(slice(half, None))
        pool.append(samples)
    if pool:
        yield drain()

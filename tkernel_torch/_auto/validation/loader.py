"""How `fit` reads a loader: once into a cache, or again in every epoch."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from torch import Tensor

from ..._data.features import Backbone, feature_batches
from ..._data.inputs import as_tensor
from ..._data.loaders import MixedClasses, loader_rows, regroup, require_loader
from ..._data.samples import Samples
from ..._torch import checks
from ..._torch.display import progress_bar
from ..._torch.memory import fits, require_memory
from .schema import string_labels
from .validator import BatchValidator

_BACKBONE_BATCH = 256
_PEAK_COPIES = 2.5  # of the features, while their batches are concatenated
_CACHE_SHARE = 0.75  # of the memory; beyond it, `cache=None` does not cache
# Without a cache, rows are read and shuffled in groups of about so many numbers, within these
# bounds on their rows.
_GROUP_NUMBERS, _GROUP_ROWS = 2**25, (512, 8192)
NOTHING_TO_FIT = "There is nothing to fit: no rows, or every weight is zero. Pass some data."


class LoaderSource:
    """A loader's checked rows of positive weight, after the backbone if there is one.

    Attributes:
        first_group: The first rows, read on construction. They are all the rows unless `grouped`.
        grouped: Whether rows come in groups of bounded size.
        cached: Whether `first_group` is all that training needs, so that the loader is done with.
        rows: The rows in one epoch, if known.
    """

    def __init__(
        self,
        loader: Any,
        validator: BatchValidator,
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
        self._backbone = backbone
        self.rows, self.grouped = rows or loader_rows(loader), cache is False
        self.is_iterator = isinstance(loader, Iterator)
        self._require_mixed = MixedClasses("Shuffle the loader, or pass cache=True.")
        self._items, self._rows_read = self.rows, 0  # an item of the loader may hold many rows
        with progress_bar(self.rows, "features", show=progress and not self.grouped) as bar:
            self._unread: Iterator[Samples] | None = self._groups(bar.update)
            first = next(self._unread, None)
        if first is None:
            raise ValueError(NOTHING_TO_FIT)
        if self.grouped:
            require_loader(loader, epochs or 1)
            self._require_mixed(first.y)
        # Given epochs and no backbone to pay for, reading again makes use of any augmentation.
        rereads = cache is None and (epochs or 1) > 1 and backbone is None and not self.is_iterator
        self.cached = not (self.grouped or rereads)
        self.first_group = validator.sort_classes(first) if self.cached else first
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
        fewest, most = _GROUP_ROWS
        return min(max(_GROUP_NUMBERS // x[0].numel(), fewest), most) if self.grouped else 2**62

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

    def epoch(self) -> Iterator[Samples]:
        """The rest of the first epoch's groups, and at each later call those of a new epoch."""
        groups, self._unread = self._unread or self._groups(lambda _: None), None
        for samples in groups:
            if self.grouped:
                self._require_mixed(samples.y)
            yield samples
        if not self._rows_read:
            raise ValueError(
                "The loader gave no rows when it was read again. Pass cache=True, to read it once."
            )


def in_batches(x: Any, y: Any, weight: Any) -> list[Any]:
    """Rows in memory as a loader, so that a backbone gets a few at a time."""
    y = as_tensor(y, "y") if (names := string_labels(y)) is None else names
    parts = [x, y] if weight is None else [x, y, as_tensor(weight, "weight")]
    if len(set(lengths := [len(part) for part in parts])) > 1:
        raise ValueError(f"The arguments have the lengths {lengths}. Pass one target per row.")
    starts = range(0, len(x), _BACKBONE_BATCH)
    return [[part[start : start + _BACKBONE_BATCH] for part in parts] for start in starts]

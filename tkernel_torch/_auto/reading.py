"""One call's arguments on their way to the door. Names are numbered, and kept if all goes well."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._data.features import Backbone, feature_batches, run_frozen
from .._data.inputs import as_tensor
from .._data.loaders import unpack_batch
from .._data.samples import Samples
from .engine import HeadEngine
from .validation.batches import BatchValidator, ValidatedBatch
from .validation.loader import Source
from .validation.schema import columns_of, naming_gaps

T = TypeVar("T")
_BACKBONE_ROWS = 256


class Reading:
    def __init__(
        self,
        head: HeadEngine,
        read_x: Callable[[Any], Tensor],
        classes: tuple[str, ...] | None = None,
    ) -> None:
        """`classes` are the names that integer labels stand for, if their source has any."""
        self._head, self._read_x, self._before = head, read_x, head.names
        self._names, self._x, has_classes = head.names, None, head.options.task.has_classes
        self._may_name = has_classes and head.model.in_features is None
        self._sorts = classes is None and head.names.classes is None
        if self._may_name and head.names.classes is None:
            self._names = head.names._replace(classes=classes)
        self._given = (
            classes if has_classes and self._names.classes not in (None, classes) else None
        )

    def run(self, call: Callable[[], T]) -> T:
        """`call` reads through this object and learns. If it learns nothing, no name is kept."""
        head, model, seen = self._head, self._head.model, self._head.samples_seen
        try:
            return call()
        except BaseException as error:
            if head.model is model and head.samples_seen == seen:
                head.names = self._before
            if type(error) is ValueError:
                raise naming_gaps(self._x, error) from None
            raise

    def _numbered(self, y: Any) -> Any:
        """Names are the head's before their outputs are, so that every output has its name."""
        if self._given is not None:  # the source numbers its classes in another way
            y = self._renumbered(as_tensor(y, "y").cpu(), self._given)
        given = y
        y, self._names = self._names.numbered(y, self._may_name)
        self._head.names, known = self._names, self._names.classes
        if y is given and known is not None and self._head.options.task.has_classes:
            labels = as_tensor(y, "y")
            if labels.numel() and not labels.is_floating_point() and self._head.options.validate:
                labels = labels.long().masked_fill(labels == self._head.options.ignore_index, 0)
                if (label := int(labels.max())) >= max(len(known), self._head.model.out_features):
                    raise ValueError(
                        f"y holds the label {label}, but the head has only {len(known)} named "
                        "classes. Pass a new class by its name."
                    )
        return y

    def _renumbered(self, labels: Tensor, classes: tuple[str, ...]) -> Tensor:
        if labels.is_floating_point() or (labels >= len(classes)).any():
            raise ValueError(
                "The data set's classes differ from the head's, and its labels are no indices of "
                "them. Give both the same classes."
            )
        places, self._names = self._names.numbered(list(classes), self._may_name)
        return torch.where(labels < 0, labels, places[labels.clamp(min=0).long()])

    def _door(self, x: Tensor, y: Any) -> BatchValidator:
        door = self._head.door
        door = door.opened_for(x, y) if self._head.undecided else door
        named = len(self._names.classes or ())
        return door._replace(outputs=named) if named > door.outputs else door

    def _note(self, given: Any, rows: Tensor) -> None:
        """The first inputs say what later ones should look like."""
        if self._head.model.in_features is None:
            self._names = self._names._replace(columns=columns_of(given), row=tuple(rows.shape[1:]))
            self._head.names = self._names

    def _parts(self, x: Any, y: Any, weight: Any) -> tuple[BatchValidator, list[Tensor], Tensor]:
        self._x, rows = x, self._read_x(x)
        self._note(x, rows)
        door = self._door(rows, y := self._numbered(y))
        return door, door.flat(rows, y, weight), rows

    def samples(self, x: Any, y: Any, weight: Any) -> Samples:
        door, parts, _ = self._parts(x, y, weight)
        return door.checked(parts)

    def arrival(self, x: Any, y: Any, weight: Any) -> tuple[ValidatedBatch, torch.Size]:
        """And the shape of x."""
        door, parts, rows = self._parts(x, y, weight)
        grows = door.outputs > self._head.model.out_features
        return door.arrival(parts, self._head.predictor.in_model_units, grows), rows.shape

    def batches(self, x: Any, y: Any, weight: Any) -> list[Any]:
        """Rows at hand, as a loader for a backbone."""
        parts = unpack_batch([x, self._numbered(y), *([] if weight is None else [weight])])
        return list(zip(*(part.split(_BACKBONE_ROWS) for part in parts), strict=True))

    def source(
        self,
        loader: Any,
        backbone: Backbone | None,
        cache: bool | None,
        epochs: int | None,
        progress: bool,
        rows: int | None,
    ) -> Source:
        if backbone is not None:
            backbone = self._head.notices.guarded(partial(run_frozen, backbone))

        def numbered(batches: Iterable[Any]) -> Iterator[Any]:
            for batch in batches:
                paired = isinstance(batch, tuple | list) and len(batch) > 1
                yield [batch[0], self._numbered(batch[1]), *batch[2:]] if paired else batch

        def flat() -> Iterator[tuple[list[Tensor], int, BatchValidator]]:
            for x, y, *weight in feature_batches(numbered(loader), backbone):
                door = self._door(x := self._read_x(x), y)
                self._note(x, x)
                yield door.flat(x, y, *weight), len(x), door

        source = Source(
            loader, flat, self._head.door, backbone is not None, cache, epochs, progress, rows
        )
        if source.whole is not None and self._sorts and (met := self._names.classes):
            # All were read before any is learned, so they can have their sorted order.
            places = torch.tensor([sorted(met).index(name) for name in met], device="cpu")
            source.whole = source.first = source.whole._replace(y=places[source.whole.y])
            self._head.names = self._names._replace(classes=tuple(sorted(met)))
        return source

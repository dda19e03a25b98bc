"""The names of a head's classes and of its input columns, and inputs that come with names."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._storage.records import damaged

_ESTIMATORS = "TKernelClassifier and TKernelRegressor, in tkernel_torch.estimators,"


def checked_classes(classes: Any) -> tuple[str, ...]:
    if isinstance(classes, str | set | frozenset) or not isinstance(classes, Iterable):
        raise TypeError(f"classes must be a list of names in their order, but is {classes!r}.")
    names = list(classes)
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(
            "classes must be one or more strings. For numbered classes, pass out_features."
        )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"classes holds {str(twice)!r} twice. Give each class its own name.")
    return tuple(map(str, names))


def _strings(y: Any) -> np.ndarray | None:
    """`y` as an array of strings, if it holds any."""
    if isinstance(y, Tensor) or getattr(getattr(y, "dtype", None), "kind", "O") in "fiub":
        return None
    array = np.asarray(y, dtype=object) if not isinstance(y, np.ndarray) else y.astype(object)
    is_text = [isinstance(label, str) for label in array.flat]
    if not any(is_text):
        return None
    if not all(is_text):
        row = is_text.index(False)
        raise ValueError(
            f"y holds names, but also {array.flat[row]!r} at place {row}. Give that row a "
            "name, or drop it."
        )
    return array


class Schema(NamedTuple):
    classes: tuple[str, ...] | None = None  # of the first outputs
    columns: tuple[str, ...] | None = None
    row: tuple[int, ...] | None = None  # the shape of a row, as it first came

    def numbered(self, y: Any, may_name: bool) -> tuple[Any, "Schema"]:
        """`y` with indices for its names, and these names with its new ones appended."""
        if (labels := _strings(y)) is None:
            return y, self
        if self.classes is None and not may_name:
            raise ValueError(
                "y holds names, but this head's targets are numbers. Pass those; or build a head "
                'with classes=[...] and task="multiclass".'
            )
        known = self.classes or ()
        classes = (*known, *sorted(set(map(str, labels.flat)) - set(known)))
        places = {name: place for place, name in enumerate(classes)}
        indices = np.array([places[label] for label in labels.flat], np.int64).reshape(labels.shape)
        return torch.from_numpy(indices), self._replace(classes=classes)

    def places(self, which: Any, outputs: int) -> list[int]:
        """The sorted indices of some outputs, which are given by name or by index."""
        which = which.tolist() if hasattr(which, "tolist") else which
        found = set()
        for item in [which] if isinstance(which, str) or not isinstance(which, Iterable) else which:
            if isinstance(item, str) and item in (self.classes or ()):
                found.add((self.classes or ()).index(item))
            elif (
                isinstance(item, int | np.integer)
                and not isinstance(item, bool)
                and 0 <= item < outputs
            ):
                found.add(int(item))
            else:
                names = ", or the names in head.classes" * (self.classes is not None)
                raise ValueError(
                    f"The head has no output {item!r}. Pass indices from 0 to {outputs - 1}{names}."
                )
        return sorted(found)

    def in_order(self, frame: Any) -> tuple[np.ndarray, str | None]:
        """A data frame's numbers, matched by name; and anything amiss with its names."""
        given, complaint = columns_of(frame), None
        if self.columns and given and given != self.columns:
            missing = [name for name in self.columns if name not in given]
            if not missing:
                frame = frame[list(self.columns)]
            else:
                shown = ", ".join(map(repr, missing[:5]))
                complaint = f"The frame lacks {len(missing)} of the head's columns ({shown})."
                if len(given) != len(self.columns):
                    raise ValueError(f"{complaint} Pass all {len(self.columns)}, in any order.")
        return frame_numbers(frame), complaint

    def saved(self) -> dict[str, Any]:
        return {
            name: None if value is None else list(value) for name, value in self._asdict().items()
        }

    @classmethod
    def read(cls, record: dict[str, Any]) -> "Schema":
        parts = [record[name] for name in cls._fields]
        for part, kind in zip(parts, (str, str, int), strict=True):
            if not all(isinstance(item, kind) for item in part or ()):
                raise damaged("its names cannot be read")
        return cls(*(None if part is None else tuple(part) for part in parts))


def columns_of(x: Any) -> tuple[str, ...] | None:
    """A frame's column names, if they can tell its columns apart."""
    names = tuple(getattr(x, "columns", ()))
    return (
        tuple(map(str, names))
        if names and all(isinstance(n, str) for n in names) and len(set(names)) == len(names)
        else None
    )


def frame_numbers(frame: Any) -> np.ndarray:
    """The columns of numbers and booleans, of any type, as one array."""
    if (array := np.asarray(frame)).dtype.kind in "fiub":
        return array
    if array.dtype.kind != "O":
        raise ValueError(_not_numbers(frame.columns[0]))
    numbers = np.empty(array.shape)
    for place, (name, column) in enumerate(zip(frame.columns, array.T, strict=True)):
        try:
            numbers[:, place] = column
        except (TypeError, ValueError):
            raise ValueError(_not_numbers(name)) from None
    return numbers


def _not_numbers(name: Any) -> str:
    return (
        f"Column {name!r} holds text, dates or gaps, but a head takes only numbers and booleans. "
        f"{_ESTIMATORS} take a frame with text and gaps as it comes."
    )


def naming_gaps(x: Any, error: ValueError) -> ValueError:
    """`error`, which for NaN in a frame goes on to name the column."""
    if (
        hasattr(x, "columns")
        and "NaN" in str(error)
        and (gaps := np.isnan(frame_numbers(x)).any(0)).any()
    ):
        return ValueError(
            f"{error} Column {x.columns[gaps.argmax()]!r} has gaps, which {_ESTIMATORS} fill in."
        )
    return error

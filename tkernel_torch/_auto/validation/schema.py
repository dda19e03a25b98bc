"""The names and shapes that a head has learned, and reading labels and inputs against them."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor, nn

from ..._torch.guards import is_tracing
from ...maps import _chain as chains

_ESTIMATORS = "TKernelClassifier and TKernelRegressor, in tkernel_torch.estimators,"
L = TypeVar("L", bound=Hashable)


class Schema(NamedTuple):
    classes: tuple[str, ...] | None = None  # the names of the first outputs
    columns: tuple[str, ...] | None = None  # of the first data frame
    row_shape: tuple[int, ...] | None = None  # of the first inputs
    dims: tuple[str, ...] | None = None  # the names of their axes, if they had any

    def read_inputs(self, x: Any, chain: nn.Module | None, in_features: int | None) -> Tensor:
        """A user's `x` as a float tensor, checked as far as its names and its shape allow.

        `chain` is the map that it will go through, and `in_features` the head's argument.
        """
        if type(x) is Tensor and x.ndim == 2 and x.is_floating_point():
            return x
        if self.dims and (dims := dimension_names(x)):
            if sorted(dims) == sorted(self.dims):
                x = x.transpose(*(x.dims[dims.index(name)] for name in self.dims))
        elif hasattr(x, "columns"):
            x = _frame_to_array(in_order_of(self.columns, x))
            are_pixels = x.dtype == np.uint8 and chains.takes_pixels(chain)
            x = x if x.dtype.kind == "f" or are_pixels else x.astype(float)
        x = chains.as_inputs_of(chain, x)
        if in_features is None and self.row_shape and not is_tracing():
            _check_shape(tuple(x.shape), self.row_shape)
        return x


def in_order_of(columns: tuple[str, ...] | None, frame: Any) -> Any:
    """`frame` with these `columns` and no others. Columns that only count from 0 have no names."""
    given = {str(name): name for name in frame.columns}
    if not columns or tuple(given) == columns:
        return frame
    if not (missing := [name for name in columns if name not in given]):
        return frame[[given[name] for name in columns]]
    numbered = tuple(map(str, range(len(columns)))) in (columns, tuple(given))
    if numbered and len(missing) == len(columns):
        return frame
    raise ValueError(
        f"The frame lacks {len(missing)} of the model's columns "
        f"({', '.join(map(repr, missing[:5]))}). Pass all {len(columns)} under the names that they "
        "had in training, in any order."
    )


def _check_shape(given: tuple[int, ...], row: tuple[int, ...]) -> None:
    """Compare the shape of a batch with that of a training row."""
    width = math.prod(row)
    if math.prod(given[1:]) != width and given[-1] != width and (len(row) > 1 or len(given) > 2):
        one_row = math.prod(given) == width
        remedy = "Use x[None] for one row." if one_row else "Resize or reshape them to that."
        raise ValueError(
            f"x has shape {given}, but the head learned from rows of shape {row}. {remedy}"
        )
    old, new = ([size for size in shape if size > 1] for shape in (row, given[1:]))
    if old != new and min(len(old), len(new)) > 1 and math.prod(new) == width:
        raise ValueError(
            f"The rows of x have shape {given[1:]}, but the head learned from rows of shape {row}. "
            "If axes were swapped, permute them back; if not, reshape x."
        )


def column_names(x: Any) -> tuple[str, ...] | None:
    """A data frame's column names as text, if they are distinct."""
    names = tuple(map(str, getattr(x, "columns", ())))
    return names if len(set(names)) == len(names) > 0 else None


def dimension_names(x: Any) -> tuple[str, ...] | None:
    """Those of a labelled array, such as xarray's."""
    return tuple(map(str, getattr(x, "dims", ()))) or None


def _frame_to_array(frame: Any) -> np.ndarray:
    """A data frame of numbers and booleans, whatever their types, as one array."""
    if (array := np.asarray(frame)).dtype.kind in "fiub":
        return array
    if array.dtype.kind != "O":
        raise _not_numbers(frame.columns[0])
    numbers = np.empty(array.shape)
    for i, (name, column) in enumerate(zip(frame.columns, array.T, strict=True)):
        try:
            numbers[:, i] = column
        except (TypeError, ValueError):
            raise _not_numbers(name) from None
    return numbers


def _not_numbers(name: Any) -> ValueError:
    return ValueError(
        f"Column {name!r} holds text, dates or gaps, but a head takes only numbers and booleans. "
        f"{_ESTIMATORS} take a frame with text and gaps as it comes."
    )


def with_column_named(error: ValueError, x: Any) -> ValueError:
    """If `error` is about NaN in the data frame `x`, add which column holds it."""
    if not hasattr(x, "columns") or "NaN" not in str(error):
        return error
    if not (gaps := np.isnan(_frame_to_array(x)).any(0)).any():
        return error
    name = x.columns[gaps.argmax()]
    return ValueError(f"{error} Column {name!r} has gaps, which {_ESTIMATORS} fill in.")


class EncodedLabels(NamedTuple):
    """Integer labels from `encode_labels`. A head takes them as y, however high they are."""

    indices: np.ndarray
    num_classes: int


def encode_labels(labels: np.ndarray, order: Iterable[L]) -> tuple[EncodedLabels, tuple[L, ...]]:
    """Number the classes by their first place in `order`, which must list every label.

    Returns the indices in the shape of `labels`, and the class that each index stands for.
    """
    index = {label: i for i, label in enumerate(dict.fromkeys(order))}
    indices = np.array([index[label] for label in labels.ravel().tolist()], np.int64)
    return EncodedLabels(indices=indices.reshape(labels.shape), num_classes=len(index)), (*index,)


def string_labels(y: Any) -> np.ndarray | None:
    """`y` as an array of strings, or None if it holds none."""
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
    # An enum's `str` is its member's name, and not the string that it is.
    return np.frompyfunc(str.__str__, 1, 1)(array) if array.ndim else array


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
    return tuple(map(str.__str__, names))


def output_indices(which: Any, classes: Sequence[str] | None, outputs: int) -> set[int]:
    """The indices of one or more outputs that are given by name or by index."""
    which = which.tolist() if hasattr(which, "tolist") else which
    found = set()
    for item in [which] if isinstance(which, str) or not isinstance(which, Iterable) else which:
        is_integer = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if classes and isinstance(item, str) and item in classes:
            found.add(classes.index(item))
        elif is_integer and item in range(outputs):
            found.add(int(item))
        else:
            names = ", or the names in head.classes" * (classes is not None)
            raise ValueError(
                f"The head has no output {item!r}. Pass indices from 0 to {outputs - 1}{names}."
            )
    return found

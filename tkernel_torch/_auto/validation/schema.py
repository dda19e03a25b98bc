"""The names and shapes that a head has learned, and reading inputs against them."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from ..._torch.guards import is_tracing
from ...maps import _chain as chains

_ESTIMATORS = "TKernelClassifier and TKernelRegressor, in tkernel_torch.estimators,"


class Schema(NamedTuple):
    classes: tuple[str, ...] | None = None  # the names of the first outputs
    columns: tuple[str, ...] | None = None  # of the first data frame
    row_shape: tuple[int, ...] | None = None  # of the first inputs
    dims: tuple[str, ...] | None = None  # the names of their axes, if they had any

    def training_shape(self, in_features: int | None) -> tuple[int, ...]:
        return (in_features,) if in_features else self.row_shape or (-1,)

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

"""Data frames: matching their columns by name, and reading them as numbers."""

from typing import Any

import numpy as np

_ESTIMATORS = "TKernelClassifier and TKernelRegressor, in tkernel_torch.estimators,"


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


def column_names(x: Any) -> tuple[str, ...] | None:
    """A data frame's column names as text, if they are distinct."""
    names = tuple(map(str, getattr(x, "columns", ())))
    return names if len(set(names)) == len(names) > 0 else None


def as_numbers(table: Any) -> np.ndarray:
    """A frame or a matrix of numbers and booleans, whatever their types, as one array."""
    if (array := np.asarray(table)).dtype.kind in "fiub":
        return array
    numbers = np.empty(array.shape)
    for i, name in enumerate(getattr(table, "columns", range(array.shape[1]))):
        try:
            numbers[:, i] = array[:, i].astype(str if array.dtype.kind in "mM" else object)
        except (TypeError, ValueError):
            raise ValueError(
                f"Column {name!r} holds text, dates or gaps, but only numbers can be learned. "
                f"{_ESTIMATORS} take a data frame with text and gaps as it comes."
            ) from None
    return numbers


def with_column_named(error: ValueError, x: Any) -> ValueError:
    """If `error` is about NaN in the data frame `x`, add which column holds it."""
    if not hasattr(x, "columns") or "NaN" not in str(error):
        return error
    if not (gaps := np.isnan(as_numbers(x)).any(0)).any():
        return error
    name = x.columns[gaps.argmax()]
    return ValueError(f"{error} Column {name!r} has gaps, which {_ESTIMATORS} fill in.")

"""From a data frame with text and missing values to a matrix of numbers.

A cell is read by its value, and not by its column's dtype, which pandas changes for one gap.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
from sklearn.impute import SimpleImputer

_MAX_CATEGORIES = 64  # of one column, that get a flag
_MAX_SINGLES = 4096  # of one column of a stream: hashes of values that have come once
_GAP = "(gap)"
_GAP_MARKS = {"", "?", "-", ".", "na", "n/a", "nan", "null", "none"}  # among numbers
# Numerals that would lose characters as a number: "007", "1.10" and "1e3".
_CODE = re.compile(r"[+-]?(0\d[\d.]*|\d*\.\d+0|[\d.]+[eE][+-]?\d+)")
_MANY_NUMBERS, _FEW_TEXTS = 20, 0.1  # distinct values: so many numbers are no categories
_IMPUTING_ROWS = 4096


def _number(cell: Any) -> float | None:
    if isinstance(cell, str) and ("_" in cell or not cell.strip().isascii()):
        return None  # Python reads "1_11" as a number, and no table does
    with suppress(TypeError, ValueError):
        return float({"true": 1, "false": 0}.get(str(cell).strip().lower(), cell))
    return None


def _value(cell: Any) -> str:
    """The same text for 1, 1.0, " 1" and "01"."""
    text = (str.__str__(cell) if isinstance(cell, str) else str(cell)).strip()
    if (number := _number(cell)) is None or not math.isfinite(number):
        return text or _GAP
    with suppress(ArithmeticError):  # a long code has more digits than a float
        return str(Decimal(text).normalize()) if abs(number) >= 2**53 else repr(number)
    return repr(number)


def _category(cell: Any) -> str:
    """Its `_value`, unless it is text that no number is printed as, such as "1.10" or "007"."""
    is_code = isinstance(cell, str) and _CODE.fullmatch(text := cell.strip())
    return text if is_code and text != _value(text) else _value(cell)


def _distinct(column: Any) -> tuple[np.ndarray, list[Any]]:
    """Each row's index into the column's distinct values, or -1 for a gap; and those values."""
    import pandas as pd

    try:
        codes, values = pd.factorize(column)
    except TypeError:
        raise ValueError(
            f"Column {column.name!r} holds lists or other containers. Give each cell one value."
        ) from None
    times = date, time, timedelta, np.datetime64, np.timedelta64, pd.Period
    if column.dtype.kind in "mM" or any(isinstance(value, times) for value in values):
        raise ValueError(
            f"Column {column.name!r} holds dates or durations. Drop it, or pass numbers such as "
            "its .dt.day_of_year, for example from a ColumnTransformer in front."
        )
    return codes, list(values)


def _numbers_and_texts(values: list[Any]) -> tuple[list[float | None], list[Any]]:
    """Each value as a number, with NaN for a gap; and the values that are neither."""
    numbers = [np.nan if str(v).strip().lower() in _GAP_MARKS else _number(v) for v in values]
    return numbers, [value for value, number in zip(values, numbers, strict=True) if number is None]


def text_columns(frame: Any) -> list[int]:
    """The places of a data frame's columns that hold categories."""
    places = []
    for place in (place for place, dtype in enumerate(frame.dtypes) if dtype.kind not in "fiub"):
        column = frame.iloc[:, place]
        numbers, texts = _numbers_and_texts(values := _distinct(column)[1])
        few = values if len(values) <= _MANY_NUMBERS else ()
        are_codes = len({*map(_category, few)}) > len({*map(_value, few)})  # as "1.1" and "1.10"
        if column.dtype.name == "category" or are_codes:
            places.append(place)
        elif texts and len(numbers) > _MANY_NUMBERS and len(texts) < _FEW_TEXTS * len(numbers):
            raise ValueError(
                f"Column {column.name!r} holds numbers, but also text such as {texts[0]!r:.40}. "
                'Correct those cells; or, if they are categories, call .astype("category").'
            )
        elif texts:
            places.append(place)
    return places


class CategoryEncoder:
    """One-hot encodes text columns, after the numeric ones. A missing value is a category too.

    A value that has come only once, such as an id, gets no flag and is not stored.
    """

    def __init__(self, frame: Any, places: list[int], *, online: bool) -> None:
        """If `online`, flags stay free for `learn`, which must see these rows too."""
        self.places, self.width, self._by_value = places, frame.shape[1], False
        self._flags: list[dict[str, int]] = [{} for _ in places]
        self._singles: list[dict[int, None]] = [{} for _ in places]
        self._sizes = [_MAX_CATEGORIES] * len(places)
        for i, names in enumerate(() if online else self._columns(frame)):
            common = [name for name, n in Counter(names).most_common(_MAX_CATEGORIES) if n > 1]
            self._flags[i] = {name: flag for flag, name in enumerate(sorted(common))}
            self._sizes[i] = max(len(common), 1)

    def _columns(self, frame: Any) -> Iterator[list[str]]:
        if not hasattr(frame, "iloc"):
            raise ValueError("The model was fitted on a data frame with text. Pass such a frame.")
        for place in self.places:
            codes, values = _distinct(frame.iloc[:, place])
            names = [*map(_value if self._by_value else _category, values), _GAP]
            yield [names[code] for code in codes.tolist()]

    def sources(self) -> np.ndarray:
        """The frame's column that each of the matrix's comes from."""
        numeric = np.delete(np.arange(self.width), self.places)
        return np.r_[numeric, np.repeat(self.places, self._sizes)]

    def learn(self, frame: Any) -> np.ndarray:
        """Encode a stream's next rows. A value gets its flag when it comes again.

        The tables are replaced and not changed, so that a `twin` stays as it was.
        """
        self._flags, self._singles = [*map(dict, self._flags)], [*map(dict, self._singles)]
        found: list[list[int]] = []
        for i, names in enumerate(self._columns(frame)):
            flags, singles = self._flags[i], self._singles[i]
            found.append([])
            for name in names:
                if name not in flags and len(flags) < self._sizes[i]:
                    if (key := hash(name)) in singles:
                        flags[name] = len(flags)
                    singles[key] = None
                    if len(singles) > _MAX_SINGLES:
                        del singles[next(iter(singles))]
                found[i].append(flags.get(name, -1))
        return self._matrix(frame, found)

    def __call__(self, frame: Any) -> np.ndarray:
        """A code such as "007" is also found if another file has been read as the number 7."""
        found = []
        for names, flags in zip(self._columns(frame), self._flags, strict=True):
            known = {_value(name): flag for name, flag in flags.items()} | flags
            found.append([known.get(name, -1) for name in names])
        return self._matrix(frame, found)

    def _matrix(self, frame: Any, flags: list[list[int]]) -> np.ndarray:
        numbers = frame_of_numbers(frame.iloc[:, np.delete(np.arange(self.width), self.places)])
        one_hot = (np.c_[part] == np.arange(n) for part, n in zip(flags, self._sizes, strict=True))
        return np.hstack([numbers, *one_hot], dtype=np.float64)

    def twin(self) -> "CategoryEncoder":
        """A copy that goes on from here. Unlike a pickle, it knows the values that came once."""
        twin = object.__new__(CategoryEncoder)
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_singles"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (old := state.pop("_encoder", None)) is not None:  # scikit-learn's, up to format 3
            state |= {"_flags": [], "_sizes": []}
            for names, rare in zip(old.categories_, old.infrequent_categories_, strict=True):
                rare = set() if rare is None else set(rare)
                common = [name for name in names if name not in rare]
                flags = {_value(name): len(common) for name in rare}
                state["_flags"].append(flags | {_value(n): i for i, n in enumerate(common)})
                state["_sizes"].append(len(common) + bool(rare))
        state = {"_by_value": True} | state  # up to format 4, codes were stored as numbers
        vars(self).update(state, _singles=[{} for _ in state["places"]])


def empty_columns(frame: Any) -> list[int]:
    """The places of the columns that hold nothing but gaps."""
    return np.flatnonzero(frame.isna().all().to_numpy()).tolist()


def without_text(frame: Any, places: list[int]) -> Any:
    """With gaps for any text in those columns."""
    import pandas as pd

    frame = frame.copy() if places else frame
    for place in places:
        frame.isetitem(place, pd.to_numeric(frame.iloc[:, place].astype(object), errors="coerce"))
    return frame


def frame_of_numbers(frame: Any) -> np.ndarray:
    if all(isinstance(kind, np.dtype) and kind.kind == "f" for kind in frame.dtypes):
        matrix = frame.to_numpy()
    else:
        matrix = np.stack([_floats(column) for _, column in frame.items()], 1)
    if (infinite := np.isinf(matrix).any(0)).any():
        raise ValueError(
            f"Column {frame.columns[infinite.argmax()]!r} holds infinity. Replace it by NaN, "
            "which is filled in, or by a number."
        )
    return matrix


def _floats(column: Any) -> np.ndarray:
    if column.dtype.kind in "fiub":
        return column.to_numpy(float, na_value=np.nan)
    codes, values = _distinct(column)
    numbers, texts = _numbers_and_texts(values)
    if texts:
        raise ValueError(
            f"Column {column.name!r} holds text such as {texts[0]!r:.40}, but held numbers when "
            "the model was fitted. Convert it."
        )
    return np.array([*numbers, np.nan])[codes]


def fit_imputer(x: np.ndarray) -> SimpleImputer:
    """It fills in medians, and appends a flag for each column of `x` that has missing values."""
    sample, missing = x[:: -(-len(x) // _IMPUTING_ROWS)], np.isnan(x).any(0)
    medians = np.nanmedian(np.where(np.isnan(sample).all(0), 0, sample), 0)
    rows = np.stack([medians, np.where(missing, np.nan, medians)])  # which tell it just that
    imputer = SimpleImputer(strategy="median", add_indicator=True, keep_empty_features=True)
    return imputer.set_output(transform="default").fit(rows)

"""From a data frame with text and missing values to a matrix of numbers."""

from typing import Any

import numpy as np
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder

from .._torch import checks

_MAX_CATEGORIES = 64  # of one column; the rarer ones share a last
_IMPUTING_ROWS = 4096


def text_columns(frame: Any) -> list[int]:
    """The places of a data frame's columns that are no numbers or booleans."""
    places = []
    for place, (name, column) in enumerate(frame.items()):
        if column.dtype.kind in "mM":
            raise ValueError(
                f"Column {name!r} holds dates or durations. Drop it, or pass numbers such as "
                f"frame[{name!r}].dt.day_of_year, for example from a ColumnTransformer in front."
            )
        try:
            _floats(column)
        except (TypeError, ValueError):
            places.append(place)
        else:
            places += [place] * (column.dtype.name == "category")
    return places


def _floats(column: Any) -> np.ndarray:
    return column.to_numpy(float, na_value=np.nan)


class CategoryEncoder:
    """One-hot encodes text columns, after the numeric ones. A missing value is a category too."""

    def __init__(self, frame: Any, places: list[int], *, online: bool) -> None:
        """If `online`, more rows will follow, and a category that came once may be common."""
        self.places, self.width, self._warned = places, frame.shape[1], False
        texts, known = self._texts(frame), []
        for place, column in zip(places, texts.T, strict=True):
            declared = getattr(frame.iloc[:, place].dtype, "categories", [])
            known.append(sorted({*column, *map(str, declared[:_MAX_CATEGORIES])}))
        self._encoder = (
            OneHotEncoder(
                categories=known,
                handle_unknown="ignore",
                min_frequency=None if online else 2,
                max_categories=_MAX_CATEGORIES,
                sparse_output=False,
            )
            .set_output(transform="default")
            .fit(texts)
        )

    def _texts(self, frame: Any) -> np.ndarray:
        part = frame.iloc[:, self.places].astype(object)
        return part.where(part.notna(), "(gap)").to_numpy().astype(str).astype(object)

    def sources(self) -> np.ndarray:
        """The frame's column that each of the matrix's comes from."""
        names = self._encoder.get_feature_names_out([str(place) for place in self.places])
        numbers = [place for place in range(self.width) if place not in self.places]
        return np.array([*numbers, *(int(name.split("_")[0]) for name in names)])

    def warn_of_new_ones(self, frame: Any) -> None:
        pairs = zip(self.places, self._texts(frame).T, self._encoder.categories_, strict=True)
        for place, column, known in () if self._warned else pairs:
            if (new := set(column) - set(known)) and len(known) < _MAX_CATEGORIES:
                self._warned = True
                return checks.warn(
                    f"Column {frame.columns[place]!r} has the new category {min(new)!r}. "
                    "partial_fit keeps the categories of its first rows, and cannot tell later "
                    "ones apart. Make the column a pandas Categorical that lists them all."
                )

    def __call__(self, frame: Any) -> np.ndarray:
        if not hasattr(frame, "iloc"):
            raise ValueError("The model was fitted on a data frame with text. Pass such a frame.")
        numbers = frame.iloc[:, [place for place in range(self.width) if place not in self.places]]
        return np.hstack([frame_of_numbers(numbers), self._encoder.transform(self._texts(frame))])


def frame_of_numbers(frame: Any) -> np.ndarray:
    if all(isinstance(kind, np.dtype) and kind.kind == "f" for kind in frame.dtypes):
        return frame.to_numpy()
    matrix = np.empty(frame.shape)
    for place, (name, column) in enumerate(frame.items()):
        try:
            matrix[:, place] = _floats(column)
        except (TypeError, ValueError):
            raise ValueError(
                f"Column {name!r} holds text, but held numbers when the model was fitted. "
                "Convert it."
            ) from None
    return matrix


def fit_imputer(x: np.ndarray) -> SimpleImputer:
    """It fills in medians, and appends a flag for each column of `x` that has missing values."""
    missing, step = np.isnan(x), -(-len(x) // _IMPUTING_ROWS)
    overlooked = missing.any(0) & ~missing[::step].any(0)
    sample = np.vstack([x[::step], x[missing.argmax(0)[overlooked]]])
    imputer = SimpleImputer(strategy="median", add_indicator=True, keep_empty_features=True)
    return imputer.set_output(transform="default").fit(sample)

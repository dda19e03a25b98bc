"""What both estimators share: from scikit-learn's conventions to a `TKernelHead`'s."""

import copy
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, is_regressor
from sklearn.impute import SimpleImputer
from sklearn.utils import check_array, check_random_state, check_X_y
from sklearn.utils.validation import check_is_fitted, validate_data

from .._auto.head import TKernelHead
from .._auto.online.review import summary
from .._data.frames import as_numbers, column_names, in_order_of
from .._data.labels import string_labels
from .._math.robust import constant_up_to_rounding
from .._torch.guards import without_grad
from . import _frames as frames
from ._frames import CategoryEncoder
from ._old_pickles import upgrade

_FLOAT64_ROWS = 1000  # up to here float64 costs little
_FLOATS = [np.float64, np.float32]


def origin_of(rows: np.ndarray) -> np.ndarray:
    """What to subtract from each column, so that timestamps and the like keep digits in float32.

    A column that varies only by rounding is left alone, since the head needs its magnitude to
    tell. Of a single row, only large values are subtracted.
    """
    if len(rows) == 0:
        return np.zeros(rows.shape[1:])
    low, high = (torch.from_numpy(np.array(end)) for end in (rows.min(0), rows.max(0)))
    constant = constant_up_to_rounding(low, high).numpy()
    median = np.median(rows[:: -(-len(rows) // 512)], 0).astype(np.float64)
    return np.where(constant & ((len(rows) > 1) | (np.abs(median) < 2**20)), 0, median)


def _sample_weights(weight: Any, rows: int) -> np.ndarray:
    if weight is None or np.isscalar(weight):
        weight = np.full(rows, 1.0 if weight is None else weight)
    weight = check_array(weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weight.shape != (rows,) or (weight < 0).any():
        raise ValueError(
            f"sample_weight must be {rows} numbers, none negative. Use 0 to pass over a row."
        )
    return weight


@dataclass(kw_only=True, repr=False, eq=False)
class _Arguments:
    """The constructor of both estimators."""

    effort: float = 1.0
    warmup: int = 2048
    device: str | None = None
    random_state: Any = None
    verbose: bool = False
    memory: int = 0
    precision: str = "highest"
    settings: Mapping[str, Any] | None = None
    input_map: torch.nn.Module | None = None


class Estimator(_Arguments, BaseEstimator, ABC):
    _learner: TKernelHead
    _origin: np.ndarray
    _columns: tuple[str, ...] | None = None
    _categories: CategoryEncoder | None
    _imputer: SimpleImputer | None
    _empty: list[int] = []  # noqa: RUF012  # columns that held only gaps, and so have no kind

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        renewals = summary(self._learner.renewals) if self.__sklearn_is_fitted__() else []
        return "  # ".join([super().__repr__(N_CHAR_MAX), *renewals])

    def __getstate__(self) -> dict[str, Any]:
        with vars(self).get("_lock", nullcontext()):  # so that the head agrees with `classes_`
            state = {k: v for k, v in super().__getstate__().items() if k != "_lock"}
            return state | {k: copy.copy(v) for k, v in state.items() if k == "_learner"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = type(self)().get_params(deep=False)  # for arguments newer than the pickle
        super().__setstate__(defaults | upgrade(state))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_learner")

    @property
    def settings_(self) -> dict[str, Any] | None:
        """What the search chose, or what `partial_fit` took from the shape of the data."""
        check_is_fitted(self)
        return self._learner.settings

    @property
    def trials_(self) -> list[dict[str, Any]]:
        """The settings that the search tried, each with its `held_out_loss`."""
        check_is_fitted(self)
        return self._learner.trials

    @property
    def renewals_(self) -> list[dict[str, Any]]:
        """When and why `partial_fit` followed a change, as in `TKernelHead.renewals`."""
        check_is_fitted(self)
        return self._learner.renewals

    @property
    def head_(self) -> TKernelHead:
        """The head inside. It sees the columns encoded, filled in and shifted."""
        check_is_fitted(self)
        return self._learner

    @property
    def feature_importances_(self) -> np.ndarray:
        """How much each of the caller's columns moves the predictions, as shares that sum to 1."""
        check_is_fitted(self)
        try:
            shares = self._learner.importances.cpu().double().numpy()
        except ValueError as error:  # so that `hasattr` can ask
            raise AttributeError(str(error)) from None
        if self._imputer is None:
            return shares
        return np.bincount(self._source_columns(), shares, self.n_features_in_)

    def _source_columns(self) -> np.ndarray:
        """For each column that the head sees, the user's column that it comes from."""
        encoder, imputer = self._categories, self._imputer
        sources = np.arange(self.n_features_in_) if encoder is None else encoder.sources()
        return sources if imputer is None else np.r_[sources, sources[imputer.indicator_.features_]]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @abstractmethod
    def _encode_targets(
        self, y: np.ndarray, weight: np.ndarray, classes: Any, *, first: bool, online: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """`y` as numbers for the head, and the rows' final weights."""

    def _for_head(self, targets: np.ndarray) -> Any:
        return targets

    @abstractmethod
    def _new_head(self, targets: np.ndarray, **arguments: Any) -> TKernelHead: ...

    def _encode_inputs(self, x: Any, *, first: bool = False, online: bool = False) -> np.ndarray:
        """The user's table as numbers without gaps. The `first` rows decide how."""
        given, is_frame = x, hasattr(x, "iloc") and x.ndim == 2
        if first:
            self._columns = column_names(x)
        elif is_frame:
            x = in_order_of(self._columns, x)
        if is_frame:
            validate_data(self, x, reset=first, skip_check_array=True)
        if first:
            columns = frames.text_columns(x) if is_frame and len(x) else []
            empty = frames.empty_columns(x) if is_frame else []
            self._empty = [i for i in empty if i not in columns]
            self._categories = CategoryEncoder(x, columns, online=online) if columns else None
        x = frames.without_text(x, self._empty) if is_frame else x
        if online and self._categories:
            self._categories = self._categories.twin()  # an error puts the original back
            x = self._categories.learn(x)
        elif is_frame or self._categories:
            x = (self._categories or frames.frame_of_numbers)(x)
        options = {"ensure_all_finite": "allow-nan", "allow_nd": self.input_map is not None}
        try:
            x = check_array(x, dtype=_FLOATS, estimator=self, input_name="X", **options)
        except (ValueError, TypeError) as error:
            if re.search("could not convert|Cannot cast|promoted|not 'Timestamp'", str(error)):
                as_numbers(np.atleast_2d(x))  # which names the column
            raise
        if not is_frame:
            validate_data(self, given, reset=first, skip_check_array=True)
        if first:
            has_columns = x.ndim == 2 and self.input_map is None
            self._imputer = frames.fit_imputer(x) if has_columns else None
        is_filled = self._imputer and (len(self._imputer.indicator_.features_) or np.isnan(x).any())
        return self._imputer.transform(x) if self._imputer and is_filled else x

    def _uses_float64(self, rows: int, *, online: bool) -> bool:
        """Only on a CPU: most cards run float64 many times slower, or not at all."""
        return (rows <= _FLOAT64_ROWS or online) and torch.empty(0, device=self.device).is_cpu

    def _centred(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(x.shape, f"f{self._learner.get_buffer('gain').element_size()}")
        return np.subtract(x, self._origin, out=out, casting="same_kind")

    def _encode(
        self, x: Any, y: Any, weight: Any, classes: Any, *, first: bool, online: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Inputs, targets and weights of the rows that have positive weight."""
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        if (names := string_labels(y)) is not None:
            is_text = isinstance(y, list | tuple) or np.asarray(y).dtype.kind == "U"
            y = names.astype(str) if is_text else names
        x, several = self._encode_inputs(x, first=first, online=online), is_regressor(self)
        unchecked = {"dtype": None, "ensure_all_finite": False, "allow_nd": True}
        x, y = check_X_y(x, y, multi_output=several, estimator=self, **unchecked)
        weight = _sample_weights(weight, len(x))
        y, weight = self._encode_targets(y, weight, classes, first=first, online=online)
        kept = slice(None) if weight.all() else weight > 0
        return x[kept], y[kept], weight[kept]

    def _start(self, x: np.ndarray, targets: np.ndarray, *, online: bool) -> None:
        double = self._uses_float64(len(x), online=online)
        self._origin = origin_of(x[:0] if double or self.input_map is not None else x)
        names = "effort", "warmup", "memory", "precision", "settings", "input_map", "device"
        arguments = {name: copy.deepcopy(getattr(self, name)) for name in names}
        dtype = torch.float64 if double else torch.float32
        self._learner = self._new_head(targets, dtype=dtype, **arguments)

    def _learn(self, x: Any, y: Any, weight: Any, classes: Any, *, online: bool) -> Self:
        """`partial_fit` if `online`, and else `fit`. An error leaves the estimator as it was."""
        with self.__dict__.setdefault("_lock", threading.RLock()):
            before, first = dict(vars(self)), not (online and self.__sklearn_is_fitted__())
            try:
                x, y, weight = self._encode(x, y, weight, classes, first=first, online=online)
                if first:
                    self._start(x, y, online=online)
                x = self._centred(x)
                y = self._for_head(y)
                random = check_random_state(self.random_state)
                if online:
                    self._learner.update(x, y, weight)
                else:
                    seeded = torch.Generator().manual_seed(int(random.randint(2**31)))
                    self._learner.fit(x, y, weight=weight, generator=seeded, progress=self.verbose)
            except BaseException as error:
                if not online or isinstance(error, Exception):  # Ctrl-C keeps a stream's rows
                    self.__dict__ = before
                raise
        return self

    def _outputs_at(self, x: Any) -> np.ndarray:
        check_is_fitted(self)
        x = self._centred(self._encode_inputs(x))
        return without_grad(lambda: self._learner(x)).cpu().double().numpy()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose settings and learn afresh.

        Args:
            X: (n, columns) array or data frame.
            y: (n,) labels or targets, or (n, outputs) targets.
            sample_weight: (n,) weights, of which only the ratios matter.

        Returns:
            The estimator itself.
        """
        return self._learn(X, y, sample_weight, None, online=False)

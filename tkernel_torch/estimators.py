"""scikit-learn estimators that choose their own settings and need no scaler in front."""

import copy
import inspect
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array, check_random_state, check_X_y
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_is_fitted, validate_data

from ._auto import fitting, updating
from ._auto.engine import HeadEngine
from ._auto.head import TKernelHead
from ._auto.messages import with_head_remedies
from ._data.inputs import require_numbers
from ._math.robust import constant_up_to_rounding
from ._storage.model import engine_of
from ._table import Categories, Gaps, frame_of_numbers, text_columns
from ._torch.checks import real_number
from ._torch.guards import without_grad

__all__ = ["TKernelClassifier", "TKernelRegressor"]

_FLOATS = [np.float64, np.float32]
_DOUBLE_ROWS = 1000  # up to here float64 costs little
_MOST_UNREPEATED_LABELS = 10_000  # more, with under two rows each, are names or measurements


def _origin(rows: np.ndarray) -> np.ndarray:
    """What to measure columns from, so that such as timestamps keep their digits in float32.

    A column that differs only by rounding keeps its size, by which the head can tell. Of a
    single row, only large values are taken to need an origin.
    """
    if len(rows) == 0:
        return np.zeros(rows.shape[1:])
    constant = constant_up_to_rounding(
        *(torch.from_numpy(np.array(end)) for end in (rows.min(0), rows.max(0)))
    ).numpy()
    middle = np.median(rows[:: -(-len(rows) // 512)], 0).astype(np.float64)
    return np.where(constant & ((len(rows) > 1) | (np.abs(middle) < 2**20)), 0, middle)


class _Estimator(BaseEstimator, ABC):
    _learner: TKernelHead
    _origin: np.ndarray
    _categories: Categories | None = None  # earlier releases had neither
    _gaps: Gaps | None = None

    def __init__(
        self,
        *,
        effort: float = 1.0,
        warmup: int = 2048,
        device: str | None = None,
        random_state: Any = None,
        verbose: bool = False,
        memory: int = 0,
        precision: str = "highest",
        settings: Mapping[str, Any] | None = None,
        input_map: torch.nn.Module | None = None,
    ) -> None:
        self.precision, self.settings, self.input_map = precision, settings, input_map
        self.effort, self.warmup, self.device = effort, warmup, device
        self.random_state, self.verbose, self.memory = random_state, verbose, memory

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        said = self._engine.stream.summary() if self.__sklearn_is_fitted__() else []
        return "  # ".join([super().__repr__(N_CHAR_MAX), *said])

    def _lock(self) -> threading.RLock:
        return self.__dict__.setdefault("_turn", threading.RLock())

    def __getstate__(self) -> dict[str, Any]:
        with vars(self).get("_turn", nullcontext()):  # so that the head suits `classes_`
            state = {k: v for k, v in super().__getstate__().items() if k != "_turn"}
            return state | {k: copy.copy(v) for k, v in state.items() if k == "_learner"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arguments that are newer than the pickle take their defaults."""
        arguments = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in arguments if p.default is not p.empty}
        super().__setstate__(defaults | state)

    @property
    def _engine(self) -> HeadEngine:
        return engine_of(self._learner)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_learner")

    @property
    def settings_(self) -> dict[str, Any] | None:
        """What the settings rule chose; None while `partial_fit` is still warming up."""
        check_is_fitted(self)
        return self._learner.settings

    @property
    def trials_(self) -> list[dict[str, Any]]:
        """The settings that the rule tried, each with its `held_out_loss`."""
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
        if self._gaps is None:
            return shares
        sources = (
            np.arange(self.n_features_in_)
            if self._categories is None
            else self._categories.sources()
        )
        return np.bincount(np.r_[sources, sources[self._gaps.flagged]], shares, self.n_features_in_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @abstractmethod
    def _targets(
        self, y: np.ndarray, weight: np.ndarray, first: bool, whole: bool, classes: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """`y` as the head takes it, and the rows' weights."""

    @abstractmethod
    def _new_learner(self, targets: np.ndarray, **arguments: Any) -> TKernelHead: ...

    def _numbers(self, x: Any, first: bool = False, whole: bool = True) -> np.ndarray:
        """The caller's table as a matrix without gaps. The `first` rows decide how."""
        given, framed = x, hasattr(x, "iloc") and x.ndim == 2
        if framed:
            validate_data(self, x, reset=first, skip_check_array=True)
        if first:
            places = text_columns(x) if framed and len(x) else []
            self._categories = Categories(x, places, whole) if places else None
        elif not whole and self._categories is not None and framed:
            self._categories.warn_of_new_ones(x)
        x = self._categories(x) if self._categories else frame_of_numbers(x) if framed else x
        options = {"ensure_all_finite": "allow-nan", "allow_nd": self.input_map is not None}
        try:
            x = check_array(x, dtype=_FLOATS, estimator=self, input_name="X", **options)
        except (ValueError, TypeError) as error:
            if re.search("could not convert|Cannot cast|promoted|not 'Timestamp'", str(error)):
                require_numbers(x)
            raise
        if not framed:
            validate_data(self, given, reset=first, skip_check_array=True)
        if first:
            self._gaps = Gaps(x) if x.ndim == 2 and self.input_map is None else None
        return x if self._gaps is None else self._gaps(x)

    def _in_double(self, rows: int, whole: bool) -> bool:
        """Only on a CPU: most cards run float64 many times slower, or not at all."""
        return (rows <= _DOUBLE_ROWS or not whole) and torch.empty(0, device=self.device).is_cpu

    def _centred(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(x.shape, f"f{self._engine.like.element_size()}")
        return np.subtract(x, self._origin, out=out, casting="same_kind")

    def _learn(self, x: Any, y: Any, weight: Any, whole: bool, classes: Any = None) -> Self:
        with self._lock():
            before = dict(vars(self))
            try:
                self._take(x, y, weight, whole, classes)
            except BaseException as error:
                if whole or isinstance(error, Exception):  # Ctrl-C leaves a stream's first rows
                    self.__dict__ = before
                raise
        return self

    @with_head_remedies
    def _take(self, x: Any, y: Any, weight: Any, whole: bool, classes: Any) -> None:
        first, many = whole or not self.__sklearn_is_fitted__(), isinstance(self, RegressorMixin)
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        x = self._numbers(x, first, whole)
        x, y = check_X_y(
            x,
            y,
            dtype=None,
            ensure_all_finite=False,
            allow_nd=True,
            multi_output=many,
            estimator=self,
        )
        weight = (
            np.full(len(x), 1.0 if weight is None else weight)
            if weight is None or np.isscalar(weight)
            else weight
        )
        weight = check_array(weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
        if weight.shape != (len(x),) or (weight < 0).any():
            raise ValueError(
                f"sample_weight must be {len(x)} numbers, none negative. Use 0 to pass over a row."
            )
        targets, weight = self._targets(y, weight, first, whole, classes)
        if not weight.all():
            x, targets, weight = (part[weight > 0] for part in (x, targets, weight))
        if first:
            double = self._in_double(len(x), whole)
            self._origin = _origin(x[:0] if double or self.input_map is not None else x)
            self._learner = self._new_learner(
                targets,
                effort=self.effort,
                warmup=self.warmup,
                memory=self.memory,
                precision=self.precision,
                settings=self.settings,
                input_map=copy.deepcopy(self.input_map),
                device=self.device,
                dtype=torch.float64 if double else torch.float32,
            )
        engine = self._engine
        if (names := getattr(self, "feature_names_in_", None)) is not None and first:
            sources = (
                np.arange(len(names)) if self._categories is None else self._categories.sources()
            )
            flagged = sources[:0] if self._gaps is None else sources[self._gaps.flagged]
            engine.notices.names = [names[place] for place in (*sources, *flagged)]
        door = engine.door  # which would take a label far beyond its outputs for a mistake
        door = door._replace(outputs=max(door.outputs, len(getattr(self, "classes_", ()))))
        parts = door.flat(self._centred(x), targets, weight)
        generator = check_random_state(self.random_state)
        if whole:
            seeded = torch.Generator().manual_seed(int(generator.randint(2**31)))
            fitting.fit(engine, door.checked(parts), None, seeded, self.verbose)
        else:
            grows = door.outputs > engine.door.outputs
            updating.update(engine, door.arrival(parts, engine.predictor.in_model_units, grows))

    def _values(self, x: Any) -> np.ndarray:
        check_is_fitted(self)
        x = self._centred(self._numbers(x))
        return without_grad(lambda: self._learner(x)).cpu().double().numpy()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose settings and learn afresh."""
        return self._learn(X, y, sample_weight, whole=True)


class TKernelClassifier(ClassifierMixin, _Estimator):
    """T-kernel SGD as a classifier, with calibrated probabilities.

    X may be a data frame with text, categories, booleans and gaps.

    Args:
        effort: The training time to spend, relative to the default. More buys accuracy.
        warmup: How many rows `partial_fit` chooses its settings from.
        device: Where to compute, such as "cuda".
        random_state: Seeds the trials and the shuffling of `fit`. `partial_fit` does not use it:
            a stream's draws follow from its sample counts.
        verbose: Whether `fit` shows progress.
        memory: How many rows to keep for replay, so that `partial_fit` may get classes in turn.
        precision: As in `TKernelSGD`. Small fits and streams on a CPU are in float64 all the same.
        settings: All or part of another model's `settings_`. The rule chooses the rest.
        input_map: A module that runs first, as in `TKernelHead`. A copy of it is fitted.
        class_weight: A dict of each label's weight, or for `fit` "balanced". As in scikit-learn's
            own classifiers, the probabilities then follow the weighted classes.

    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> TKernelClassifier(random_state=0).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.9
    True
    """

    classes_: np.ndarray
    _outputs: np.ndarray  # the head's output for each of `classes_`, which are sorted

    def __init__(
        self,
        *,
        effort: float = 1.0,
        warmup: int = 2048,
        device: str | None = None,
        random_state: Any = None,
        verbose: bool = False,
        memory: int = 0,
        precision: str = "highest",
        class_weight: dict[Any, float] | str | None = None,
        settings: Mapping[str, Any] | None = None,
        input_map: torch.nn.Module | None = None,
    ) -> None:
        super().__init__(
            effort=effort,
            warmup=warmup,
            device=device,
            random_state=random_state,
            verbose=verbose,
            memory=memory,
            precision=precision,
            settings=settings,
            input_map=input_map,
        )
        self.class_weight = class_weight

    def _weighted(self, places: np.ndarray, weight: np.ndarray, whole: bool) -> np.ndarray:
        """`weight` times that of each row's class, given as its place in `classes_`."""
        given = self.class_weight
        if given is None:
            return weight
        if isinstance(given, str) and given == "balanced" and whole:
            totals = np.bincount(places, weight)
            even = weight.sum() / np.count_nonzero(totals)
            return weight * even / np.maximum(totals[places], 1e-300)
        if not isinstance(given, Mapping):
            raise ValueError(
                f"class_weight must be a dict of each label's weight, but is {given!r}. Only fit, "
                'which sees all rows, takes "balanced"; see sklearn.utils.compute_class_weight.'
            )
        labels = self.classes_.tolist()
        if whole and given.keys() - set(labels) and set(labels) - given.keys():
            raise ValueError(f"class_weight names {list(given)}, but the labels are {labels}.")
        factors = [real_number("class_weight", given.get(c, 1), 0, closed=True) for c in labels]
        return weight * np.array(factors)[places]

    def _targets(
        self, y: np.ndarray, weight: np.ndarray, first: bool, whole: bool, classes: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        check_classification_targets(y)
        known = [] if first else [self.classes_]
        named = [] if classes is None else [np.asarray(classes)]
        merged = unique_labels(y, *known, *named)
        if (distinct := len(np.unique(y))) > max(_MOST_UNREPEATED_LABELS, len(y) / 2):
            raise ValueError(
                f"y has {distinct:,} distinct labels in {len(y):,} rows, too few rows to learn "
                "classes from. If these are measurements, use TKernelRegressor."
            )
        outputs = np.full(len(merged), -1)
        if not first:
            outputs[np.searchsorted(merged, self.classes_)] = self._outputs
        # New classes take the next outputs, in the order in which they appear.
        places = np.searchsorted(merged, y)
        arrival = np.concatenate(
            [np.searchsorted(merged, c) for c in named] + [places[weight > 0], places]
        )
        new = [
            i for i in arrival[np.sort(np.unique(arrival, return_index=True)[1])] if outputs[i] < 0
        ]
        outputs[new] = np.arange(len(merged) - len(new), len(merged))
        self.classes_, self._outputs = merged, outputs
        return outputs[places], self._weighted(places, weight, whole)

    def _new_learner(self, targets: np.ndarray, **arguments: Any) -> TKernelHead:
        return TKernelHead(2, **arguments)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn these rows in order. `classes` is optional: a label may first appear later."""
        return self._learn(X, y, sample_weight, whole=False, classes=classes)

    def _logits(self, x: Any) -> np.ndarray:
        logits = self._values(x)  # a class that no step has seen has the value 0
        unseen = ((0, 0), (0, len(self.classes_)))
        return np.pad(logits, unseen, constant_values=self._engine.offset.min().item())[
            :, self._outputs
        ]

    def decision_function(self, X: Any) -> np.ndarray:
        """Logits for each class; with two classes, the log-odds of the second."""
        logits = self._logits(X)
        return logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits

    def predict_proba(self, X: Any) -> np.ndarray:
        return torch.from_numpy(self._logits(X)).softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        best = self._logits(X).argmax(1)
        return self.classes_[best]


class TKernelRegressor(MultiOutputMixin, RegressorMixin, _Estimator):
    """T-kernel SGD as a regressor of one or several outputs. It takes the classifier's arguments,
    but for `class_weight`.

    >>> from sklearn.datasets import make_friedman1
    >>> X, y = make_friedman1(1000, random_state=0)
    >>> TKernelRegressor(random_state=0).fit(X[200:], y[200:]).score(X[:200], y[:200]) > 0.9
    True
    """

    _target_origin: np.ndarray

    def _targets(
        self, y: np.ndarray, weight: np.ndarray, first: bool, whole: bool, classes: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        if first:
            rows = y[weight > 0]
            self._target_origin = _origin(rows[:0] if self._in_double(len(rows), whole) else rows)
        if y[0].size != self._target_origin.size:
            raise ValueError(
                f"y has {y[0].size} output(s), but had {self._target_origin.size} before. "
                "Call fit() to start afresh."
            )
        return y.reshape(len(y), -1) - self._target_origin, weight

    def _new_learner(self, targets: np.ndarray, **arguments: Any) -> TKernelHead:
        return TKernelHead(targets.shape[1], task="regression", **arguments)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn these rows in order."""
        return self._learn(X, y, sample_weight, whole=False)

    def predict(self, X: Any) -> np.ndarray:
        values = self._values(X)
        return values.reshape(len(values), *self._target_origin.shape) + self._target_origin

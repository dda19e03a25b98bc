"""scikit-learn estimators that choose their own settings and need no scaler in front."""

import copy
import inspect
import threading
from abc import ABC, abstractmethod
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_is_fitted, validate_data

from ._auto.engine import HeadEngine
from ._auto.head import TKernelHead
from ._storage.model import engine_of

__all__ = ["TKernelClassifier", "TKernelRegressor"]

_FLOATS = [np.float64, np.float32]
_DOUBLE_ROWS = 5000  # up to here float64 costs little
_MOST_UNREPEATED_LABELS = 10_000  # more, with under two rows each, are names or measurements


class _Estimator(BaseEstimator, ABC):
    _learner: TKernelHead
    _origin: np.ndarray

    def __init__(
        self,
        *,
        effort: float = 1.0,
        warmup: int = 2048,
        device: str | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.effort, self.warmup, self.device = effort, warmup, device
        self.random_state, self.verbose = random_state, verbose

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

    @abstractmethod
    def _targets(self, y: np.ndarray, first: bool, classes: Any) -> np.ndarray:
        """`y` as the learner takes it."""

    @abstractmethod
    def _new_learner(self, targets: np.ndarray, **arguments: Any) -> TKernelHead: ...

    def _centred(self, x: np.ndarray) -> np.ndarray:
        """Measured from the first row, so that columns such as timestamps keep their digits."""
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

    def _take(self, x: Any, y: Any, weight: Any, whole: bool, classes: Any) -> None:
        first = whole or not self.__sklearn_is_fitted__()
        x, y = validate_data(
            self, x, y, reset=first, dtype=_FLOATS, multi_output=isinstance(self, RegressorMixin)
        )
        if weight is not None:
            weight = np.full(len(x), weight) if np.isscalar(weight) else weight
            weight = check_array(
                weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
            )
        targets = self._targets(y, first, classes)
        if first:
            double = (len(x) <= _DOUBLE_ROWS or not whole) and "mps" not in str(self.device)
            self._origin = x[0].astype(np.float64)
            self._learner = self._new_learner(
                targets,
                effort=self.effort,
                warmup=self.warmup,
                device=self.device,
                dtype=torch.float64 if double else torch.float32,
            )
        outputs = max(len(getattr(self, "classes_", ())), self._learner.out_features)
        samples = self._engine.read(self._centred(x), targets, weight, outputs)
        if whole:
            seed = int(check_random_state(self.random_state).randint(2**31))
            self._engine.fit(samples, None, torch.Generator().manual_seed(seed), self.verbose)
        else:
            self._engine.update(samples)

    def _values(self, x: Any) -> np.ndarray:
        check_is_fitted(self)
        x = validate_data(self, x, reset=False, dtype=_FLOATS)
        return self._learner(self._centred(x)).cpu().double().numpy()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose settings and learn afresh."""
        return self._learn(X, y, sample_weight, whole=True)


class TKernelClassifier(ClassifierMixin, _Estimator):
    """T-kernel SGD as a classifier, with calibrated probabilities.

    Args:
        effort: The training time to spend, relative to the default. More buys accuracy.
        warmup: How many rows `partial_fit` chooses its settings from.
        device: Where to compute, such as "cuda".
        random_state: Seeds the trials and the shuffling.
        verbose: Whether `fit` shows progress.

    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> TKernelClassifier(random_state=0).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.9
    True
    """

    classes_: np.ndarray
    _outputs: np.ndarray  # the head's output for each of `classes_`, which are sorted

    def _targets(self, y: np.ndarray, first: bool, classes: Any) -> np.ndarray:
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
        arrival = np.concatenate([np.searchsorted(merged, c) for c in named] + [places])
        new = [
            i for i in arrival[np.sort(np.unique(arrival, return_index=True)[1])] if outputs[i] < 0
        ]
        outputs[new] = np.arange(len(merged) - len(new), len(merged))
        self.classes_, self._outputs = merged, outputs
        return outputs[places]

    def _new_learner(self, targets: np.ndarray, **arguments: Any) -> TKernelHead:
        return TKernelHead(2, **arguments)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn these rows in order. `classes` is optional: a label may first appear later."""
        return self._learn(X, y, sample_weight, whole=False, classes=classes)

    def _logits(self, x: Any) -> np.ndarray:
        logits = self._values(x)  # a class that no step has seen has the score 0
        return np.pad(logits, ((0, 0), (0, len(self.classes_))))[:, self._outputs]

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
    """T-kernel SGD as a regressor of one or several outputs. It takes the classifier's arguments.

    >>> from sklearn.datasets import make_friedman1
    >>> X, y = make_friedman1(1000, random_state=0)
    >>> TKernelRegressor(random_state=0).fit(X[200:], y[200:]).score(X[:200], y[:200]) > 0.9
    True
    """

    _target_origin: np.ndarray

    def _targets(self, y: np.ndarray, first: bool, classes: Any) -> np.ndarray:
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        if first:
            self._target_origin = y[0].copy()
        if y[0].size != self._target_origin.size:
            raise ValueError(
                f"y has {y[0].size} output(s), but had {self._target_origin.size} before. "
                "Call fit() to start afresh."
            )
        return y.reshape(len(y), -1) - self._target_origin

    def _new_learner(self, targets: np.ndarray, **arguments: Any) -> TKernelHead:
        return TKernelHead(targets.shape[1], task="regression", **arguments)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn these rows in order."""
        return self._learn(X, y, sample_weight, whole=False)

    def predict(self, X: Any) -> np.ndarray:
        values = self._values(X)
        return values.reshape(len(values), *self._target_origin.shape) + self._target_origin

"""`TKernelRegressor`."""

from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array

from .._auto.head import TKernelHead
from ._base import Estimator, origin_of


class TKernelRegressor(MultiOutputMixin, RegressorMixin, Estimator):
    """T-kernel SGD as a regressor of one or several outputs. It takes the classifier's arguments,
    but for `class_weight`.

    >>> from sklearn.datasets import make_friedman1
    >>> X, y = make_friedman1(1000, random_state=0)
    >>> TKernelRegressor(random_state=0).fit(X[200:], y[200:]).score(X[:200], y[:200]) > 0.9
    True
    """

    _target_origin: np.ndarray

    def _encode_targets(
        self, y: np.ndarray, weight: np.ndarray, classes: Any, *, first: bool, online: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        if first:
            rows = y[weight > 0]
            double = self._uses_float64(len(rows), online=online)
            self._target_origin = origin_of(rows[:0] if double else rows)
        if y[0].size != self._target_origin.size:
            raise ValueError(
                f"y has {y[0].size} output(s), but had {self._target_origin.size} before. "
                "Call fit() to start afresh."
            )
        return y.reshape(len(y), -1) - self._target_origin, weight

    def _new_head(self, targets: np.ndarray, **arguments: Any) -> TKernelHead:
        return TKernelHead(targets.shape[1], task="regression", **arguments)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn these rows in order, as part of a stream.

        Args:
            X: (n, columns) array or data frame.
            y: (n,) or (n, outputs) targets.
            sample_weight: (n,) weights, of which only the ratios matter.

        Returns:
            The estimator itself.
        """
        return self._learn(X, y, sample_weight, None, online=True)

    def predict(self, X: Any) -> np.ndarray:
        """The (n,) or (n, outputs) predictions, as y was shaped."""
        values = self._outputs_at(X)
        return values.reshape(len(values), *self._target_origin.shape) + self._target_origin

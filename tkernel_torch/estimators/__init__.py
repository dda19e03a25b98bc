"""scikit-learn estimators that choose their own settings and need no scaler in front."""

from .._storage.class_paths import publish as _publish
from ._classifier import TKernelClassifier
from ._frames import CategoryEncoder
from ._regressor import TKernelRegressor

__all__ = ["TKernelClassifier", "TKernelRegressor"]

_publish(__name__, TKernelClassifier, TKernelRegressor, CategoryEncoder)

"""Exact truncated-kernel SGD as a PyTorch module."""

from . import maps
from ._auto.frozen import FrozenHead
from ._auto.head import TKernelHead
from ._layer.layer import TKernelLayer
from ._layer.loading import load_into
from ._sgd.frozen import Frozen
from ._sgd.model import TKernelSGD
from ._sgd.sequences import TruncatedSGD
from ._sgd.settings import NotSaved
from ._storage import class_paths as _class_paths

__version__ = "0.2.0"
__all__ = ["TKernelHead", "TKernelLayer", "TKernelSGD", "TruncatedSGD", "load_into", "maps"]

_class_paths.publish(
    __name__, TKernelHead, TKernelLayer, TKernelSGD, TruncatedSGD, Frozen, FrozenHead, NotSaved
)
_class_paths.register_old_paths()

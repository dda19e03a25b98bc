"""Exact truncated-kernel SGD as a PyTorch module."""

from . import maps
from ._auto.head import TKernelHead
from ._sgd.model import TKernelSGD
from ._sgd.sequences import TruncatedSGD
from ._storage.old_pickles import keep_paths as _keep_paths

__version__ = "0.2.0"
__all__ = ["TKernelHead", "TKernelSGD", "TruncatedSGD", "maps"]

_keep_paths()

"""Exact truncated-kernel SGD as a PyTorch module."""

from . import maps
from ._auto.head import TKernelHead
from ._model import TKernelSGD
from ._sequences import TruncatedSGD

__version__ = "0.1.0"
__all__ = ["TKernelHead", "TKernelSGD", "TruncatedSGD", "maps"]

"""The large matrix product, sent to whichever of PyTorch's libraries is faster here."""

import platform
from pathlib import Path

import torch
from torch import Tensor

from .._torch.guards import plain

_LARGE = 2**22  # multiplications from which oneDNN repays its higher cost per call


def _onednn_is_faster() -> bool:
    """MKL leaves AVX-512 unused on AMD processors; oneDNN uses it, for about twice the rate."""
    if not (
        torch.backends.mkl.is_available()
        and torch.backends.mkldnn.is_available()
        and torch.backends.cpu.get_cpu_capability() == "AVX512"
        and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    ):
        return False
    try:
        with Path("/proc/cpuinfo").open() as file:
            return "AuthenticAMD" in file.read(256)
    except OSError:
        return "AuthenticAMD" in platform.processor()


_ONEDNN = _onednn_is_faster()


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` for matrices, in full precision. Fastest when `a` is contiguous."""
    if (
        _ONEDNN
        and plain(a, b)  # oneDNN's operation has no derivatives, and would silently drop them
        and a.is_cpu
        and a.dtype == torch.float32
        and a.numel() * b.shape[1] >= _LARGE
        and min(*a.shape, b.shape[1]) >= 8
        and (b.is_contiguous() or b.T.is_contiguous())
        and torch.backends.mkldnn.enabled
    ):
        return torch.ops.mkldnn._linear_pointwise(a, b.T, None, "none", [], "")  # noqa: SLF001
    return a @ b

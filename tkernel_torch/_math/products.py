"""Large matrix products: sent to the fastest of PyTorch's libraries, and rounded where allowed."""

import platform
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from .._torch.guards import is_tracing, needs_no_grad, with_cleanup
from .._torch.precision import full_precision

T = TypeVar("T")
PRECISIONS = ("highest", "high", "medium")
_SMALL = 2**12  # numbers in a matrix, below which choosing a library costs more than it gains
_THIN = 2**15  # numbers in a matrix, from which its product with a few columns is transposed
_LARGE = 2**22  # multiplications from which oneDNN repays its higher cost per call


def _onednn_is_faster() -> bool:
    """MKL leaves AVX-512 unused on AMD processors; oneDNN uses it, for about twice the rate."""
    has_both = torch.backends.mkl.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    if not (has_both and torch.backends.cpu.get_cpu_capability() == "AVX512"):
        return False
    try:
        with Path("/proc/cpuinfo").open() as file:
            return "AuthenticAMD" in file.read(256)
    except OSError:
        return "AuthenticAMD" in platform.processor()


_ONEDNN = _onednn_is_faster()


def product(a: Tensor, b: Tensor, out: Tensor | None = None) -> Tensor:
    """`a @ b` for matrices, in full precision. Fastest when `a` is contiguous.

    The result is in `out` if the library can write there, and otherwise in a new tensor.
    """
    if is_tracing() or a.numel() < _SMALL:
        return a @ b if out is None else torch.mm(a, b, out=out)
    is_large = a.numel() * b.shape[1] >= _LARGE and min(*a.shape, b.shape[1]) >= 8
    can = _ONEDNN and is_large and a.is_cpu and a.dtype == torch.float32
    can = can and torch.backends.mkldnn.enabled and (b.is_contiguous() or b.T.is_contiguous())
    if can and needs_no_grad(a, b):  # oneDNN's operation would silently drop derivatives
        return torch.ops.mkldnn._linear_pointwise(a, b.T, None, "none", [], "")  # noqa: SLF001
    if out is None and a.is_cpu and 1 < b.shape[1] < 8 and a.numel() >= _THIN:
        return (b.T.contiguous() @ a.T).T  # MKL is several times as fast with the thin matrix first
    return a @ b if out is None else torch.mm(a, b, out=out)


def _in_bfloat16(a: Tensor, b: Tensor) -> Tensor:
    """Sums are in float32 on either device, but a CPU then rounds the result."""
    if a.is_cuda:
        return torch.mm(a.bfloat16(), b.bfloat16(), out_dtype=torch.float32)
    return (a.bfloat16() @ b.bfloat16()).float()


@cache
def _processor_has_bfloat16() -> bool:
    tests = ("_is_amx_tile_supported", "_is_avx512_bf16_supported")
    has_units = any(getattr(torch.cpu, test, bool)() for test in tests)
    return has_units and torch.backends.mkldnn.is_available()


Product = Callable[[Tensor, Tensor], Tensor]


def faster_product(precision: str, like: Tensor) -> Product | None:
    """The product that `precision` allows on `like`'s device, if that is faster than float32's."""
    if precision == "highest" or like.dtype != torch.float32:
        return None
    if like.is_cpu:
        return _in_bfloat16 if precision == "medium" and _processor_has_bfloat16() else None
    is_card = like.is_cuda and torch.cuda.is_available()
    if is_card and torch.cuda.get_device_capability(like.device)[0] >= 8:
        return _in_bfloat16 if precision == "medium" else full_precision.in_tf32
    return None


class _Allowed(threading.local):
    faster: Product | None = None


_allowed = _Allowed()


def at_precision(precision: str, like: Tensor, compute: Callable[[], T]) -> T:
    """Run `compute`, in which `wide_product` and `add_product` may round their operands."""
    if (faster := faster_product(precision, like)) is None:
        return compute()

    def run() -> T:
        _allowed.faster = faster
        return compute()

    return with_cleanup(run, lambda: setattr(_allowed, "faster", None))


def _rounded(a: Tensor, b: Tensor) -> Tensor | None:
    if torch.compiler.is_dynamo_compiling() or (faster := _allowed.faster) is None:
        return None
    large = a.numel() * b.shape[1] >= _LARGE and min(*a.shape, b.shape[1]) >= 32
    return faster(a, b) if large else None


def wide_product(a: Tensor, b: Tensor, out: Tensor | None = None) -> Tensor:
    """`product`, for evaluating or adding to coefficients; never for a Gram matrix."""
    rounded = _rounded(a, b)
    return product(a, b, out) if rounded is None else rounded


def add_product(total: Tensor, a: Tensor, b: Tensor, alpha: float = 1.0) -> None:
    """Add `alpha * wide_product(a, b)` in place."""
    result = _rounded(a, b)
    if result is None and _ONEDNN and a.is_cpu and a.shape[1] >= 64:
        result = product(a, b)
    if result is None:
        total.addmm_(a, b, alpha=alpha)
    else:
        total.add_(result, alpha=alpha)

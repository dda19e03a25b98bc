"""PyTorch's global switches for the precision of float32 products."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_CUDA: Any = torch.backends.cuda.matmul
_CPU: tuple[Any, ...] = (torch.backends.mkldnn.matmul, torch.backends.mkldnn.conv)  # type: ignore[attr-defined]
_BACKENDS, _FULL = (_CUDA, *_CPU), ("ieee", "none")


def _older_setting() -> str:
    """PyTorch's older API for the precision. It raises if the newer API has been set otherwise."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return "highest"


def _own_setting(backend: Any) -> str:
    """The value that puts `backend` back as it is: "none" if inherited, or it would stay pinned."""
    shown, backend.fp32_precision = backend.fp32_precision, "none"
    if backend.fp32_precision != shown:
        backend.fp32_precision = shown
        return shown
    return "none"


class _FullPrecision:
    """Holds float32 products at IEEE precision while any thread is inside.

    The switches are touched only when lowered, and in the way in which they were, so that
    `allow_tf32` stays as readable as it was. No user code runs inside.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._inside: list[int] = []  # threads
        self._undo: list[Callable[[], None]] = []

    def already_in_force(self, device: torch.device) -> bool:
        """Whether products there are exact as things stand, and no other thread is the reason."""
        products, convolutions = _CPU
        exact = products.fp32_precision in _FULL and convolutions.fp32_precision in _FULL
        return exact and device.type == "cpu" and not self._undo

    def _remember(self, backend: Any) -> None:
        value = _own_setting(backend)
        self._undo.append(lambda: setattr(backend, "fp32_precision", value))

    def __enter__(self) -> None:
        with self._lock:
            self._inside.append(threading.get_ident())
            if all(backend.fp32_precision in _FULL for backend in _BACKENDS):
                return
            if (older := _older_setting()) != "highest":
                for backend in _BACKENDS[:2]:
                    self._remember(backend)
                self._undo.append(lambda: torch.set_float32_matmul_precision(older))
                torch.set_float32_matmul_precision("highest")
            for backend in _BACKENDS:
                if backend.fp32_precision not in _FULL:
                    self._remember(backend)
                    backend.fp32_precision = "ieee"

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside.remove(threading.get_ident())
            while self._undo and not self._inside:
                self._undo[-1]()
                self._undo.pop()

    def in_tf32(self, a: Tensor, b: Tensor) -> Tensor:
        """`a @ b` on CUDA, from inside. It stays exact while another thread is inside too."""
        with self._lock:
            if set(self._inside) != {threading.get_ident()}:
                return a @ b
            before, _CUDA.allow_tf32 = _own_setting(_CUDA), True
            try:
                return a @ b
            finally:
                _CUDA.allow_tf32 = False
                _CUDA.fp32_precision = before


full_precision = _FullPrecision()

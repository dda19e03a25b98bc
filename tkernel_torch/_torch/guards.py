"""What it takes to keep exact, growing state safe inside other people's PyTorch programs."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from types import FrameType
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

T = TypeVar("T")
_BACKENDS: tuple[Any, ...] = (
    torch.backends.cuda.matmul,
    torch.backends.mkldnn.matmul,  # type: ignore[attr-defined]
    torch.backends.mkldnn.conv,  # type: ignore[attr-defined]
)


class _FullPrecisionProducts:
    """Holds float32 products at IEEE precision while any thread is inside.

    The switches are global and touched only when lowered. No user code may run inside: reading
    the older `allow_tf32` flag raises while the two disagree.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._inside = 0
        self._restore: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            for backend in _BACKENDS:
                lowered = backend.fp32_precision
                if lowered not in ("ieee", "none"):
                    # An inherited value must go back as "none", or it would stay pinned.
                    backend.fp32_precision = "none"
                    inherited = backend.fp32_precision == lowered
                    self._restore.append((backend, "none" if inherited else lowered))
                    backend.fp32_precision = "ieee"

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            while self._restore and not self._inside:
                backend, value = self._restore.pop()
                backend.fp32_precision = value


_full_precision_products = _FullPrecisionProducts()


def traced() -> bool:
    """Whether operations are being recorded, to be run later on other values and sizes."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def transformed() -> bool:
    """Whether tensors may stand for more than their values, as in a trace or in `torch.func`."""
    return traced() or torch._C._are_functorch_transforms_active()  # noqa: SLF001


def plain(*tensors: Tensor) -> bool:
    """Whether only the values matter, so that an operation needs no derivative of any kind."""
    return not transformed() and not any(
        tensor.requires_grad or forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
    )


def no_autocast(device: torch.device) -> Any:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the end of the block, then hand it to the earlier handler."""
    main = threading.current_thread() is threading.main_thread()
    earlier = signal.getsignal(signal.SIGINT) if main else None
    if not callable(earlier):
        yield
        return
    caught: list[FrameType | None] = []
    signal.signal(signal.SIGINT, lambda _, frame: caught.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, earlier)
        if caught:
            earlier(signal.SIGINT, caught.pop())


def interruptible(compute: Callable[[], T]) -> T:
    """Run one long library call on another thread, so that Ctrl-C need not wait for its end."""
    pool = ThreadPoolExecutor(
        1, initializer=torch.set_num_threads, initargs=(torch.get_num_threads(),)
    )
    future = pool.submit(compute)
    pool.shutdown(wait=False)
    while not wait([future], timeout=0.1).done:  # Windows interrupts only a wait that has an end
        pass
    return future.result()


def restoring(compute: Callable[[], T], restore: Callable[[], object]) -> T:
    """Run `compute`, which may be long, then `restore`; twice, in case Ctrl-C lands in it."""
    try:
        try:
            return compute()
        finally:
            restore()
    finally:
        restore()


def without_grad(compute: Callable[[], T]) -> T:
    """Like `torch.no_grad()`, which an ill-timed Ctrl-C leaves switched on for good."""
    before = torch.is_grad_enabled()

    def run() -> T:
        torch.set_grad_enabled(False)
        return compute()

    return restoring(run, lambda: torch.set_grad_enabled(before))


def exactly(device: torch.device, compute: Callable[[], T]) -> T:
    """Run `compute`, which holds no user code, with autocast and TF32 off."""
    if traced():  # a traced graph cannot set global switches
        with no_autocast(device):
            return compute()
    with uninterrupted(), no_autocast(device), _full_precision_products:
        return compute()


def lasting(compute: Callable[[], T]) -> T:
    """Run `compute` so that its tensors stay usable outside inference mode and carry no graph."""
    with uninterrupted(), torch.inference_mode(False), torch.no_grad():
        return compute()


def writing(device: torch.device, change: Callable[[], T]) -> T:
    """Run `change`, which writes a model's state, whole and in full precision.

    These guards take functions because Ctrl-C can land between a `with` statement and its
    context manager, which would leave the global switches set.
    """
    with (
        uninterrupted(),
        torch.inference_mode(False),
        torch.no_grad(),
        no_autocast(device),
        _full_precision_products,
    ):
        return change()

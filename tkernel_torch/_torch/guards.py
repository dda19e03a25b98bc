"""Shielding a model's state from autograd, autocast, TF32, inference mode and Ctrl-C."""

import _signal  # type: ignore[import-not-found]  # `signal` spends most of its time on enums
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import nullcontext
from types import FrameType
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._guards import TracingContext
from torch.autograd import forward_ad

from .precision import full_precision

T = TypeVar("T")


def is_tracing() -> bool:
    """Whether this thread's operations are being recorded, to be run later on other values."""
    if torch.compiler.is_dynamo_compiling() or torch._C._is_tracing():  # noqa: SLF001
        return True
    # This flag is set for every thread while any one compiles or exports. The context is its own.
    return torch.compiler.is_compiling() and TracingContext.try_get() is not None


def is_exporting() -> bool:
    """Whether a program is being recorded that will keep the module's present buffers."""
    # Not `torch.compiler.is_exporting()`, which torch 2.11 takes for true in `torch.compile` too.
    return torch.compiler._is_exporting_flag or torch.jit.is_tracing()  # noqa: SLF001


def run_while_tracing(function: T) -> T:
    """`torch.compiler.assume_constant_result`, which would import the whole compiler."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def is_transformed() -> bool:
    """Whether tensors may stand for more than their values, as in a trace or in `torch.func`."""
    return is_tracing() or torch._C._are_functorch_transforms_active()  # noqa: SLF001


def active_ddp() -> Any:
    """The DistributedDataParallel whose forward pass is running, or None."""
    return torch.nn.parallel.DistributedDataParallel._get_active_ddp_module()  # noqa: SLF001


def needs_no_grad(*tensors: Tensor) -> bool:
    """Whether only the values matter, so that an operation needs no derivative of any kind."""
    has_tangent = (forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)
    return not (is_transformed() or any(t.requires_grad for t in tensors) or any(has_tangent))


def contiguous(tensor: Tensor) -> Tensor:
    """`tensor.contiguous()`. In a trace of one row, that would tie the graph to one row."""
    layout = torch.contiguous_format
    return tensor.clone(memory_format=layout) if is_tracing() else tensor.contiguous()


def _autocasts(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def no_autocast(device: torch.device) -> Any:
    return torch.autocast(device.type, enabled=False) if _autocasts(device) else nullcontext()


class _Caught(list[FrameType | None]):
    def __call__(self, _: int, frame: FrameType | None) -> None:
        self.append(frame)


def defer_interrupt(compute: Callable[[], T]) -> T:
    """Put off Ctrl-C until `compute` has ended, then hand it to the earlier handler."""
    earlier = _signal.getsignal(_signal.SIGINT)
    if isinstance(earlier, _Caught) or not callable(earlier):
        return compute()
    if threading.current_thread() is not threading.main_thread():
        return compute()
    _signal.signal(_signal.SIGINT, caught := _Caught())
    try:
        return compute()
    finally:
        _signal.signal(_signal.SIGINT, earlier)
        if caught:
            earlier(_signal.SIGINT, caught.pop())


def interruptible(compute: Callable[[], T]) -> T:
    """Run one long library call on another thread, so that Ctrl-C need not wait for its end."""
    pool = ThreadPoolExecutor(1)
    pool.submit(torch.set_num_threads, torch.get_num_threads())
    future = pool.submit(compute)
    pool.shutdown(wait=False)
    while not wait([future], timeout=0.1).done:  # Windows interrupts only a wait that has an end
        pass
    return future.result()


def with_cleanup(compute: Callable[[], T], restore: Callable[[], object]) -> T:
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
    if not torch.is_grad_enabled():
        return compute()

    def run() -> T:
        torch.set_grad_enabled(False)
        return compute()

    return with_cleanup(run, lambda: torch.set_grad_enabled(True))


# These guards take functions because Ctrl-C can land between a `with` statement and its context
# manager, which would leave the global switches set.


def in_full_precision(device: torch.device, compute: Callable[[], T]) -> T:
    """Run `compute`, which holds no user code, with autocast and TF32 off."""
    if is_tracing():  # a traced graph cannot set global switches
        with no_autocast(device):
            return compute()
    if full_precision.already_in_force(device) and not _autocasts(device):
        return compute()

    def run() -> T:
        with no_autocast(device), full_precision:
            return compute()

    return defer_interrupt(run)


def atomic_no_grad(compute: Callable[[], T]) -> T:
    """Run `compute` with Ctrl-C deferred, and with gradients and inference mode off.

    Tensors that were made in inference mode could never be updated outside it.
    """

    def run() -> T:
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False), torch.no_grad():
                return compute()
        before = torch.is_grad_enabled()
        torch._C._set_grad_enabled(False)  # noqa: SLF001  # the public one is slow
        try:
            return compute()
        finally:
            torch._C._set_grad_enabled(before)  # noqa: SLF001

    return defer_interrupt(run)


def atomic_write(device: torch.device, change: Callable[[], T]) -> T:
    """Run `change`, which writes a model's state, uninterrupted and in full precision."""
    return atomic_no_grad(lambda: in_full_precision(device, change))

"""Letting plain objects work on a module's buffers, with locks and rollback."""

import copy
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from .guards import atomic_no_grad, atomic_write, is_tracing

T = TypeVar("T")
FULL_PRECISION_DTYPES = (torch.float32, torch.float64)


def empty_on(device: torch.device | str | None, dtype: torch.dtype | None) -> Tensor:
    """An empty tensor that stands for a model's device and dtype."""
    if dtype is None:
        dtype = torch.float64 if torch.get_default_dtype() == torch.float64 else torch.float32
    if dtype not in FULL_PRECISION_DTYPES:
        raise ValueError(
            f"dtype={dtype} cannot hold exact steps. Use torch.float32 or torch.float64; "
            "half-precision inputs are accepted either way."
        )
    return torch.empty(0, device=device, dtype=dtype)


def keeping_precision(change: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """`change`, which `nn.Module._apply` was given, without a drop below float32."""

    def guarded(tensor: Tensor) -> Tensor:
        moved = change(tensor)
        is_exact = tensor.dtype in FULL_PRECISION_DTYPES and moved.dtype in FULL_PRECISION_DTYPES
        return moved if is_exact or moved.dtype == tensor.dtype else tensor.to(moved.device)

    return guarded


class FullPrecisionModule(nn.Module):
    """A module that follows its parent's device but never drops below float32."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return atomic_no_grad(partial(super()._apply, keeping_precision(fn), recurse))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, buffer in self._buffers.items():
            if buffer is not None and buffer.is_inference():  # copied under inference_mode
                self._buffers[name] = atomic_no_grad(buffer.clone)


class ModuleState:
    """A module's dicts of buffers and children, shared with its `Component`s, and their locks.

    A thread holds `training_lock` for a whole call that learns, and `write_lock` only while state
    is half written. So other threads can predict and save in the middle of a long `fit`.
    """

    def __init__(self, buffers: dict[str, Any], modules: dict[str, Any]) -> None:
        self.buffers, self.modules = buffers, modules
        self.training_lock, self.write_lock = threading.RLock(), threading.RLock()

    def state_lock(self) -> AbstractContextManager[Any]:
        """While this is held, the state is consistent and no other thread changes it."""
        return nullcontext() if is_tracing() else self.write_lock

    def write(self, device: torch.device, change: Callable[[], T]) -> T:
        """Run `change` atomically, as far as Ctrl-C and other threads can tell."""
        with self.write_lock:
            return atomic_write(device, change)


class Component:
    """A plain object whose tensors are a module's buffers. It holds no reference to the module."""

    def __init__(self, module_state: ModuleState) -> None:
        self.module_state = module_state

    def rebound_to(self, module_state: ModuleState) -> Self:
        """A copy that works on another module's buffers."""
        twin = copy.copy(self)
        own = {name: part for name, part in vars(self).items() if isinstance(part, Component)}
        parts = {name: part.rebound_to(module_state) for name, part in own.items()}
        vars(twin).update(parts, module_state=module_state)
        return twin


class BufferAttribute:
    """An attribute of a `Component` that is kept as its module's buffer of the same name."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, part: Component, _: type | None = None) -> Tensor:
        return part.module_state.buffers[self.name]

    def __set__(self, part: Component, tensor: Tensor) -> None:
        part.module_state.buffers[self.name] = tensor


def _tables(owner: nn.Module | Component) -> Iterator[Any]:
    """Every dict and set in which `owner` and its parts keep state."""
    yield vars(owner)
    for value in vars(owner).values():
        if isinstance(value, Component):
            yield from _tables(value)
        elif isinstance(value, dict | set):
            yield value


@contextmanager
def rollback_on_error(
    module: nn.Module, module_state: ModuleState, written: Iterable[Tensor] = ()
) -> Iterator[None]:
    """Put `module` back if the block raises. Ctrl-C is no error: what was learned stays.

    The block may replace any tensor, but write in place only to those in `written`.
    """
    tables = [(table, copy.copy(table)) for part in module.modules() for table in _tables(part)]
    tensors = [(tensor, tensor.detach().clone()) for tensor in written]

    def undo() -> None:
        for table, content in tables:  # in place, since modules share them with their parts
            table.update(content)
            for key in [key for key in table if key not in content]:
                table.pop(key) if isinstance(table, dict) else table.remove(key)
        for tensor, content in tensors:
            tensor.copy_(content)

    try:
        yield
    except Exception:
        with module_state.write_lock:
            atomic_no_grad(undo)
        raise

"""A loader's batches as features, through a backbone if there is one."""

import inspect
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from .._torch.guards import with_cleanup, without_grad
from .inputs import as_tensor
from .loaders import unpack_batch

Backbone = Callable[[Any], Any]


def _referenced_modules(function: Any, depth: int = 3) -> Iterator[nn.Module]:
    """The modules that a function is bound to or refers to, up to `depth` references away."""
    if isinstance(function, nn.Module):
        yield function
        return
    parts: list[Any] = []
    if isinstance(function, partial):
        parts = [function.func, *function.args, *function.keywords.values()]
    elif inspect.ismethod(function):
        parts = [function.__self__, function.__func__]
    elif inspect.isfunction(function):
        with suppress(ValueError):  # a variable that has no value yet
            names = inspect.getclosurevars(function)
            parts = [
                *names.nonlocals.values(),
                *names.globals.values(),
                *(function.__defaults__ or ()),
            ]
    elif not isinstance(function, type | ModuleType):
        parts = list(getattr(function, "__dict__", {}).values())
    for part in parts if depth else ():
        yield from _referenced_modules(part, depth - 1)


def run_frozen(backbone: Backbone, x: Any) -> Tensor:
    """`backbone(x)` without gradients, and with each module that it reaches in eval mode.

    Their modes are then put back.
    """
    modes: dict[nn.Module, bool] = {}
    thread, hooks = threading.get_ident(), []
    x = as_tensor(x, "x") if isinstance(x, np.ndarray) and x.dtype.kind in "fiub" else x
    if (
        isinstance(backbone, nn.Module)
        and isinstance(x, Tensor)
        and (parameter := next(backbone.parameters(), None)) is not None
    ):
        x = x.to(parameter.device, parameter.dtype if x.is_floating_point() else None)

    def evaluate(module: nn.Module, *_: Any) -> None:
        if threading.get_ident() == thread and module not in modes:
            modes.update({m: m.training for m in module.modules() if m not in modes})
            module.eval()

    def run() -> Tensor:
        if not isinstance(backbone, nn.Module):  # it may call modules that it does not name
            hooks.append(nn.modules.module.register_module_forward_pre_hook(evaluate))
        for module in _referenced_modules(backbone):
            evaluate(module)
        return backbone(x)

    def restore() -> None:
        for hook in hooks:
            hook.remove()
        for module, mode in modes.items():
            module.training = mode

    features = with_cleanup(partial(without_grad, run), restore)
    if not isinstance(features, Tensor | np.ndarray):
        raise TypeError(
            f"The backbone returned a {type(features).__name__}. Wrap it to return one tensor."
        )
    return as_tensor(features, "The backbone's result")


def feature_batches(batches: Iterable[Any], backbone: Backbone | None) -> Iterator[list[Tensor]]:
    """Each batch that has rows, as [features, y] or [features, y, weight]."""
    for batch in batches:
        if backbone is not None and isinstance(batch, tuple | list) and len(batch) > 1:
            if len(batch[1].shape) and len(batch[1]) == 0:
                continue
            batch = [backbone(batch[0]), *batch[1:]]
        if len((parts := unpack_batch(batch))[0]):
            yield parts

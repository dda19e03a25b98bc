"""Running a user's backbone as a fixed function."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from .._torch.guards import with_cleanup, without_grad
from .inputs import as_tensor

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
            defaults = function.__defaults__ or ()
            parts = [*names.nonlocals.values(), *names.globals.values(), *defaults]
    elif not isinstance(function, type | ModuleType):
        parts = list(getattr(function, "__dict__", {}).values())
    for part in parts if depth else ():
        yield from _referenced_modules(part, depth - 1)


def run_frozen(backbone: Backbone, x: Any, head: nn.Module) -> Tensor:
    """`backbone(x)` without gradients, and with each module that it reaches in eval mode.

    Their modes are then put back. It must not reach the `head` that its results are for.
    """
    modes: dict[nn.Module, bool] = {}
    thread, hooks = threading.get_ident(), []
    x = as_tensor(x, "x") if isinstance(x, np.ndarray) and x.dtype.kind in "fiub" else x
    parameter = next(backbone.parameters(), None) if isinstance(backbone, nn.Module) else None
    if parameter is not None and isinstance(x, Tensor):
        x = x.to(parameter.device, parameter.dtype if x.is_floating_point() else None)

    def evaluate(module: nn.Module, *_: Any) -> None:
        if threading.get_ident() == thread and module not in modes:
            modes.update({m: m.training for m in module.modules() if m not in modes})
            module.eval()

    def refuse(*_: Any) -> None:
        if threading.get_ident() == thread:  # others may predict meanwhile
            raise ValueError(
                "The backbone runs this head, which would then learn its own outputs. Set "
                "net.fc = nn.Identity(), call head.fit(..., backbone=net), then net.fc = head."
            )

    def run() -> Tensor:
        hooks.append(head.register_forward_pre_hook(refuse))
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

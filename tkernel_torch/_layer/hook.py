"""The one hook on all optimisers. It takes a layer's steps off `.grad`, and applies them."""

import weakref
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from .._torch.guards import atomic_no_grad
from .state import apply_gradient, is_sound, split

_PATIENCE = 32  # steps of other optimisers, after which a layer that none holds raises
# Each layer, with the number of steps since an optimiser that holds it took one.
_layers: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def watch(layer: Any) -> None:
    _register()
    _layers[layer] = 0


@cache
def _register() -> None:
    register_optimizer_step_pre_hook(_before_step)


def _local(tensor: Tensor) -> Tensor:
    """This rank's rows, if the tensor is sharded."""
    return tensor.to_local() if hasattr(tensor, "to_local") else tensor


def placed_like(parameter: Any, whole: Tensor) -> Tensor:
    """`whole` in a form that can be copied into `parameter`, which may be sharded."""
    if not hasattr(parameter, "to_local"):
        return whole
    return type(parameter).from_local(whole.to(parameter.device), parameter.device_mesh)


def _before_step(optimiser: Optimizer, args: Any, kwargs: Any) -> Any:
    closure = args[1] if len(args) > 1 else kwargs.get("closure")
    if not (callable(closure) and _layers):
        return atomic_no_grad(lambda: _step_layers(optimiser))

    def then_step_layers() -> Any:
        loss = closure()
        atomic_no_grad(lambda: _step_layers(optimiser))
        return loss

    if len(args) > 1:
        return (args[0], then_step_layers, *args[2:]), kwargs
    return args, kwargs | {"closure": then_step_layers}


def _step_layers(optimiser: Optimizer) -> None:
    for layer in list(_layers):
        weight = layer.weight
        groups = (g for g in optimiser.param_groups if any(p is weight for p in g["params"]))
        if (group := next(groups, None)) is not None:
            _layers[layer] = 0
            if weight.grad is not None:
                _step(layer, optimiser, group)
        elif weight.requires_grad and weight.is_leaf and not weight.is_meta:
            _layers[layer] += 1
            if _layers[layer] in (4, _PATIENCE, 32 * _PATIENCE):  # since it waits for the device
                _require_an_optimiser(layer)


def _step(layer: Any, optimiser: Optimizer, group: dict[str, Any]) -> None:
    weight, gradient = _local(layer.weight), _local(layer.weight.grad)
    # The optimiser passes over both. The kernel has a constant term, and steps of a learning rate's
    # size on the bias would drown small targets.
    bias, layer.weight.grad, layer.bias.grad = layer.bias.grad, None, None
    if not layer.training and bias is not None and _local(bias).any() and not gradient.any():
        raise RuntimeError(
            "This TKernelLayer is in eval mode, where it predicts with its averaged coefficients "
            "and cannot learn. Call .train() on it before the forward pass; the rest of the model "
            "may stay in eval mode."
        )
    # The peak stays in the group, and so is saved with the optimiser.
    rate = 1.0 if group.get("lr") is None else float(group["lr"])
    group["peak_lr"] = peak = max(group.get("peak_lr", 0.0), rate)
    # A GradScaler leaves it to a fused optimiser to unscale gradients, and to skip a step.
    scale, found = (getattr(optimiser, name, None) for name in ("grad_scale", "found_inf"))
    unscale: Any = 1.0 if scale is None else 1 / scale.to(weight.device)
    if isinstance(found, Tensor):
        unscale = torch.where(found.to(weight.device) > 0, 0, unscale)
    if rate > 0:
        sign = -1 if group.get("maximize") else 1
        apply_gradient(weight, gradient, sign * rate / peak, unscale)


def _require_an_optimiser(layer: Any) -> None:
    weight, is_late = _local(layer.weight), _layers[layer] >= _PATIENCE
    if layer._is_initialised and (weight.ndim != 2 or not is_sound(weight)):  # noqa: SLF001
        raise RuntimeError(
            "An optimiser has changed this TKernelLayer through a copy of its parameters, as those "
            "of DeepSpeed and FSDP1 do. Give the layer's own parameters to a torch.optim "
            "optimiser, and call reset_parameters() on it."
        )
    if is_late and layer.weight.grad is not None and not split(weight).progress[:, 0].any():
        raise RuntimeError(
            f"This TKernelLayer has a gradient, but for {_PATIENCE} steps no optimiser has held "
            "its weight, so it has learned nothing. Create the optimiser from model.parameters() "
            "after the layer is in the model."
        )

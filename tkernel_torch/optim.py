"""T-SGD for any convex objective."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._math.schedules import floor_level
from ._torch.checks import real_number

__all__ = ["TSGD"]


class TSGD(torch.optim.Optimizer):
    """SGD whose step n, of size lr n^-t, changes only the first floor(n^theta) coordinates.

    The method's result is the mean of the iterates, which `averaged` gives. Its guarantees assume
    that parameters start at zero.

    Args:
        dim: The axis that is truncated. Give a group None to train all of it, as for a bias.

    >>> w = torch.zeros(100, requires_grad=True)
    >>> optimiser = TSGD([w], lr=0.5, theta=0.5)
    >>> for _ in range(9):
    ...     optimiser.zero_grad()
    ...     (w - 1).square().sum().backward()
    ...     optimiser.step()
    >>> optimiser.averaged(w)[:4]
    tensor([0.9000, 0.6000, 0.1000, 0.0000])
    """

    def __init__(
        self,
        params: Any,
        lr: float = 0.2,
        *,
        theta: float = 1 / 3,
        t: float = 0.0,
        dim: int | None = -1,
    ) -> None:
        super().__init__(params, {"lr": lr, "theta": theta, "t": t, "dim": dim})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        settings = self.defaults | param_group
        real_number("lr", settings["lr"], 0, closed=True)
        real_number("theta", settings["theta"], 0, 4, closed=True)
        real_number("t", settings["t"], 0, 1, closed=True)
        super().add_param_group(param_group)
        dim, axes = settings["dim"], [p.ndim for p in param_group["params"] if p.ndim]
        if dim is not None and not all(-n <= dim < n for n in axes):
            self.param_groups.pop()
            raise ValueError(f"A parameter has no axis dim={dim}. Give it a group of its own.")

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        pairs = [(g, p) for g in self.param_groups for p in g["params"] if p.grad is not None]
        if any(p.grad.is_sparse for _, p in pairs):
            raise TypeError("TSGD needs dense gradients. Build the layer with sparse=False.")
        for group, p in pairs:
            state = self.state[p]
            if not state:
                state.update(step=0, mean=p.detach().clone(), lost=torch.zeros_like(p))
            n = state["step"] = state["step"] + 1
            part, gradient, dim = p, p.grad, group["dim"]
            if dim is not None and p.ndim:
                level = min(floor_level(n, group["theta"]), p.shape[dim])
                part, gradient = p.narrow(dim, 0, level), gradient.narrow(dim, 0, level)
            part.sub_(gradient, alpha=group["lr"] * n ** -group["t"])
            # Kahan's summation, or a float32 mean would stop moving.
            change = state["lost"].add_(p - state["mean"], alpha=1 / (n + 1))
            before = state["mean"].clone()
            change.sub_(state["mean"].add_(change) - before)
        return loss

    def averaged(self, parameter: Tensor) -> Tensor:
        """A copy of the mean of `parameter`'s iterates, its starting value included."""
        if not any(parameter is p for group in self.param_groups for p in group["params"]):
            raise ValueError("This optimiser does not train that tensor. Pass one that it does.")
        return self.state.get(parameter, {}).get("mean", parameter).detach().clone()

"""Warnings and errors for a head that is used in a way that would fail in silence."""

import threading
from collections.abc import Callable

import torch
from torch import Tensor

from .._torch import checks
from .._torch.guards import restoring
from . import constants as k


class Misuse:
    """None of this is saved, and none of it changes what is learned."""

    def __init__(self) -> None:
        self._idle_calls, self._wild_target = 0, False
        self._extracting: int | None = None  # the thread that is running a backbone for the head

    def guarded(self, backbone: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def run(x: Tensor) -> Tensor:
            self._extracting = threading.get_ident()
            return backbone(x)

        return lambda x: restoring(lambda: run(x), lambda: setattr(self, "_extracting", None))

    def on_forward(self, trained: bool) -> None:
        if self._extracting is not None and self._extracting == threading.get_ident():
            raise ValueError(
                "The backbone runs this head, which would then learn its own outputs. Pass only "
                "the layers before it: set net.fc = nn.Identity(), call head.fit(..., "
                "backbone=net), and then set net.fc = head."
            )
        if not trained and checks.enabled() and torch.is_grad_enabled():
            self._idle_calls += 1
            if self._idle_calls == k.IDLE_CALLS:
                checks.warn(
                    f"The head has been called {k.IDLE_CALLS} times with gradients on, but has "
                    "learned nothing: no optimiser trains it. Call head.update(features, y) in the "
                    "training loop, or head.fit(...) before it."
                )

    def on_targets(self, deviations: Tensor) -> None:
        """For the targets of a model with the squared loss, as it sees them."""
        if (
            not self._wild_target
            and len(deviations)
            and (worst := deviations.abs().max()) > k.WILD_TARGET
        ):
            checks.warn(
                f"A target lies {worst.item():.3g} deviations from those that the settings were "
                "chosen on, and the squared loss lets it pull the whole model. If it is an "
                'outlier, drop it, or use TKernelHead with settings={"loss": "huber"}.'
            )
            self._wild_target = True

"""Warnings and errors for uses of a head that would otherwise fail silently."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from torch import Tensor

from .._torch import checks
from .._torch.guards import with_cleanup

P = ParamSpec("P")
T = TypeVar("T")


def with_head_remedies(method: Callable[P, T]) -> Callable[P, T]:
    """Reword the inner model's errors, whose remedies name arguments that a head does not have."""

    @wraps(method)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        try:
            return method(*arguments, **options)
        except checks.ModelTooLargeError as error:
            remedy = (
                "Use fewer outputs or epochs, or give settings a lower degree or fewer components."
            )
            raise checks.ModelTooLargeError(error.cause, remedy) from None
        except checks.DivergenceError as error:
            remedy = (
                "Rows that were not checked may have held NaN. Call reset(), or load a checkpoint."
            )
            raise checks.DivergenceError(error.cause, remedy) from None

    return call


class UsageWarnings:
    """Gives each warning once. None of this is saved, and none of it changes what is learned."""

    def __init__(self) -> None:
        self.topics: set[str] = set()  # that have had their warning
        self._backbone_thread: int | None = None  # the thread that is running `fit`'s backbone

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.topics:
            checks.warn(message)
            self.topics.add(topic)

    def watching(self, backbone: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """Wrap `backbone`, so that `on_forward` can tell if it calls the head."""

        def run(x: Tensor) -> Tensor:
            self._backbone_thread = threading.get_ident()
            return backbone(x)

        return lambda x: with_cleanup(
            lambda: run(x), lambda: setattr(self, "_backbone_thread", None)
        )

    def on_forward(self) -> None:
        if self._backbone_thread is not None and self._backbone_thread == threading.get_ident():
            raise ValueError(
                "The backbone runs this head, which would then learn its own outputs. Pass only "
                "the layers before it: set net.fc = nn.Identity(), call head.fit(..., "
                "backbone=net), and then set net.fc = head."
            )

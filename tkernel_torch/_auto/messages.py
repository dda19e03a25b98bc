"""Warnings and errors for uses of a head that would otherwise fail silently."""

import threading
from collections.abc import Callable, Sequence
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from .._torch import checks
from .._torch.guards import with_cleanup

P = ParamSpec("P")
T = TypeVar("T")
_MAX_UNTRAINED_CALLS = 10  # with gradients on, after which an untrained head warns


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
        self.column_names: list[str] | None = None
        self.topics: set[str] = set()  # that have had their warning
        self._untrained_calls = 0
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

    def on_forward(self, *, trained: bool) -> None:
        if self._backbone_thread is not None and self._backbone_thread == threading.get_ident():
            raise ValueError(
                "The backbone runs this head, which would then learn its own outputs. Pass only "
                "the layers before it: set net.fc = nn.Identity(), call head.fit(..., "
                "backbone=net), and then set net.fc = head."
            )
        if not trained and checks.enabled() and torch.is_grad_enabled():
            self._untrained_calls += 1
            if self._untrained_calls == _MAX_UNTRAINED_CALLS:
                checks.warn(
                    f"The head has been called {_MAX_UNTRAINED_CALLS} times with gradients on, but "
                    "has learned nothing: no optimiser trains it. Use TKernelLayer in such a loop, "
                    "or call head.update(features, y) in it, or head.fit(...) before it."
                )

    def on_outlier_target(self, deviations: float | None) -> None:
        if deviations is not None:
            self.warn_once(
                "target",
                f"A target lies {deviations:.3g} deviations from those that the settings were "
                "chosen on, and the squared loss lets it pull the whole model. If it is an "
                'outlier, drop it, or use TKernelHead with settings={"loss": "huber"}.',
            )

    def on_drifted_features(self, scale_change: float) -> None:
        self.warn_once(
            "features",
            f"The features have drifted: they lie {scale_change:.2g} times as far from the "
            "centre as those that the head was set up on. Only update() renews the model; if "
            "the backbone has changed, call reset() before fit().",
        )

    def on_absent_classes(self, absent: Sequence[int], names: Sequence[str] | None) -> None:
        shown = [repr(names[i]) if names and i < len(names) else str(i) for i in absent[:5]]
        self.warn_once(
            "absent",
            f"These rows lack {len(absent)} of the classes that the head knows ({', '.join(shown)}"
            f"{', ...' * (len(absent) > 5)}), and fit will make it forget them. To add a few rows "
            "or a class, call teach(); to go on with all classes, fit on rows of all.",
        )

    def on_sorted_classes(self) -> None:
        self.warn_once(
            "classes",
            "The classes come in turn, so the model will forget the earlier ones. Shuffle the "
            "rows, or keep some for replay by building it with memory=8192. If the earlier classes "
            "are gone for good, start afresh.",
        )

    def on_runaway_columns(self, columns: Sequence[int]) -> None:
        known = self.column_names
        names = [str(i) if known is None else repr(known[i]) for i in columns[:10]]
        more = f" and {len(columns) - 10} more" * (len(columns) > 10)
        self.warn_once(
            "columns",
            f"Renewal cannot keep up with column{'s' * (len(columns) > 1)} {', '.join(names)}"
            f"{more}, whose values leave their range as soon as a model has been set up for it. "
            "Drop such as times and counters, or pass their differences or logarithms.",
        )

"""A learning curve in one call."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from ._data.inputs import as_inputs, as_tensor
from ._math.schedules import log_steps
from ._sgd.model import TKernelSGD
from ._storage.model import engine_of
from ._torch.display import clock
from .maps import _chain as chains

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["learning_curve"]


class LearningCurve(NamedTuple):
    n: list[int]
    error: list[float]
    seconds: list[float]


def learning_curve(
    model: Any,
    x: Any,
    y: Any,
    test_x: Any,
    test_y: Any,
    *,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> LearningCurve:
    """Stream `x` and `y` through `model.update`, and draw the test error against the samples seen.

    The error is the share misclassified for integer labels, and otherwise the mean squared error.
    The curve goes on `ax`, or on the current axes, so that several calls make one figure.
    """
    x = as_inputs(x)
    y = as_tensor(y, "y")
    test_x = as_inputs(test_x)
    test_y = as_tensor(test_y, "test_y")
    if not 0 < len(x) == len(y) or not 0 < len(test_x) == len(test_y):
        raise ValueError(
            "Pass at least one training row and one test row, and one target for each."
        )
    if (
        isinstance(model, TKernelSGD)
        and model.input_map is not None
        and chains.unfitted(model.input_map)
    ):
        chains.fit(model.input_map, x, engine_of(model).space.like)
    device = next(model.buffers()).device
    curve, done, seconds = LearningCurve([], [], []), 0, 0.0
    for n in log_steps(len(x), first=10):
        start = clock(device)
        model.update(x[done:n], y[done:n])
        done, seconds = n, seconds + clock(device) - start
        values = model(test_x).detach().to(test_y.device)
        errors = (
            (values - test_y.view_as(values)).square()
            if test_y.is_floating_point()
            else values.argmax(1) != test_y
        )
        curve.n.append(model.samples_seen)
        curve.error.append(errors.mean(dtype=torch.float32).item())
        curve.seconds.append(seconds)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.gca()
    ax.loglog(curve.n, curve.error, ".-", label=label)
    ax.set(
        xlabel="samples",
        ylabel="mean squared error" if test_y.is_floating_point() else "share misclassified",
    )
    if label:
        ax.legend()
    return curve

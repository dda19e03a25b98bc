"""Learning curves, spectra and mistakes, each in one call. Several calls may share their axes."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from ._data.inputs import as_inputs, as_tensor
from ._data.labels import string_labels
from ._math.schedules import log_steps
from ._sgd.model import TKernelSGD
from ._storage.model import engine_of
from ._torch.checks import whole_number
from ._torch.display import clock
from .maps import _chain as chains

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

__all__ = ["learning_curve", "mistakes", "spectrum"]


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
    average: bool = True,
    slope: float | None = None,
) -> LearningCurve:
    """Stream `x` and `y` through `model.update`, and draw the test error against the samples seen.

    The error is the share misclassified for integer labels, and otherwise the mean squared error.
    The curve goes on `ax`, or on the current axes, so that several calls make one figure. Without
    `average` it is the last iterate's. A `slope` such as -0.8 adds the dashed line n^slope.
    """
    x, test_x = as_inputs(x), as_inputs(test_x)
    y, test_y = as_tensor(y, "y"), as_tensor(test_y, "test_y")
    if not 0 < len(x) == len(y) or not 0 < len(test_x) == len(test_y):
        raise ValueError("Pass at least one training row and one test row, each with a target.")
    chain, is_regression = getattr(model, "input_map", None), test_y.is_floating_point()
    if isinstance(model, TKernelSGD) and chain is not None and chains.unfitted(chain):
        chains.fit(chain, x, engine_of(model).space.like)
    device = next(model.buffers()).device
    curve, done, seconds = LearningCurve([], [], []), 0, 0.0
    for n in log_steps(len(x), first=10):
        start = clock(device)
        model.update(x[done:n], y[done:n])
        done, seconds = n, seconds + clock(device) - start
        values = model(test_x, average=average).detach().to(test_y.device)
        errors = values - test_y.view_as(values) if is_regression else values.argmax(1) != test_y
        curve.n.append(model.samples_seen)
        curve.error.append(errors.float().square().mean().item())
        curve.seconds.append(seconds)
    ax = ax or _pyplot().gca()
    ax.loglog(curve.n, curve.error, ".-", label=label)
    if slope is not None:
        n_values = np.array(curve.n[len(curve.n) // 3 :])
        line = curve.error[-1] * (n_values / n_values[-1]) ** slope
        ax.loglog(n_values, line, "k--", label=f"slope {slope:.2f}")
    measure = "mean squared error" if is_regression else "share misclassified"
    ax.set(xlabel="samples", ylabel=measure)
    if label or slope is not None:
        ax.legend()
    return curve


def _pyplot() -> Any:
    import matplotlib.pyplot as plt

    return plt


def spectrum(model: Any, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the `spectrum` of a `TKernelSGD`, a field or a head's model, summed over its outputs."""
    found = (model if hasattr(model, "spectrum") else model.model).spectrum()
    power = torch.as_tensor(found).cpu().double().reshape(len(found), -1).sum(1).numpy()
    ax = ax or _pyplot().gca()
    ax.semilogy(np.arange(len(power)), power, "o-", label=label)
    ax.set(xlabel="harmonic degree", ylabel="mean square")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if label:
        ax.legend()
    return ax


def mistakes(model: Any, x: Any, y: Any, *, count: int = 24) -> "Figure":
    """Draw the `count` images that `model` is most confidently wrong about.

    `x` holds (n, H, W) or (n, C, H, W) images, or square ones as flat rows, and `y` their labels.
    """
    x, count = as_tensor(x, "x"), whole_number("count", count, 1)
    outputs = model(x).detach().cpu()
    names = np.array(getattr(model, "classes", None) or range(outputs.shape[1])).astype(str)
    labels = string_labels(y)
    labels = names[as_tensor(y, "y").cpu().numpy()] if labels is None else labels
    if labels.shape != (len(x),) or (x.ndim == 2 and math.isqrt(x.shape[1]) ** 2 != x.shape[1]):
        raise ValueError("Pass images, or square ones as flat rows, and one label for each.")
    # A plain model's values estimate probabilities, and others give logits.
    has_values = isinstance(model, TKernelSGD) and not engine_of(model).loss.probabilities
    chances = (outputs.clamp(0, 1) if has_values else outputs.softmax(1)).amax(1).numpy()
    guesses = names[outputs[:, : len(names)].argmax(1).numpy()]
    wrong = np.flatnonzero(guesses != labels)
    wrong = wrong[np.argsort(-chances[wrong], kind="stable")[:count]]
    figure = _pyplot().figure(figsize=(11, 1.7 * max(-(-len(wrong) // 8), 1)), layout="constrained")
    answers = [(labels[i], guesses[i], chances[i]) for i in wrong]
    draw_mistakes(figure, [x[i] for i in wrong], answers, 8)
    return figure


def draw_mistakes(
    figure: "FigureBase", images: list[Any], answers: list[tuple[str, str, float]], columns: int
) -> None:
    """A grid of images, each under its label, the prediction and its probability."""
    title = "the most confident mistakes: label, then prediction"
    figure.suptitle(title if images else "no mistakes")
    for place, (image, (label, guess, chance)) in enumerate(zip(images, answers, strict=True), 1):
        pixels = as_tensor(image, "x").detach().cpu().double().numpy()
        pixels = pixels.reshape(math.isqrt(len(pixels)), -1) if pixels.ndim == 1 else pixels
        pixels = np.moveaxis(pixels, 0, 2) if pixels.ndim == 3 and len(pixels) in (1, 3) else pixels
        ax = figure.add_subplot(-(-len(images) // columns), columns, place)
        ax.imshow((pixels - pixels.min()) / (np.ptp(pixels) or 1), cmap="gray")
        ax.set_title(f"{label:.14}\n{guess:.14} ({chance:.0%})", fontsize=8, parse_math=False)
        ax.set_axis_off()

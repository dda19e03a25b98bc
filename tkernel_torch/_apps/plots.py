"""Figures for the command line. They use no pyplot, so they need no display."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from ..plotting import draw_mistakes
from .datasets import DataSet

_MISTAKES = 24  # that are drawn


def _picture(data: DataSet, mistake: dict[str, Any]) -> Any:
    if data.preprocessing.backbone:
        return np.asarray(data.preprocessing.opened(data.files[mistake["index"]], 128))
    return data.test_x[mistake["index"]].view(data.preprocessing.shape)


def training_report(
    data: DataSet, curve: list[tuple[float, float]], guesses: Tensor, mistakes: list[dict[str, Any]]
) -> Figure:
    """Accuracy against time and the confusion matrix, above the first `mistakes`."""
    classes, mistakes = data.class_names, mistakes[:_MISTAKES]
    figure = Figure(figsize=(11, 8), layout="constrained", dpi=130)
    upper, lower = map(figure.add_subfigure, figure.add_gridspec(2, height_ratios=[3, 2]))  # type: ignore[call-overload]
    left, right = upper.subplots(1, 2)
    answers = [(m["label"], m["predicted"], m["probability"]) for m in mistakes]
    draw_mistakes(lower, [_picture(data, m) for m in mistakes], answers, 12)
    seconds, accuracy = np.array(curve).T
    left.semilogx(seconds, 100 * accuracy, "o-")
    left.xaxis.set_major_formatter("{x:.3g}")
    left.xaxis.set_minor_formatter("{x:.3g}" if seconds.max() < 10 * seconds.min() else "")
    left.set(xlabel="training time (s)", ylabel="test accuracy (%)")
    left.set_title(f"{data.name}: {accuracy[-1]:.2%} in {seconds[-1]:.1f} s", parse_math=False)
    left.grid(alpha=0.3, which="both")

    counts = np.zeros((len(classes), len(classes)), np.int64)
    np.add.at(counts, (data.test_y.numpy(), guesses.numpy()), 1)
    shade = np.log1p(counts)
    right.imshow(shade, cmap="Blues")
    for (row, column), count in np.ndenumerate(counts) if len(classes) <= 20 else ():
        colour = "white" if shade[row, column] > 0.6 * shade.max() else "black"
        right.text(column, row, str(count), ha="center", va="center", color=colour, fontsize=8)
    places = range(0, len(classes), -(-len(classes) // 30))
    names = [classes[place][:20] for place in places]
    right.set_xticks(places, names, rotation=45 if len(names[0]) > 1 else 0, parse_math=False)
    right.set_yticks(places, names, parse_math=False)
    right.set(xlabel="predicted", ylabel="true", title="confusion matrix")
    return figure

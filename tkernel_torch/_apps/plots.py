"""Figures for the command line. They use no pyplot, so they need no display."""

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor


def training_report(
    name: str, curve: list[tuple[float, float]], truth: Tensor, guesses: Tensor, classes: list[str]
) -> Figure:
    """Accuracy against time, beside the confusion matrix."""
    figure = Figure(figsize=(11, 4.8), layout="constrained", dpi=130)
    left, right = figure.subplots(1, 2)
    seconds, accuracy = np.array(curve).T
    left.semilogx(seconds, 100 * accuracy, "o-")
    left.set(xlabel="training time (s)", ylabel="test accuracy (%)")
    left.set_title(f"{name}: {accuracy[-1]:.2%} in {seconds[-1]:.1f} s")
    left.grid(alpha=0.3, which="both")

    counts = np.zeros((len(classes), len(classes)), np.int64)
    np.add.at(counts, (truth.numpy(), guesses.numpy()), 1)
    shade = np.log1p(counts)
    right.imshow(shade, cmap="Blues")
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shade[row, column] > 0.6 * shade.max() else "black"
        right.text(column, row, str(count), ha="center", va="center", color=colour, fontsize=8)
    right.set_xticks(range(len(classes)), classes, rotation=45 if len(classes[0]) > 1 else 0)
    right.set_yticks(range(len(classes)), classes)
    right.set(xlabel="predicted", ylabel="true", title="confusion matrix")
    return figure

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
    left.set_title(f"{name}: {accuracy[-1]:.2%} in {seconds[-1]:.1f} s", parse_math=False)
    left.grid(alpha=0.3, which="both")

    counts = np.zeros((len(classes), len(classes)), np.int64)
    np.add.at(counts, (truth.numpy(), guesses.numpy()), 1)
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

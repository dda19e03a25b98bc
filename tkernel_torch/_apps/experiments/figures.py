"""An example's figure: error against samples and against time."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .examples import Example

# By the start of a method's name. Variants of one method share its colour and differ in marker.
_COLOURS = {
    "T-": "#0072B2",
    "kernel SGD, spline s = 1": "#E69F00",
    "kernel SGD, spline s = 2": "#8C564B",
    "kernel SGD, Gaussian": "#D55E00",
    "kernel SGD, Matern 3/2": "#CC79A7",
    "kernel SGD, Matern 5/2": "#009E73",
    "sparse GP": "#7B52AB",
    "FALKON": "#56B4E9",
    "EigenPro": "#999933",
    "SGD, constant": "#AA3377",
    "SGD, decaying": "#777777",
}
_STYLES = ("o-", "s--", "^:")


def draw(example: Example, result: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10, 5.2), layout="constrained", dpi=90)
    left, right = figure.subplots(1, 2, sharey=True)
    used: list[str] = []
    for curve in result["curves"]:
        colour = next(c for start, c in _COLOURS.items() if curve["method"].startswith(start))
        style = _STYLES[used.count(colour)]
        used.append(colour)
        detail = f"{curve['repeats']} run{'s' * (curve['repeats'] > 1)}"
        if example.slope is None:
            detail = f"stores {curve['stored_numbers']:,}"
        label = f"{curve['method']} ({detail})"
        for axes, key in ((left, "n"), (right, "seconds")):
            axes.loglog(curve[key], curve["error"], style, c=colour, markersize=3.5, label=label)
    if example.slope is not None:
        ours = [curve for curve in result["curves"] if curve["method"].startswith("T-")]
        best = min(ours, key=lambda curve: curve["error"][-1])
        n = np.array(best["n"], float)
        line = 0.6 * best["error"][-1] * (n / n[-1]) ** float(example.slope)
        left.loglog(n, line, "k-.", linewidth=1, label=f"theory: slope {example.slope}")
    left.set(xlabel="samples", ylabel=example.problem.measure)
    right.set(xlabel="training time (s)")
    for axes in (left, right):
        axes.grid(alpha=0.3)

    notes = [example.paper_size]
    if len({curve["n"][-1] for curve in result["curves"]}) > 1:
        notes.append("The slower methods are scaled down to fewer samples.")
    if any(m.grid and max(map(len, m.grid.values())) > 1 for m in example.methods):
        notes.append("Settings that the paper leaves open are ours, chosen on validation data.")
    note = textwrap.fill(" ".join(filter(None, notes)), 125)
    figure.suptitle(f"Example {result['example']}: {example.title}\n{note}".strip(), fontsize=10)
    figure.legend(handles=left.get_lines(), loc="outside lower center", ncols=3, fontsize=8.5)
    return figure

"""The README's plot."""

import itertools

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import Bbox

PLACES = [(0, 7), (0, -7), (7, -7), (-7, 7), (8, 0), (-8, 0), (-7, -7), (7, 7), (0, 18), (0, -18)]


def _label(axes, text, point, colour, taken):
    """Put `text` at the first place beside `point` that is free, and take that place."""
    for right, up in PLACES:
        label = axes.annotate(
            text,
            point,
            (right, up),
            textcoords="offset points",
            size=8,
            color=colour,
            ha="center" if right == 0 else "left" if right > 0 else "right",
            va="center" if up == 0 else "bottom" if up > 0 else "top",
        )
        box = label.get_window_extent()
        inside = all(axes.bbox.contains(*corner) for corner in box.corners())
        crosses = any(
            line.get_path().transformed(line.get_transform()).intersects_bbox(box, False)
            for line in axes.lines
        )
        if (right, up) == PLACES[-1] or (inside and not crosses and not box.count_overlaps(taken)):
            taken.append(box)
            return
        label.remove()


def accuracy_against_time(panels, path):
    """`panels` is {title: {method: {label: (seconds, accuracy, ...)}}}."""
    figure = Figure(figsize=(10, 4.2), layout="constrained", dpi=110)
    FigureCanvasAgg(figure)
    drawn = dict(
        zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True)
    )
    for axes, (title, curves) in drawn.items():
        for (method, points), marker in zip(curves.items(), itertools.cycle("os^Dvx")):
            took, score = zip(*((p[0], 100 * p[1]) for p in points.values()), strict=True)
            axes.semilogx(took, score, marker + "-" * (len(took) > 1), label=method)
        axes.set(title=title, xlabel="training time (s)", ylabel="test accuracy (%)")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
        axes.margins(0.18, 0.14)
        axes.grid(alpha=0.3)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, fontsize=9
    )
    figure.canvas.draw()
    figure.set_layout_engine("none")
    for axes, (_, curves) in drawn.items():
        points = [axes.transData.transform(p) for line in axes.lines for p in line.get_xydata()]
        taken = [Bbox([point - 4, point + 4]) for point in points]
        for line, labels in zip(axes.lines, curves.values(), strict=True):
            for text, point in zip(labels, line.get_xydata(), strict=True):
                if text:
                    _label(axes, text, point, line.get_color(), taken)
    figure.savefig(path)

"""What a stream has been like, and whether its latest rows still are. It only detects."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._storage.records import damaged, read_record, require_shapes
from ..state import HeadState
from .errors import ErrorHistory
from .scoring import PROBED, WindowScores

_STRAY_MARGIN = 0.25  # of a column's range: so far beyond its extremes, a value is a stray
_STRAY_FADING = 0.875  # of the strays' count, per probe
_STRAY_CHANCE, _FEWEST_STRAYS = 1e-8, 20  # a false alarm's chance, and an alarm's least count
_WIDER, _NARROWER = 1.5, 2.5  # how far a probe's median radius may lie beyond the quartiles
_PLANNED_RADIUS = 2.0  # at a mean of 1, no median is higher


class InputRange(NamedTuple):
    """Where the inputs lay when the model was set up. What is unknown, the first probe says."""

    bounds: Tensor  # (2, width) on the CPU, the columns' extremes; or empty
    strays: Tensor  # (width,), a fading count of the rows that lay well outside them
    rows: int  # from which the bounds were taken
    quartiles: list[float]  # of the radii; or empty

    @classmethod
    def unknown(cls, like: Tensor) -> "InputRange":
        return cls(like.new_empty(0, device="cpu"), like.new_empty(0, device="cpu"), 0, [])

    def including(self, x: Tensor, radii: Tensor | None) -> "InputRange":
        """With the rows `x` as normal too, and with `radii` as the only normal ones."""
        bounds = torch.stack(x.flatten(1).aminmax(dim=0)).to(self.bounds)
        if self.rows:
            bounds = torch.stack(torch.cat([self.bounds, bounds]).aminmax(dim=0))
        quartiles = [] if radii is None else np.quantile(radii.cpu(), [0.25, 0.75]).tolist()
        return InputRange(bounds, torch.zeros_like(bounds[0]), self.rows + len(x), quartiles)

    def outside(self, x: Tensor) -> Tensor:
        """For each column, the share of the flat rows `x` that lie well outside its bounds."""
        if not self.rows:
            return self.strays
        low, high = self.bounds
        margin = _STRAY_MARGIN * (high - low) + 1e-5 * high.abs()
        return ((x < low - margin) | (x > high + margin)).to(low).mean(0)

    def change_of_scale(self, radii: Tensor) -> float:
        """How many times too far out or in rows with these `radii` lie; 1 if they are normal."""
        (low, high), median = self.quartiles or (0.0, _PLANNED_RADIUS), radii.median().item()
        if median > _WIDER * high > 0:
            return math.sqrt(median / high)
        return math.sqrt(median / low) if median < low / _NARROWER else 1.0

    def after(self, probe: WindowScores) -> tuple["InputRange", bool]:
        """With a probe's rows; and whether the inputs have moved."""
        moved = self.change_of_scale(probe.radii) != 1
        if not self.rows:
            return self.including(probe.x, probe.radii), moved
        strays = _STRAY_FADING * self.strays + len(probe.x) * self.outside(probe.x)
        # Among exchangeable rows, each extreme is a new one's with this chance.
        probed = PROBED / (1 - _STRAY_FADING)
        most = math.log(_STRAY_CHANCE / len(strays)) / math.log(probed / (probed + self.rows))
        quartiles = self.quartiles or self.including(probe.x, probe.radii).quartiles
        moved = moved or strays.max().item() > max(most, _FEWEST_STRAYS)
        return self._replace(strays=strays, quartiles=quartiles), moved


class DriftSignals(NamedTuple):
    moved: bool  # the inputs have left their range
    risen: bool  # the error on new rows is higher than it was
    level: float  # the error from which it rose, if that is known
    lags: bool  # the last iterate beats the mean, in a stream that is known to change
    pull: float  # the share of its weight that the mean should lose


class DriftDetector(NamedTuple):
    inputs: InputRange
    errors: ErrorHistory
    quiet: int = 0  # steps from the last change to the last review
    nature: str = "unknown"  # "steady" while its errors are as they were, then "changing"
    suspects: tuple[int, ...] = ()  # the columns that had left their bounds at the last renewal
    streak: int = 0  # at how many renewals in a row

    def after(self, probe: WindowScores, averaged: int) -> tuple["DriftDetector", DriftSignals]:
        """With a probe of a model whose mean holds `averaged` iterates; and what that shows."""
        (inputs, moved), errors = self.inputs.after(probe), self.errors.after(probe.errors)
        level, lags = errors.risen_from(probe.variance), errors.lags()
        risen = level is not None or (lags and self.nature == "unknown")
        nature = "changing" if moved or risen else self.nature
        pull = errors.pull(2 * averaged < self.quiet)
        signs = DriftSignals(moved, risen, level or 0.0, lags and nature == "changing", pull)
        return self._replace(inputs=inputs, errors=errors, nature=nature), signs

    def accepting(self, x: Tensor, probe: WindowScores) -> "DriftDetector":
        """The stream as it is now, with the rows `x`, counts as normal."""
        inputs = self.inputs.including(x, probe.radii)
        return self._replace(inputs=inputs, errors=self.errors.latest(), quiet=0)

    def blaming(self, probe: WindowScores) -> "DriftDetector":
        """At a renewal: note the columns that have left their bounds, and if they did so before."""
        columns = (self.inputs.outside(probe.x) > 0.5).nonzero()[:, 0].tolist()
        again = sorted(set(columns) & set(self.suspects)) if self.streak else []
        streak = self.streak + 1 if again else int(bool(columns))
        return self._replace(suspects=tuple(again or columns), streak=streak)

    def saved(self) -> dict[str, Any]:
        bounds, strays, rows, quartiles = self.inputs
        record = {"rows": rows, "quartiles": quartiles, "errors": self.errors.sums}
        record |= {"quiet": self.quiet, "nature": self.nature}
        record |= {"suspects": list(self.suspects), "streak": self.streak}
        return {"monitor": record, "monitor_bounds": bounds, "monitor_strays": strays}

    @classmethod
    def read(cls, state: HeadState, like: Tensor, width: int | None) -> "DriftDetector":
        require_shapes(state, monitor_bounds=(2, width), monitor_strays=(width,))
        rows, quartiles, sums, quiet, nature, suspects, streak = read_record(
            state.monitor,
            rows=int,
            quartiles=list,
            errors=list,
            quiet=int,
            nature=str,
            suspects=list,
            streak=int,
        )
        table, ends = np.array(sums, float), np.array(quartiles, float)
        if ends.shape not in ((0,), (2,)) or (
            sums and (table.shape[1:] != (7,) or table[:, 0].min() <= 0)
        ):
            raise damaged("the history of its stream cannot be read")
        tensors = (
            t.to("cpu", like.dtype, copy=True) for t in (state.monitor_bounds, state.monitor_strays)
        )
        inputs = InputRange._make([*tensors, rows, quartiles])
        return cls(inputs, ErrorHistory(sums), quiet, nature, tuple(suspects), streak)

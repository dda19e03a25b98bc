"""The one description of a head's normal input. It is kept on the CPU."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._math.robust import rounded_outwards
from ..._torch.transfer import move
from .class_stats import ClassStats, in_dtype

# A low largest value is the better sign of a row between classes. So a row's distance gets a lower
# weight, until it is this many deviations above the usual. Without class means it says less still.
_NEAR_WEIGHT, _UNLABELLED_WEIGHT, _FAR_DEVIATIONS = 0.5, 0.01, 2.5
_NOTHING = torch.empty(0, device="cpu")


class InputStats(NamedTuple):
    """Whatever has not been measured is empty or None."""

    classes: ClassStats | None = None  # of the features, which follow the user's map
    # These are of the inputs, before any map.
    row_shape: tuple[int, ...] = ()
    rows: int = 0
    bounds: Tensor = _NOTHING  # (2, width) extremes of each column
    moments: Tensor = _NOTHING  # (2, width) mean and deviation of each column
    extent: tuple[float, ...] = ()  # the least value, the largest, and the least span of a row
    # These are of n validation rows, the latest last.
    reference: Tensor = _NOTHING  # (n, 2) largest model value and distance, for `familiarity`
    residuals: Tensor = _NOTHING  # (n, C) absolute errors in regression, standardised
    score: float | None = None  # accuracy or R^2

    def including(self, inputs: Tensor, memory: int) -> "InputStats":
        """With these (n, ...) `inputs` on the CPU. The moments cover about `memory` rows."""
        rows, total = inputs.flatten(1), self.rows + len(inputs)
        ends, mean = torch.cat([self.bounds, rows]), rows.mean(0)
        moments = torch.stack([mean, (rows - mean).square_().mean(0).sqrt_()]).nan_to_num_()
        if len(self.moments):
            moments = self.moments.lerp(moments, min(len(rows) / min(total, memory), 1))
        bounds, spans = torch.stack([ends.amin(0), ends.amax(0)]), rows.amax(1) - rows.amin(1)
        narrowest = min([spans.nan_to_num().min().item(), *self.extent[2:]])
        extent = bounds.min().item(), bounds.max().item(), narrowest
        known = self._replace(row_shape=tuple(inputs.shape[1:]), rows=total)
        return known._replace(bounds=bounds, moments=moments, extent=extent)

    def with_scores(self, values: Tensor, distances: Tensor, errors: Tensor | None) -> "InputStats":
        """With further new rows' (n, C) `values`, (n,) `distances` and, in regression, `errors`."""
        largest = values.amax(1) if errors is None else torch.zeros_like(distances)
        reference = torch.cat([self.reference, torch.stack([largest, distances.to(largest)], 1)])
        residuals = self.residuals if errors is None else torch.cat([self.residuals, errors.abs()])
        return self._replace(reference=reference, residuals=residuals)

    def with_latest_scores(self, count: int) -> "InputStats":
        return self._replace(reference=self.reference[-count:], residuals=self.residuals[-count:])

    def blurred(self) -> "InputStats":
        """For a file that gives no row away, neither of a tiny class nor an extreme one."""
        if self.classes is None or not len(self.bounds):
            return self
        bounds = rounded_outwards(self.bounds).clamp(*self.extent[:2])
        return self._replace(classes=self.classes.blurred(), bounds=bounds)

    def measured_classes(self) -> ClassStats:
        if self.classes is None:
            raise ValueError(
                "The head has no statistics of its training inputs yet, which this call needs. "
                "Call fit() on a sample of them."
            )
        return self.classes

    def to(self, dtype: torch.dtype) -> "InputStats":
        stats = self._replace(classes=self.classes and self.classes.to(dtype))
        return self._make(in_dtype(v, dtype) if isinstance(v, Tensor) else v for v in stats)

    def familiarity(self, largest_values: Tensor, distances: Tensor) -> Tensor:
        """For each of (n,) rows, the share of validation rows that are less typical than it."""
        reference = move(self.reference, distances.device, distances.dtype)
        mean, std = reference.mean(0), reference.std(0)
        weight = _NEAR_WEIGHT if self.measured_classes().labels[0] >= 0 else _UNLABELLED_WEIGHT

        def typicality(pairs: Tensor) -> Tensor:
            value, distance = torch.where(std > 1e-9, (pairs - mean) / std, 0).unbind(1)
            return value - weight * distance - (distance - _FAR_DEVIATIONS).relu()

        known = typicality(reference).sort().values
        new = typicality(torch.stack([largest_values, distances], 1))
        below, up_to = (torch.searchsorted(known, new, right=right) for right in (False, True))
        return (below + up_to).to(distances.dtype) / (2 * len(known))

    def half_widths(self, coverage: float) -> Tensor:
        """The (C,) half widths of split-conformal intervals, for standardised targets."""
        rows = len(self.residuals)
        if (rank := math.ceil((rows + 1) * coverage - 1e-9)) > rows:
            needed = math.ceil(coverage / (1 - coverage) - 1e-9)
            raise ValueError(
                f"coverage={coverage:g} needs the errors of at least {needed:,} held-out rows, but "
                f"the head has {rows:,}. Lower it, or fit the head on more rows."
            )
        return self.residuals.kthvalue(max(rank, 1), 0).values

"""The one description of a head's normal input, on the CPU, and the checks against it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._math.robust import rounded_outwards
from ..._torch import checks
from ..._torch.transfer import move
from .class_stats import ClassStats, in_dtype

# A low largest value is the better sign of a row between classes. So a row's distance gets a lower
# weight, until it is this many deviations above the usual. Without class means it says less still.
_NEAR_WEIGHT, _UNLABELLED_WEIGHT, _FAR_DEVIATIONS = 0.5, 0.01, 2.5
_NOTHING = torch.empty(0, device="cpu")
_MIN_VALUES = 64  # in a row; fewer say too little about its scale
_MAX_OUTSIDE, _MAX_NARROWING = 0.05, 32
_MANY = 16  # rows whose median says something
_MAX_DISTANCE_RATIO = 3.0  # of a few rows, to the farthest validation row; for many rows it is 1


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
        parts: Any = self._replace(classes=self.classes and self.classes.to(dtype))
        return InputStats._make(in_dtype(v, dtype) if torch.is_tensor(v) else v for v in parts)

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


def require_same_scale(x: Tensor, stats: InputStats) -> None:
    """Refuse inputs of plainly another scale, such as pixels of 0 to 255 in place of 0 to 1.

    Either a twentieth of the values lie outside the training range by half of its width, or all of
    them span far less than any one training row did.
    """
    is_wide = stats.extent and min(x.numel(), stats.moments.shape[1]) >= _MIN_VALUES
    if not (is_wide and checks.enabled()) or x.is_meta:
        return
    least, most, narrowest = stats.extent
    low, high = (end.item() for end in x.detach().aminmax())
    middle, reach = (least + most) / 2, most - least
    outside = ((x - middle).abs() > reach).sum() if max(high - middle, middle - low) > reach else 0
    too_wide = outside > _MAX_OUTSIDE * x.numel()
    if (too_wide or 0 < _MAX_NARROWING * (high - low) < narrowest) and math.isfinite(high - low):
        raise ValueError(
            f"The values of x run from {low:.3g} to {high:.3g}, but the training values ran from "
            f"{least:.3g} to {most:.3g}. Scale and normalise x as those were. To skip this check, "
            "build the head with validate=False."
        )


def warn_of_mismatch(distances: Tensor, stats: InputStats) -> None:
    """Warn if most rows with these (n,) `distances` lie farther out than any validation row."""
    excess = distances.median().item() - stats.reference[:, 1].max().item()
    ratio = 1.0 if len(distances) >= _MANY else _MAX_DISTANCE_RATIO
    # The farthest of few validation rows is not very far, so the limit is higher then.
    if excess > 2 * math.log(ratio) + _MANY / len(stats.reference):
        checks.warn(
            "x is plainly unlike the training input, so the answers mean little. It may be scaled "
            "in another way, be inverted, or have its columns in another order."
        )

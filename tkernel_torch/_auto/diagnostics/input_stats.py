"""The one description of a head's normal input. It is kept on the CPU."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._torch.transfer import move
from .class_stats import ClassStats

# A low largest value is the better sign of a row between classes. So a row's distance gets a lower
# weight, until it is this many deviations above the usual. Without class means it says less still.
_NEAR_WEIGHT, _NEAR_WEIGHT_WITHOUT_CLASSES, _FAR_DEVIATIONS = 0.5, 0.01, 2.5
_RANGE_MARGIN = 0.25  # of a column's range: a value is out of range so far beyond its extremes
_MIN_PIXELS = 64
_NOTHING = torch.empty(0, device="cpu")


class ValueRange(NamedTuple):
    """Of all the numbers in some inputs."""

    low: float
    median: float
    high: float
    min_row_span: float  # the least difference between one row's largest and smallest number

    @classmethod
    def of(cls, rows: Tensor) -> "ValueRange":
        low, high = rows.aminmax(dim=1)
        return cls(
            low=low.min().item(),
            median=rows[:: -(-rows.numel() // 2**16)].flatten().median().item(),
            high=high.max().item(),
            min_row_span=(high - low).min().item(),
        )


class InputStats(NamedTuple):
    """Whatever has not been measured is empty or None."""

    classes: ClassStats | None = None  # of the features, which follow the user's map
    # These are of the inputs, before any map.
    row_shape: tuple[int, ...] = ()
    rows: int = 0  # from which the bounds were taken
    bounds: Tensor = _NOTHING  # (2, width) extremes of each column
    moments: Tensor = _NOTHING  # (2, width) mean and deviation of each column
    value_range: ValueRange | None = None
    are_pixels: bool = False  # it follows from the others, and `to` sets it
    # These are of n validation rows.
    reference: Tensor = _NOTHING  # (n, 2) largest model value and distance, for `familiarity`
    residuals: Tensor = _NOTHING  # (n, C) sorted absolute errors in regression, standardised
    score: float | None = None  # accuracy or R^2

    @classmethod
    def of(cls, classes: ClassStats, inputs: Tensor, dtype: torch.dtype) -> "InputStats":
        """`inputs` are (n, ...) rows on the CPU."""
        rows = inputs.flatten(1).double()
        return cls(
            classes=classes,
            row_shape=tuple(inputs.shape[1:]),
            rows=len(rows),
            bounds=torch.stack([rows.amin(0), rows.amax(0)]),
            moments=torch.stack([rows.mean(0), rows.std(0, correction=0)]),
            value_range=ValueRange.of(rows),
        ).to(dtype)

    def measured_classes(self) -> ClassStats:
        if self.classes is None:
            raise ValueError(
                "The head has no statistics of its training inputs yet, which this call needs. "
                "Call fit() on a sample of them."
            )
        return self.classes

    def to(self, dtype: torch.dtype) -> "InputStats":
        largest, names = torch.finfo(dtype).max, ("bounds", "moments", "reference", "residuals")
        tensors = {k: getattr(self, k).cpu().double().clamp(-largest, largest) for k in names}
        return self._replace(
            classes=self.classes and self.classes.to(dtype),
            are_pixels=self._look_like_pixels(),
            **{name: tensor.to(dtype) for name, tensor in tensors.items()},  # type: ignore[arg-type]
        )

    def _look_like_pixels(self) -> bool:
        """Whether rows could be images, in which many columns run through the same whole range."""
        if (
            self.value_range is None
            or not self.rows
            or (width := self.bounds.shape[1]) < _MIN_PIXELS
        ):
            return False
        is_square = any(math.isqrt(width // k) ** 2 * k == width for k in (1, 3))
        span, (low, high) = self.value_range.high - self.value_range.low, self.bounds
        whole = (high - low > 0.9 * span).sum().item()
        return (is_square or len(self.row_shape) > 1) and whole >= width / 4

    def widened_to(self, inputs: Tensor) -> "InputStats":
        """With bounds that hold these (n, ...) inputs too."""
        rows, dtype = inputs.flatten(1), inputs.dtype
        new = torch.stack([rows.amin(0), rows.amax(0)]).cpu()
        bounds = torch.stack(torch.cat([self.bounds, new]).aminmax(dim=0))
        values = self.value_range and self.value_range._replace(
            low=bounds.min().item(), high=bounds.max().item()
        )
        return self._replace(bounds=bounds, rows=self.rows + len(rows), value_range=values).to(
            dtype
        )

    def out_of_range(self, inputs: Tensor) -> Tensor:
        """For each column, how many of the (n, width) inputs on the CPU lie beyond its bounds."""
        if not self.rows:
            return inputs.new_zeros(inputs.shape[1])
        low, high = self.bounds
        margin = _RANGE_MARGIN * (high - low) + 1e-5 * high.abs()
        return ((inputs < low - margin) | (inputs > high + margin)).to(inputs).sum(0)

    def familiarity(self, largest_values: Tensor, distances: Tensor) -> Tensor:
        """For each of (n,) rows, the share of validation rows that are less typical than it."""
        reference = move(self.reference, distances.device, distances.dtype)
        mean, std = reference.mean(0), reference.std(0)
        weight = (
            _NEAR_WEIGHT if self.measured_classes().labels[0] >= 0 else _NEAR_WEIGHT_WITHOUT_CLASSES
        )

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
        return self.residuals[max(rank, 1) - 1]

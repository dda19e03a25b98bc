"""Summary statistics of a head's training and validation rows. They are kept on the CPU."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._math.principal import PrincipalAxes
from ..._math.products import product
from ..._torch.guards import in_full_precision
from ..._torch.transfer import move

_MAX_AXES, _ROWS_PER_AXIS = 256, 4  # the variances along further axes would be noise
_MIN_VARIANCE = 1e-3  # of the mean variance, so that rounding along a null axis is no distance
# A low largest value is the better sign of a row between classes. So its distance from the mean
# gets a small weight, until that is this many deviations above the usual distance.
_NEAR_WEIGHT, _FAR_DEVIATIONS = 0.01, 2.5
_NOTHING = torch.empty(0, device="cpu")


class LowRankGaussian(NamedTuple):
    """Probabilistic PCA: k principal axes, and one variance for all other directions."""

    mean: Tensor  # (width,)
    factors: Tensor  # (width,) scale the columns before the PCA; 0 for a constant column
    directions: Tensor  # (width, k)
    variances: Tensor  # (k + 1,)

    @classmethod
    def of(
        cls, axes: PrincipalAxes, origin: Tensor, factors: Tensor, rows: int
    ) -> "LowRankGaussian":
        """From the principal `axes` of so many `rows` of (features - origin) * factors."""
        varying = max(int(factors.count_nonzero()), 1)
        leading = axes.variances[: min(_MAX_AXES, rows // _ROWS_PER_AXIS)]
        total = axes.variances.sum() + axes.residual_variance
        residual = (total - leading.sum()) / max(varying - len(leading), 1)
        floor = _MIN_VARIANCE * total.item() / varying + 1e-30
        return cls(
            mean=origin + torch.where(factors != 0, axes.mean / factors, 0),
            factors=factors,
            directions=axes.directions[:, : len(leading)].contiguous(),
            variances=torch.cat([leading, residual[None]]).clamp(min=floor),
        )

    def distances(self, features: Tensor) -> Tensor:
        """log(1 + squared Mahalanobis distance) of each of the (n, width) `features`."""
        mean, factors, directions, variances = (
            move(t, features.device, features.dtype) for t in self
        )
        scaled = (features - mean) * factors
        along = in_full_precision(features.device, lambda: product(scaled, directions)).square()
        residual = (scaled.square().sum(1) - along.sum(1)).clamp(min=0)
        squares = (along / variances[:-1]).sum(1) + residual / variances[-1]
        return squares.nan_to_num(1e30, 1e30).add(1).log()

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, width) random features."""

        def normal(width: int) -> Tensor:
            return torch.randn(count, width, generator=generator, device="cpu").to(self.mean.dtype)

        std, noise = self.variances.sqrt(), normal(len(self.mean))
        along = normal(len(std) - 1) * std[:-1] - noise @ self.directions * std[-1]
        scaled = torch.addmm(noise, along, self.directions.T, beta=std[-1].item())
        return self.mean + torch.where(self.factors != 0, scaled / self.factors, 0)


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

    gaussian: LowRankGaussian = LowRankGaussian(_NOTHING, _NOTHING, _NOTHING, _NOTHING)
    moments: Tensor = _NOTHING  # (2, width) mean and deviation of each input column
    row_shape: tuple[int, ...] = ()
    value_range: ValueRange | None = None
    # The others are of n validation rows.
    reference: Tensor = _NOTHING  # (n, 2) largest model value and distance, for `familiarity`
    residuals: Tensor = _NOTHING  # (n, C) sorted absolute errors in regression, standardised
    score: float | None = None  # accuracy or R^2

    @classmethod
    def of(cls, gaussian: LowRankGaussian, inputs: Tensor, dtype: torch.dtype) -> "InputStats":
        """`gaussian` describes the features, and `inputs` are (n, ...) rows before any map."""
        rows = inputs.flatten(1).double()
        return cls(
            gaussian=gaussian,
            moments=torch.stack([rows.mean(0), rows.std(0, correction=0)]),
            row_shape=tuple(inputs.shape[1:]),
            value_range=ValueRange.of(rows),
        ).to(dtype)

    @property
    def measured(self) -> bool:
        return len(self.gaussian.mean) > 0

    def require_measured(self) -> None:
        if not self.measured:
            raise ValueError(
                "The head has no statistics of its training inputs yet, which this call needs. "
                "Call fit() on a sample of them, or let update() finish the warm-up."
            )

    def to(self, dtype: torch.dtype) -> "InputStats":
        def convert(tensor: Tensor) -> Tensor:
            largest = torch.finfo(dtype).max
            return tensor.to("cpu").double().clamp(-largest, largest).to(dtype)

        return self._replace(
            gaussian=LowRankGaussian._make(map(convert, self.gaussian)),
            moments=convert(self.moments),
            reference=convert(self.reference),
            residuals=convert(self.residuals),
        )

    def familiarity(self, largest_values: Tensor, distances: Tensor) -> Tensor:
        """For each of (n,) rows, the share of validation rows that are less typical than it."""
        reference = move(self.reference, distances.device, distances.dtype)
        mean, std = reference.mean(0), reference.std(0)

        def typicality(pairs: Tensor) -> Tensor:
            value, distance = torch.where(std > 1e-9, (pairs - mean) / std, 0).unbind(1)
            return value - _NEAR_WEIGHT * distance - (distance - _FAR_DEVIATIONS).relu()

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

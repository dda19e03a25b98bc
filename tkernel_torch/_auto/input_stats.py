"""What a head knows of normal rows, though it keeps none of them. All of it lies on the CPU."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._math.principal import PrincipalAxes
from .._math.products import product
from .._storage.records import damaged, read_record, require_shapes
from .._torch.guards import in_full_precision
from .._torch.transfer import move

_MOST_AXES, _ROWS_PER_AXIS = 256, 4  # of a cloud; the variances of further ones would be noise
_LEAST_VARIANCE = 1e-3  # of the mean one, so that rounding along a null axis is no distance
# Between classes the largest value tells most: a distance counts little up to so many deviations.
_NEAR_WEIGHT, _FAR = 0.01, 2.5


class LowRankGaussian(NamedTuple):
    """A Gaussian for the features: principal axes, and one variance for all that they leave out."""

    mean: Tensor  # (width,)
    factors: Tensor  # (width,), which scale the columns; 0 for a constant one
    directions: Tensor  # (width, k)
    variances: Tensor  # (k + 1,)

    @classmethod
    def of(
        cls, axes: PrincipalAxes, origin: Tensor, factors: Tensor, rows: int
    ) -> "LowRankGaussian":
        """From the `axes` of so many rows of (features - origin) * factors."""
        count, live = min(_MOST_AXES, rows // _ROWS_PER_AXIS), max(int(factors.count_nonzero()), 1)
        found, total = axes.variances[:count], axes.variances.sum() + axes.residual_variance
        rest = (total - found.sum()) / max(live - len(found), 1)
        variances = torch.cat([found, rest[None]]).clamp(
            min=_LEAST_VARIANCE * total.item() / live + 1e-30
        )
        mean = origin + torch.where(factors != 0, axes.mean / factors, 0)
        return cls(mean, factors, axes.directions[:, : len(found)].contiguous(), variances)

    @property
    def known(self) -> bool:
        return len(self.mean) > 0

    def distances(self, features: Tensor) -> Tensor:
        """The log of each row's squared distance from the centre, in deviations."""
        mean, factors, directions, variances = (
            move(t, features.device, features.dtype) for t in self
        )
        scaled = (features - mean) * factors
        along = in_full_precision(features.device, lambda: product(scaled, directions)).square()
        rest = (scaled.square().sum(1) - along.sum(1)).clamp(min=0)
        squares = (along / variances[:-1]).sum(1) + rest / variances[-1]
        return squares.nan_to_num(1e30, 1e30).add(1).log()

    def draws(self, count: int, generator: torch.Generator) -> Tensor:
        def normal(width: int) -> Tensor:
            return torch.randn(count, width, generator=generator, device="cpu").to(self.mean.dtype)

        spreads, noise = self.variances.sqrt(), normal(len(self.mean))
        along = normal(len(spreads) - 1) * spreads[:-1] - noise @ self.directions * spreads[-1]
        scaled = torch.addmm(noise, along, self.directions.T, beta=spreads[-1].item())
        return self.mean + torch.where(self.factors != 0, scaled / self.factors, 0)


class InputStats(NamedTuple):
    """A part that is not known is empty."""

    cloud: LowRankGaussian
    signs: Tensor  # (n, 2) of held-out rows: the largest of the model's values, and the distance
    errors: Tensor  # (n, C) the sizes of their errors in regression, sorted, in the model's units
    inputs: Tensor  # (2, width) the mean and the deviation of each input column
    shape: tuple[int, ...] = ()  # of a row
    extent: tuple[float, ...] = ()  # the least, median and largest input; a row's least range
    score: tuple[float, ...] = ()  # the held-out accuracy or R^2

    @classmethod
    def unknown(cls) -> "InputStats":
        nothing = torch.empty(0, device="cpu")
        return cls(LowRankGaussian(nothing, nothing, nothing, nothing), nothing, nothing, nothing)

    @classmethod
    def of(cls, cloud: LowRankGaussian, examples: Tensor, dtype: torch.dtype) -> "InputStats":
        """`examples` are inputs on the CPU."""
        rows = examples.flatten(1).double()
        inputs = torch.stack([rows.mean(0), rows.std(0, correction=0)])
        known = cls.unknown()._replace(cloud=cloud, inputs=inputs)
        return known._replace(shape=tuple(examples.shape[1:]), extent=extent(rows)).to(dtype)

    def to(self, dtype: torch.dtype) -> "InputStats":
        most = torch.finfo(dtype).max
        tensors = (
            t.to("cpu").double().clamp(-most, most).to(dtype) for t in (*self.cloud, *self[1:4])
        )
        *cloud, signs, errors, inputs = tensors
        return InputStats(LowRankGaussian(*cloud), signs, errors, inputs, *self[4:])

    def familiarity(self, largest: Tensor, distances: Tensor) -> Tensor:
        """The share of the held-out rows that look stranger than each of these."""
        signs = move(self.signs, distances.device, distances.dtype)
        centre, spread = signs.mean(0), signs.std(0)

        def normality(rows: Tensor) -> Tensor:
            value, far = torch.where(spread > 1e-9, (rows - centre) / spread, 0).unbind(1)
            return value - _NEAR_WEIGHT * far - (far - _FAR).relu()

        known, new = normality(signs).sort().values, normality(torch.stack([largest, distances], 1))
        below, up_to = (torch.searchsorted(known, new, right=right) for right in (False, True))
        return (below + up_to).to(distances.dtype) / (2 * len(known))

    def margins(self, coverage: float) -> Tensor:
        """The (C,) split-conformal half widths, in the model's units."""
        if (rank := math.ceil((len(self.errors) + 1) * coverage - 1e-9)) > len(self.errors):
            needed = math.ceil(coverage / (1 - coverage) - 1e-9)
            raise ValueError(
                f"coverage={coverage:g} needs the errors of at least {needed:,} held-out rows, but "
                f"the head has {len(self.errors):,}. Lower it, or fit the head on more rows."
            )
        return self.errors[max(rank, 1) - 1]

    def saved(self) -> dict[str, Any]:
        tensors = {f"cloud_{name}": part for name, part in self.cloud._asdict().items()}
        tensors |= {f"profile_{name}": getattr(self, name) for name in self._fields[1:4]}
        return tensors | {"profile": {name: list(getattr(self, name)) for name in self._fields[4:]}}

    @classmethod
    def read(cls, state: Any, dtype: torch.dtype) -> "InputStats":
        """From the entries that `saved` gave, as attributes."""
        cloud = LowRankGaussian(
            *(getattr(state, f"cloud_{name}") for name in LowRankGaussian._fields)
        )
        width, axes = cloud.mean.shape[:1], cloud.directions.shape[-1]
        require_shapes(
            state,
            cloud_mean=width,
            cloud_factors=width,
            cloud_directions=(*width, axes),
            cloud_variances=(axes + 1,),
        )
        require_shapes(state, profile_signs=(len(state.profile_signs), 2))
        shape, ends, score = map(
            tuple, read_record(state.profile, shape=list, extent=list, score=list)
        )
        require_shapes(state, profile_inputs=(2, math.prod(shape)))
        if len(ends) not in (0, 4) or len(score) > 1 or (cloud.variances <= 0).any():
            raise damaged("what it knows of its inputs cannot be read")
        tensors = (getattr(state, f"profile_{name}") for name in cls._fields[1:4])
        return cls._make([cloud, *tensors, shape, ends, score]).to(dtype)


def extent(rows: Tensor) -> tuple[float, ...]:
    """`InputStats.extent` of flat rows."""
    low, high = rows.aminmax(dim=1)
    middle = rows[:: -(-rows.numel() // 2**16)].flatten().median()
    return tuple(float(value) for value in (low.min(), middle, high.max(), (high - low).min()))

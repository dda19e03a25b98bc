"""A Gaussian for each class. Draws from them stand in for training rows that are not kept."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._math.principal import principal_axes
from ..._math.products import product
from ..._math.robust import constant_up_to_rounding, replace_outliers, rounded_outwards
from ..._torch.guards import in_full_precision
from ..._torch.transfer import move, to_host

UNLABELLED = -1  # the one class of a task that has none
_AXES, _SHARED_NUMBERS, _ROWS_PER_AXIS = (32, 256), 2**18, 4  # bounds on the shared axes
_MAX_OWN_AXES, _OWN_NUMBERS = 64, 2**17  # bounds on the classes' own covariances
_SHRINKAGE = 64  # rows' worth of the shared covariance, which is added to each class's own
_MIN_VARIANCE = 1e-3  # of the mean variance, so that rounding along a null axis is no distance
_KEPT_ROWS = 256  # a class does not forget until it has more rows than this
_TINY_CLASS = 8  # rows, which its statistics would come near
_OUTER_ROWS = 512  # whose outer products are built at a time


@dataclass(frozen=True, eq=False)
class ClassStats:
    """K classes of feature vectors, on the CPU. Rows add up in any order and portions.

    The classes share a covariance, as in linear discriminant analysis. It is of low rank, as in
    probabilistic PCA: k axes, and one variance for all other directions. Along the first m axes,
    each class also has a covariance of its own. "Scatter" is a sum of the outer products of
    deviations from the class means, after the `factors`.
    """

    labels: Tensor  # (K,) rising indices of outputs
    counts: Tensor  # (K,)
    means: Tensor  # (K, width)
    scatters: Tensor  # (K, m, m)
    bounds: Tensor  # (2, width) extremes of each feature
    sketch: Tensor  # (width, k) the shared scatter times `directions`
    squares: Tensor  # (width,) its diagonal
    freedom: Tensor  # () its degrees of freedom
    # These do not change as rows are added, but in `measured` and `with_new_axes`.
    factors: Tensor  # (width,) scale the features; all alike if they share a unit
    directions: Tensor  # (width, k) orthonormal
    variances: Tensor  # (k + 1,)

    @classmethod
    def empty(cls, factors: Tensor, directions: Tensor) -> "ClassStats":
        zeros, (width, axes) = factors.new_zeros, directions.shape
        labels, scatters = zeros(0).long(), zeros(0, axes, axes)
        sums = zeros(0), zeros(0, width), scatters, zeros(0, width), zeros(width, axes)
        return cls(labels, *sums, zeros(width), zeros(()), factors, directions, zeros(axes + 1) + 1)

    @classmethod
    def of(cls, features: Tensor, labels: Tensor, *, one_unit: bool) -> "ClassStats":
        """Of (n, width) `features` on any device, with (n,) `labels` on the CPU."""
        x = features if one_unit else replace_outliers(features)
        low, high = to_host(x.amin(0), x.amax(0))
        # A constant column is measured against its value, so that any real move is a distance.
        constant = constant_up_to_rounding(low, high) | (high - low < 1e-30)
        sizes = torch.where(constant, high.abs().masked_fill(high.abs() < 1e-30, 1), high - low)
        factors = torch.ones_like(sizes) if one_unit else 1 / sizes
        classes, index = labels.unique(return_inverse=True)
        rows = _deviations(x, index, len(classes))[1] * move(factors, x.device)
        rank = min(max(_SHARED_NUMBERS // x.shape[1], _AXES[0]), _AXES[1])
        rank = min(rank, (len(x) - len(classes)) // _ROWS_PER_AXIS)
        directions = principal_axes(rows, max(rank, 1), centre=False).directions[:, :rank]
        return cls.empty(factors, directions.to(factors)).including(x, labels).measured()

    def to(self, dtype: torch.dtype) -> "ClassStats":
        labels, *floats = vars(self).values()
        return ClassStats(labels, *(in_dtype(part, dtype) for part in floats))

    def including(self, x: Tensor, labels: Tensor) -> "ClassStats":
        """With these rows too, along the present axes. The arguments are those of `of`."""
        return in_full_precision(x.device, lambda: self._merged(x, labels))

    def _merged(self, x: Tensor, labels: Tensor) -> "ClassStats":
        labels, places = torch.cat([self.labels, labels]).unique(return_inverse=True)
        old, new = places.tensor_split([len(self.labels)])
        own = min(self.scatters.shape[1], _own_axes(labels))
        before, means, scatters = (
            part.new_zeros(len(labels), *part.shape[1:]).index_copy_(0, old, part)
            for part in (self.counts[:, None], self.means, self.scatters[:, :own, :own])
        )
        added = new.bincount(minlength=len(labels))[:, None].to(before)
        counts, moved = before + added, (before * added).nonzero()[:, 0]

        # The scatter grows by the new rows' deviations from their own means, and by the gaps
        # between those and the old means (Chan, Golub and LeVeque, 1979).
        centres, deviations = _deviations(x, new, len(labels))
        gaps = centres - move(means, x.device)
        moves = (gaps * move((before * added / counts).sqrt(), x.device))[move(moved, x.device)]
        rows = torch.cat([deviations, moves])
        rows = rows.mul_(move(self.factors, x.device)).clamp_(-1e15, 1e15)
        along = product(rows, move(self.directions, x.device))
        owners, outer = move(torch.cat([new, moved]), x.device), x.new_zeros(scatters.shape)
        for part, of in zip(along.split(_OUTER_ROWS), owners.split(_OUTER_ROWS), strict=True):
            outer.index_add_(0, of, part[:, None, :own] * part[:, :own, None])
        sums = product(rows.T.contiguous(), along), rows.square_().sum(0), outer
        gaps, sketch, squares, outer, *ends = to_host(gaps, *sums, x.amin(0), x.amax(0))
        bounds = torch.stack(torch.cat([self.bounds, torch.stack(ends)]).aminmax(dim=0))
        freedom = self.freedom + len(x) - (len(labels) - len(self.labels))
        by_class = labels, counts[:, 0], means.addcmul_(gaps, added / counts), scatters.add_(outer)
        shared = bounds, self.sketch + sketch, self.squares + squares, freedom
        return ClassStats(*by_class, *shared, self.factors, self.directions, self.variances)

    def decayed(self, decay: float, kept: float = _KEPT_ROWS) -> "ClassStats":
        """With so much of its weight left to each row. A class keeps that of `kept` rows."""
        counts = torch.maximum(decay * self.counts, self.counts.clamp(max=kept))
        scatters = self.scatters * (counts / self.counts)[:, None, None]
        shared = {name: decay * getattr(self, name) for name in ("sketch", "squares", "freedom")}
        return replace(self, counts=counts, scatters=scatters, **shared)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each feature's mean and deviation over all classes, in float64."""
        shares, gaps = (self.counts / self.counts.sum()).double(), self.means - self.means[0]
        shift = shares @ gaps.double()
        within = self.squares / self.counts.sum() / self.factors.double().square()
        return self.means[0] + shift, (within + shares @ (gaps - shift).square()).sqrt()

    def measured(self) -> "ClassStats":
        """With the variances that its scatter has along its axes, as far as the rows can tell."""
        low, high = self.bounds
        varying = max(int((~constant_up_to_rounding(low, high)).sum()), 1)
        freedom = float(self.freedom)
        along = (self.sketch * self.directions).sum(0) / max(freedom, 1)
        leading = along[: min(int(freedom) // _ROWS_PER_AXIS, varying)]
        total = self.squares.sum() / max(freedom, 1e-9)
        if not freedom:  # with one row a class, all that is known is how far the classes lie apart
            total = (self.moments()[1] * self.factors).square().sum()
        rest = (total - leading.sum()) / max(varying - len(leading), 1)
        ranges = ((high - low) * self.factors).clamp(max=1e3)
        floor = _MIN_VARIANCE * total / varying + 1e-10 * ranges.square().mean()
        variances = torch.cat([leading, rest.to(along).expand(len(along) + 1 - len(leading))])
        return replace(self, variances=variances.clamp(min=floor.item() + 1e-30))

    def with_new_axes(self, factors: Tensor, std: Tensor, rank: int) -> "ClassStats":
        """Turn to the `rank` leading axes of the shared scatter, under new `factors`.

        The sketch gives the scatter's Nystrom approximation, so each call is one round of subspace
        iteration. No column's deviation stays above `std`, which a change of scale would leave.
        """
        within = (self.squares.double() / self.freedom.clamp(min=1)).sqrt().clamp(min=1e-300)
        ratio = torch.minimum(1 / self.factors.double(), 2 * std / within) * factors
        sketch, old = self.sketch.double(), self.directions.double()
        values, vectors = torch.linalg.eigh(old.T @ sketch)
        real = values > 1e-5 * values.sum()
        unscaled = sketch @ (vectors[:, real] * values[real].rsqrt())
        root = ratio[:, None] * unscaled
        directions = principal_axes(root.T, centre=False).directions if real.any() else root
        directions = directions[:, :rank]
        if directions.shape[1] < rank:  # random ones will find the axes that no row has shown yet
            spare = np.random.default_rng(0).normal(size=(len(root), rank - directions.shape[1]))
            directions = torch.linalg.qr(torch.cat([directions, torch.from_numpy(spare)], 1))[0]

        # The classes' scatters turn along. The shared one fills what they did not cover.
        kept, own = self.scatters.shape[1], directions[:, : _own_axes(self.labels)]
        turn = (old[:, :kept].T * ratio) @ own
        uncovered = root.T @ own - (old[:, :kept].T @ unscaled).T @ turn
        shares = (self.counts[:, None, None] - 1).relu() / self.freedom.clamp(min=1)
        scatters = turn.T @ self.scatters.double() @ turn + shares * (uncovered.T @ uncovered)
        sums = {"sketch": root @ (root.T @ directions), "squares": self.squares * ratio**2}
        turned = replace(self, scatters=scatters, factors=factors, directions=directions, **sums)
        return turned.to(self.means.dtype).measured()

    def select_outputs(self, index: Tensor) -> "ClassStats | None":
        """Follow `Predictor.select_outputs`. None if no class is left."""
        index = index[index >= 0]
        unlabelled = self.labels == UNLABELLED
        if not (kept := unlabelled | torch.isin(self.labels, index)).any():
            return None
        labels = torch.searchsorted(index, self.labels).masked_fill(unlabelled, UNLABELLED)
        parts = {name: getattr(self, name)[kept] for name in ("counts", "means", "scatters")}
        return replace(self, labels=labels[kept], **parts)

    def blurred(self) -> "ClassStats":
        """For a file that gives no row away. A tiny class loses its scatter, and its mean is
        rounded to about the distance between its rows. Doing that again changes nothing."""
        if not (tiny := (self.counts < _TINY_CLASS)[:, None]).any():
            return self
        std = (self.directions.square() @ self.variances[:-1] + self.variances[-1]).sqrt()
        steps = (2 * std / self.factors / self.counts[:, None].sqrt()).log2().round().exp2()
        rounded = ((self.means / steps - 1 / 3).round() + 1 / 3) * steps
        own, freedom = self.scatters.shape[1], (self.counts[:, None, None] - 1).relu()
        scatters = (self.variances[:own].diag() * freedom).where(tiny[..., None], self.scatters)
        means, bounds = rounded.where(tiny, self.means), rounded_outwards(self.bounds)
        return replace(self, means=means, scatters=scatters, bounds=bounds)

    def distances(self, features: Tensor) -> Tensor:
        """log(1 + squared Mahalanobis distance to the nearest mean) of (n, width) `features`."""
        parts = self.counts, self.means, self.factors, self.directions, self.variances.rsqrt()
        counts, means, factors, directions, gains = (move(t, features.device) for t in parts)

        def whitened(rows: Tensor) -> Tensor:
            scaled = (rows - means[0]) * factors
            along = product(scaled, directions)
            rest = (scaled - product(along, directions.T)) * gains[-1]
            return torch.cat([along * gains[:-1], rest], 1)

        def squares() -> Tensor:  # a mean of few rows is itself off, which adds to the distance
            both = whitened(torch.cat([features, means]))
            distances = torch.cdist(both[: len(features)], both[len(features) :])
            return (distances.square_() / (1 + 1 / counts)).nan_to_num(1e30, 1e30).amin(1)

        return in_full_precision(features.device, squares).log1p()

    def _own_covariances(self) -> Tensor:
        """(K, m, m), in units in which the shared covariance is the identity.

        Each is shrunk to that as far as chance explains its distance from it (James and Stein).
        """
        own, freedom = self.scatters.shape[1], (self.counts.double() - 1)[:, None, None]
        std, identity = self.variances[:own].double().sqrt(), torch.eye(own, device="cpu")
        excess = self.scatters / std / std[:, None] / freedom.clamp(min=1) - identity
        chance = own * (own + 1) / freedom.clamp(min=1)
        real = (1 - chance / (excess.square().sum((1, 2), keepdim=True) + 1e-30)).clamp(min=0)
        return identity + excess * real * freedom / (freedom + _SHRINKAGE)

    def sample(
        self, count: int, generator: torch.Generator, shares: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """(count, width) features and their labels, in the (K,) `shares` or else in equal ones."""

        def normal(width: int) -> Tensor:
            return torch.randn(count, width, generator=generator, device="cpu").to(self.means.dtype)

        def draw() -> tuple[Tensor, Tensor]:
            ends = (torch.ones_like(self.counts) if shares is None else shares).double().cumsum(0)
            order = torch.randperm(count, generator=generator, device="cpu")
            start = torch.rand((), generator=generator, dtype=ends.dtype, device="cpu")
            places = torch.searchsorted(ends, (order + start) / count * ends[-1])
            std, own = self.variances.sqrt(), self.scatters.shape[1]
            along, noise = normal(len(std) - 1), normal(len(self.factors))
            roots = torch.linalg.cholesky_ex(self._own_covariances())[0].to(along)
            along[:, :own] = (roots[places] @ along[:, :own, None])[..., 0]
            along = along * std[:-1] - product(noise, self.directions) * std[-1]
            scaled = product(along, self.directions.T).add_(noise, alpha=std[-1].item())
            features = self.means[places] + scaled / self.factors
            return features.clamp_(*self.bounds), self.labels[places]

        return in_full_precision(self.means.device, draw)


def in_dtype(values: Tensor, dtype: torch.dtype) -> Tensor:
    """On the CPU, and clipped to what `dtype` can hold."""
    largest = torch.finfo(dtype).max
    return values.cpu().double().clamp(-largest, largest).to(dtype).contiguous()


def _own_axes(labels: Tensor) -> int:
    return min(_MAX_OWN_AXES, math.isqrt(_OWN_NUMBERS // len(labels))) * bool(labels[-1] >= 0)


def _deviations(x: Tensor, index: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """The (classes, width) means of the rows `x`, and each row's deviation from that at `index`."""
    counts = move(index.bincount(minlength=classes).clamp(min=1)[:, None], x.device, x.dtype)
    index, shifted = move(index, x.device), x - x[0]  # so that large offsets cost no digits
    centres = x.new_zeros(classes, x.shape[1]).index_add_(0, index, shifted).div_(counts)
    return centres + x[0], shifted.sub_(centres.index_select(0, index))

"""A Gaussian for each class. Draws from them stand in for training rows that are not kept."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._math.principal import principal_axes
from ..._math.products import product
from ..._math.robust import constant_up_to_rounding, replace_outliers
from ..._torch.guards import in_full_precision
from ..._torch.transfer import move, to_host

UNLABELLED = -1  # the one class of a task that has none
_AXES, _SHARED_NUMBERS, _ROWS_PER_AXIS = (32, 256), 2**18, 4  # bounds on the shared axes
_MAX_OWN_AXES, _OWN_NUMBERS = 64, 2**17  # bounds on the classes' own covariances
_SHRINKAGE = 64  # rows' worth of the shared covariance, which is added to each class's own
_COVARIANCE_ROWS = 4096  # of one batch; the means take all
_MIN_VARIANCE = 1e-3  # of the mean variance, so that rounding along a null axis is no distance
_POOL_ROWS, _OUTER_ROWS = 2048, 512


@dataclass(frozen=True, eq=False)
class ClassStats:
    """K classes of feature vectors, on the CPU. Rows may be added in any order.

    The classes share a covariance, as in linear discriminant analysis. It is of low rank, as in
    probabilistic PCA: k axes, and one variance for all other directions. Along the first m axes,
    each class also has a covariance of its own.
    """

    labels: Tensor  # (K,) rising indices of outputs
    counts: Tensor  # (K,)
    means: Tensor  # (K, width)
    scatters: Tensor  # (K, m, m) sums of the outer products of deviations from the means
    bounds: Tensor  # (2, width) extremes of each feature
    factors: Tensor  # (width,) scale the features before the PCA; all 1 if they share a unit
    directions: Tensor  # (width, k)
    variances: Tensor  # (k + 1,)

    @classmethod
    def of(cls, features: Tensor, labels: Tensor, *, one_unit: bool) -> "ClassStats":
        """Of (n, width) `features` on any device, with (n,) `labels` on the CPU."""
        width, zeros = features.shape[1], features.new_empty(0, device="cpu").new_zeros
        empty = cls(
            labels=labels[:0],
            counts=zeros(0),
            means=zeros(0, width),
            scatters=zeros(0, 0, 0),
            bounds=zeros(0, width),
            factors=zeros(width) + (1 if one_unit else 2),  # any but 1 are replaced at once
            directions=zeros(width, 0),
            variances=zeros(1),
        )
        return empty.including(features, labels)

    def to(self, dtype: torch.dtype) -> "ClassStats":
        largest, parts = torch.finfo(dtype).max, {}
        for name in (field.name for field in fields(self)[1:]):
            if (part := getattr(self, name)).dtype != dtype:
                parts[name] = part.double().clamp(-largest, largest).to(dtype)
        return replace(self, **parts) if parts else self

    def including(self, features: Tensor, labels: Tensor) -> "ClassStats":
        """With these rows too. The arguments are those of `of`."""
        merge = self.to(torch.float64)._merged  # noqa: SLF001
        merged = in_full_precision(features.device, lambda: merge(features, labels))
        return merged.to(self.means.dtype)

    def _merged(self, x: Tensor, labels: Tensor) -> "ClassStats":
        one_unit = bool((self.factors == 1).all())
        x = x if one_unit else replace_outliers(x)
        labels, places = torch.cat([self.labels, labels]).unique(return_inverse=True)
        old, new = places.tensor_split([len(self.labels)])
        added = new.bincount(minlength=len(labels)).double()[:, None]
        before = torch.zeros_like(added).index_copy_(0, old, self.counts[:, None])

        index, shifted = move(new, x.device), x - x[0]  # so that large offsets cost no digits
        centres = x.new_zeros(len(labels), x.shape[1]).index_add_(0, index, shifted)
        centres /= move(added.clamp(min=1), x.device, x.dtype)
        new_means, first, *ends = to_host(centres, x[0], x.amin(0), x.amax(0))
        means = torch.zeros_like(new_means).double().index_copy_(0, old, self.means)
        gaps, counts = new_means.double() + first - means, before + added
        low, high = torch.cat([self.bounds, torch.stack(ends)]).aminmax(dim=0)

        # A constant column is measured against its value, so that any real move is a distance.
        constant = constant_up_to_rounding(low, high) | (high - low < 1e-30)
        sizes = torch.where(constant, high.abs().masked_fill(high.abs() < 1e-30, 1), high - low)
        factors = self.factors if one_unit else 1 / sizes

        # Three kinds of rows have the whole scatter: new rows' deviations, the moves of the
        # means (Chan, Golub and LeVeque, 1979), and the old axes.
        step, moved = -(-len(x) // _COVARIANCE_ROWS), (before * added).nonzero()[:, 0]
        deviations = (shifted[::step] - centres[index[::step]]).mul_(
            move(factors * math.sqrt(step), x.device, x.dtype)
        )
        moves = (gaps * factors * (before * added / counts).sqrt())[moved]
        old_freedom, freedom = (int(n.sum()) - int(n.count_nonzero()) for n in (before, counts))
        old_axes = self.directions.T * (factors / self.factors)
        old_rows = old_axes * (old_freedom * self.variances[:-1, None]).sqrt()
        rows = torch.cat([deviations, move(torch.cat([moves, old_rows]), x.device, x.dtype)])

        rank = min(
            max(_SHARED_NUMBERS // x.shape[1], _AXES[0]), _AXES[1], freedom // _ROWS_PER_AXIS
        )
        axes = principal_axes(rows, max(rank, 1), centre=False)
        directions, varying = axes.directions[:, :rank], max(int((~constant).sum()), 1)
        leading = axes.variances[:rank] * len(rows) / max(freedom, 1)
        old_rest = self.variances[-1] * max(varying - len(old_axes), 0) * old_freedom
        total = (axes.variances.sum() + axes.residual_variance) * len(rows)
        total = (total + old_rest * (factors / self.factors).square().mean()) / max(freedom, 1)
        rest = (total - leading.sum()) / max(varying - len(leading), 1)
        floor = _MIN_VARIANCE * total / varying + 1e-10 * (sizes * factors).square().mean()

        own = directions[:, : min(_MAX_OWN_AXES, math.isqrt(_OWN_NUMBERS // len(labels)))]
        own = own[:, : own.shape[1] * bool(labels[-1] != UNLABELLED)]
        # The old scatters turn with the axes. The shared covariance fills what they did not cover.
        kept = self.scatters.shape[1]
        turn, uncovered = old_axes[:kept] @ own, old_rows[kept:] @ own
        scatters = (before - 1).clamp(min=0)[..., None] * (uncovered.T @ uncovered)
        scatters = (scatters / max(old_freedom, 1)).index_add_(
            0, old, turn.T @ self.scatters @ turn
        )
        along = rows[: len(deviations) + len(moved)] @ move(own, x.device, x.dtype)
        owners, sums = move(torch.cat([new[::step], moved]), x.device), x.new_zeros(scatters.shape)
        for part, of in zip(along.split(_OUTER_ROWS), owners.split(_OUTER_ROWS), strict=True):
            sums.index_add_(0, of, part[:, None] * part[..., None])
        return ClassStats(
            labels=labels,
            counts=counts[:, 0],
            means=means + gaps * added / counts,
            scatters=scatters + sums.cpu(),
            bounds=torch.stack([low, high]),
            factors=factors,
            directions=directions.contiguous(),
            variances=torch.cat([leading, rest[None]]).clamp(min=floor.item() + 1e-30),
        )

    def select_outputs(self, index: Tensor) -> "ClassStats | None":
        """Follow `Predictor.select_outputs`. None if no class is left."""
        index = index[index >= 0]
        unlabelled = self.labels == UNLABELLED
        if not (kept := unlabelled | torch.isin(self.labels, index)).any():
            return None
        labels = torch.searchsorted(index, self.labels).masked_fill(unlabelled, UNLABELLED)
        parts = {name: getattr(self, name)[kept] for name in ("counts", "means", "scatters")}
        return replace(self, labels=labels[kept], **parts)

    def distances(self, features: Tensor) -> Tensor:
        """log(1 + squared Mahalanobis distance to the nearest mean) of (n, width) `features`."""
        parts = (
            self.counts / (self.counts + 1),
            self.means,
            self.factors,
            self.directions,
            self.variances.rsqrt(),
        )
        shrinkage, means, factors, directions, gains = (
            move(part, features.device, features.dtype) for part in parts
        )

        def whitened(rows: Tensor) -> Tensor:
            scaled = (rows - means[0]) * factors
            along = product(scaled, directions)
            rest = (scaled - product(along, directions.T)) * gains[-1]
            return torch.cat([along * gains[:-1], rest], 1)

        def squares() -> Tensor:  # a mean of few rows is itself off, which adds to the distance
            both = whitened(torch.cat([features, means]))
            distances = torch.cdist(both[: len(features)], both[len(features) :])
            return (distances.square_() * shrinkage).nan_to_num(1e30, 1e30).amin(1)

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
        self, count: int, generator: torch.Generator, among: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """(count, width) features and their labels, evenly from the classes of the mask `among`."""

        def normal(width: int) -> Tensor:
            return torch.randn(count, width, generator=generator, device="cpu").to(self.means.dtype)

        def draw() -> tuple[Tensor, Tensor]:
            places = (torch.ones_like(self.labels) if among is None else among).nonzero()[:, 0]
            order = places[torch.randperm(len(places), generator=generator, device="cpu")]
            places = order.repeat(-(-count // len(order)))[:count]
            std, own = self.variances.sqrt(), self.scatters.shape[1]
            along, noise = normal(len(std) - 1), normal(len(self.factors))
            roots = torch.linalg.cholesky_ex(self._own_covariances())[0]
            for first, place in enumerate(order[:count].tolist() if own else ()):
                rows = slice(first, None, len(order))
                along[rows, :own] = along[rows, :own] @ roots[place].T.to(along)
            along = along * std[:-1] - noise @ self.directions * std[-1]
            scaled = torch.addmm(noise, along, self.directions.T, beta=std[-1].item())
            features = self.means[places] + scaled / self.factors
            return features.clamp_(*self.bounds), self.labels[places]

        return in_full_precision(self.means.device, draw)

    @cached_property
    def pool(self) -> tuple[Tensor, Tensor]:
        """A `sample` of the labelled classes for replay, which the statistics alone decide."""
        generator = torch.Generator().manual_seed(int(self.counts.sum()))
        return self.sample(_POOL_ROWS, generator, self.labels != UNLABELLED)

"""A sample's features under each scaling of its columns, and the projections that follow."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._math.principal import PrincipalAxes, principal_axes
from ..._math.products import product
from ..._math.robust import are_alike, constant_up_to_rounding, replace_outliers
from ..._torch.transfer import move, to_host
from ...maps._sphere import onto_sphere
from ..hyperparameters import Hyperparameters
from .budget import search_rows

_MIN_EMBEDDING_WIDTH = 64  # from so many columns, similar ranges suggest a common unit
_MIN_RESIDUAL_VARIANCE = 0.01  # of the total, for a linear kernel on it to be worth its cost
_MAX_LINEAR_REST_WEIGHT, _MAX_REST_WEIGHT = 100.0, 3.0  # above degree 1 it would starve the others


class Columns:
    """The (n, width) features of a sample. Outlying cells are left out of every statistic."""

    def __init__(self, x: Tensor, components: int, *, robust: bool) -> None:
        """If a full PCA would be slow, only so many `components` are found."""
        self.x, self.width, self.device, self.components = x, x.shape[1], x.device, components
        first_rows = x[: search_rows(self.width)]
        self.inliers = replace_outliers(first_rows) if robust else first_rows
        self.low, self.high = self.inliers.amin(0), self.inliers.amax(0)
        self.varies = ~constant_up_to_rounding(self.low, self.high)
        self.varies &= self.high - self.low > 1e3 * torch.finfo(x.dtype).tiny
        self._views: dict[str, ScaledColumns] = {}

    def view(self, scaling: str) -> "ScaledColumns":
        """`scaling` is a value of `Hyperparameters.columns`."""
        if scaling not in self._views:
            self._views[scaling] = ScaledColumns(self, scaling)
        return self._views[scaling]

    def share_a_unit(self) -> bool:
        """Whether they look like an embedding's or an image's, and not like a table's."""
        low, high = (rows := self.inliers[:512]).aminmax(dim=0)
        binary = ((rows == low) | (rows == high)).all(0) & self.varies
        if len(rows) > 2 * _MIN_EMBEDDING_WIDTH and binary.sum() > self.varies.sum() / 2:
            return False  # one-hot categories
        ranges = torch.where(self.varies, self.high - self.low, 0).cpu()
        return int(ranges.count_nonzero()) >= _MIN_EMBEDDING_WIDTH and are_alike(ranges.numpy())


class ScaledColumns:
    """The sample under one scaling. `mean`, `factors` and `axes` are in float64 on the CPU."""

    def __init__(self, columns: Columns, scaling: str) -> None:
        x, inliers, varies = columns.x, columns.inliers, columns.varies
        low, high = columns.low, columns.high
        self.asinh_state: dict[str, Tensor] = {}
        if scaling == "tamed":
            binary = ((inliers == low) | (inliers == high)).all(0)
            median = inliers[:1024].sort(0).values[min(len(inliers), 1024) // 2]
            centre = torch.where(binary, low / 2 + high / 2, median)
            size = centre.abs().masked_fill(centre.abs() < 1e-12, 1)  # for a constant column
            spread = torch.where(varies, (inliers - centre).abs_().mean(0), size)
            self.asinh_state = {"centre": centre, "spread": spread}
            inliers = ((inliers - centre) / spread).asinh_()
            low, high = inliers.aminmax(dim=0)
        # Measuring from the first row keeps the digits of columns with a large offset.
        shifted, sizes = inliers - inliers[0], torch.where(varies, high - low, 1)
        if scaling in ("deviation", "tamed"):
            unit = shifted / sizes
            std = sizes * unit.sub_(unit.mean(0)).square_().mean(0).sqrt()
            sizes = torch.where(binary, sizes / 2, std) if scaling == "tamed" else std
        factors = torch.where(varies, 1.0 if scaling == "unscaled" else 1 / sizes, 0).to(x.dtype)
        self._scaled, self._components = shifted.mul_(factors), columns.components
        shift = self._scaled.mean(0)
        self._x, self._origin, self._factors, self._shift = x, inliers[0], factors, shift
        self.factors, origin, shift = (t.double() for t in to_host(factors, inliers[0], shift))
        self.mean = origin + torch.where(self.factors != 0, shift / self.factors, 0)
        self.varying = int(self.factors.count_nonzero())

    def standardise(self, rows: Tensor) -> Tensor:
        """The sample's rows at these indices, centred and scaled, in float32."""
        x, state = self._x.index_select(0, rows), self.asinh_state
        x = x.sub_(state["centre"]).div_(state["spread"]).asinh_() if state else x
        return x.sub_(self._origin).mul_(self._factors).sub_(self._shift).float()

    @cached_property
    def variances(self) -> Tensor:
        return (self._scaled - self._shift).square_().mean(0).cpu().double()

    @cached_property
    def covariance(self) -> Tensor:
        rows = (self._scaled - self._shift).float()
        return product(rows.T.contiguous(), rows).cpu().double() / len(rows)

    @cached_property
    def axes(self) -> PrincipalAxes:
        return principal_axes(self._scaled, self._components)

    def residual_variance(self, components: int) -> float:
        """The variance that so many principal components leave out."""
        return self.axes.variances[components:].sum().item() + self.axes.residual_variance

    def rest_weight(self, params: Hyperparameters) -> float:
        """The weight under which the residual is learned as fast as the last component is."""
        residual = self.residual_variance(params.components)
        if residual <= _MIN_RESIDUAL_VARIANCE * self.residual_variance(0):
            return 0.0
        gain = self.axes.gains(params.components, params.power)[-1].item()
        limit = _MAX_REST_WEIGHT if params.degree > 1 else _MAX_LINEAR_REST_WEIGHT
        return float(f"{min(residual * (gain * params.scale) ** 2, limit):.2g}")

    def whitening(self, params: Hyperparameters) -> dict[str, Tensor]:
        """The state of a map from standardised rows. Components beyond the sample's rank are zero.

        With a linear part, the residual is rows * factors - components @ explained.
        """
        axes, count = self.axes, params.components
        matrix, gains = axes.projection(count, params.power), axes.gains(count, params.power)
        state = {"projection": pad(matrix, (0, count - matrix.shape[1]))}
        if params.rest_weight:
            residual = self.residual_variance(count)
            scale = residual**-0.5 if residual > 1e-6 * self.residual_variance(0) else 0.0
            explained = (axes.directions[:, : len(gains)] * (scale / gains)).T
            state["explained"] = pad(explained, (0, 0, 0, count - len(gains)))
            state["factors"] = torch.full_like(self.mean, scale)
        return state

    def for_raw_rows(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """The `state` of a map from standardised rows, for the model, which gets them unscaled."""
        factors = {"projection": self.factors[:, None], "factors": self.factors}
        scaled = {name: part * factors.get(name, 1) for name, part in state.items()}
        return self.asinh_state | scaled | {"mean": self.mean}


def whitened_points(x: Tensor, state: dict[str, Tensor], scale: float) -> Tensor:
    """What the model's maps make of standardised rows, given the `state` from `whitening`."""
    projection, *linear = (move(part, x.device, x.dtype) for part in state.values())
    points = onto_sphere(components := product(x, projection), scale)
    if not linear:
        return points
    return torch.cat([points, onto_sphere(x * linear[1] - product(components, linear[0]), 1)], 1)

"""A sample's columns: their scales and principal axes, and the maps that follow from a choice."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._math.principal import PrincipalAxes, principal_axes
from ..._math.products import product
from ..._math.robust import constant_up_to_rounding, replace_outliers
from ..._torch.transfer import move, to_host
from ..hyperparameters import Hyperparameters
from ..input_stats import LowRankGaussian
from .budget import sample_rows

_EMBEDDING_WIDTH = 32  # from so many columns, ranges of like size mean that they share a unit
_ONE_UNIT_RATIO = 8  # from the median range to the ninth decile, and from that to the largest
_LEAST_LEFT_OUT = 0.01  # of the variance, for which a linear kernel on the rest is worth its cost
_LARGEST_REST_WEIGHT = (100.0, 3.0)  # at degree 1, and above, where it must not starve the others


class View:
    """The sample under one scaling of its columns. Statistics are in float64 on the CPU."""

    def __init__(
        self,
        x: Tensor,
        clean: Tensor,
        ends: Sequence[Tensor],
        live: Tensor,
        columns: str,
        sought: int,
    ) -> None:
        """`clean` are the first rows of `x` without their wild cells, and lie within `ends`."""
        self.taming: dict[str, Tensor] = {}
        low, high = ends
        two_valued = ((clean == low) | (clean == high)).all(0) if columns == "tamed" else live
        if columns == "tamed":
            centre = torch.where(
                two_valued,
                low / 2 + high / 2,
                clean[:1024].sort(0).values[min(len(clean), 1024) // 2],
            )
            spread = torch.where(live, (clean - centre).abs_().mean(0), 1)
            self.taming = {"centre": centre, "spread": spread}
            x, clean = (((rows - centre) / spread).asinh_() for rows in (x, clean))
            low, high = clean.aminmax(dim=0)
        moved, sizes = clean - clean[0], torch.where(live, high - low, 1)
        if columns in ("deviation", "tamed"):
            unit = moved / sizes
            deviations = sizes * unit.sub_(unit.mean(0)).square_().mean(0).sqrt()
            sizes = torch.where(two_valued, sizes / 2, deviations) if self.taming else deviations
        factors = torch.where(live, 1.0 if columns == "unscaled" else 1 / sizes, 0).to(x.dtype)
        self._clean = moved.mul_(factors)
        shift = self._clean.mean(0)
        self._x, self._origin, self._factors, self._shift = x, clean[0], factors, shift
        self.factors, origin, shift = (part.double() for part in to_host(factors, clean[0], shift))
        self.mean = origin + torch.where(self.factors != 0, shift / self.factors, 0)
        self._first, self._sought = origin, sought
        self._axes: PrincipalAxes | None = None

    def scores(self, rows: Tensor) -> Tensor:
        """The sample's `rows`, centred and scaled, in float32."""
        x = self._x.index_select(0, rows).sub_(self._origin)
        return x.mul_(self._factors).sub_(self._shift).float()

    @property
    def clean(self) -> Tensor:
        return (self._clean - self._shift).float()

    @property
    def axes(self) -> PrincipalAxes:
        if self._axes is None:
            self._axes = principal_axes(self._clean, self._sought)
        return self._axes

    def cloud(self, without: Tensor) -> LowRankGaussian:
        """Of the rows but for those at these places, whose distances are then like new rows'."""
        rows = torch.arange(len(self._clean), device="cpu")
        rows = rows[~torch.isin(rows, without)]
        if len(rows) in (0, len(self._clean)):
            return LowRankGaussian.of(self.axes, self._first, self.factors, len(self._clean))
        axes = principal_axes(
            self._clean.index_select(0, move(rows, self._clean.device)), self._sought
        )
        return LowRankGaussian.of(axes, self._first, self.factors, len(rows))

    def left_out(self, components: int) -> float:
        """The variance beyond so many components."""
        return self.axes.variances[components:].sum().item() + self.axes.residual_variance

    def rest_weight(self, choice: Hyperparameters) -> float:
        """The weight under which what is left out learns as fast as the last component does."""
        if (left_out := self.left_out(choice.components)) <= _LEAST_LEFT_OUT * self.left_out(0):
            return 0.0
        gain = self.axes.gains(choice.components, choice.power)[-1].item()
        weight = min(left_out * (gain * choice.scale) ** 2, _LARGEST_REST_WEIGHT[choice.degree > 1])
        return float(f"{weight:.2g}")


class Projection(NamedTuple):
    """From a view's scores to what goes onto the sphere."""

    matrix: Tensor  # (width, components)
    rest: tuple[float, Tensor] | None = None  # the rest's factor, and what the components explain

    @classmethod
    def whitening(cls, view: View, choice: Hyperparameters) -> "Projection":
        """Components that the sample lacks are zero."""
        axes, count = view.axes, choice.components
        matrix = pad(found := axes.projection(count, choice.power), (0, count - found.shape[1]))
        if not choice.rest_weight:
            return cls(matrix)
        gains, left_out = axes.gains(count, choice.power), view.left_out(count)
        unit = 1 / math.sqrt(left_out) if left_out > 1e-6 * view.left_out(0) else 0.0
        explained = matrix.new_zeros(count, len(matrix))
        explained[: len(gains)] = (axes.directions[:, : len(gains)] * (unit / gains)).T
        return cls(matrix, (unit, explained))

    def state(self, view: View) -> dict[str, Tensor]:
        """For the model's maps, in the units of the columns as they come."""
        state = {"mean": view.mean, "projection": view.factors[:, None] * self.matrix}
        if self.rest is not None:
            state |= {"factors": view.factors * self.rest[0], "explained": self.rest[1]}
        return view.taming | state

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor | None]:
        """The components, and the rest."""
        first = product(scores, move(self.matrix, scores.device, scores.dtype))
        if self.rest is None:
            return first, None
        explained = product(first, move(self.rest[1], scores.device, scores.dtype))
        return first, (scores * self.rest[0]).sub_(explained)


class Columns:
    """Wild cells are left out of every statistic."""

    def __init__(self, x: Tensor, sought: int, may_be_wild: bool) -> None:
        """`sought` components are found, where all would be slow."""
        self.width, self.device, self._x, self.sought = x.shape[1], x.device, x, sought
        self._clean = x[: sample_rows(self.width)]
        self._clean = replace_outliers(self._clean) if may_be_wild else self._clean
        low, high = self._ends = self._clean.amin(0), self._clean.amax(0)
        self._live = ~constant_up_to_rounding(low, high) & (
            high - low > 1e3 * torch.finfo(x.dtype).tiny
        )
        self._ranges = torch.where(self._live, high - low, 0)
        self._views: dict[str, View] = {}

    def view(self, columns: str) -> View:
        if columns not in self._views:
            self._views[columns] = View(
                self._x, self._clean, self._ends, self._live, columns, self.sought
            )
        return self._views[columns]

    def mostly_flags(self) -> bool:
        """Whether most columns have two values, as a table's categories do."""
        low, high = (rows := self._clean[:512]).aminmax(dim=0)
        return bool(
            (((rows == low) | (rows == high)).all(0) & self._live).sum() > self._live.sum() / 2
        )

    def share_a_unit(self) -> bool:
        """Whether they look like an embedding's or an image's, and not like a table's."""
        ranges = self._ranges.cpu()
        if len(ranges := ranges[ranges > 0]) < _EMBEDDING_WIDTH:
            return False
        middle, high = ranges.quantile(ranges.new_tensor([0.5, 0.9])).tolist()
        return max(high / middle, ranges.max().item() / high) < _ONE_UNIT_RATIO

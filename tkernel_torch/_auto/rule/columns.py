"""A sample's columns: their scales and principal axes, and the maps that follow from a choice."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._math.principal import Axes, principal_axes
from ..._math.products import product
from ..._math.robust import only_rounding, tamed
from ..._torch.guards import exactly
from ..._torch.transfer import move
from ...maps._sphere import onto_sphere
from ..settings import Choice
from . import constants as k


class _View(NamedTuple):
    """The sample under one scaling of its columns."""

    factors: Tensor  # (width,) float64; 0 for a constant column
    axes: Axes  # of the scaled columns
    mean: Tensor  # (width,), of the columns as they came


class Columns:
    """Wild cells are left out of every statistic. Their rows only land near the sphere's pole."""

    def __init__(self, x: Tensor, sought: int, tame: bool) -> None:
        """`sought` components are found, where all would be slow."""
        self.width, self._x, self._sought = x.shape[1], x, sought
        x = x[: max(min(k.SAMPLE_ROWS[1], k.SAMPLE_NUMBERS // self.width), k.SAMPLE_ROWS[0])]
        x = tamed(x, k.TAME_SHARE, k.WILD_REACH) if tame else x
        low, high = x.aminmax(dim=0)
        self._live = ~only_rounding(low, high) & (high - low > 1e3 * torch.finfo(x.dtype).tiny)
        self._origin, self._tame, self._ranges = x[0].cpu().double(), x - x[0], high - low
        self._views: dict[str, _View] = {}
        self._last: tuple[tuple[str, int], Tensor] = (("", 0), x[:0])

    def _sizes(self, columns: str) -> Tensor:
        if columns != "deviation":
            return self._ranges if columns == "range" else torch.ones_like(self._ranges)
        unit = self._tame / torch.where(self._live, self._ranges, 1)
        return self._ranges * unit.sub_(unit.mean(0)).square_().mean(0).sqrt()

    def share_a_unit(self) -> bool:
        """Whether the columns look like an embedding's, whose sizes mean something."""
        sizes = self._ranges[self._live].cpu()
        if len(sizes) < k.EMBEDDING_WIDTH:
            return False
        middle, high = sizes.quantile(sizes.new_tensor([0.5, 0.9])).tolist()
        return max(high / middle, sizes.max().item() / high) < k.ONE_UNIT_RATIO

    def scalings_differ(self) -> bool:
        """Whether dividing by deviations is other than dividing by ranges."""
        ratios = (self._sizes("deviation") / self._ranges)[self._live].log()
        return len(ratios) > 1 and bool(ratios.std() > k.SAME_SCALING * min(self.width / k.WIDE, 1))

    def _view(self, columns: str) -> _View:
        if columns not in self._views:
            factors = torch.where(self._live, 1 / self._sizes(columns), 0)
            axes = principal_axes(self._tame * factors, self._sought)
            factors = factors.cpu().double()
            mean = self._origin + torch.where(factors != 0, axes.mean / factors, 0)
            self._views[columns] = _View(factors, axes, mean)
        return self._views[columns]

    def rank(self, columns: str) -> int:
        """How many components there are to choose from."""
        return max(len(self._view(columns).axes.variances), 1)

    def _left_out(self, choice: Choice) -> float:
        axes = self._view(choice.columns).axes
        return axes.variances[choice.components :].sum().item() + axes.unfound

    def left_out_share(self, choice: Choice) -> float:
        """Of the variance, by `choice`'s components."""
        return self._left_out(choice) / (self._left_out(choice._replace(components=0)) or 1)

    def rest_weight(self, choice: Choice) -> float:
        """The weight under which what is left out learns as fast as the last component does."""
        gains = self._view(choice.columns).axes.gains(choice.components, choice.power)
        if self.left_out_share(choice) < k.LEAST_LEFT_OUT:
            return 0.0
        weight = self._left_out(choice) * gains[-1].item() ** 2 * choice.scale**2
        return float(f"{min(weight, k.LARGEST_REST_WEIGHT[choice.degree > 1]):.2g}")

    def whitening(self, choice: Choice) -> dict[str, Tensor]:
        """The state of `choice`'s map. Components that the sample lacks are zero."""
        factors, axes, mean = self._view(choice.columns)
        projection = factors[:, None] * axes.projection(choice.components, choice.power)
        state = {
            "mean": mean,
            "projection": pad(projection, (0, choice.components - projection.shape[1])),
        }
        if choice.rest_weight:
            gains = axes.gains(choice.components, choice.power)
            unit = (
                1 / math.sqrt(self._left_out(choice)) if self.left_out_share(choice) > 1e-6 else 0
            )
            explained = (axes.directions[:, : len(gains)] * (unit / gains)).T
            state |= {
                "factors": factors * unit,
                "explained": pad(explained, (0, 0, 0, choice.components - len(gains))),
            }
        return state

    def points(self, choice: Choice, rows: int) -> Tensor:
        """What `choice`'s map gives for the sample's first `rows`, in float32."""
        factors, axes, mean = self._view(choice.columns)

        def moved(tensor: Tensor) -> Tensor:
            return move(tensor, self._x.device, self._x.dtype)

        def centred() -> Tensor:
            return self._x[:rows] - moved(mean)

        if self._last[0] != (choice.columns, rows):  # kept, since wide rows make this costly
            turn = moved(factors[:, None] * axes.directions)
            self._last = (
                (choice.columns, rows),
                exactly(turn.device, lambda: product(centred(), turn)),
            )
        gains = moved(axes.gains(choice.components, choice.power))
        first = pad(self._last[1][:, : len(gains)] * gains, (0, choice.components - len(gains)))
        if not choice.rest_weight:
            return onto_sphere(first, choice.scale).float()
        state = self.whitening(choice)
        back, scaling = (moved(state[name]) for name in ("explained", "factors"))
        explained = exactly(first.device, lambda: product(first, back.contiguous()))
        rest = centred().mul_(scaling).sub_(explained)
        return torch.cat([onto_sphere(first, choice.scale), onto_sphere(rest, 1.0)], 1).float()

"""The monomial basis, with its top degree factorised and tiled.

K_L(x, x') is the sum over monomials of weight * x^alpha * x'^alpha. Building every monomial of a
block would make memory traffic the limit. Each is a monomial of degree below L times one last
coordinate, so the coefficients form a staircase (last coordinate, output) x (lower monomial).
It is covered by a few rectangular tiles, and each meets the lower monomials in one product.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.kernel import Kernel
from .._math.recursion import Block
from .._torch.guards import needs_no_grad
from . import monomial_tables as mt
from .base import Basis, Shard, Tables, cheapest_rows, rows_within, table
from .dense import DenseBasis, DenseBlock
from .tiles import Gathers, Staircase, TiledBlock, Workspace, multiply_out, views, with_constant

# An accelerator pays for launches rather than for waste.
_CPU_TILES = mt.TileCosts(per_row=16, per_tile=6e3, lanes=8)
_ACCELERATOR_TILES = mt.TileCosts(per_row=64, per_tile=4e5, lanes=16)
_DENSE_SIZE = 400
# With many outputs, building every monomial costs less than the tiles' passes do: from 48 outputs,
# up to 32 monomials for each, and up to 30,000 in all.
_WHOLE_OUTPUTS, _WHOLE_SIZE_PER_OUTPUT, _WHOLE_SIZE = 48, 32, 30_000


class _Indices(NamedTuple):
    gathers: Gathers
    factors: Tensor  # (L, size, 1)


def _gathers(levels: list[mt.Level], like: Tensor) -> Gathers:
    return [(table(level.parent, like), table(level.last, like)) for level in levels[2:]]


class Monomials(Basis[Tables]):
    name = "monomial"

    @classmethod
    def build(cls, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> Basis:
        size, limit = cls.count(kernel.d, kernel.degree), _WHOLE_SIZE_PER_OUTPUT * outputs
        kind: type[Basis] = WholeMonomials if kernel.degree == 1 else TiledMonomials
        if outputs >= _WHOLE_OUTPUTS and size <= min(limit, _WHOLE_SIZE):
            kind = WholeMonomials
        elif size <= _DENSE_SIZE:
            kind = DenseMonomials
        return kind(kernel, outputs, shard, on_cpu)

    @classmethod
    def accuracy_warning(cls, kernel: Kernel, dtype: torch.dtype) -> str | None:
        error = torch.finfo(dtype).eps * sum(map(abs, kernel.power_series())) / kernel.peak
        if error < 1e-3:
            return None
        return (
            f"Monomials of degree {kernel.degree} at d={kernel.d} cancel: in {dtype}, rounding "
            f'errors may reach {error:.1g} times the kernel. Use basis="harmonic", which does not.'
        )

    @staticmethod
    def count(d: int, degree: int) -> int:
        return math.comb(d + degree, degree)

    @staticmethod
    def max_degree(d: int) -> float:
        return int(600 / math.log(2.5 * d))  # the weights grow at most as (2.5 d)^L

    def _owner(self, coordinate: np.ndarray) -> np.ndarray:
        """The rank that holds the monomials with this last coordinate.

        Later coordinates end more monomials, so dealing them out back and forth balances the load.
        """
        world = self.shard.world
        turn = (self.kernel.d - coordinate) % (2 * world)
        return np.minimum(turn, 2 * world - 1 - turn).astype(np.int32)

    def owners(self) -> np.ndarray:
        last, runs = mt.last_coordinates(self.kernel.d, self.kernel.degree)
        return np.repeat(self._owner(last), runs)


class DenseMonomials(Monomials, DenseBasis[_Indices]):
    """So few that they are all built, and stored in canonical order."""

    def _levels(self) -> list[mt.Level]:
        *lower, top = mt.levels(self.kernel.d, self.kernel.degree)
        order = np.argsort(top.degree, kind="stable")
        return [*lower, mt.Level(*(column[order] for column in top))]

    def _weights(self) -> np.ndarray:
        top = self._levels()[-1]
        return np.array(self.kernel.power_series())[top.degree] * top.multinomial

    def _feature_tables(self, like: Tensor) -> _Indices:
        levels = self._levels()
        return _Indices(_gathers(levels, like), table(mt.factors(levels)[..., None], like))

    def all_features(self, x: Tensor) -> Tensor:
        gathers, factors = self.tables(x).features
        if x.is_cpu and needs_no_grad(x) and x.shape[0] == 1:  # more arithmetic, in fewer calls
            return torch.constant_pad_nd(x, (1, 0), 1.0).take(factors).prod(0)
        return multiply_out(with_constant(x), gathers)[: self.full_size]


class WholeMonomials(DenseMonomials):
    """Built whole as well, but so many that Gram matrices come from dot products."""

    defers_updates, gram_from_features = True, False

    def all_features(self, x: Tensor) -> Tensor:
        if self.kernel.degree == 1:
            return torch.constant_pad_nd(x, (1, 0), 1.0).T
        return super().all_features(x)

    def weigh(self, features: Tensor) -> Tensor:
        weights = self.tables(features).weights
        return torch.mul(features, weights, out=features.new_empty(features.shape))

    def at(self, x: Tensor) -> Block:
        return _WholeBlock(self, x)

    def block_rows(self, like: Tensor) -> int:
        # The solve costs B C per sample, and the products 6 C size. 240 is no power of two.
        return rows_within(self.full_size, like, 240, 2048)

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Block]]:
        return Basis.blocks(self, x)


class _WholeBlock(DenseBlock):
    def __init__(self, basis: WholeMonomials, x: Tensor) -> None:
        super().__init__(basis, basis.all_features(x))
        self._kernel, self._x = basis.kernel, x

    def gram(self) -> Tensor:
        return self._kernel.between(self._x, self._x)


class TiledMonomials(Monomials[Staircase]):
    defers_updates = True

    def __init__(self, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> None:
        super().__init__(kernel, outputs, shard, on_cpu)
        self._level = kernel.degree - 1
        candidates = np.arange(kernel.d + 1)
        self._coordinates = candidates[self._owner(candidates) == shard.rank].tolist()
        widths = [mt.prefix(self._level, j) for j in self._coordinates]
        self.size = sum(widths)
        per_row, per_tile, lanes = _CPU_TILES if on_cpu else _ACCELERATOR_TILES
        # So that shards waste no more in all than one process would.
        costs = mt.TileCosts(per_row / shard.world, per_tile / shard.world, lanes)
        self._edges = list(pairwise(mt.tile_edges(np.array(widths), outputs, costs)))
        self._shapes = [(end - first, outputs, widths[end - 1]) for first, end in self._edges]

    def _grids(self) -> list[tuple[np.ndarray, int]]:
        """Each tile's last coordinates, and how many lower monomials it covers."""
        mine, tiles = np.array(self._coordinates), zip(self._edges, self._shapes, strict=True)
        return [(mine[first:end], width) for (first, end), (*_, width) in tiles]

    def _make_tables(self, like: Tensor) -> Staircase:
        levels = mt.levels(self.kernel.d, self._level)
        b = np.array(self.kernel.power_series())
        return Staircase(
            self.kernel,
            self._shapes,
            self.outputs,
            _gathers(levels, like),
            table(np.array(self._coordinates, np.int64), like) if self.shard.world > 1 else None,
            [table(mt.tile_weights(levels[-1], *grid, b)[:, None], like) for grid in self._grids()],
        )

    def block_rows(self, like: Tensor) -> int:
        lower = mt.prefix(self._level, d := self.kernel.d)
        # Every shard must cut the stream alike, so this may not depend on its own tiles.
        widest = max(lower, d, 2 * min(d * self.outputs, 2048), self.outputs)
        size = self.count(self.kernel.d, self.kernel.degree) * self.outputs
        on_cpu = max(cheapest_rows(size, self.kernel.d, self.outputs), 288)
        # On an accelerator, a block's products must last as long as its twenty launches do.
        return rows_within(widest, like, on_cpu, 2048 if size > 1_000_000 else 4096)

    def at(self, x: Tensor) -> Block:
        return TiledBlock(self.tables(x), x)

    def block_factory(self) -> Callable[[Tensor], Block]:
        space: Workspace | None = None

        def at(x: Tensor) -> Block:
            nonlocal space
            stairs = self.tables(x)
            if space is None or space.rows != x.shape[0]:
                space = Workspace(stairs, x)
            return TiledBlock(stairs, x, space.load(x))

        return at

    def zeros(self, like: Tensor) -> Tensor:
        return like.new_zeros(sum(map(math.prod, self._shapes)))

    def _cells(self, like: Tensor) -> Tensor:
        below = mt.levels(self.kernel.d, self._level)[-1]
        return table(mt.canonical_cells([mt.tile_degrees(below, *g) for g in self._grids()]), like)

    def pack(self, canonical: Tensor) -> Tensor:
        cells = self.zeros(canonical)
        cells.view(-1, self.outputs).index_copy_(0, self._cells(canonical), canonical)
        for view in views(cells, self._shapes):
            view.copy_(view.clone().view(len(view), -1, self.outputs).mT)
        return cells

    def unpack(self, coefficients: Tensor) -> Tensor:
        cells = torch.empty_like(coefficients)
        pairs = zip(views(cells, self._shapes), views(coefficients, self._shapes), strict=True)
        for turned, view in pairs:
            turned.view(len(view), -1, self.outputs).copy_(view.mT)
        return cells.view(-1, self.outputs).index_select(0, self._cells(coefficients))

    def sentinel(self, coefficients: Tensor) -> Tensor:
        width = self._shapes[0][2] if self._shapes else 1
        return coefficients[: self.outputs * width : width]

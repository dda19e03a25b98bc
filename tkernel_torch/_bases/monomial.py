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
from .._math.products import wide_product
from .._math.recursion import Block, Updates
from .._torch.guards import traced
from . import monomial_tables as mt
from .base import Basis, Shard, Tables, rows_within, table
from .dense import DenseBasis, DenseBlock

# The tile planner's costs per row of lower monomials and per tile, in coefficients' worth of
# arithmetic, and its largest tile. An accelerator pays for launches rather than for waste.
_CPU_TILES = (20.0, 8e3, 2**22)
_ACCELERATOR_TILES = (64.0, 4e5, 2**22)
_DENSE_SIZE = 400
_FEW_ROWS = 16
# From so many outputs, up to this size, building every monomial costs less than the tiles' passes.
_WHOLE_OUTPUTS, _WHOLE_SIZE = 48, 30_000


class _Tile(NamedTuple):
    first: int  # among this shard's last coordinates
    columns: int  # J, the last coordinates covered
    width: int  # P, the lower monomials covered


class _Tables(NamedTuple):
    gathers: list[tuple[Tensor, Tensor]]  # (parent, last) for the levels 2 to L - 1
    coordinates: Tensor
    weights: list[Tensor]  # (J, 1, P) for each tile


def _with_constant(x: Tensor) -> Tensor:
    """The (d + 1, B) coordinates, after x_0 = 1."""
    return torch.cat([x.new_ones(1, x.shape[0]), x.T.contiguous()])


def _gathers(levels: list[mt.Level], like: Tensor) -> list[tuple[Tensor, Tensor]]:
    return [(table(level.parent, like), table(level.last, like)) for level in levels[2:]]


def _multiply_out(coordinates: Tensor, gathers: list[tuple[Tensor, Tensor]]) -> Tensor:
    values = coordinates
    for parent, last in gathers:
        values = values.index_select(0, parent).mul_(coordinates.index_select(0, last))
    return values


class Monomials(Basis[Tables]):
    name = "monomial"

    @classmethod
    def build(cls, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> Basis:
        size = cls.count(kernel.d, kernel.degree)
        if size <= _DENSE_SIZE:
            return DenseMonomials(kernel, outputs, shard, on_cpu)
        whole = kernel.degree == 1 or (outputs >= _WHOLE_OUTPUTS and size <= _WHOLE_SIZE)
        return (WholeMonomials if whole else TiledMonomials)(kernel, outputs, shard, on_cpu)

    @classmethod
    def concern(cls, kernel: Kernel, dtype: torch.dtype) -> str | None:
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
    def highest(d: int) -> float:
        return int(600 / math.log(2.5 * d))  # the weights grow at most as (2.5 d)^L

    def _owner(self, coordinate: np.ndarray) -> np.ndarray:
        """Deal the coordinates out back and forth, starting with the one that ends the most."""
        world = self.shard.world
        turn = (self.kernel.d - coordinate) % (2 * world)
        return np.minimum(turn, 2 * world - 1 - turn).astype(np.int32)

    def owners(self) -> np.ndarray:
        last, runs = mt.last_coordinates(self.kernel.d, self.kernel.degree)
        return np.repeat(self._owner(last), runs)


class DenseMonomials(Monomials, DenseBasis[list[tuple[Tensor, Tensor]]]):
    """So few that they are all built, and stored in canonical order."""

    def _levels(self) -> list[mt.Level]:
        *lower, top = mt.levels(self.kernel.d, self.kernel.degree)
        order = np.argsort(top.degree, kind="stable")
        return [*lower, mt.Level(*(column[order] for column in top))]

    def _weights(self) -> np.ndarray:
        top = self._levels()[-1]
        return np.array(self.kernel.power_series())[top.degree] * top.multinomial

    def _feature_tables(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        return _gathers(self._levels(), like)

    def all_features(self, x: Tensor) -> Tensor:
        gathers = self.tables(x).features
        if not traced() and x.shape[0] == 1 and gathers:  # gathers from a vector are much faster
            return _multiply_out(torch.constant_pad_nd(x[0], (1, 0), 1.0), gathers)[:, None]
        return _multiply_out(_with_constant(x), gathers)[: self.full_size]


class WholeMonomials(DenseMonomials):
    """Built whole as well, but so many that Gram matrices come from dot products."""

    delays, few = True, False

    def at(self, x: Tensor) -> Block:
        return _WholeBlock(self, x)

    def block_rows(self, like: Tensor) -> int:
        # The solve costs B C per sample, and the products 6 C size. 240 is no power of two.
        return rows_within(self.full_size, like, 240 if self.full_size > 1024 else 144, 2048)

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Block]]:
        return Basis.blocks(self, x)


class _WholeBlock(DenseBlock):
    def __init__(self, basis: WholeMonomials, x: Tensor) -> None:
        super().__init__(basis, basis.all_features(x))
        self._kernel, self._x = basis.kernel, x

    def gram(self) -> Tensor:
        return self._kernel.between(self._x, self._x)


class TiledMonomials(Monomials[_Tables]):
    delays = True

    def __init__(self, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> None:
        super().__init__(kernel, outputs, shard, on_cpu)
        self._level = kernel.degree - 1
        candidates = np.arange(kernel.d + 1)
        self._coordinates = candidates[self._owner(candidates) == shard.rank].tolist()
        widths = [mt.prefix(self._level, j) for j in self._coordinates]
        self.size = sum(widths)
        per_row, per_tile, most = _CPU_TILES if on_cpu else _ACCELERATOR_TILES
        costs = per_row / shard.world, per_tile / shard.world, most  # shards waste no more in all
        self._tiles, self._numbers = [], 0
        for first, end in pairwise(mt.tile_edges(np.array(widths), outputs, *costs)):
            self._tiles.append(_Tile(first, end - first, widths[end - 1]))
            self._numbers += (end - first) * outputs * widths[end - 1]

    def _grids(self) -> list[tuple[np.ndarray, int]]:
        mine = np.array(self._coordinates)
        return [(mine[t.first : t.first + t.columns], t.width) for t in self._tiles]

    def _make_tables(self, like: Tensor) -> _Tables:
        levels = mt.levels(self.kernel.d, self._level)
        b = np.array(self.kernel.power_series())
        return _Tables(
            _gathers(levels, like),
            table(np.array(self._coordinates, np.int64), like),
            [table(mt.tile_weights(levels[-1], *grid, b)[:, None], like) for grid in self._grids()],
        )

    def block_rows(self, like: Tensor) -> int:
        lower = mt.prefix(self._level, self.kernel.d)
        # Every shard must cut the stream alike, so this may not depend on its own tiles.
        widest = max(
            lower, self.kernel.d, 2 * min(self.kernel.d * self.outputs, 2048), self.outputs
        )
        # A longer block runs faster products, but its Gram matrix costs more per sample.
        size = self.count(self.kernel.d, self.kernel.degree) * self.outputs
        return rows_within(
            widest, like, 704 if size > 300_000 else 512 if size > 50_000 else 256, 2048
        )

    def at(self, x: Tensor) -> Block:
        tables, coordinates = self.tables(x), _with_constant(x)
        lower = _multiply_out(coordinates, tables.gathers)
        if self.shard.world > 1:
            coordinates = coordinates.index_select(0, tables.coordinates)
        return _TiledBlock(self, x, lower, coordinates[:, None])

    def evaluator(self, coefficients: Tensor) -> Callable[[Tensor], Tensor]:
        """For one row on a CPU, every view and temporary is made ahead."""
        general, gathers = super().evaluator(coefficients), self.tables(coefficients).gathers
        if not coefficients.is_cpu:
            return general
        coordinates = coefficients.new_ones(self.kernel.d + 1)
        lower = coefficients.new_empty(self._tiles[-1].width) if gathers else coordinates
        partial = coefficients.new_empty(len(coordinates), self.outputs)
        outs = partial.view(-1).split([tile.columns * self.outputs for tile in self._tiles])
        tiles = [view.flatten(0, 1) for view in self.views(coefficients)]
        work = [(t, lower[: t.shape[1]], out) for t, out in zip(tiles, outs, strict=True)]
        real, last = coordinates[None, 1:], coordinates[None]

        def evaluate(x: Tensor) -> Tensor:
            if x.shape[0] > 1:
                return general(x)
            real.copy_(x)
            if gathers:
                lower.copy_(_multiply_out(coordinates, gathers))
            for tile, monomials, out in work:
                torch.mv(tile, monomials, out=out)
            return torch.mm(last, partial)

        return evaluate

    def views(self, coefficients: Tensor) -> list[Tensor]:
        """The (J, C, P) tiles of `coefficients`."""
        parts = coefficients.split_with_sizes(
            [t.columns * self.outputs * t.width for t in self._tiles]
        )
        return [
            part.view(-1, self.outputs, t.width) for part, t in zip(parts, self._tiles, strict=True)
        ]

    def zeros(self, like: Tensor) -> Tensor:
        return like.new_zeros(self._numbers)

    def _cells(self, like: Tensor) -> Tensor:
        below = mt.levels(self.kernel.d, self._level)[-1]
        return table(mt.canonical_cells([mt.tile_degrees(below, *g) for g in self._grids()]), like)

    def pack(self, canonical: Tensor) -> Tensor:
        cells = self.zeros(canonical)
        cells.view(-1, self.outputs).index_copy_(0, self._cells(canonical), canonical)
        for view in self.views(cells):
            view.copy_(view.clone().view(len(view), -1, self.outputs).mT)
        return cells

    def unpack(self, coefficients: Tensor) -> Tensor:
        cells = torch.empty_like(coefficients)
        for turned, view in zip(self.views(cells), self.views(coefficients), strict=True):
            turned.view(len(view), -1, self.outputs).copy_(view.mT)
        return cells.view(-1, self.outputs).index_select(0, self._cells(coefficients))

    def probe(self, coefficients: Tensor) -> Tensor:
        width = self._tiles[0].width if self._tiles else 1
        return coefficients[: self.outputs * width : width]


class _TiledBlock:
    def __init__(self, basis: TiledMonomials, x: Tensor, lower: Tensor, last: Tensor) -> None:
        """`lower` is the (P, B) monomials of degree below L; `last`, (J, 1, B) coordinates."""
        self._basis, self._x, self._lower, self._last = basis, x, lower, last

    def evaluate(self, coefficients: Tensor) -> Tensor:
        lower, views = self._lower, self._basis.views(coefficients)
        if views and (traced() or lower.shape[1] <= _FEW_ROWS):  # fewer operations, none in place
            parts = [torch.mm(view.flatten(0, 1), lower[: view.shape[2]]) for view in views]
            partial = torch.cat(parts).unflatten(0, (-1, self._basis.outputs))
            return (partial * self._last).sum(0).T
        sizes = [view.shape[0] for view in views]
        total = lower.new_zeros(max([0, *sizes]), self._basis.outputs, lower.shape[1])
        for view, coordinates in zip(views, self._last.split_with_sizes(sizes), strict=True):
            columns, outputs, width = view.shape
            partial = wide_product(view.view(-1, width), lower[:width])
            total[:columns].addcmul_(partial.unflatten(0, (columns, outputs)), coordinates)
        return total.sum(0).T

    def add(self, updates: Updates) -> None:
        lower, weights = self._lower, self._basis.tables(self._lower).weights
        amounts = torch.stack([c.T for _, c in updates])[:, None]  # (updates, 1, C, B)
        targets = [self._basis.views(coefficients) for coefficients, _ in updates]
        by_tile = self._last.split_with_sizes([len(weight) for weight in weights])
        for coordinates, weight, *views in zip(by_tile, weights, *targets, strict=True):
            scaled = (amounts * coordinates).view(-1, lower.shape[1])
            sums = wide_product(scaled, lower[: weight.shape[2]].T)
            for view, part in zip(views, sums.view(-1, *views[0].shape).unbind(), strict=True):
                view.addcmul_(part, weight)

    def gram(self) -> Tensor:
        x, kernel = self._x, self._basis.kernel
        if not x.is_cpu or x.numel() < 2**16:
            return kernel.between(x, x)
        gram, strip = x.new_zeros(len(x), len(x)), 16 * math.ceil(len(x) / 64)
        for first in range(0, len(x), strip):  # a large one omits what lies above the diagonal
            end = first + strip
            gram[first:end, :end] = kernel.between(x[first:end], x[:end])
        return gram

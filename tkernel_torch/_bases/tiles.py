"""Products against coefficients that are stored as the tiles of a staircase.

A tile is (J, C, P), for J last coordinates, C outputs and P lower monomials. It meets the (P, B)
lower monomials of B rows in one product.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._math.kernel import Kernel
from .._math.products import wide_product
from .._math.recursion import Updates
from .._torch.guards import contiguous

Gathers = list[tuple[Tensor, Tensor]]  # (parent, last) for each level from 2
Shapes = list[tuple[int, int, int]]

_SIDE_BY_SIDE = 2**18  # so many partial sums stay in the cache, and are reduced in one call


def with_constant(x: Tensor) -> Tensor:
    """The (d + 1, B) coordinates, after x_0 = 1."""
    return contiguous(torch.cat([x.new_ones(1, x.shape[0]), x.T]))  # torch 2.9 cannot pad no rows


def multiply_out(coordinates: Tensor, gathers: Gathers, out: Tensor | None = None) -> Tensor:
    """The top level's (monomials, B) values at (d + 1, B) coordinates, in `out` if it is given."""
    values = coordinates
    for level, (parent, last) in enumerate(gathers, 1):
        values = torch.index_select(values, 0, parent, out=out if level == len(gathers) else None)
        values.mul_(coordinates.index_select(0, last))
    return values


def views(coefficients: Tensor, shapes: Shapes) -> list[Tensor]:
    parts = coefficients.split_with_sizes([j * c * p for j, c, p in shapes])
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


class Staircase(NamedTuple):
    """What the tiles' products need on one device."""

    kernel: Kernel
    shapes: Shapes
    outputs: int
    gathers: Gathers
    own: Tensor | None  # this shard's last coordinates, if not all
    weights: list[Tensor]  # (J, 1, P) for each tile


class TiledBlock:
    """Without a `space` that holds `x`, it evaluates so that tracers and derivatives can follow."""

    def __init__(self, stairs: Staircase, x: Tensor, space: "Workspace | None" = None) -> None:
        self._stairs, self._x, self._space = stairs, x, space

    def evaluate(self, coefficients: Tensor) -> Tensor:
        if self._space is not None:
            return self._space.evaluate(coefficients)
        stairs, last = self._stairs, with_constant(self._x)
        lower = multiply_out(last, stairs.gathers)
        if stairs.own is not None:
            last = last.index_select(0, stairs.own)
        tiles = views(coefficients, stairs.shapes)
        parts = [torch.mm(tile.flatten(0, 1), lower[: tile.shape[2]]) for tile in tiles]
        partial = torch.cat(parts or [lower[:0]]).unflatten(0, (last.shape[0], stairs.outputs))
        return (partial * last[:, None]).sum(0).T

    def add(self, updates: Updates) -> None:
        (self._space or Workspace(self._stairs, self._x).load(self._x)).add(updates)

    def gram(self) -> Tensor:
        return self._stairs.kernel.between(self._x, self._x)


class _Addition(NamedTuple):
    """Views for adding to one tile of U functions."""

    scaled: Tensor  # (U, J, C, B), amounts times last coordinates...
    factor: Tensor  # ...and the same as a matrix
    lower: Tensor  # (B, P)
    product: Tensor  # (U J C, P)...
    sums: tuple[Tensor, ...]  # ...and the same as U tiles


class Workspace:
    """Memory for products without derivatives, into which blocks like `x` are copied in turn.

    The same scratch memory serves every tile of every block, and so stays in the cache, which new
    tensors would not. Views are made once, when they are first needed.
    """

    def __init__(self, stairs: Staircase, x: Tensor) -> None:
        self._stairs, (self.rows, d) = stairs, x.shape
        self._coordinates = self._last = self._lower = x.new_ones(d + 1, self.rows)
        self._real = self._coordinates[1:].T
        if stairs.gathers:
            self._lower = x.new_empty(len(stairs.gathers[-1][0]), self.rows)
        if stairs.own is not None:
            self._last = x.new_empty(len(stairs.own), self.rows)
        self._prefixes = [self._lower[:p] for _, _, p in stairs.shapes]
        self._known: dict[Tensor, tuple[list[Tensor], list[Tensor]]] = {}
        self._additions: dict[int, list[_Addition]] = {}

    def load(self, x: Tensor) -> Self:
        stairs = self._stairs
        self._real.copy_(x)
        if stairs.gathers and self.rows == 1:  # gathers from a vector are much faster
            multiply_out(self._coordinates[:, 0], stairs.gathers, self._lower[:, 0])
        elif stairs.gathers:
            multiply_out(self._coordinates, stairs.gathers, self._lower)
        if stairs.own is not None:
            torch.index_select(self._coordinates, 0, stairs.own, out=self._last)
        return self

    def _tiles(self, coefficients: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """As (J, C, P), and as (J C, P)."""
        if coefficients not in self._known:
            tiles = views(coefficients, self._stairs.shapes)
            self._known[coefficients] = tiles, [tile.flatten(0, 1) for tile in tiles]
        return self._known[coefficients]

    @cached_property
    def _last_by_tile(self) -> tuple[Tensor, ...]:
        return tuple(self._last[:, None].split_with_sizes([j for j, _, _ in self._stairs.shapes]))

    @cached_property
    def _scratch(self) -> Tensor:
        """Room for any tile's (J, C, B), twice."""
        columns = max([1, *(j for j, _, _ in self._stairs.shapes)])
        return self._last.new_empty(2, columns, self._stairs.outputs, self.rows)

    @cached_property
    def _side_by_side(self) -> tuple[Tensor, list[Tensor]]:
        """The partial sums of all tiles, (J, C, B), and each one's as a matrix."""
        partial = self._last.new_empty(len(self._last), self._stairs.outputs, self.rows)
        sizes = [j * c for j, c, _ in self._stairs.shapes]
        return partial, list(partial.flatten(0, 1).split_with_sizes(sizes))

    @cached_property
    def _one_by_one(self) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """A running (J, C, B) total; each tile's part of that, and room for its partial sums."""
        total, partial = self._scratch
        return total, [(total[:j], partial[:j].flatten(0, 1)) for j, _, _ in self._stairs.shapes]

    def evaluate(self, coefficients: Tensor) -> Tensor:
        tiles, last = self._tiles(coefficients)[1], self._last
        if last.numel() * self._stairs.outputs <= _SIDE_BY_SIDE:
            partial, parts = self._side_by_side
            multiply: Any = torch.mm if self.rows == 1 else wide_product
            for tile, lower, part in zip(tiles, self._prefixes, parts, strict=True):
                if (result := multiply(tile, lower, out=part)) is not part:
                    part.copy_(result)
            if self.rows == 1:
                return torch.mm(last.T, partial[..., 0])
            return partial.mul_(last[:, None]).sum(0).T
        total, parts_of_it = self._one_by_one
        total.zero_()
        work = zip(tiles, self._prefixes, self._last_by_tile, parts_of_it, strict=True)
        for tile, lower, coordinates, (part, scratch) in work:
            part.addcmul_(wide_product(tile, lower, scratch).view_as(part), coordinates)
        return total.sum(0).T

    def _prepare_additions(self, count: int) -> list[_Addition]:
        shapes, rows, additions = self._stairs.shapes, self.rows, []
        by_row = self._scratch.view(-1)
        by_cell = by_row.new_empty(count * max([0, *map(math.prod, shapes)]))
        for (j, c, p), lower in zip(shapes, self._prefixes, strict=True):
            scaled = by_row[: count * j * c * rows].view(count, j, c, rows)
            sums = by_cell[: count * j * c * p].view(count, j, c, p)
            factor, product = scaled.view(-1, rows), sums.view(-1, p)
            additions.append(_Addition(scaled, factor, lower.T, product, sums.unbind()))
        return additions

    def add(self, updates: Updates) -> None:
        if (count := len(updates)) not in self._additions:
            self._additions[count] = self._prepare_additions(count)
        amounts = torch.stack([c.T for _, c in updates])[:, None]
        targets = [self._tiles(coefficients)[0] for coefficients, _ in updates]
        work = self._additions[count], self._last_by_tile, self._stairs.weights, *targets
        for view, coordinates, weight, *tiles in zip(*work, strict=True):
            torch.mul(amounts, coordinates, out=view.scaled)
            result = wide_product(view.factor, view.lower, view.product)
            sums = view.sums if result is view.product else result.view(count, *tiles[0].shape)
            for tile, part in zip(tiles, sums, strict=True):
                tile.addcmul_(part, weight)

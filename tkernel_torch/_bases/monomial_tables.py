"""The combinatorics of monomials, in NumPy.

A constant coordinate x_0 = 1 is put before the d real ones, so the monomials of degree at most m
are the products of exactly m coordinates. They are listed by their last (highest) coordinate,
and then likewise by the rest. Those that end at coordinate j or before thus form a prefix, and
each monomial is one from a prefix of the level below, times its last coordinate.
"""

import math
from typing import NamedTuple

import numpy as np

_UNUSED = np.iinfo(np.int16).max
_LARGEST_TILE = 2**22


class Level(NamedTuple):
    """One entry for each product of m coordinates."""

    parent: np.ndarray  # the row of the level below that remains without the last coordinate
    last: np.ndarray
    repeats: np.ndarray  # the exponent of the last coordinate
    degree: np.ndarray  # not counting x_0
    multinomial: np.ndarray  # of the real coordinates' exponents


def prefix(level: int, coordinate: int) -> int:
    """How many products of `level` coordinates use none past `coordinate`."""
    return math.comb(coordinate + level, level)


def _times(below: Level, parent: np.ndarray, last: np.ndarray) -> Level:
    real = last > 0
    repeats = np.where(below.last[parent] == last, below.repeats[parent] + 1, 1)
    degree = below.degree[parent] + real
    multinomial = below.multinomial[parent] * np.where(real, degree / repeats, 1.0)
    return Level(parent, last, repeats, degree, multinomial)


def levels(d: int, top: int) -> list[Level]:
    """The levels 0 to `top`."""
    zero = np.zeros(1, np.int64)
    result = [Level(zero, zero, zero, zero, np.ones(1))]
    for level in range(top):
        counts = np.array([prefix(level, j) for j in range(d + 1)])
        parent = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        result.append(_times(result[-1], parent, np.repeat(np.arange(d + 1), counts)))
    return result


def factors(levels: list[Level]) -> np.ndarray:
    """The (m, count) coordinates that each monomial of the top level, m, is the product of."""
    result = np.zeros((0, 1), np.int64)
    for level in levels[1:]:
        result = np.vstack([result[:, level.parent], level.last])
    return result


def tile_degrees(below: Level, coordinates: np.ndarray, width: int) -> np.ndarray:
    """The degree of row p of `below` times coordinate j, as a (J, width) grid.

    A cell whose j is not the monomial's last coordinate would repeat another, and is unused.
    """
    last = coordinates[:, None]
    degrees = below.degree[:width].astype(np.int16) + (last > 0)
    return np.where(below.last[:width] <= last, degrees, np.int16(_UNUSED))


def tile_weights(below: Level, coordinates: np.ndarray, width: int, b: np.ndarray) -> np.ndarray:
    """The kernel's weight b_|alpha| multinomial(alpha) on the same grid; 0 in unused cells."""
    parent, last = np.arange(width)[None], coordinates[:, None]
    cells = _times(below, parent, last)
    return np.where(below.last[:width] <= last, b[cells.degree] * cells.multinomial, 0.0)


def canonical_cells(degrees: list[np.ndarray]) -> np.ndarray:
    """The used cells of these grids, laid end to end, in order of degree."""
    flat = np.concatenate([np.empty(0, np.int16), *(grid.ravel() for grid in degrees)])
    return np.argsort(flat, kind="stable")[: np.count_nonzero(flat != _UNUSED)]


def last_coordinates(d: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The last coordinate of the monomials in canonical order, as values and run lengths."""
    runs = [math.comb(j + m, m) for m in range(degree) for j in range(d)]
    return np.array([0, *list(range(1, d + 1)) * degree]), np.array([1, *runs])


class TileCosts(NamedTuple):
    """A tile's overheads, in units of the arithmetic for one coefficient."""

    per_row: float  # of lower monomials
    per_tile: float
    lanes: int  # a width that is no multiple of this costs as one so much wider


def tile_edges(widths: np.ndarray, outputs: int, costs: TileCosts) -> list[int]:
    """Cut a staircase of columns with rising `widths` into the cheapest rectangles.

    A tile of J columns costs its last width times (J outputs + per_row), plus `per_tile`: wide
    tiles waste cells and narrow ones waste calls. Where it can, a tile stays under the largest.
    """
    step = 1 << (len(widths) // 512).bit_length()  # a power of two, which keeps aligned edges
    edges = np.append(np.arange(0, len(widths), step), len(widths))
    cost, cut = np.zeros(len(edges)), np.zeros(len(edges), np.int64)
    for end in range(1, len(edges)):
        width = float(widths[edges[end] - 1])
        width += costs.lanes * bool(width % costs.lanes)
        rows = np.ceil((edges[end] - edges[:end]) * (outputs / 4)) * 4  # as the products take them
        options = cost[:end] + width * (rows + costs.per_row) + costs.per_tile
        options[:-1][rows[:-1] * max(width, 2048) > _LARGEST_TILE] = np.inf
        cut[end] = options.argmin()
        cost[end] = options[cut[end]]
    path = [len(edges) - 1]
    while path[-1]:
        path.append(int(cut[path[-1]]))
    return [int(edges[index]) for index in reversed(path)]

"""Harmonics of high degree on the globe, through their double Fourier series.

The harmonic of degree k and order m is a cosine or sine of m times the longitude, times a
trigonometric polynomial in the colatitude: of cosines if m is even, and of sines if m is odd. So
for a block, the coefficients are turned into those of the series, which meet the rows' waves in
matrix products. No harmonic is evaluated. Shapes: B rows, C outputs, N = L + 1 degrees and as many
frequencies, and H orders of each of 2 parities.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.kernel import Kernel
from .._math.recursion import Block, Updates
from .._torch.guards import atomic_no_grad, is_transformed, needs_no_grad
from .base import Shard, table
from .harmonic import Harmonics

DEGREES = range(20, 401)  # below, the recurrence is as fast; above, the table passes 256 MB
MOST_OUTPUTS = 8
_FEWEST_ROWS = 48
_CHUNK_ROWS = 2048
_CELLS_PER_DEGREE = 32
_PIECE_TERMS = {torch.float32: 4, torch.float64: 8}  # which leave only rounding errors


class _Tables(NamedTuple):
    series: Tensor  # (2 H, N, N): by order, degree and frequency
    rows: Tensor  # the canonical row in each cell of the (2 H, cos or sin, N) grid
    cells: Tensor  # and the cell of each row
    pieces: Tensor  # (terms, cells): the kernel as polynomials on equal ranges of the angle


def _series(degree: int, orders: np.ndarray, dtype: type) -> np.ndarray:
    """From the recurrence of the 4-pi normalised Legendre functions, run on a great circle."""
    nodes, m = 2 * degree + 2, orders[:, None].astype(float)
    angles = 2 * np.pi * np.arange(nodes) / nodes
    result: np.ndarray = np.zeros((len(orders), degree + 1, degree + 1), dtype)
    older, old, sectoral = np.zeros((len(orders), nodes)), np.zeros((len(orders), nodes)), 1.0
    for k in range(degree + 1):
        span = np.maximum(k * k - m * m, 1)
        rise = np.sqrt(max(4 * k * k - 1, 0) / span)
        fall = np.sqrt((2 * k + 1) * np.maximum((k - 1) ** 2 - m * m, 0) / max(2 * k - 3, 1) / span)
        older, old = old, rise * np.cos(angles) * old - fall * older
        sectoral *= math.sqrt((2 * k + 1) / (k if k == 1 else 2 * k)) if k else 1.0
        old[orders == k] = sectoral * np.sin(angles) ** k
        waves = np.fft.rfft(old)[:, : k + 1] * (2 / nodes)
        result[:, k, : k + 1] = np.where(m % 2, -waves.imag, waves.real)
    result[:, :, 0] /= 2
    return result


def _pieces(kernel: Kernel, terms: int) -> np.ndarray:
    cells = _CELLS_PER_DEGREE * kernel.degree
    places = (1 + np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2
    angles = (np.arange(cells + 1) + places[:, None]) * (np.pi / cells)
    values = np.polynomial.legendre.legval(np.cos(angles), kernel.masses)
    return np.linalg.solve(np.vander(places), values)


class FourierHarmonics(Harmonics):
    """A few rows, and rows that need derivatives, still take the recurrence."""

    gram_from_features = False

    def __init__(self, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> None:
        super().__init__(kernel, outputs, shard, on_cpu)
        self._fourier: dict[tuple[torch.device, torch.dtype], _Tables] = {}

    def _make_fourier(self, like: Tensor) -> _Tables:
        count, rows = self.kernel.degree + 1, np.arange(self.size)
        orders = np.arange(count + count % 2).reshape(-1, 2).T.ravel()
        k = np.sqrt(rows).astype(np.int64)
        m, sine = (rows - k * k + 1) // 2, (rows > k * k) & ((rows - k * k) % 2 == 0)
        cells = (2 * orders.argsort()[m] + sine) * count + k
        grid = np.zeros(2 * len(orders) * count, np.int64)  # unused cells meet only zeros
        grid[cells] = rows
        series = _series(count - 1, orders, np.float32 if like.element_size() == 4 else np.float64)
        arrays = series, grid, cells, _pieces(self.kernel, _PIECE_TERMS[like.dtype])
        return _Tables(*(table(array, like) for array in arrays))

    def fourier(self, like: Tensor) -> _Tables:
        known, key = self._fourier, (like.device, like.dtype)
        if key not in known:
            known = self._fourier = {key: atomic_no_grad(lambda: self._make_fourier(like))}
        return known[key]

    def _suits(self, x: Tensor) -> bool:
        return not is_transformed() and len(x) >= _FEWEST_ROWS and needs_no_grad(x) and not x.is_mps

    def _waves(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The float64 rows, and their (2, N, B) waves down and (2, 2 H, 1, B) waves across."""
        points, count = torch.nn.functional.normalize(x.double()), self.kernel.degree + 1
        a, b, c = points.unbind(1)
        turns = torch.stack([torch.hypot(a, b).atan2(c), b.atan2(a)]).div_(2 * math.pi)
        multiples = torch.arange(count + count % 2, dtype=turns.dtype, device=x.device)[:, None]
        down, across = (turns[:, None] * multiples).frac_().to(x.dtype).mul_(2 * math.pi)
        down, across = down[:count], across.unflatten(0, (-1, 2)).transpose(0, 1)
        across = torch.stack([across.cos(), across.sin()], 2).view(2, -1, 1, len(x))
        return points, torch.stack([down.cos(), down.sin()]), across

    def block_rows(self, like: Tensor) -> int:
        return _CHUNK_ROWS

    def at(self, x: Tensor) -> Block:
        return _FourierBlock(self, *self._waves(x)) if self._suits(x) else super().at(x)

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Block]]:
        # A block costs N^3 for its series, and B^2 for its Gram matrix.
        step = min(max(16 * round(self.kernel.degree**1.5 / 56), 192), 1024) if x.is_cpu else 1024
        for first in range(0, len(x), step):
            yield slice(first, first + step), self.at(x[first : first + step])


class _FourierBlock:
    def __init__(self, basis: FourierHarmonics, x: Tensor, down: Tensor, across: Tensor) -> None:
        self._x, self._down, self._across = x, down, across
        self._tables, self._weights = basis.fourier(down), basis.tables(down).weights

    def evaluate(self, coefficients: Tensor) -> Tensor:
        (series, rows, _, _), outputs = self._tables, coefficients.shape[1]
        orders, count = series.shape[:2]
        grid = coefficients.T.index_select(1, rows).view(outputs, orders, 2, count)
        waves = grid.permute(1, 2, 0, 3).reshape(orders, -1, count) @ series
        partial = (waves.view(2, -1, count) @ self._down).view(2, orders, outputs, -1)
        return partial.mul_(self._across).sum((0, 1)).T

    def add(self, updates: Updates) -> None:
        series, _, cells, _ = self._tables
        orders, count = series.shape[:2]
        amounts = torch.cat([c.T for _, c in updates])
        waves = (self._across * amounts).view(2, -1, amounts.shape[1]) @ self._down.mT
        grid = (waves.view(orders, -1, count) @ series.mT).view(2 * orders, -1, count)
        sums = grid.transpose(0, 1).flatten(1).index_select(1, cells)
        for (coefficients, _), part in zip(updates, sums.chunk(len(updates)), strict=True):
            coefficients.addcmul_(part.T, self._weights)

    def gram(self) -> Tensor:
        pieces = self._tables.pieces
        angles = (self._x @ self._x.T).clamp_(-1, 1).acos_().mul_((pieces.shape[1] - 1) / math.pi)
        cells = angles.int().clamp_(0, pieces.shape[1] - 1).view(-1)
        places, (first, *rest) = angles.frac_().to(pieces.dtype).view(-1), pieces
        values = first.index_select(0, cells)
        for terms in rest:
            values = terms.index_select(0, cells).addcmul_(values, places)
        return values.view(angles.shape)

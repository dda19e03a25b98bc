"""Real spherical harmonics in any dimension, orthonormal under the uniform probability measure.

They are built as homogeneous polynomials, one coordinate at a time, so nothing is divided by a
sine and the poles are ordinary points. On the circle they are 1, and sqrt(2) times the real and
imaginary parts of (x_1 + i x_2)^k. A harmonic of degree m in p - 1 coordinates gives one of each
degree k >= m in p coordinates, by the recurrence of the orthonormal Gegenbauer polynomials:

    Y_k = (x_p Y_{k-1} - e_{k-m-1} |x|^2 Y_{k-2}) / e_{k-m}

Within a degree, the order is that of the lower harmonics. At d = 3 this is m = 0, then cos and
sin of m = 1, 2, ...: the 4-pi normalised harmonics without the Condon-Shortley phase.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.kernel import SINGLE_PRECISION_DEGREE, harmonic_count, space_dimension
from .._torch.guards import contiguous, needs_no_grad
from .base import in_double, table
from .dense import DenseBasis


class _Step(NamedTuple):
    """The recurrence's factors at one degree, for each lower harmonic that has got that far."""

    rise: Tensor  # on x_p Y_{k-1}
    fall: Tensor  # on |x|^2 Y_{k-2}
    seed: float  # on the lower harmonics of degree k, which start here
    lower: int  # the number of lower harmonics of degree at most k


def _steps(p: int, degree: int, like: Tensor) -> list[_Step]:
    """The degrees 1 to `degree` in p coordinates."""
    sizes = [space_dimension(p - 1, k) for k in range(-1, degree + 1)]
    orders = np.repeat(np.arange(degree), np.diff(sizes)[:-1])

    def e(k: int) -> np.ndarray:
        m = orders[: sizes[k], None]
        n, lam = k - m, m + (p - 2) / 2
        return np.sqrt(n * (n + 2 * lam - 1) / (4 * (n + lam) * (n + lam - 1)))

    steps, seed = [], 1.0
    for k in range(1, degree + 1):
        seed *= math.sqrt((p + 2 * k - 2) / (p + 2 * k - 3))
        rise, fall = 1 / e(k), -e(k - 1) / e(k)[: sizes[k - 1]]
        steps.append(_Step(table(rise, like), table(fall, like), seed, sizes[k + 1]))
    return steps


def _circle(x: Tensor, y: Tensor, degree: int, order: Tensor) -> Tensor:
    """The (2 degree + 1, B) harmonics in two coordinates; the known powers double in each round."""
    real, imaginary = x[None], y[None]
    for _ in range((max(degree, 1) - 1).bit_length()):
        a, b = real[-1], imaginary[-1]
        c, s = real[: degree - real.shape[0]], imaginary[: degree - real.shape[0]]
        real = torch.cat([real, torch.addcmul(a * c, b, s, value=-1)])
        imaginary = torch.cat([imaginary, torch.addcmul(a * s, b, c)])
    rows = torch.cat([torch.ones_like(x)[None], math.sqrt(2) * real, math.sqrt(2) * imaginary])
    return rows.index_select(0, order)


def _lift(
    lower: Tensor, t: Tensor, radius: Tensor | None, steps: list[_Step], dtype: torch.dtype
) -> Tensor:
    """The harmonics with one more coordinate `t`; `radius` is |x|^2, or None if that is 1."""
    if not needs_no_grad(lower, t):
        blocks = [lower[:0], lower[:1]]
        for rise, fall, seed, count in steps:
            older = blocks[-2] * fall if radius is None else blocks[-2] * fall * radius
            older = torch.nn.functional.pad(older, (0, 0, 0, rise.shape[0] - fall.shape[0]))
            seeds = seed * lower[rise.shape[0] : count]
            blocks.append(torch.cat([blocks[-1] * rise * t + older, seeds]))
        return torch.cat(blocks).to(dtype)
    # The same, written in place: the copies above would take most of the time.
    result = lower.new_empty(1 + sum(step.lower for step in steps), lower.shape[1], dtype=dtype)
    first, *rest = result.split([1, *(step.lower for step in steps)])
    first.fill_(1)
    older, old = lower[:0], lower[:1]
    for part, (rise, fall, seed, count) in zip(rest, steps, strict=True):
        known, new = old.shape[0], part if dtype == lower.dtype else lower.new_empty(part.shape)
        torch.mul(old, t, out=new[:known]).mul_(rise)
        new[: older.shape[0]].addcmul_(older if radius is None else older * radius, fall)
        torch.mul(lower[known:count], seed, out=new[known:])
        if new is not part:
            part.copy_(new)
        older, old = old, new
    return result


class Harmonics(DenseBasis[tuple[Tensor, list[list[_Step]]]]):
    name = "harmonic"

    @staticmethod
    def count(d: int, degree: int) -> int:
        return space_dimension(d, degree)

    @staticmethod
    def max_degree(d: int) -> float:
        # The sectoral seed sin^m, which matters down to exp(-L / e), must not underflow.
        return math.inf if d == 2 else 1800

    def _weights(self) -> np.ndarray:
        d, weights = self.kernel.d, self.kernel.weights
        return np.repeat(weights, [harmonic_count(d, k) for k in range(len(weights))])

    def _working(self, x: Tensor) -> Tensor:
        """At high degree float32 loses digits at the poles, and its sectoral terms underflow."""
        return in_double(x) if self.kernel.degree > SINGLE_PRECISION_DEGREE else x

    def _feature_tables(self, like: Tensor) -> tuple[Tensor, list[list[_Step]]]:
        like = self._working(like.new_empty(0))
        degree = self.kernel.degree
        waves = np.arange(1, 2 * degree + 1).reshape(2, degree)  # the cosines, then the sines
        order = table(np.r_[0, waves.T.ravel()], like)  # 1, cos 1, sin 1, cos 2, ...
        dimensions = range(3, self.kernel.d + 1 if degree else 0)
        return order, [_steps(p, degree, like) for p in dimensions]

    def all_features(self, x: Tensor) -> Tensor:
        columns = contiguous(self._working(x).T)
        # A product, since older releases of torch have no deterministic `cumsum` on CUDA.
        radii = columns.new_ones(len(columns), len(columns)).tril() @ columns.square()
        columns, radii = columns * radii[-1].rsqrt(), radii / radii[-1]
        order, lifts = self.tables(x).features
        values = _circle(columns[0], columns[1], self.kernel.degree, order)
        for p, steps in enumerate(lifts, start=2):
            radius, dtype = (radii[p], values.dtype) if p + 1 < self.kernel.d else (None, x.dtype)
            values = _lift(values, columns[p], radius, steps, dtype)
        return values.to(x.dtype).to(x.device)

"""The truncated kernel K_L = sum over k <= L of a_k K_k on the unit sphere in R^d."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .products import product

# Powers of u alternate in sign and cancel, so Horner's rule serves only the lowest degrees.
_HORNER_DEGREE = 4
# Near u = 1 an error in u is magnified by about L^2, which float32 cannot afford past this.
SINGLE_PRECISION_DEGREE = 48
_FLAT_TERMS = (8, 16, 32, 64, 128)


def space_dimension(d: int, k: int) -> int:
    """D_k, the dimension of the polynomials of degree at most k on the sphere in R^d.

    >>> [space_dimension(3, k) for k in range(-1, 4)]
    [0, 1, 4, 9, 16]
    """
    if k <= 0:
        return int(k == 0)
    return math.comb(k + d - 1, k) + math.comb(k + d - 2, k - 1)


def default_weight(d: int, k: int, s: float) -> float:
    """The paper's a_k = D_k^(-2s)."""
    size = space_dimension(d, k)
    if 2 * s * math.log10(size) > 300:
        raise ValueError(f"The weight of degree {k} underflows. Lower s or the degree.")
    return float(size) ** (-2 * s)


def harmonic_count(d: int, k: int) -> int:
    """K_k(1), the number of spherical harmonics of degree exactly k."""
    return space_dimension(d, k) - space_dimension(d, k - 1)


def _recurrence(d: int, k: int) -> tuple[int, int]:
    """The fraction r in P_{k+1} = (1 + r) u P_k - r P_{k-1}, where P_k = K_k / K_k(1)."""
    return (k, k + d - 2) if k else (0, 1)


@lru_cache(64)
def flat_weights(d: int, degree: int) -> tuple[float, ...]:
    """The a_k of K(u) = (1 + u + ... + u^degree) / (degree + 1), which are all positive.

    >>> [round(term, 9) for term in Kernel.of(5, flat_weights(5, 3)).power_series()]
    [0.25, 0.25, 0.25, 0.25]
    """
    r = np.array([top / bottom for top, bottom in (_recurrence(d, k) for k in range(degree + 1))])
    power, total = np.eye(1, degree + 1)[0], np.zeros(degree + 1)
    for _ in range(degree + 1):  # u P_k = (P_{k+1} + r P_{k-1}) / (1 + r)
        total += power
        power = np.roll(power / (1 + r), 1) + np.roll(power * r / (1 + r), -1)
    sizes = (harmonic_count(d, k) * (degree + 1) for k in range(degree + 1))
    return tuple(float(Fraction(mass) / size) for mass, size in zip(total, sizes, strict=True))


@dataclass(frozen=True)
class Kernel:
    """K_L as a function of the dot product u of two unit vectors.

    Points may have `linear` more coordinates, a second unit vector, whose dot product is added.
    """

    d: int
    weights: tuple[float, ...]  # a_0 ... a_L
    masses: tuple[float, ...]  # a_k K_k(1)
    horner: tuple[float, ...]  # `power_series()` at low degree, else empty
    linear: int = 0
    linear_weight: float = 0.0
    flat: bool = False  # whether it has `flat_weights`, and 2^n terms that factorise

    @classmethod
    def of(cls, d: int, weights: tuple[float, ...]) -> "Kernel":
        masses = tuple(a * harmonic_count(d, k) for k, a in enumerate(weights))
        if len(weights) in _FLAT_TERMS and weights == flat_weights(d, len(weights) - 1):
            return cls(d, weights, masses, (), flat=True)
        low = 1 <= len(weights) - 1 <= _HORNER_DEGREE
        return cls(d, weights, masses, cls(d, weights, masses, ()).power_series() if low else ())

    @property
    def degree(self) -> int:
        return len(self.weights) - 1

    @property
    def peak(self) -> float:
        """K_L(1), the kernel's largest value."""
        return sum(self.masses) + self.linear_weight

    @property
    def width(self) -> int:
        """The points' coordinates."""
        return self.d + self.linear

    def plus_linear(self, linear: int, weight: float) -> "Kernel":
        return replace(self, linear=linear, linear_weight=weight)

    def with_weights(self, weights: tuple[float, ...]) -> "Kernel":
        return Kernel.of(self.d, weights).plus_linear(self.linear, self.linear_weight)

    def between(self, x: Tensor, z: Tensor) -> Tensor:
        """The (m, n) kernel matrix of (m, width) and (n, width) points, linear part included."""
        if not self.linear:
            return self(product(x, z.T))
        value = self(product(x[:, : self.d], z[:, : self.d].T))
        return value.add_(product(x[:, self.d :], z[:, self.d :].T), alpha=self.linear_weight)

    def truncated(self, degree: int) -> "Kernel":
        if degree == self.degree:
            return self
        if degree <= _HORNER_DEGREE:
            return self.with_weights(self.weights[: degree + 1])
        weights, masses = self.weights[: degree + 1], self.masses[: degree + 1]
        return Kernel(self.d, weights, masses, (), self.linear, self.linear_weight)

    def power_series(self) -> tuple[float, ...]:
        """The b_m of K_L(u) = sum of b_m u^m, summed in exact arithmetic and rounded once."""
        zero = Fraction(0)
        total = [zero] * len(self.weights)
        before: list[Fraction] = []
        current = [Fraction(1)]
        for k, weight in enumerate(self.weights):
            mass = Fraction(weight) * harmonic_count(self.d, k)
            for m in range(k % 2, k + 1, 2):
                total[m] += mass * current[m]
            r = Fraction(*_recurrence(self.d, k))
            pairs = zip([zero, *current], [*before, zero, zero], strict=True)
            before, current = current, [(1 + r) * p - r * q for p, q in pairs]
        return tuple(float(b) for b in total)

    def __call__(self, u: Tensor) -> Tensor:
        """K_L at every entry of `u`, in a new tensor."""
        if self.flat:  # (1 + u) (1 + u^2) (1 + u^4) ...
            value = torch.rsub(u, 1 / len(self.masses), alpha=-1 / len(self.masses))
            for turn in range(1, self.degree.bit_length()):
                u = (u if turn < 4 else u.clamp(min=1e-9)).square()  # subnormal numbers are slow
                value = torch.addcmul(value, value, u)
            return value
        if self.horner:
            value = torch.rsub(u, self.horner[-2], alpha=-self.horner[-1])
            for b in self.horner[-3::-1]:
                value = torch.addcmul(u.new_full((), b), value, u)
            return value
        components = self.components(u)
        value = self.masses[0] * next(components)
        for mass, component in zip(self.masses[1:], components, strict=True):
            value = value.add_(component, alpha=mass)
        return value

    def components(self, u: Tensor) -> Iterator[Tensor]:
        """K_k(u) / K_k(1) for k = 0 ... L."""
        before, current = torch.ones_like(u), u
        yield before
        for k in range(1, len(self.masses)):
            if k > 1:
                top, bottom = _recurrence(self.d, k - 1)
                r = top / bottom
                before, current = current, torch.addcmul(-r * before, u, current, value=1 + r)
            yield current

"""The names of a model's basis functions, and its power in each harmonic degree.

All of it works on canonical coefficients, in float64 on the CPU.
"""

import math
from collections import Counter

import numpy as np
import torch
from torch import Tensor

from .._bases.monomial_tables import factors, levels
from .._math.kernel import Kernel, harmonic_count
from .state import BASIS_CODES, State

_GRAM_NUMBERS = 2**22


def _monomials(d: int, degree: int) -> list[np.ndarray]:
    """For each degree m, the (count, m) sorted coordinates of its monomials, in canonical order."""
    return [factors(levels(d - 1, m)).T for m in range(degree + 1)]


def terms(state: State) -> list[str]:
    d, basis = state.dimension, BASIS_CODES[state.basis]
    if basis == "kernel":
        return [f"K({i})" for i in range(len(state.points))]
    names = [f"x{d + j}" for j in range(state.linear)]
    if basis == "harmonic":
        degrees = range(state.degree + 1)
        return names + [f"Y({k}, {j})" for k in degrees for j in range(harmonic_count(d, k))]
    powers = (Counter(row).items() for m in _monomials(d, state.degree) for row in m.tolist())
    return names + [" ".join(f"x{j}" + f"^{n}" * (n > 1) for j, n in row) or "1" for row in powers]


def spectrum(state: State, average: bool) -> Tensor:
    """(L + 1, C). A linear part lies on a sphere of its own, and counts as degree 1."""
    rows, basis = state.coefficients(average).cpu().double(), BASIS_CODES[state.basis]
    if basis == "kernel":
        points = state.points.cpu().double()
        linear = state.linear_weight * points[:, state.dimension :].T @ rows
        power = _of_sections(state, points[:, : state.dimension], rows)
    else:
        linear, rows = rows[: state.linear], rows[state.linear :]
        sizes = [harmonic_count(state.dimension, k) for k in range(state.degree + 1)]
        if basis == "harmonic":  # which are orthonormal
            power = torch.stack([part.square().sum(0) for part in rows.split(sizes)])
        else:
            power = torch.from_numpy(_of_monomials(state.dimension, state.degree, rows.numpy()))
    power[1:2] += linear.square().sum(0) / max(state.linear, 1)
    return power.clamp(min=0).to(state.iterate)


def _of_sections(state: State, points: Tensor, amounts: Tensor) -> Tensor:
    """K_k reproduces itself, so degree k has the power a_k^2 sum_ij c_i c_j K_k(x_i . x_j)."""
    kernel = Kernel.of(state.dimension, state.kernel_weights)
    power = amounts.new_zeros(state.degree + 1, amounts.shape[1])
    starts = np.cumsum([0, *state.points_per_degree])
    step = max(_GRAM_NUMBERS // max(len(points), 1), 1)
    for first in range(0, len(points), step):
        for k, gram in enumerate(kernel.components(points[first : first + step] @ points.T)):
            used = amounts.clone()
            used[: starts[k]] = 0  # these samples came while the degree was lower
            products = (used[first : first + step] * (gram @ used)).sum(0)
            power[k] += kernel.weights[k] * kernel.masses[k] * products
    return power


def _of_monomials(d: int, degree: int, coefficients: np.ndarray) -> np.ndarray:
    """Split a polynomial into harmonics by its Laplacians.

    A homogeneous polynomial is held as its derivatives g_alpha = alpha! c_alpha. Its Laplacian is
    then a sum of entries, and a harmonic one of degree k has the mean square
    sum(g^2 / alpha!) / (d (d + 2) ... (d + 2k - 2)).
    """
    tables, factorials, squared = _monomials(d, degree), [], []
    for m, table in enumerate(tables):
        run, factorial = np.ones(len(table)), np.ones(len(table))
        for place in range(1, m):
            run = np.where(table[:, place] == table[:, place - 1], run + 1, 1)
            factorial *= run
        factorials.append(factorial[:, None])
        if m >= 2:  # the index of each monomial of degree m - 2, times each x_j^2
            lower = tables[m - 2]
            pairs = np.tile(np.arange(d), len(lower))
            longer = np.sort(np.c_[lower.repeat(d, 0), pairs, pairs], 1)
            ranks = np.array([[math.comb(j + i, i + 1) for j in range(d)] for i in range(m)])
            squared.append(ranks[np.arange(m), longer].sum(1).reshape(-1, d))

    parts = np.split(coefficients, np.cumsum([len(table) for table in tables])[:-1])
    # On the sphere, the part of degree k is the harmonic projection of homogeneous[k].
    homogeneous = [np.zeros_like(part) for part in parts]
    for m, part in enumerate(parts):
        g = part * factorials[m]
        for j, k in enumerate(range(m, -1, -2)):
            divisors = (2.0 * i * (2 * k + d + 2 * i - 2) for i in range(1, j + 1))
            homogeneous[k] += g / math.prod(divisors)
            g = g[squared[k - 2]].sum(1) if k >= 2 else g
    power = np.zeros((degree + 1, coefficients.shape[1]))
    for k, g in enumerate(homogeneous):
        factor = 1 / math.prod(d + 2.0 * i for i in range(k))
        for j, m in enumerate(range(k, -1, -2), 1):
            power[k] += factor * (g**2 / factorials[m]).sum(0)
            if m >= 2:
                g, factor = g[squared[m - 2]].sum(1), -factor / (2 * j * (d + 2 * k - 2 * j - 2))
    return power

"""The specification: T-kernel SGD in kernel form, one sample at a time, in float64.

It shares no code with the package.
"""

from math import comb

import numpy as np
from scipy.special import eval_chebyt, eval_gegenbauer


def dimension(d, k):
    return 1 if k == 0 else comb(k + d - 1, d - 1) + comb(k + d - 2, d - 1)


def zonal(d, k, u):
    """K_k(u)."""
    if k == 0:
        return np.ones_like(u)
    if d == 2:
        return 2 * eval_chebyt(k, u)
    return (2 * k + d - 2) / (d - 2) * eval_gegenbauer(k, (d - 2) / 2, u)


def paper_degree(d, theta, n):
    return next(k for k in range(10**6) if dimension(d, k) >= n**theta * (1 - 1e-12))


class Oracle:
    def __init__(self, d, *, s=0.505, theta=None, gamma0=None, t=0.0, degree=None,
                 component_weights=None, slope=lambda p, y: p - y):  # fmt: skip
        self.d, self.gamma0, self.t, self.slope = d, gamma0, t, slope
        self.a = component_weights or (lambda k: dimension(d, k) ** (-2 * s))
        self.degree = degree if callable(degree) else lambda n: degree
        if degree is None:
            self.degree = lambda n: paper_degree(d, theta or 1 / (2 * s + 1), n)
        self.points, self.degrees, self.c = [], [], []
        self.mean_from = 0  # the first iterate in the mean

    def kernel(self, degree, u):
        return sum(self.a(k) * zonal(self.d, k, u) for k in range(degree + 1))

    def sections(self, x):
        """K_{L_i}(x_i, x) for every stored sample i."""
        u, degrees = x @ np.array(self.points).T, np.array(self.degrees)
        return sum(self.a(k) * zonal(self.d, k, u) * (k <= degrees) for k in range(degrees[-1] + 1))

    def last(self, x):
        return self.sections(x) @ np.array(self.c)

    def mean(self, x):
        iterates = np.cumsum(self.sections(x)[:, :, None] * np.array(self.c), axis=1)
        iterates = np.concatenate([0 * iterates[:, :1], iterates], axis=1)  # f_0 = 0
        return iterates[:, self.mean_from :].mean(axis=1)

    def update(self, xs, ys, weights=None):
        predictions = []
        for x, y, w in zip(xs, ys, np.ones(len(xs)) if weights is None else weights, strict=True):
            p = self.last(x) if self.c else 0 * y
            predictions.append(p)
            if w > 0:
                n = len(self.c) + 1
                degree = self.degree(n)
                gamma = (self.gamma0 or 1 / self.kernel(degree, 1.0)) * n**-self.t
                self.points.append(x)
                self.degrees.append(degree)
                self.c.append(-w * gamma * self.slope(p, y))
        return np.array(predictions)

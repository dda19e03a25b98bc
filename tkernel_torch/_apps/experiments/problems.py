"""The data of the paper's examples."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, one_hot

from .. import datasets

TEST_POINTS = 1000
SEQUENCE_LENGTH = 1000

Sampler = Callable[[int, Generator], Tensor]
Stream = tuple[Any, Any]  # inputs and targets, which give tensors when sliced


class Problem(ABC):
    measure = "mean squared error"

    @abstractmethod
    def stream(self, n: int, generator: Generator, columns: int | None, tuning: bool) -> Stream:
        """`n` training inputs and (n, C) targets; no method will read past `columns`."""

    @abstractmethod
    def test(self, generator: Generator, tuning: bool) -> tuple[Tensor, Tensor]:
        """Fresh inputs and the truth there; with `tuning`, never those that are reported on."""

    def error(self, values: Tensor, truth: Tensor) -> float:
        return (values.double() - truth).square().mean().item()


def sphere(d: int) -> Sampler:
    return lambda n, rng: normalize(torch.randn(n, d, generator=rng, dtype=torch.float64))


def cube(d: int) -> Sampler:
    return lambda n, generator: torch.rand(n, d, generator=generator, dtype=torch.float64)


def uniform_noise(limit: float) -> Sampler:
    return lambda n, generator: limit * (2 * torch.rand(n, generator=generator) - 1)


def normal_noise(deviation: float) -> Sampler:
    return lambda n, generator: deviation * torch.randn(n, generator=generator)


def polynomial_p(x: Tensor) -> Tensor:
    """The sum over k <= 10 of (k + 1)^(-3/2) times all monomials of degree k."""
    sums = [torch.ones_like(x[:, 0]), *[torch.zeros_like(x[:, 0])] * 10]
    for column in x.T:
        for k in range(1, 11):
            sums[k] = torch.addcmul(sums[k], column, sums[k - 1])
    return torch.stack([(k + 1) ** -1.5 * total for k, total in enumerate(sums)]).sum(0)


def function_f(x: Tensor) -> Tensor:
    a, b, c, d, e = x.T[:5]
    return 10 * (a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e + b * c * d + (c * d).cos()


@dataclass
class Regression(Problem):
    inputs: Sampler
    truth: Callable[[Tensor], Tensor]
    noise: Sampler

    def stream(self, n: int, generator: Generator, columns: int | None, tuning: bool) -> Stream:
        x = self.inputs(n, generator)
        return x, (self.truth(x) + self.noise(n, generator))[:, None]

    def test(self, generator: Generator, tuning: bool) -> tuple[Tensor, Tensor]:
        x = self.inputs(TEST_POINTS, generator)
        return x, self.truth(x)[:, None]


class Sequences(Problem):
    """x_i = N(0, 1) / i and f*_i = i^(-2r - 1/2)."""

    def __init__(self, r: float) -> None:
        self.index = torch.arange(1.0, SEQUENCE_LENGTH + 1, dtype=torch.float32)
        self.truth = self.index ** (-2 * r - 0.5)

    def stream(self, n: int, generator: Generator, columns: int | None, tuning: bool) -> Stream:
        k = columns or SEQUENCE_LENGTH
        x = torch.randn(n, k, generator=generator, dtype=torch.float32).div_(self.index[:k])
        # Coordinates that nobody reads add to y exactly as more normal noise does.
        deviation = math.sqrt(0.5**2 + (self.truth / self.index)[k:].square().sum().item())
        return x, (x @ self.truth[:k] + normal_noise(deviation)(n, generator))[:, None]

    def test(self, generator: Generator, tuning: bool) -> tuple[Tensor, Tensor]:
        x = self.stream(TEST_POINTS, generator, None, tuning)[0]
        return x, (x @ self.truth)[:, None]


@dataclass
class Drawn:
    """Rows drawn with replacement, gathered only when sliced."""

    rows: Tensor
    index: Tensor

    def __getitem__(self, part: slice) -> Tensor:
        return self.rows[self.index[part]]


@dataclass
class Images(Problem):
    name: str
    folder: str | None = None
    measure = "share misclassified"

    @cached_property
    def data(self) -> datasets.DataSet:
        return datasets.load(self.name, self.folder)

    def _split(self) -> int:
        """Training rows from here on are the validation set."""
        return len(self.data.train_x) * 19 // 20

    def stream(self, n: int, generator: Generator, columns: int | None, tuning: bool) -> Stream:
        rows = slice(self._split() if tuning else None)
        x, y = self.data.train_x[rows], one_hot(self.data.train_y[rows], 10).float()
        index = torch.randint(len(x), (n,), generator=generator)
        return Drawn(x, index), Drawn(y, index)

    def test(self, generator: Generator, tuning: bool) -> tuple[Tensor, Tensor]:
        if tuning:
            return self.data.train_x[self._split() :], self.data.train_y[self._split() :]
        return self.data.test_x, self.data.test_y

    def error(self, values: Tensor, truth: Tensor) -> float:
        return (values.argmax(1) != truth).double().mean().item()

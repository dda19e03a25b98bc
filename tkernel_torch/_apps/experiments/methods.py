"""Every method in one form: a generator that has learned n samples at its n-th pause."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._bases.sections import Pairwise
from ..._sgd.model import TKernelSGD, summary
from ..._sgd.sequences import TruncatedSGD
from ..._torch.generators import shuffled
from .rivals import kernels
from .rivals.eigenpro import EigenPro
from .rivals.falkon import falkon
from .rivals.kernel_sgd import KernelSGD
from .rivals.sparse_gp import sparse_gp

Run = Iterator[Callable[[Tensor], Tensor]]  # a function that predicts, at each pause
_ROWS_PER_CALL = 8192


@dataclass(frozen=True)
class Method:
    name: str
    run: Callable[..., Run]  # (x, y, counts, **one choice from the grid)
    samples: int
    repeats: int
    grid: dict[str, Sequence[float]] = field(default_factory=dict)  # chosen on validation data
    tuning_samples: int = 10_000
    online: bool = True  # otherwise each count is a fit of its own
    test_points: int | None = None  # if set, it learns and predicts in one timed go, on so many
    columns: int | None = None  # of the inputs that it reads

    @property
    def ours(self) -> bool:
        return self.name.startswith("T-")


def streamed(build: Callable[..., Any]) -> Callable[..., Run]:
    """The `run` of a model with `update`."""

    def run(x: Any, y: Any, counts: list[int], **settings: float) -> Run:
        model, done = build(**settings), 0
        for n in counts:
            for first in range(done, n, _ROWS_PER_CALL):
                rows = slice(first, min(first + _ROWS_PER_CALL, n))
                model.update(x[rows], y[rows])
            done = n
            yield model

    return run


def stored_numbers(model: Any) -> int | None:
    """How many numbers define the predictor."""
    if isinstance(model, TKernelSGD):
        return summary(model)["coefficients"]
    if isinstance(model, KernelSGD):
        return model.points.numel() + len(model.points) * model.outputs
    if isinstance(model, EigenPro):
        return model.centres.numel() + model.alpha.numel()
    return model.level if isinstance(model, TruncatedSGD) else None


def t_kernel(samples: int, repeats: int, variant: str = "", **settings: Any) -> Method:
    name = "T-kernel SGD" + (variant and f", {variant}")
    return Method(name, streamed(partial(TKernelSGD, **settings)), samples, repeats)


def kernel_sgd(
    name: str,
    kernel: Callable[..., Pairwise],
    t: float,
    gamma0: Sequence[float],
    *,
    outputs: int = 1,
    samples: int = 31_623,
    repeats: int = 3,
    **grid: Sequence[float],
) -> Method:
    def build(gamma0: float, **shape: float) -> KernelSGD:
        return KernelSGD(kernel(**shape), gamma0, t, outputs)

    grid = {"gamma0": gamma0, **grid}
    return Method(f"kernel SGD, {name}", streamed(build), samples, repeats, grid)


def sequence_sgd(name: str, repeats: int, columns: int | None = None, **settings: Any) -> Method:
    run = streamed(partial(TruncatedSGD, gamma0=0.2, **settings))
    return Method(name, run, 100_000, repeats, columns=columns)


def spline_falkon() -> Method:
    def run(x: Tensor, y: Tensor, counts: list[int], centres: int, penalty: float) -> Run:
        for n in counts:  # n^(-1/2) is the optimal decay of the penalty for this kernel and target
            yield falkon(x[:n], y[:n], kernels.spline(2), centres, penalty * n**-0.5)

    grid = {"centres": (16, 64, 256), "penalty": (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)}
    return Method("FALKON, spline s = 2", run, 100_000, 10, dict(grid), online=False)


def matern_gp(test_points: int, variance: float) -> Method:
    def run(x: Any, y: Any, counts: list[int], rho: float, width: float, noise: float) -> Run:
        kernel = kernels.matern(2.5, width)
        for n in counts:
            yield partial(sparse_gp, x[:n], y[:n], kernel=kernel, rho=rho, noise=noise)

    grid: Any = {"rho": (4, 8), "width": (1, 3), "noise": [variance * k for k in (1, 30, 1000)]}
    name = f"sparse GP, {test_points:,} test points"
    return Method(name, run, 10_000, 4, grid, 3162, online=False, test_points=test_points)


def laplace_eigenpro() -> Method:
    def run(x: Any, y: Any, counts: list[int], width: float) -> Run:
        # The paper's 10,000 centres; fewer for a short run. Its subsample is scaled down.
        size = min(10_000, counts[-1] // 4)
        rows = x.rows[shuffled(len(x.rows), torch.Generator().manual_seed(0))[:size]]
        subsample = rows[:3000]
        build = partial(EigenPro, kernels.laplace(width), rows, subsample, len(subsample) // 20, 10)
        yield from streamed(build)(x, y, counts)

    return Method("EigenPro 3", run, 177_828, 1, {"width": (2.5, 5, 10, 20)})

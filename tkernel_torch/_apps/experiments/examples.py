"""The paper's 15 examples."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import torch

from ...maps import Stereographic
from ..recipes import paper_model
from . import methods as m
from . import problems as p
from .rivals import kernels


class Example(NamedTuple):
    title: str
    problem: p.Problem
    methods: list[m.Method]
    slope: Fraction | None = None  # of the theoretical rate
    paper_size: str = ""  # where we run a smaller one


def _circle(degree: int, theta: float, noise: p.Sampler, variance: float) -> Example:
    def truth(x: torch.Tensor) -> torch.Tensor:
        return kernels.bernoulli(degree, kernels.turns(x))

    problem, slope = p.Regression(p.sphere(2), truth, noise), Fraction(theta) - 1
    steps = (0.5, 1, 2, 4, 8, 16)
    methods = [
        m.t_kernel(10**5, 200, s=1, theta=theta, gamma0=0.3),
        m.kernel_sgd("spline s = 1", partial(kernels.spline, 1), 0.5, steps, samples=10**5),
        m.kernel_sgd("Matern 5/2", partial(kernels.matern, 2.5), 0.5, steps[:4], width=(0.5, 1, 2)),
        *(m.matern_gp(points, variance) for points in (100, 1000)),
    ]
    if degree == 4:
        methods += [
            m.kernel_sgd("spline s = 2", partial(kernels.spline, 2), 0.5, steps, samples=10**5),
            m.spline_falkon(),
        ]
    return Example(f"B{degree} on the circle", problem, methods, slope)


def _schedules(vary: str, values: list[str], **fixed: str) -> Example:
    problem = p.Regression(p.sphere(3), p.polynomial_p, p.uniform_noise(0.2))
    methods = []
    for value in values:
        settings = {name: float(Fraction(text)) for name, text in {vary: value, **fixed}.items()}
        methods.append(m.t_kernel(10**5, 20, f"{vary} = {value}", s=1, gamma0=0.5, **settings))
    held = ", ".join(f"{name} = {text}" for name, text in fixed.items())
    return Example(f"a polynomial on the sphere, {held}", problem, methods, Fraction(-2, 3))


def _higher(d: int, on_sphere: bool) -> Example:
    inputs, noise = (p.sphere(d), 0.2) if on_sphere else (p.cube(d), 0.5)
    settings = {"gamma0": 0.5} if on_sphere else {"gamma0": 1.2, "input_map": Stereographic(0.5)}
    methods = [
        m.t_kernel(10**6, 4, "", s=0.6, theta=1 / 2.2, t=0.05, **settings),
        m.kernel_sgd("Gaussian", partial(kernels.gaussian, 0.5), 0, [0.5], repeats=1),
        m.kernel_sgd("Matern 3/2", partial(kernels.matern, 1.5, 1), 0, [0.5], repeats=1),
        m.kernel_sgd("Matern 5/2", partial(kernels.matern, 2.5, 0.5), 0, [0.5], repeats=1),
    ]
    title = f"the {'sphere' if on_sphere else 'cube'} in {d} dimensions"
    problem = p.Regression(inputs, p.function_f, p.normal_noise(noise))
    return Example(title, problem, methods, Fraction(-6, 11), "The paper runs to 10^7 samples.")


def _images(name: str, title: str) -> Example:
    ours = m.streamed(partial(paper_model, 784, 10, torch.device("cpu")))
    methods = [
        m.Method("T-kernel SGD", ours, 10**6, 1),
        m.kernel_sgd("Gaussian", partial(kernels.gaussian, 20), 0.5, [0.5], outputs=10, repeats=1),
        m.laplace_eigenpro(),
    ]
    note = (
        "EigenPro has a quarter of its samples as centres, up to the paper's 10,000, and at most "
        "3,000 of the paper's 20,000 Nystrom samples."
    )
    return Example(title, p.Images(name), methods, paper_size=note)


def _sequences(r: float, slope: Fraction) -> Example:
    q = min(1 - 2 / (4 * r + 1), 0.5)
    methods = [
        m.sequence_sgd("T-SGD", 200, columns=32, theta=1 / (4 * r + 1)),  # L_n stays below 21
        m.sequence_sgd("SGD, constant step", 8, level=p.SEQUENCE_LENGTH),
        m.sequence_sgd("SGD, decaying step", 8, level=p.SEQUENCE_LENGTH, t=q),
    ]
    return Example(f"sequences, r = {r}", p.Sequences(r), methods, slope)


EXAMPLES: dict[int, Callable[[], Example]] = {
    1: lambda: _circle(2, 1 / 4, p.uniform_noise(0.2), 0.2**2 / 3),
    2: lambda: _circle(4, 1 / 8, p.normal_noise(0.5), 0.5**2),
    3: lambda: _schedules("theta", ["0.1", "1/3", "0.45"], t="1/3"),
    4: lambda: _schedules("t", ["0", "1/3", "1/2"], theta="1/3"),
    5: lambda: _schedules("t", ["0", "1/6", "1/3"], theta="0.4"),
    6: lambda: _schedules("t", ["0", "1/4", "1/3"], theta="0.5"),
    7: lambda: _higher(5, on_sphere=True),
    8: lambda: _higher(10, on_sphere=True),
    9: lambda: _higher(20, on_sphere=True),
    10: lambda: _higher(5, on_sphere=False),
    11: lambda: _higher(20, on_sphere=False),
    12: lambda: _images("mnist", "MNIST"),
    13: lambda: _images("fashion", "Fashion-MNIST"),
    14: lambda: _sequences(0.7, Fraction(-14, 19)),
    15: lambda: _sequences(1.5, Fraction(-6, 7)),
}

"""Running an example: choose the rivals' settings, repeat, and average."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._math.schedules import log_steps
from .examples import Example
from .methods import Method, stored_numbers
from .problems import Problem


class Size(NamedTuple):
    """Upper limits on what an example declares."""

    samples: int
    repeats: int
    rival_samples: int
    rival_repeats: int
    tuning_samples: int

    def limit(self, method: Method) -> Method:
        samples, repeats = self[:2] if method.ours else self[2:4]
        method = replace(method, tuning_samples=min(method.tuning_samples, self.tuning_samples))
        samples, repeats = min(method.samples, samples), min(method.repeats, repeats)
        return replace(method, samples=samples, repeats=repeats)


FULL = Size(*[10**9] * 5)
QUICK = Size(100_000, 10, 10_000, 2, 3162)


def _data(problem: Problem, n: int, columns: int | None, key: Any, *, tuning: bool) -> Any:
    """A stream and a test set, from a seed that follows from the numbers in `key`."""
    generator = torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
    return *problem.stream(n, generator, columns, tuning), *problem.test(generator, tuning)


def _measure(
    method: Method, problem: Problem, data: Any, counts: list[int], settings: dict[str, float]
) -> tuple[list[float], list[float], int | None]:
    """One run's errors and training times at `counts`, and the numbers stored at its end."""
    x, y, test_x, truth = data
    if method.columns:
        x, test_x = x[:, : method.columns], test_x[:, : method.columns]
    test_x, truth = test_x[: method.test_points], truth[: method.test_points]
    errors, seconds = [], [0.0]
    start = time.perf_counter()
    for predictor in method.run(x, y, counts, **settings):
        trained = time.perf_counter()
        values = predictor(test_x)
        took = (time.perf_counter() if method.test_points else trained) - start
        seconds.append(took + seconds[-1] * method.online)
        errors.append(problem.error(values, truth))
        start = time.perf_counter()
    return errors, seconds[1:], stored_numbers(predictor)


def _tune(method: Method, problem: Problem, key: tuple[int, int]) -> dict[str, float]:
    """The grid's best settings, on two streams and validation sets of their own."""
    grid, n = itertools.product(*method.grid.values()), method.tuning_samples
    choices = [dict(zip(method.grid, values, strict=True)) for values in grid]
    if len(choices) == 1:
        return choices[0]
    totals = np.zeros(len(choices))
    for repeat in range(min(method.repeats, 2)):
        data = _data(problem, n, None, (*key, 1, repeat), tuning=True)
        totals += [_measure(method, problem, data, [n], choice)[0][0] for choice in choices]
    return choices[int(np.nan_to_num(totals, nan=math.inf).argmin())]


def fitted_slope(n: list[int], error: list[float]) -> float | None:
    """Of log error against log n, from 10^3 to 10^5."""
    points = [(a, b) for a, b in zip(n, error, strict=True) if 10**3 <= a <= 10**5 and b > 0]
    if len(points) < 2:
        return None
    log_n, log_error = np.log(points).T
    return float(np.polyfit(log_n, log_error, 1)[0])


def run_example(
    number: int, example: Example, size: Size, seed: int, show: Callable[[str], None]
) -> dict[str, Any]:
    problem, methods = example.problem, [size.limit(method) for method in example.methods]
    settings = []
    for method in methods:
        show(f"tuning {method.name}")
        settings.append(_tune(method, problem, (seed, number)))
    runs: list[list[Any]] = [[] for _ in methods]
    for repeat in range(max(method.repeats for method in methods)):
        active = {i: method for i, method in enumerate(methods) if repeat < method.repeats}
        columns, n = {m.columns for m in active.values()}, max(m.samples for m in active.values())
        read = columns.pop() if len(columns) == 1 else None
        data = _data(problem, n, read, (seed, number, 0, repeat), tuning=False)
        for i, method in active.items():
            show(f"{method.name}, repeat {repeat + 1} of {method.repeats}")
            runs[i].append(_measure(method, problem, data, log_steps(method.samples), settings[i]))
    curves = list(map(_curve, methods, settings, runs))
    return {"example": number, "title": example.title, "seed": seed, "curves": curves}


def _curve(method: Method, settings: dict[str, float], runs: list[Any]) -> dict[str, Any]:
    errors, seconds, stored = zip(*runs, strict=True)
    n, error = log_steps(method.samples), np.mean(errors, axis=0).tolist()
    return {
        "method": method.name,
        "n": n,
        "error": error,
        "seconds": np.mean(seconds, axis=0).tolist(),
        "slope": fitted_slope(n, error),
        "repeats": method.repeats,
        "stored_numbers": stored[0],
        "settings": settings,
    }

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
        return replace(
            method,
            samples=min(method.samples, samples),
            repeats=min(method.repeats, repeats),
            tuning_samples=min(method.tuning_samples, self.tuning_samples),
        )


FULL = Size(*[10**9] * 5)
QUICK = Size(100_000, 10, 10_000, 2, 3162)


def _generator(*key: int) -> torch.Generator:
    return torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))


def _measure(
    method: Method,
    problem: Problem,
    data: tuple[Any, ...],
    counts: list[int],
    settings: dict[str, float],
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
    choices = [
        dict(zip(method.grid, values, strict=True))
        for values in itertools.product(*method.grid.values())
    ]
    if len(choices) == 1:
        return choices[0]
    totals = np.zeros(len(choices))
    for repeat in range(min(method.repeats, 2)):
        generator = _generator(*key, 1, repeat)
        data = (
            *problem.stream(method.tuning_samples, generator, None, tuning=True),
            *problem.test(generator, tuning=True),
        )
        totals += [
            _measure(method, problem, data, [method.tuning_samples], c)[0][0] for c in choices
        ]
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
        active = [i for i, method in enumerate(methods) if repeat < method.repeats]
        columns = {methods[i].columns for i in active}
        generator = _generator(seed, number, 0, repeat)
        stream = problem.stream(
            max(methods[i].samples for i in active),
            generator,
            columns.pop() if len(columns) == 1 else None,
            tuning=False,
        )
        data = (*stream, *problem.test(generator, tuning=False))
        for i in active:
            show(f"{methods[i].name}, repeat {repeat + 1} of {methods[i].repeats}")
            runs[i].append(
                _measure(methods[i], problem, data, log_steps(methods[i].samples), settings[i])
            )
    curves = []
    for method, chosen, results in zip(methods, settings, runs, strict=True):
        errors, seconds, stored = zip(*results, strict=True)
        n, error = log_steps(method.samples), np.mean(errors, axis=0).tolist()
        curves.append(
            {
                "method": method.name,
                "n": n,
                "error": error,
                "seconds": np.mean(seconds, axis=0).tolist(),
                "slope": fitted_slope(n, error),
                "repeats": method.repeats,
                "stored_numbers": stored[0],
                "settings": chosen,
            }
        )
    return {"example": number, "title": example.title, "seed": seed, "curves": curves}

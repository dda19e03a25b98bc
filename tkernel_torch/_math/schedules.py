"""Degree schedules, as runs of consecutive steps that share a degree."""

import math
import numbers
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby

# 243 ** 0.4 is 9.000000000000002 in floats and must count as 9.
_TIE = 1e-13
_NEVER = 2**62

Run = tuple[int, int]  # (degree, number of steps)


def first_true(test: Callable[[int], bool], start: int) -> int:
    """The least k >= start that passes `test`, which must stay true once it is."""
    low, high = start, start
    while not test(high):
        low, high = high + 1, 2 * high + 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if test(middle) else (middle + 1, high)
    return high


def _last_step(size: int, theta: float) -> int:
    """The largest n with n^theta <= size."""
    exponent = (math.log(size) + _TIE) / theta
    return int(math.exp(exponent)) if exponent < math.log(_NEVER) else _NEVER


def power_rule(size: Callable[[int], int], theta: float, done: int, steps: int) -> Iterator[Run]:
    """L_n = the least k with size(k) >= n^theta, for the `steps` steps that follow `done`.

    >>> list(power_rule(lambda k: (k + 1) ** 2, 0.4, 0, 250))
    [(0, 1), (1, 31), (2, 211), (3, 7)]
    """
    degree, end = 0, done + steps
    while done < end:
        degree = first_true(lambda k, n=done: _last_step(size(k), theta) > n, degree)  # type: ignore[misc]
        last = min(_last_step(size(degree), theta), end)
        yield degree, last - done
        done = last


def floor_level(n: int, theta: float) -> int:
    """floor(n^theta), where 16384 ** (1 / 7) = 3.9999999999999996 counts as 4."""
    return int(n**theta * (1 + _TIE))


def floor_rule(theta: float, done: int, steps: int) -> Iterator[Run]:
    """L_n = floor(n^theta), for the `steps` steps that follow `done`.

    >>> list(floor_rule(1 / 7, 16382, 3))
    [(3, 1), (4, 2)]
    """
    level = partial(floor_level, theta=theta)
    end = done + steps
    while done < end:
        now = level(done + 1)
        last = first_true(lambda n, now=now: n > end or level(n) > now, done + 1) - 1  # type: ignore[misc]
        yield now, last - done
        done = last


def user_rule(rule: Callable[[int], int], name: str, done: int, steps: int) -> Iterator[Run]:
    """The runs of a caller's function of n, which is checked at every step."""
    before = rule(done) if done else 0
    for value, run in groupby(map(rule, range(done + 1, done + steps + 1))):
        if not isinstance(value, numbers.Integral):
            raise TypeError(f"{name}({done + 1}) returned {value!r}; make it return an int.")
        if value < before:
            raise ValueError(
                f"{name}({done + 1}) returned {value}, after {before}. Pass a function "
                "that is never negative and never decreases."
            )
        count = sum(1 for _ in run)
        yield int(value), count
        before, done = int(value), done + count


def capped(runs: Iterator[Run], limit: Callable[[int], int], steps: int) -> list[Run]:
    """`runs` with each degree passed through `limit`; once it bites, that degree stays."""
    result: list[Run] = []
    for degree, count in runs:
        allowed = limit(degree)
        if allowed < degree:
            return [*result, (allowed, steps)]
        result.append((degree, count))
        steps -= count
    return result


def log_steps(last: int, first: int = 100, per_decade: int = 4) -> list[int]:
    """Sample counts that are evenly spaced on a log axis, ending at `last`.

    >>> log_steps(2000, per_decade=2)
    [100, 316, 1000, 2000]
    """
    powers = range(round(per_decade * math.log10(first)), math.ceil(per_decade * math.log10(last)))
    return [*sorted({round(10 ** (p / per_decade)) for p in powers} - {last}), last]

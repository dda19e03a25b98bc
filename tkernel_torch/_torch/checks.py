"""Checks on arguments and on tensor values.

On an accelerator, reading the result of a check would make the host wait. So inside `checked`, the
results are collected and read together, once.
"""

import inspect
import math
import numbers
import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from .guards import is_tracing, is_transformed, with_cleanup

T = TypeVar("T")
_LIBRARIES = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent))


class TKernelWarning(UserWarning):
    """A setting or an input that will probably give a poor model."""


def warn(message: str) -> None:
    """Warn at the caller's line, however deep inside the library we are."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TKernelWarning, stacklevel=level)


def diverged(*_: int) -> RuntimeError:
    return RuntimeError(
        "The model has diverged: its coefficients are no longer finite. Unchecked rows may have "
        "held NaN, or a TKernelSGD's steps were too long: lower gamma0 or the weights until weight "
        "* gamma * K_L(1) <= 2. Then call reset(), or load a checkpoint."
    )


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an int of at least {least}, but is {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return int(value)


def optional_number(name: str, value: Any, least: int) -> int | None:
    """`whole_number`, or None."""
    return None if value is None else whole_number(name, value, least)


def real_number(
    name: str, value: Any, low: float, high: float = math.inf, *, closed: bool = False
) -> float:
    """`value` as a finite float between `low` and `high`, which it may equal only if `closed`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not (math.isfinite(number) and (low <= number <= high if closed else low < number < high)):
        wanted = f"at least {low:g}" if closed else f"above {low:g}"
        if high < math.inf:
            wanted += f" and at most {high:g}" if closed else f" and below {high:g}"
        raise ValueError(f"{name} must be finite and {wanted}, but is {number:g}.")
    return number


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return value


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(map(repr, options))
        raise ValueError(f"{name}={value!r} is unknown. Choose from {choices}.")
    return str(value)


class _Scope(threading.local):
    enabled: bool = True
    first_row: int = 0  # of the chunk being checked, within the caller's batch
    rows_before: int = 0  # that the caller passed before this batch, in the same call
    failures: list[Tensor] | None = None  # a list while results are being collected
    callbacks: list[tuple[Tensor, Callable[[], None]]] | None = None


_scope = _Scope()
_DEFAULT_SCOPE = {name: getattr(_Scope, name) for name in _Scope.__annotations__}


def enabled() -> bool:
    """Whether values should be checked here and now."""
    return not is_transformed() and _scope.enabled


def set_chunk_start(row: int) -> None:
    """Say where the rows that are checked next lie in the caller's batch."""
    _scope.first_row = row


def with_row_offset(rows: int, compute: Callable[[], T]) -> T:
    """Run `compute` with `rows` added to the row numbers in its error messages."""
    before = _scope.rows_before

    def run() -> T:
        _scope.rows_before = before + rows
        return compute()

    return with_cleanup(run, lambda: setattr(_scope, "rows_before", before))


def chunks(x: Tensor, rows: int) -> Iterator[Tensor]:
    """`x` in chunks of `rows`, at least one, with `set_chunk_start` said for each."""
    for first in range(0, len(x) or 1, rows):
        set_chunk_start(first)
        yield x if rows >= x.shape[0] else x[first : first + rows]


def _needs_host_sync(flag_tensor: Tensor) -> bool:
    return not flag_tensor.is_cpu


def require(good: Tensor | bool, error: Callable[[int, int], Exception]) -> None:
    """Raise `error(row in the batch, row in good)` for the first entry that is not `good`."""
    if good is True or (good := torch.as_tensor(good)).is_meta:
        return
    if _scope.failures is not None and _needs_host_sync(good):
        _scope.failures.append(~good.all())
    elif not (good if good.numel() == 1 else good.all()):
        index = int(good.reshape(-1).byte().argmin())
        raise error(_scope.rows_before + _scope.first_row + index, index)


def require_rows(good: Tensor, message: str, values: Tensor | None = None) -> None:
    """Raise for the first row that is not `good`. The `message` may show its {row} and {value}."""

    def error(row: int, index: int) -> Exception:
        return ValueError(message.format(row=row, value=values is None or values[index].item()))

    require(good, error)


def all_finite(values: Tensor) -> Tensor | bool:
    """One pass and no temporary: any NaN or infinity spoils the sum."""
    total = (values.detach() if values.requires_grad else values).sum()
    return math.isfinite(total.item()) if total.is_cpu else total.abs_() < math.inf


def require_finite(rows: Tensor, name: str, numbers: Tensor | None = None) -> None:
    """`numbers` are the rows' indices in the user's batch, if they have been reordered."""

    def error(first: int, _: int) -> Exception:
        sizes = rows.detach().flatten(1).abs().nan_to_num(math.inf, math.inf).amax(1)
        row = int(sizes.argmax()) if numbers is None else int(numbers[int(sizes.argmax())])
        return ValueError(
            f"Row {first + row} of {name} holds NaN or infinity (or overflows "
            f"{rows.dtype}). Drop the row or fill in its values."
        )

    require(all_finite(rows), error)


def call_if(condition: Tensor, callback: Callable[[], None]) -> None:
    """Call `callback` if the scalar `condition` is true, which is read with the other checks.

    The callback is kept until then, so it must not refer to large tensors.
    """
    if condition.is_meta:
        return
    if _scope.callbacks is not None and _needs_host_sync(condition):
        _scope.callbacks.append((condition, callback))
    elif condition:
        callback()


def _run(compute: Callable[[], T], *, enabled: bool, failures: Any, callbacks: Any) -> T:
    outer = _DEFAULT_SCOPE | vars(_scope)

    def run() -> T:
        vars(_scope).update(enabled=enabled, first_row=0, failures=failures, callbacks=callbacks)
        return compute()

    return with_cleanup(run, lambda: vars(_scope).update(outer))


def checked(compute: Callable[[], T], *, validate: bool) -> T:
    """Run `compute` with its value checks off, or with all their results read at once.

    Only when something is wrong does `compute` run again, check by check, to name the row.
    """
    if is_tracing():
        return compute()
    failures: list[Tensor] = []
    callbacks: list[tuple[Tensor, Callable[[], None]]] = []
    result = _run(compute, enabled=validate, failures=failures, callbacks=callbacks)
    flags = failures + [condition for condition, _ in callbacks]
    if flags and torch.stack(flags).sum().item():
        if failures and torch.stack(failures).sum().item():
            return _run(compute, enabled=True, failures=None, callbacks=None)
        for condition, callback in callbacks:
            if condition.item():
                callback()
    return result

"""A user's batch. All of it is checked before any is learned, and it is then read in chunks."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.losses import Loss, Squared
from .._torch import checks
from .._torch.guards import needs_no_grad, without_grad
from .._torch.memory import fits, require_memory
from .._torch.transfer import move
from .inputs import as_targets, as_weights
from .samples import Samples, take_rows

_CHUNK_BYTES = 8 * 2**20
# Mapped rows are kept from the checking pass up to this size, and mapped again beyond it.
# A `fit` may keep this share of its device's memory instead.
_KEPT_BYTES = 192 * 2**20
_KEPT_SHARE = 0.25
_COMPARED_OUTPUTS = 64  # beyond this many, comparing each label with each is slower than scattering


def chunk_rows(width: int, like: Tensor) -> int:
    """How many rows of `width` numbers to move, check and map at a time."""
    budget = _CHUNK_BYTES if like.is_cpu else 4 * _CHUNK_BYTES
    rows = min(budget // (width * like.element_size()), 32768)
    return rows // 512 * 512 or max(rows, 1)


def in_chunks(function: Callable[[Tensor], Tensor], x: Tensor, rows: int) -> Tensor:
    """`function(x)`, for so many `rows` at a time.

    On a CPU each result is put in its place at once. Kept until the end, results would split up the
    freed scratch memory, and every chunk would work in new pages, outside the cache.
    """
    first, *others = x.split(rows)
    part = function(first)
    if not others:
        return part
    if not (part.is_cpu and needs_no_grad(part) and part.shape[:1] == first.shape[:1]):
        return torch.cat([part, *map(function, others)])
    whole = part.new_empty(len(x), *part.shape[1:])
    start, *places = whole.split(rows)
    start.copy_(part)
    del part
    for place, chunk in zip(places, others, strict=True):
        place.copy_(function(chunk).view(place.shape))
    return whole


def require_outputs(rows: int, outputs: int, like: Tensor) -> None:
    """Refuse to make predictions that memory cannot hold."""
    what = f"Predictions for {rows:,} row(s) and {outputs:,} outputs"
    size = 2 * rows * outputs * like.element_size()
    require_memory(size, what, "Pass fewer rows at a time.", like)


def zero_outputs(x: Tensor, like: Tensor, outputs: int) -> Tensor:
    """What an untrained model predicts, as a differentiable function of the rows `x`."""
    nothing = x.flatten(1)[:, :0].to(like.device, like.dtype)
    return nothing.sum(1, keepdim=True).repeat(1, outputs)


def finite_rows(x: Tensor, like: Tensor) -> Tensor:
    """`x` with `like`'s device and dtype, and checked there if checks are on."""
    x = move(x, like.device, like.dtype)
    if checks.enabled():
        checks.require_finite(x, "x")
    return x


def one_hot(labels: Tensor, outputs: int, dtype: torch.dtype) -> Tensor:
    """A label out of range gives zeros."""
    labels = labels[:, None]
    if outputs <= _COMPARED_OUTPUTS:
        return (labels == torch.arange(outputs, device=labels.device)).to(dtype)
    known = labels.clamp(0, outputs - 1)
    zeros = labels.new_zeros(len(labels), outputs, dtype=dtype)
    return zeros.scatter_(1, known, (known == labels).to(dtype))


class Rows(NamedTuple):
    """Consecutive samples on the learner's device."""

    x: Tensor  # (n, d)
    y: Tensor  # (n, C)
    weight: Tensor | None  # (n,)
    steps: int  # fewer than n when rows of weight zero are passed over


class Batch:
    """Inputs, targets and weights of matching shapes, wherever the caller keeps them.

    `to_points` maps some rows of x to the learner's space, and checks them if checks are on. Rows
    that it returns as they are, or all if it is None, are used without a copy.
    """

    def __init__(
        self, rows: tuple[Tensor, Any, Any], outputs: int, like: Tensor, to_points: Any = None
    ) -> None:
        (x, y, weight), self.outputs = rows, outputs
        self.x = x.detach()
        self.y, self.weight = as_targets(y, len(x), outputs), as_weights(weight, (len(x),))
        self._to_points = lambda rows: without_grad(lambda: to_points(rows) if to_points else rows)
        self._like = like.new_empty(0)
        self._points: Tensor | None = None
        self.is_step: np.ndarray | None = None  # which rows are steps, if not all
        self.effective_weight = 1.0  # sum(w^2) / sum(w), if that is large enough to be unstable
        self.width, self.d = math.prod(x.shape[1:]), 0  # of the rows, and of their points

    def __len__(self) -> int:
        return len(self.x)

    @property
    def row_size(self) -> int:
        """How many numbers `rows` has to hold in memory for each row."""
        return self.d if self._points is not None else max(self.d, self.width)

    @property
    def steps(self) -> int:
        return len(self) if self.is_step is None else int(self.is_step.sum())

    def positive_weight_rows(self) -> Tensor:
        """The inputs that a map may be fitted on: not those of weight zero, unless all are."""
        if self.weight is None or not 0 < self.weight.count_nonzero() < len(self):
            return self.x
        return self.x[(self.weight != 0).to(self.x.device)]

    def _move(self, tensor: Tensor) -> Tensor:
        return move(tensor, self._like.device, self._like.dtype)

    def validate(self, loss: Loss, stable_weight: float = math.inf, costly: bool = False) -> None:
        """Check every value and learn the points' width. Call this through `checks.checked`.

        If the map is `costly`, mapped rows may take much memory, so that it runs only once.
        """
        step = chunk_rows(max(self.width, self.outputs), self._like)

        def has_room(size: int) -> bool:
            return size <= _KEPT_BYTES or (costly and fits(size, _KEPT_SHARE, self._like))

        for first in range(0, len(self), step):
            rows = slice(first, first + step)
            checks.set_chunk_start(first)
            points = self._to_points(given := self.x[rows])
            self.d = points.shape[1]
            if points is given or len(self) <= step:
                self._points = self.x if points is given else points
            elif first == 0 and has_room(len(self) * points[0].nbytes):
                self._points = points.new_empty(len(self), self.d)
            if self._points is None and not checks.enabled():
                return
            if self._points is not None and points is not given and len(self) > step:
                self._points[rows] = points
            if checks.enabled():
                self._check_targets(self.y[rows], loss)
        if checks.enabled() and self.weight is not None:
            checks.set_chunk_start(0)
            self._check_weights(self._move(self.weight), stable_weight)

    def _check_targets(self, y: Tensor, loss: Loss) -> None:
        if not y.is_floating_point():
            labels = move(y, self._like.device, torch.int64)
            fault = (
                f"Row {{row}} of y is the label {{value}}, but there are {self.outputs} outputs."
            )
            message = f"{fault} Use 0 to {self.outputs - 1}, raise out_features, or add_outputs()."
            return checks.require_rows((labels >= 0) & (labels < self.outputs), message, labels)
        slack, y = max(1e-3, 2 * torch.finfo(y.dtype).eps), self._move(y)
        checks.require_finite(y, "y")
        if loss.probabilities:
            good = ((y >= 0) & (y <= 1)).all(1)
            good = good & ((y.sum(1) - 1).abs() <= slack) if loss.joint else good
            wanted = f"probabilities for this loss: from 0 to 1{', with sum 1' * loss.joint}."
            remedy = "Pass labels, or recode -1/+1 as 0/1."
            checks.require_rows(good, f"Row {{row}} of y must hold {wanted} {remedy}")

    def _check_weights(self, weight: Tensor, stable_weight: float) -> None:
        message = "Row {row} of weight is {value}. Pass finite weights of at least 0."
        checks.require_rows(weight.isfinite() & (weight >= 0), message, weight)
        effective_weight = weight.square().sum() / weight.sum()

        def read() -> None:
            is_step = (weight > 0).cpu().numpy()
            self.is_step = None if is_step.all() else is_step
            self.effective_weight = effective_weight.item()

        checks.call_if((weight == 0).any() | (effective_weight > stable_weight), read)

    def points(self, index: slice | Tensor) -> Tensor:
        if self._points is not None:
            return take_rows(self._points, index)
        return checks.checked(lambda: self._to_points(take_rows(self.x, index)), validate=False)

    def rows(self, index: slice | Tensor) -> Rows:
        """The samples of a slice, or those at an index tensor that names only steps."""
        x, take = self.points(index), partial(take_rows, index=index)
        if self.y.is_floating_point():
            y = self._move(take(self.y))
        else:
            y = one_hot(move(take(self.y), x.device, torch.int64), self.outputs, x.dtype)
        weight = None if self.weight is None else self._move(take(self.weight))
        skips = self.is_step is not None and isinstance(index, slice)
        return Rows(x, y, weight, int(self.is_step[index].sum()) if skips else len(x))  # type: ignore[index]


def checked_samples(rows: Samples, outputs: int, like: Tensor) -> Samples:
    """Check every value for a model of `like`'s dtype, and leave the rows where they are."""
    batch = Batch(rows, outputs, like, lambda x: finite_rows(x, like)[:, :0].flatten(1))
    checks.checked(lambda: batch.validate(Squared()), validate=True)
    return rows if rows.weight is None else rows._replace(weight=rows.weight.to(like.dtype))

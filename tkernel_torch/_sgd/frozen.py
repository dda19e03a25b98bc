"""What `TKernelSGD.freeze` returns. Older pickles name this module."""

import copy
import math
from collections.abc import Callable
from functools import lru_cache, partial
from threading import get_ident
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._bases import BASES, Basis, Shard, build
from .._data.batch import chunk_rows, zero_outputs
from .._data.inputs import as_rows
from .._math.kernel import Kernel
from .._storage.migrations import FORMAT_VERSION, migrate
from .._torch import checks
from .._torch.guards import (
    atomic_no_grad,
    atomic_write,
    contiguous,
    in_full_precision,
    is_transformed,
)
from .._torch.module import FullPrecisionModule
from .._torch.transfer import move
from ..maps import _chain as chains
from .state import BASIS_CODES, State

# Attributes that are rebuilt, and not pickled.
_DERIVED = ("_basis", "_outputs", "_safe", "_links", "_function")
_MAX_CANCELLATION = 30  # the sum of |b_m| over K(1); beyond it, monomials lose too many digits


def _smaller_form(kernel: Kernel, outputs: int, numbers: int) -> str | None:
    """A basis that holds a kernel form of so many `numbers` in fewer."""
    for name in "monomial", "harmonic":
        kind = BASES[name]
        size = (kind.count(kernel.d, kernel.degree) + kernel.linear) * outputs
        if size < numbers and kernel.degree <= kind.max_degree(kernel.d):
            sizes = kernel.power_series() if name == "monomial" else ()
            if sum(map(abs, sizes)) < _MAX_CANCELLATION * kernel.peak:
                return name
    return None


def _as_coefficients(name: str, kernel: Kernel, state: State, amounts: Tensor) -> Tensor:
    """Convert a kernel form, with (n, C) `amounts` at `state.points`, to the basis `name`."""
    total, counts = amounts[:0], list(state.points_per_degree)
    by_degree = zip(state.points.split(counts), amounts.split(counts), strict=True)
    for degree, (x, c) in enumerate(by_degree):
        if len(x) or degree == kernel.degree:
            basis = build(name, kernel.truncated(degree), c.shape[1], Shard(), c.is_cpu)
            rows = basis.unpack(basis.sum_of_sections(x, c))
            total = rows + pad(total, (0, 0, 0, basis.size - len(total)))
    return total


class Frozen(FullPrecisionModule):
    """`forward` is gain * f(input_map(x)) + offset, with the gain and offset of a head."""

    coefficients: Tensor
    points: Tensor
    gain: Tensor | None
    offset: Tensor | None
    input_map: nn.Module | None

    def __init__(
        self,
        state: State,
        like: Tensor,
        input_map: nn.Module | None,
        calibration: tuple[Tensor, Tensor] | None = None,
        by_last_axis: int | None = None,
    ) -> None:
        """With `by_last_axis`, rows are x's last axis, of that size, whatever the map takes."""
        super().__init__()
        self.input_map = copy.deepcopy(input_map)
        name, mean = BASIS_CODES[state.basis], state.coefficients(average=True).to(like.device)
        if not mean.isfinite().all():
            raise checks.diverged()
        self._form: dict[str, Any] = {
            "basis": name,
            "kernel": (state.dimension, state.kernel_weights, state.linear, state.linear_weight),
            "points_per_degree": state.points_per_degree,
            "width": by_last_axis or state.in_features or None,
            "images": by_last_axis is None and chains.takes_images(input_map),
        }
        points, numbers = state.points.clone(), state.points.numel() + mean.numel()
        if name == "kernel" and (smaller := _smaller_form(self._kernel(), mean.shape[1], numbers)):
            convert = partial(_as_coefficients, smaller, self._kernel(), state, mean)
            mean, points = atomic_write(like.device, convert), like.new_zeros(0, 0)
            self._form |= {"basis": smaller, "points_per_degree": ()}
        for key, part in zip(("gain", "offset"), calibration or (None, None), strict=True):
            self.register_buffer(key, None if part is None else part.clone())
        self.register_buffer("points", points)
        self.register_buffer("coefficients", mean)
        self._lay_out()
        self.requires_grad_(False)

    def _kernel(self) -> Kernel:
        d, weights, *linear = self._form["kernel"]
        return Kernel.of(d, weights).plus_linear(*linear)

    def _lay_out(self) -> None:
        """Take `coefficients` from canonical rows to the layout that suits their device."""
        rows, form = self.coefficients, self._form
        self._outputs = rows.shape[1]
        self._basis: Basis | None = None
        self._safe = chains.ends_on_the_sphere(self.input_map)  # else norms are checked
        ours = self._safe and not chains.has_custom_modules(self.input_map)
        links = chains.links(self.input_map) if ours else ()
        self._links = tuple(getattr(link, "points", link.forward) for link in links)
        if form["basis"] != "auto":
            basis = build(form["basis"], self._kernel(), self._outputs, Shard(), rows.is_cpu)
            self._basis = basis = basis.over(self.points, form["points_per_degree"])
            self._basis.tables(rows)  # now, since a trace cannot build them
            self.coefficients = self._basis.pack(rows)
            # A function reuses its scratch memory, so each thread and mode gets its own.
            self._function = lru_cache(8)(lambda given, *_: basis.function(given))

    def _canonical(self) -> Tensor:
        return self.coefficients if self._basis is None else self._basis.unpack(self.coefficients)

    def forward(self, x: Tensor) -> Tensor:
        x, form = chains.as_inputs_of(self._modules.get("input_map"), x), self._form
        (rows, shape), buffers = as_rows(x, form["width"], form["images"]), self._buffers
        if self._links:  # the package's own maps need no checks
            result = self._values(rows)
        else:
            result = checks.checked(lambda: self._values(rows), validate=not self._safe)
        gain, offset = buffers["gain"], buffers["offset"]
        result = result if gain is None or offset is None else torch.addcmul(offset, result, gain)
        return contiguous(result) if len(shape) == 1 else result.reshape(*shape, self._outputs)

    def _values(self, rows: Tensor) -> Tensor:
        like: Any = self._buffers["coefficients"]
        if (basis := self._basis) is None:
            return zero_outputs(rows, like, self._outputs)
        is_plain = not is_transformed()
        key = like, is_plain and get_ident(), is_plain and torch.is_inference_mode_enabled()
        function = self._function(*key) if is_plain else basis.function(like)

        def through_links(points: Tensor) -> Tensor:
            for link in self._links:
                points = link(points)
            return function(points)

        def values(part: Tensor) -> Tensor:
            part = move(part, like.device, like.dtype)
            points = part if self._links else chains.to_sphere(self.input_map, part, rows.dtype)
            return in_full_precision(like.device, lambda: through_links(points))

        if not is_plain or rows.shape[0] <= 1:
            return values(rows)
        step = min(basis.block_rows(like), chunk_rows(math.prod(rows.shape[1:]), like))
        return torch.cat([values(part) for part in checks.chunks(rows, step)])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def apply() -> None:
            self.coefficients = self._canonical()
            try:
                super(Frozen, self)._apply(fn, recurse)
            finally:
                self._lay_out()

        atomic_no_grad(apply)
        return self

    def __getstate__(self) -> dict[str, Any]:
        buffers = self._buffers | {"coefficients": self._canonical()}
        state = {k: v for k, v in super().__getstate__().items() if k not in _DERIVED}
        return state | {"_buffers": buffers, "_form": (FORMAT_VERSION, self._form)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_form": migrate("Frozen", *state["_form"])})
        atomic_no_grad(self._lay_out)

    def extra_repr(self) -> str:
        degree = max(len(self._form["kernel"][1]) - 1, 0)
        return f"out_features={self._outputs}, basis={self._form['basis']!r}, degree={degree}"

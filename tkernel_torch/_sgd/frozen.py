"""What `TKernelSGD.freeze` returns. Older pickles name this module."""

import copy
import math
from collections.abc import Callable
from functools import partial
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
from .._torch.guards import atomic_no_grad, atomic_write, contiguous, in_full_precision, is_tracing
from .._torch.module import FullPrecisionModule
from .._torch.transfer import move
from ..maps import _chain as chains
from .state import BASIS_CODES, State

# Attributes that are rebuilt, and not pickled.
_DERIVED = ("_basis", "_outputs", "_safe", "_links")
_MAX_CANCELLATION = 30  # the sum of |b_m| over K(1); beyond it, monomials lose too many digits


def _smaller_form(kernel: Kernel, outputs: int, numbers: int) -> str | None:
    """A basis that holds a kernel form of so many `numbers` in fewer."""
    for name in "monomial", "harmonic":
        kind = BASES[name]
        size = (kind.count(kernel.d, kernel.degree) + kernel.linear) * outputs
        if size >= numbers or kernel.degree > kind.max_degree(kernel.d):
            continue
        if (
            name == "harmonic"
            or sum(map(abs, kernel.power_series())) < _MAX_CANCELLATION * kernel.peak
        ):
            return name
    return None


def _as_coefficients(name: str, kernel: Kernel, state: State, amounts: Tensor) -> Tensor:
    """Convert a kernel form, with (n, C) `amounts` at `state.points`, to the basis `name`."""
    total, counts = amounts[:0], list(state.points_per_degree)
    by_degree = zip(state.points.split(counts), amounts.split(counts), strict=True)
    for degree, (x, c) in enumerate(by_degree):
        if len(x) or degree == kernel.degree:
            basis = build(name, kernel.truncated(degree), c.shape[1], Shard(), c.is_cpu)
            function, step = basis.zeros(c), basis.block_rows(c)
            for first in range(0, len(x), step):
                basis.at(x[first : first + step]).add([(function, c[first : first + step])])
            total = basis.unpack(function) + pad(total, (0, 0, 0, basis.size - len(total)))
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
        self._links = tuple(chains.links(self.input_map)) if ours else ()
        if form["basis"] != "auto":
            basis = build(form["basis"], self._kernel(), self._outputs, Shard(), rows.is_cpu)
            self._basis = basis.over(self.points, form["points_per_degree"])
            self._basis.tables(rows)  # now, since a trace cannot build them
            self.coefficients = self._basis.pack(rows)

    def _canonical(self) -> Tensor:
        return self.coefficients if self._basis is None else self._basis.unpack(self.coefficients)

    def forward(self, x: Tensor) -> Tensor:
        chain, buffers = self._modules.get("input_map"), self._buffers
        x = chains.as_inputs_of(chain, x)
        rows, shape = as_rows(x, self._form["width"], self._form["images"])
        like = self.coefficients
        if self._basis is None:
            result = zero_outputs(rows, like, self._outputs)
        else:
            values = partial(self._values, rows, self._basis)
            result = values() if self._links else checks.checked(values, validate=not self._safe)
        result = contiguous(result).view(*shape, self._outputs)
        gain, offset = buffers["gain"], buffers["offset"]
        return result if gain is None or offset is None else torch.addcmul(offset, result, gain)

    def _values(self, rows: Tensor, basis: Basis) -> Tensor:
        like, chain = self.coefficients, self._modules.get("input_map")
        function = basis.function(like)

        def through_links(points: Tensor) -> Tensor:  # the package's own maps need no checks
            for link in self._links:
                points = link.forward(points)
            return function(points)

        def values(part: Tensor) -> Tensor:
            part = move(part, like.device, like.dtype)
            points = part if self._links else chains.to_sphere(chain, part, rows.dtype)
            return in_full_precision(like.device, partial(through_links, points))

        if is_tracing() or rows.shape[0] <= 1:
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

"""The online core of `TKernelSGD`: checking a batch, planning its degrees, stepping, predicting."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from . import _chains as chains
from . import _checks as checks
from ._bases import Basis, resolve
from ._batch import Batch, chunk_rows
from ._growing import GrowingIterates
from ._guards import exactly, writing
from ._inputs import as_inputs, row_width
from ._iterates import Rows
from ._math.kernel import Kernel
from ._settings import Plan, Settings

# A span is written whole, with Ctrl-C put off, so it should take no more than about a second.
_SPAN_OPERATIONS = 1e11
# The paper's own steps start above the stable size; only a lasting excess is worth a warning.
_PATIENCE = 100


class OnlineModel(GrowingIterates):
    input_map: nn.Module | None

    def __init__(
        self,
        in_features: int | None,
        out_features: int,
        settings: Settings,
        input_map: nn.Module | None,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(device, dtype)
        if in_features is not None:
            in_features = checks.whole_number("in_features", in_features, 1)
        if input_map is not None and not isinstance(input_map, nn.Module):
            raise TypeError(
                f"input_map must be a module, such as maps.Stereographic(), but is {input_map!r}."
            )
        self._width, self._outputs = (
            in_features,
            checks.whole_number("out_features", out_features, 1),
        )
        self._settings, self._loss = settings, settings.make_loss()
        if self._loss.joint and self._outputs == 1:
            raise ValueError(
                "cross_entropy needs out_features of at least 2. Set it to the number of classes, "
                'or use loss="logistic".'
            )
        self._warned: set[str] = set()
        self._unstable_steps = 0
        d = None if in_features is None else chains.output_width(input_map, in_features)
        if d is not None:
            kind, kernel = self._space(d)
            self._warn_once("basis", kind.concern(kernel, self.iterate.dtype))
            writing(self.iterate.device, lambda: self._start(kind.name, kernel, self._outputs))
        if input_map is not None:
            input_map = input_map.to(self.iterate.device, self.iterate.dtype)
        self.input_map = input_map

    def _warn_once(self, topic: str, message: str | None) -> None:
        if message is not None and topic not in self._warned:
            checks.warn(message)
            self._warned.add(topic)

    def _space(self, d: int) -> tuple[type[Basis], Kernel]:
        """The kind of basis and the kernel with which points of width `d` are met."""
        if self._basis is None:
            kind = resolve(self._settings.basis, d)
            return kind, self._settings.first_kernel(kind, d, self._outputs)
        self._require_dimension(d)
        return resolve(self._basis.name, d), self._basis.kernel

    def _require_dimension(self, d: int) -> None:
        if self._basis is not None and d != self._basis.kernel.d:
            raise ValueError(
                f"input_map gives {d} coordinates, but the model was built on "
                f"{self._basis.kernel.d}. Restore its map, or start a new model."
            )

    def _to_sphere(self, x: Tensor) -> Tensor:
        return chains.to_sphere(self.input_map, x, self.iterate)

    def _batch(self, x: Any, y: Any, weight: Any) -> Batch:
        """A batch of the right shapes, with its values not yet looked at."""
        x = as_inputs(x)
        row_width(x, self._width, chains.takes_images(self.input_map))
        return Batch(x, y, weight, self._outputs, self._to_sphere, self.iterate)

    def _inspect(self, batch: Batch, epochs: int = 1) -> Plan | None:
        """Check all of `batch` and plan its steps, if it has any. Nothing changes yet."""
        settings, basis = self._settings, self._basis
        if len(batch) == 0:
            return None

        def inspect() -> None:
            if basis is not None and checks.enabled():
                self._require_finite(basis)
            # Weights above 1 are harmless up to 2 with the default step, and suspect otherwise.
            batch.inspect(
                self._loss, heavy=2.0 if settings.gamma0 is None else self._heavy_weight()
            )

        checks.checked(inspect, settings.validate)
        kind, kernel = self._space(batch.d)
        if batch.steps == 0:
            return None
        plan = settings.plan(kind, kernel, self._outputs, self._steps, batch.steps * epochs)
        self._warn_once("held", plan.held)
        if (basis is None or plan.runs[-1][0] > kernel.degree) and "basis" not in self._warned:
            self._warn_once(
                "basis", kind.concern(Kernel.of(kernel.d, plan.weights), self.iterate.dtype)
            )
        return plan

    def _heavy_weight(self) -> float:
        if self._basis is None:
            return 1.0
        return 2 / self._settings.stiffness(self._basis.kernel, self._steps + 1)

    def _span_rows(self, batch: Batch, kernel: Kernel) -> int:
        size = self._space(batch.d)[0].count(kernel.d, kernel.degree) or self._steps * kernel.d
        affordable = int(_SPAN_OPERATIONS / (6 * self._outputs * max(size, 1))) // 512 * 512
        widest = max(batch.row_numbers, self._outputs)
        return min(
            max(affordable, 512 if self.iterate.is_cpu else 8192),
            chunk_rows(widest // 2 + 1, self.iterate),
        )

    def _learn(
        self, batch: Batch, plan: Plan, order: Tensor | None = None, average: bool = True
    ) -> Iterator[Tensor]:
        """Make one pass over `batch`, yielding each span's predictions. This uses up `plan`.

        Between yields the model is that of a prefix of the stream.
        """
        counted = batch.counted if order is None else None
        ends = None if counted is None else np.flatnonzero(counted) + 1  # the row after each step
        first, done, steps = 0, 0, batch.steps if order is None else len(order)
        kind, kernel = self._space(batch.d)
        while done < steps:
            degree, count = plan.runs[0]
            taken = min(count, steps - done)
            plan.runs[:1] = [(degree, count - taken)] if taken < count else []
            done += taken
            if degree != kernel.degree:
                kernel = Kernel.of(batch.d, plan.weights[: degree + 1])
            end = done if ends is None else len(batch) if done == steps else int(ends[done - 1])
            step = self._span_rows(batch, kernel)
            for start in range(first, end, step):
                span = slice(start, min(start + step, end))
                rows = batch.rows(span if order is None else order[span])
                step_span = partial(self._step_span, kind.name, kernel, rows, batch.width, average)
                yield writing(self.iterate.device, step_span)
                self._watch_stability(kernel, rows.steps, batch.heaviness)
            first = end

    def _step_span(
        self, name: str, kernel: Kernel, rows: Rows, width: int, average: bool
    ) -> Tensor:
        if self._basis is None:
            self._start(name, kernel, self._outputs)
        elif kernel.degree != self._basis.kernel.degree:
            self._rearrange(kernel, self._outputs)
        self._width = width
        gamma0, t = self._settings.step_size(kernel), self._settings.t
        return self._advance(self._loss, rows, gamma0, t, average)

    def _watch_stability(self, kernel: Kernel, steps: int, heaviness: float) -> None:
        stiffness = self._settings.stiffness(kernel, max(self._steps, 1)) * heaviness
        self._unstable_steps = self._unstable_steps + steps if stiffness > 2 + 1e-9 else 0
        if self._unstable_steps >= _PATIENCE:
            self._warn_once(
                "unstable",
                f"Steps stay at {stiffness:.3g} times the size that fits a sample exactly (gamma "
                "* K_L(1), with sample weights). Above 2 they expand errors, and the model may "
                "diverge. Lower gamma0 or the weights, or leave gamma0=None.",
            )

    def _as_rows(self, x: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        """`x` as a batch, and the leading shape of its predictions."""
        images = chains.takes_images(self.input_map)
        whole = x.ndim > 2 and images and self._width in (None, math.prod(x.shape[1:]))
        if not whole and self._width in (None, x.shape[-1]):
            return x.reshape(math.prod(x.shape[:-1]), x.shape[-1]), x.shape[:-1]
        row_width(x[None] if x.ndim == 1 else x, self._width, images)
        return x, x.shape[:1]

    def _predict(self, x: Tensor, average: bool) -> Tensor:
        """The (B, C) values at the batch `x`, in chunks. Call this through `checks.checked`."""
        like, peers = self.iterate, self._peers
        if self._basis is None:  # the zero function, still differentiable
            x = x.to(like.device, like.dtype)
            if checks.enabled() and len(x):
                self._check_untrained(x)
            return (x.flatten(1)[:, :0].sum(1, keepdim=True)).repeat(1, self._outputs)
        basis = self._expansion()
        function = self._function(basis, average, keep=self._needs_gradient(x))

        def points(rows: Tensor) -> Tensor:
            mapped = self._to_sphere(rows)
            self._require_dimension(mapped.shape[1])
            return peers.spread(mapped)

        def values(block: Tensor) -> Tensor:
            return exactly(like.device, lambda: function(block))

        if torch.compiler.is_compiling():  # the batch size may be symbolic
            return values(points(x)).contiguous()
        parts: list[Tensor] = []
        step = chunk_rows(math.prod(x.shape[1:]), like)
        for first in range(0, len(x) or 1, step):
            checks.from_row(first)
            parts += map(values, points(x[first : first + step]).split(basis.block_rows(like)))
        return torch.cat(parts).contiguous()

    def _check_untrained(self, x: Tensor) -> None:
        step = chunk_rows(x[0].numel(), x)
        for first in range(0, len(x), step):
            checks.from_row(first)
            if self.input_map is None:
                self._to_sphere(x[first : first + step])
            else:  # the map may not be fitted yet
                checks.require_finite(x[first : first + step], "x")

    def _needs_gradient(self, x: Tensor) -> bool:
        tensors = (x, *self.parameters())
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)

    def _forward(self, x: Any, average: bool) -> Tensor:
        def predict() -> Tensor:
            rows, shape = self._as_rows(as_inputs(x))
            values = self._predict(rows, average)
            if checks.enabled():
                checks.require(checks.all_finite(values), checks.diverged)
            return values.reshape(*shape, self._outputs)

        partial_values = self._peers.together(
            lambda: checks.checked(predict, self._settings.validate),
            lambda _: summarise(as_inputs(x)),
        )
        return partial_values if self._basis is None else self._peers.join(partial_values)


def summarise(*tensors: Tensor | None) -> list[float]:
    """A few numbers that tell two processes' batches apart: sizes, and sums that feel the order."""
    numbers: list[float] = []
    for tensor in tensors:
        if tensor is None or tensor.numel() == 0:
            numbers += [0.0, 0.0]
            continue
        sums = tensor.detach().reshape(len(tensor), -1).sum(1, dtype=torch.float32).double()
        place = torch.arange(len(sums), dtype=sums.dtype, device=sums.device)
        numbers += [tensor.numel(), (sums * (place * 0.618 % 1 + 1)).sum().item()]
    return numbers

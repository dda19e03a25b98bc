"""The engine of `TKernelSGD`: checking a batch, planning its degrees, stepping, predicting."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._bases import Basis, resolve
from .._bases.revisited import Revisits
from .._data.batch import (
    Batch,
    Rows,
    chunk_rows,
    finite_rows,
    one_hot,
    require_outputs,
    zero_outputs,
)
from .._data.inputs import as_rows, row_width
from .._math.kernel import Kernel
from .._math.products import at_precision
from .._math.recursion import Expansion
from .._torch import checks
from .._torch.guards import contiguous, exactly, lasting, traced
from .._torch.module import Home, Part
from .._torch.transfer import move
from ..maps import _chain as chains
from .frozen import Frozen
from .peers import Peers
from .settings import Plan, Settings
from .space import Space

T = TypeVar("T")
# A span is written whole, with Ctrl-C put off, so it should take no more than about a second.
_SPAN_OPERATIONS = 4e10
# The paper's own steps start above the stable size; only a lasting excess is worth a warning.
_PATIENCE = 100
_TABLED_OUTPUTS = 256


class Engine(Part):
    def __init__(
        self, home: Home, settings: Settings, outputs: int, like: Tensor, peers: Peers
    ) -> None:
        super().__init__(home)
        self.settings, self.loss = settings, settings.make_loss()
        self.space = Space(home, outputs, like, peers)
        self.width: int | None = None
        self.warned: set[str] = set()
        self.unstable_steps = 0
        self._identity = like.new_zeros(0)

    @property
    def chain(self) -> nn.Module | None:
        return self.home.modules.get("input_map")

    def write(self, change: Callable[[], T]) -> T:
        """Run `change` whole, between other threads' calls that learn."""
        with self.home.learning:
            return self.home.write(self.space.like.device, change)

    def warn_once(self, topic: str, message: str | None) -> None:
        if message is not None and topic not in self.warned:
            checks.warn(message)
            self.warned.add(topic)

    def kernel_for(self, d: int) -> tuple[type[Basis], Kernel]:
        """The kind of basis and the kernel with which points of width `d` are met."""
        if (basis := self.space.basis) is None:
            linear, weight = chains.linear_part(self.chain)
            kind = resolve(self.settings.basis, d - linear)
            kernel = self.settings.first_kernel(kind, d - linear, self.space.outputs)
            return kind, kernel.plus_linear(linear, weight)
        _require_dimension(basis, d)
        return resolve(basis.name, d), basis.kernel

    def require_room(self, outputs: int) -> None:
        if self.space.basis is not None:
            kind, kernel = self.kernel_for(self.space.basis.kernel.width)
            self.settings.require_room(
                kind, kernel.d, kernel.degree, outputs, len(self.space.points)
            )

    def require_finite(self) -> None:
        if (basis := self.space.basis) is not None and checks.enabled():
            checks.require(checks.all_finite(basis.probe(self.space.like)), checks.diverged)

    def _to_sphere(self, x: Tensor, known_finite: bool = False) -> Tensor:
        like = self.space.like
        rows = move(x, like.device, like.dtype) if known_finite else finite_rows(x, like)
        return chains.to_sphere(self.chain, rows, x.dtype)

    def batch(self, x: Any, y: Any, weight: Any, known_finite: bool = False) -> Batch:
        """A batch of the right shapes, with its values not yet looked at."""
        x = chains.as_inputs_of(self.chain, x)
        row_width(x, self.width, chains.takes_images(self.chain))
        to_points, like = partial(self._to_sphere, known_finite=known_finite), self.space.like
        ready = self.chain is None and (x.device, x.dtype) == (like.device, like.dtype)
        return Batch(x, y, weight, self.space.outputs, to_points, like, ready)

    def mapped(self, points: Tensor, y: Tensor, weight: Tensor, width: int) -> Batch:
        """A batch of what the map gave for rows of `width`, on the model's device."""
        batch = Batch(points, y, weight, self.space.outputs, lambda x: x, self.space.like, True)
        batch.width = width
        return batch

    def prepare(
        self, batch: Batch, epochs: int = 1, known: str = "", roomy: bool = False
    ) -> "Course":
        """Check `batch`, but for its "targets" or "all" that is `known`, and plan its steps.

        Nothing changes yet.
        """
        settings, space, basis = self.settings, self.space, self.space.basis
        if len(batch) == 0:
            return Course(self, batch, Plan([], (), None))
        # Weights above 1 are harmless up to 2 with the default step, and suspect otherwise.
        heavy = 2.0 if settings.gamma0 is None else 1.0
        if settings.gamma0 is not None and basis is not None:
            heavy = 2 / settings.stiffness(basis.kernel, space.steps + 1)

        def inspect() -> None:
            self.require_finite()
            batch.inspect(None if known else self.loss, heavy, roomy)

        checks.checked(inspect, settings.validate and known != "all")
        kind, kernel = self.kernel_for(batch.d)
        if batch.steps == 0:
            return Course(self, batch, Plan([], (), None))
        revisits = (
            kind.keeps_points
            and epochs > 1
            and batch.counted is None
            and isinstance(settings.degree, int)
        )
        kept = len(space.points) + batch.steps * (1 if revisits else epochs)
        plan = settings.plan(kind, kernel, space.outputs, space.steps, batch.steps * epochs, kept)
        self.warn_once("held", plan.held)
        if (basis is None or plan.runs[-1][0] > kernel.degree) and "basis" not in self.warned:
            last = Kernel.of(kernel.d, plan.weights)
            self.warn_once("basis", kind.concern(last, space.like.dtype))
        return Course(self, batch, plan, revisits)

    def update(self, course: "Course") -> Tensor:
        """Learn `course` in order, and return the predictions made before each step."""
        batch, like = course.batch, self.space.like
        require_outputs(len(batch), batch.outputs, like)
        if course.steps == 0:
            return self.forward(batch.x, average=False).detach().reshape(len(batch), batch.outputs)
        predictions, first = like.new_empty(len(batch), batch.outputs), 0
        for span in course.learn(None, True):
            predictions[first : first + len(span)] = span
            first += len(span)
        return predictions

    def is_settled(self, steps: int) -> bool:
        """Whether so many more steps need no growth, no room, no peers and no warning."""
        space, settings, basis = self.space, self.settings, self.space.basis
        if basis is None or basis.keeps_points or space.peers.shard.world > 1:
            return False
        if settings.gamma0 is not None and settings.stiffness(basis.kernel, space.steps + 1) > 2:
            return False
        if settings.degree is not None:
            return isinstance(settings.degree, int)
        plan = settings.plan(type(basis), basis.kernel, space.outputs, space.steps, steps)
        return plan.runs[-1][0] == basis.kernel.degree and (not plan.held or "held" in self.warned)

    def one_hot(self, labels: Tensor) -> Tensor:
        """For labels that are known to be in range."""
        like, outputs, table = self.space.like, self.space.outputs, self._identity
        if outputs > _TABLED_OUTPUTS:
            return one_hot(labels, outputs, like.dtype)
        if (table.shape[0], table.dtype, table.device) != (outputs, like.dtype, like.device):
            table = self._identity = torch.eye(outputs, dtype=like.dtype, device=like.device)
        return table.index_select(0, labels)

    def step(self, points: Tensor, y: Tensor, weight: Tensor | float = 1.0) -> Tensor:
        """Learn a few good rows, for which the model `is_settled`."""
        factor, weights = (1.0, weight) if isinstance(weight, Tensor) else (weight, None)
        rows = Rows(points, y, weights, points.shape[0])
        self.unstable_steps = 0
        return self.write(lambda: self._advance(rows, True, factor))

    def _advance(
        self, rows: Rows, mean: bool, factor: float = 1.0, stored: Expansion | None = None
    ) -> Tensor:
        space, settings = self.space, self.settings
        assert space.basis is not None
        gamma0 = factor * settings.step_size(space.basis.kernel)
        advance = partial(space.advance, self.loss, rows, gamma0, settings.t, mean)
        if stored is not None:
            advance = partial(
                space.iterates.take_steps, stored, self.loss, rows, gamma0, settings.t, mean
            )
        return at_precision(settings.precision, rows.x, advance)

    def take_span(
        self,
        name: str,
        kernel: Kernel,
        rows: Rows,
        batch: Batch,
        mean: bool,
        stored: Callable[[], Expansion | None],
    ) -> Tensor:
        """Learn `rows` of `batch` at `kernel`'s degree, whole or not at all.

        `stored` gives their expansion, if the kernel form holds them already.
        """
        space, settings = self.space, self.settings

        def step() -> Tensor:
            if space.basis is None:
                space.start(name, kernel)
            elif kernel.degree != space.basis.kernel.degree:
                space.rearrange(kernel)
            self.width = batch.width
            return self._advance(rows, mean, stored=stored())

        predictions = self.write(step)
        stiffness = settings.stiffness(kernel, max(space.steps, 1)) * batch.heaviness
        self.unstable_steps = self.unstable_steps + rows.steps if stiffness > 2 + 1e-9 else 0
        if self.unstable_steps >= _PATIENCE:
            self.warn_once(
                "unstable",
                f"Steps stay at {stiffness:.3g} times the size that fits a sample exactly (gamma "
                "* K_L(1), with sample weights). Above 2 they expand errors, and the model may "
                "diverge. Lower gamma0 or the weights, or leave gamma0=None.",
            )
        return predictions

    def forward(self, x: Any, average: bool) -> Tensor:
        peers = self.space.peers

        def predict() -> Tensor:
            rows, shape = as_rows(
                chains.as_inputs_of(self.chain, x), self.width, chains.takes_images(self.chain)
            )
            values = self._predict(rows, average)
            if checks.enabled():
                checks.require(checks.all_finite(values), checks.diverged)
            return values.reshape(*shape, values.shape[1])

        partial_values = peers.together(
            lambda: checks.checked(predict, self.settings.validate),
            lambda _: [chains.as_inputs_of(self.chain, x)],
        )
        return partial_values if self.space.basis is None else peers.join(partial_values)

    def _predict(self, x: Tensor, average: bool) -> Tensor:
        """The (B, C) values at the batch `x`, in chunks. Call this through `checks.checked`."""
        space, like = self.space, self.space.like
        if not traced():
            require_outputs(len(x), space.outputs, like)
        with self.home.still():
            known = None if space.basis is None else space.function(average)
        if known is None:
            return self._zeros(x)
        basis, function = known

        def points(rows: Tensor) -> Tensor:
            mapped = self._to_sphere(rows)
            _require_dimension(basis, mapped.shape[1])
            return space.peers.spread(mapped)

        def values(block: Tensor) -> Tensor:
            return exactly(like.device, lambda: function(block))

        if traced():  # the batch size may be another next time
            return contiguous(values(points(x)))
        parts: list[Tensor] = []
        for rows in checks.chunks(x, chunk_rows(math.prod(x.shape[1:]), like)):
            parts += map(values, points(rows).split(basis.block_rows(like)))
        return torch.cat(parts).contiguous()

    def values_at(self, points: Tensor) -> Tensor:
        """The mean's (B, C) values at what the map has given."""
        with self.home.still():
            basis, function = self.space.function(average=True)
        blocks = points.split(basis.block_rows(points))
        return torch.cat([exactly(points.device, partial(function, block)) for block in blocks])

    def frozen(self, kind: Callable[..., Frozen] = Frozen, *rest: Any) -> Frozen:
        """`kind(state, like, *rest)`, by default of the map."""

        def build() -> Frozen:
            state = self.space.state(self.width, self.space.peers)
            return kind(state, self.space.like, *(rest or [self.chain])).eval()

        with self.home.still():
            return lasting(build)

    def _zeros(self, x: Tensor) -> Tensor:
        """An untrained model checks its inputs too, though its map may not be fitted."""
        like = self.space.like
        if checks.enabled() and len(x):
            for rows in checks.chunks(x, chunk_rows(x[0].numel(), like)):
                self._to_sphere(rows) if self.chain is None else finite_rows(rows, like)
        return zero_outputs(x, like, self.space.outputs)


def _require_dimension(basis: Basis, d: int) -> None:
    if d != basis.kernel.width:
        raise ValueError(
            f"input_map gives {d} coordinates, but the model was built on "
            f"{basis.kernel.width}. Restore its map, or start a new model."
        )


class Course:
    """A checked batch and the plan of its steps' degrees, which learning uses up."""

    def __init__(self, engine: Engine, batch: Batch, plan: Plan, revisits: bool = False) -> None:
        """With `revisits`, a kernel form stores each row once for all its epochs."""
        self.batch, self._engine, self._plan, self._revisits = batch, engine, plan, revisits
        self._stored: Revisits | None = None

    def _expansion(self, rows: slice | Tensor) -> Expansion | None:
        if not self._revisits:
            return None
        self._stored = self._stored or self._engine.space.admit(self.batch.points(slice(None)))
        places = (
            torch.arange(rows.start, rows.stop, device="cpu") if isinstance(rows, slice) else rows
        )
        return self._stored.at(places.cpu())

    @property
    def steps(self) -> int:
        return self.batch.steps

    def _span_rows(self, kind: type[Basis], kernel: Kernel) -> int:
        space = self._engine.space
        kept = max(len(space.points), len(self.batch) * self._revisits)
        size = kind.count(kernel.d, kernel.degree) or kept * kernel.width / space.outputs
        size += kernel.linear
        affordable = int(_SPAN_OPERATIONS / (6 * space.outputs * max(size, 1))) // 512 * 512
        # Targets and predictions have several copies, which on a CPU should stay in the cache.
        widest = max(self.batch.row_numbers, space.outputs * (4 if space.like.is_cpu else 1))
        return min(
            max(affordable, 512 if space.like.is_cpu else 8192),
            chunk_rows(widest // 2 + 1, space.like),
        )

    def learn(self, order: Tensor | None, average: bool) -> Iterator[Tensor]:
        """As `epochs.Lesson` asks. Between yields the model is that of a prefix of the stream."""
        batch, runs = self.batch, self._plan.runs
        counted = batch.counted if order is None else None
        ends = None if counted is None else np.flatnonzero(counted) + 1  # the row after each step
        first, done, steps = 0, 0, batch.steps if order is None else len(order)
        while done < steps:
            kind, kernel = self._engine.kernel_for(batch.d)
            degree, count = runs[0]
            taken = min(count, steps - done)
            runs[:1] = [(degree, count - taken)] if taken < count else []
            done += taken
            if degree != kernel.degree:
                kernel = kernel.with_weights(self._plan.weights[: degree + 1])
            end = done if ends is None else len(batch) if done == steps else int(ends[done - 1])
            while first < end:
                span = slice(first, first := min(first + self._span_rows(kind, kernel), end))
                index = span if order is None else order[span]
                stored = partial(self._expansion, index)
                yield self._engine.take_span(
                    kind.name, kernel, batch.rows(index), batch, average, stored
                )

"""The engine of `TKernelSGD`: checking a batch, planning its degrees, stepping, predicting."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._bases import BASES, Basis
from .._bases.stored_rows import StoredRows
from .._data import batch as batches
from .._data.batch import Batch, Rows, chunk_rows, finite_rows
from .._data.inputs import as_rows, row_width
from .._data.samples import Samples
from .._math.kernel import Kernel
from .._math.products import at_precision
from .._math.recursion import Expansion, joined
from .._torch import checks, guards
from .._torch.guards import in_full_precision, is_tracing
from .._torch.module import Component, ModuleState
from ..maps import _chain as chains
from .frozen import Frozen
from .iterates import BUFFERS
from .peers import Peers
from .settings import DegreeSchedule, Settings
from .space import FunctionSpace

T = TypeVar("T")
# A span is a run of steps that is learned atomically. Ctrl-C waits for it, so it should take no
# more than about a second.
_SPAN_OPERATIONS = 4e10
_PATIENCE = 100  # unstable steps in a row before a warning; the paper's settings start with some
_MAX_UNTRAINED_BACKWARDS = 8
_TABLED_OUTPUTS = 256  # up to here, one-hot rows are looked up in an identity matrix


class Engine(Component):
    def __init__(
        self, state: ModuleState, settings: Settings, outputs: int, like: Tensor, peers: Peers
    ) -> None:
        super().__init__(state)
        self.settings, self.loss = settings, settings.make_loss()
        self.space = FunctionSpace(state, outputs, like, peers)
        self.width: int | None = None
        self.warned: set[str] = set()
        self.unstable_steps = self._untrained_backwards = 0
        self._exported = False  # whether an exported program shares the buffers
        self._identity = like.new_zeros(0)
        # A few coefficients, if processes might copy others over them.
        self.last_written: Tensor | None = None

    @property
    def chain(self) -> nn.Module | None:
        return self.module_state.modules.get("input_map")

    def write(self, change: Callable[[], T]) -> T:
        """Run `change` atomically, once no other thread is training."""
        with self.module_state.training_lock:
            if self._exported:
                self.module_state.write(self.space.like.device, self._stop_sharing)
            result = self.module_state.write(self.space.like.device, change)
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                self.last_written = self._sentinel().clone()
            return result

    @guards.run_while_tracing
    def _note_export(self) -> None:
        self._exported = True

    def _stop_sharing(self) -> None:
        buffers, self._exported = self.module_state.buffers, False
        buffers.update({name: buffers[name].clone() for name in BUFFERS})

    def _sentinel(self) -> Tensor:
        basis, like = self.space.basis, self.space.like
        return like if basis is None else basis.sentinel(like)

    def _require_own_buffers(self) -> None:
        """By default, DistributedDataParallel copies rank 0's buffers over the others'."""
        mine, now = self.last_written, self._sentinel()
        mine = now if mine is None or mine.shape != now.shape else mine
        if not mine.allclose(now, 1e-3, 1e-6, equal_nan=True):
            raise RuntimeError(
                "DistributedDataParallel has overwritten this module's coefficients with rank 0's. "
                "Give every rank the same steps, by update(*gather_batch(features, labels)) from "
                "tkernel_torch.distributed; or use TKernelLayer, which needs no such call."
            )

    def warn_once(self, topic: str, message: str | None) -> None:
        if message is not None and topic not in self.warned:
            checks.warn(message)
            self.warned.add(topic)

    def kernel_for(self, d: int) -> tuple[type[Basis], Kernel]:
        """The basis class and the current kernel, for points of width `d`."""
        if (basis := self.space.basis) is None:
            linear, weight = chains.linear_part(self.chain)
            kind = self.settings.basis_for(d - linear, self.space.outputs)
            kernel = self.settings.first_kernel(kind, d - linear, self.space.outputs)
            return kind, kernel.plus_linear(linear, weight)
        _require_dimension(basis, d)
        return BASES[basis.name], basis.kernel

    def require_room(self, outputs: int) -> None:
        if (basis := self.space.basis) is not None:
            kind, kernel, kept = BASES[basis.name], basis.kernel, len(self.space.points)
            if error := self.settings.size_error(kind, kernel.d, kernel.degree, outputs, kept):
                raise error

    def require_finite(self) -> None:
        if (basis := self.space.basis) is not None and checks.enabled():
            checks.require(checks.all_finite(basis.sentinel(self.space.like)), checks.diverged)

    def _to_sphere(self, chain: nn.Module | None, x: Tensor) -> Tensor:
        return chains.to_sphere(chain, finite_rows(x, self.space.like), x.dtype)

    def batch(self, x: Any, y: Any, weight: Any) -> Batch:
        """Check the shapes of a batch, but not yet its values."""
        x = chains.as_inputs_of(self.chain, x)
        row_width(x, self.width, chains.takes_images(self.chain))
        to_points = partial(self._to_sphere, self.chain)
        return Batch((x, y, weight), self.space.outputs, self.space.like, to_points)

    def prepare(self, batch: Batch, epochs: int = 1, *, checked: bool = False) -> "PreparedBatch":
        """Check `batch` and plan the degree of each step. Nothing changes yet.

        `checked` says that the caller has checked all values already.
        """
        settings, space, basis = self.settings, self.space, self.space.basis
        if len(batch) == 0:
            return PreparedBatch(self, batch, DegreeSchedule([], (), None))
        # Weights above 1 are harmless up to 2 with the default step, and suspect otherwise.
        stable_weight = 2.0 if settings.gamma0 is None else 1.0
        if settings.gamma0 is not None and basis is not None:
            stable_weight = 2 / settings.relative_step(basis.kernel, space.steps + 1)

        def validate() -> None:
            self.require_finite()
            batch.validate(self.loss, stable_weight, costly=chains.costly(self.chain))

        checks.checked(validate, validate=settings.validate and not checked)
        kind, kernel = self.kernel_for(batch.d)
        if batch.steps == 0:
            return PreparedBatch(self, batch, DegreeSchedule([], (), None))
        repeats = epochs > 1 and batch.is_step is None
        reuses_rows = repeats and kind.keeps_points and isinstance(settings.degree, int)
        kept = len(space.points) + batch.steps * (1 if reuses_rows else epochs)
        plan = settings.plan(kind, kernel, space.outputs, space.steps, batch.steps * epochs, kept)
        self.warn_once("held", plan.cap_warning)
        if (basis is None or plan.runs[-1][0] > kernel.degree) and "basis" not in self.warned:
            last = Kernel.of(kernel.d, plan.weights)
            inaccurate = kind.accuracy_warning(last, space.like.dtype)
            if inaccurate and settings.basis == "auto":  # it has outgrown all that was foreseen
                raise ValueError(f"{inaccurate} Or set max_degree={kernel.degree}.")
            self.warn_once("basis", inaccurate)
        return PreparedBatch(self, batch, plan, reuses_rows)

    def update(self, prepared: "PreparedBatch") -> Tensor:
        """Learn `prepared` in order, and return the predictions made before each step."""
        batch, like = prepared.batch, self.space.like
        batches.require_outputs(len(batch), batch.outputs, like)
        if batch.steps == 0:
            return self.forward(batch.x, average=False).detach().reshape(len(batch), batch.outputs)
        predictions, first = like.new_empty(len(batch), batch.outputs), 0
        for span in prepared.learn(None, average=True):
            predictions[first : first + len(span)] = span
            first += len(span)
        return predictions

    def needs_no_planning(self, steps: int) -> bool:
        """Whether `step` may take so many steps: the model will not grow, communicate or warn."""
        space, settings, basis = self.space, self.settings, self.space.basis
        if basis is None or basis.keeps_points or space.peers.shard.world > 1:
            return False
        if settings.gamma0 and settings.relative_step(basis.kernel, space.steps + 1) > 2:
            return False
        if settings.degree is not None:
            return isinstance(settings.degree, int)
        plan = settings.plan(type(basis), basis.kernel, space.outputs, space.steps, steps)
        is_quiet = not plan.cap_warning or "held" in self.warned
        return is_quiet and plan.runs[-1][0] == basis.kernel.degree

    def one_hot(self, labels: Tensor) -> Tensor:
        """For labels that are known to be in range."""
        like, outputs, table = self.space.like, self.space.outputs, self._identity
        if outputs > _TABLED_OUTPUTS:
            return batches.one_hot(labels, outputs, like.dtype)
        if (table.shape[0], table.dtype, table.device) != (outputs, like.dtype, like.device):
            table = self._identity = torch.eye(outputs, dtype=like.dtype, device=like.device)
        return table.index_select(0, labels)

    def step(self, rows: Samples, to_points: Callable[[Tensor], Tensor], steps: int) -> Tensor:
        """Learn checked rows with (n, C) targets at the present degree.

        `to_points` runs in full precision. `steps` is the number of rows whose weight is not 0.
        """
        (x, y, weight), self.unstable_steps = rows, 0
        return self.write(lambda: self.advance(Rows(to_points(x), y, weight, steps), mean=True))

    def advance(self, rows: Rows, *, mean: bool, stored: Expansion | None = None) -> Tensor:
        """Take the steps, and if `mean` add them to that too. Call this through `write`.

        `stored` is the rows' expansion, if a kernel form holds them from an earlier epoch.
        """
        space, settings = self.space, self.settings
        assert space.basis is not None
        arguments = self.loss, rows, settings.step_size(space.basis.kernel), settings.t, mean
        advance = space.advance if stored is None else partial(space.iterates.take_steps, stored)
        return at_precision(settings.precision, rows.x, lambda: advance(*arguments))

    def count_unstable(self, steps: int, weight: float) -> None:
        """Warn once enough steps in a row, such as the latest of this `weight`, were too long."""
        kernel, done = self.space.expansion().kernel, max(self.space.steps, 1)
        relative_step = self.settings.relative_step(kernel, done) * weight
        self.unstable_steps = self.unstable_steps + steps if relative_step > 2 + 1e-9 else 0
        if self.unstable_steps >= _PATIENCE:
            self.warn_once(
                "unstable",
                f"Steps stay at {relative_step:.3g} times the size that fits a sample exactly "
                "(gamma * K_L(1), with sample weights). Above 2 they expand errors, and the model "
                "may diverge. Lower gamma0 or the weights, or leave gamma0=None.",
            )

    def forward(self, x: Any, average: bool) -> Tensor:
        peers, read = self.space.peers, lambda: chains.as_inputs_of(self.chain, x)
        if not is_tracing() and self.settings.validate and guards.active_ddp() is not None:
            self._require_own_buffers()
        if guards.is_exporting():
            self._note_export()

        def predict() -> Tensor:
            rows, shape = as_rows(read(), self.width, chains.takes_images(self.chain))
            values = self._predict(rows, average)
            if checks.enabled():
                checks.require(checks.all_finite(values), checks.diverged)
            if checks.enabled() and values.requires_grad and self.space.steps == 0:
                values.register_hook(self._on_untrained_backward)
            return values.reshape(*shape, values.shape[1])

        checked = partial(checks.checked, predict, validate=self.settings.validate)
        partial_values = peers.run_on_all(checked, lambda _: [read()])
        return partial_values if self.space.basis is None else peers.all_reduce(partial_values)

    def _on_untrained_backward(self, _: Tensor) -> None:
        if self.space.steps:
            return
        self._untrained_backwards += 1
        if self._untrained_backwards >= _MAX_UNTRAINED_BACKWARDS:
            raise RuntimeError(
                f"backward() has run {self._untrained_backwards} times through a module that has "
                "learned nothing, and that no optimiser trains. Use TKernelLayer in such a loop, "
                "or call update(features, y) in it, or fit(...) before it."
            )

    def _predict(self, x: Tensor, average: bool) -> Tensor:
        """The (B, C) values at the batch `x`, in chunks. Call this through `checks.checked`."""
        space, like = self.space, self.space.like
        if not is_tracing():
            batches.require_outputs(len(x), space.outputs, like)
        with self.module_state.state_lock():
            chain, known = self.chain, None if space.basis is None else space.function(average)
        if known is None:
            return self._zeros(x)
        basis, function = known

        def values(rows: Tensor) -> Tensor:
            points = self._to_sphere(chain, rows)
            _require_dimension(basis, points.shape[1])
            return _evaluate(basis, function, space.peers.replicate(points))

        if is_tracing():  # the batch size may be another next time
            return guards.contiguous(values(x))
        return joined([*map(values, checks.chunks(x, chunk_rows(math.prod(x.shape[1:]), like)))])

    def values_at(self, points: Tensor) -> Tensor:
        """The mean's (B, C) values at what the map has given."""
        with self.module_state.state_lock():
            basis, function = self.space.function(average=True)
        return _evaluate(basis, function, points)

    def frozen(self, kind: Callable[..., Frozen] = Frozen, *rest: Any) -> Frozen:
        """`kind(state, like, *rest)`, by default of the map."""

        def build() -> Frozen:
            state = self.space.state(self.width, self.space.peers)
            return kind(state, self.space.like, *(rest or [self.chain])).eval()

        with self.module_state.state_lock():
            return guards.atomic_no_grad(build)

    def _zeros(self, x: Tensor) -> Tensor:
        """An untrained model checks its inputs too, though its map may not be fitted."""
        like = self.space.like
        if checks.enabled() and len(x):
            for rows in checks.chunks(x, chunk_rows(x[0].numel(), like)):
                self._to_sphere(None, rows) if self.chain is None else finite_rows(rows, like)
        return batches.zero_outputs(x, like, self.space.outputs)


def _evaluate(basis: Basis, function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    if is_tracing() or points.shape[0] <= (rows := basis.block_rows(points)):
        return in_full_precision(points.device, partial(function, points))
    parts = points.split(rows)
    return torch.cat([in_full_precision(points.device, partial(function, p)) for p in parts])


def _require_dimension(basis: Basis, d: int) -> None:
    if d != basis.kernel.width:
        raise ValueError(
            f"input_map gives {d} coordinates, but the model was built on "
            f"{basis.kernel.width}. Restore its map, or start a new model."
        )


class PreparedBatch:
    """A checked batch, and the degrees of its remaining steps."""

    def __init__(
        self, engine: Engine, batch: Batch, plan: DegreeSchedule, reuses_rows: bool = False
    ) -> None:
        """With `reuses_rows`, a kernel form stores each row once for all its epochs."""
        self.batch, self._engine, self._plan, self._reuses_rows = batch, engine, plan, reuses_rows
        self._stored: StoredRows | None = None

    def _take_span(
        self, name: str, kernel: Kernel, rows: Rows, index: slice | Tensor, *, mean: bool
    ) -> Tensor:
        """Learn the `rows` at `index` at `kernel`'s degree, in the basis `name`."""
        engine, space, stored = self._engine, self._engine.space, None
        if space.basis is None:
            space.start(name, kernel)
        elif kernel.degree != space.basis.kernel.degree:
            space.rearrange(kernel)
        engine.width = self.batch.width
        if self._reuses_rows:
            self._stored = self._stored or space.store_points(self.batch.points(slice(None)))
            stored = self._stored.at(torch.arange(len(self.batch), device="cpu")[index])
        return engine.advance(rows, mean=mean, stored=stored)

    def _span_rows(self, kind: type[Basis], kernel: Kernel) -> int:
        space = self._engine.space
        kept = max(len(space.points), len(self.batch) * self._reuses_rows)
        size = kind.count(kernel.d, kernel.degree) or kept * kernel.width / space.outputs
        size += kernel.linear
        affordable = int(_SPAN_OPERATIONS / (6 * space.outputs * max(size, 1))) // 512 * 512
        # Targets and predictions have several copies, which on a CPU should stay in the cache.
        widest = max(self.batch.row_size, space.outputs * (4 if space.like.is_cpu else 1))
        least = 512 if space.like.is_cpu else 8192
        return min(max(affordable, least), chunk_rows(widest // 2 + 1, space.like))

    def learn(self, order: Tensor | None, *, average: bool) -> Iterator[Tensor]:
        """Take the steps at `order`, or else all in turn, and yield each span's predictions.

        Without `average` the mean's work is skipped, and the mean restarts after each span.
        """
        batch, runs = self.batch, self._plan.runs
        is_step = batch.is_step if order is None else None
        ends = None if is_step is None else np.flatnonzero(is_step) + 1  # the row after each step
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
                rows = batch.rows(index)
                take = partial(self._take_span, kind.name, kernel, rows, index, mean=average)
                predictions = self._engine.write(take)
                self._engine.count_unstable(rows.steps, batch.effective_weight)
                yield predictions

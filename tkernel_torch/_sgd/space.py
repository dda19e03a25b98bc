"""The function that is being learned: iterates in a basis that grows."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._bases import Basis, build
from .._bases.sections import Sections
from .._bases.stored_rows import StoredRows
from .._data.batch import Rows
from .._data.samples import select_columns
from .._math.duplicates import row_hashes
from .._math.kernel import Kernel
from .._math.losses import Loss
from .._storage.module import adopt
from .._torch.guards import atomic_no_grad
from .._torch.module import BufferAttribute, Component, ModuleState
from .._torch.transfer import move
from .iterates import Iterates, enlarged
from .peers import Peers
from .pending import PendingUpdates
from .state import BASIS_CODES, State


class FunctionSpace(Component):
    """Until the inputs' dimension is known there is no basis, and the buffers have size zero.

    The methods that change it must be called through `ModuleState.write`.
    """

    points = BufferAttribute()  # the samples, if the basis keeps them

    def __init__(self, module_state: ModuleState, outputs: int, like: Tensor, peers: Peers) -> None:
        super().__init__(module_state)
        self.outputs, self.peers = outputs, peers
        self.basis: Basis | None = None
        self.pending = PendingUpdates(Iterates(like.new_zeros(0), module_state))
        self.points = atomic_no_grad(lambda: like.new_zeros(0, 0))
        self._points_per_degree: tuple[int, ...] = ()

    @property
    def iterates(self) -> Iterates:
        return self.pending.iterates

    @property
    def like(self) -> Tensor:
        """A tensor with the model's device and dtype."""
        return self.module_state.buffers["iterate"]

    @property
    def steps(self) -> int:
        return self.iterates.steps + self.pending.steps

    @property
    def averaged(self) -> int:
        return self.iterates.averaged + self.pending.steps

    def expansion(self) -> Basis:
        """The basis, with the samples that it keeps."""
        assert self.basis is not None
        return self.basis.over(self.points, self._points_per_degree)

    def function(self, average: bool) -> tuple[Basis, Callable[[Tensor], Tensor]]:
        """The mean or the last iterate as it is now, as a function of a block, and its basis."""
        basis = self.expansion()
        return basis, self.pending.function(basis, average)

    def flush(self) -> None:
        if (basis := self.basis) is not None and self.pending.steps:
            self.module_state.write(self.like.device, lambda: self.pending.flush(basis))

    def _new_basis(self, name: str, kernel: Kernel, outputs: int, like: Tensor) -> Basis:
        basis = build(name, kernel, outputs, self.peers.shard, like.is_cpu)
        basis.tables(like)  # now, since a traced `forward` cannot build them
        return basis

    def start(self, name: str, kernel: Kernel) -> None:
        """Become the zero function."""
        basis = self._new_basis(name, kernel, self.outputs, self.like)
        self.iterates.start(lambda _: basis.zeros(self.like))
        self.pending.drop()
        self.basis, self.points = basis, self.like.new_zeros(0, kernel.width)
        self._points_per_degree = (0,) * (kernel.degree + 1) if basis.keeps_points else ()

    def rearrange(self, kernel: Kernel | None = None, outputs: Tensor | None = None) -> None:
        """Keep the same functions in a basis of higher degree, or in another device's layout.

        `outputs` indexes the outputs to keep, with -1 for each new one.
        """
        self.flush()
        old, count = self.basis, self.outputs if outputs is None else len(outputs)
        if old is not None:
            new = self._new_basis(old.name, kernel or old.kernel, count, self.like)

            def convert(coefficients: Tensor) -> Tensor:
                rows = old.unpack(coefficients)
                rows = rows if outputs is None else select_columns(rows, outputs)
                return new.pack(enlarged(rows, new.size - old.size))

            self.iterates.convert(convert)
            self.basis = new
            if new.keeps_points:
                self._points_per_degree += (0,) * (new.kernel.degree - old.kernel.degree)
        self.outputs = count

    def scale_outputs(self, factors: Tensor) -> None:
        """Multiply the last iterate and the mean by (C,) `factors`."""
        self.flush()
        basis, factors = self.expansion(), move(factors, self.like.device, self.like.dtype)
        self.iterates.convert(lambda coefficients: basis.pack(basis.unpack(coefficients) * factors))

    def follow_buffers(self) -> None:
        """Adapt to wherever the module has moved the buffers."""
        self.iterates.set_counts(*self.iterates.counts)  # the share is exact, whatever was done
        if self.basis is not None and self.basis.on_cpu != self.like.is_cpu:
            self.rearrange()
        elif self.basis is not None:
            self.basis.tables(self.like)

    def restart_average(self) -> None:
        self.flush()
        self.iterates.restart_average()

    def discount_average(self, count: int, share: float = 0.0) -> None:
        self.flush()
        self.iterates.discount_average(count, share)

    def advance(self, loss: Loss, rows: Rows, gamma0: float, t: float, average: bool) -> Tensor:
        """Take steps in the current basis, first making room if it keeps its samples."""
        basis, iterates = self.basis, self.iterates
        assert basis is not None
        all_reduce = self.peers.start_all_reduce
        if average and all_reduce is None and self.pending.accepts(basis, rows):
            return self.pending.take_steps(basis, loss, rows, gamma0, t)
        self.flush()
        if not basis.keeps_points:
            return iterates.take_steps(basis, loss, rows, gamma0, t, average, all_reduce)
        kept = len(self.points)
        self._keep(rows.x, rows.steps)
        predictions = iterates.take_steps(self.expansion(), loss, rows, gamma0, t, average)
        if rows.weight is not None and rows.steps < len(rows.x):
            keep = pad(rows.weight > 0, (kept, 0), value=True)
            iterates.convert(lambda coefficients: coefficients[keep])
            self.points = self.points[keep]
        return predictions

    def _keep(self, points: Tensor, steps: int | None = None) -> None:
        """Append to a kernel form. Of these `points`, only `steps` will stay if that is given."""
        self.iterates.convert(lambda coefficients: enlarged(coefficients, len(points)))
        *lower, top = self._points_per_degree
        self.points = torch.cat([self.points, points])
        self._points_per_degree = (*lower, top + (len(points) if steps is None else steps))

    def store_points(self, points: Tensor) -> StoredRows:
        """Add `points` to the kernel form with zero coefficients, to be learned for many epochs."""
        self._keep(points)
        form = self.expansion()
        assert isinstance(form, Sections)
        return StoredRows(form, len(points))

    def add_sections(self, x: Tensor, amounts: Tensor) -> None:
        """Add the sum of amounts_i K(x_i, .) to the last iterate and to the mean. It is no step.

        A kernel form adds to the rows that it holds already, and keeps only the others.
        """
        self.flush()
        basis, iterates = self.expansion(), self.iterates
        if basis.keeps_points:
            keys = [row_hashes(rows, exact=True).tolist() for rows in (self.points, x)]
            places = {key: place for place, key in enumerate(keys[0])}
            new = {key: row for row, key in enumerate(keys[1]) if key not in places}
            places |= {key: len(self.points) + i for i, key in enumerate(new)}
            self._keep(x[list(new.values())])
            index = torch.tensor([places[key] for key in keys[1]], device=x.device)
            change = torch.zeros_like(iterates.iterate).index_add_(0, index, amounts)
        else:
            change = basis.sum_of_sections(x, amounts)
        iterates.discount_average(iterates.averaged)  # which leaves all of the mean in `settled`
        iterates.iterate.add_(change)
        iterates.settled.add_(change)

    def state(self, width: int | None, peers: Peers) -> State:
        """The state to save. If the model is sharded, `peers` gather all coefficients."""
        self.flush()
        basis = self.basis

        def canonical(coefficients: Tensor) -> Tensor:
            if basis is None:
                return coefficients.new_zeros(0, self.outputs)
            rows = basis.unpack(coefficients)
            return peers.gather_rows(basis, rows.clone() if rows is coefficients else rows)

        return State(
            **vars(self.iterates.saved(width, canonical)),
            basis=0 if basis is None else BASIS_CODES.index(basis.name),
            dimension=0 if basis is None else basis.kernel.d,
            degree=0 if basis is None else basis.kernel.degree,
            kernel_weights=() if basis is None else basis.kernel.weights,
            linear=0 if basis is None else basis.kernel.linear,
            linear_weight=0.0 if basis is None else basis.kernel.linear_weight,
            points=self.points,
            points_per_degree=self._points_per_degree,
        )

    def restore(self, state: State, like: Tensor, peers: Peers) -> None:
        """Load `state`. If the model is sharded, `peers` say which part is this process's."""
        basis = None
        if state.dimension:
            kernel = Kernel.of(state.dimension, state.kernel_weights)
            kernel = kernel.plus_linear(state.linear, state.linear_weight)
            basis = self._new_basis(BASIS_CODES[state.basis], kernel, state.outputs, like)

        def laid_out(rows: Tensor) -> Tensor:
            if basis is None:
                return like.new_zeros(0)
            return basis.pack(adopt(peers.own_rows(basis, rows), like))

        self.iterates.restore(state, laid_out)
        self.pending.drop()
        self.basis, self.outputs = basis, state.outputs
        self.points, self._points_per_degree = adopt(state.points, like), state.points_per_degree

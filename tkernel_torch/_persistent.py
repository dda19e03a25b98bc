"""`state_dict` and `load_state_dict` for a model whose buffers grow."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from . import _chains as chains
from ._bases import resolve
from ._files import CheckpointError
from ._guards import PRECISE
from ._iterates import COEFFICIENTS
from ._math.kernel import Kernel
from ._online import OnlineModel
from ._restorable import Restorable, tried
from ._settings import NotSaved
from ._state import State


def _mismatch(what: str, saved: Any, mine: Any) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint has {what} {saved}, but this model has {mine}. Build the model with the "
        "settings that it was saved with, or use save() and TKernelSGD.load(), which keep them."
    )


class PersistentModel(OnlineModel, Restorable):
    _ENTRIES = State.keys()

    def _snapshot(self) -> State:
        self._catch_up()
        basis = self._basis

        def rows(name: str) -> Tensor:
            if basis is None:
                return self.iterate.new_zeros(0, self._outputs)
            return self._peers.whole(basis, basis.unpack(getattr(self, name)))

        weights = () if basis is None else basis.kernel.weights
        return State(
            basis="auto" if basis is None else basis.name,
            in_features=self._width or 0,
            dimension=0 if basis is None else basis.kernel.d,
            degree=0 if basis is None else basis.kernel.degree,
            steps=self._steps,
            mean_count=self._averaged,
            settled_count=self._settled_count,
            kernel_weights=torch.tensor(weights, dtype=torch.float64, device="cpu"),
            points=self.points.detach(),
            points_per_degree=torch.tensor(
                self._points_per_degree, dtype=torch.int64, device="cpu"
            ),
            **{name: rows(name) for name in COEFFICIENTS},
        )

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + k: v for k, v in self._snapshot().encode().items()})

    def _try_children(
        self, entries: dict[str, Tensor], state: Mapping[str, Any], prefix: str
    ) -> None:
        chain = self.input_map
        if chain is not None:
            chain = tried(chain, state, prefix + "input_map.")
        self._require_match(State.decode(entries), chain)

    def _restore_entries(self, entries: dict[str, Tensor], assign: bool) -> None:
        state = State.decode(entries)
        self._restore(
            state, state.iterate if assign and state.iterate.dtype in PRECISE else self.iterate
        )

    def _require_match(self, state: State, chain: torch.nn.Module | None) -> None:
        settings, d = self._settings, state.dimension
        if state.outputs < self._outputs:  # more are adopted: add_outputs() may have made them
            raise _mismatch("out_features", state.outputs, self._outputs)
        if state.in_features and self._width not in (None, state.in_features):
            raise _mismatch("in_features", state.in_features, self._width)
        if d == 0:
            return
        if (mapped := chains.output_width(chain, state.in_features)) not in (None, d):
            raise _mismatch("a sphere of dimension", d, f"an input_map that gives {mapped}")
        if settings.basis not in ("auto", state.basis):
            raise _mismatch("the basis", repr(state.basis), repr(settings.basis))
        if isinstance(settings.degree, int) and settings.degree != state.degree:
            raise _mismatch("a kernel of degree", state.degree, settings.degree)
        if settings.max_degree is not None and settings.max_degree < state.degree:
            raise _mismatch("a kernel of degree", state.degree, f"max_degree={settings.max_degree}")
        kind = resolve(state.basis, d)
        reason = settings.obstacle(kind, d, state.degree, state.outputs, state.steps)
        if reason := reason or self._peers.obstacle(kind):
            raise CheckpointError(reason)
        if not isinstance(settings.component_weights, NotSaved):
            for k, saved in enumerate(state.kernel_weights.tolist()):
                if not math.isclose(saved, mine := settings.weight(d, k), rel_tol=1e-6):
                    what = f"another kernel (s or component_weights), with a_{k} ="
                    raise _mismatch(what, f"{saved:.6g}", f"{mine:.6g}")

    def _restore(self, state: State, like: Tensor) -> None:
        basis = None
        if state.dimension:
            kernel = Kernel.of(state.dimension, tuple(state.kernel_weights.tolist()))
            basis = self._new_basis(state.basis, kernel, state.outputs, like)

        def adopt(tensor: Tensor) -> Tensor:
            return tensor.to(like, copy=True, memory_format=torch.contiguous_format)

        def coefficients(name: str) -> Tensor:
            if basis is None:
                return like.new_zeros(0)
            return basis.pack(adopt(self._peers.part(basis, getattr(state, name))))

        points = adopt(state.points)
        self._replace(coefficients)
        self.points, self.settled_share = points, like.new_ones(())
        self._points_per_degree = tuple(state.points_per_degree.tolist())
        self._basis, self._outputs = basis, state.outputs
        self._drop_waiting()
        self._width = state.in_features or self._width
        self._set_counts(state.steps, state.mean_count, state.settled_count)

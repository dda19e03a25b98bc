"""The mutable part of a head: its predictor, its stream and its schema."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn

from .._data.samples import appending
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of
from .._torch.guards import atomic_no_grad
from .._torch.memory import require_memory
from .._torch.module import Component, ModuleState
from ..maps import _chain as chains
from ..maps._copies import SharedMap, private_copy
from .calibration import Calibration
from .hyperparameters import Hyperparameters
from .predictor import Predictor
from .running.stream import Stream
from .validation.options import Options
from .validation.schema import Schema
from .validation.validator import BatchValidator

T = TypeVar("T")


class HeadEngine(Component):
    """Whatever changes it runs in `write`, so other threads and Ctrl-C see no half-made change.

    Attributes:
        notes: Further metadata of the file that it came from, which its own files pass on.
        removed_outputs: If True, a head with more outputs may load its checkpoint.
    """

    predictor: Predictor  # its model and its calibration are the module's child and buffers

    def __init__(
        self, module_state: ModuleState, options: Options, input_map: nn.Module | None
    ) -> None:
        super().__init__(module_state)
        self.options, self.schema = options, Schema()
        self.shared_map, self.stream = SharedMap(input_map), Stream()
        self.notes, self.removed_outputs = dict[str, Any](), False

    @property
    def model(self) -> TKernelSGD:
        return self.module_state.modules["model"]

    @property
    def like(self) -> Tensor:
        """A tensor with the model's device and dtype."""
        return engine_of(self.model).space.like

    @property
    def samples_seen(self) -> int:
        with self.module_state.state_lock():
            return self.model.samples_seen + self.stream.progress.uncounted

    @property
    def map_is_pending(self) -> bool:
        """Whether a stream still runs without the user's map, which it has yet to fit."""
        return self.options.refitted is not None and not self.predictor.has_map

    @property
    def checks_scale(self) -> bool:
        """A stream's scale may change, and `update` then follows it."""
        return self.options.validate and not self.stream.progress.streaming

    def snapshot(self) -> Predictor:
        """`predictor` with the module's own child and buffers, which PyTorch may have replaced."""
        buffers = self.module_state.buffers
        with self.module_state.state_lock():
            calibration = Calibration(gain=buffers["gain"], offset=buffers["offset"])
            return self.predictor._replace(model=self.model, calibration=calibration)

    def validator(self, classes: tuple[str, ...] | None = None) -> BatchValidator:
        """`classes` are the names that integer labels stand for, if their source says."""
        chain = self.shared_map.users_map
        return BatchValidator(self.options, self.schema, engine_of(self.model), chain, classes)

    def write(self, change: Callable[[], T]) -> T:
        with self.module_state.training_lock, self.module_state.write_lock:
            return atomic_no_grad(change)

    def adopt(self, predictor: Predictor) -> None:
        """Swap it in. Call this through `write`."""
        old = vars(self).get("predictor")
        if predictor.has_map and (old is None or predictor.user_map is not old.user_map):
            self.shared_map.copy_from(predictor.user_map, self.options.refitted)
        gain, offset = (t.clone() if t.is_inference() else t for t in predictor.calibration)
        self.module_state.buffers.update(gain=gain, offset=offset)
        self.module_state.modules["model"] = predictor.model
        self.predictor = predictor._replace(calibration=Calibration(gain, offset))

    def commit(self, predictor: Predictor, stream: Stream, schema: Schema) -> None:
        """Swap all three in atomically."""

        def change() -> None:
            self.adopt(predictor)
            self.stream, self.schema = stream, schema

        self.write(change)

    def untrained(
        self, params: Hyperparameters, outputs: int, like: Tensor, **maps: Any
    ) -> Predictor:
        """A predictor of zeros. `maps` are arguments of `Hyperparameters.model`."""
        if "input_map" not in maps:
            maps["input_map"] = private_copy(self.shared_map.users_map, self.options.refitted)
        options, calibration = self.options, Calibration.of(1.0).to(like)
        maps |= {"validate": options.validate, "precision": options.precision}
        model = params.model(outputs, like, **maps)
        return Predictor(model, calibration, options.task, params, maps["input_map"] is not None)

    def fitted_map(self, x: Tensor) -> nn.Module | None:
        """A copy of the user's map. What the head is to fit of it is fitted on `x`."""
        input_map = private_copy(self.shared_map.users_map, self.options.refitted)
        if input_map is not None and self.options.refitted:
            chains.fit(input_map, x, self.like)
        return input_map

    def reset(self, outputs: int, like: Tensor, schema: Schema) -> None:
        outputs = max(outputs, self.options.task.min_outputs)
        self.commit(self.untrained(Hyperparameters(), outputs, like), Stream(), schema)

    def require_room(self, x: Tensor) -> None:
        """Refuse now if a full memory of rows like `x` would not fit."""
        size = 2 * self.options.memory * math.prod(x.shape[1:]) * self.like.element_size()
        require_memory(size, f"memory={self.options.memory:,}", "Keep fewer rows.")


def with_outputs(predictor: Predictor, stream: Stream, outputs: int) -> Predictor:
    """With at least so many outputs. `stream` gets them in place, once nothing can fail."""
    if outputs <= predictor.outputs:
        return predictor
    predictor.engine.require_room(outputs)
    index = appending(predictor.outputs, outputs - predictor.outputs)
    predictor = atomic_no_grad(lambda: predictor.select_outputs(index))
    stream.select_outputs(index, multiclass=predictor.task.is_multiclass)
    return predictor

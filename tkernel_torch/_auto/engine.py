"""The mutable part of a head: which predictor, stream and schema are current."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn

from .._sgd.model import TKernelSGD
from .._storage.model import engine_of
from .._torch.guards import atomic_no_grad
from .._torch.memory import require_memory
from .._torch.module import BufferAttribute, Component, ModuleState
from ..maps._copies import SharedMap
from . import state as saving
from .calibration import Calibration
from .diagnostics.class_stats import ClassStats
from .messages import UsageWarnings
from .online.stream import Phase, Stream
from .predictor import Predictor
from .training.build import Builder
from .validation.options import Options
from .validation.schema import Schema
from .validation.validator import BatchValidator

T = TypeVar("T")


class HeadEngine(Component):
    """`fit`, `update` and `teach` compute a new predictor and stream, and swap them in here."""

    # The predictor's calibration is kept in the module's buffers, so that it moves with them.
    gain = BufferAttribute()
    offset = BufferAttribute()
    stream: Stream
    _predictor: Predictor

    def __init__(
        self, module_state: ModuleState, options: Options, input_map: nn.Module | None
    ) -> None:
        super().__init__(module_state)
        self.options, self.schema, self.warnings = options, Schema(), UsageWarnings()
        self.shared_map = SharedMap(input_map)
        self.pictures: dict[str, Any] | None = None  # a loaded file's note for `tkernel predict`
        self.removed_outputs = False  # if so, a head with more outputs may load its checkpoint

    @property
    def model(self) -> TKernelSGD:
        return self.module_state.modules["model"]

    @property
    def like(self) -> Tensor:
        """A tensor with the model's device and dtype."""
        return engine_of(self.model).space.like

    @property
    def predictor(self) -> Predictor:
        """A consistent snapshot, whatever other threads go on to swap in."""
        with self.module_state.state_lock():
            calibration = Calibration(gain=self.gain, offset=self.offset)
            return self._predictor._replace(model=self.model, calibration=calibration)

    @property
    def classes(self) -> ClassStats | None:
        return self._predictor.stats.classes

    @property
    def builder(self) -> Builder:
        return Builder(options=self.options, like=self.like, input_map=self.shared_map.users_map)

    @property
    def samples_seen(self) -> int:
        with self.module_state.state_lock():
            return self.model.samples_seen + self.stream.uncounted

    def validator(self, dataset_classes: tuple[str, ...] | None = None) -> BatchValidator:
        return BatchValidator(self.options, self.schema, self.model, self.warnings, dataset_classes)

    def write(self, change: Callable[[], T]) -> T:
        """Run `change` atomically, as far as Ctrl-C and other threads can tell."""
        with self.module_state.training_lock, self.module_state.state_lock():
            return atomic_no_grad(change)

    def adopt(self, predictor: Predictor, stream: Stream) -> None:
        """Swap these in. Call this through `write`."""
        old_map = self._predictor.user_map if hasattr(self, "_predictor") else None
        if predictor.user_map is not old_map:
            self.shared_map.copy_from(predictor.user_map, self.options.refitted)
        self.gain, self.offset = (
            t.clone() if t.is_inference() else t for t in predictor.calibration
        )
        self.module_state.modules["model"] = predictor.model
        self._predictor, self.stream = predictor, stream

    def commit(self, predictor: Predictor, stream: Stream, schema: Schema) -> None:
        """Swap all three in atomically."""

        def change() -> None:
            self.adopt(predictor, stream)
            self.schema = schema

        self.write(change)

    def reset(self, outputs: int, like: Tensor, schema: Schema) -> None:
        builder = Builder(options=self.options, like=like, input_map=self.shared_map.users_map)
        self.write(lambda: self.commit(builder.untrained(outputs), Stream.empty(like), schema))

    def require_room(self, rows: int, x: Tensor, outputs: int) -> None:
        """Refuse now if a full replay buffer of rows like `x`, or a first model, would not fit."""
        size = 2 * self.options.memory * math.prod(x.shape[1:]) * self.like.element_size()
        require_memory(size, f"memory={self.options.memory:,}", "Keep fewer rows.", self.like)
        if self.stream.phase is Phase.WARMING:
            self.builder.require_room(rows, outputs)

    def restore(self, state: saving.HeadState) -> None:
        """Load all else, once the model has been loaded."""
        predictor = saving.load_predictor(state, self.model, self.options)
        self.schema, self.removed_outputs = saving.load_schema(state.names), bool(state.shrunk)
        self.adopt(predictor, saving.load_stream(state, self.model))
        self.shared_map.copy_from(predictor.user_map)

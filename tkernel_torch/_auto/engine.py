"""A head's parts together: its options, the predictor that answers, and its stream."""

import math
from collections.abc import Callable
from typing import TypeVar

from torch import Tensor, nn

from .._sgd.model import TKernelSGD
from .._storage.model import engine_of
from .._storage.records import CheckpointError, damaged, require_shapes
from .._torch.guards import atomic_no_grad
from .._torch.memory import require_memory
from .._torch.module import BufferAttribute, Component, ModuleState
from .._torch.transfer import move
from ..maps._copies import SharedMap
from .build import Builder
from .calibration import Calibration
from .hyperparameters import Hyperparameters, checked_settings
from .input_stats import InputStats
from .messages import UsageWarnings
from .online.stream import Phase, Stream
from .predictor import Predictor
from .state import HeadState
from .validation.batches import BatchValidator
from .validation.options import Options
from .validation.schema import Schema

T = TypeVar("T")


class HeadEngine(Component):
    """`fitting` and `updating` make new predictors and streams on the side, and it adopts them."""

    gain, offset = (
        BufferAttribute(),
        BufferAttribute(),
    )  # the predictor's readout, which moves with the module
    stream: Stream
    _predictor: Predictor

    def __init__(
        self, module_state: ModuleState, options: Options, input_map: nn.Module | None
    ) -> None:
        super().__init__(module_state)
        self.options, self.notices, self.mirror = options, UsageWarnings(), SharedMap(input_map)
        self.names = Schema()
        self.shrunk = False  # whether outputs were removed, so that its checkpoints have fewer

    @property
    def model(self) -> TKernelSGD:
        return self.module_state.modules["model"]

    @property
    def like(self) -> Tensor:
        return engine_of(self.model).space.like

    @property
    def predictor(self) -> Predictor:
        """As it is now, whatever other threads go on to do, and wherever the module has moved."""
        with self.module_state.state_lock():
            return Predictor(self.model, Calibration(self.gain, self.offset), *self._predictor[2:])

    @property
    def door(self) -> BatchValidator:
        return BatchValidator(
            self.options, self.model.in_features, self.model.out_features, self.like
        )

    @property
    def undecided(self) -> bool:
        """Whether its first targets have yet to say how many outputs it has."""
        return self.options.open_outputs and self.model.in_features is None

    @property
    def builder(self) -> Builder:
        return Builder(self.options, self.like, self.mirror.shown)

    @property
    def samples_seen(self) -> int:
        with self.module_state.state_lock():
            return self.model.samples_seen + self.stream.uncounted

    def write(self, change: Callable[[], T]) -> T:
        """Run `change` whole, between other threads' calls that learn."""
        with self.module_state.training_lock, self.module_state.state_lock():
            return atomic_no_grad(change)

    def adopt(self, predictor: Predictor, stream: Stream) -> None:
        """Call this through `write`."""
        if predictor.input_map is not (
            self._predictor.input_map if hasattr(self, "_predictor") else None
        ):
            self.mirror.show(predictor.input_map, self.options.refitted)
        self.gain, self.offset = (t.clone() if t.is_inference() else t for t in predictor.readout)
        self.module_state.modules["model"], self._predictor, self.stream = (
            predictor.model,
            predictor,
            stream,
        )

    def reset(self, outputs: int, like: Tensor) -> None:
        self.adopt(
            Builder(self.options, like, self.mirror.shown).untrained(outputs), Stream.empty(like)
        )

    def add_outputs(self, more: int) -> None:
        if more:
            self.adopt(
                self.predictor.widened(self.model.out_features + more), self.stream.widened(more)
            )

    def require_room(self, rows: int, x: Tensor, outputs: int) -> None:
        """For a full memory of rows like those of `x`, and in a warm-up for a model on `rows`."""
        size = 2 * self.options.memory * math.prod(x.shape[1:]) * self.like.element_size()
        require_memory(size, f"memory={self.options.memory:,}", "Keep fewer rows.")
        if self.stream.phase is Phase.WARMING:
            self.builder.require_room(rows, outputs)

    def saved(self) -> HeadState:
        _, (gain, offset), task, choice, _, weight_scale, trials, profile = self.predictor
        return HeadState(
            task=task.name,
            choice=choice._asdict(),
            trials=list(trials),
            weight_scale=weight_scale,
            gain=gain,
            offset=offset,
            names=self.names.saved(),
            shrunk=int(self.shrunk),
            **profile.saved(),
            **self.stream.saved(),
        )

    def choice_in(self, state: HeadState) -> Hyperparameters:
        task = self.options.task
        if state.task != task.name:
            raise CheckpointError(
                f"The checkpoint has task={state.task!r}, but this head has {task.name!r}. "
                "Build it as it was when saved, or use save() and TKernelHead.load()."
            )
        return Hyperparameters(**checked_settings(state.choice, task.losses))

    def restore(self, state: HeadState) -> None:
        """Once the model has been loaded."""
        model, like, options = self.model, self.like, self.options
        if {state.gain.shape, state.offset.shape} - {
            (),
            (model.out_features,),
        } or state.weight_scale <= 0:
            raise damaged("its gain, its offset or its scale of weights is impossible")
        if not isinstance(state.trials, list) or not all(isinstance(t, dict) for t in state.trials):
            raise damaged("its trials cannot be read")
        readout = Calibration(
            *(move(t, like.device, like.dtype).clone() for t in (state.gain, state.offset))
        )
        parts = (
            options.task,
            self.choice_in(state),
            options.refitted is not None,
            state.weight_scale,
        )
        predictor = Predictor(
            model, readout, *parts, tuple(state.trials), InputStats.read(state, like.dtype)
        )
        require_shapes(state, profile_errors=(len(state.profile_errors), model.out_features))
        self.names, self.shrunk = Schema.read(state.names), bool(state.shrunk)
        self.adopt(predictor, Stream.read(state, like, model.in_features, model.out_features))
        self.mirror.show(predictor.input_map)

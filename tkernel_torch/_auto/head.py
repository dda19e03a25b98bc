"""`TKernelHead`."""

from contextlib import nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._data.features import Backbone
from .._data.loaders import columns, is_loader
from .._data.samples import Samples
from .._sgd.front import FrontEnd
from .._storage import files
from .._storage.model import engine_of
from .._storage.module import placed
from .._storage.records import CheckpointError
from .._torch import checks
from .._torch.module import placement, undone_on_error
from ..maps import _chain as chains
from .choice import Choice
from .drift import Drift
from .engine import HeadEngine
from .source import Source
from .state import BUFFERS, HeadState
from .tasks import TASKS

_BACKBONE_ROWS = 256


class TKernelHead(FrontEnd[HeadState, HeadEngine]):
    """A classifier on a backbone's features that needs no settings.

    It learns through `fit` or `update`, never through an optimiser. `forward` gives calibrated
    logits and passes gradients back to the features, which it flattens.

    Args:
        out_features: The number of classes so far. A higher label adds classes.
        task: "multiclass", or "regression" on (B, C) floats.
        input_map: A module that runs first, such as `maps.Patches()`. The head fits it if it
            needs that, and moves and saves it.
        effort: The training time to spend, relative to the default. More buys accuracy.
        warmup: How many samples of a stream the settings are chosen from.

    >>> x = torch.randn(1200, 8)
    >>> y = (x[:, 0] * x[:, 1] > 0).long()
    >>> head = TKernelHead(2).fit(x[200:], y[200:], progress=False)
    >>> bool((head(x[:200]).argmax(1) == y[:200]).float().mean() > 0.85)
    True
    """

    _KIND, _STATE, _BUFFERS = "TKernelHead", HeadState, BUFFERS

    def __init__(
        self,
        out_features: int,
        *,
        task: str = "multiclass",
        input_map: nn.Module | None = None,
        effort: float = 1.0,
        warmup: int = 2048,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        refitted = None if chains.checked(input_map) is None else chains.unfitted_names(input_map)
        engine = self._engine = self._new_engine(task, effort, warmup, refitted)
        outputs = checks.whole_number("out_features", out_features, engine.task.fewest_outputs)
        engine.write(lambda: engine.reset(outputs, placement(device, dtype), input_map))

    def _new_engine(
        self, task: str, effort: float, warmup: int, refitted: list[str] | None = None, **_: Any
    ) -> HeadEngine:
        return HeadEngine(
            self._home,
            TASKS[checks.one_of("task", task, TASKS)],
            checks.real_number("effort", effort, 0),
            checks.whole_number("warmup", warmup, 1),
            refitted,
        )

    @property
    def out_features(self) -> int:
        return self.model.out_features

    @property
    def input_map(self) -> nn.Module | None:
        return self._engine.input_map

    @property
    def samples_seen(self) -> int:
        """The number of steps that the current model has taken."""
        return self.model.samples_seen

    @property
    def settings(self) -> dict[str, Any] | None:
        """What the settings rule chose, or None before `fit` or the end of the warm-up."""
        return self._engine.choice._asdict() if self._engine.calibrated else None

    def forward(self, x: Tensor) -> Tensor:
        """The (B, C) logits. They are zero before the first sample."""
        return self._engine.forward(x)

    def predict_proba(self, x: Tensor) -> Tensor:
        """The (B, C) class probabilities."""
        return self(x).softmax(-1)

    def update(self, x: Any, y: Any, weight: Any = None) -> Tensor:
        """Learn features `x` with integer labels `y`, in order; classes should come mixed.

        `x` is detached. Only the ratios of `weight` matter. Returns the logits that each row got
        just before its step, which are noisier than those of `forward`.
        """
        with self._home.learning:
            samples = self._samples(x, y, weight)
            self._engine.drift.watch(samples.x.flatten(1))
            return self._engine.update(samples)

    def fit(
        self,
        x: Any,
        y: Any = None,
        epochs: int | None = None,
        *,
        backbone: Backbone | None = None,
        cache: bool | None = None,
        weight: Any = None,
        generator: torch.Generator | None = None,
        progress: bool = True,
    ) -> Self:
        """Learn from tensors, or from a loader of (x, y) or (x, y, weight) batches.

        The first call chooses the settings; later ones go on with them, unless you `reset`.
        A `backbone` turns x into features, in eval mode and without gradients.

        With `cache` True a loader is read once, and what it gave is reshuffled for each epoch.
        False reads it anew in each epoch, in bounded memory. None caches, but reads anew if
        `epochs` is given and there is no backbone, so that a loader's augmentation is used, or if
        the features do not fit in memory.
        """
        epochs = None if epochs is None else checks.whole_number("epochs", epochs, 1)
        loader, rows = x if is_loader(x, y, weight) else None, None
        if loader is None and backbone is not None:
            parts = columns([x, y] if weight is None else [x, y, weight])
            loader = list(zip(*(part.split(_BACKBONE_ROWS) for part in parts), strict=True))
            rows = len(parts[0])
        with self._home.learning:
            data = (
                self._samples(x, y, weight)
                if loader is None
                else Source(loader, backbone, self._samples, cache, epochs, progress, rows)
            )
            # What is read anew cannot be checked ahead, so a copy is kept in case it turns out bad.
            risky = isinstance(data, Source) and data.whole is None
            with undone_on_error(self, self._home, self.buffers()) if risky else nullcontext():
                self._engine.fit(data, epochs, generator, progress)
        return self

    def _samples(self, x: Any, y: Any, weight: Any) -> Samples:
        y, outputs = self._engine.task.read(y, self.out_features)
        return self._engine.read(x, y, weight, outputs)

    def add_outputs(self, k: int) -> None:
        """Append `k` classes that have not been seen yet."""
        self._engine.write(lambda: self._engine.add_outputs(checks.whole_number("k", k, 0)))

    def restart_average(self) -> None:
        """Start the mean afresh from the current iterate, to follow data that have changed."""
        self._engine.write(lambda: self.model.restart_average())

    def reset(self) -> None:
        """Forget everything but the number of outputs, the calibration included."""
        self._engine.write(
            lambda: self._engine.reset(self.out_features, self._engine.like, self.input_map)
        )

    def extra_repr(self) -> str:
        if self.settings is None:
            kept = f"{len(self._engine.kept_x)} of {self._engine.warmup} samples"
            return f"out_features={self.out_features}, warming up: {kept}"
        shown = {"out_features": self.out_features, **self.settings}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def _arguments(self) -> dict[str, Any]:
        engine = self._engine
        arguments = {"task": engine.task.name, "effort": engine.effort, "warmup": engine.warmup}
        return {"out_features": self.out_features, **arguments, "refitted": engine.refitted}

    def _description(self) -> dict[str, Any]:
        return self._arguments() | {"input_map": chains.describe(self.input_map)}

    @classmethod
    def load(
        cls,
        path: files.PathLike,
        *,
        device: torch.device | str | None = None,
        input_map: nn.Module | None = None,
    ) -> Self:
        """Read what `save` wrote. No code from the file is run, so pass a custom map again."""

        def build(refitted: Any = None, **arguments: Any) -> Any:
            described = arguments.pop("input_map", None)
            if described is None and input_map is not None:
                raise CheckpointError("It has no input map. Call load() without input_map.")
            chain = chains.rebuild(described) if input_map is None else input_map
            head = cls(**arguments, input_map=chain)
            if chain is not None:
                chains.forget(chain, refitted)
                engine_of(head).refitted = refitted
            return head

        return cls._read_file(path, build, device)

    def _state(self) -> HeadState:
        engine, buffers = self._engine, {name: getattr(self, name) for name in BUFFERS}
        return HeadState(engine.choice._asdict(), engine.calibrated, engine.weight_scale, **buffers)

    def _take(self, state: HeadState, like: Tensor) -> None:
        engine = self._engine
        engine.choice, engine.drift = Choice(**state.choice).checked(), Drift(self._home, like)
        engine.calibrated, engine.weight_scale = bool(state.calibrated), state.weight_scale
        for name in BUFFERS:
            tensor = getattr(state, name)
            dtype = like.dtype if tensor.is_floating_point() else torch.int64
            setattr(self, name, tensor.to(dtype, copy=True).to(like.device))

    def _restore(self, state: HeadState, assign: bool) -> None:
        like = placed(self._engine.like, state.offset, assign)
        self._take(state, like)
        self.model = self._engine.choice.model(self.out_features, like, None, self.input_map)

    def _verify(self, state: HeadState) -> None:
        labels = self._engine.task.name == "multiclass"
        state.check(self.model.in_features, self.out_features, labels)

    def _unpickle(self, state: HeadState, **arguments: Any) -> None:
        self._engine = self._new_engine(**arguments)
        self._take(state, state.offset)

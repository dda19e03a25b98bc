"""`TKernelHead`."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._data import datasets
from .._data.features import Backbone
from .._data.loaders import is_loader
from .._data.samples import Samples
from .._math.products import PRECISIONS
from .._sgd.tuned import TunedModel
from .._storage import files
from .._storage.model import engine_of
from .._storage.module import placed
from .._storage.records import CheckpointError
from .._torch import checks
from .._torch.display import html_records, html_table
from .._torch.module import empty_on, keeping_precision, rollback_on_error
from ..maps import _chain as chains
from ..maps._copies import private_copy
from . import fitting, teaching, updating
from .build import Builder
from .engine import HeadEngine
from .frozen import FrozenHead
from .importances import importances
from .inference import InferenceMixin, InferenceState
from .messages import with_head_remedies
from .online.stream import Phase
from .predictor import Predictor
from .reading import Reading
from .state import HeadState
from .validation.loader import Source
from .validation.options import Options
from .validation.schema import Schema, checked_classes


class TKernelHead(TunedModel[HeadState, HeadEngine], InferenceMixin):
    """A last layer that needs no settings, for classes, labels or numbers.

    It learns through `fit`, `update` or `teach`, never through an optimiser. `forward` gives
    calibrated logits, or values in y's units, and passes gradients back to the features.

    Args:
        out_features: C, the number of outputs. With classes, a new label adds more. None leaves
            it to `classes`, or else to the first targets.
        classes: The names of the outputs. Labels that are strings give a head its names too.
        in_features: None flattens each row of x. With d, as in `nn.Linear`, x is (..., d).
        task: "multiclass" takes labels (...,), as integers or names, or soft labels (..., C).
            "multilabel" takes (..., C) booleans or numbers from 0 to 1, and "regression" any
            numbers; when C = 1, both take (...,) too.
        input_map: A module that runs first, such as `maps.Patches()`. The head fits it if it
            needs that, and moves and saves it.
        settings: All or part of another head's `settings`. The rule chooses the rest.
        ignore_index: Rows with this class label are passed over.
        memory: How many rows of a stream to keep, with equal room for each class. They are replayed
            once the stream changes, so that classes may come in turn.
        precision: As in `TKernelSGD`.
        validate: If False, `update` and `forward` check only shapes, and wait for the device only
            at fixed counts. A label beyond `out_features` is then passed over, and adds no class.
        effort: The training time to spend, relative to the default. More buys accuracy.
        warmup: How many samples of a stream the settings are chosen from.

    >>> import torch
    >>> x = torch.randn(1200, 8)
    >>> y = (x[:, 0] * x[:, 1] > 0).long()
    >>> head = TKernelHead(2).fit(x[200:], y[200:], progress=False)
    >>> bool((head(x[:200]).argmax(1) == y[:200]).float().mean() > 0.85)
    True
    """

    _KIND, _STATE, _BUFFERS = "TKernelHead", HeadState, ("gain", "offset")

    def __init__(
        self,
        out_features: int | None = None,
        *,
        classes: Sequence[str] | None = None,
        in_features: int | None = None,
        task: str = "multiclass",
        input_map: nn.Module | None = None,
        settings: Mapping[str, Any] | None = None,
        ignore_index: int = -100,
        memory: int = 0,
        precision: str = "highest",
        validate: bool = True,
        effort: float = 1.0,
        warmup: int = 2048,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        refitted = None if chains.checked(input_map) is None else chains.unfitted_names(input_map)
        options = Options.of(
            task,
            effort,
            warmup,
            in_features,
            ignore_index,
            settings,
            refitted,
            memory,
            validate,
            precision,
            open_outputs=out_features is None and classes is None,
        )
        names = None if classes is None else checked_classes(classes)
        outputs = max(len(names or ()), options.task.fewest_outputs)
        if out_features is not None:
            outputs = checks.whole_number("out_features", out_features, 1)
            if names is not None and len(names) != outputs:
                raise ValueError(
                    f"classes has {len(names)} names, but out_features is {outputs}. Leave "
                    "out_features out."
                )
        if outputs < options.task.fewest_outputs:
            raise ValueError(
                "out_features is the number of classes, and must be at least 2. For one logit, "
                'pass task="multilabel"; for one number, task="regression".'
            )
        like = empty_on(device, dtype)
        input_map = None if input_map is None else input_map.to(like.device, like.dtype)
        engine = self._engine = HeadEngine(self._module_state, options, input_map)
        engine.write(lambda: engine.reset(outputs, like))
        engine.names = Schema(names)

    @property
    def in_features(self) -> int | None:
        """The numbers in a row of x: as given, or as first seen."""
        return self._engine.options.in_features or self.model.in_features

    @property
    def out_features(self) -> int | None:
        """None while the first targets have yet to decide it."""
        return None if self._engine.undecided else self.model.out_features

    @property
    def importances(self) -> Tensor:
        """How much each input column moves the outputs, as shares that sum to 1."""
        return importances(self._engine.predictor)

    @property
    def input_map(self) -> nn.Module | None:
        return self._engine.mirror.shown

    @property
    def samples_seen(self) -> int:
        """The steps taken since the last `reset`, by all its models, and without replayed rows."""
        return self._engine.samples_seen

    @property
    def settings(self) -> dict[str, Any] | None:
        """What the settings rule chose, or None before `fit` or the end of the warm-up."""
        stream = self._engine.stream
        chosen = stream.phase is not Phase.WARMING or stream.renewed
        return self._engine.predictor.choice._asdict() if chosen else None

    @property
    def renewals(self) -> list[dict[str, Any]]:
        """The `sample`, `action` and `reason` of the latest 100 times that it followed a change."""
        return copy.deepcopy(list(self._engine.stream.renewals))

    @property
    def trials(self) -> list[dict[str, Any]]:
        """The settings that the rule tried, in order, each with its `held_out_loss`."""
        return copy.deepcopy(list(self._engine.predictor.trials))

    def _knowledge(self, predictor: Predictor | None = None) -> InferenceState:
        engine = self._engine
        model, readout, task, *_, profile = predictor or engine.predictor
        width, notices = engine.options.in_features, engine.notices
        return InferenceState(task, readout, profile, engine.names, model.input_map, width, notices)

    def _answered(self, x: Tensor) -> tuple[Tensor, InferenceState]:
        with self._module_state.state_lock():
            predictor = self._engine.predictor
            known = self._knowledge(predictor)
        return self._forward(predictor, x, True), known

    @with_head_remedies
    def _forward(self, predictor: Predictor, x: Tensor, average: bool) -> Tensor:
        (model, readout, *_), options = predictor, self._engine.options
        self._engine.notices.on_forward(trained=model.in_features is not None)
        if options.open_outputs and model.in_features is None:
            raise ValueError(
                "The head has seen no targets, and so has no outputs yet. Call fit() or update() "
                "first, or build it with out_features or classes."
            )
        read = readout.__call__  # torch 2.9 cannot compile a call of the tuple itself
        if (width := options.in_features) is None:
            return read(model(x, average))
        rows, values = options.leading_shape(x), read(model(x.reshape(-1, width), average))
        return values.reshape(*rows, values.shape[1])

    def forward(self, x: Tensor, average: bool = True) -> Tensor:
        """The (..., C) logits or values, of the mean or of the last iterate; zero at first."""
        return self._forward(self._engine.predictor, self._inputs(x), average)

    def _inputs(self, x: Any) -> Tensor:
        return (
            x if type(x) is Tensor and x.ndim == 2 and x.is_floating_point() else self._as_inputs(x)
        )

    @with_head_remedies
    def update(self, x: Any, y: Any, weight: Any = None) -> Tensor:
        """Learn features `x` with targets `y`, in order, and follow the stream if it changes.

        `x` is detached. Only the ratios of `weight` matter. Returns the outputs that each row got
        just before its step, which are noisier than those of `forward`.
        """
        engine = self._engine

        def learn() -> Tensor:
            arrival, shape = reading.arrival(x, y, weight)
            outputs, flat = updating.update(engine, arrival), engine.options.in_features is None
            return outputs if flat else outputs.reshape(*shape[:-1], outputs.shape[1])

        with self._module_state.training_lock:
            reading = Reading(engine, self._inputs)
            return reading.run(learn)

    @with_head_remedies
    def teach(self, x: Any, y: Any) -> Self:
        """Make these few rows count now: a new class, or mistakes with their right targets.

        The rest of the model stays nearly as it is, and no training row is needed. A warning says
        if that could not be done.
        """
        engine = self._engine

        def learn() -> None:
            new = teaching.teach(engine, reading.samples(x, y, None))
            engine.write(lambda: engine.adopt(*new))

        with self._module_state.training_lock:
            reading = Reading(engine, self._inputs)
            reading.run(learn)
        return self

    def remove_outputs(self, which: Sequence[str | int]) -> None:
        """Drop these classes or outputs, by name or by index. Later indices move down."""
        with self._module_state.training_lock:
            teaching.remove_outputs(self._engine, which)

    @with_head_remedies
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
        """Learn from tensors, a `Dataset`, or a loader of (x, y) or (x, y, weight) batches.

        A data set's `classes` name the outputs.
        The first call chooses the settings; later ones go on with them, unless you `reset`.
        A `backbone` turns x into features, in eval mode and without gradients.

        With `cache` True a loader is read once, and what it gave is reshuffled for each epoch.
        False reads it anew in each epoch, in bounded memory. None caches, but reads anew if
        `epochs` is given and there is no backbone, so that a loader's augmentation is used, or if
        the features do not fit in memory.
        """
        epochs = None if epochs is None else checks.whole_number("epochs", epochs, 1)
        engine, classes = self._engine, None
        if is_loader(x, y, weight) and datasets.is_dataset(x):
            classes = datasets.classes_of(x)
            x, y = datasets.as_fit_arguments(x, generator)

        def learn() -> None:
            data: Samples | Source
            if y is None:
                data = reading.source(x, backbone, cache, epochs, progress, None)
            elif backbone is not None:
                data = reading.source(
                    reading.batches(x, y, weight), backbone, cache, epochs, progress, len(x)
                )
            else:
                data = reading.samples(x, y, weight)
            # What is read anew cannot be checked ahead, so a copy is kept in case it turns out bad.
            risky = isinstance(data, Source) and data.whole is None
            with (
                rollback_on_error(self, self._module_state, self.buffers())
                if risky
                else nullcontext()
            ):
                fitting.fit(engine, data, epochs, generator, progress)

        with self._module_state.training_lock:
            reading = Reading(engine, self._inputs, classes)
            reading.run(learn)
        return self

    @with_head_remedies
    def add_outputs(self, k: int) -> None:
        """Append `k` classes or outputs that have not been seen yet."""
        self._engine.write(lambda: self._engine.add_outputs(checks.whole_number("k", k, 0)))

    def restart_average(self) -> None:
        """Start the mean afresh from the current iterate, to follow data that have changed."""
        self._engine.write(lambda: self.model.restart_average())

    def reset(self) -> None:
        """Forget everything but the outputs and their names, unless targets decided those."""
        engine, decided = self._engine, self._engine.options.open_outputs

        def forget() -> None:
            engine.reset(
                engine.options.task.fewest_outputs if decided else self.model.out_features,
                engine.like,
            )
            engine.names = Schema(None if decided else engine.names.classes)

        engine.write(forget)

    @with_head_remedies
    def freeze(self) -> nn.Module:
        """A small, independent module that predicts as the head does now, and cannot learn."""
        with self._module_state.state_lock():
            return engine_of(self.model).frozen(FrozenHead, self._knowledge())

    def extra_repr(self) -> str:
        if self.settings is None:
            kept = f"{self._engine.stream.window.size} of {self._engine.options.warmup} samples"
            return f"out_features={self.out_features}, warming up: {kept}"
        predictor = self._engine.predictor
        measure = "accuracy {:.1%}" if predictor.task.calibrates else "R^2 {:.3f}"
        said = [f"held-out {measure.format(score)}" for score in predictor.profile.score]
        shown = {"out_features": self.out_features, **predictor.choice.effective()}
        said += [f"{name}={value!r}" for name, value in shown.items()]
        return ", ".join(said + self._engine.stream.summary())

    def _repr_html_(self) -> str:
        names = html_table("classes", dict(enumerate(self.classes[:100]))) if self.classes else ""  # type: ignore[arg-type]
        return super()._repr_html_() + names + html_records("trials", self.trials)

    def _arguments(self) -> dict[str, Any]:
        return {"out_features": self.model.out_features, **self._engine.options.describe()}

    def _description(self) -> dict[str, Any]:
        saved = {name: value for name, value in self._arguments().items() if name != "precision"}
        return saved | {"input_map": chains.describe(self.input_map)}

    @with_head_remedies
    def save(self, path: files.PathLike) -> None:
        """Write everything to a safetensors file, atomically."""
        super().save(path)

    @classmethod
    def load(
        cls,
        path: files.PathLike,
        *,
        device: torch.device | str | None = None,
        input_map: nn.Module | None = None,
        precision: str = "highest",
    ) -> Self:
        """Read what `save` wrote. No code from the file is run, so pass a custom map again."""
        checks.one_of("precision", precision, PRECISIONS)

        def build(refitted: Any = None, open_outputs: bool = False, **arguments: Any) -> Any:
            described = arguments.pop("input_map", None)
            if described is None and input_map is not None:
                raise CheckpointError("It has no input map. Call load() without input_map.")
            chain = chains.rebuild(described) if input_map is None else input_map
            head = cls(**arguments, input_map=chain, precision=precision)
            changes: dict[str, Any] = {
                "refitted": None if chain is None else refitted,
                "open_outputs": open_outputs,
            }
            engine_of(head).options = engine_of(head).options._replace(**changes)
            return head

        return cls._read_file(path, build, device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        engine = self._engine

        def follow() -> None:
            engine.stream = engine.stream.converted(keeping_precision(fn))
            predictor = engine.predictor
            engine.adopt(
                predictor._replace(profile=predictor.profile.to(engine.like.dtype)), engine.stream
            )
            engine.mirror.move(fn)

        with self._module_state.training_lock, self._module_state.state_lock():
            super()._apply(fn, recurse)
            engine.write(follow)
        return self

    def _state(self) -> HeadState:
        return self._engine.saved()

    def _restore(self, state: HeadState, assign: bool) -> None:
        engine = self._engine
        builder = Builder(engine.options, placed(engine.like, state.gain, assign), self.input_map)
        adopts = state.shrunk or engine.options.open_outputs or state.names["classes"] is not None
        outputs = engine.options.task.fewest_outputs if adopts else self.model.out_features
        self.model = builder.untrained(outputs, engine.choice_in(state)).model

    def _verify(self, state: HeadState) -> None:
        width = self.model.in_features
        if width is not None and self.in_features != width:
            raise CheckpointError(f"The checkpoint has in_features={width}. Build the head so.")
        self._engine.restore(state)

    def _unpickle(self, state: HeadState, **arguments: Any) -> None:
        arguments.pop("out_features", None)
        options = Options.of(**arguments)
        own = None if options.refitted is None else self.model.get_submodule("input_map.0")
        self._engine = HeadEngine(self._module_state, options, private_copy(own))
        self._engine.restore(state)

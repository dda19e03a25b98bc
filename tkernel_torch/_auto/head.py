"""`TKernelHead`: the public methods, and the owner of the locks and of rollback."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._data import datasets
from .._data.backbones import Backbone, run_frozen
from .._data.labels import checked_classes
from .._data.loaders import Loader, in_batches, is_loader
from .._data.samples import Samples
from .._math.products import PRECISIONS
from .._sgd.model import TKernelSGD, summary
from .._storage import files
from .._storage.model import Model, engine_of, read_file
from .._storage.module import placed
from .._storage.records import CheckpointError, encode
from .._torch import checks
from .._torch.display import html_records, html_table
from .._torch.module import empty_on
from ..maps import _chain as chains
from ..maps._copies import private_copy
from . import fitting, teaching
from .diagnostics.input_stats import require_same_scale
from .engine import HeadEngine, with_outputs
from .frozen import FrozenHead
from .importances import importances
from .inference import InferenceMixin, InferenceState
from .online import review, steps
from .online.statistics import flushed
from .predictor import Predictor
from .state import HeadState, load_head, load_params, save_head
from .training.train import TrainingPlan
from .validation.options import Options
from .validation.schema import Schema


class TKernelHead(Model[Any, HeadEngine], InferenceMixin):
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
        settings: All or part of another head's `settings`. A search chooses the rest.
        ignore_index: Rows with this class label are ignored.
        memory: How many real rows to keep, with equal room for each class. They stand in for a
            class that stops coming. Without them, draws from class statistics do.
        precision: As in `TKernelSGD`.
        validate: If False, `update` and `forward` check only shapes, and wait for the device only
            at fixed counts. A label beyond `out_features` is then ignored, and adds no class.
        effort: The training time to spend, relative to the default. More buys accuracy.
        warmup: About how many of a stream's latest rows its running statistics cover.

    >>> import torch
    >>> x = torch.randn(1200, 8)
    >>> y = (x[:, 0] * x[:, 1] > 0).long()
    >>> head = TKernelHead(2).fit(x[200:], y[200:], progress=False)
    >>> bool((head(x[:200]).argmax(1) == y[:200]).float().mean() > 0.85)
    True
    """

    _KIND, _STATE, _BUFFERS = "TKernelHead", HeadState, ("gain", "offset")
    model: TKernelSGD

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
        given = task, effort, warmup, in_features, ignore_index, memory, validate, precision
        options = Options(*given, settings)
        options.refitted, options.open_outputs = refitted, out_features is None and classes is None
        names = None if classes is None else checked_classes(classes)
        outputs = max(len(names or ()), options.task.min_outputs)
        if out_features is not None:
            outputs = checks.whole_number("out_features", out_features, 1)
            if names is not None and len(names) != outputs:
                raise ValueError(
                    f"classes has {len(names)} names, but out_features is {outputs}. Leave "
                    "out_features out."
                )
        if outputs < options.task.min_outputs:
            raise ValueError(
                "out_features is the number of classes, and must be at least 2. For one logit, "
                'pass task="multilabel"; for one number, task="regression".'
            )
        like = empty_on(device, dtype)
        input_map = None if input_map is None else input_map.to(like.device, like.dtype)
        self._engine = HeadEngine(self._module_state, options, input_map)
        self._engine.reset(outputs, like, Schema(classes=names))

    @property
    def in_features(self) -> int | None:
        """The numbers in a row of x: as given, or as first seen."""
        return self._engine.options.in_features or self.model.in_features

    @property
    def out_features(self) -> int | None:
        """None while the first targets have yet to decide it."""
        undecided = self._engine.options.open_outputs and self.model.in_features is None
        return None if undecided else self.model.out_features

    @property
    def importances(self) -> Tensor:
        """How much each input column moves the outputs, as shares that sum to 1."""
        return importances(flushed(self._engine))

    @property
    def input_map(self) -> nn.Module | None:
        return self._engine.shared_map.users_map

    @property
    def samples_seen(self) -> int:
        """The steps taken since the last `reset`, without those on draws or the memory's rows."""
        return self._engine.samples_seen

    @property
    def settings(self) -> dict[str, Any] | None:
        """The hyperparameters: a search's, or a stream's. None until it has learned a row."""
        return None if self.model.in_features is None else self._engine.predictor.params._asdict()

    @property
    def renewals(self) -> list[dict[str, Any]]:
        """The `sample`, `action` and `reason` of the latest 100 times that it forgot markedly."""
        return copy.deepcopy(self._engine.stream.progress.renewals)

    @property
    def trials(self) -> list[dict[str, Any]]:
        """The settings that the search tried, in order, each with its `held_out_loss`."""
        return copy.deepcopy(list(self._engine.predictor.trials))

    def _inference_state(self) -> InferenceState:
        engine, options = self._engine, self._engine.options
        with self._module_state.state_lock():
            now = engine.snapshot()
            known = now.task, now.stats, engine.schema, options.in_features, engine.checks_scale
            return InferenceState(*known, now.calibration, now.chain, partial(self._forward, now))

    def _forward(self, predictor: Predictor, x: Tensor, *, average: bool = True) -> Tensor:
        model, options = predictor.model, self._engine.options
        if options.open_outputs and model.in_features is None:
            raise ValueError(
                "The head has seen no targets, and so has no outputs yet. Call fit() or update() "
                "first, or build it with out_features or classes."
            )
        calibrate = predictor.calibration.__call__  # torch 2.9 cannot compile a call of a tuple
        if (width := options.in_features) is None:
            return calibrate(model(x, average))
        rows, outputs = options.leading_shape(x), calibrate(model(x.reshape(-1, width), average))
        return outputs.reshape(*rows, outputs.shape[1])

    def forward(self, x: Tensor, average: bool = True) -> Tensor:
        """Predict, with gradients for `x`. An untrained head gives zeros.

        Args:
            x: (n, ...) inputs, or (..., in_features): a tensor, an array or a data frame.
            average: Whether to use the mean of the iterates, or else the last one.

        Returns:
            (n, C) or (..., C) calibrated logits, or values in y's units.
        """
        engine = self._engine
        predictor = engine.snapshot()
        x = engine.schema.read_inputs(x, self.input_map, engine.options.in_features)
        if engine.checks_scale:
            require_same_scale(x, predictor.stats)
        return self._forward(predictor, x, average=average)

    def update(self, x: Any, y: Any, weight: Any = None) -> Tensor:
        """Take one step for each row, in order, and follow the stream if it drifts.

        Args:
            x: Inputs, as for `forward`. They are detached.
            y: A target for each row; see `task`.
            weight: A sample weight for each row. Only their ratios matter.

        Returns:
            The outputs that each row got just before its step. They come from the last iterate,
            and so are noisier than those of `forward`.
        """
        engine = self._engine
        with self._module_state.training_lock:
            validator = engine.validator()
            outputs = steps.learn(engine, validator.validate_update(x, y, weight), validator, None)
        shape = validator.leading_shape
        return outputs if len(shape) == 1 else outputs.reshape(*shape, outputs.shape[1])

    def teach(self, x: Any, y: Any) -> Self:
        """Make a few rows count now: a new class, or mistakes with their right targets.

        The rest of the model stays nearly as it is, and no training row is needed. If normal
        rows would suffer, an error says so and nothing changes.

        Args:
            x: Up to 1,024 inputs.
            y: Their targets.

        Returns:
            The head itself.
        """
        with self._module_state.training_lock:
            validator = self._engine.validator()
            samples = validator.validate(x, y, None)
            teaching.teach(self._engine, samples, validator.schema)
        return self

    def remove_outputs(self, which: Sequence[str | int]) -> None:
        """Drop classes or outputs. Later indices move down.

        Args:
            which: Their names or indices.
        """
        with self._module_state.training_lock:
            teaching.remove_outputs(self._engine, which)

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
        """Learn a data set. The first call chooses the settings, and later ones go on with them.

        Args:
            x: Inputs; or a `Dataset`, whose `classes` name the outputs; or a loader of (x, y) or
                (x, y, weight) batches.
            y: A target for each row of inputs; see `task`.
            epochs: None leaves their number to the search.
            backbone: Turns a batch's x, which may be a tensor, a dict or some strings, into
                features. It runs in eval mode and without gradients.
            cache: True reads a loader once, and reshuffles its rows for each epoch. False reads it
                again in each epoch, in bounded memory. None caches, unless the rows do not fit in
                memory, or `epochs` is given without a backbone, so that augmentation is used.
            weight: A sample weight for each row. Only their ratios matter.
            generator: Seeds the validation split and the shuffling.
            progress: Whether to show progress bars.

        Returns:
            The head itself.
        """
        epochs = checks.optional_number("epochs", epochs, 1)
        cache = None if cache is None else checks.flag("cache", cache)
        classes = datasets.classes_of(x) if is_loader(x, y, weight) else None
        if y is None and datasets.is_dataset(x):
            x, y = datasets.as_fit_arguments(x, generator)
        # Given epochs and no backbone to pay for, reading again makes use of any augmentation.
        rereads = cache is None and (epochs or 1) > 1 and backbone is None
        plan = TrainingPlan(epochs, generator=generator, progress=progress, rereads=rereads)

        def read(x: Any, *rest: Any) -> Samples:
            features = x if backbone is None else run_frozen(backbone, x, self)
            rows = validator.flatten(features, *rest)
            return rows._replace(x=rows.x.cpu())

        with self._module_state.training_lock:
            engine, validator = self._engine, self._engine.validator(classes)
            if y is not None and backbone is None:
                fitting.fit(engine, validator.validate(x, y, weight), validator, plan)
                return self
            loader = Loader(x if y is None else in_batches(x, y, weight), read)
            # A loader cannot be checked ahead, so a copy is kept in case a late batch is bad.
            before, stream = self.state_dict(), engine.stream
            try:
                fitting.fit_loader(engine, loader, validator, plan, cache)
            except Exception:
                if engine.stream is not stream:  # it has begun to learn
                    engine.reset(0, engine.like, Schema())
                    self.load_state_dict(before)
                raise
        return self

    def add_outputs(self, k: int) -> None:
        """Append classes or outputs that have not been seen yet.

        Args:
            k: How many.
        """
        engine, outputs = self._engine, self.model.out_features + checks.whole_number("k", k, 0)
        engine.write(lambda: engine.adopt(with_outputs(flushed(engine), engine.stream, outputs)))

    def restart_average(self) -> None:
        """Start the mean afresh from the current iterate, to follow data that have changed."""
        self._engine.write(lambda: flushed(self._engine).model.restart_average())

    def reset(self) -> None:
        """Forget everything but the outputs and their names, unless targets decided those."""
        engine, keeps = self._engine, not self._engine.options.open_outputs
        with self._module_state.training_lock:
            schema = Schema(engine.schema.classes if keeps else None)
            engine.reset(self.model.out_features * keeps, engine.like, schema)

    def freeze(self) -> nn.Module:
        """Take a snapshot for serving or export.

        Returns:
            A small, independent module that predicts as the head does now, and cannot learn.
        """
        with self._module_state.state_lock():
            state = self._inference_state()
            state = state._replace(stats=state.stats.blurred())
            return engine_of(self.model).frozen(FrozenHead, state)

    def extra_repr(self) -> str:
        predictor = self._engine.predictor
        if self.settings is None:
            return f"out_features={self.out_features}, untrained"
        measure = "accuracy {:.1%}" if predictor.task.is_classification else "R^2 {:.3f}"
        score = predictor.stats.score
        parts = [] if score is None else [f"held-out {measure.format(score)}"]
        shown = {"out_features": self.out_features, **predictor.params.effective()}
        parts += [f"{name}={value!r}" for name, value in shown.items()]
        return ", ".join(parts + review.summary(self.renewals))

    def _repr_html_(self) -> str:
        names = html_table("classes", dict(enumerate(self.classes[:100]))) if self.classes else ""  # type: ignore[arg-type]
        own = html_table(type(self).__name__, {"settings": self.extra_repr()} | summary(self.model))
        return own + names + html_records("trials", self.trials)

    def _arguments(self) -> dict[str, Any]:
        return {"out_features": self.model.out_features, **self._engine.options.describe()}

    def _description(self) -> dict[str, Any]:
        saved = {name: value for name, value in self._arguments().items() if name != "precision"}
        return saved | {"input_map": chains.describe(self.input_map)}

    def save(self, path: files.PathLike, *, resumable: bool = False) -> None:
        """Write the head to a safetensors file, atomically.

        Args:
            path: A file in a folder that exists.
            resumable: Whether to include taught rows, and the exact statistics of tiny classes.
                Learning goes on without them too, but then not exactly as it would have.
        """
        resumable = checks.flag("resumable", resumable)
        self._file_writer(path, resumable=resumable, notes=self._engine.notes)()

    def _file_state(self, *, resumable: bool = False) -> dict[str, Tensor]:
        return self.state_dict() | encode(self._state(plain=not resumable))

    @classmethod
    def load(
        cls,
        path: files.PathLike,
        *,
        device: torch.device | str | None = None,
        input_map: nn.Module | None = None,
        precision: str = "highest",
    ) -> Self:
        """Read what `save` wrote. No code from the file is run.

        Args:
            path: The file.
            device: Where to put the head.
            input_map: The head's map again, if it has custom modules. Its state is restored.
            precision: As in the constructor; a file does not record it.

        Returns:
            The head, ready to predict and to go on learning.
        """
        checks.one_of("precision", precision, PRECISIONS)

        head = read_file(cls._KIND, path, partial(rebuild, cls, input_map, precision), device)
        if (note := files.read_note(path, "pictures", dict)[1]) is not None:
            engine_of(head).notes = {"pictures": note}
        return head

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        engine, apply = self._engine, super()._apply

        def change() -> None:
            flushed(engine)
            apply(fn, recurse)
            predictor = engine.snapshot()
            engine.adopt(predictor._replace(stats=predictor.stats.to(engine.like.dtype)))
            engine.shared_map.move(fn)

        engine.write(change)
        return self

    def _state(self, *, plain: bool = False) -> Any:
        flushed(self._engine)
        return save_head(self._engine, self._description(), plain=plain)

    def _pickled(self) -> tuple[dict[str, Any], Any]:
        pending = {"input_map": self.input_map} if self._engine.map_is_pending else {}
        return self._arguments() | pending, self._state()

    def _restore(self, state: Any, *, assign: bool) -> None:
        """Put in an untrained model of the saved kind, which then loads its own state."""
        engine, task = self._engine, self._engine.options.task
        like = placed(engine.like, state.gain, assign=assign)
        may_shrink = state.shrunk or engine.options.open_outputs or state.names["classes"]
        outputs = task.min_outputs if may_shrink else self.model.out_features
        maps = {"asinh": state.maps["asinh"], "linear": state.maps["linear"]}
        maps |= {"input_map": None} if state.maps["input_map"] is False else {}
        self.model = engine.untrained(load_params(state, task), outputs, like, **maps).model

    def _verify(self, state: Any) -> None:
        width = self.model.in_features
        if width is not None and self.in_features != width:
            raise CheckpointError(f"The checkpoint has in_features={width}. Build the head so.")
        load_head(self._engine, state)

    def _unpickle(self, state: Any, input_map: nn.Module | None = None, **arguments: Any) -> None:
        arguments.pop("out_features", None)
        options = Options(**arguments)
        if options.refitted is not None and input_map is None:
            input_map = self.model.get_submodule("input_map.0")
        self._engine = HeadEngine(self._module_state, options, private_copy(input_map))
        load_head(self._engine, state)


def rebuild(cls: type[Any], own_map: nn.Module | None, precision: str, **saved: Any) -> Any:
    """An untrained head from a saved description. `own_map` stands in for the one described."""
    described, refitted = saved.pop("input_map", None), saved.pop("refitted", None)
    if described is None and own_map is not None:
        raise CheckpointError("It has no input map. Call load() without input_map.")
    chain = chains.rebuild(described) if own_map is None else own_map
    open_outputs = saved.pop("open_outputs", False)
    engine = engine_of(head := cls(**saved, input_map=chain, precision=precision))
    refitted = None if chain is None else refitted
    engine.options.refitted, engine.options.open_outputs = refitted, open_outputs
    return head

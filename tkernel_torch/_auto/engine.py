"""The engine of the head and the estimators: a model that sets itself up from its data."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._data.samples import Samples
from .._sgd.epochs import Averaging, run_epochs, shuffled
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of
from .._torch import checks
from .._torch.display import progress_bar
from .._torch.guards import exactly, lasting
from .._torch.memory import require_memory
from .._torch.module import Buffer, Home, Part
from ..maps import _chain as chains
from . import constants as k
from .budget import Budget
from .choice import Choice
from .drift import Drift, thinned
from .setup import Blank, Setup
from .source import NOTHING_TO_FIT, Source
from .tasks import Task
from .training import Rereading, train_on_samples

T = TypeVar("T")
Watch = Callable[[TKernelSGD], object]  # sees the model after each span


class HeadEngine(Part):
    """A stream's first `warmup` samples are kept. The rule then runs on exactly those.

    Until then a provisional model, set up without trials, is rebuilt whenever their number
    doubles. Every such event falls on a fixed count, so the stream's cuts do not matter.

    A new model is set up and trained on the side, where Ctrl-C can stop it, and adopted whole.
    """

    gain, offset = Buffer(), Buffer()  # outputs are gain * the model's values + offset
    kept_x, kept_y, kept_weight = Buffer(), Buffer(), Buffer()  # a warm-up, or rows to score
    scores = Buffer()  # (n, C), of a stream's recent rows
    scored = Buffer()  # (n, 2), those rows' labels and weights

    def __init__(
        self, home: Home, task: Task, effort: float, warmup: int, refitted: list[str] | None
    ) -> None:
        """`refitted` names the links of the input map that the head fits; None means no map."""
        super().__init__(home)
        self.refitted = refitted
        self.task, self.effort, self.warmup = task, effort, warmup

    @property
    def model(self) -> TKernelSGD:
        return self.home.modules["model"]

    @property
    def like(self) -> Tensor:
        return engine_of(self.model).space.like

    @property
    def setup(self) -> Setup:
        return Setup(self.model, self.choice, self.weight_scale, self.offset, self.input_map)

    @property
    def input_map(self) -> nn.Module | None:
        return None if self.refitted is None else self.model.get_submodule("input_map.0")

    @property
    def blank(self) -> Blank:
        return Blank(self.task, self.like, self.input_map, self.refitted or [])

    @property
    def kept(self) -> Samples:
        return Samples(self.kept_x, self.kept_y, self.kept_weight)

    def write(self, change: Callable[[], T]) -> T:
        """Run `change` whole, between other threads' calls that learn."""
        with self.home.learning, self.home.still():
            return lasting(change)

    def reset(self, outputs: int, like: Tensor, input_map: nn.Module | None) -> None:
        if input_map is not None:
            chains.forget(input_map, self.refitted or [])
        model = self.home.modules["model"] = Choice().model(outputs, like, None, input_map)
        self.drift = Drift(self.home, like)
        self._adopt(Setup(model, Choice(), 1.0, like.new_zeros(0), input_map), self.task.first_gain)
        self.calibrated, self.scores, self.scored = False, like.new_zeros(0), like.new_zeros(0)
        self._keep(None)

    def _adopt(self, setup: Setup, gain: float, calibration: Samples | None = None) -> None:
        """With `calibration`, the settings have been chosen for good, from those samples."""
        if (mine := self.input_map) is not None and (fitted := setup.input_map) is not mine:
            for name in self.refitted or []:  # the caller's own map goes on serving
                mine.get_submodule(name).load_state_dict(fitted.get_submodule(name).state_dict())  # type: ignore[union-attr]
            setup.model.get_submodule("input_map").add_module("0", mine)
        self.home.modules["model"], self.choice, self.weight_scale = setup[:3]
        self.offset, self.gain = setup.offset.clone(), setup.offset.new_full((), gain)
        if calibration is not None:
            self.calibrated = True
            self.drift.calibrate(calibration.x.flatten(1))
            self._keep(None)

    def _keep(self, samples: Samples | None) -> None:
        """Append `samples` to the kept rows, or with None drop them all."""
        nothing = (self.like.new_zeros(0) for _ in range(3))
        kept = nothing if samples is None else samples.to(self.like).after(self.kept)
        self.kept_x, self.kept_y, self.kept_weight = kept

    def add_outputs(self, count: int) -> None:
        if count:
            self.model.add_outputs(count)
            self.scores = pad(self.scores, (0, count)) if len(self.scores) else self.scores

    def present(self, values: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
        return values * gain + offset if offset.shape[0] else values * gain

    def forward(self, x: Any) -> Tensor:
        with self.home.still():
            model, gain, offset = self.model, self.gain, self.offset
        return self.present(model(x), gain, offset)

    def read(self, x: Any, y: Any, weight: Any, outputs: int) -> Samples:
        """A caller's batch for up to `outputs` outputs. This is the one check of its values."""
        engine_of(self.model).require_room(outputs)
        samples = Samples.read(x, y, weight, self.model.in_features, outputs, self.like)
        return samples._replace(x=samples.x.flatten(1)) if self.refitted is None else samples

    def _require_trials(self, rows: int, outputs: int) -> None:
        size = min(rows, 2 * k.TRIAL_ROWS[1]) * outputs * k.TRIAL_BYTES_PER_SCORE
        what = f"Choosing settings for {outputs:,} outputs"
        require_memory(size, what, "Use fewer outputs or classes.")

    def _fitted_gain(self, values: Tensor, y: Tensor, weight: Tensor) -> float:
        values, y, weight = values.cpu(), y.cpu(), weight.cpu()
        return exactly(values.device, lambda: self.task.score(values, y, y, weight)[0])

    def fit(
        self,
        data: Samples | Source,
        epochs: int | None,
        generator: torch.Generator | None,
        progress: bool,
        steps: int | None = None,
        watch: Watch | None = None,
    ) -> None:
        """Learn `data`. `steps` may stand for `epochs`, if the rows are all at hand."""
        source = data if isinstance(data, Source) and data.whole is None else None
        samples = data.weighty() if isinstance(data, Samples) else data.first
        if samples is None or len(samples.x) == 0:
            raise ValueError(NOTHING_TO_FIT)
        self.drift.watch(thinned(samples.x).flatten(1))
        if source is not None and not source.repeats:
            epochs = 1
        if self.calibrated:
            self._go_on(source or samples, epochs or self.choice.epochs, generator, progress)
            return
        samples = samples.after(self.kept) if len(self.kept_x) else samples
        outputs = self.task.outputs(samples.y, self.model.out_features)
        rows = len(samples.x) if source is None or not source.bounded else source.rows
        self._require_trials(len(samples.x), outputs)
        seed = torch.randint(
            2**62, (), generator=generator, device="cpu" if generator is None else generator.device
        )
        own, budget = torch.Generator().manual_seed(int(seed)), Budget(rows, outputs, self.effort)

        def report(taken: int) -> None:
            bar.update(taken)
            if watch is not None:
                watch(setup.model)

        with progress_bar(progress, None, "choosing settings") as bar:
            setup, gain, known = self.blank.set_up(samples, budget, own)
            epochs = -(-steps // budget.rows) if steps else epochs or setup.choice.epochs
            choice, steps = setup.choice._replace(epochs=epochs), steps or epochs * budget.rows
            bar.set_description(f"degree {choice.degree}, {choice.components} components", False)
            bar.reset(rows and steps)
            if source is None:
                held = train_on_samples(setup, self.task, samples, known, steps, own, report)
            else:
                source.first, samples = samples, samples._replace(x=thinned(samples.x).clone())
                training = Rereading(setup, self.task, source, known, own, setup.model.add_outputs)
                del known
                held = training.begin(epochs, report)
            if held is not None:
                scores = pad(held[0], (0, setup.model.out_features - held[0].shape[1]))
                gain = self._fitted_gain(scores, held[1].y, held[1].weight)
        self.write(lambda: self._adopt(setup._replace(choice=choice), gain, samples))

    def _go_on(
        self, data: Samples | Source, epochs: int, generator: torch.Generator | None, progress: bool
    ) -> None:
        def widen(count: int) -> None:
            self.write(lambda: self.add_outputs(count))

        rows = data.rows if isinstance(data, Source) else len(data.x)
        with progress_bar(progress, rows and rows * epochs, "fit") as bar:
            if isinstance(data, Source):
                Rereading(self.setup, self.task, data, None, generator, widen).go_on(
                    epochs, bar.update
                )
            else:
                widen(self.task.outputs(data.y, self.model.out_features) - self.model.out_features)
                course = self.setup.course(data, epochs)
                stretches = ([(course, shuffled(course.steps, generator))] for _ in range(epochs))
                run_epochs(stretches, Averaging.last_epoch(epochs), bar.update)
        checks.checked(engine_of(self.model).require_finite, True)

    def update(self, samples: Samples) -> Tensor:
        """Learn `samples` in order, and return the predictions made before each step."""
        if not self.calibrated:
            self._require_trials(self.warmup, self.task.outputs(samples.y, self.model.out_features))
        counts, first, parts = (samples.weight.cpu() > 0).cumsum(0), 0, []
        while first < len(counts):
            due = self._steps_to_event() + (int(counts[first - 1]) if first else 0)
            end = min(int(torch.searchsorted(counts, due)) + 1, len(counts))
            parts.append(
                self._advance(samples.pick(slice(first, end)), int(counts[end - 1]) == due)
            )
            first = end
        outputs = self.model.out_features
        padded = (pad(part, (0, outputs - part.shape[1])) for part in parts)
        return torch.cat([self.like.new_zeros(0, outputs), *padded])

    def _steps_to_event(self) -> int:
        if not self.calibrated:
            kept = len(self.kept_x)
            return min(1 << kept.bit_length(), max(self.warmup, kept + 1)) - kept
        return (
            k.WINDOW - self.model.samples_seen % k.WINDOW if self.task.calibrates else k.QUIET_ROWS
        )

    def _advance(self, samples: Samples, event: bool) -> Tensor:
        """Learn rows that end at the next event, or before it."""
        positive = samples.weight > 0
        steps = samples if positive.all() else samples.pick(positive)
        outputs, rebuilt = self.task.outputs(steps.y, self.model.out_features), None
        if event and not self.calibrated:
            rebuilt = self._rebuild(steps.to(self.like).after(self.kept), outputs)

        def change() -> Tensor:
            self.add_outputs(outputs - self.model.out_features)
            predictions = self.like.new_zeros(len(positive), outputs)
            if not chains.unfitted(self.model.input_map):
                predictions = self.present(self.setup.update(samples), self.gain, self.offset)
            if not self.calibrated and len(steps.x):
                self._keep(steps)
            elif self.calibrated and self.task.calibrates:
                self._follow(steps, event)
            if rebuilt is not None:
                self._adopt(*rebuilt)
            return predictions

        return self.write(change)

    def _rebuild(self, kept: Samples, outputs: int) -> tuple[Setup, float, Samples | None]:
        """The arguments of `_adopt` for a model that has learned the warm-up so far."""
        final = len(kept.x) >= self.warmup
        budget = Budget(None if final else len(kept.x), outputs, self.effort)
        generator = torch.Generator().manual_seed(0)
        setup, gain, known = self.blank.set_up(kept, budget, generator, search=final)
        rows, width = setup.points(kept, known), kept.x[0].numel()
        cut = int((1 - k.REPLAY_SCORED_SHARE) * len(kept.x))
        engine, late = engine_of(setup.model), rows.pick(slice(cut, None))
        if cut:
            engine.update(setup.course(rows.pick(slice(cut)), 1, width))
        if len(late.x) >= k.LEAST_SCORED and self.task.calibrates:
            gain = self._fitted_gain(engine.values_at(late.x), late.y, late.weight)
        elif not final:
            gain = self.gain.item()
        engine.update(setup.course(late, 1, width))
        return setup._replace(choice=setup.choice._replace(epochs=1)), gain, kept if final else None

    def _follow(self, samples: Samples, event: bool) -> None:
        """Keep the gain up to date, once the calibrated model has learned `samples`."""
        probed = k.PROBED if event else self.model.samples_seen % k.WINDOW - (k.WINDOW - k.PROBED)
        if probed > 0 and len(samples.x):
            self._keep(samples.pick(slice(-probed, None)))
        if not event:
            return
        x, labels, weight = self.kept.pick(slice(-k.PROBED, None))
        self._keep(None)
        least, most = k.SCORED
        self.scores = torch.cat([self.scores, self.model(x)])[-most:]
        self.scored = torch.cat([self.scored, torch.stack([labels.to(weight), weight], 1)])[-most:]
        if len(self.scores) >= least:
            gain = self._fitted_gain(self.scores, self.scored[:, 0].long(), self.scored[:, 1])
            self.gain = self.gain.new_full((), gain)

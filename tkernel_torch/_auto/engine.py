"""The engine of the head and the estimators: a model that sets itself up from its data."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._data.inputs import as_inputs
from .._data.samples import Samples
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of
from .._torch.guards import lasting
from .._torch.memory import require_memory
from .._torch.module import Buffer, Home, Part
from ..maps import _chain as chains
from . import constants as k
from .calibration import Readout
from .choice import Choice
from .drift import Drift
from .options import Options
from .setup import Blank, Setup
from .watch import Misuse

T = TypeVar("T")


class HeadEngine(Part):
    """A head's state. `fitting` and `stream` make it learn.

    They train a new model on the side, where Ctrl-C can stop them, and it is then adopted whole.
    """

    gain, offset = Buffer(), Buffer()  # the readout
    counts = Buffer()  # (C,) rows of each class so far; empty for other tasks
    kept_x, kept_y, kept_weight = Buffer(), Buffer(), Buffer()  # a warm-up, or rows to score
    scores = Buffer()  # (n, C), the model's values at a stream's recent rows
    scored = Buffer()  # (n, 1 + C), those rows' weights and targets

    def __init__(self, home: Home, options: Options) -> None:
        super().__init__(home)
        self.options, self.misuse = options, Misuse()

    @property
    def model(self) -> TKernelSGD:
        return self.home.modules["model"]

    @property
    def like(self) -> Tensor:
        return engine_of(self.model).space.like

    @property
    def setup(self) -> Setup:
        found = self.choice, self.weight_scale, Readout(self.gain, self.offset), self.counts
        return Setup(self.model, *found, self.trials, self.options.task, self.input_map)

    @property
    def input_map(self) -> nn.Module | None:
        return None if self.options.refitted is None else self.model.get_submodule("input_map.0")

    @property
    def blank(self) -> Blank:
        return Blank(self.options, self.like, self.input_map)

    @property
    def kept(self) -> Samples:
        return Samples(self.kept_x, self.kept_y, self.kept_weight)

    def write(self, change: Callable[[], T]) -> T:
        """Run `change` whole, between other threads' calls that learn."""
        with self.home.learning, self.home.still():
            return lasting(change)

    def reset(self, outputs: int, like: Tensor, input_map: nn.Module | None) -> None:
        if input_map is not None:
            chains.forget(input_map, self.options.refitted or [])
        model = self.home.modules["model"] = Choice().model(outputs, like, None, input_map)
        self.drift, nothing = Drift(self.home, like), like.new_zeros(0)
        readout = Readout.of(1.0).to(like)
        self.adopt(Setup(model, Choice(), 1.0, readout, nothing, [], self.options.task, input_map))
        self.calibrated, self.scores, self.scored = False, nothing.clone(), nothing.clone()
        self.keep(None)

    def adopt(self, setup: Setup, calibration: Samples | None = None) -> None:
        """With `calibration`, the settings have been chosen for good, from those samples."""
        mine, fitted = self.input_map, setup.input_map
        if mine is not None and fitted is not None and fitted is not mine:
            for name in self.options.refitted or []:  # the caller's own map goes on serving
                mine.get_submodule(name).load_state_dict(fitted.get_submodule(name).state_dict())
            setup.model.get_submodule("input_map").add_module("0", mine)
        self.home.modules["model"], self.choice, self.weight_scale = setup[:3]
        self.gain, self.offset, self.counts = (t.clone() for t in (*setup.readout, setup.counts))
        self.trials = setup.trials
        self._pad_outputs()
        if calibration is not None:
            self.calibrated = True
            self.drift.calibrate(calibration.x.flatten(1))
            self.keep(None)

    def keep(self, samples: Samples | None) -> None:
        """Append `samples` to the kept rows, or with None drop them all."""
        nothing = (self.like.new_zeros(0) for _ in range(3))
        kept = nothing if samples is None else samples.to(self.like).after(self.kept)
        self.kept_x, self.kept_y, self.kept_weight = kept

    def _pad_outputs(self) -> None:
        """New classes are as unlikely as the rarest, and new values have the mean gain."""
        outputs, counted = self.model.out_features, len(self.counts) > 0
        offset = self.offset.min() if self.options.task.calibrates else self.offset.new_zeros(())
        for name, filler in ("gain", self.gain.mean()), ("offset", offset):
            if (old := getattr(self, name)).ndim:
                setattr(self, name, torch.cat([old, filler.expand(outputs - len(old))]))
        self.counts = pad(self.counts, (0, outputs - len(self.counts))) if counted else self.counts

    def add_outputs(self, count: int) -> None:
        if count:
            self.model.add_outputs(count)
            self._pad_outputs()
            for name in ("scores", "scored", "kept_y"):
                if (rows := getattr(self, name)).ndim == 2:
                    setattr(self, name, pad(rows, (0, count)))

    def count(self, samples: Samples) -> None:
        """Add the classes of `samples`, which the model is about to learn."""
        if len(self.counts):
            scaled = samples._replace(weight=samples.weight / self.weight_scale)
            self.counts = self.counts + self.options.task.counts(scaled, len(self.counts)).to(
                self.counts
            )

    def forward(self, x: Any) -> Tensor:
        with self.home.still():
            model, gain, offset = self.model, self.gain, self.offset
        self.misuse.on_forward(trained=model.in_features is not None)
        if (width := self.options.in_features) is None:
            return torch.addcmul(offset, model(x), gain)
        x = as_inputs(x)
        rows = self.options.leading_shape(x)
        values = torch.addcmul(offset, model(x.reshape(-1, width)), gain)
        return values.reshape(*rows, values.shape[1])

    def flat(self, x: Any, y: Any, weight: Any = None) -> list[Tensor]:
        return self.options.flat(x, y, weight, self.model.out_features)

    def checked(self, parts: list[Tensor], outputs: int = 0) -> Samples:
        """The one check of a batch's values. Labels below `outputs` are known to be meant."""
        outputs = max(outputs, self.model.out_features)
        samples = self.options.samples(parts, self.model.in_features, outputs, self.like)
        engine_of(self.model).require_room(self.options.task.outputs(samples.y, outputs))
        return samples

    def watch_targets(self, samples: Samples) -> None:
        """Warn of a wild target in `samples` of positive weight, which are about to be learned."""
        task = self.options.task
        if self.calibrated and not task.calibrates and self.choice.loss == "squared":
            self.misuse.on_targets(task.for_model(samples.y, self.setup.readout))

    def require_trials(self, rows: int, outputs: int) -> None:
        size = min(rows, 2 * k.TRIAL_ROWS[1]) * outputs * k.TRIAL_BYTES_PER_SCORE
        what = f"Choosing settings for {outputs:,} outputs"
        require_memory(size, what, "Use fewer outputs or classes.")

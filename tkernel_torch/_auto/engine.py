"""The engine of the head and the estimators: a model that sets itself up from its data."""

import math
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
from .blank import Blank
from .calibration import Readout
from .choice import Choice
from .memory import Memory
from .options import Options
from .progress import Progress
from .setup import Setup
from .shelf import Shelf
from .usual import History, Inputs, come_in_turn, radii
from .watch import Misuse

T = TypeVar("T")


class HeadEngine(Part):
    """A head's state. `fitting`, `stream` and `renewal` make it learn.

    They train a new model on the side, where Ctrl-C can stop them, and it is then adopted whole.
    """

    gain, offset = Buffer(), Buffer()  # the readout
    counts, arrived = Buffer(), Buffer()  # (C,) rows of each class: up to the last event, and since
    online = Buffer()  # (n, C), the values that the latest kept rows got before their steps
    scores = Buffer()  # (n, C), the mean's values at probed rows
    scored = Buffer()  # (n, 1 + C), those rows' weights and targets
    bounds, strays = Buffer(), Buffer()  # of `inputs`
    memory_x, memory_y, memory_weight, memory_keys = Buffer(), Buffer(), Buffer(), Buffer()
    kept: Shelf  # a warm-up, rows for a new model, or the latest rows
    progress: Progress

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
    def readout(self) -> Readout:
        return Readout(self.gain, self.offset)

    @property
    def setup(self) -> Setup:
        found = self.choice, self.weight_scale, self.readout, self.counts
        return Setup(self.model, *found, self.trials, self.options.task, self.input_map)

    @property
    def input_map(self) -> nn.Module | None:
        return None if self.options.refitted is None else self.model.get_submodule("input_map.0")

    @property
    def blank(self) -> Blank:
        return Blank(self.options, self.like, self.input_map)

    @property
    def samples_seen(self) -> int:
        return self.model.samples_seen + self.progress.uncounted

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.bounds, self.strays, self.progress.bounded_rows, self.progress.quartiles)

    @inputs.setter
    def inputs(self, inputs: Inputs) -> None:
        self.bounds, self.strays = (tensor.clone() for tensor in inputs[:2])
        self.progress = self.progress._replace(bounded_rows=inputs.rows, quartiles=inputs.quartiles)

    @property
    def memory(self) -> Memory:
        rows = Samples(self.memory_x, self.memory_y, self.memory_weight)
        return Memory(rows, self.memory_keys, self.progress.offered)

    @memory.setter
    def memory(self, memory: Memory) -> None:
        tensors = (t.clone() if t.is_inference() else t for t in (*memory.rows, memory.keys))
        self.memory_x, self.memory_y, self.memory_weight, self.memory_keys = tensors
        self.progress = self.progress._replace(offered=memory.offered)

    @property
    def outgrown(self) -> bool:
        """Whether a kernel form, which `fit` chose for a small set, has got a long stream."""
        chosen = self.choice.basis == "kernel" and "basis" not in self.options.settings
        return chosen and self.progress.quiet >= k.KERNEL_FORM_ROWS

    def write(self, change: Callable[[], T]) -> T:
        """Run `change` whole, between other threads' calls that learn."""
        with self.home.learning, self.home.still():
            return lasting(change)

    def reset(self, outputs: int, like: Tensor, input_map: nn.Module | None) -> None:
        if input_map is not None:
            chains.forget(input_map, self.options.refitted or [])
        model = self.home.modules["model"] = Choice().model(
            outputs, like, None, input_map, **self.options.of_model
        )
        self.progress, self.memory = Progress(), Memory.empty(like)
        self.kept, self.inputs = Shelf(self.home, Memory.empty(like).rows), Inputs.unknown(like)
        found = Choice(), 1.0, Readout.of(1.0).to(like), like.new_zeros(0)
        self.adopt(Setup(model, *found, [], self.options.task, input_map), None, 0)

    def adopt(self, setup: Setup, calibration: Samples | None, seen: int) -> None:
        """Take a model that stands for `seen` samples. Without `calibration`, the rows from which
        its settings were chosen, it is provisional, and the kept rows stay as a warm-up."""
        mine, fitted = self.input_map, setup.input_map
        if mine is not None and fitted is not None and fitted is not mine:
            for name in self.options.refitted or []:  # the caller's own map goes on serving
                mine.get_submodule(name).load_state_dict(fitted.get_submodule(name).state_dict())
            setup.model.get_submodule("input_map").add_module("0", mine)
        self.home.modules["model"], self.choice, self.weight_scale = setup[:3]
        self.gain, self.offset, self.counts = (t.clone() for t in (*setup.readout, setup.counts))
        self.trials, self.calibrated = setup.trials, calibration is not None
        self.arrived, self.online = torch.zeros_like(self.counts), self.like.new_zeros(0)
        self._pad_outputs()
        self.forget_scores()
        history = [] if setup.errors is None else History([]).after(setup.errors).sums
        fresh = self.progress._replace(position=0, quiet=0, suspicion="", novel=0, history=history)
        if not fresh.renewed:
            fresh = fresh._replace(nature="steady" if history else "unknown")
        self.progress = fresh._replace(uncounted=seen - self.model.samples_seen)
        if calibration is not None:
            self.inputs = Inputs.unknown(self.like).including(calibration.x, setup.radii)
            self.kept.clear(calibration.x.shape[1:])

    def start_window(self, memory: Memory) -> None:
        """After a `fit`, whose steps lie between the kept rows and the next ones."""
        self.memory = memory
        self.progress = self.progress._replace(position=0, suspicion="")
        self.kept.clear()
        self.settle_counts()

    def keep(self, samples: Samples, online: Tensor) -> None:
        self.kept.append(samples)
        if self.calibrated:
            self.online = torch.cat([self.online, online])[-k.WINDOW :]

    def latest(self, count: int) -> Samples:
        return self.kept.rows.pick(slice(-count, None))

    def remembering(self, samples: Samples, memory: Memory | None = None) -> tuple[Memory, int]:
        """`Memory.after`, by default of the head's own, which stays as it is."""
        memory = self.memory if memory is None else memory
        return memory.after(samples, self.options.memory, self.options.task.has_classes)

    def classes_come_in_turn(self, latest: Samples, counts: Tensor) -> bool:
        """Without a memory, that is worth a warning. The arguments are on the CPU."""
        heeded = latest.weight > k.SMALLEST_STEP * latest.weight.max()
        in_turn = len(counts) > 0 and come_in_turn(latest.classes()[heeded], counts)
        if in_turn and self.options.memory == 0:
            self.misuse.on_classes_in_turn()
        return in_turn

    def forget_scores(self) -> None:
        self.scores, self.scored = self.like.new_zeros(0), self.like.new_zeros(0)

    def _pad_outputs(self) -> None:
        """New classes are as unlikely as the rarest, and new values have the mean gain."""
        outputs, counted = self.model.out_features, len(self.counts) > 0
        offset = self.offset.min() if self.options.task.calibrates else self.offset.new_zeros(())
        for name, filler in ("gain", self.gain.mean()), ("offset", offset):
            if (old := getattr(self, name)).ndim:
                setattr(self, name, torch.cat([old, filler.expand(outputs - len(old))]))
        if counted:
            more = 0, outputs - len(self.counts)
            self.counts, self.arrived = pad(self.counts, more), pad(self.arrived, more)

    def add_outputs(self, count: int) -> None:
        if count:
            self.model.add_outputs(count)
            self._pad_outputs()
            for name in ("online", "scores", "scored", "kept_y", "memory_y"):
                if (rows := self.home.buffers[name]).ndim == 2:
                    self.home.buffers[name] = pad(rows, (0, count))

    def count(self, samples: Samples) -> None:
        """Add the classes of `samples`, which the model is about to learn."""
        arrived, (_, y, weight) = self.arrived, samples
        if arrived.shape[0] and y.is_floating_point():
            new = self.options.task.counts(samples, len(arrived)).to(arrived)
            self.arrived = arrived.add(new, alpha=1 / self.weight_scale)
        elif arrived.shape[0]:
            rows = y.to(arrived.device), weight.to(arrived)
            self.arrived = arrived.index_add(0, *rows, alpha=1 / self.weight_scale)

    def settle_counts(self) -> None:
        self.counts, self.arrived = self.counts + self.arrived, torch.zeros_like(self.counts)

    def forward(self, x: Any, average: bool) -> Tensor:
        with self.home.still():
            model, gain, offset = self.model, self.gain, self.offset
        self.misuse.on_forward(trained=model.in_features is not None)
        if (width := self.options.in_features) is None:
            return torch.addcmul(offset, model(x, average), gain)
        x = as_inputs(x)
        rows = self.options.leading_shape(x)
        values = torch.addcmul(offset, model(x.reshape(-1, width), average), gain)
        return values.reshape(*rows, values.shape[1])

    def flat(self, x: Any, y: Any, weight: Any = None) -> list[Tensor]:
        return self.options.flat(x, y, weight, self.model.out_features)

    def checked(self, parts: list[Tensor], outputs: int = 0) -> Samples:
        """The one check of a batch's values. Labels below `outputs` are known to be meant."""
        outputs = max(outputs, self.model.out_features)
        samples = self.options.samples(parts, self.model.in_features, outputs, self.like)
        engine_of(self.model).require_room(self.options.task.outputs(samples.y, outputs))
        return samples

    def watch_features(self, samples: Samples) -> None:
        """Warn if a further `fit`, which never renews the model, gets other features."""
        if len(samples.x) >= k.PROBED // 2:
            points = self.setup.points(samples.thinned(k.PROBED)).x
            self.misuse.on_features(self.inputs.change_of_scale(radii(points, self.choice)))

    @property
    def heeds_wild_targets(self) -> bool:
        robust = self.choice.loss != "squared" or self.choice.clip
        return self.calibrated and not self.options.task.calibrates and not robust

    def watch_targets(self, samples: Samples) -> None:
        """Warn of a wild target in `samples` of positive weight, which are about to be learned."""
        if self.heeds_wild_targets:
            self.misuse.on_targets(self.options.task.for_model(samples.y, self.readout))

    def require_room(self, rows: int, x: Tensor, outputs: int) -> None:
        """For choosing settings on so many `rows` like those of `x`, and for a full memory."""
        size = 2 * self.options.memory * math.prod(x.shape[1:]) * self.like.element_size()
        require_memory(size, f"memory={self.options.memory:,}", "Keep fewer rows.")
        size = min(rows, 2 * k.TRIAL_ROWS[1]) * outputs * k.TRIAL_BYTES_PER_SCORE
        what = f"Choosing settings for {outputs:,} outputs"
        require_memory(size, what, "Use fewer outputs or classes.")

"""A learner that sets itself up from its data, given all at once or as a stream."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _chains as chains
from .. import _checks as checks
from .._fitting import undone_on_error
from .._front_end import FrontEnd
from .._guards import lasting
from .._model import TKernelSGD
from .._progress import progress_bar
from .._restorable import damaged, read_count, require_finite, scalar, tried
from .budget import Budget
from .choice import Choice
from .rule import choose
from .samples import Samples
from .training import train

_LARGEST_STEP = 1.9  # times the step that fits a sample exactly; stable below 2


class Learner(FrontEnd):
    """`TKernelSGD` with the settings rule in front; by itself, a regressor.

    A stream's first `warmup` samples are kept. The rule then runs on exactly those, and they are
    replayed. Until then a provisional model, set up without trials, is rebuilt whenever their
    number doubles. Every such event falls on a fixed count, so the stream's cuts do not matter.
    """

    _KIND = "Learner"
    _BUFFERS: ClassVar[tuple[str, ...]] = ("kept_x", "kept_y", "kept_weight", "offset")
    _ENTRIES: ClassVar[list[str]] = [
        "format_version",
        "choice",
        "calibrated",
        "weight_scale",
        *_BUFFERS,
    ]

    kept_x: Tensor
    kept_y: Tensor
    kept_weight: Tensor
    offset: Tensor  # the targets' mean, which the model does not have to learn

    def __init__(
        self,
        out_features: int,
        *,
        effort: float = 1.0,
        warmup: int = 2048,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._effort = checks.real_number("effort", effort, 0)
        self._warmup = checks.whole_number("warmup", warmup, 1)
        self.model = TKernelSGD(None, out_features, device=device, dtype=dtype)
        for name in self._BUFFERS:
            self.register_buffer(name, None, persistent=False)
        self.reset()

    @property
    def out_features(self) -> int:
        return self.model.out_features

    @property
    def samples_seen(self) -> int:
        """The number of steps that the current model has taken."""
        return self.model.samples_seen

    @property
    def settings(self) -> dict[str, Any] | None:
        """What the settings rule chose, or None before `fit` or the end of the warm-up."""
        return self._choice._asdict() if self._calibrated else None

    def reset(self) -> None:
        """Forget everything but the number of outputs, the calibration included."""
        lasting(self._reset)

    def _reset(self) -> None:
        like = self.model.iterate
        self._choice, self._calibrated, self._weight_scale = Choice(), False, 1.0
        self.model = self._choice.model(self.out_features, like)
        for name in self._BUFFERS:
            setattr(self, name, like.new_zeros(0))

    def restart_average(self) -> None:
        """Start the mean afresh from the current iterate, to follow data that have changed."""
        self.model.restart_average()

    def forward(self, x: Tensor) -> Tensor:
        return self._present(self.model(x))

    def _read(self, x: Any, y: Any, weight: Any, outputs: int) -> Samples:
        return Samples.read(x, y, weight, self.model.in_features, outputs, self.model.iterate)

    def _kept(self) -> Samples:
        return Samples(self.kept_x, self.kept_y, self.kept_weight)

    def _keep(self, samples: Samples) -> None:
        joined = [
            torch.cat(pair) if len(pair[0]) else pair[1].clone()
            for pair in zip(self._kept(), samples.to(self.model.iterate), strict=True)
        ]
        self.kept_x, self.kept_y, self.kept_weight = joined

    def _release(self) -> None:
        self.kept_x, self.kept_y, self.kept_weight = (
            self.model.iterate.new_zeros(0) for _ in range(3)
        )

    def _arguments_for_model(self, samples: Samples) -> tuple[Tensor, Tensor, Tensor]:
        y = (
            samples.y - self.offset.to(samples.y.device)
            if samples.y.is_floating_point()
            else samples.y
        )
        return samples.x, y, (samples.weight / self._weight_scale).clamp(1e-12, _LARGEST_STEP)

    def _set_up(
        self, samples: Samples, budget: Budget, generator: torch.Generator, search: bool
    ) -> float:
        """Start a new model with settings from `samples`. Returns the trials' gain."""
        like, weight = self.model.iterate, samples.weight.cpu().double()
        self._weight_scale = (weight.square().sum() / weight.sum()).item()
        if samples.y.is_floating_point():
            self.offset = (
                (weight @ samples.y.cpu().double() / weight.sum()).to(like.dtype).to(like.device)
            )
        verdict = choose(*self._arguments_for_model(samples), budget, generator, search)
        self._choice = verdict.choice
        self.model = verdict.choice.model(self.out_features, like, verdict.whitening)
        return verdict.gain

    def _fit(
        self,
        samples: Samples,
        epochs: int | None,
        generator: torch.Generator | None,
        progress: bool,
        steps: int | None = None,
        watch: Callable[[TKernelSGD], None] | None = None,
    ) -> None:
        if (samples.weight == 0).any():
            samples = samples.pick(samples.weight > 0)
        if len(samples.x) == 0:
            raise ValueError(
                "There is nothing to fit: no rows, or every weight is zero. Pass some data."
            )
        if self._calibrated:
            self._widen(samples)
            x, y, weight = self._arguments_for_model(samples)
            self.model.fit(
                x,
                y,
                epochs or self._choice.epochs,
                weight=weight,
                generator=generator,
                progress=progress,
            )
            return
        if len(self.kept_x):
            samples = Samples(
                *(
                    torch.cat([old.to(new), new])
                    for old, new in zip(self._kept(), samples, strict=True)
                )
            )
        seed = torch.randint(
            2**62, (), generator=generator, device="cpu" if generator is None else generator.device
        )
        generator, rows = torch.Generator().manual_seed(int(seed)), len(samples.x)

        def begin() -> int:
            self._widen(samples)
            gain = self._set_up(
                samples, Budget(rows, self.out_features, self._effort), generator, True
            )
            total = steps or rows * (epochs or self._choice.epochs)
            self._choice = self._choice._replace(epochs=-(-total // rows))
            self._calibrate(samples, gain)
            return total

        def report(model: TKernelSGD, taken: int) -> None:
            bar.update(taken)
            if watch is not None:
                watch(model)

        with undone_on_error(self, False), progress_bar(progress, None, "choosing settings") as bar:
            total = lasting(begin)
            bar.set_description(
                f"degree {self._choice.degree}, {self._choice.components} components", False
            )
            bar.reset(total)
            if held := train(
                self.model, *self._arguments_for_model(samples), total, generator, report
            ):
                lasting(lambda: self._score(held.scores, samples.pick(held.rows)))

    def _update(self, samples: Samples) -> Tensor:
        """Learn `samples` in order, and return the predictions made before each step."""
        positive = samples.weight.cpu() > 0
        counts, first, parts = positive.cumsum(0), 0, []
        while first < len(counts):
            done = int(counts[first - 1]) if first else 0
            end = min(
                int(torch.searchsorted(counts, done + self._steps_to_event())) + 1, len(counts)
            )
            rows = slice(first, end)
            parts.append(lasting(partial(self._advance, samples.pick(rows), positive[rows])))
            first = end
        empty = self.model.iterate.new_zeros(0, self.out_features)
        return torch.cat(
            [
                empty,
                *(torch.nn.functional.pad(p, (0, self.out_features - p.shape[1])) for p in parts),
            ]
        )

    def _steps_to_event(self) -> int:
        if self._calibrated:
            return 8192
        kept = len(self.kept_x)
        return min(1 << kept.bit_length(), max(self._warmup, kept + 1)) - kept

    def _advance(self, samples: Samples, positive: Tensor) -> Tensor:
        """Learn rows that end at the next event, or before it."""
        steps = samples if positive.all() else samples.pick(positive)
        event = len(steps.x) == self._steps_to_event()
        self._widen(steps)
        predictions = self.model.iterate.new_zeros(len(positive), self.out_features)
        if not chains.unfitted(self.model.input_map):
            x, y, weight = self._arguments_for_model(samples)
            y = (
                y if y.is_floating_point() else y * positive.to(y.device)
            )  # passed-over labels add no class
            predictions = self._present(
                self.model.update(x, y, weight * positive.to(weight.device))
            )
        if self._calibrated:
            self._follow(steps, event)
        elif len(steps.x):
            self._keep(steps)
            if event:
                self._rebuild()
        return predictions

    def _rebuild(self) -> None:
        kept = self._kept()
        final = len(kept.x) >= self._warmup
        budget = Budget(None if final else len(kept.x), self.out_features, self._effort)
        gain = self._set_up(kept, budget, torch.Generator().manual_seed(0), search=final)
        if final:
            self._choice = self._choice._replace(epochs=1)
            self._calibrate(kept, gain)
        early, late = (
            kept.pick(rows) for rows in (slice(-len(kept.x) // 4), slice(-len(kept.x) // 4, None))
        )
        self.model.update(*self._arguments_for_model(early))
        if len(late.x) >= 16:
            self._score(self.model(late.x), late)
        self.model.update(*self._arguments_for_model(late))

    # What a classifier adds:

    def _widen(self, samples: Samples) -> None:
        """Make room for the targets of `samples`."""

    def _present(self, values: Tensor) -> Tensor:
        """The model's `values` as the caller sees them."""
        return values + self.offset if len(self.offset) else values

    def _calibrate(self, samples: Samples, gain: float) -> None:
        """The settings have been chosen for good, from `samples`."""
        self._calibrated = True
        self._release()

    def _score(self, scores: Tensor, samples: Samples) -> None:
        """The model gave `scores` to `samples` before it learned them."""

    def _follow(self, samples: Samples, event: bool) -> None:
        """The calibrated model has just learned `samples`."""

    def extra_repr(self) -> str:
        if self.settings is None:
            kept = f"{len(self.kept_x)} of {self._warmup} samples"
            return f"out_features={self.out_features}, warming up: {kept}"
        return ", ".join(
            f"{k}={v!r}" for k, v in {"out_features": self.out_features, **self.settings}.items()
        )

    def _arguments(self) -> dict[str, Any]:
        return {"out_features": self.out_features, "effort": self._effort, "warmup": self._warmup}

    def _entries(self) -> dict[str, Tensor]:
        return {
            "choice": self._choice.encode(),
            "calibrated": scalar(self._calibrated),
            "weight_scale": torch.tensor(self._weight_scale, dtype=torch.float64, device="cpu"),
            **{name: getattr(self, name).detach() for name in self._BUFFERS},
        }

    def _try_children(
        self, entries: dict[str, Tensor], state: Mapping[str, Any], prefix: str
    ) -> None:
        blank = Choice.decode(entries["choice"]).model(self.out_features, self.model.iterate)
        self._check_entries(entries, tried(blank, state, prefix + "model."))

    def _check_entries(self, entries: dict[str, Tensor], model: Any) -> None:
        for name, tensor in entries.items():
            if tensor.is_floating_point():
                require_finite(name, tensor)
        rows = entries["kept_x"].shape[:1]
        if any(entries[name].shape[:1] != rows for name in ("kept_y", "kept_weight")) or (
            rows != (0,) and entries["kept_x"].shape[1:] != model.input_map[1].mean.shape
        ):
            raise damaged("its kept samples differ in shape")
        if entries["weight_scale"].numel() != 1 or entries["weight_scale"] <= 0:
            raise damaged("its scale of weights is impossible")
        read_count(entries, "calibrated")

    def _restore_entries(self, entries: dict[str, Tensor], assign: bool) -> None:
        like = entries["offset"] if assign else self.model.iterate
        self._choice = Choice.decode(entries["choice"])
        self.model = self._choice.model(self.out_features, like)
        self._calibrated, self._weight_scale = (
            bool(entries["calibrated"]),
            entries["weight_scale"].item(),
        )
        for name in self._BUFFERS:
            tensor = entries[name]
            setattr(
                self,
                name,
                tensor.to(
                    like.device, like.dtype if tensor.is_floating_point() else None, copy=True
                ),
            )

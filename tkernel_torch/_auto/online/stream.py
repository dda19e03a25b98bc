"""Where a head stands in its stream: its phase, and its parts together."""

from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._storage.records import damaged, read_record
from ..._torch.guards import without_grad
from ..._torch.transfer import move
from ..build import Built
from ..predictor import Predictor
from ..state import HeadState
from .calibrator import Calibrator
from .drift import DriftDetector, InputRange
from .errors import ErrorHistory
from .lessons import ExemplarBuffer, Taught, taught
from .replay import Mode, ReplayBuffer
from .window import WINDOW, Window

# After each so many steady steps, reviews lie one more window apart, up to a limit.
_QUIET_ROWS, _MOST_WINDOWS = 16_384, 4
_RENEWALS_LISTED = 100
_PARTS = 5  # the fields of a stream that save themselves


class Phase(StrEnum):
    WARMING = "warming"  # all rows are kept, and the model is provisional
    STEADY = "steady"  # the last rows of each window are kept, to be probed
    GATHERING = "gathering"  # all rows are kept, for a model that may replace the present one


class Stream(NamedTuple):
    window: Window
    monitor: DriftDetector
    calibrator: Calibrator
    replay: ReplayBuffer
    lessons: ExemplarBuffer
    phase: Phase = Phase.WARMING
    reason: str = ""  # why it is gathering
    level: float = 0.0  # if the error has risen: from where
    position: int = 0  # steps since the last event
    age: int = 0  # steps from the model's beginning to that event
    uncounted: int = 0  # `samples_seen`, less the model's steps
    renewed: int = 0
    renewals: tuple[dict[str, Any], ...] = ()  # the latest of them

    @classmethod
    def empty(cls, like: Tensor) -> "Stream":
        monitor = DriftDetector(InputRange.unknown(like), ErrorHistory([]))
        calibrator = Calibrator.of(torch.empty(0, device="cpu"), like)
        return cls(
            Window.empty(like),
            monitor,
            calibrator,
            ReplayBuffer.empty(like),
            ExemplarBuffer.empty(like),
        )

    def steps_to_event(self, warmup: int) -> int:
        """Until a warm-up has doubled or ended, or until the next review."""
        if self.phase is Phase.WARMING:
            kept = self.window.size
            return min(1 << kept.bit_length(), max(warmup, kept + 1)) - kept
        watchful = self.phase is Phase.GATHERING or self.replay.mode is Mode.ON
        windows = 1 if watchful else min(1 + self.monitor.quiet // _QUIET_ROWS, _MOST_WINDOWS)
        return WINDOW * windows - self.position

    def begun(self, built: Built, seen: int, final: bool) -> "Stream":
        """With a new model that stands for `seen` samples. Unless `final`, the warm-up goes on."""
        like, errors, monitor = built.predictor.like, ErrorHistory([]), self.monitor
        if built.errors is not None:
            errors = errors.after(built.errors)
        nature = monitor.nature if self.renewed else "steady" if errors.sums else "unknown"
        monitor = monitor._replace(errors=errors, quiet=0, nature=nature)
        window = self.window._replace(online=like.new_empty(0))
        if final:
            inputs = InputRange.unknown(like).including(built.examples, built.radii)
            monitor = monitor._replace(inputs=inputs)
            window = Window.empty(like, built.examples.shape[1:])
        return Stream(
            window,
            monitor,
            Calibrator.of(built.counts, like),
            self.replay._replace(gained=0),
            self.lessons._replace(values=like.new_empty(0)),
            Phase.STEADY if final else Phase.WARMING,
            uncounted=seen - built.predictor.model.samples_seen,
            renewed=self.renewed,
            renewals=self.renewals,
        )

    def noting(self, sample: int, action: str, reason: str) -> "Stream":
        entry = {"sample": sample, "action": action, "reason": reason}
        renewals = (*self.renewals, entry)[-_RENEWALS_LISTED:]
        monitor = self.monitor._replace(quiet=0)
        return self._replace(renewals=renewals, renewed=self.renewed + 1, monitor=monitor)

    def summary(self) -> list[str]:
        """For a repr."""
        if not self.renewals:
            return []
        models = (entry for entry in reversed(self.renewals) if entry["action"] == "new model")
        latest = describe(next(models, self.renewals[-1]))
        return [f"renewed {self.renewed} time{'s' * (self.renewed > 1)} ({latest})"]

    def widened(self, more: int) -> "Stream":
        rows = self.replay.rows
        if rows.y.ndim == 2:
            rows = rows._replace(y=rows.targets(rows.y.shape[1] + more))
        parts = self.window.widened(more), self.monitor, self.calibrator.widened(more)
        return Stream._make(
            [*parts, self.replay._replace(rows=rows), self.lessons.widened(more), *self[_PARTS:]]
        )

    def narrowed(self, kept: Tensor, outputs: int, has_classes: bool) -> "Stream":
        """With only the outputs at these places, and without the rows of other classes."""
        places = torch.full((outputs,), -1, device="cpu").index_copy_(
            0, kept, torch.arange(len(kept), device="cpu")
        )

        def narrow(rows: Samples) -> tuple[Samples, Tensor]:
            if len(rows.x) == 0:
                return rows, kept[:0]
            stay = torch.arange(len(rows.x), device="cpu")
            rows = rows.take(
                stay := stay[places[rows.classes().cpu()] >= 0] if has_classes else stay
            )
            if not rows.y.is_floating_point():
                return rows._replace(y=move(places, rows.y.device)[rows.y]), stay
            y = rows.y[:, move(kept, rows.y.device)]
            return rows._replace(y=y / y.sum(1, keepdim=True) if has_classes else y), stay

        window, (remembered, stay) = self.window.cleared(), narrow(self.replay.rows)
        if self.phase is Phase.WARMING and len((rows := narrow(self.window.rows)[0]).x):
            window = window.appended(rows)
        lessons, which = narrow(self.lessons.rows)
        values = self.lessons.values
        values = (
            values[move(which, values.device)][:, move(kept, values.device)]
            if len(values)
            else values
        )
        return self._replace(
            window=window,
            monitor=self.monitor._replace(errors=ErrorHistory([]), nature="unknown"),
            calibrator=self.calibrator.narrowed(kept),
            replay=self.replay._replace(rows=remembered, keys=self.replay.keys[stay]),
            lessons=ExemplarBuffer(lessons, values),
            phase=Phase.WARMING if self.phase is Phase.WARMING else Phase.STEADY,
            reason="",
            position=0,
        )

    def lesson(self, predictor: Predictor, new: Samples | None) -> Taught:
        """Teach the `new` rows and the kept ones, with this stream's rows as the normal ones."""
        real, counts = [self.replay.rows, self.window.rows], self.calibrator.counts
        return without_grad(lambda: taught(predictor, self.lessons, new, real, counts))

    def with_lessons_kept(self, predictor: Predictor) -> tuple[Predictor, "Stream"]:
        """Taught rows are taught again to a new model, or to one that has begun to forget them."""
        if not self.lessons.are_worn(predictor):
            return predictor, self
        result = self.lesson(predictor, None)
        return result.predictor, self._replace(lessons=result.lessons)

    def converted(self, change: Callable[[Tensor], Tensor]) -> "Stream":
        """With its rows where the model has been moved."""
        store, rows = (
            Samples(*map(change, part)) for part in (self.window.store, self.replay.rows)
        )
        window = Window(store, self.window.size, change(self.window.online))
        dtype = store.x.dtype
        bounds, strays, *rest = self.monitor.inputs
        inputs = InputRange._make([bounds.to(dtype), strays.to(dtype), *rest])
        floats = (part.to("cpu", dtype) for part in self.calibrator[:-1])
        calibrator = Calibrator._make([*floats, self.calibrator.fitted])
        parts = (
            window,
            self.monitor._replace(inputs=inputs),
            calibrator,
            self.replay._replace(rows=rows),
        )
        lessons = ExemplarBuffer(
            Samples(*map(change, self.lessons.rows)), change(self.lessons.values)
        )
        return Stream._make([*parts, lessons, *self[_PARTS:]])

    def saved(self) -> dict[str, Any]:
        record: dict[str, Any] = dict(zip(self._fields[_PARTS:], self[_PARTS:], strict=True))
        record |= {"phase": self.phase.value, "renewals": list(self.renewals)}
        parts = self.window, self.monitor, self.calibrator, self.replay, self.lessons
        return {"stream": record} | {k: v for part in parts for k, v in part.saved().items()}

    @classmethod
    def read(cls, state: HeadState, like: Tensor, width: int | None, outputs: int) -> "Stream":
        kinds = dict(
            zip(cls._fields[_PARTS:], (str, str, float, int, int, int, int, list), strict=True)
        )
        phase, *values, renewals = read_record(state.stream, signed=("uncounted",), **kinds)
        if any(entry.keys() != {"sample", "action", "reason"} for entry in renewals):
            raise damaged("its renewals cannot be read")
        parts = (
            Window.read(state, like, width, outputs),
            DriftDetector.read(state, like, width),
            Calibrator.read(state, like, outputs),
            ReplayBuffer.read(state, like, width, outputs),
            ExemplarBuffer.read(state, like, width, outputs),
        )
        return cls._make([*parts, Phase(phase), *values, tuple(renewals)])


def describe(renewal: dict[str, Any]) -> str:
    return "{action} at sample {sample:,}: {reason}".format(**renewal)

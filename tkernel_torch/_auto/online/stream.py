"""All that a head keeps besides its predictor, in order to go on learning."""

from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples, appending, select_columns
from ..._torch.guards import atomic_no_grad, without_grad
from ..buffer import SampleBuffer
from ..correction import Correction, correct, is_forgetting
from ..predictor import Predictor
from ..scores import ValidationScores
from ..training.build import TrainingResult
from ..validation.options import Options
from .class_counts import ClassCounts
from .drift import DriftDetector, InputShift
from .errors import ErrorHistory
from .replay import ReplayBuffer, ReplayMode
from .scoring import SCORED_ROWS, WINDOW, WindowScores, score_window

# After each so many steps without drift, reviews lie one more window apart, up to a limit.
_QUIET_STEPS, _MAX_WINDOWS = 16_384, 4
_LISTED_RENEWALS = 100
# The reason given for gathering rows anew, by a head that was saved without its first rows.
WARM_UP_ENDED = "the warm-up ended"


class Phase(StrEnum):
    WARMING = "warming"  # the model is provisional, and the window keeps every row
    STEADY = "steady"  # the window keeps only the rows that the next review scores
    GATHERING = "gathering"  # the window keeps every row, for a model that may take over


class Stream(NamedTuple):
    window: SampleBuffer  # the latest rows, with the values that they got before their steps
    window_scores: WindowScores  # of earlier rows of the window, which a checkpoint has dropped
    exemplars: SampleBuffer  # from `teach`
    replay: ReplayBuffer
    drift: DriftDetector
    class_counts: ClassCounts
    scores: ValidationScores  # of recent windows, latest first, for calibration
    fitted_hashes: Tensor  # the lowest `row_hashes` of what `fit` has learned
    phase: Phase = Phase.WARMING
    reason: str = ""  # why it is gathering
    earlier_error: float = 0.0  # if that is a rise of the error: from where
    position: int = 0  # steps since the last review, or the last model of a warm-up
    uncounted: int = 0  # the head's `samples_seen` minus its model's
    renewal_count: int = 0
    renewals: tuple[dict[str, Any], ...] = ()  # the latest of them

    @classmethod
    def empty(cls, like: Tensor) -> "Stream":
        return cls(
            window=SampleBuffer.empty(like),
            window_scores=WindowScores.empty(like.dtype),
            exemplars=SampleBuffer.empty(like),
            replay=ReplayBuffer(buffer=SampleBuffer.empty(like)),
            drift=DriftDetector(inputs=InputShift.around(None), errors=ErrorHistory([])),
            class_counts=ClassCounts.of(like.new_empty(0, device="cpu")),
            scores=ValidationScores.empty(like.dtype),
            fitted_hashes=torch.empty(0, dtype=torch.int64, device="cpu"),
        )

    def steps_to_event(self, warmup: int) -> int:
        """Until the warm-up has doubled or ended, or else until the next review."""
        if self.phase is Phase.WARMING:
            kept = self.window.size
            # Classes in turn get four new models for each doubling.
            stride = 1 << max(kept.bit_length() - 1 - 2 * (self.replay.mode is ReplayMode.ON), 0)
            return min((kept // stride + 1) * stride, max(warmup, kept + 1)) - kept
        if self.replay.mode is ReplayMode.ON and self.replay.buffer.size == 0:
            return WINDOW // 2 - self.position  # a class is drawn only once a review has met it
        alert = self.phase is Phase.GATHERING or self.replay.mode is ReplayMode.ON
        windows = 1 if alert else min(1 + self.drift.quiet_steps // _QUIET_STEPS, _MAX_WINDOWS)
        return WINDOW * windows - self.position

    def keeps_all_rows(self, options: Options) -> bool:
        """Whether the window has all rows since the last event, or else only some to be scored."""
        return (
            self.phase is not Phase.STEADY
            or self.replay.mode is not ReplayMode.OFF
            or options.memory > 0
        )

    def scored(self, predictor: Predictor, options: Options) -> "Stream":
        """An equal stream, with scores in place of the rows that only wait to be scored."""
        if self.keeps_all_rows(options) or self.window.size == 0:
            return self
        new, _ = without_grad(lambda: score_window(predictor, self.window, SCORED_ROWS))
        return self._replace(
            window=self.window.cleared(), window_scores=new.after(self.window_scores)
        )

    def without_unscored_rows(self, options: Options) -> "Stream":
        """For when the model changes other than by steps, which `score_window` could not undo."""
        window = self.window if self.keeps_all_rows(options) else self.window.cleared()
        return self._replace(
            window=window, window_scores=WindowScores.empty(self.scores.values.dtype)
        )

    def without_rows(self, predictor: Predictor, options: Options) -> tuple[Predictor, "Stream"]:
        """Keep no row but the memory's. The window's last ones join that, and the statistics.

        A warm-up becomes a renewal, in which a model on later rows must beat the provisional one.
        """
        rows, stream = self.window.latest(self.position), self
        if self.phase is Phase.WARMING and self.window.size:
            stream = self._replace(
                phase=Phase.GATHERING, reason=WARM_UP_ENDED, position=self.position % WINDOW
            )
        return predictor.including(rows), stream._replace(
            window=self.window.cleared(),
            exemplars=self.exemplars.cleared(),
            replay=self.replay.offer(rows, options),
        )

    def with_new_model(self, result: TrainingResult, samples_seen: int, *, final: bool) -> "Stream":
        """Start over with a model that was just built. Unless it is `final`, a warm-up goes on."""
        like, errors = result.predictor.like, ErrorHistory([])
        errors = errors if result.errors is None else errors.appended(result.errors)
        regime = "steady" if errors.entries else "unknown"
        regime = self.drift.regime if self.renewal_count else regime
        drift = self.drift._replace(errors=errors, quiet_steps=0, regime=regime)
        window = self.window.without_values()
        if final:
            drift = drift._replace(inputs=InputShift.around(result.radii))
            window = SampleBuffer.empty(like, result.predictor.stats.row_shape)
        return Stream.empty(like)._replace(
            window=window,
            exemplars=self.exemplars.without_values(),
            replay=self.replay._replace(gained=0, classes=int(result.class_counts.count_nonzero())),
            drift=drift,
            class_counts=ClassCounts.of(result.class_counts.to("cpu", like.dtype)),
            phase=Phase.STEADY if final else Phase.WARMING,
            uncounted=samples_seen - result.predictor.model.samples_seen,
            renewal_count=self.renewal_count,
            renewals=self.renewals,
        )

    def steady(self) -> "Stream":
        return self._replace(phase=Phase.STEADY, reason="")

    def without_scores(self) -> "Stream":
        return self._replace(scores=ValidationScores.empty(self.scores.values.dtype))

    def without_history(self, regime: str = "unknown") -> "Stream":
        """Forget the scores and errors, because the model's values have changed."""
        drift = self.drift._replace(errors=ErrorHistory([]), regime=regime)
        return self.without_scores()._replace(drift=drift)

    def with_renewal(self, sample: int, action: str, reason: str) -> "Stream":
        entry = {"sample": sample, "action": action, "reason": reason}
        return self._replace(
            renewals=(*self.renewals, entry)[-_LISTED_RENEWALS:],
            renewal_count=self.renewal_count + 1,
            drift=self.drift._replace(quiet_steps=0),
        )

    def select_outputs(self, index: Tensor, predictor: Predictor) -> "Stream":
        """Follow `predictor.select_outputs(index)`."""

        def select(buffer: SampleBuffer) -> SampleBuffer:
            multiclass = predictor.task.is_multiclass
            return buffer.select_outputs(index, predictor.outputs, multiclass=multiclass)

        def select_scores(scores: ValidationScores) -> ValidationScores:
            values, targets = (select_columns(t, index) for t in (scores.values, scores.targets))
            return scores._replace(values=values, targets=targets)

        waiting = self.window_scores
        return self._replace(
            window_scores=waiting._replace(
                scores=select_scores(waiting.scores),
                last_values=select_columns(waiting.last_values, index),
            ),
            window=select(self.window),
            exemplars=select(self.exemplars),
            replay=self.replay._replace(buffer=select(self.replay.buffer)),
            class_counts=self.class_counts.select_outputs(index),
            scores=select_scores(self.scores),
        )

    def corrected(self, predictor: Predictor, new: Samples | None) -> Correction:
        """Teach the `new` rows and the exemplars, with the rows that it holds as anchors."""
        anchors, counts = [self.replay.buffer.rows], self.class_counts.total
        anchors += [self.window.rows] if self.phase is Phase.WARMING else []
        return without_grad(lambda: correct(predictor, self.exemplars, new, anchors, counts))

    def with_exemplars_retaught(self, predictor: Predictor) -> tuple[Predictor, "Stream"]:
        """Teach the exemplars to a new model, or to one that has begun to forget them."""
        if not is_forgetting(predictor, self.exemplars):
            return predictor, self
        result = self.corrected(predictor, None)
        return result.predictor, self._replace(exemplars=result.exemplars)

    def converted(self, convert: Callable[[Tensor], Tensor]) -> "Stream":
        """Follow the model to another device or dtype."""
        window, inputs = self.window.converted(convert), self.drift.inputs

        def on_host(tensor: Tensor) -> Tensor:
            return tensor.to("cpu", window.storage.x.dtype)

        inputs = inputs._replace(violations=on_host(inputs.violations))
        return self._replace(
            window_scores=self.window_scores.map(on_host),
            window=window,
            exemplars=self.exemplars.converted(convert),
            replay=self.replay._replace(buffer=self.replay.buffer.converted(convert)),
            drift=self.drift._replace(inputs=inputs),
            class_counts=ClassCounts._make(map(on_host, self.class_counts)),
            scores=ValidationScores._make(map(on_host, self.scores)),
        )


def with_more_outputs(predictor: Predictor, stream: Stream, more: int) -> tuple[Predictor, Stream]:
    if more <= 0:
        return predictor, stream
    predictor.engine.require_room(predictor.outputs + more)
    index = appending(predictor.outputs, more)
    return atomic_no_grad(
        lambda: (predictor.select_outputs(index), stream.select_outputs(index, predictor))
    )


def describe_renewal(renewal: dict[str, Any]) -> str:
    return "{action} at sample {sample:,}: {reason}".format(**renewal)

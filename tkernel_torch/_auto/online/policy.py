"""The review at the end of each window of a stream: what to do about the drift signals.

Without drift, the window's scores only recalibrate the outputs. If the mean lags behind the last
iterate, it restarts. If the error has risen or the inputs have shifted, rows are gathered, and a
model that is built on them takes over if it does better. If classes come in turn, old ones are
replayed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..buffer import SampleBuffer
from ..messages import UsageWarnings
from ..predictor import Predictor
from ..scores import MIN_VALIDATION_ROWS, ValidationScores
from ..training.build import Builder, TrainingResult
from . import renewal
from .drift import DriftSignals
from .errors import MAX_DISCOUNT
from .replay import REPLAYS_PER_ROW, ReplayBuffer, ReplayMode
from .scoring import SCORED_ROWS, WINDOW, WindowScores, score_window
from .stream import Phase, Stream

# The reasons that `renewals` gives.
_INPUTS_SHIFTED, _ERROR_ROSE = "the inputs moved", "the error on new rows rose"
_MEAN_LAGS, _NEW_CLASSES = "the last iterate overtook it", "new classes arrived"

_MIN_SCORES, _MAX_SCORES = 512, 2048  # to recalibrate on
_RECOVERED_RATIO = 1.1  # an error that is back within this of its earlier level needs no new model
_SORTED_DISCOUNT = 0.9  # beside draws, a short mean lets the latest classes count
_MAX_WARMUPS = 4  # of gathered rows
# A column gets a warning if it leaves its range within so many warm-ups, so many times in a row.
_RUNAWAY_WARMUPS, _RUNAWAY_STREAK = 4, 3
# With sorted classes, a new model is due once this share of the replay buffer is new to the model.
# The smaller share suffices if the buffer has stopped growing: by under 1% in a window.
_NEW_SHARE, _NEW_SHARE_IF_STABLE, _STABLE_GROWTH = 0.2, 0.06, 0.01


class Decision(NamedTuple):
    predictor: Predictor
    stream: Stream
    discount: float = 0.0  # the share of its weight that the model's mean loses; 1 restarts it


class Review:
    """Deciding changes nothing in the head, so after Ctrl-C the review is simply still due."""

    def __init__(
        self, builder: Builder, predictor: Predictor, stream: Stream, warnings: UsageWarnings
    ) -> None:
        self._builder, self._options, self._warnings = builder, builder.options, warnings
        self._predictor, self._before = predictor, stream
        self._samples_seen = predictor.model.samples_seen + stream.uncounted

    def _score(
        self, rows: int, *extra: Tensor, held_out: bool = False
    ) -> tuple[WindowScores, list[Tensor]]:
        """`score_window`, after any scores that a checkpoint has left."""
        before = self._before
        spacing = 1 + REPLAYS_PER_ROW * (before.replay.mode is not ReplayMode.OFF)
        new, on_host = score_window(
            self._predictor, before.window, rows, spacing, *extra, held_out=held_out
        )
        return new.after(before.window_scores), on_host

    def decide(self) -> Decision:
        before, steps = self._before, self._before.position
        window, (pending,) = self._score(SCORED_ROWS, before.class_counts.pending)
        rows = before.window.latest(steps)
        counts = before.class_counts._replace(pending=pending)
        replay = before.replay.offer(rows, self._options)
        is_sorted = len(counts.total) > 0 and (
            (replay.mode is ReplayMode.ON and counts.has_few_classes())
            or (window.scores.size > 0 and counts.seem_sorted(window.scores.targets.argmax(1)))
        )
        needs_draws = not self._options.memory and (is_sorted or replay.mode is ReplayMode.ON)
        if needs_draws or replay.mode is ReplayMode.UNTIL_REVIEW:
            self._predictor = self._predictor.including(rows)
        if replay.mode is ReplayMode.UNTIL_REVIEW or not self._options.memory:
            replay = replay._replace(mode=ReplayMode.OFF)
        stream = before._replace(
            window_scores=WindowScores.empty(self._predictor.like.dtype),
            drift=before.drift._replace(quiet_steps=before.drift.quiet_steps + steps),
            class_counts=counts.flush(),
            replay=replay,
            position=0,
        )
        if is_sorted:
            decision = self._on_sorted_classes(stream.steady(), rows.without_padding())
        elif window.scores.size < MIN_VALIDATION_ROWS:  # most rows were padding, or were dropped
            decision = Decision(self._predictor, stream)
        else:
            decision = self._on_mixed_rows(stream, window)
        stream = decision.stream
        if Phase.STEADY in (before.phase, stream.phase):
            stream = stream._replace(window=stream.window.cleared())
        renewed = stream.renewal_count > before.renewal_count
        if renewed and stream.renewals[-1]["reason"] in (_INPUTS_SHIFTED, _ERROR_ROSE, _MEAN_LAGS):
            stream = stream._replace(exemplars=SampleBuffer.empty(self._predictor.like))  # outdated
        predictor, stream = stream.with_exemplars_retaught(decision.predictor)
        return Decision(predictor, stream, decision.discount)

    def _renew(
        self, stream: Stream, result: TrainingResult, reason: str, *, final: bool
    ) -> Decision:
        stream = stream.with_renewal(self._samples_seen, "new model", reason)
        return Decision(
            result.predictor, stream.with_new_model(result, self._samples_seen, final=final)
        )

    def _on_sorted_classes(self, stream: Stream, latest: Samples) -> Decision:
        """No step size prevents forgetting here. Only replay does."""
        predictor, size = self._predictor, stream.replay.buffer.size
        replay = stream.replay._replace(mode=ReplayMode.ON)
        stream = stream._replace(replay=replay)
        if size:
            stable = replay.gained - self._before.replay.gained < _STABLE_GROWTH * size
            if replay.gained < (_NEW_SHARE_IF_STABLE if stable else _NEW_SHARE) * size:
                return Decision(predictor, stream, discount=0.0 if stable else MAX_DISCOUNT)
            result = renewal.from_replay(self._builder, replay.buffer.rows, predictor.outputs)
        elif stream.class_counts.total.count_nonzero() < 2 * replay.classes or not (
            replay.has_rows(predictor) and len(latest.x)
        ):
            return Decision(predictor, stream, discount=_SORTED_DISCOUNT)
        else:  # the classes have doubled
            result = renewal.from_draws(self._builder, predictor, latest)
        result = result._replace(class_counts=stream.class_counts.total)
        return self._renew(stream, result, _NEW_CLASSES, final=True)

    def _on_mixed_rows(self, stream: Stream, window: WindowScores) -> Decision:
        predictor, errors = self._predictor, window.errors(self._predictor.engine.loss)
        drift, signals = stream.drift.update(
            window, errors, predictor.engine.space.averaged, predictor.stats.rows
        )
        stream = stream._replace(drift=drift)
        if stream.phase is Phase.STEADY:
            stream = self._start_gathering_if_needed(stream, signals)
        elif (
            stream.reason == _ERROR_ROSE
            and errors[0].mean() < _RECOVERED_RATIO * stream.earlier_error
        ):
            predictor, stream, _ = self._stop_gathering(stream, window)
        elif self._challenge_is_due(stream):
            decision = self._challenge(stream, window)
            if decision.predictor.model is not predictor.model:
                return decision
            predictor, stream, _ = decision
        if signals.mean_lags:
            reason = _ERROR_ROSE if signals.error_rose else _MEAN_LAGS
            stream = stream.without_history(regime=stream.drift.regime)
            stream = stream.with_renewal(self._samples_seen, "new mean", reason)
            return Decision(predictor, stream, discount=1.0)
        return _recalibrate(predictor, stream, window.scores)._replace(discount=signals.discount)

    def _start_gathering_if_needed(self, stream: Stream, signals: DriftSignals) -> Stream:
        options, drift = self._options, stream.drift
        if not (signals.inputs_shifted or signals.error_rose):
            return stream
        streak = drift.streak if drift.quiet_steps <= _RUNAWAY_WARMUPS * options.warmup else 0
        return stream._replace(
            drift=drift._replace(quiet_steps=0, streak=streak),
            replay=stream.replay._replace(mode=ReplayMode.ON if options.memory else ReplayMode.OFF),
            phase=Phase.GATHERING,
            reason=_INPUTS_SHIFTED if signals.inputs_shifted else _ERROR_ROSE,
            earlier_error=signals.earlier_error,
        )

    @property
    def _rows_for_search(self) -> int:
        """The warm-up, rounded up to whole windows."""
        return -(-self._options.warmup // WINDOW) * WINDOW

    def _challenge_is_due(self, stream: Stream) -> bool:
        """It is whenever the gathered rows have doubled."""
        rows, enough = stream.window.size, self._rows_for_search
        if rows < enough:
            return not self._options.memory and (rows // WINDOW).bit_count() == 1
        return rows % enough < WINDOW and (rows // enough).bit_count() == 1

    def _challenge(self, stream: Stream, window: WindowScores) -> Decision:
        predictor, reason, gathered = self._predictor, stream.reason, stream.window.size
        final = gathered >= self._rows_for_search
        latest, _ = self._score(renewal.validation_rows(gathered), held_out=True)
        rows = stream.window.rows.without_padding()
        if not MIN_VALIDATION_ROWS <= latest.scores.size <= len(rows.x) - MIN_VALIDATION_ROWS:
            return self._stop_gathering(stream, window)  # too much padding
        old_rows = self._before.replay.buffer.rows
        outcome = renewal.challenge(self._builder, predictor, rows, old_rows, latest, final=final)
        may_gather_more = gathered < _MAX_WARMUPS * self._rows_for_search
        promising = outcome.is_close and reason == _INPUTS_SHIFTED and may_gather_more
        if not outcome.wins and (promising or not final):
            return Decision(predictor, stream)
        stream = stream._replace(drift=stream.drift.with_suspects(window))
        if stream.drift.streak >= _RUNAWAY_STREAK:
            self._warnings.on_runaway_columns(stream.drift.suspects)
        if not outcome.wins:
            return self._stop_gathering(stream, window)
        if outcome.contradicts_replay:
            emptied = ReplayBuffer(buffer=SampleBuffer.empty(predictor.like))
            stream = stream._replace(replay=emptied.offer(rows, self._options))
        return self._renew(stream, outcome.result, reason, final=final)

    def _stop_gathering(self, stream: Stream, window: WindowScores) -> Decision:
        """Keep the model, and take the stream as it is now for normal."""
        predictor = self._predictor.including(stream.window.rows)
        return Decision(predictor, stream.steady()._replace(drift=stream.drift.accepting(window)))


def _recalibrate(predictor: Predictor, stream: Stream, new: ValidationScores) -> Decision:
    """Add a window's scores to the recent ones, and calibrate on those once they are enough."""
    pairs = zip(new, stream.scores, strict=True)
    scores = ValidationScores._make(torch.cat([a.flip(0), b])[:_MAX_SCORES] for a, b in pairs)
    if scores.size >= _MIN_SCORES:
        counts = stream.class_counts.total.clone()
        if len(counts) and stream.exemplars.size:  # a taught class must not count as rare
            taught = stream.exemplars.rows.classes().cpu()
            counts[taught] = counts[taught].clamp(min=counts.mean())
        predictor = predictor.calibrated(scores, counts)
    return Decision(predictor, stream._replace(scores=scores))

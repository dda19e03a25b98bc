"""What a head decides at the end of each window of its stream.

It scores the latest rows as if it had not learned them. If nothing has changed, they calibrate the
readout. If the mean lags behind the last iterate, it restarts. If the error has risen or the
inputs have moved, rows are gathered, and a new model on them takes over if it does better.
"""

from typing import NamedTuple

from ..build import Builder, Built
from ..calibration import FEWEST_SCORES
from ..messages import UsageWarnings
from ..predictor import Predictor
from . import renewal
from .drift import DriftSignals
from .errors import STRONGEST_PULL, ErrorHistory
from .lessons import ExemplarBuffer
from .replay import REPLAYS, Mode, ReplayBuffer
from .scoring import PROBED, WindowScores, probe
from .stream import Phase, Stream
from .window import WINDOW

_MOVED, _RISEN = "the inputs moved", "the error on new rows rose"
_LAGS, _CLASSES = "the last iterate overtook it", "new classes arrived"
_OUTGROWN = "the stream outgrew the kernel form"
_KERNEL_FORM_ROWS = 50_000  # streamed into a model that keeps them all, before it is replaced
_RECOVERED = 1.1  # times its earlier level: an error that is back there needs no new model
_MOST_WARMUPS = 4  # of gathered rows
_HASTY_WARMUPS, _HOPELESS_STREAK = 4, 3  # columns that stray so soon, so often in a row, run away
_SETTLED_GAIN = 0.01  # of the memory: classes that gain fewer rows in a window have settled
_NEW_SHARES = (0.06, 0.2)  # of the memory, new to the model: worth a new one if settled, or anyway


class Decision(NamedTuple):
    predictor: Predictor
    stream: Stream
    pull: float = 0.0  # the share of its weight that the model's mean loses; 1 restarts it


class Review:
    """Deciding changes nothing, so Ctrl-C leaves the review still due."""

    def __init__(
        self, builder: Builder, predictor: Predictor, notices: UsageWarnings, seen: int
    ) -> None:
        self._builder, self._predictor = builder, predictor
        self._notices, self._seen = notices, seen
        self._options = builder.options

    def decide(self, before: Stream) -> Decision:
        options, steps = self._options, before.position
        self._spacing = 1 + REPLAYS * (before.replay.mode is not Mode.OFF)
        latest, (arrived,) = probe(
            self._predictor, before.window, PROBED, self._spacing, before.calibrator.arrived
        )
        replay = before.replay.offer(
            before.window.latest(steps), options.memory, options.task.has_classes
        )
        stream = before._replace(
            monitor=before.monitor._replace(quiet=before.monitor.quiet + steps),
            calibrator=before.calibrator.settled(arrived),
            replay=replay._replace(mode=Mode.ON if replay.mode is Mode.ON else Mode.OFF),
            position=0,
            age=before.age + steps,
        )
        if len(latest.x) < FEWEST_SCORES:  # nearly all were padding
            decision = Decision(self._predictor, stream._replace(phase=Phase.STEADY, reason=""))
        elif before.calibrator.classes_come_in_turn(latest.truth.classes()):
            decision = self._meet_classes(stream, replay.gained - before.replay.gained)
        else:
            decision = self._watch(stream, latest, before.replay)
        stream = decision.stream
        if stream.phase is Phase.STEADY or before.phase is Phase.STEADY:
            stream = stream._replace(window=stream.window.cleared())
        reason = stream.renewals[-1]["reason"] if stream.renewed > before.renewed else None
        if reason in (_MOVED, _RISEN, _LAGS):  # what was taught is then of the past
            stream = stream._replace(lessons=ExemplarBuffer.empty(decision.predictor.like))
        predictor, stream = stream.with_lessons_kept(decision.predictor)
        return Decision(predictor, stream, decision.pull)

    def _renewed(self, stream: Stream, built: Built, reason: str, final: bool) -> Decision:
        stream = stream.noting(self._seen, "new model", reason)
        return Decision(built.predictor, stream.begun(built, self._seen, final))

    def _meet_classes(self, stream: Stream, gained: int) -> Decision:
        """No step size helps with classes that come in turn. Only a memory does."""
        stream, replay = stream._replace(phase=Phase.STEADY, reason=""), stream.replay
        if self._options.memory == 0:
            self._notices.on_classes_in_turn()
            return Decision(self._predictor, stream)
        stream = stream._replace(replay=replay._replace(mode=Mode.ON))
        settled = gained < _SETTLED_GAIN * replay.size
        if replay.gained < _NEW_SHARES[not settled] * replay.size:
            return Decision(self._predictor, stream, 0.0 if settled else STRONGEST_PULL)
        built = renewal.from_memory(self._builder, replay.rows, self._predictor.model.out_features)
        return self._renewed(
            stream, built._replace(counts=stream.calibrator.counts), _CLASSES, True
        )

    def _watch(self, stream: Stream, latest: WindowScores, memory: ReplayBuffer) -> Decision:
        predictor = self._predictor
        monitor, signs = stream.monitor.after(latest, predictor.engine.space.averaged)
        stream = stream._replace(monitor=monitor)
        if stream.phase is Phase.STEADY:
            stream = self._alarmed(stream, signs)
        else:
            predictor, stream, _ = decision = self._challenged(stream, latest, memory)
            if predictor is not self._predictor:
                return decision
        if signs.lags:
            monitor = stream.monitor._replace(errors=ErrorHistory([]))
            stream = stream._replace(monitor=monitor, calibrator=stream.calibrator.without_scores())
            return Decision(
                predictor,
                stream.noting(self._seen, "new mean", _RISEN if signs.risen else _LAGS),
                1.0,
            )
        calibrator, predictor = stream.calibrator.after(latest, predictor, stream.lessons.rows)
        return Decision(predictor, stream._replace(calibrator=calibrator), signs.pull)

    def _alarmed(self, stream: Stream, signs: DriftSignals) -> Stream:
        """Begin to gather, if there is a reason."""
        options, monitor = self._options, stream.monitor
        keeps_rows = self._predictor.choice.basis == "kernel" and "basis" not in options.settings
        if keeps_rows and stream.age >= _KERNEL_FORM_ROWS:
            return stream._replace(phase=Phase.GATHERING, reason=_OUTGROWN)
        if not (signs.moved or signs.risen):
            return stream
        streak = monitor.streak * (monitor.quiet <= _HASTY_WARMUPS * options.warmup)
        return stream._replace(
            monitor=monitor._replace(quiet=0, streak=streak),
            replay=stream.replay._replace(mode=Mode.ON if options.memory else Mode.OFF),
            phase=Phase.GATHERING,
            reason=_MOVED if signs.moved else _RISEN,
            level=signs.level,
        )

    def _challenged(self, stream: Stream, latest: WindowScores, memory: ReplayBuffer) -> Decision:
        """Try a new model whenever the gathered rows have doubled. `memory` is without the last."""
        options, predictor = self._options, self._predictor
        reason, window = stream.reason, stream.window
        enough = -(-options.warmup // WINDOW) * WINDOW
        final, more = window.size >= enough, window.size < _MOST_WARMUPS * enough
        if reason == _RISEN and latest.errors[0].mean() < _RECOVERED * stream.level:
            return self._given_up(stream, latest)
        doubled, rest = divmod(window.size, enough if final else WINDOW)
        due = not more if reason == _OUTGROWN else doubled.bit_count() == 1 and not (final and rest)
        if not due or (options.memory and not final):
            return Decision(predictor, stream)
        scored, _ = probe(predictor, window, renewal.scored_rows(window.size), self._spacing)
        rows = window.rows.without_padding()
        if not FEWEST_SCORES <= len(scored.x) <= len(rows.x) - FEWEST_SCORES:  # too much padding
            return self._given_up(stream, latest)
        contest = renewal.challenge(self._builder, predictor, rows, memory.rows, scored, final)
        wins = contest.wins or reason == _OUTGROWN
        if not wins and (not final or (contest.close and reason == _MOVED and more)):
            return Decision(predictor, stream)
        stream = stream._replace(monitor=(monitor := stream.monitor.blaming(latest)))
        if monitor.streak >= _HOPELESS_STREAK:
            self._notices.on_runaway_columns(monitor.suspects)
        if not wins:
            return self._given_up(stream, latest)
        if contest.contradicts_memory:
            empty = ReplayBuffer.empty(predictor.like)
            stream = stream._replace(
                replay=empty.offer(rows, options.memory, options.task.has_classes)
            )
        return self._renewed(stream, contest.built, reason, final)

    def _given_up(self, stream: Stream, latest: WindowScores) -> Decision:
        """The model stays, and the stream as it is now counts as normal."""
        monitor = stream.monitor.accepting(stream.window.rows.without_padding().x, latest)
        return Decision(
            self._predictor, stream._replace(monitor=monitor, phase=Phase.STEADY, reason="")
        )

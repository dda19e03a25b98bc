"""What a head does at the end of each window of its stream.

It scores the latest rows as if it had not learned them. If nothing has changed, they calibrate the
readout. If the mean lags behind the last iterate, it restarts. If the error has risen or the
inputs have moved, rows are gathered, and a new model that is set up on them takes over if it does
better on the latest. No second model is ever kept, so a head can be saved at any moment.
"""

import logging

import torch

from .._data.samples import Samples
from .._storage.model import engine_of
from .._torch.transfer import move
from . import constants as k
from . import successor
from .engine import HeadEngine
from .memory import Memory
from .probe import Probe
from .progress import FOR_GOOD, Progress
from .setup import Setup
from .usual import History

_log = logging.getLogger("tkernel_torch")
_MOVED, _RISEN = "the inputs moved", "the error on new rows rose"
_LAGS, _CLASSES = "the last iterate overtook it", "new classes arrived"
_OUTGROWN = "the stream outgrew the kernel form"


def window(progress: Progress) -> int:
    """The steps between two reviews. A stream that has long been steady gets fewer of them."""
    watchful = progress.suspicion or progress.replays == FOR_GOOD
    return k.WINDOW * (1 if watchful else min(1 + progress.quiet // k.QUIET_ROWS, k.MOST_WINDOWS))


def review(head: HeadEngine) -> None:
    """Nothing changes until the one write at the end, so Ctrl-C leaves the review still due."""
    plan = _Review(head)
    if plan.in_turn:
        plan.meet_classes()
    else:
        plan.watch()
    head.write(plan.carry_out)


class _Review:
    def __init__(self, head: HeadEngine) -> None:
        self.head, self.probe = head, Probe.of(head, k.PROBED)
        self.in_turn = head.classes_come_in_turn(self.probe.truth, self.probe.tallies.counts)
        self.memory, self.gained = head.remembering(head.latest(head.progress.position))
        self.inputs, self.history = head.inputs, History(head.progress.history)
        self.progress = head.progress._replace(
            position=0,
            quiet=head.progress.quiet + head.progress.position,
            novel=head.progress.novel + self.gained,
            replays=FOR_GOOD * (head.progress.replays == FOR_GOOD),
        )
        self.gathered = bool(self.progress.suspicion)  # whether the kept rows are wanted
        self.restarts, self.pull = False, 0.0
        self.heir: tuple[Setup, Samples | None] | None = None  # the arguments of `adopt`
        self.said: list[dict] = []

    def _set(self, **changes: object) -> None:
        self.progress = self.progress._replace(**changes)  # type: ignore[arg-type]

    def _record(self, action: str, reason: str) -> None:
        self.said.append({"sample": self.head.samples_seen, "action": action, "reason": reason})
        latest = [*self.progress.renewals, self.said[-1]][-k.RENEWALS_LISTED :]
        self._set(renewals=latest, renewed=self.progress.renewed + 1, quiet=0)

    def meet_classes(self) -> None:
        """No step size helps with classes that come in turn. Only a memory does."""
        if self.head.options.memory == 0:
            self._set(suspicion="")
            return
        size, novel = len(self.memory.keys), self.progress.novel
        self._set(replays=FOR_GOOD, suspicion="")
        settled = self.gained < k.SETTLED_GAIN * size and novel >= k.NOVEL_SHARES[0] * size
        if settled or novel >= k.NOVEL_SHARES[1] * size:
            self.heir = successor.from_memory(self.head, self.memory.rows), self.memory.rows
            self._record("new model", _CLASSES)
        elif self.gained >= k.SETTLED_GAIN * size:
            self.pull = k.STRONGEST_PULL

    def watch(self) -> None:
        head, probe, progress = self.head, self.probe, self.progress
        strays = k.STRAY_FADING * probe.tallies.strays + k.PROBED * probe.outside
        self.inputs, moved = self.inputs.after(probe.rows.x, probe.radii, strays)
        self.history = self.history.after(probe.errors)
        level, lags = self.history.level_left(probe.variance), self.history.lags()
        risen = level is not None or (lags and progress.nature == "unknown")
        self.pull = self.history.pull(2 * engine_of(head.model).space.averaged < progress.quiet)
        if self.gathered:
            self._challenge()
        elif moved or risen:
            streak = progress.streak * (progress.quiet <= k.HASTY_WARMUPS * head.options.warmup)
            self._set(suspicion=_MOVED if moved else _RISEN, level=level or 0.0, streak=streak)
            self._set(nature="changing", quiet=0, replays=FOR_GOOD * (head.options.memory > 0))
        elif head.outgrown:
            self._set(suspicion=_OUTGROWN)
        if lags and self.progress.nature == "changing" and self.heir is None:
            self.restarts, self.history = True, History([])
            self._record("new mean", _RISEN if risen else _LAGS)

    def _challenge(self) -> None:
        """Try a new model whenever the gathered rows have doubled."""
        head, reason, count = self.head, self.progress.suspicion, len(self.head.kept)
        enough = -(-head.options.warmup // k.WINDOW) * k.WINDOW
        final = count >= enough
        if reason == _RISEN and self.probe.errors[0].mean() < k.RECOVERED * self.progress.level:
            self._give_up()
            return
        if reason == _OUTGROWN and count < k.MOST_WARMUPS * enough:
            return
        if (count // (enough if final else k.WINDOW)).bit_count() > 1 or (final and count % enough):
            return
        if not final and head.options.memory:
            return
        probe = Probe.of(head, min(count // 4, k.WINDOW))
        contest = successor.challenge(head, probe, final)
        if contest.wins or reason == _OUTGROWN:
            if contest.contradicts_memory:
                self.memory = head.remembering(head.kept.rows, Memory.empty(head.like))[0]
                self._set(replays=0)
            self.heir = contest.heir(), head.kept.rows if final else None
            self._record("new model", reason)
            self._blame()
        elif final and not (contest.close and reason == _MOVED and count < k.MOST_WARMUPS * enough):
            self._blame()
            self._give_up()

    def _give_up(self) -> None:
        """The model stays, and the stream as it is now counts as usual."""
        self.inputs = self.inputs.including(self.head.kept.rows.x, self.probe.radii)
        self.history = History(self.history.sums[-k.LATELY // 2 :])
        self._set(suspicion="", quiet=0)

    def _blame(self) -> None:
        """Warn of columns that leave their bounds again as soon as they have new ones."""
        columns = (self.probe.outside > 0.5).nonzero()[:, 0].tolist()
        again = sorted(set(columns) & set(self.progress.suspects)) if self.progress.streak else []
        streak = self.progress.streak + 1 if again else int(bool(columns))
        self._set(suspects=again or columns, streak=streak)
        if streak >= k.HOPELESS_STREAK:
            self.head.misuse.on_runaway_columns(again)

    def carry_out(self) -> None:
        head, seen = self.head, self.head.samples_seen
        head.settle_counts()
        head.progress = self.progress._replace(history=self.history.sums)
        head.memory, head.inputs = self.memory, self.inputs
        if self.heir is not None:
            counts = head.counts
            head.adopt(*self.heir, seen)
            head.counts = counts if self.in_turn else head.counts
        elif self.restarts:
            head.model.restart_average()
            head.forget_scores()
        else:
            _lighten_mean(head, self.pull)
            if head.options.task.calibrates and not self.in_turn:
                _recalibrate(head, self.probe)
        if head.calibrated and not (self.gathered and head.progress.suspicion):
            head.kept.clear()
        for entry in self.said:
            _log.info("Renewed: %s.", _describe(entry))


def _lighten_mean(head: HeadEngine, share: float) -> None:
    engine = engine_of(head.model)
    count = max(round((1 - share) * engine.space.averaged), k.LIGHTEST_MEAN)
    if count < engine.space.averaged:
        engine.write(lambda: engine.space.lighten_average(count))


def _recalibrate(head: HeadEngine, probe: Probe) -> None:
    (least, most), like, (_, y, weight), before = k.SCORED, head.like, probe.truth, probe.tallies
    scores = torch.cat([before.scores, probe.values[0]])[-most:]
    scored = torch.cat([before.scored, torch.cat([weight[:, None], y], 1)])[-most:]
    head.scores, head.scored = (move(rows, like.device, like.dtype) for rows in (scores, scored))
    if len(scores) >= least:
        setup = head.setup._replace(counts=before.counts + before.arrived)
        rows = Samples(scores, scored[:, 1:], scored[:, 0])
        head.gain, head.offset = setup.calibrated_on(scores, rows).readout


def summary(progress: Progress) -> list[str]:
    """For a repr."""
    if not progress.renewals:
        return []
    models = (entry for entry in reversed(progress.renewals) if entry["action"] == "new model")
    latest = _describe(next(models, progress.renewals[-1]))
    return [f"renewed {progress.renewed} time{'s' * (progress.renewed > 1)} ({latest})"]


def _describe(entry: dict) -> str:
    return "{action} at sample {sample:,}: {reason}".format(**entry)

"""The settings rule: from training rows and a budget to a map, a kernel, a step and epochs."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from ..._data.samples import Samples
from .. import calibration
from ..calibration import Readout
from ..inputs.tasks import Survey, Task
from ..measures import radii
from ..settings import Choice
from . import constants as k
from .budget import Budget
from .columns import Columns
from .search import Search, completed
from .trials import Outcome, Trials


class Verdict(NamedTuple):
    choice: Choice
    whitening: dict[str, Tensor]
    readout: Readout
    trials: list[dict[str, Any]]
    copies: bool  # whether rows repeat, so that held-out ones must take their copies with them
    errors: Tensor | None  # the squared ones of the best trial, if that learned every output
    radii: Tensor | None  # of the sample, if new rows will be like it


def _start(columns: Columns, counts: Tensor, rows: int, one_unit: bool) -> tuple[Choice, bool]:
    """Where the search starts, and whether the classes have too few rows to move it far."""
    start = Choice(columns="unscaled", power=k.ONE_UNIT_POWER) if one_unit else Choice()
    if len(counts) > k.FULL_SIZE_OUTPUTS:
        start = start._replace(constant_weight=k.MANY_CLASS_CONSTANT)
    few = len(counts) > 0 and counts[counts > 0].mean().item() <= k.FEW_ROWS_A_CLASS
    few = few and rows <= min(k.FEW_ROWS_A_COLUMN * columns.width, 2 * k.TRIAL_ROWS[1])
    if few and (one_unit or columns.share_a_unit()):
        return start._replace(**k.FEW_SHOT_SETTINGS), True
    return start, False


def _are_foreseen(trials: Trials, outcome: Outcome, limits: Tensor) -> bool:
    """Whether wild targets are a heavy tail that the inputs explain, and no noise."""
    truth = trials.truth.y
    far = truth.abs() > limits
    if outcome.values is None or far.sum() < k.FEWEST_FAR_TARGETS:
        return False
    return (outcome.values * truth.sign())[far].median().item() > k.TAME_TARGETS / 2


def _without_lone_errors(sample: Samples, limits: Tensor | None) -> tuple[Samples, bool]:
    """The sample with its targets on the CPU, and whether wild ones are so many as to be a tail."""
    x, y, weight = sample.x, sample.y.cpu(), sample.weight.cpu().clamp(k.SMALLEST_STEP, 1.9)
    if limits is None:
        return Samples(x, y, weight), False
    wild = (y.abs() > limits).any(1)
    if wild.sum() >= k.FEWEST_FAR_TARGETS:
        return Samples(x, y, weight), True
    y, weight = y.masked_fill(wild[:, None], 0), weight.masked_fill(wild, k.SMALLEST_STEP)
    return Samples(x, y, weight), False


def _for_all_rows(choice: Choice, trials: Trials, brief: bool) -> Choice:
    """With the epochs that suit the whole set, of which a trial saw a part."""
    budget = trials.budget
    growth = max(budget.rows / trials.fitted, 1) ** k.EPOCHS_BY_ROWS
    growth = 1 if brief or trials.keeps_pace(choice) else growth
    epochs = min(round(choice.epochs * growth), budget.most_epochs(choice))
    return choice._replace(epochs=max(epochs, 1))


def _for_wild_targets(choice: Choice, on_cpu: bool) -> Choice:
    """An accelerator would take several launches for each step of Huber's loss."""
    return choice._replace(loss="huber") if on_cpu else choice._replace(clip=k.CLIPPED_TARGETS)


def _calibrated(choice: Choice, trials: Trials) -> Outcome:
    """A trial of settings that are fixed, only for its readout."""
    outcome = trials(choice, choice.epochs)
    if trials.unseen_classes and outcome.values is not None:
        return outcome._replace(readout=calibration.for_unseen_classes(outcome.values))
    return outcome


def choose(
    sample: Samples,
    tried: int,
    task: Task,
    survey: Survey,
    budget: Budget,
    pinned: dict[str, Any],
    search: bool,
    one_unit: bool,
) -> Verdict:
    """Settings from a shuffled `sample` of flat rows, whose weights are factors on the step.

    The trials run on the device of its inputs, and see only the first `tried` rows.
    """
    x, many = sample.x, len(survey.counts) > k.MANY_CLASSES
    if pinned.get("components", 0) > x.shape[1]:
        raise ValueError(
            f"settings asks for {pinned['components']} components, but there are only "
            f"{x.shape[1]} features. Lower it, or leave it out."
        )
    budget = budget.on(x.shape[1], pinned.get("basis"), many)
    sought = max(budget.sought_components(), pinned.get("components", 1), many * k.LONG_COMPONENTS)
    columns = Columns(x, sought, tame=not one_unit)
    sample, heavy_tail = _without_lone_errors(sample.pick(slice(tried)), survey.wild)
    trials = Trials(sample, columns, task, budget, survey.counts)
    start, cautious = _start(columns, survey.counts, budget.rows, one_unit)
    start = start._replace(**k.ONE_SHOT_SETTINGS) if cautious and trials.unseen_classes else start
    brief = one_unit and not trials.long and budget.rows > k.MANY_TRIALS_WORTH * trials.fitted
    left_out = columns.left_out_share(completed(start, pinned, columns, budget))
    rest = budget.outputs > k.FULL_SIZE_OUTPUTS or (left_out > k.MUCH_LEFT_OUT and not one_unit)
    start = start._replace(rest_weight=float(rest), step=k.LONG_STEP if trials.long else start.step)
    outcome = Outcome(math.inf, completed(start, pinned, columns, budget))

    def searched() -> Outcome:
        chooser = Search(trials, pinned, rest, cautious)
        run = chooser.run_long if trials.long else chooser.run_briefly if brief else chooser.run
        return run(start)

    robust, free = survey.wild is not None, pinned.keys() < set(Choice._fields)
    judgeable = trials.possible and len(x) >= k.LEAST_FOR_TRIALS and not trials.unseen_classes
    if search and free and judgeable:
        trials.bound = k.TAME_TARGETS if heavy_tail else math.inf
        best = searched()
        if survey.wild is not None and _are_foreseen(trials, best, survey.wild):
            robust, trials.bound = False, math.inf
            best = searched()
        outcome = best if best.loss < math.inf else outcome
    elif search and trials.possible and task.calibrates and budget.rows < k.LEAST_FOR_HOLDING_OUT:
        outcome = _calibrated(outcome.choice, trials)

    choice = _for_all_rows(outcome.choice, trials, brief)
    choice = (_for_wild_targets(choice, x.is_cpu) if robust else choice)._replace(**pinned)
    choice = choice._replace(basis=budget.basis(choice))
    readout = outcome.readout or survey.readout
    if cautious and not trials.unseen_classes:
        readout = readout._replace(gain=readout.gain / (1 + k.FEW_SHOT_DOUBT / budget.rows**0.5))
    whitening, errors = columns.whitening(choice), trials.errors(outcome)
    typical = search and len(x) >= k.ROWS_PER_COMPONENT * choice.components
    squares = radii(columns.points(choice, trials.rows), choice).cpu() if typical else None
    return Verdict(choice, whitening, readout, trials.record, trials.copies, errors, squares)

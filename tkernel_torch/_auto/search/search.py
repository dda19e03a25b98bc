"""From training rows and a budget to a map, a kernel, a step and epochs."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._torch.guards import in_full_precision
from .. import calibration
from ..calibration import Calibration
from ..hyperparameters import HUBER_DELTA, Hyperparameters, wants_a_metric
from ..input_stats import LowRankGaussian
from ..measures import radii, squared_errors
from ..validation.tasks import TargetStats, Task
from ..weights import SMALLEST_STEP
from .budget import FULL_SIZE_OUTPUTS, MANY_CLASSES, Budget
from .columns import Columns
from .folds import Folds
from .presets import METRIC, METRIC_IN_COEFFICIENTS, PRESETS, SearchPreset
from .sweep import Candidate, Margin, Trial, search
from .trials import Trials

_LEAST_FOR_TRIALS = 15  # with fewer rows, held-out scores are noise
_FEWEST_TRIAL_ROWS, _TRIAL_ROWS_BY_EFFORT = 500, 0.4  # trials must not outlast a cheap fit
_ROWS_PER_TRIAL_ROW, _MOST_TRIAL_ROWS = 4, 2400  # a large table learns its metric from more rows
_WIDEST_TABLE = 128  # more columns of one unit are an embedding or an image
_FEW_ROWS_A_CLASS, _FEW_ROWS_A_COLUMN, _MOST_FEW_ROWS = 30, 8, 5000  # up to all these: few shots
_MUCH_MAPPED = 20_000  # rows, on whose features a trial shows only a clear gain
_CROWD_COMPONENTS = 640  # sought among hundreds of classes, whose linear model gains from them all
_ALLOWANCE = 0.035  # of the loss, per factor e of rows beyond a trial's, which favour large models
_EPOCHS_BY_ROWS = 1 / 3  # the exponent with which more rows bear more epochs before they overfit
# A trial's epochs make up for a small step. A stream has one pass, and may drift: its step is so
# many times as large, up to the usual one.
_ONE_PASS_STEPS = 4
_FEWEST_FAR_TARGETS = 3  # wild and held out, to tell a heavy tail from noise
_CLIPPED_TARGETS = 5.0  # deviations, where an accelerator cuts wild targets off
_ROWS_PER_COMPONENT = 4  # with fewer, the rows that fitted a map have other norms than new ones
# The few rows of a few-shot set all helped to fit the map and to pick the winning trial, so their
# gain is too high. It is divided by 1 + this over the root of their number.
_FEW_SHOT_DOUBT = 1.2
# On much mapped data, a larger model gains in proportion to the loss. Below this one, a share of
# the basis and of the steps gains nearly all, and with little noise the top degree takes most.
_EASY_LOSS, _EASY_SHARE = 0.08, 0.4
_EASY_WEIGHTS: dict[str, Any] = {"constant_weight": 0.03, "linear_weight": 0.2}
_MAPPED_STEPS = 0.6  # of the planned steps there: the map takes the rest of the time
_COMPARED_SHARE = 0.5  # of a small set, which the cloud of its features leaves out
_LEAST_FOR_A_VERDICT = 120  # held-out rows, from which it can be said that nothing is explained
_SOMETHING = Margin(0.005, errors=1.5)  # by which a model must beat a constant
_LEAST_IGNORANCE = 0.01  # a constant's loss, below which there is nothing to explain


class SearchResult(NamedTuple):
    choice: Hyperparameters
    maps: dict[str, Tensor]  # the state of its maps
    readout: Calibration
    trials: list[dict[str, Any]]
    copies: bool  # whether rows repeat, so that held-out ones must take their copies with them
    errors: Tensor | None  # the squared ones of the best trial, if that learned every output
    radii: Tensor | None  # of the sample, if new rows will be like it
    held_out: tuple[Tensor, Samples] | None  # the best trial's values, and their truth
    compared: Tensor  # the first of those rows, in the sample: the cloud has not seen them
    cloud: LowRankGaussian | None
    explains_nothing: bool


def kind_of(columns: Columns, counts: Tensor, budget: Budget, mapped: bool) -> str:
    """`counts` are of the classes' rows. If `mapped`, the features are a map's, as of Patches."""
    common_scale, sizes = mapped or columns.share_a_unit(), counts[counts > 0]
    few = len(sizes) > 0 and sizes.mean() <= _FEW_ROWS_A_CLASS
    if (
        common_scale
        and few
        and budget.rows <= min(_FEW_ROWS_A_COLUMN * columns.width, _MOST_FEW_ROWS)
    ):
        return "one shot" if budget.rows < 1.5 * len(sizes) else "few shots"
    if len(counts) > MANY_CLASSES:
        return "hundreds of classes"
    if common_scale and len(counts) > FULL_SIZE_OUTPUTS and not mapped:
        return "many classes"
    if mapped:
        return "much mapped" if budget.rows > _MUCH_MAPPED else "mapped"
    if common_scale and columns.width > _WIDEST_TABLE and not columns.mostly_flags():
        return "embedding"
    in_kernel_form = budget._replace(kernel_effort=PRESETS["table"].kernel_effort)
    return (
        "table"
        if in_kernel_form.affords(Hyperparameters(columns.width, **METRIC.start))
        else "long table"
    )


def _tried_rows(sample: Samples, counts: Tensor, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """The rows that trials may use, their classes, and the outputs that trials learn.

    Of hundreds of classes, these are a few with all their rows.
    """
    rows = torch.arange(len(sample.y), device="cpu")
    if len(counts) == 0:
        return rows, torch.zeros_like(rows), torch.arange(sample.y.shape[1], device="cpu")
    classes, outputs = sample.classes(), torch.arange(len(counts), device="cpu")
    if len(counts) > MANY_CLASSES and len(rows) > most:
        outputs = classes.new_tensor(list(dict.fromkeys(classes.tolist())))  # a fair draw
        outputs = outputs[
            : max(int((classes.bincount()[outputs].cumsum(0) <= 1.5 * most).sum()), 32)
        ]
        rows = rows[torch.isin(classes, outputs)]
    return rows, classes, outputs


def choose(
    sample: Samples,
    tried: int,
    task: Task,
    survey: TargetStats,
    budget: Budget,
    pinned: dict[str, Any],
    searches: bool,
    mapped: bool,
) -> SearchResult:
    """Settings from a shuffled `sample` of flat rows, whose weights are factors on the step.

    The trials run on the device of its inputs, and see only the first `tried` rows.
    """
    (count, width), counts, wants_trials = sample.x.shape, survey.counts, searches
    if pinned.get("components", 0) > width:
        raise ValueError(
            f"settings asks for {pinned['components']} components, but there are only "
            f"{width} features. Lower it, or leave it out."
        )
    budget = budget._replace(width=width, pinned_basis=pinned.get("basis"))
    sought = max(
        budget.sought_components(),
        pinned.get("components", 1),
        (len(counts) > MANY_CLASSES) * _CROWD_COMPONENTS,
    )
    columns = Columns(sample.x, sought, may_be_wild=not mapped)
    name = kind_of(columns, counts, budget, mapped)
    kind = PRESETS[name]
    budget = budget._replace(kernel_effort=kind.kernel_effort)
    most = min(
        max(kind.trial_rows, budget.rows // _ROWS_PER_TRIAL_ROW * (name == "table")),
        _MOST_TRIAL_ROWS,
    )
    most = max(int(most * min(budget.effort, 1) ** _TRIAL_ROWS_BY_EFFORT), _FEWEST_TRIAL_ROWS)
    sample = Samples(sample.x, sample.y.cpu(), sample.weight.cpu()).take(slice(tried))
    rows, classes, outputs = _tried_rows(sample, counts, most)
    folds = Folds.of(sample, rows, classes, most)
    y, weight = sample.y[folds.rows], sample.weight[folds.rows].float().clamp(min=SMALLEST_STEP)
    y = (y[:, outputs] if y.is_floating_point() else y[:, None] == outputs).float()
    targets, tail = _without_lone_errors(Samples(y[:, :0], y, weight), survey.wild)
    candidates = _candidates(kind, pinned, width, rows=budget.rows / max(folds.learned.shape[1], 1))
    searches = searches and folds.held.numel() > 0
    if tried < _LEAST_FOR_TRIALS or name == "one shot":  # one trial, for its readout alone
        candidates = [candidates[0]._replace(moves=())]
        pinned = {"epochs": Hyperparameters(**candidates[0].start).epochs} | pinned

    def searched(targets: Samples) -> tuple[Trials, Trial, Trial]:
        trials = Trials(targets, columns, folds, task, budget, pinned, kind.trial_epochs)
        first = Trial(math.inf, trials.completed(Hyperparameters(**candidates[0].start)))
        if not searches:
            return trials, first, first
        constant = (targets.y * weight[:, None]).sum(0) / weight.sum()
        baseline_loss = trials.judge(Hyperparameters(), constant.expand_as(trials.truth.y))
        best = search(trials, candidates, Margin(kind.margin, kind.errors, baseline_loss.loss))
        return trials, best if math.isfinite(best.loss) else first, baseline_loss

    robust = survey.wild is not None
    trials, best, baseline_loss = searched(
        targets._replace(y=targets.y.clamp(-HUBER_DELTA, HUBER_DELTA)) if tail else targets
    )
    if survey.wild is not None and _are_foreseen(
        targets.y[folds.held.flatten()], best, survey.wild
    ):
        robust, (trials, best, baseline_loss) = False, searched(targets)
    choice = _for_all_rows(best, trials, budget, name)
    if robust:  # an accelerator would take several launches for each step of Huber's loss
        choice = (
            choice._replace(loss="huber")
            if sample.x.is_cpu
            else choice._replace(clip=_CLIPPED_TARGETS)
        )
    choice = choice._replace(**pinned)
    choice = choice._replace(basis=budget.basis(choice))
    projection = in_full_precision(columns.device, lambda: trials.projection(choice))
    squares = None
    if searches and tried >= _ROWS_PER_COMPONENT * choice.components:
        squares = radii(
            in_full_precision(columns.device, lambda: trials.points(choice, projection)), choice
        ).cpu()
    readout, errors, held_out = survey.readout, None, None
    if best.values is not None:
        readout = _readout(best.values, trials.truth, task, counts, name, budget.rows) or readout
    if best.values is not None and len(outputs) == budget.outputs:
        errors = squared_errors(choice.make_loss(), best.values, trials.truth)
        if name != "one shot":  # whose held-out rows are of unknown classes, and no normal ones
            held_out = (best.values, Samples(y[:, :0], y, weight).take(folds.held.flatten()))
    judged = len(trials.truth.y) >= _LEAST_FOR_A_VERDICT and name != "one shot"
    nothing = (
        judged
        and _LEAST_IGNORANCE < baseline_loss.loss < math.inf
        and not _SOMETHING.beats(best, baseline_loss)
    )
    view = columns.view(choice.columns)
    compared = torch.arange(min(tried, count), count, device="cpu")
    if tried >= count and held_out is not None and budget.rows < calibration.LEAST_FOR_HOLDING_OUT:
        # The folds' rows are sorted by fold, and within one in the sample's random order.
        compared = folds.rows[folds.held.flatten()][: int(_COMPARED_SHARE * count)]
    cloud = (
        in_full_precision(columns.device, lambda: view.cloud(compared)) if wants_trials else None
    )
    found = (
        trials.record,
        folds.copies,
        errors,
        squares,
        held_out,
        compared[: len(compared) * (tried >= count)],
        cloud,
        nothing,
    )
    return SearchResult(choice, projection.state(view), readout, *found)


def _candidates(
    kind: SearchPreset, pinned: dict[str, Any], width: int, rows: float
) -> list[Candidate]:
    """Those that agree with the `pinned` settings, for so many times a trial's `rows`."""
    metric = wants_a_metric(pinned)
    whitens = not metric and (
        pinned.keys() & {"columns", "components", "power"} or pinned.get("rest_weight")
    )
    allowance, found = _ALLOWANCE * max(math.log(rows), 0), []
    for candidate in kind.candidates:
        choice = Hyperparameters(**candidate.start)
        if (
            width > candidate.widest
            or (whitens and choice.by_metric)
            or (metric and not choice.by_metric)
        ):
            continue
        found.append(
            candidate._replace(handicap=candidate.handicap + allowance * (choice.degree == 1))
        )
    return found or [METRIC_IN_COEFFICIENTS]


def _without_lone_errors(targets: Samples, limits: Tensor | None) -> tuple[Samples, bool]:
    """With no weight on a few wild targets; and whether they are so many as to be a tail."""
    if limits is None:
        return targets, False
    x, y, weight = targets
    if (wild := (y.abs() > limits).any(1)).sum() >= _FEWEST_FAR_TARGETS:
        return targets, True
    return Samples(
        x, y.masked_fill(wild[:, None], 0), weight.masked_fill(wild, SMALLEST_STEP)
    ), False


def _are_foreseen(truth: Tensor, best: Trial, limits: Tensor) -> bool:
    """Whether wild targets are a heavy tail that the inputs explain, and no noise."""
    if best.values is None or (far := truth.abs() > limits).sum() < _FEWEST_FAR_TARGETS:
        return False
    return (best.values * truth.sign())[far].median().item() > HUBER_DELTA / 2


def _for_all_rows(best: Trial, trials: Trials, budget: Budget, kind: str) -> Hyperparameters:
    """With the size and the epochs that suit the whole set, of which a trial saw a part."""
    choice = best.choice
    if kind == "much mapped" and choice.degree > 1:
        share = _EASY_SHARE if best.loss < _EASY_LOSS else 1.0
        epochs = math.ceil(share * _MAPPED_STEPS * budget.steps / budget.rows - 0.1)
        components = math.ceil(choice.components * share ** (1 / choice.degree))
        choice = choice._replace(**_EASY_WEIGHTS) if share < 1 else choice
        return choice._replace(components=components, epochs=max(epochs, 2))
    if kind in ("table", "long table") and budget.planned_rows is None:
        choice = choice._replace(step=max(min(_ONE_PASS_STEPS * choice.step, 1.0), choice.step))
    rows = budget.rows * trials.truth.y.shape[1] / budget.outputs  # of the classes that were tried
    growth = max(rows / max(trials.folds.learned.shape[1], 1), 1) ** _EPOCHS_BY_ROWS
    epochs = choice.epochs if trials.keeps_pace(choice) else round(choice.epochs * growth)
    epochs = max(epochs, PRESETS[kind].least_epochs)
    return choice._replace(epochs=max(min(epochs, budget.most_epochs(choice)), 1))


def _readout(
    values: Tensor, truth: Samples, task: Task, counts: Tensor, kind: str, rows: int
) -> Calibration | None:
    if kind == "one shot":  # no held-out row's class was known to its trial
        return calibration.for_unseen_classes(values)
    every_class = len(counts) == values.shape[1]
    readout = in_full_precision(
        values.device, lambda: task.score(values, truth, counts[: len(counts) * every_class])[0]
    )
    if readout is not None and kind == "few shots":
        return readout._replace(gain=readout.gain / (1 + _FEW_SHOT_DOUBT / rows**0.5))
    return readout

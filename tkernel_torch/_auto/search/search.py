"""From a sample of training rows and a budget to hyperparameters and fitted maps."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._torch.guards import in_full_precision
from ..calibration import Calibration, for_unseen_classes
from ..holdout import MIN_ROWS_FOR_HOLDOUT
from ..hyperparameters import HUBER_DELTA, Hyperparameters, wants_a_metric
from ..scores import ValidationScores
from ..validation.tasks import Multiclass, TargetStats, Task
from ..weights import MIN_STEP
from .budget import TRIAL_CLASSES, Budget, require_components
from .columns import Columns
from .folds import Folds
from .presets import EMBEDDING, MAPPED, METRIC, ONE_SHOT, TABLE, SearchPreset
from .sweep import Candidate, Margin, Trial, best_trial
from .trials import Trials

_MIN_ROWS_FOR_SEARCH = 15  # with fewer, validation losses are noise
_MIN_ROWS_PER_CLASS = 1.5  # with fewer, most validation rows are of classes that a trial lacks
_CHEAP_BASIS = 2048  # functions, which a model may have without a trial that asks for them
_MIN_TRIAL_ROWS = 500
_TRIAL_ROWS_BY_EFFORT = 0.4  # an exponent, so that trials do not outlast a cheap fit
_FEW_ROWS, _ENOUGH_ROWS = 20, 200  # a class, between which a preset's start moves from `few_rows`
_PRICE = 0.004  # the relative gain that a doubling of the model must bring, at an effort of 1
_DEFAULT_LOSS = 0.1  # by which a model is sized if there are no trials
_LINEAR_HANDICAP = 0.035  # per factor e of rows beyond a trial's, since those favour larger models
_EPOCHS_BY_ROWS = 1 / 3  # the exponent with which more rows bear more epochs before they overfit
_MIN_TAIL_TARGETS = 3  # so many outliers may be a heavy tail
_TARGET_CLIP = 5.0  # deviations, at which an accelerator clips outlier targets
_GAIN_SHRINKAGE = 1.2  # the winning trial overstates the gain by about this over the rows' root
_UNSEEN_SHARE = 0.5  # of a small set, whose distances from the other rows are measured
# "Explains nothing" needs so many validation rows, and something to explain.
_MIN_ROWS_TO_JUDGE, _MIN_BASELINE_LOSS = 120, 0.01
_BASELINE_MARGIN = Margin(relative=0.005, std_errors=1.5)


class SearchResult(NamedTuple):
    params: Hyperparameters
    trains_as: str  # the basis to train in: "kernel" if that is cheaper, to be converted after
    maps: dict[str, Tensor]  # the state of the maps that `params.model` builds
    calibration: Calibration  # from the best trial
    trials: list[dict[str, Any]]
    explains_nothing: bool  # whether no trial beat a constant
    scores: ValidationScores | None  # of the best trial, if they stand for all classes
    one_unit: bool  # whether the features' sizes can be compared
    unseen_rows: Tensor  # indices of the first rows of `scores`, to measure usual distances on


def search(
    sample: Samples,
    task: Task,
    stats: TargetStats,
    budget: Budget,
    fixed: dict[str, Any],
    *,
    groups: Tensor | None,
    usable_rows: int,
    mapped: bool,
) -> SearchResult:
    """Choose hyperparameters by cross-validation, on the device of `sample.x`.

    Args:
        sample: Shuffled (n, width) features, targets in the model's units, and step factors.
        fixed: Hyperparameters that the user has given.
        groups: A number for each row that its near copies share, if there are any.
        usable_rows: The targets of later rows are kept for validating the final model.
        mapped: Whether the features come from a map such as `Patches`, and share one scale.
    """
    counts, (rows, width) = stats.class_counts, sample.x.shape
    budget = budget._replace(width=width)
    columns = Columns(sample.x, _components_to_find(budget, width, fixed), robust=not mapped)
    one_unit = mapped or columns.share_a_unit()
    rows_per_class = budget.rows / max(int(counts.count_nonzero()), 1)
    one_shot = len(counts) > 0 and rows_per_class < _MIN_ROWS_PER_CLASS and one_unit
    preset = ONE_SHOT if one_shot else MAPPED if mapped else EMBEDDING if one_unit else TABLE
    usable = sample._replace(y=sample.y.cpu(), weight=sample.weight.cpu()).take(slice(usable_rows))
    trial_rows = preset.trial_rows * min(budget.effort, 1) ** _TRIAL_ROWS_BY_EFFORT
    folds, y, weight = _make_folds(usable, counts, groups, max(int(trial_rows), _MIN_TRIAL_ROWS))
    candidates = _candidates(
        preset, fixed, width, budget.rows / max(folds.train.shape[1], 1), rows_per_class
    )
    if one_shot or usable_rows < _MIN_ROWS_FOR_SEARCH:
        first = candidates[0]  # gets at most one trial, to calibrate on
        start = first.start
        if first.then is not None:  # in coefficients, and of its degree as far as that is cheap
            cheap = (
                d
                for d in range(start["degree"], 2, -1)
                if math.comb(width + 1 + d, d) <= _CHEAP_BASIS
            )
            start = start | first.then.start | {"degree": next(cheap, 2)}
        candidates = [Candidate(start)]
        fixed = {"epochs": Hyperparameters(**first.start).epochs} | fixed
    can_validate = folds.validation.numel() > 0

    def run(targets: Tensor, row_weight: Tensor) -> tuple[Trials, Trial, Trial]:
        """The trials, the best of them, and that of a constant."""
        sized = budget.for_loss(_DEFAULT_LOSS, budget.rows)
        trials = Trials(
            targets, row_weight, columns, folds, task, sized, fixed, preset.trial_epochs
        )
        start = Hyperparameters(**candidates[0].start)
        default = Trial(math.inf, trials.completed(start._replace(basis="monomial")))
        if not can_validate:
            return trials, default, default
        mean = (targets * weight[:, None]).sum(0) / weight.sum()
        constant, first_trial = trials.judge(Hyperparameters(), mean), trials(start)
        like_rows = folds.train.shape[1] * budget.outputs // y.shape[1]  # had it tried all classes
        trials.budget = budget.for_loss(min(first_trial.loss, constant.loss), like_rows)
        margin = preset.margin._replace(
            baseline_loss=constant.loss, price=_PRICE / budget.effort**0.5
        )
        best = best_trial(trials, candidates, margin)
        return trials, best if math.isfinite(best.loss) else default, constant

    limits = stats.outlier_limits
    trials, best, constant = run(*_without_outliers(y, weight, limits))
    if limits is not None and _predicts_outliers(best, y[folds.validation.flatten()], limits):
        (trials, best, constant), limits = run(y, weight), None
    params = _for_all_rows(best, trials, preset, tried_outputs=y.shape[1])
    if limits is not None:  # an accelerator would take several launches for each Huber step
        robust: dict[str, Any] = {"loss": "huber"} if sample.x.is_cpu else {"clip": _TARGET_CLIP}
        params = params._replace(**robust)
    params = params._replace(**fixed)
    trains_as = trials.budget.cheapest_form(params)

    def summarise() -> SearchResult:
        view, projection = columns.view(params.columns), trials.projection(params)
        calibration = scores = None
        if best.values is not None:
            trial_scores = trials.scores(best.values)
            calibration = (
                for_unseen_classes(best.values, counts)
                if one_shot
                else _calibration(trial_scores, task, counts)
            )
        # A one-shot trial's validation rows are all of unknown classes.
        if best.values is not None and y.shape[1] == budget.outputs and not one_shot:
            index = folds.validation.flatten()
            scores = ValidationScores(values=best.values, targets=y[index], weight=weight[index])
        unseen = folds.rows[:0]
        if usable_rows >= rows and scores is not None and budget.rows < MIN_ROWS_FOR_HOLDOUT:
            unseen = folds.rows[folds.validation.flatten()][: int(_UNSEEN_SHARE * rows)]
        can_judge = folds.validation.numel() >= _MIN_ROWS_TO_JUDGE and not one_shot
        can_judge = can_judge and _MIN_BASELINE_LOSS < constant.loss < math.inf
        return SearchResult(
            params=params,
            trains_as=trains_as,
            maps=projection.state(view),
            calibration=calibration or stats.calibration,
            trials=trials.history,
            explains_nothing=can_judge and not _BASELINE_MARGIN.beats(best, constant),
            scores=scores,
            one_unit=one_unit,
            unseen_rows=unseen,
        )

    return in_full_precision(columns.device, summarise)


def quick_loss(features: Tensor, labels: Tensor, classes: int) -> tuple[float, int]:
    """One trial on a map's (n, width) `features`: its validation loss, and its training rows."""
    sample = Samples(x=features, y=labels, weight=torch.ones(len(labels), device="cpu"))
    folds, y, weight = _make_folds(
        sample, labels.bincount(minlength=classes), None, len(labels) * 3 // 4
    )
    budget = Budget(planned_rows=len(labels), outputs=classes, effort=0.1, width=features.shape[1])
    columns = Columns(features, _components_to_find(budget, budget.width, {}), robust=False)
    trials = Trials(y, weight, columns, folds, Multiclass(), budget, {}, max_epochs=2)
    return trials(Hyperparameters(**MAPPED.candidates[0].start)).loss, folds.train.shape[1]


def _components_to_find(budget: Budget, width: int, fixed: dict[str, Any]) -> int:
    """As many as a quadratic model could use. Its linear part covers the rest."""
    require_components(fixed, width)
    return max(
        budget.largest(Hyperparameters(), width, "monomial").components, fixed.get("components", 1)
    )


def _make_folds(
    sample: Samples, counts: Tensor, groups: Tensor | None, trial_rows: int
) -> tuple[Folds, Tensor, Tensor]:
    """The folds, and the (n, C) targets and (n,) weights of their rows.

    Of very many classes, trials learn a random `TRIAL_CLASSES`, so that each has enough rows.
    """
    rows = torch.arange(len(sample.y), device="cpu")
    classes = sample.classes() if len(counts) else torch.zeros_like(rows)
    outputs = torch.arange(len(counts) or sample.y.shape[1], device="cpu")
    if len(counts) > TRIAL_CLASSES and len(rows) > trial_rows:
        outputs = classes.new_tensor(list(dict.fromkeys(classes.tolist()))[:TRIAL_CLASSES])
        rows = rows[torch.isin(classes, outputs)]
    folds = Folds.of(rows, classes, groups, trial_rows)
    y, weight = sample.y[folds.rows], sample.weight[folds.rows].float().clamp(min=MIN_STEP)
    return (
        folds,
        (y[:, outputs] if y.is_floating_point() else y[:, None] == outputs).float(),
        weight,
    )


def _candidates(
    preset: SearchPreset, fixed: dict[str, Any], width: int, row_ratio: float, rows_per_class: float
) -> list[Candidate]:
    """Those that agree with the `fixed` settings. All rows are `row_ratio` times a trial's."""
    first, *others = preset.candidates
    plenty = math.log(rows_per_class / _FEW_ROWS) / math.log(_ENOUGH_ROWS / _FEW_ROWS)
    plenty, own = min(max(plenty, 0), 1), Hyperparameters(**first.start)
    moved = {k: round(few + plenty * (getattr(own, k) - few), 2) for k, few in preset.few_rows}
    needs_metric = wants_a_metric(fixed)
    whitening_given = fixed.keys() & {"columns", "components", "power"} or fixed.get("rest_weight")
    handicap, kept = _LINEAR_HANDICAP * max(math.log(row_ratio), 0), []
    for candidate in first._replace(start=first.start | moved), *others:
        start = Hyperparameters(**candidate.start)
        conflicts = start.by_metric != needs_metric and (needs_metric or whitening_given)
        if width <= candidate.max_width and not conflicts:
            total = candidate.handicap + handicap * (start.degree == 1)
            kept.append(candidate._replace(handicap=total))
    return kept or [METRIC]


def _without_outliers(y: Tensor, weight: Tensor, limits: Tensor | None) -> tuple[Tensor, Tensor]:
    """Targets and weights for trials: a few outliers are dropped, and a whole tail is clipped."""
    if limits is None:
        return y, weight
    if (outliers := (y.abs() > limits).any(1)).sum() >= _MIN_TAIL_TARGETS:
        return y.clamp(-HUBER_DELTA, HUBER_DELTA), weight
    return y.masked_fill(outliers[:, None], 0), weight.masked_fill(outliers, MIN_STEP)


def _predicts_outliers(best: Trial, y: Tensor, limits: Tensor) -> bool:
    """Whether extreme validation targets `y` follow from the inputs, and so are no errors."""
    if best.values is None or (far := y.abs() > limits).any(1).sum() < _MIN_TAIL_TARGETS:
        return False
    return (best.values * y.sign())[far].median().item() > HUBER_DELTA / 2


def _for_all_rows(
    best: Trial, trials: Trials, preset: SearchPreset, *, tried_outputs: int
) -> Hyperparameters:
    """Carry a trial's step and epochs over to the whole set."""
    params, budget = best.params, trials.budget
    rows = budget.rows * tried_outputs / budget.outputs  # of the classes that were tried
    growth = max(rows / max(trials.folds.train.shape[1], 1), 1) ** _EPOCHS_BY_ROWS
    epochs = params.epochs if trials.scales_step(params) else round(params.epochs * growth)
    return params._replace(epochs=min(max(epochs, preset.min_epochs), budget.max_epochs(params)))


def _calibration(scores: ValidationScores, task: Task, counts: Tensor) -> Calibration | None:
    has_all_classes = len(counts) == scores.values.shape[1]
    calibration, _ = task.fit_calibration(scores, counts if has_all_classes else None)
    if calibration is None or not task.is_multiclass:
        return calibration
    return Calibration._make(
        part / (1 + _GAIN_SHRINKAGE / scores.size**0.5) for part in calibration
    )

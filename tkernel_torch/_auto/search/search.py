"""From a sample of training rows and a budget to hyperparameters and fitted maps."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._torch import checks
from ..calibration import Calibration, ValidationScores, for_unseen_classes
from ..hyperparameters import Hyperparameters, wants_a_metric
from ..validation.tasks import Task
from ..weights import MIN_STEP
from . import presets
from .budget import TRIAL_CLASSES, Budget, require_components
from .columns import Columns
from .folds import Folds
from .sweep import Candidate, Trial, best_trial
from .trials import Trials

_MIN_ROWS_FOR_SEARCH = 15  # with fewer, validation losses are noise
_MIN_ROWS_PER_CLASS = 1.5  # with fewer, most validation rows are of classes that a trial lacks
_MIN_TRIAL_ROWS = 500
_TRIAL_ROWS_BY_EFFORT = 0.4  # an exponent, so that trials do not outlast a cheap fit
_DEFAULT_LOSS = 0.1  # by which a model is sized until the first trial
_EPOCHS_BY_ROWS = 1 / 3  # the exponent with which more rows bear more epochs before they overfit
# "Explains nothing" needs so many effective validation rows, and something to explain.
_MIN_ROWS_TO_JUDGE, _MIN_BASELINE_LOSS = 120, 0.01


class SearchResult(NamedTuple):
    params: Hyperparameters
    in_kernel_form: bool  # whether it is cheaper to train so, and to convert the result
    maps: dict[str, Tensor]  # the state of the maps that `params.model` builds
    trials: list[dict[str, Any]]
    one_unit: bool  # whether the features' sizes can be compared
    calibration: Calibration | None  # from the best trial
    scores: ValidationScores | None  # of that trial, if they stand for all classes
    scored_rows: Tensor  # their indices in the sample


def search(
    sample: Samples,
    task: Task,
    counts: Tensor,
    budget: Budget,
    fixed: dict[str, Any],
    groups: Tensor | None,
    mapped: bool,
) -> SearchResult:
    """Choose hyperparameters by cross-validation, on the device of `sample.x`.

    Call this in full precision.

    Args:
        sample: Shuffled (n, width) features, and on the CPU the targets, in the model's units, and
            step factors.
        counts: (C,) weighted rows of each class; empty for other tasks.
        fixed: Hyperparameters that the user has given.
        groups: A number for each row that its near copies share, if there are any.
        mapped: Whether the features come from a map such as `Patches`, and share one scale.
    """
    require_components(fixed, width := sample.x.shape[1])
    # As many principal axes as a quadratic could use. Its linear part covers the rest.
    axes = budget.largest(Hyperparameters(), width, "monomial").components
    columns = Columns(sample.x, max(axes, fixed.get("components", 1)), robust=not mapped)
    one_unit = mapped or columns.share_a_unit()
    per_class = budget.rows / max(int(counts.count_nonzero()), 1)
    one_shot = one_unit and len(counts) > 0 and per_class < _MIN_ROWS_PER_CLASS
    preset = presets.table(width, task.is_multiclass)
    if one_unit:
        preset = presets.MAPPED if mapped else presets.embedding(width, budget.outputs, per_class)
    preset = presets.ONE_SHOT if one_shot else preset
    candidates = [c for c in preset.candidates if _agrees(c, fixed)] or [presets.METRIC]
    if one_shot or len(sample.y) < _MIN_ROWS_FOR_SEARCH:  # one trial at most, to calibrate on
        first = candidates[0]
        candidates = [Candidate(first.start | (first.then.start if first.then else {}))]
        fixed = {"epochs": Hyperparameters(**first.start).epochs} | fixed
    size = int(preset.trial_rows * min(budget.effort, 1) ** _TRIAL_ROWS_BY_EFFORT)
    folds, y, weight = _folds(sample, task, len(counts), groups, max(size, _MIN_TRIAL_ROWS))
    at_first = budget.for_loss(_DEFAULT_LOSS, budget.rows)
    trials = Trials(y, weight, columns, folds, task, at_first, fixed, preset.trial_epochs)
    start = Hyperparameters(**candidates[0].start)
    best = Trial(math.inf, trials.completed(start._replace(basis="monomial")))
    like_rows = folds.train.shape[1] * budget.outputs // y.shape[1]  # had it tried all classes
    if folds.validation.numel():
        constant = trials.judge(Hyperparameters(), weight @ y / weight.sum())
        trials.budget = budget.for_loss(min(trials(start).loss, constant.loss), like_rows)
        best = min(best, best_trial(trials, candidates, preset.margin), key=lambda t: t.loss)
        scored = weight[folds.validation]
        if scored.sum() ** 2 >= _MIN_ROWS_TO_JUDGE * scored.square().sum() and not one_shot:
            _warn_if_no_better(best, constant)

    epochs = round(best.params.epochs * max(budget.rows / max(like_rows, 1), 1) ** _EPOCHS_BY_ROWS)
    epochs = fixed.get("epochs", min(epochs, trials.budget.max_epochs(best.params)))
    params = best.params._replace(epochs=epochs)
    calibration, scores, index = None, None, folds.validation.flatten()
    if best.values is not None and one_shot:  # whose validation rows are all of unknown classes
        calibration = for_unseen_classes(best.values, counts)
    elif best.values is not None:
        scores = ValidationScores(best.values, y[index], weight[index])
        is_whole = y.shape[1] == budget.outputs
        calibration = task.fit_calibration(scores, counts if is_whole else None)
        scores = scores if is_whole else None
    found = params, trials.budget.trains_in_kernel_form(params), trials.maps(params), trials.history
    return SearchResult(*found, one_unit, calibration, scores, folds.rows[index])


def _warn_if_no_better(best: Trial, constant: Trial) -> None:
    is_better = best.beats(constant._replace(params=best.params), std_errors=1.5)
    if _MIN_BASELINE_LOSS < constant.loss < math.inf and not is_better:
        checks.warn(
            "The best model explains nothing: on held-out rows it does no better than a "
            "constant. Check that x and y belong together row by row; if they do, the features "
            "hold no signal that these rows can show."
        )


def _folds(
    sample: Samples, task: Task, classes: int, groups: Tensor | None, trial_rows: int
) -> tuple[Folds, Tensor, Tensor]:
    """The folds, and the (n, C) targets and (n,) weights of their rows.

    Of very many classes, trials learn a random `TRIAL_CLASSES`, so that each has enough rows.
    """
    rows, labels = torch.arange(len(sample.y), device="cpu"), task.labels(sample.y)
    outputs = torch.arange(classes or sample.y.shape[1], device="cpu")
    if classes > TRIAL_CLASSES and len(rows) > trial_rows:
        outputs = labels.new_tensor(list(dict.fromkeys(labels.tolist()))[:TRIAL_CLASSES])
        rows = rows[torch.isin(labels, outputs)]
    folds = Folds.of(rows, labels, groups, trial_rows)
    y, weight = sample.y[folds.rows], sample.weights()[folds.rows].float().clamp(min=MIN_STEP)
    y = y[:, outputs] if y.is_floating_point() else y[:, None] == outputs
    return folds, y.float(), weight


def _agrees(candidate: Candidate, fixed: dict[str, Any]) -> bool:
    """Settings of a metric rule a whitening out, and the other way round."""
    if wants_a_metric(fixed):
        return wants_a_metric(candidate.start)
    whitens = fixed.keys() & {"columns", "components", "power"} or fixed.get("rest_weight")
    return not (whitens and wants_a_metric(candidate.start))

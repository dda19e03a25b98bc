"""From a sample of training rows and a budget to hyperparameters and fitted maps."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._torch.guards import in_full_precision
from ..calibration import Calibration, for_unseen_classes
from ..diagnostics.input_stats import LowRankGaussian
from ..hyperparameters import HUBER_DELTA, Hyperparameters, wants_a_metric
from ..scores import ValidationScores
from ..validation.tasks import TargetStats, Task
from ..weights import MIN_STEP
from .budget import FULL_SIZE_OUTPUTS, MANY_CLASSES, MIN_ROWS_FOR_HOLDOUT, Budget
from .columns import Columns
from .folds import Folds
from .presets import METRIC, METRIC_IN_COEFFICIENTS, PRESETS, SearchPreset
from .sweep import Candidate, Margin, Trial, best_trial
from .trials import Trials

_MIN_ROWS_FOR_SEARCH = 15  # with fewer, validation losses are noise
_MIN_TRIAL_ROWS, _MAX_TRIAL_ROWS = 500, 2400
_TRIAL_ROWS_BY_EFFORT = 0.4  # an exponent, so that trials do not outlast a cheap fit
_ROWS_PER_TRIAL_ROW = 4  # a large table learns its metric from more rows
_MAX_TABLE_WIDTH = 128  # more columns of one unit are an embedding or an image
_FEW_ROWS_A_CLASS, _FEW_ROWS_A_COLUMN, _MAX_FEW_SHOT_ROWS = 30, 8, 5000  # few-shot up to all three
_MANY_MAPPED_ROWS = 20_000
_MANY_CLASSES_COMPONENTS = 640  # hundreds of classes take a linear model, which gains from them all
_LINEAR_HANDICAP = 0.035  # per factor e of rows beyond a trial's, since those favour larger models
_EPOCHS_BY_ROWS = 1 / 3  # the exponent with which more rows bear more epochs before they overfit
_STREAM_STEP_FACTOR = 4  # a stream has no further epochs that make up for a small step
_MIN_TAIL_TARGETS = 3  # so many outliers may be a heavy tail
_TARGET_CLIP = 5.0  # deviations, at which an accelerator clips outlier targets
_ROWS_PER_COMPONENT = 4  # with fewer, the rows that fitted a map have other norms than new ones
_FEW_SHOT_SHRINKAGE = 1.2  # few rows overstate the gain by about this over their number's root
# On many mapped rows, a larger model gains in proportion to the loss. Below this loss, a share of
# the basis and of the steps gains nearly all, and with little noise the top degree takes most.
_EASY_LOSS, _EASY_SHARE = 0.08, 0.4
_EASY_WEIGHTS: dict[str, Any] = {"constant_weight": 0.03, "linear_weight": 0.2}
_MAPPED_STEPS = 0.6  # of the planned steps there: the map takes the rest of the time
_UNSEEN_SHARE = 0.5  # of a small set, which the features' Gaussian is not fitted on
# "Explains nothing" needs so many validation rows, and something to explain.
_MIN_ROWS_TO_JUDGE, _MIN_BASELINE_LOSS = 120, 0.01
_BASELINE_MARGIN = Margin(relative=0.005, std_errors=1.5)


class SearchResult(NamedTuple):
    params: Hyperparameters
    maps: dict[str, Tensor]  # the state of the maps that `params.model` builds
    calibration: Calibration  # from the best trial
    trials: list[dict[str, Any]]
    has_duplicates: bool
    explains_nothing: bool  # whether no trial beat a constant
    scores: ValidationScores | None  # of the best trial, if they stand for all classes
    errors: Tensor | None  # its squared errors
    radii: Tensor | None  # `params.radii` of the sample, if new rows will be like it
    gaussian: LowRankGaussian | None  # of the features; None without trials
    unseen_rows: Tensor  # indices of the first rows of `scores`, which `gaussian` has not seen


def search(
    sample: Samples,
    task: Task,
    stats: TargetStats,
    budget: Budget,
    fixed: dict[str, Any],
    *,
    usable_rows: int,
    run_trials: bool,
    mapped: bool,
) -> SearchResult:
    """Choose hyperparameters by cross-validation, on the device of `sample.x`.

    Args:
        sample: Shuffled (n, width) features, targets in the model's units, and step factors.
        fixed: Hyperparameters that the user has given.
        usable_rows: The targets of later rows are kept for validating the final model.
        run_trials: If False, the first candidate is taken as it is.
        mapped: Whether the features come from a map such as `Patches`, and share one scale.
    """
    counts, (rows, width) = stats.class_counts, sample.x.shape
    budget = budget._replace(width=width, fixed_basis=fixed.get("basis"))
    columns = Columns(sample.x, _components_to_find(budget, counts, fixed), robust=not mapped)
    kind = _kind_of(columns, counts, budget, mapped=mapped)
    preset = PRESETS[kind]
    budget = budget._replace(kernel_effort=preset.kernel_effort)
    usable = sample._replace(y=sample.y.cpu(), weight=sample.weight.cpu()).take(slice(usable_rows))
    folds, y, weight = _make_folds(usable, counts, _trial_rows(kind, budget))
    candidates = _candidates(preset, fixed, width, budget.rows / max(folds.train.shape[1], 1))
    if usable_rows < _MIN_ROWS_FOR_SEARCH or kind == "one shot":  # one trial, only to calibrate
        candidates = [candidates[0]._replace(sweeps=())]
        fixed = {"epochs": Hyperparameters(**candidates[0].start).epochs} | fixed
    can_validate = run_trials and folds.validation.numel() > 0

    def run(targets: Tensor, row_weight: Tensor) -> tuple[Trials, Trial, Trial]:
        """The trials, the best of them, and that of a constant."""
        trials = Trials(
            targets, row_weight, columns, folds, task, budget, fixed, preset.trial_epochs
        )
        default = Trial(math.inf, trials.completed(Hyperparameters(**candidates[0].start)))
        if not can_validate:
            return trials, default, default
        constant = trials.judge(
            Hyperparameters(), (targets * weight[:, None]).sum(0) / weight.sum()
        )
        best = best_trial(trials, candidates, preset.margin._replace(baseline_loss=constant.loss))
        return trials, best if math.isfinite(best.loss) else default, constant

    limits = stats.outlier_limits
    trials, best, constant = run(*_without_outliers(y, weight, limits))
    if limits is not None and _predicts_outliers(best, y[folds.validation.flatten()], limits):
        (trials, best, constant), limits = run(y, weight), None
    params = _for_all_rows(best, trials, budget, kind, tried_outputs=y.shape[1])
    if limits is not None:  # an accelerator would take several launches for each Huber step
        robust: dict[str, Any] = {"loss": "huber"} if sample.x.is_cpu else {"clip": _TARGET_CLIP}
        params = params._replace(**robust)
    params = params._replace(**fixed)
    params = params._replace(basis=budget.basis(params))

    def summarise() -> SearchResult:
        view, projection = columns.view(params.columns), trials.projection(params)
        calibration = scores = errors = radii = None
        if best.values is not None:
            calibration = _calibration(trials.scores(best.values), task, counts, kind, budget.rows)
        if best.values is not None and y.shape[1] == budget.outputs:
            errors = trials.scores(best.values).squared_errors(params.make_loss())
            if kind != "one shot":  # whose validation rows are all of unknown classes
                index = folds.validation.flatten()
                scores = ValidationScores(
                    values=best.values, targets=y[index], weight=weight[index]
                )
        if can_validate and usable_rows >= _ROWS_PER_COMPONENT * params.components:
            radii = params.radii(trials.points(params, projection)).cpu()
        reserved = torch.arange(min(usable_rows, rows), rows, device="cpu")
        unseen = reserved[:0]
        if len(reserved) == 0 and scores is not None and budget.rows < MIN_ROWS_FOR_HOLDOUT:
            unseen = folds.rows[folds.validation.flatten()][: int(_UNSEEN_SHARE * rows)]
        can_judge = folds.validation.numel() >= _MIN_ROWS_TO_JUDGE and kind != "one shot"
        can_judge = can_judge and _MIN_BASELINE_LOSS < constant.loss < math.inf
        return SearchResult(
            params=params,
            maps=projection.state(view),
            calibration=calibration or stats.calibration,
            trials=trials.history,
            has_duplicates=folds.has_duplicates,
            explains_nothing=can_judge and not _BASELINE_MARGIN.beats(best, constant),
            scores=scores,
            errors=errors,
            radii=radii,
            gaussian=view.gaussian(without=torch.cat([reserved, unseen])) if run_trials else None,
            unseen_rows=unseen,
        )

    return in_full_precision(columns.device, summarise)


def _components_to_find(budget: Budget, counts: Tensor, fixed: dict[str, Any]) -> int:
    if (wanted := fixed.get("components", 1)) > budget.width:
        raise ValueError(
            f"settings asks for {wanted} components, but there are only {budget.width} features. "
            "Lower it, or leave it out."
        )
    for_classes = _MANY_CLASSES_COMPONENTS if len(counts) > MANY_CLASSES else 0
    return max(budget.useful_components(), wanted, for_classes)


def _kind_of(columns: Columns, counts: Tensor, budget: Budget, *, mapped: bool) -> str:
    """The name of the preset for such data. `counts` are the classes' rows."""
    common_scale, sizes = mapped or columns.share_a_unit(), counts[counts > 0]
    few_rows = budget.rows <= min(_FEW_ROWS_A_COLUMN * columns.width, _MAX_FEW_SHOT_ROWS)
    if common_scale and few_rows and len(sizes) > 0 and sizes.mean() <= _FEW_ROWS_A_CLASS:
        return "one shot" if budget.rows < 1.5 * len(sizes) else "few shots"
    if len(counts) > MANY_CLASSES:
        return "hundreds of classes"
    if mapped:
        return "much mapped" if budget.rows > _MANY_MAPPED_ROWS else "mapped"
    if common_scale and len(counts) > FULL_SIZE_OUTPUTS:
        return "many classes"
    if common_scale and columns.width > _MAX_TABLE_WIDTH and not columns.mostly_binary():
        return "embedding"
    budget = budget._replace(kernel_effort=PRESETS["table"].kernel_effort)
    return (
        "table" if budget.affords(Hyperparameters(columns.width, **METRIC.start)) else "long table"
    )


def _trial_rows(kind: str, budget: Budget) -> int:
    """How many rows a trial trains on."""
    rows = max(PRESETS[kind].trial_rows, budget.rows // _ROWS_PER_TRIAL_ROW * (kind == "table"))
    rows = int(min(rows, _MAX_TRIAL_ROWS) * min(budget.effort, 1) ** _TRIAL_ROWS_BY_EFFORT)
    return max(rows, _MIN_TRIAL_ROWS)


def _make_folds(sample: Samples, counts: Tensor, trial_rows: int) -> tuple[Folds, Tensor, Tensor]:
    """The folds, and the (n, C) targets and (n,) weights of their rows.

    Of hundreds of classes, trials learn a random few with all their rows.
    """
    rows = torch.arange(len(sample.y), device="cpu")
    classes = sample.classes() if len(counts) else torch.zeros_like(rows)
    outputs = torch.arange(len(counts) or sample.y.shape[1], device="cpu")
    if len(counts) > MANY_CLASSES and len(rows) > trial_rows:
        outputs = classes.new_tensor(list(dict.fromkeys(classes.tolist())))  # in a random order
        fitting = int((classes.bincount()[outputs].cumsum(0) <= 1.5 * trial_rows).sum())
        outputs = outputs[: max(fitting, 32)]
        rows = rows[torch.isin(classes, outputs)]
    folds = Folds.of(sample, rows, classes, trial_rows)
    y, weight = sample.y[folds.rows], sample.weight[folds.rows].float().clamp(min=MIN_STEP)
    return (
        folds,
        (y[:, outputs] if y.is_floating_point() else y[:, None] == outputs).float(),
        weight,
    )


def _candidates(
    preset: SearchPreset, fixed: dict[str, Any], width: int, row_ratio: float
) -> list[Candidate]:
    """Those that agree with the `fixed` settings. All rows are `row_ratio` times a trial's."""
    needs_metric = wants_a_metric(fixed)
    whitening_given = fixed.keys() & {"columns", "components", "power"} or fixed.get("rest_weight")
    handicap, kept = _LINEAR_HANDICAP * max(math.log(row_ratio), 0), []
    for candidate in preset.candidates:
        start = Hyperparameters(**candidate.start)
        conflicts = start.by_metric != needs_metric and (needs_metric or whitening_given)
        if width <= candidate.max_width and not conflicts:
            total = candidate.handicap + handicap * (start.degree == 1)
            kept.append(candidate._replace(handicap=total))
    return kept or [METRIC_IN_COEFFICIENTS]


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
    best: Trial, trials: Trials, budget: Budget, kind: str, *, tried_outputs: int
) -> Hyperparameters:
    """Carry a trial's size, step and epochs over to the whole set."""
    params = best.params
    if kind == "much mapped" and params.degree > 1:
        share = _EASY_SHARE if best.loss < _EASY_LOSS else 1.0
        epochs = math.ceil(share * _MAPPED_STEPS * budget.steps / budget.rows - 0.1)
        components = math.ceil(params.components * share ** (1 / params.degree))
        params = params._replace(**_EASY_WEIGHTS) if share < 1 else params
        return params._replace(components=components, epochs=max(epochs, 2))
    if kind in ("table", "long table") and budget.planned_rows is None:
        params = params._replace(step=max(min(_STREAM_STEP_FACTOR * params.step, 1.0), params.step))
    rows = budget.rows * tried_outputs / budget.outputs  # of the classes that were tried
    growth = max(rows / max(trials.folds.train.shape[1], 1), 1) ** _EPOCHS_BY_ROWS
    epochs = params.epochs if trials.scales_step(params) else round(params.epochs * growth)
    epochs = max(epochs, PRESETS[kind].min_epochs)
    return params._replace(epochs=max(min(epochs, budget.max_epochs(params)), 1))


def _calibration(
    scores: ValidationScores, task: Task, counts: Tensor, kind: str, rows: int
) -> Calibration | None:
    if kind == "one shot":
        return for_unseen_classes(scores.values)
    has_all_classes = len(counts) == scores.values.shape[1]
    calibration, _ = task.fit_calibration(scores, counts if has_all_classes else None)
    if calibration is not None and kind == "few shots":
        return calibration._replace(gain=calibration.gain / (1 + _FEW_SHOT_SHRINKAGE / rows**0.5))
    return calibration

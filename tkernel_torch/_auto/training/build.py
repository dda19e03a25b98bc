"""A first fit: search for hyperparameters, train on all rows, and calibrate."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..._data.batch import chunk_rows
from ..._data.samples import Samples, take_rows
from ..._math.robust import replace_outliers
from ..._torch import checks
from ..._torch.generators import seeded_on_cpu
from ..._torch.guards import in_full_precision
from ..._torch.memory import require_memory
from ..._torch.transfer import move
from ...maps import _chain as chains
from ..calibration import MIN_VALIDATION_ROWS, with_true_rates
from ..diagnostics.class_stats import ClassStats
from ..diagnostics.input_stats import InputStats
from ..engine import HeadEngine
from ..holdout import Split, validation_size
from ..hyperparameters import Hyperparameters
from ..predictor import Predictor, split_map
from ..search.budget import ROWS_PER_CLASS, Budget, search_rows, with_basis
from ..search.search import SearchResult, search
from ..weights import normalised
from .train import TrainingPlan, train, train_in_kernel_form

EXAMPLE_ROWS = 1024  # of a large set, from which the range of its inputs is taken
_CLASS_NUMBERS, _CLASS_ROWS = 2**21, 2048  # for the class statistics: whichever is more


def _require_room(head: HeadEngine, rows: int, outputs: int) -> None:
    """Refuse at once what would be refused after the trials."""
    what, fixed = f"Choosing settings for {outputs:,} outputs", head.options.settings
    size = 48 * min(rows, 5000) * outputs  # a dozen (rows, outputs) matrices
    require_memory(size, what, "Use fewer outputs or classes.", head.like)
    if {"components", "degree"} <= fixed.keys():
        params = with_basis(Hyperparameters(**fixed | {"rest_weight": 0.0}), fixed.get("basis"))
        engine = head.untrained(params, outputs, head.like, input_map=None).engine
        engine.kernel_for(params.components + 1)


def build(
    head: HeadEngine, samples: Samples, outputs: int, plan: TrainingPlan, bar: Any
) -> tuple[Predictor, float]:
    """The trained predictor, and its mean squared error on new rows; 0 if that is unknown."""
    task, like = head.options.task, head.like
    plan = plan._replace(generator=seeded_on_cpu(plan.generator))
    _require_room(head, len(samples.x), outputs)
    samples = samples if plan.validation_rows else samples.merge_duplicates()
    rows, input_map = len(samples.x), head.fitted_map(samples.x)
    size = plan.validation_rows or validation_size(min(rows, plan.steps or rows), outputs)
    split = Split.of(samples, size, plan.generator, first=plan.validation_rows > 0)
    weight, weight_scale = normalised(samples.weights(), labels := task.labels(samples.y))
    units, counts, limit = task.target_stats(samples.y.cpu(), weight, outputs)

    # The search. Only its sample and the validation rows ever have their features held at once.
    held, width = split.validation_rows, samples.x[0].numel()
    size = search_rows(chains.output_width(input_map, width) or width, len(counts))
    index = split.order[: held + size]
    y, weight = task.to_model_units(samples.y.cpu()[index], units), weight[index].float()
    features = _mapped(input_map, samples.x, index, like)
    if not task.is_classification:  # as `Predictor.as_steps` does
        weight, y = weight * (y.abs().amax(1) <= limit), y.masked_fill(y.abs() > limit, 0)
    budget = Budget(plan.rows or rows, outputs, head.options.effort, features.shape[1])
    fixed = head.options.settings | ({"epochs": plan.epochs} if plan.epochs else {})
    problem = Samples(features, y, weight).take(slice(held, None)), task, counts, budget, fixed
    groups = None if split.groups is None else split.groups[index[held:]]
    mapped = chains.has_common_scale(input_map)
    found = in_full_precision(like.device, lambda: search(*problem, groups, mapped=mapped))

    # The model, the statistics of its inputs, and its training.
    params, calibration, scores = found.params, found.calibration or units, found.scores
    predictor = head.untrained(params, outputs, like, maps=found.maps, input_map=input_map)
    predictor = predictor._replace(weight_scale=weight_scale, target_limit=limit)
    classes, distances = _class_stats(predictor, Samples(features, labels[index]), held, found)
    stats = InputStats(classes).including(samples.subsample(EXAMPLE_ROWS).x.cpu(), EXAMPLE_ROWS)
    predictor = predictor._replace(stats=stats.to(like.dtype), trials=tuple(found.trials))
    predictor = predictor._replace(calibration=calibration.to(like))
    predictor.engine.width = width
    steps: Any = samples.y, predictor.step_factors(samples.weights())
    steps = predictor.as_steps(*steps) if samples.y.is_floating_point() else steps
    points = Samples(_points(predictor, samples.x, features, split.order), *steps)
    bar.set_description(f"degree {params.degree}, {params.components} components", False)
    if found.in_kernel_form and not (held or plan.steps):
        train_in_kernel_form(predictor, points.take(split.order))
    else:
        values = train(predictor, points, split, plan, bar)

    # Its calibration: on the validation rows, or else that of the best trial.
    if held >= MIN_VALIDATION_ROWS:
        scores = predictor.scores_of(values, points.take(index[:held]))
        fit = partial(task.fit_calibration, scores, counts)
        calibration = in_full_precision(scores.values.device, fit) or units
    elif scores is None:
        return predictor, 0.0
    elif task.name == "multilabel":  # a trial's values are on another scale than this model's
        some = points.subsample(2 * EXAMPLE_ROWS)
        own = predictor.scores_of(predictor.engine.values_at(some.x), some)
        calibration = with_true_rates(calibration, own)
    error = scores.mean_error(predictor.engine.loss)
    return predictor.evaluated(scores, distances, calibration), error


def _mapped(chain: nn.Module | None, x: Tensor, index: Tensor, like: Tensor) -> Tensor:
    """Flat `chain(x[index])`, on `like`'s device."""
    x = take_rows(x, index)
    if chain is None:  # a CPU keeps the digits that they have
        dtype = torch.promote_types(x.dtype, torch.float32) if like.is_cpu else like.dtype
        return move(x.flatten(1), like.device, dtype)
    rows = chains.apply_in_chunks(chain, x, like)
    if chains.has_custom_modules(chain):
        checks.checked(lambda: checks.require_finite(rows, "input_map(x)", index), validate=True)
    return rows


def _points(predictor: Predictor, x: Tensor, features: Tensor, order: Tensor) -> Tensor:
    """All inputs `x` on the sphere. The first rows in `order` have their `features` already."""
    like, (known, others) = predictor.like, order.tensor_split([len(features)])
    first = chains.apply_in_chunks(predictor.chain[predictor.has_map :], features, like)
    points = first.new_empty(len(x), first.shape[1]).index_copy_(0, move(known, like.device), first)
    for index in others.sort().values.split(chunk_rows(x[0].numel(), like)) if len(others) else ():
        points.index_copy_(0, move(index, like.device), _mapped(predictor.chain, x, index, like))
    return points


def _class_stats(
    predictor: Predictor, sample: Samples, held: int, found: SearchResult
) -> tuple[ClassStats, Tensor]:
    """Those of labelled rows that have been through the user's map.

    Also returns the distances of the first `held` rows, or else of some that trials were scored on.
    They are measured before their rows join the statistics, as those of new rows are.
    """
    after_users_map = split_map(predictor.chain)[0][predictor.has_map :]

    def features(index: Tensor) -> tuple[Tensor, Tensor]:
        x, labels, _ = sample.take(index)
        return chains.apply_in_chunks(after_users_map, x, predictor.like), labels

    rows = torch.arange(len(sample.x), device="cpu")
    unseen = rows[:held] if held else found.scored_rows[: len(rows) // 2 if found.scores else 0]
    enough = max(_CLASS_NUMBERS // sample.x.shape[1], ROWS_PER_CLASS * predictor.outputs)
    seen = rows[~torch.isin(rows, unseen)][: max(enough, _CLASS_ROWS)]
    classes = ClassStats.of(*features(seen), one_unit=found.one_unit)
    if len(unseen) == 0:
        return classes, classes.counts[:0]
    x, labels = features(unseen)
    inliers = x if found.one_unit else replace_outliers(x)
    return classes.including(inliers, labels).measured(), classes.distances(x).cpu()

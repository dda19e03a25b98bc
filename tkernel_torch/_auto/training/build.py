"""A first fit: search for hyperparameters, train on all rows, and calibrate."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._data.samples import Samples
from ..._math.robust import replace_outliers
from ..._torch import checks
from ..._torch.generators import seeded_on_cpu
from ..._torch.guards import in_full_precision
from ..._torch.memory import require_memory
from ..._torch.transfer import move
from ...maps import _chain as chains
from ...maps._copies import private_copy
from ..calibration import MIN_VALIDATION_ROWS, Calibration
from ..diagnostics.class_stats import ClassStats
from ..diagnostics.input_stats import InputStats
from ..holdout import Split, validation_size
from ..hyperparameters import Hyperparameters
from ..predictor import Predictor, split_map
from ..search.budget import Budget, search_rows, with_basis
from ..search.search import SearchResult, search
from ..validation.validator import Options
from ..weights import normalised
from .train import OnStart, TrainingPlan, train

EXAMPLE_ROWS = 1024  # of a large set, from which the range of its inputs is taken


class Builder(NamedTuple):
    options: Options
    like: Tensor
    input_map: nn.Module | None  # the user's, which is only copied

    def untrained(
        self, outputs: int, params: Hyperparameters | None = None, **maps: Any
    ) -> Predictor:
        """A predictor of zeros. `maps` are arguments of `Hyperparameters.model`."""
        options, params = self.options, params or Hyperparameters()
        if "input_map" not in maps:
            maps["input_map"] = private_copy(self.input_map, options.refitted)
        maps |= {"validate": options.validate, "precision": options.precision}
        model = params.model(outputs, self.like, **maps)
        calibration = Calibration(gain=self.like.new_ones(()), offset=self.like.new_zeros(()))
        return Predictor(model, calibration, options.task, params, maps["input_map"] is not None)

    def fitted_map(self, x: Tensor) -> nn.Module | None:
        input_map = private_copy(self.input_map, self.options.refitted)
        if input_map is not None and self.options.refitted:
            chains.fit(input_map, x, self.like)
        return input_map

    def _require_room(self, rows: int, outputs: int) -> None:
        """Refuse at once what would be refused after the trials."""
        what, fixed = f"Choosing settings for {outputs:,} outputs", self.options.settings
        size = 48 * min(rows, 5000) * outputs  # a dozen (rows, outputs) matrices
        require_memory(size, what, "Use fewer outputs or classes.", self.like)
        if {"components", "degree"} <= fixed.keys():
            params = with_basis(Hyperparameters(**fixed | {"rest_weight": 0.0}), fixed.get("basis"))
            self.untrained(outputs, params, input_map=None).engine.kernel_for(params.components + 1)

    def build(
        self, samples: Samples, outputs: int, plan: TrainingPlan, on_start: OnStart
    ) -> tuple[Predictor, float]:
        """The trained predictor, and its mean squared error on new rows, or 0 if that is unknown.

        `on_start` gets the untrained predictor and its number of steps.
        """
        options, task, like = self.options, self.options.task, self.like
        is_all = plan.rows == len(samples.x)
        plan = plan._replace(generator=seeded_on_cpu(plan.generator))
        self._require_room(len(samples.x), outputs)
        samples = samples if plan.validation_rows else samples.merge_duplicates()
        rows, input_map = len(samples.x), self.fitted_map(samples.x)
        size = plan.validation_rows or validation_size(min(rows, plan.steps or rows), outputs)
        split = Split.of(samples, size, plan.generator, last=plan.validation_rows > 0)
        features = samples.x.flatten(1)
        if input_map is not None:
            features = chains.apply_in_chunks(input_map, samples.x, like)
        if chains.has_custom_modules(input_map):
            checks.checked(partial(checks.require_finite, features, "input_map(x)"), validate=True)

        labels = samples.classes().cpu() if task.is_multiclass else None
        weight, weight_scale = normalised(samples, labels)
        units, counts, limit = task.target_stats(samples.y.cpu(), weight, outputs)
        index = split.order[: search_rows(features.shape[1], len(counts))]
        x, y, weight = Samples(features, samples.y.cpu(), weight.float()).take(index)
        dtype = torch.promote_types(x.dtype, torch.float32) if like.is_cpu else like.dtype
        x = move(x, like.device, dtype)
        y, known = task.to_model_units(y, units), rows - split.validation_rows
        if not task.is_classification:  # as `Predictor.as_steps` does
            weight, y = weight * (y.abs().amax(1) <= limit), y.masked_fill(y.abs() > limit, 0)
        budget = Budget(rows if is_all else plan.rows, outputs, options.effort, x.shape[1])
        fixed = options.settings | ({"epochs": plan.epochs} if plan.epochs else {})
        problem = Samples(x, y[:known], weight[:known]), task, counts, budget, fixed
        groups = None if split.groups is None else split.groups[index]
        mapped = chains.has_common_scale(input_map)
        found = in_full_precision(like.device, lambda: search(*problem, groups, mapped=mapped))

        params, calibration = found.params, found.calibration or units
        make = partial(self.untrained, outputs, maps=found.maps, input_map=input_map)
        predictor = make(params._replace(basis=found.trains_as))._replace(
            params=params, weight_scale=weight_scale, target_limit=limit, trials=tuple(found.trials)
        )
        predictor = predictor._replace(calibration=calibration.to(like))
        points = samples._replace(x=features)
        classes, distances = _class_stats(predictor, points, index, split, found)
        stats = InputStats(classes).including(samples.subsample(EXAMPLE_ROWS).x.cpu(), EXAMPLE_ROWS)
        predictor, trained = predictor._replace(stats=stats.to(like.dtype)), predictor.engine
        features = chains.apply_in_chunks(predictor.chain[predictor.has_map :], features, like)
        points = samples._replace(x=features)
        trained.width = samples.x[0].numel()
        scores = train(predictor, points, split, plan, on_start)
        if found.trains_as != params.basis:  # it was trained in kernel form, to save time
            engine = (predictor := predictor._replace(model=make(params).model)).engine
            engine.width = trained.width
            engine.write(lambda: engine.space.convert_from(trained.space, params.basis))

        if scores is not None and len(scores.values) >= MIN_VALIDATION_ROWS:
            fit = partial(task.fit_calibration, scores, counts)
            calibration = in_full_precision(scores.values.device, fit) or units
        elif (scores := found.scores) is None:
            return predictor, 0.0
        elif task.name == "multilabel":  # a Newton step fits a trial's offsets to this model
            some = points.subsample(2 * EXAMPLE_ROWS)
            values, y, weight = predictor.scores_of(predictor.engine.values_at(some.x), some)
            p = calibration.to(values)(values).sigmoid()
            excess = (weight @ (p - y) / (1 + weight @ (p * (1 - p)))).clamp(-1, 1)
            calibration = calibration._replace(offset=calibration.offset - excess)
        return predictor.evaluated(scores, distances, calibration), scores.mean_error(trained.loss)


def _class_stats(
    predictor: Predictor, rows: Samples, index: Tensor, split: Split, found: SearchResult
) -> tuple[ClassStats, Tensor]:
    """Those of the `rows` at `index`, which have been through the user's map.

    Also returns the distances of the validation rows, or else of some that trials were scored on.
    They are measured before their rows join the statistics, as those of new rows are.
    """
    after_users_map = split_map(predictor.chain)[0][predictor.has_map :]

    def features(index: Tensor) -> tuple[Tensor, Tensor]:
        x, y, _ = rows.take(index)
        return chains.apply_in_chunks(after_users_map, x, predictor.like), predictor.labels(y)

    scored = found.scored_rows[: len(index) // 2 if found.scores else 0]
    unseen = split.order[-split.validation_rows :] if split.validation_rows else index[scored]
    classes = ClassStats.of(*features(index[~torch.isin(index, unseen)]), one_unit=found.one_unit)
    if len(unseen) == 0:
        return classes, classes.counts[:0]
    x, labels = features(unseen)
    inliers = x if found.one_unit else replace_outliers(x)
    return classes.including(inliers, labels).measured(), classes.distances(x).cpu()

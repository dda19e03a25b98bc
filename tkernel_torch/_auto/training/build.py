"""A first fit: search for hyperparameters, train on all rows, and calibrate."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._data.samples import Samples
from ..._math.robust import replace_outliers
from ..._sgd.model import TKernelSGD
from ..._torch import checks
from ..._torch.memory import require_memory
from ...maps import _chain as chains
from ...maps._copies import private_copy
from ..calibration import Calibration, match_label_rates
from ..diagnostics.class_stats import ClassStats
from ..diagnostics.input_stats import InputStats
from ..holdout import Split, validation_size
from ..hyperparameters import Hyperparameters
from ..predictor import Predictor, split_map
from ..scores import MIN_VALIDATION_ROWS
from ..search.budget import Budget, trial_bytes, with_basis
from ..search.search import SearchResult, search
from ..validation.options import Options
from ..validation.tasks import OUTLIER_TARGET
from ..weights import normalised
from .features import FeatureCache
from .train import Report, train

EXAMPLE_ROWS = 1024  # of a large set, from which the range of its inputs is taken
# A regression target within this many deviations of the mean never counts as an outlier.
_MIN_TARGET_LIMIT = 16.0


class TrainingPlan(NamedTuple):
    epochs: int | None = None  # None leaves them to the search
    rows: int | None = None  # that the model is sized for; None if a loader does not say
    steps: int | None = None  # in place of whole epochs
    validation_rows: int = 0  # so many last rows, if the others include augmented copies of them
    callback: Callable[[TKernelSGD], object] = lambda _: None  # sees the model as it trains


class TrainingResult(NamedTuple):
    predictor: Predictor
    error: float = 0.0  # its mean squared error on new rows; 0 if unknown


class Builder(NamedTuple):
    options: Options
    like: Tensor
    input_map: nn.Module | None  # the user's, which is only copied

    def untrained(
        self, outputs: int, params: Hyperparameters | None = None, **maps: object
    ) -> Predictor:
        """A predictor of zeros. `maps` are arguments of `Hyperparameters.model`."""
        params = params or Hyperparameters()
        if "input_map" not in maps:
            maps["input_map"] = private_copy(self.input_map, self.options.refitted)
        return Predictor(
            model=params.model(outputs, self.like, **maps, **self.options.for_model),
            calibration=Calibration(gain=self.like.new_ones(()), offset=self.like.new_zeros(())),
            task=self.options.task,
            params=params,
            has_map=maps["input_map"] is not None,
        )

    def fitted_map(self, x: Tensor) -> nn.Module | None:
        input_map = private_copy(self.input_map, self.options.refitted)
        if input_map is not None and self.options.refitted:
            chains.fit(input_map, x, self.like)
        return input_map

    def build(
        self,
        samples: Samples,
        outputs: int,
        plan: TrainingPlan,
        generator: torch.Generator,
        on_start: Callable[[Predictor, int], Report],
    ) -> TrainingResult:
        """`on_start` gets the untrained predictor and its number of steps."""
        options, task, like = self.options, self.options.task, self.like
        what = f"Choosing settings for {outputs:,} outputs"
        require_memory(
            trial_bytes(len(samples.x), outputs), what, "Use fewer outputs or classes.", like
        )
        if {"components", "degree"} <= options.settings.keys():  # refuse that before any trial
            fixed = with_basis(Hyperparameters(**options.settings), options.settings.get("basis"))
            self.untrained(
                outputs, fixed._replace(rest_weight=0.0), input_map=None
            ).engine.kernel_for(fixed.components + 1)
        if plan.validation_rows:
            split = Split.of(samples, plan.validation_rows, generator, last=True)
        else:
            whole, samples = plan.rows == len(samples.x), samples.merge_duplicates()
            plan = plan._replace(rows=len(samples.x)) if whole else plan
            size = validation_size(min(len(samples.x), plan.steps or len(samples.x)), outputs)
            split = Split.of(samples, size, generator)
        rows, known = len(samples.x), len(samples.x) - split.validation_rows
        features = FeatureCache(self.fitted_map(samples.x), like)
        weight, weight_scale = normalised(
            samples, samples.classes().cpu() if task.is_multiclass else None
        )
        stats = task.target_stats(samples._replace(weight=weight), outputs)
        sample, unseen = features.for_search(
            samples._replace(weight=weight.float()), split, len(stats.class_counts)
        )
        found = search(
            sample._replace(y=task.to_model_units(sample.y, stats.calibration)),
            task,
            stats,
            Budget(planned_rows=plan.rows, outputs=outputs, effort=options.effort),
            options.settings | ({"epochs": plan.epochs} if plan.epochs else {}),
            groups=None if split.groups is None else split.groups[split.order],
            usable_rows=known,
            mapped=chains.has_common_scale(features.input_map),
        )
        if found.explains_nothing:
            checks.warn(
                "The best model explains nothing: on held-out rows it does no better than a "
                "constant. Check that x and y belong together row by row; if they do, the features "
                "hold no signal that these rows can show."
            )
        params, maps = found.params, {"maps": found.maps, "input_map": features.input_map}
        limit = OUTLIER_TARGET
        if not (task.is_classification or params.loss == "huber" or params.clip):
            largest = task.to_model_units(samples.y, stats.calibration).abs().max().item()
            limit = max(2 * largest, _MIN_TARGET_LIMIT)
        predictor = self.untrained(
            outputs, params._replace(basis=found.trains_as), **maps
        )._replace(
            calibration=found.calibration.to(like),
            params=params,
            weight_scale=weight_scale,
            target_limit=limit,
            trials=tuple(found.trials),
        )
        classes, distances = _class_stats(predictor, sample, unseen, known, found)
        examples = samples.subsample(EXAMPLE_ROWS).x.cpu()
        inputs = InputStats(classes).including(examples, len(examples))
        predictor = predictor._replace(stats=inputs.to(like.dtype))

        steps = plan.steps or params.epochs * rows
        points = samples._replace(x=features.points(predictor, samples))
        predictor.engine.width = samples.x[0].numel()
        scores = train(predictor, points, split, steps, generator, on_start(predictor, steps))
        if found.trains_as != params.basis:  # it was trained in kernel form, to save time
            trained, predictor = (
                predictor.engine,
                predictor._replace(model=self.untrained(outputs, params, **maps).model),
            )
            engine, predictor.engine.width = predictor.engine, trained.width
            engine.write(lambda: engine.space.convert_from(trained.space, params.basis))

        if scores is not None and scores.size >= MIN_VALIDATION_ROWS:
            predictor = predictor.calibrated(
                scores._replace(distances=distances), stats.class_counts
            )
        elif (scores := found.scores) is not None:  # the best trial's stand in
            calibration = found.calibration
            if task.is_classification and not task.is_multiclass:
                some = points.subsample(2 * EXAMPLE_ROWS)
                calibration = match_label_rates(
                    calibration, predictor.scores_of(predictor.engine.values_at(some.x), some)
                )
            predictor = predictor.evaluated(
                scores._replace(distances=distances[: len(found.unseen_rows)]), calibration
            )
        return TrainingResult(
            predictor, 0.0 if scores is None else scores.mean_error(predictor.engine.loss)
        )


def _class_stats(
    predictor: Predictor, sample: Samples, unseen: Tensor, known: int, found: SearchResult
) -> tuple[ClassStats, Tensor]:
    """Those of the search's `sample`, whose first `known` rows are no validation rows.

    Also returns the distances of the `unseen` validation rows, or else of the trials' own. They
    are measured before their rows join the statistics, as those of new rows are.
    """
    after_users_map, like = split_map(predictor.chain)[0][predictor.has_map :], predictor.like
    x, labels = chains.apply_in_chunks(after_users_map, sample.x, like), predictor.labels(sample.y)
    is_known = (torch.arange(len(x), device="cpu") < known).index_fill_(0, found.unseen_rows, False)
    first, rest = (Samples(x, labels, labels).take(mask) for mask in (is_known, ~is_known))
    classes = ClassStats.of(first.x, first.y, one_unit=found.one_unit)
    unseen = unseen if len(unseen) else sample.take(found.unseen_rows).x
    distances = like.new_empty(0, device="cpu")
    if len(unseen):
        distances = classes.distances(chains.apply_in_chunks(after_users_map, unseen, like)).cpu()
    if len(rest.x):
        classes = classes.including(
            rest.x if found.one_unit else replace_outliers(rest.x), rest.y
        ).measured()
    return classes, distances

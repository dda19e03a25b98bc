"""The one way in which a head makes a model: for a first fit, a warm-up or a renewal."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._bases import resolve
from ..._data.samples import Samples
from ..._sgd.epochs import Averaging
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
from ..scores import MIN_VALIDATION_ROWS, ValidationScores
from ..search.budget import Budget, trial_bytes
from ..search.search import SearchResult, search
from ..validation.loader import LoaderSource
from ..validation.options import Options
from ..validation.tasks import OUTLIER_TARGET, TargetStats, Task
from ..weights import clip_heaviest, typical_weight
from .features import FeatureCache
from .samplers import HardExampleSampler, RandomSampler, SequentialSampler
from .train import SCORE_EARLY, LoaderTrainer, Report, train

EXAMPLE_ROWS = 1024  # of a large set, from which the range of its inputs is taken
# A regression target within this many deviations of the mean never counts as an outlier.
_MIN_TARGET_LIMIT = 16.0


class TrainingPlan(NamedTuple):
    rows: int | None  # that the model is sized for; None for a stream without end
    epochs: int | None = None  # None leaves them to the search
    steps: int | None = None  # in place of whole epochs
    run_trials: bool = True  # if not, the model is a provisional one with default settings
    in_order: bool = False  # whether rows are a stream's: not shuffled, and scored at the very end
    validation_rows: int = 0  # validate on so many last rows, in place of a random split
    may_warn: bool = False  # that nothing can be learned; a stream may yet change


class TrainingResult(NamedTuple):
    predictor: Predictor
    class_counts: Tensor
    radii: Tensor | None  # `Hyperparameters.radii` of typical rows, if known
    errors: Tensor | None = None  # squared validation errors, as a baseline for drift detection
    scores: ValidationScores | None = None


class _Untrained(NamedTuple):
    """What the search leaves for training and calibration."""

    predictor: Predictor
    found: SearchResult
    class_counts: Tensor
    distances: Tensor  # of the validation rows, or if there are none, of the trials' own


class Builder(NamedTuple):
    options: Options
    like: Tensor
    input_map: nn.Module | None  # the user's, which is only copied

    def untrained(self, outputs: int, params: Hyperparameters | None = None) -> Predictor:
        """A predictor of zeros, into which saved state can be loaded."""
        params = params or Hyperparameters()
        input_map = private_copy(self.input_map, self.options.refitted)
        return Predictor(
            model=params.model(outputs, self.like, None, input_map, **self.options.for_model),
            calibration=Calibration(gain=self.like.new_ones(()), offset=self.like.new_zeros(())),
            task=self.options.task,
            params=params,
            has_map=input_map is not None,
        )

    def require_room(self, rows: int, outputs: int) -> None:
        """Refuse at once what `build` would refuse on so many rows."""
        what, fixed = f"Choosing settings for {outputs:,} outputs", self.options.settings
        require_memory(trial_bytes(rows, outputs), what, "Use fewer outputs or classes.", self.like)
        if {"components", "degree"} <= fixed.keys() and fixed.get("basis") != "kernel":
            d, settings = fixed["components"] + 1, self.untrained(outputs).engine.settings
            basis = resolve(fixed.get("basis", "auto"), d)
            settings.require_room(basis, d, fixed["degree"], outputs)

    def build(
        self,
        data: Samples | LoaderSource,
        outputs: int,
        plan: TrainingPlan,
        generator: torch.Generator,
        on_start: Callable[[Predictor, int], Report] = lambda *_: lambda _: None,
    ) -> TrainingResult:
        """Search for hyperparameters, train on all rows, and calibrate.

        `on_start` gets the untrained predictor and its number of steps.
        """
        split = _split(data, outputs, plan, generator)
        features = FeatureCache(self._fitted_map(data), self.like)
        start = self._search(data, outputs, plan, split, features)
        predictor = start.predictor
        counts = start.class_counts
        epochs = start.predictor.params.epochs
        report = on_start(predictor, plan.steps or epochs * (plan.rows or len(split.order)))
        if isinstance(data, Samples):
            scores, learned = _train(predictor, data, plan, split, features, generator, report)
            predictor = self._converted(predictor, start.found, features.input_map)
        else:
            trainer = LoaderTrainer(predictor, data, features.points, generator)
            scores, learned = trainer.train(epochs, split.validation, report), None
            predictor = trainer.predictor
            counts = data.class_counts / predictor.weight_scale if len(counts) else counts
        start = start._replace(predictor=predictor, class_counts=counts)
        # A stream's last rows may have copies among the earlier ones.
        return _calibrate(
            start, scores, learned, plan, leaks=plan.in_order and split.groups is not None
        )

    def _converted(
        self, predictor: Predictor, found: SearchResult, input_map: nn.Module | None
    ) -> Predictor:
        """In the basis of its hyperparameters, if it was trained in kernel form to save time."""
        trained = predictor.engine
        if predictor.model.basis == found.params.basis:
            return predictor
        arguments = predictor.outputs, self.like, found.maps, input_map
        predictor = predictor._replace(
            model=found.params.model(*arguments, **self.options.for_model)
        )
        engine = predictor.engine
        engine.width = trained.width
        engine.write(lambda: engine.space.convert_from(trained.space, found.params.basis))
        return predictor

    def _fitted_map(self, data: Samples | LoaderSource) -> nn.Module | None:
        input_map = private_copy(self.input_map, self.options.refitted)
        if input_map is not None and self.options.refitted:
            chains.fit(input_map, _first_rows(data).x, self.like)
        return input_map

    def _search(
        self,
        data: Samples | LoaderSource,
        outputs: int,
        plan: TrainingPlan,
        split: Split,
        features: FeatureCache,
    ) -> _Untrained:
        options, task, like = self.options, self.options.task, self.like
        samples, weight_scale = _with_normalised_weights(_first_rows(data), options)
        stats = task.target_stats(samples, outputs)
        sample, unseen = features.for_search(samples, split, len(stats.class_counts))
        y = task.to_model_units(sample.y, stats.calibration)
        fixed = {"epochs": plan.epochs} if plan.epochs and not plan.in_order else {}
        found = search(
            sample._replace(y=y, weight=sample.weight.float()),
            task,
            stats,
            Budget(planned_rows=plan.rows, outputs=outputs, effort=options.effort),
            options.settings | fixed,
            groups=None if split.groups is None else split.groups[split.order],
            usable_rows=len(split.order) - split.validation_rows,
            run_trials=plan.run_trials,
            mapped=chains.has_common_scale(features.input_map),
        )
        rows = plan.rows or len(split.order)
        epochs = -(-plan.steps // rows) if plan.steps else plan.epochs or found.params.epochs
        basis = found.trains_as if isinstance(data, Samples) else found.params.basis
        model = found.params._replace(basis=basis).model(
            outputs, like, found.maps, features.input_map, **options.for_model
        )
        predictor = Predictor(
            model=model,
            calibration=found.calibration.to(like),
            task=task,
            params=found.params._replace(epochs=epochs),
            has_map=features.input_map is not None,
            weight_scale=weight_scale,
            target_limit=_target_limit(samples, task, stats, found.params),
            trials=tuple(found.trials),
        )
        # Distances are measured before their rows join the statistics, as those of new rows are.
        is_known = (
            torch.arange(len(sample.x), device="cpu") < len(split.order) - split.validation_rows
        )
        is_known[found.unseen_rows] = False
        known, held = sample.take(is_known), sample.take(found.unseen_rows)
        classes = ClassStats.of(
            _scaled(predictor, known.x), predictor.labels(known), one_unit=found.one_unit
        )
        unseen = unseen if split.validation_rows else held.x
        distances = (
            classes.distances(_scaled(predictor, unseen)).cpu()
            if len(unseen)
            else like.new_empty(0, device="cpu")
        )
        if len((rest := sample.take(~is_known)).x):
            classes = classes.including(_scaled(predictor, rest.x), predictor.labels(rest))
        examples = samples.subsample(EXAMPLE_ROWS).x.cpu()
        predictor = predictor._replace(stats=InputStats.of(classes, examples, like.dtype))
        return _Untrained(
            predictor=predictor, found=found, class_counts=stats.class_counts, distances=distances
        )


def _first_rows(data: Samples | LoaderSource) -> Samples:
    rows = data if isinstance(data, Samples) else data.first_group
    assert rows is not None
    return rows


def _split(
    data: Samples | LoaderSource, outputs: int, plan: TrainingPlan, generator: torch.Generator
) -> Split:
    rows = len((samples := _first_rows(data)).x)
    if plan.in_order or plan.validation_rows:
        return Split.of(samples, plan.validation_rows, generator, last=True)
    size = validation_size(min(max(rows, plan.rows or 0), plan.steps or 2**62), outputs)
    if isinstance(data, LoaderSource):  # all of them must come from its first group
        size = min(size if plan.rows else rows, rows // 4)
    return Split.of(samples, size, generator)


def _with_normalised_weights(samples: Samples, options: Options) -> tuple[Samples, float]:
    """Divide the weights by the typical one, which is returned too."""
    weight = samples.weight.cpu().double()
    classes = samples.classes().cpu() if options.task.is_multiclass else weight.long() * 0
    weight = clip_heaviest(weight, classes)
    scale = typical_weight(weight)
    return samples._replace(weight=weight / scale), scale


def _scaled(predictor: Predictor, x: Tensor) -> Tensor:
    """`Predictor.features` for rows that have been through the user's map."""
    if not predictor.params.by_metric:
        return x.to(predictor.like.dtype)
    links = split_map(predictor.chain).to_features[predictor.has_map :]  # type: ignore[index]
    return chains.apply_in_chunks(links, x, predictor.like)


def _target_limit(
    samples: Samples, task: Task, stats: TargetStats, params: Hyperparameters
) -> float:
    """How many deviations a regression target may lie from the mean, and still be learned."""
    if task.is_classification or params.loss == "huber" or params.clip:
        return OUTLIER_TARGET
    largest = task.to_model_units(samples.y, stats.calibration).abs().max().item()
    return max(2 * largest, _MIN_TARGET_LIMIT)


def _train(
    predictor: Predictor,
    samples: Samples,
    plan: TrainingPlan,
    split: Split,
    features: FeatureCache,
    generator: torch.Generator,
    report: Report,
) -> tuple[ValidationScores | None, Samples]:
    """Train on rows in memory. Also returns them, as points if there is a user's map."""
    rows, width, validation = len(samples.x), samples.x[0].numel(), split.validation
    steps = plan.steps or predictor.params.epochs * rows
    averaging = Averaging.later_third(steps, rows)
    if predictor.has_map:
        samples = samples._replace(x=features.points(predictor, samples))
    sampler = SequentialSampler()
    if not plan.in_order and predictor.model.basis == "kernel":
        # Shuffled once, so that the stored Gram matrix is read in contiguous blocks.
        samples = samples.take(split.order)
        validation = torch.arange(rows - len(validation), rows, device="cpu")
    elif not plan.in_order:
        hard = HardExampleSampler(generator, rows, steps)
        use_hard = predictor.task.is_multiclass and hard.is_worthwhile and averaging.steps >= rows
        sampler = hard if use_hard else RandomSampler(generator)
    scores = train(
        predictor,
        samples,
        validation,
        sampler,
        steps=steps,
        averaging=averaging,
        report=report,
        input_width=width if predictor.has_map else None,
        score_at=1.0 if plan.in_order else SCORE_EARLY,
    )
    return scores, samples


def _calibrate(
    start: _Untrained,
    scores: ValidationScores | None,
    learned: Samples | None,
    plan: TrainingPlan,
    *,
    leaks: bool,
) -> TrainingResult:
    """Use the trained model's validation `scores` if they are sound, and else the best trial's."""
    predictor, found, task = start.predictor, start.found, start.predictor.task
    if found.explains_nothing and plan.may_warn:
        checks.warn(
            "The best model explains nothing: on held-out rows it does no better than a "
            "constant. Check that x and y belong together row by row; if they do, the features "
            "hold no signal that these rows can show."
        )
    errors = found.errors
    if scores is not None and scores.size >= MIN_VALIDATION_ROWS and not leaks:
        predictor = predictor.calibrated(
            scores._replace(distances=start.distances), start.class_counts
        )
        if plan.in_order:  # these scores are of the final model
            errors = scores.squared_errors(predictor.engine.loss)
    elif found.scores is not None:
        distances = start.distances[: len(found.unseen_rows)]
        predictor = predictor.evaluated(
            found.scores._replace(distances=distances), found.calibration
        )
        if task.is_classification and not task.is_multiclass and learned is not None:
            rows = learned.subsample(2 * EXAMPLE_ROWS)
            points = rows.x if predictor.has_map else predictor.points(rows)
            on_training_rows = predictor.scores_of(predictor.engine.values_at(points), rows)
            calibration = match_label_rates(predictor.calibration, on_training_rows)
            predictor = predictor._replace(calibration=calibration.to(predictor.like))
    return TrainingResult(
        predictor=predictor,
        class_counts=start.class_counts,
        radii=found.radii,
        errors=errors,
        scores=scores,
    )

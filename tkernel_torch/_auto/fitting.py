"""A head's `fit`. The first call builds a model, and later ones go on training it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.samples import Samples, appending
from .._math.duplicates import row_hashes
from .._sgd.epochs import Averaging
from .._sgd.model import TKernelSGD
from .._torch import checks
from .._torch.display import progress_bar
from .._torch.generators import seeded_on_cpu
from .calibration import Calibration
from .engine import HeadEngine
from .holdout import Split, validation_size_without_trials
from .online.absent import AbsentClassReplay, absent_classes
from .online.scoring import SCORED_ROWS, WindowScores
from .online.stream import Phase, Stream, with_more_outputs
from .predictor import Predictor
from .scores import MIN_VALIDATION_ROWS, ValidationScores
from .training.build import TrainingPlan
from .training.samplers import RandomSampler
from .training.train import LoaderTrainer, Report, train
from .validation.loader import NOTHING_TO_FIT, LoaderSource
from .validation.validator import BatchValidator

_KEPT_HASHES = 2048  # of fitted rows, by which a later fit recognises them
# A later fit is refused at this change of the features' scale, or this share of outlier targets.
_MAX_SCALE_CHANGE, _MAX_OUTLIER_SHARE = 1.6, 0.2


class Schedule(NamedTuple):
    """How long to train. The command passes one to `fit` as `epochs`, for finer control."""

    epochs: int | None = None  # None leaves them to the search
    # The others apply to a first fit on rows in memory.
    steps: int | None = None
    validation_rows: int = 0  # so many last rows, if the others include augmented copies
    callback: Callable[[TKernelSGD], object] | None = None  # sees the model as it trains


def fit(
    head: HeadEngine,
    data: Samples | LoaderSource,
    validator: BatchValidator,
    schedule: Schedule,
    generator: torch.Generator | None,
    *,
    progress: bool,
) -> None:
    """Learn the checked `data`, which `validator` has read or is still reading."""
    options, stream = head.options, head.stream
    samples = data.with_positive_weight() if isinstance(data, Samples) else data.first_group
    if samples is None or len(samples.x) == 0:
        raise ValueError(NOTHING_TO_FIT)
    source = data if isinstance(data, LoaderSource) and not data.cached else None
    outputs = options.task.num_outputs(samples.y, head.model.out_features)
    head.require_room(len(samples.x), samples.x, outputs)
    replay, hashes = stream.replay.offer(stream.window.latest(stream.position), options), []

    def remember(rows: Samples) -> None:
        nonlocal replay
        replay = replay.offer(rows, options)
        hashes.append(row_hashes(rows.x))

    if source is None:
        remember(samples)
    else:
        source.on_first_epoch = remember
        schedule = schedule._replace(epochs=1) if source.is_iterator else schedule
    first = stream.phase is Phase.WARMING
    with progress_bar(None, "choosing settings" if first else "fit", show=progress) as bar:
        if first:
            predictor, stream = _first_fit(head, samples, source, outputs, schedule, generator, bar)
        else:
            _require_like_data(head, samples)
            if source is None and outputs > head.model.out_features:
                more = outputs - head.model.out_features
                head.commit(*with_more_outputs(head.predictor, stream, more), validator.schema)
            predictor, stream = _later_fit(head, samples, source, schedule.epochs, generator, bar)
    stream = stream.steady()._replace(
        window=stream.window.cleared(),
        window_scores=WindowScores.empty(predictor.like.dtype),
        class_counts=stream.class_counts.flush(),
        fitted_hashes=with_hashes(stream.fitted_hashes, torch.cat(hashes)),
        replay=replay._replace(gained=stream.replay.gained, classes=0),
        position=0,
    )
    head.commit(*stream.with_exemplars_retaught(predictor), validator.schema)


def _first_fit(
    head: HeadEngine,
    samples: Samples,
    source: LoaderSource | None,
    outputs: int,
    schedule: Schedule,
    generator: torch.Generator | None,
    bar: Any,
) -> tuple[Predictor, Stream]:
    """Build a model on these rows, and on those of an unfinished warm-up."""
    warm_up = head.stream.window.rows.without_padding()
    samples = samples.after(warm_up) if len(warm_up.x) else samples
    if source is not None:
        source.first_group = samples
    elif not schedule.validation_rows:
        samples = samples.merge_duplicates()  # or copies of validation rows would be learned
    plan = TrainingPlan(
        rows=source.rows if source is not None and source.grouped else len(samples.x),
        epochs=schedule.epochs,
        steps=schedule.steps,
        validation_rows=schedule.validation_rows,
        may_warn=True,
    )

    def on_start(predictor: Predictor, steps: int) -> Report:
        params, callback = predictor.params, schedule.callback
        bar.set_description(
            f"degree {params.degree}, {params.components} components", refresh=False
        )
        bar.reset(plan.rows and steps)
        return lambda rows: (bar.update(rows), callback and callback(predictor.model))

    result = head.builder.build(
        source or samples, outputs, plan, seeded_on_cpu(generator), on_start
    )
    seen = head.samples_seen - head.stream.window.size + result.predictor.model.samples_seen
    return result.predictor, head.stream.with_new_model(result, seen, final=True)


def _later_fit(
    head: HeadEngine,
    samples: Samples,
    source: LoaderSource | None,
    epochs: int | None,
    generator: torch.Generator | None,
    bar: Any,
) -> tuple[Predictor, Stream]:
    """Go on training the model, and recalibrate it on rows that it has not learned before."""
    predictor, stream = head.predictor, head.stream
    epochs = epochs or predictor.params.epochs
    rows = len(samples.x) if source is None else source.rows
    bar.reset(rows and rows * epochs)
    absent = absent_classes(predictor, stream, samples)
    replay = AbsentClassReplay(predictor, stream, absent, generator) if len(absent) else None
    if stream.keeps_all_rows(head.options):
        predictor = predictor.including(stream.window.latest(stream.position))
    if predictor.stats.classes is None:
        predictor = predictor.including(samples)
    validation = _new_rows(samples, stream.fitted_hashes, rows or len(samples.x), generator)
    validation = validation[:0] if replay else validation  # a few classes cannot calibrate all
    distances = predictor.distances(samples.take(validation).x).cpu()
    if source is None:
        mixed, width = samples, None
        if replay is not None:
            mixed = replay(samples._replace(x=predictor.points(samples, check=True)))
            width = samples.x[0].numel()
        steps = epochs * len(mixed.x)
        bar.reset(steps)
        averaging = (
            Averaging.later_third(steps, len(mixed.x)) if epochs > 1 or replay else Averaging()
        )
        scores = train(
            predictor,
            mixed,
            validation,
            RandomSampler(generator),
            steps=steps,
            averaging=averaging,
            report=bar.update,
            input_width=width,
        )
        counts = stream.class_counts.add(samples, predictor)
    else:
        trainer = LoaderTrainer(
            predictor, source, partial(Predictor.points, check=True), generator, replay
        )
        scores = trainer.train(epochs, validation, bar.update)
        index = appending(predictor.outputs, trainer.predictor.outputs - predictor.outputs)
        stream, predictor = stream.select_outputs(index, predictor), trainer.predictor
        counts = stream.class_counts
        if len(counts.total):
            added = source.class_counts / predictor.weight_scale
            counts = counts._replace(pending=counts.pending.cpu() + added)
    checks.checked(predictor.engine.require_finite, validate=True)
    replayed = replay.steps if replay else 0
    stream = stream._replace(
        class_counts=counts.flush(),
        uncounted=stream.uncounted - replayed * (epochs if source is None else 1),
    )
    predictor = predictor.including(samples)
    if scores is None:
        return predictor, stream
    scores = scores._replace(distances=distances)
    return _recalibrated(predictor, stream, scores), stream.without_history()


def with_hashes(known: Tensor, new: Tensor) -> Tensor:
    """The lowest hashes are a fair sample of all fitted rows, in bounded memory."""
    return torch.cat([known, new]).unique()[:_KEPT_HASHES].clone()


def _new_rows(
    samples: Samples, fitted_hashes: Tensor, rows: int, generator: torch.Generator | None
) -> Tensor:
    """Indices for validation: of rows that no earlier fit has learned."""
    hashes = row_hashes(samples.x)
    is_new = ~torch.isin(hashes, fitted_hashes)
    if not is_new.all() and len(fitted_hashes) == _KEPT_HASHES:
        is_new &= hashes < fitted_hashes[-1]  # of rows with higher hashes there is no record
    wanted = min(validation_size_without_trials(rows), len(hashes) // 4)
    chosen = Split.of(samples, wanted, generator, eligible=is_new).validation
    return chosen if len(chosen) >= 2 * MIN_VALIDATION_ROWS else chosen[:0]


def _require_like_data(head: HeadEngine, samples: Samples) -> None:
    """Refuse rows that the model's whitening or the units of its targets do not suit."""
    predictor, rows = head.predictor, samples.subsample(SCORED_ROWS)
    remedy = "If that is meant, call reset() before fit(). Only update() follows such a change."
    if len(rows.x) < SCORED_ROWS // 2:
        return
    if not predictor.task.is_classification:
        outliers = predictor.to_model_units(rows.y).abs().amax(1) > predictor.target_limit
        if (share := outliers.float().mean()) > _MAX_OUTLIER_SHARE:
            raise ValueError(
                f"{share:.0%} of the targets lie far outside the earlier ones. {remedy}"
            )
    known = head.stream.class_counts.total.nonzero()[:, 0]
    has_new = len(known) > 0 and not torch.isin(predictor.labels(rows), known).all()
    if has_new or len(absent_classes(predictor, head.stream, samples)):
        return  # other classes may lie anywhere
    change = head.stream.drift.inputs.scale_change(predictor.params.radii(predictor.points(rows)))
    if not 1 / _MAX_SCALE_CHANGE < change < _MAX_SCALE_CHANGE:
        raise ValueError(
            f"The features have drifted: they lie {change:.2g} times as far from the centre as "
            f"those that the head was set up on. {remedy}"
        )


def _recalibrated(predictor: Predictor, stream: Stream, scores: ValidationScores) -> Predictor:
    new = predictor.calibrated(scores, stream.class_counts.total)
    if len(stream.fitted_hashes) or not predictor.task.is_classification:
        return new
    # `update` keeps no hashes, so it may have learned these rows. They may only lower confidence.
    excess = (new.calibration.gain.mean() / predictor.calibration.gain.mean()).clamp(min=1)
    return new._replace(calibration=Calibration._make(part / excess for part in new.calibration))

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
from ..maps import _chain as chains
from .calibration import Calibration
from .diagnostics.input_stats import InputStats
from .engine import HeadEngine
from .holdout import Split, validation_size_without_trials
from .online.scoring import SCORED_ROWS
from .online.stream import Phase, Stream, with_more_outputs
from .predictor import Predictor, split_map
from .scores import MIN_VALIDATION_ROWS, ValidationScores
from .search.columns import Columns
from .training.build import TrainingPlan
from .training.samplers import RandomSampler
from .training.train import LoaderTrainer, Report, train
from .validation.loader import NOTHING_TO_FIT, LoaderSource
from .validation.validator import BatchValidator

_STATS_ROWS = 2048
_KEPT_HASHES = 2048  # of fitted rows, by which a later fit recognises them
_MAX_SCALE_CHANGE = 1.6  # of the features, either way, beyond which a later fit warns
# A later fit warns if it lacks classes that had this share of the earlier rows, and would be
# expected to have so many of the new ones.
_MIN_ABSENT_SHARE, _MIN_EXPECTED_ROWS = 0.005, 8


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
            if source is None and outputs > head.model.out_features:
                more = outputs - head.model.out_features
                head.commit(*with_more_outputs(head.predictor, stream, more), validator.schema)
            predictor, stream = _later_fit(head, samples, source, schedule.epochs, generator, bar)
    stream = stream.steady()._replace(
        window=stream.window.cleared(),
        class_counts=stream.class_counts.flush(),
        fitted_hashes=with_hashes(stream.fitted_hashes, torch.cat(hashes)),
        replay=replay._replace(gained=stream.replay.gained),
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
    )

    def on_start(predictor: Predictor, steps: int) -> Report:
        params, callback = predictor.params, schedule.callback
        bar.set_description(
            f"degree {params.degree}, {params.components} components", refresh=False
        )
        bar.reset(plan.rows and steps)
        return lambda rows: (bar.update(rows), callback and callback(predictor.model))

    device = "cpu" if generator is None else generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    on_cpu = torch.Generator().manual_seed(seed)
    result = head.builder.build(source or samples, outputs, plan, on_cpu, on_start)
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
    _warn_of_other_data(head, samples)
    if not predictor.stats.measured:
        predictor = predictor._replace(stats=measure_inputs(predictor, samples))
    validation = _new_rows(samples, stream.fitted_hashes, rows or len(samples.x), generator)
    distances = predictor.distances(samples.take(validation).x).cpu()
    if source is None:
        _warn_of_absent_classes(head, predictor.task.class_counts(samples, predictor.outputs).cpu())
        steps, sampler = epochs * len(samples.x), RandomSampler(generator)
        averaging = Averaging() if epochs == 1 else Averaging.later_third(steps, len(samples.x))
        scores = train(
            predictor,
            samples,
            validation,
            sampler,
            steps=steps,
            averaging=averaging,
            report=bar.update,
        )
        counts = stream.class_counts.add(samples, predictor)
    else:
        trainer = LoaderTrainer(predictor, source, partial(Predictor.points, check=True), generator)
        scores = trainer.train(epochs, validation, bar.update)
        _warn_of_absent_classes(head, source.class_counts)
        index = appending(predictor.outputs, trainer.predictor.outputs - predictor.outputs)
        stream, predictor = stream.select_outputs(index, predictor), trainer.predictor
        counts = stream.class_counts
        if len(counts.total):
            added = source.class_counts / predictor.weight_scale
            counts = counts._replace(pending=counts.pending.cpu() + added)
    checks.checked(predictor.engine.require_finite, validate=True)
    stream = stream._replace(class_counts=counts.flush())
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


def _warn_of_other_data(head: HeadEngine, samples: Samples) -> None:
    predictor = head.predictor
    head.warnings.on_outlier_target(predictor.unexpected_outlier(samples.y))
    if len(samples.x) >= SCORED_ROWS // 2:
        radii = predictor.params.radii(predictor.points(samples.subsample(SCORED_ROWS)))
        change = head.stream.drift.inputs.scale_change(radii)
        if not 1 / _MAX_SCALE_CHANGE < change < _MAX_SCALE_CHANGE:
            head.warnings.on_drifted_features(change)


def _warn_of_absent_classes(head: HeadEngine, new_counts: Tensor) -> None:
    known = head.stream.class_counts.flush().total
    if len(known):
        absent = (new_counts[: len(known)] == 0) & (known > 0)
        share = (known[absent].sum() / known.sum()).item()
        no_chance = share * new_counts.sum() > _MIN_EXPECTED_ROWS or share > 0.5
        if share > _MIN_ABSENT_SHARE and no_chance:
            head.warnings.on_absent_classes(absent.nonzero()[:, 0].tolist(), head.schema.classes)


def measure_inputs(predictor: Predictor, samples: Samples) -> InputStats:
    """Input statistics for a model that did not get them from a search."""
    inputs, like = samples.subsample(_STATS_ROWS).x, predictor.like
    features = chains.apply_in_chunks(split_map(predictor.chain).to_features, inputs, like)
    columns = Columns(features, _STATS_ROWS // 8, robust=True)
    view = columns.view("unscaled" if predictor.has_map else "deviation")
    gaussian = view.gaussian(without=torch.zeros(0, device="cpu"))
    return InputStats.of(gaussian, inputs.cpu(), like.dtype)


def _recalibrated(predictor: Predictor, stream: Stream, scores: ValidationScores) -> Predictor:
    new = predictor.calibrated(scores, stream.class_counts.total)
    if len(stream.fitted_hashes) or not predictor.task.is_classification:
        return new
    # `update` keeps no hashes, so it may have learned these rows. They may only lower confidence.
    excess = (new.calibration.gain.mean() / predictor.calibration.gain.mean()).clamp(min=1)
    return new._replace(calibration=Calibration._make(part / excess for part in new.calibration))

"""A head's `fit`. The first call searches and builds a model. Later ones take a stream's steps."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import numpy as np
import torch

from .._data.samples import Samples
from .._torch.display import progress_bar
from .._torch.generators import seeded_on_cpu, shuffled
from .engine import HeadEngine
from .holdout import Split, validation_size_without_trials
from .online import review, steps
from .online.shares import ClassShares
from .online.start import begun
from .online.stream import Progress, Stream
from .predictor import Predictor
from .scores import MIN_VALIDATION_ROWS
from .training.build import TrainingPlan, TrainingResult
from .validation.loader import NOTHING_TO_FIT, LoaderSource
from .validation.schema import Schema
from .validation.validator import BatchValidator
from .weights import normalised

_REPORTED_ROWS = 4096


def fit(
    head: HeadEngine,
    data: Samples | LoaderSource,
    validator: BatchValidator,
    plan: TrainingPlan,
    generator: torch.Generator | None,
    *,
    progress: bool,
) -> None:
    """Learn the checked `data`, which `validator` has read or is still reading."""
    samples = data.with_positive_weight() if isinstance(data, Samples) else data.first_group
    if len(samples.x) == 0:
        raise ValueError(NOTHING_TO_FIT)
    source = data if isinstance(data, LoaderSource) and not data.cached else None
    rows = len(samples.x) if source is None else source.rows
    plan = (
        plan._replace(rows=rows, epochs=1)
        if source and source.is_iterator
        else plan._replace(rows=rows)
    )
    head.require_room(samples.x)
    first = head.model.in_features is None
    with progress_bar(None, "choosing settings" if first else "fit", show=progress) as bar:
        if first:
            plan = plan._replace(steps=len(samples.x)) if source else plan
            _first_fit(head, samples, validator, plan, seeded_on_cpu(generator), bar)
            if source is None:
                return
        epochs = plan.epochs or head.predictor.params.epochs
        bar.reset(rows and rows * epochs)
        _later_fit(head, samples, source, validator, epochs, generator, bar.update, learned=first)


def _first_fit(
    head: HeadEngine,
    samples: Samples,
    validator: BatchValidator,
    plan: TrainingPlan,
    generator: torch.Generator,
    bar: Any,
) -> None:
    def on_start(predictor: Predictor, steps: int) -> Callable[[int], object]:
        params = predictor.params
        bar.set_description(f"degree {params.degree}, {params.components} components", False)
        bar.reset(steps)
        return lambda rows: (bar.update(rows), plan.callback(predictor.model))

    outputs = head.options.task.num_outputs(samples.y, head.model.out_features)
    result = head.builder.build(samples, outputs, plan, generator, on_start)
    adopt_fit(head, result, samples, validator.schema)


def adopt_fit(head: HeadEngine, result: TrainingResult, samples: Samples, schema: Schema) -> None:
    """Let the head become the model that has been trained on these rows."""
    predictor, options, rows = result.predictor, head.options, len(samples.x)
    progress = Progress(rows=rows, searched=True, error=result.error)
    stream, labels = Stream(progress), predictor.labels(samples.y)
    if predictor.task.is_multiclass:
        stream.shares = ClassShares.empty(predictor.outputs)
        stream.shares.add(labels.numpy(), predictor.step_factors(samples.weight).cpu().numpy())
        stream.shares.span[:], stream.shares.pause[:] = rows, 0  # their order meant nothing
        stream.shares.review(rows, labels.numpy())
    if options.memory:
        stream.memory = stream.memory.including(samples.x, labels, 0, options.memory)
    head.commit(predictor, stream, schema)


def _later_fit(
    head: HeadEngine,
    samples: Samples,
    source: LoaderSource | None,
    validator: BatchValidator,
    epochs: int,
    generator: torch.Generator | None,
    report: Callable[[int], object],
    *,
    learned: bool,
) -> None:
    """`samples` are all the rows, or the first of a `source`, which may be `learned` already."""
    if not learned:
        _prepare(head, samples, validator)
    before, earlier = head.predictor, Progress(**vars(head.stream.progress))
    # A model's values at new rows go on changing in further epochs, so some rows wait until then.
    waits = source is None and epochs > 1 and not head.stream.shares.missing.any()
    size = validation_size_without_trials(len(samples.x)) * waits
    split = Split.of(samples, size * (size >= 2 * MIN_VALIDATION_ROWS), generator)
    training = split.order[: len(split.order) - split.validation_rows]

    def groups(epoch: int) -> Iterable[Samples]:
        if source is not None:
            later = (rows.take(shuffled(len(rows.x), generator)) for rows in source.epoch())
            return later if epoch or learned else chain([samples.take(training)], later)
        order = training[shuffled(len(training), generator).cpu()]
        # Other rows stand in for those that wait, so that each epoch has its full number of steps.
        order = order if epoch == epochs - 1 else torch.cat([order, order[: split.validation_rows]])
        return map(samples.take, order.split(_REPORTED_ROWS))

    def learn(groups: Iterable[Samples], *, again: bool) -> None:
        for rows in groups:
            outputs = head.options.task.num_outputs(rows.y, head.predictor.outputs)
            steps.learn(head, rows, outputs, validator.schema, again=again)
            report(len(rows.x))
        if head.stream.progress.position:
            head.write(lambda: review.review(head, again=again))

    for epoch in range(epochs):
        learn(groups(epoch), again=epoch > 0)
    if split.validation_rows:
        rows, predictor = samples.take(split.validation), head.predictor
        features = predictor.features(rows.x, check=True)
        scores = predictor.scores_of(
            predictor.engine.values_at(predictor.points_of(features)), rows
        )
        scores = scores._replace(
            distances=predictor.stats.measured_classes().distances(features).cpu()
        )
        learn([rows], again=True)
        counts = torch.from_numpy(head.stream.shares.weight)
        head.write(lambda: head.adopt(head.predictor.calibrated(scores, counts)))
        head.stream.progress.error = scores.mean_error(predictor.engine.loss)
    head.write(lambda: _finish(head, None if learned else before, earlier))


def _prepare(head: HeadEngine, samples: Samples, validator: BatchValidator) -> None:
    """Get ready for these rows: their outputs, the unit of their weights, and their classes."""
    if head.stream.progress.position:
        head.write(lambda: review.review(head))
    outputs = head.options.task.num_outputs(samples.y, head.predictor.outputs)
    predictor, stream = begun(head, samples.x, outputs)
    scale = normalised(samples, predictor.labels(samples.y))[1]
    stream.progress.streaming = False
    if predictor.task.is_multiclass and predictor.stats.classes is not None:
        counts = np.bincount(predictor.labels(samples.y), minlength=outputs)
        if (counts[stream.shares.count == 0] > 0).any():  # the mean so far knows nothing of these
            stream.progress.age = 0
        stream.shares.expect_only(counts, predictor.stats.classes.labels.numpy())
    head.commit(predictor._replace(weight_scale=scale), stream, validator.schema)


def _finish(head: HeadEngine, before: Predictor | None, earlier: Progress) -> None:
    """Rows that the model may know by heart can lower its confidence, and never raise it."""
    predictor, stream, progress = head.predictor, head.stream, head.stream.progress
    may_be_known = progress.rows <= 3 * earlier.rows and progress.renewals == earlier.renewals
    if (
        before
        and before.outputs == predictor.outputs
        and may_be_known
        and progress.error < earlier.error
    ):
        scores = {name: getattr(before.stats, name) for name in ("reference", "residuals", "score")}
        calibration = (
            before.calibration if predictor.task.is_classification else predictor.calibration
        )
        predictor = predictor._replace(
            calibration=calibration, stats=predictor.stats._replace(**scores)
        )
        progress.error = earlier.error
    stream.evidence[:] = 0
    head.adopt(predictor)
    review.keep_taught_rows(head)

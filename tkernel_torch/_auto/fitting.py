"""A head's `fit`. The first call searches and builds a model. Later ones take a stream's steps."""

from collections.abc import Callable, Iterable
from itertools import chain

import numpy as np

from .._data.samples import Samples
from .._torch.display import progress_bar
from .._torch.generators import shuffled
from .engine import HeadEngine
from .online import review, steps
from .online.steps import ready_to_learn
from .predictor import Predictor
from .running.replay import ClassShares
from .running.stream import Progress, Stream
from .training.train import TrainingPlan
from .validation.loader import NOTHING_TO_FIT, LoaderSource
from .validation.schema import Schema
from .validation.validator import BatchValidator
from .weights import normalised

Data = Samples | LoaderSource
_REPORTED_ROWS = 4096
_MOSTLY_NEW = 3  # once the head's rows have grown by this factor, most cannot have been known


def fit(
    head: HeadEngine, data: Data, validator: BatchValidator, plan: TrainingPlan, progress: bool
) -> None:
    """Learn the checked `data`, which `validator` has read or is still reading."""
    samples = data.with_positive_weight() if isinstance(data, Samples) else data.first_group
    if len(samples.x) == 0:
        raise ValueError(NOTHING_TO_FIT)
    source = data if isinstance(data, LoaderSource) and not data.cached else None
    plan, first = plan._replace(rows=len(samples.x)), head.model.in_features is None
    if source is not None:  # a model is built on its first rows, and then steps through the rest
        epochs = 1 if source.is_iterator else plan.epochs
        plan = plan._replace(epochs=epochs, rows=source.rows, steps=len(samples.x))
    head.require_room(samples.x)
    outputs = head.options.task.num_outputs(samples.y, head.model.out_features)

    def on_start(predictor: Predictor, steps: int) -> Callable[[int], object]:
        params = predictor.params
        bar.set_description(f"degree {params.degree}, {params.components} components", False)
        bar.reset(steps)
        return lambda rows: (bar.update(rows), plan.callback(predictor.model))

    def groups(epoch: int) -> Iterable[Samples]:
        rest = source.epoch() if source else ()
        for rows in rest if source and (epoch or first) else chain([samples], rest):
            for index in shuffled(len(rows.x), plan.generator).cpu().split(_REPORTED_ROWS):
                yield rows.take(index)
                bar.update(len(index))

    with progress_bar(None, "choosing settings" if first else "fit", show=progress) as bar:
        if first:
            built = head.builder.build(samples, outputs, plan, on_start)
            adopt_fit(head, *built, samples, validator.schema)
        else:
            _prepare(head, samples, outputs, validator.schema)
        if source or not first:
            epochs = plan.epochs or head.predictor.params.epochs
            bar.reset(plan.rows and plan.rows * epochs)
            _take_epochs(head, map(groups, range(epochs)), validator, all_new=first)


def adopt_fit(
    head: HeadEngine, predictor: Predictor, error: float, samples: Samples, schema: Schema
) -> None:
    """Let the head become the model that has been trained on these rows."""
    rows, labels = len(samples.x), predictor.labels(samples.y)
    stream = Stream(Progress(rows=rows, searched=True, error=error))
    if predictor.task.is_multiclass:
        shares = stream.shares = ClassShares.empty(predictor.outputs)
        shares.add(labels.numpy(), predictor.step_factors(samples.weight).cpu().numpy())
        shares.span[:], shares.pause[:] = rows, 0  # their order meant nothing
        shares.review(rows, labels.numpy())
    if room := head.options.memory:
        stream.memory = stream.memory.including(samples.x, labels, 0, room)
    head.commit(predictor, stream, schema)


def _prepare(head: HeadEngine, samples: Samples, outputs: int, schema: Schema) -> None:
    """Get ready for these rows: their outputs, the unit of their weights, and their classes."""
    review.end_window(head)
    predictor, stream = ready_to_learn(head, samples.x, outputs)
    labels, classes = predictor.labels(samples.y), predictor.stats.classes
    if predictor.task.is_multiclass and classes is not None:
        counts = np.bincount(labels, minlength=outputs)
        if counts[stream.shares.count == 0].any():  # the mean so far knows nothing of these
            stream.progress.age = 0
        stream.shares.expect_only(counts, classes.labels.numpy())
    head.commit(predictor._replace(weight_scale=normalised(samples, labels)[1]), stream, schema)


def _take_epochs(
    head: HeadEngine, epochs: Iterable[Iterable[Samples]], validator: BatchValidator, all_new: bool
) -> None:
    """Only the first epoch's rows may be new. If the model may know them by heart, they can lower
    its confidence, and never raise it."""
    before, earlier = head.predictor, Progress(**vars(head.stream.progress))
    for epoch, groups in enumerate(epochs):
        for rows in groups:
            steps.learn(head, rows, validator, epoch)
        review.end_window(head, again=epoch > 0)
    now, progress = head.predictor, head.stream.progress
    all_new |= progress.rows > _MOSTLY_NEW * earlier.rows or progress.renewals != earlier.renewals
    if not all_new and progress.error < earlier.error and before.outputs == now.outputs:
        scores = {name: getattr(before.stats, name) for name in ("reference", "residuals")}
        calibration = (before if now.task.is_classification else now).calibration
        now = now._replace(calibration=calibration, stats=now.stats._replace(**scores))
        progress.error = earlier.error
    head.stream.evidence[:], progress.steps = 0, 0
    if progress.window:
        review.begin_window(head.stream, now.engine.space.averaged)
    head.write(lambda: head.adopt(now))
    review.keep_taught_rows(head)

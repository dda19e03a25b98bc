"""A head's `fit`. The first call searches and builds a model. Later ones take a stream's steps."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, count, islice, repeat
from typing import Any

import numpy as np
from torch import Tensor

from .._data.loaders import Loader
from .._data.samples import Samples
from .._torch import checks
from .._torch.display import progress_bar
from .._torch.generators import shuffled
from .._torch.memory import fits, require_memory
from .engine import HeadEngine
from .online import review, steps
from .predictor import Predictor
from .running.replay import ClassShares
from .running.stream import Progress, Stream
from .search.budget import STREAM_ROWS
from .training.build import build
from .training.train import TrainingPlan
from .validation.schema import Schema
from .validation.validator import BatchValidator
from .weights import normalised

_REPORTED_ROWS = 4096
_MOSTLY_NEW = 3  # once the head's rows have grown by this factor, most cannot have been known
_PEAK_COPIES, _CACHE_SHARE = 2.5, 0.75  # of a loader's features, and their share of the memory
# Without a cache, rows are read and shuffled in groups of about so many numbers, within these
# bounds on their rows.
_GROUP_NUMBERS, _GROUP_ROWS = 2**25, (512, 8192)
_NOTHING_TO_FIT = "There is nothing to fit: no rows, or every weight is zero. Pass some data."

Epochs = Iterable[Iterable[Samples]]


def fit(
    head: HeadEngine,
    samples: Samples,
    validator: BatchValidator,
    plan: TrainingPlan,
    rest: Epochs | None = None,
) -> None:
    """Learn the `samples` that `validator` has checked.

    If they are only a loader's first rows, `rest` has the others of that epoch, and further epochs.
    """
    samples, is_first = samples.with_positive_weight(), head.model.in_features is None
    if len(samples.x) == 0:
        raise ValueError(_NOTHING_TO_FIT)
    head.require_room(samples.x)
    outputs = head.options.task.num_outputs(samples.y, head.model.out_features)

    def in_pieces(groups: Iterable[Samples]) -> Iterator[Samples]:
        for rows in groups:
            for index in shuffled(len(rows.x), plan.generator).cpu().split(_REPORTED_ROWS):
                yield rows.take(index)
                bar.update(len(index))

    with progress_bar(None, "choosing settings" if is_first else "fit", show=plan.progress) as bar:
        if is_first:
            adopt_fit(head, *build(head, samples, outputs, plan, bar), samples, validator.schema)
        else:
            _prepare(head, samples, outputs, validator.schema)
        if rest is not None or not is_first:
            epochs, rows = plan.epochs or head.predictor.params.epochs, plan.rows or len(samples.x)
            later = iter(chain([[]], repeat([samples])) if rest is None else rest)
            first = chain([] if is_first else [samples], next(later))
            bar.reset(rows * epochs)
            groups = map(in_pieces, chain([first], islice(later, epochs - 1)))
            _take_epochs(head, groups, validator, all_new=is_first)


def fit_loader(
    head: HeadEngine, loader: Loader, validator: BatchValidator, plan: TrainingPlan, cache: Any
) -> None:
    """With `cache=None`, its rows are read at once if they fit in memory, and else in groups.

    A model is built on the first of those, and then steps through the rest.
    """

    def group_rows(x: Tensor) -> int:
        bar.total = loader.rows
        bar.update(loader.rows_read - bar.n)
        size = int(_PEAK_COPIES * max(loader.rows or 0, loader.rows_read) * x[0].nbytes)
        if cache:
            require_memory(size, "Caching the features", "Pass cache=False, to read them anew.")
        if cache or (cache is None and fits(size, _CACHE_SHARE)):
            return 2**62
        return min(max(_GROUP_NUMBERS // x[0].numel(), _GROUP_ROWS[0]), _GROUP_ROWS[1])

    def epoch() -> Iterator[Samples]:
        before = 0
        for rows in loader.epoch(group_rows, "Shuffle the loader, or pass cache=True."):
            checked = checks.with_row_offset(before, partial(validator.check_values, rows))
            before += len(rows.x)
            if len((checked := checked.with_positive_weight()).x):
                yield checked

    with progress_bar(loader.rows, "features", show=plan.progress and cache is not False) as bar:
        if (first := next(others := epoch(), None)) is None:
            raise ValueError(_NOTHING_TO_FIT)
    if loader.exhausted and cache is not False and (loader.is_iterator or not plan.rereads):
        return fit(head, validator.sort_classes(first), validator, plan)
    loader.require_epochs(plan.epochs or 1)
    epochs = 1 if loader.is_iterator else plan.epochs
    plan = plan._replace(epochs=epochs, rows=loader.rows or STREAM_ROWS, steps=len(first.x))
    fit(head, first, validator, plan, chain([others], (epoch() for _ in count())))


def adopt_fit(
    head: HeadEngine, predictor: Predictor, error: float, samples: Samples, schema: Schema
) -> None:
    """Let the head become the model that has been trained on these rows."""
    rows, labels = len(samples.x), predictor.task.labels(samples.y)
    stream = Stream(Progress(rows=rows, searched=True, error=error))
    if predictor.task.is_multiclass:
        shares = stream.shares = ClassShares.empty(predictor.outputs)
        shares.add(labels.numpy(), predictor.step_factors(samples.weights()).cpu().numpy())
        shares.span[:], shares.pause[:] = rows, 0  # their order meant nothing
        shares.review(rows, labels.numpy())
    if room := head.options.memory:
        stream.memory = stream.memory.including(samples.x, labels, 0, room)
    head.commit(predictor, stream, schema)


def _prepare(head: HeadEngine, samples: Samples, outputs: int, schema: Schema) -> None:
    """Get ready for these rows: their outputs, the unit of their weights, and their classes."""
    review.end_window(head)
    predictor, stream = steps.ready_to_learn(head, samples.x, outputs)
    labels, classes = predictor.task.labels(samples.y), predictor.stats.classes
    if predictor.task.is_multiclass and classes is not None:
        counts = np.bincount(labels, minlength=outputs)
        if counts[stream.shares.count == 0].any():  # the mean so far knows nothing of these
            stream.progress.age = 0
        stream.shares.expect_only(counts, classes.labels.numpy())
    _, scale = normalised(samples.weights(), labels)
    head.commit(predictor._replace(weight_scale=scale), stream, schema)


def _take_epochs(
    head: HeadEngine, epochs: Epochs, validator: BatchValidator, all_new: bool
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

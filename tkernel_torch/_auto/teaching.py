"""A head's `teach` and `remove_outputs`."""

import copy

import numpy as np
import torch

from .._data.labels import output_indices
from .._data.samples import Samples
from .._torch import checks
from .correction import MAX_TAUGHT_ROWS, Correction, correct, is_rare
from .engine import HeadEngine
from .online.statistics import flush
from .online.steps import ready_to_learn
from .validation.schema import Schema

_MAX_HARM = 0.05  # of the accuracy or the explained variance on normal rows
_MAX_MISSED = 0.05  # of the taught rows
_MISSED_DEVIATIONS = 0.5  # the error at which a regression target counts as missed
_CAUSES = (
    "They contradict each other or what the head knows, or the model is too small for them. "
    "Check their targets, or reset() and fit() on all rows."
)


def teach(head: HeadEngine, samples: Samples, schema: Schema) -> None:
    samples, task = samples.with_positive_weight(), head.options.task
    if head.model.in_features is None:
        raise ValueError("teach corrects a trained head, and this one is not. Call fit() first.")
    if not 0 < len(samples.x) <= MAX_TAUGHT_ROWS:
        raise ValueError(
            f"teach takes from 1 to {MAX_TAUGHT_ROWS:,} rows, but got {len(samples.x):,}. For "
            "more, call fit() on them together with the earlier rows."
        )
    predictor, stream = ready_to_learn(head, samples.x, task.num_outputs(samples.y, 0))
    shares, labels = stream.shares, predictor.task.labels(samples.y)
    result = correct(predictor, stream, samples)
    _judge(result, len(labels))
    stream.taught = result.taught
    if task.is_multiclass:
        counts = np.bincount(labels, minlength=predictor.outputs)
        shares.add_taught(counts, is_rare(shares.count) & (counts > 0))
        stream.draws = type(stream).draws
    if room := head.options.memory:
        stream.memory = stream.memory.including(samples.x, labels, stream.progress.rows, room)
    stream.progress.rows += len(labels)
    head.commit(result.predictor, stream, schema)


def _judge(result: Correction, count: int) -> None:
    """Refuse a correction that harms normal rows, and warn of one that falls short."""
    predictor, task = result.predictor, result.predictor.task
    values = result.taught.values[-count:].to(predictor.like)
    y = predictor.as_steps(result.taught.y[-count:].to(values), None)[0]
    outputs, before, after = predictor.calibration(values), result.before, result.after
    if task.is_multiclass:
        missed, p = outputs.argmax(1) != y.argmax(1), before.softmax(1)
        harm = p.amax(1) - p.gather(1, after.argmax(1, keepdim=True))[:, 0]
    elif task.is_classification:
        missed = ((outputs > 0) != (y > 0.5)).any(1)
        harm = (((before > 0) != (after > 0)) * (2 * before.sigmoid() - 1).abs()).mean(1)
    else:
        missed = (values - y).abs().amax(1) > _MISSED_DEVIATIONS
        harm = ((after - before) / predictor.calibration.gain).square().mean(1)
    if len(harm) and (cost := harm.mean().item()) > _MAX_HARM:
        measure = "accuracy" if task.is_classification else "variance explained"
        raise ValueError(
            f"These rows would cost about {cost:.0%} of the {measure} on normal rows, so the head "
            f"is left as it was. {_CAUSES}"
        )
    if (wrong := int(missed.sum())) > _MAX_MISSED * count:
        checks.warn(f"{wrong} of the {count} taught rows are still answered wrongly. {_CAUSES}")


def remove_outputs(head: HeadEngine, which: object) -> None:
    flush(head)
    predictor, stream, schema = head.predictor, copy.deepcopy(head.stream), head.schema
    removed = output_indices(which, schema.classes, predictor.outputs)
    kept = [i for i in range(predictor.outputs) if i not in removed]
    if len(kept) < (least := predictor.task.min_outputs):
        raise ValueError(
            f"That would leave {len(kept)} output(s), but the head needs at least {least}. "
            "Keep more."
        )
    if not removed:
        return
    if schema.classes is not None:
        names = tuple(name for i, name in enumerate(schema.classes) if i not in removed)
        schema = schema._replace(classes=names)
    index = torch.tensor(kept, device="cpu")
    stream.select_outputs(index, multiclass=predictor.task.is_multiclass)

    head.removed_outputs = True
    head.write(lambda: head.commit(predictor.select_outputs(index), stream, schema))

"""A head's `teach` and `remove_outputs`."""

import torch

from .._data.samples import Samples
from .._torch import checks
from .correction import MAX_EXEMPLARS, Correction
from .engine import HeadEngine
from .online.stream import Phase, with_more_outputs
from .validation.labels import output_indices
from .validation.schema import Schema

_MAX_HARM = 0.05  # of the accuracy or the explained variance on normal rows
_MAX_MISSED = 0.05  # of the taught rows
_MISSED_DEVIATIONS = 0.5  # the error at which a regression target counts as missed


def teach(head: HeadEngine, samples: Samples, schema: Schema) -> None:
    samples, predictor = samples.with_positive_weight(), head.predictor
    if predictor.model.in_features is None:
        raise ValueError("teach corrects a trained head, and this one is not. Call fit() first.")
    if not 0 < len(samples.x) <= MAX_EXEMPLARS:
        raise ValueError(
            f"teach takes from 1 to {MAX_EXEMPLARS:,} rows, but got {len(samples.x):,}. For more, "
            "call fit() on them together with the earlier rows."
        )
    more = predictor.task.num_outputs(samples.y, 0) - predictor.outputs
    predictor, stream = with_more_outputs(predictor, head.stream, more)
    samples = samples.to(predictor.like)
    result = stream.corrected(predictor, samples)
    _warn_if_harmful(result, samples)
    stream = (
        stream.without_scores()
        .without_unscored_rows(head.options)
        ._replace(
            exemplars=result.exemplars,
            replay=stream.replay.offer(samples, head.options),
            class_counts=stream.class_counts.add(samples, predictor).flush(),
        )
    )
    head.commit(result.predictor, stream, schema)


def _warn_if_harmful(result: Correction, samples: Samples) -> None:
    predictor, task, count = result.predictor, result.predictor.task, len(samples.x)
    values, y = result.exemplars.values[-count:], predictor.targets(samples)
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
    faults = []
    if (wrong := int(missed.sum())) > _MAX_MISSED * count:
        faults.append(f"{wrong} of the {count} are still answered wrongly")
    if len(harm) and (cost := harm.mean().item()) > _MAX_HARM:
        measure = "accuracy" if task.is_classification else "variance explained"
        faults.append(f"they cost about {cost:.0%} of the {measure} on normal rows")
    if faults:
        checks.warn(
            f"These rows could not be taught without harm: {', and '.join(faults)}. They "
            "contradict each other or what the head knows, or the model is too small for them. "
            "Check their targets, or reset() and fit() on all rows."
        )


def remove_outputs(head: HeadEngine, which: object) -> None:
    predictor, stream, schema = head.predictor, head.stream, head.schema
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
    if stream.phase is not Phase.WARMING:
        stream = stream.steady()._replace(window=stream.window.cleared())
    stream = (
        stream.without_history()
        .without_unscored_rows(head.options)
        ._replace(position=0, class_counts=stream.class_counts.flush())
    )
    index = torch.tensor(kept, device="cpu")

    def commit() -> None:
        head.adopt(predictor.select_outputs(index), stream.select_outputs(index, predictor))
        head.schema, head.removed_outputs = schema, True

    head.write(commit)

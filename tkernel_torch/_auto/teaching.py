"""A head's `teach` and `remove_outputs`."""

import torch
from torch import Tensor

from .._data.samples import Samples
from .._torch import checks
from .._torch.guards import atomic_no_grad
from .engine import HeadEngine
from .online.lessons import KEPT_ROWS, Taught
from .online.stream import Stream
from .predictor import Predictor

_MOST_HARM = 0.05  # of normal rows' answers, or of the targets' variance, that a lesson may change
_MOST_MISSED = 0.05  # of a lesson's rows
_MISSED_DEVIATIONS = 0.5  # by which a taught value counts as missed


def teach(head: HeadEngine, samples: Samples) -> tuple[Predictor, Stream]:
    """The predictor and the stream that know these checked rows."""
    predictor, stream, options = head.predictor, head.stream, head.options
    samples = samples.with_positive_weight()
    if predictor.model.in_features is None:
        raise ValueError("teach corrects a trained head, and this one is not. Call fit() first.")
    if not 0 < len(samples.x) <= KEPT_ROWS:
        raise ValueError(
            f"teach takes from 1 to {KEPT_ROWS:,} rows, but got {len(samples.x):,}. For more, call "
            "fit() on them together with the earlier rows."
        )
    if (more := options.task.outputs(samples.y, 0) - predictor.model.out_features) > 0:
        wider = predictor.model.out_features + more
        predictor, stream = atomic_no_grad(
            lambda: (head.predictor.widened(wider), head.stream.widened(more))
        )
    samples = samples.to(predictor.like)
    result = stream.lesson(predictor, samples)
    _report(result, samples)
    replay = stream.replay.offer(samples, options.memory, options.task.has_classes)
    calibrator = stream.calibrator.counted(predictor, samples).settled().without_scores()
    return result.predictor, stream._replace(
        lessons=result.lessons, replay=replay, calibrator=calibrator
    )


def _report(result: Taught, samples: Samples) -> None:
    """Warn if the lesson was not learned, or at a cost."""
    predictor, task, count = result.predictor, result.predictor.task, len(samples.x)
    values, y = result.lessons.values[-count:], predictor.truth(samples).y
    outputs, before, after = predictor.readout(values), result.before, result.after
    if task.has_classes:
        missed = outputs.argmax(1) != y.argmax(1)
        chances = before.softmax(1)
        harm = chances.amax(1) - chances.gather(1, after.argmax(1, keepdim=True))[:, 0]
    elif task.calibrates:
        missed = ((outputs > 0) != (y > 0.5)).any(1)
        harm = (((before > 0) != (after > 0)) * (2 * before.sigmoid() - 1).abs()).mean(1)
    else:
        missed = (values - y).abs().amax(1) > _MISSED_DEVIATIONS
        harm = ((after - before) / predictor.readout.gain).square().mean(1)
    faults = []
    if (wrong := int(missed.sum())) > _MOST_MISSED * count:
        faults.append(f"{wrong} of its {count} rows are still answered wrongly")
    if len(harm) and (cost := harm.mean().item()) > _MOST_HARM:
        measure = "accuracy" if task.calibrates else "variance explained"
        faults.append(f"it cost about {cost:.0%} of the {measure} on normal rows")
    if faults:
        checks.warn(
            f"The lesson could not be learned without harm: {', and '.join(faults)}. It "
            "contradicts itself or what the head knows, or the model is too small for it. Check "
            "its targets, or reset() and fit() on all rows."
        )


def remove_outputs(head: HeadEngine, which: object) -> None:
    predictor, names, outputs = head.predictor, head.names, head.model.out_features
    gone = set(names.places(which, outputs))
    kept = [place for place in range(outputs) if place not in gone]
    if len(kept) < (least := predictor.task.fewest_outputs):
        raise ValueError(
            f"That would leave {len(kept)} output(s), but the head needs at least {least}. "
            "Keep more."
        )
    if not gone:
        return
    index: Tensor = torch.tensor(kept, device="cpu")
    if names.classes is not None:
        names = names._replace(
            classes=tuple(n for i, n in enumerate(names.classes) if i not in gone)
        )

    def change() -> None:
        head.adopt(
            predictor.narrowed(index),
            head.stream.narrowed(index, outputs, predictor.task.has_classes),
        )
        head.names, head.shrunk = names, True

    head.write(change)

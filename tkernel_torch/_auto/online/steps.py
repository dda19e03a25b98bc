"""Learning rows that end at a stream's next event, or before it."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._torch.transfer import move
from ..predictor import Predictor
from ..validation.batches import ValidatedBatch
from ..validation.options import Options
from .replay import Mode
from .scoring import PROBED
from .stream import Phase, Stream


def learner(
    predictor: Predictor, stream: Stream, arrival: ValidatedBatch, options: Options
) -> Callable[[], tuple[Tensor, Stream]]:
    """Check what is left to check. The function then learns, and gives the model's values before
    each step and the stream after the last."""
    rows, places = arrival.samples.x.shape[0], None
    if predictor.model.in_features is None:
        zeros = predictor.like.new_zeros(rows, predictor.model.out_features)
        return lambda: (zeros, kept(predictor, stream, arrival, None, options))
    mixed = arrival
    if stream.replay.size and (followed := _followed(stream, arrival, options)).any():
        steps = (
            torch.ones_like(followed) if arrival.steps is None else torch.from_numpy(arrival.steps)
        )
        seen = predictor.model.samples_seen + stream.uncounted
        samples, places = stream.replay.among(arrival.samples, seen + steps.cumsum(0), followed)
        mixed = ValidatedBatch(samples, None if arrival.plain else samples.weight.cpu().numpy() > 0)
        mode = Mode.ON if stream.replay.mode is Mode.ON else Mode.UNTIL_REVIEW
        uncounted = stream.uncounted - (len(samples.x) - rows)
        stream = stream._replace(replay=stream.replay._replace(mode=mode), uncounted=uncounted)
    learn = predictor.learner(mixed)

    def run() -> tuple[Tensor, Stream]:
        values = learn() if places is None else learn()[move(places, predictor.like.device)]
        return values, kept(predictor, stream, arrival, values, options)

    return run


def _followed(stream: Stream, arrival: ValidatedBatch, options: Options) -> Tensor:
    """The rows that old ones follow. Replay begins with the first sign of change, or new class."""
    samples, counts = arrival.samples, stream.calibrator.counts
    steps = torch.ones(len(samples.x), dtype=torch.bool, device="cpu")
    steps = steps if arrival.steps is None else torch.from_numpy(arrival.steps)
    if stream.replay.mode is not Mode.OFF:
        return steps
    if len(counts) == 0 or not options.validate:
        return steps & False
    return steps & ((steps & (counts[samples.classes().cpu()] == 0)).cumsum(0) > 0)


def kept(
    predictor: Predictor,
    stream: Stream,
    arrival: ValidatedBatch,
    values: Tensor | None,
    options: Options,
) -> Stream:
    """The stream with these rows counted, and with those in its window that will be needed."""
    steps, window = arrival.only_steps(arrival.samples), stream.window
    if (count := steps.x.shape[0]) == 0:
        return stream
    everything = stream.phase is not Phase.STEADY or options.memory
    wanted = count if everything else PROBED - stream.steps_to_event(options.warmup) + count
    if wanted > 0:
        scored = values is not None and stream.phase is not Phase.WARMING
        online = arrival.only_steps(values)[-wanted:] if scored else None
        window = window.appended(steps.take(slice(-wanted, None)), online)
    calibrator = stream.calibrator.counted(predictor, steps)
    return stream._replace(window=window, calibrator=calibrator, position=stream.position + count)

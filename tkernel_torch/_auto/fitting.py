"""A head's `fit`: the first builds its model, and later ones go on with it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._data.samples import Samples
from .._math.robust import row_hashes
from .._sgd.epochs import Averaging, shuffled
from .._sgd.model import TKernelSGD
from .._torch import checks
from .._torch.display import progress_bar
from ..maps import _chain as chains
from .build import Plan
from .calibration import FEWEST_SCORES, Calibration, held_out_again
from .engine import HeadEngine
from .input_stats import InputStats
from .measures import radii
from .online.calibrator import Calibrator
from .online.errors import ErrorHistory
from .online.scoring import PROBED
from .online.stream import Phase, Stream
from .predictor import Predictor, feature_links
from .search.columns import Columns
from .training import Report, Rereading, Scored, train
from .validation.loader import NOTHING_TO_FIT, Source

_PROFILED_ROWS = 2048
# Classes are absent from a further fit if they held this share of the earlier rows, and would have
# had so many of the new ones.
_LEAST_ABSENT_SHARE, _CLEARLY_ABSENT = 0.005, 8
Watch = Callable[[TKernelSGD], object]  # sees the model after each span


def fit(
    head: HeadEngine,
    data: Samples | Source,
    epochs: int | None,
    generator: torch.Generator | None,
    progress: bool,
    steps: int | None = None,
    watch: Watch | None = None,
    aside: int = 0,
) -> None:
    """Learn `data`. If the rows are all at hand, `steps` and `aside` are as in `Plan`."""
    options, stream = head.options, head.stream
    source = data if isinstance(data, Source) and data.whole is None else None
    samples = data.with_positive_weight() if isinstance(data, Samples) else data.first
    if samples is None or len(samples.x) == 0:
        raise ValueError(NOTHING_TO_FIT)
    epochs = 1 if source is not None and not source.repeats else epochs
    outputs = options.task.outputs(samples.y, head.model.out_features)
    head.require_room(len(samples.x), samples.x, outputs)
    replay, keys = stream.replay, []

    def note(rows: Samples) -> None:
        nonlocal replay
        replay = replay.offer(rows, options.memory, options.task.has_classes)
        keys.append(row_hashes(rows.x))

    replay = replay.offer(
        stream.window.latest(stream.position), options.memory, options.task.has_classes
    )
    if source is None:
        note(samples)
    else:
        source.tap = note
    with progress_bar(
        progress, None, "choosing settings" if stream.phase is Phase.WARMING else "fit"
    ) as bar:
        if stream.phase is Phase.WARMING:
            plan = Plan(len(samples.x), epochs, steps, aside=aside)
            predictor, stream = _first(head, samples, source, outputs, plan, generator, bar, watch)
        else:
            predictor, stream = _further(head, samples, source, outputs, epochs, generator, bar)
    stream = stream._replace(
        window=stream.window.cleared(),
        calibrator=stream.calibrator.settled().having_fitted(torch.cat(keys)),
        replay=replay._replace(gained=stream.replay.gained),
        phase=Phase.STEADY,
        reason="",
        position=0,
    )
    new = stream.with_lessons_kept(predictor)
    head.write(lambda: head.adopt(*new))


def _first(
    head: HeadEngine,
    samples: Samples,
    source: Source | None,
    outputs: int,
    plan: Plan,
    generator: torch.Generator | None,
    bar: Any,
    watch: Watch | None,
) -> tuple[Predictor, Stream]:
    """It takes over the rows of a warm-up."""
    warm_up = head.stream.window.rows.without_padding()
    device = "cpu" if generator is None else generator.device
    earlier = head.samples_seen - head.stream.window.size
    samples = samples.after(warm_up) if len(warm_up.x) else samples
    if source is not None:
        source.first = samples
    elif not plan.aside:
        samples = samples.merge_duplicates()  # or held-out rows would have been learned
    plan = plan._replace(
        rows=source.rows if source is not None and source.bounded else len(samples.x)
    )
    seed = int(torch.randint(2**62, (), generator=generator, device=device))

    def announce(predictor: Predictor, steps: int) -> Report:
        choice = predictor.choice
        bar.set_description(f"degree {choice.degree}, {choice.components} components", False)
        bar.reset(plan.rows and steps)
        return lambda rows: (bar.update(rows), watch and watch(predictor.model))

    own = torch.Generator().manual_seed(seed)
    built = head.builder.build(source or samples, outputs, plan, own, announce)
    return built.predictor, head.stream.begun(
        built, earlier + built.predictor.model.samples_seen, True
    )


def _further(
    head: HeadEngine,
    samples: Samples,
    source: Source | None,
    outputs: int,
    epochs: int | None,
    generator: torch.Generator | None,
    bar: Any,
) -> tuple[Predictor, Stream]:
    """Rows that the model has not learned before calibrate it anew."""
    predictor, before = head.predictor, head.stream.calibrator
    epochs = epochs or predictor.choice.epochs
    rows = len(samples.x) if source is None else source.rows
    bar.reset(rows and rows * epochs)
    head.notices.on_targets(predictor, samples.y)
    if len(samples.x) >= PROBED // 2:
        squares = radii(predictor.points(samples.subsample(PROBED)), predictor.choice)
        head.notices.on_features(head.stream.monitor.inputs.change_of_scale(squares))
    if source is None:
        _heed_absent_classes(head, predictor.task.counts(samples, outputs).cpu())
    if not predictor.profile.cloud.known:  # a head of an earlier release
        predictor = predictor._replace(profile=profile_of(predictor, samples))
    new = before.surely_new(keys := row_hashes(samples.x))
    _, places, counts = keys.unique(return_inverse=True, return_counts=True)
    candidates = (new & (counts[places] == 1)).nonzero()[:, 0]
    wanted = min(held_out_again(rows or len(keys)), len(keys) // 4)
    held = candidates[shuffled(len(candidates), generator).cpu()[:wanted]]
    held = held if len(held) >= 2 * FEWEST_SCORES else held[:0]
    distances = predictor.distances(samples.take(held).x).cpu()
    if source is None:
        head.write(lambda: head.add_outputs(outputs - head.model.out_features))
        predictor = head.predictor._replace(profile=predictor.profile)
        averaging = Averaging() if epochs == 1 else None
        scored = train(
            predictor, samples, None, epochs * len(keys), held, generator, bar.update, averaging
        )
        calibrator = head.stream.calibrator.counted(predictor, samples)
    else:
        training = Rereading(predictor, source, partial(Predictor.points, check=True), generator)
        scored, predictor = training.train(epochs, held, bar.update), training.predictor
        _heed_absent_classes(head, source.counts)
        calibrator = before.widened(predictor.model.out_features - head.model.out_features)
        if len(calibrator.counts):
            calibrator = calibrator.settled(
                calibrator.arrived.cpu() + source.counts / predictor.weight_scale
            )
    checks.checked(predictor.engine.require_finite, True)
    stream = head.stream.widened(predictor.model.out_features - head.model.out_features)
    calibrator = calibrator.settled()
    if scored is not None:
        predictor = _recalibrated(predictor, scored, calibrator, distances)
        monitor = stream.monitor._replace(errors=ErrorHistory([]), nature="unknown")
        stream, calibrator = stream._replace(monitor=monitor), calibrator.without_scores()
    return predictor, stream._replace(calibrator=calibrator)


def _heed_absent_classes(head: HeadEngine, new: Tensor) -> None:
    """Warn if rows with these counts of classes lack some that chance would have brought."""
    known = head.stream.calibrator.settled().counts
    if len(known):
        absent = (new[: len(known)] == 0) & (known > 0)
        share = (known[absent].sum() / known.sum()).item()
        if share > _LEAST_ABSENT_SHARE and (share * new.sum() > _CLEARLY_ABSENT or share > 0.5):
            head.notices.on_absent_classes(absent.nonzero()[:, 0].tolist(), head.names.classes)


def profile_of(predictor: Predictor, samples: Samples) -> InputStats:
    examples = samples.subsample(_PROFILED_ROWS).x
    features = chains.apply_in_chunks(
        feature_links(predictor.model.input_map)[0], examples, predictor.like
    )
    view = Columns(features, _PROFILED_ROWS // 8, may_be_wild=True).view(
        "unscaled" if predictor.has_map else "deviation"
    )
    return InputStats.of(
        view.cloud(torch.zeros(0, device="cpu")), examples.cpu(), predictor.like.dtype
    )


def _recalibrated(
    predictor: Predictor, scored: Scored, calibrator: Calibrator, distances: Tensor
) -> Predictor:
    values, truth = scored.on_host(predictor)
    new = predictor.calibrated(values, truth, calibrator.counts).profiled(values, truth, distances)
    if len(calibrator.fitted) or not predictor.task.calibrates:
        return new
    # No record tells whether these rows were learned before, so they may only lower confidence.
    excess = (new.readout.gain.mean() / predictor.readout.gain.mean()).clamp(min=1)
    return new._replace(readout=Calibration(*(part / excess for part in new.readout)))

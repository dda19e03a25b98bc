"""The end of a window: the calibration and the map follow the statistics, and the mean forgets."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._math.robust import are_alike
from ..._torch.guards import in_full_precision
from ..._torch.transfer import to_host
from ..calibration import Calibration, newton_step
from ..correction import correct, is_forgetting
from ..diagnostics.class_stats import ClassStats
from ..engine import HeadEngine
from ..predictor import Predictor
from ..running.columns import OUTLIER_DEVIATIONS
from ..running.stream import Stream
from ..search.presets import STREAM_STEP
from .maps import after_renewal, move_map
from .statistics import SCORED_ROWS, flush, inlier_bounds, sampled_rows

_MIN_WINDOW, _MAX_WINDOW = 64, 256  # shorter ones are for a young head
_EVIDENCE_DECAY = 0.7  # for each window
_STD_ERRORS = 1.5  # that the line search takes off its slope
_AVERAGED_SHARE = 0.35  # of the steps since the latest renewal, at most
# A renewal needs the error to rise by this share, by this much, and by so many standard errors.
_MIN_RISE_SHARE, _MIN_RISE, _RISE_STD_ERRORS = 0.5, 0.01, 4.0
_CALIBRATED_ROWS = 1024
_AXES, _WARMUPS_PER_AXES = 256, 8
_KEPT_SCORES, _LISTED_RENEWALS = (64, 2048), 100


def begin_window(stream: Stream, averaged: float) -> None:
    """Windows are about as long as the mean. They end at multiples of a power of two, as most
    batches do."""
    progress = stream.progress
    length = min(max(averaged, min(progress.age / 4, _MIN_WINDOW), 1), _MAX_WINDOW)
    length = 2 ** int(math.log2(length))
    progress.window, progress.position = length - progress.steps % length, 0
    stream.draws = Stream.draws


def end_window(head: HeadEngine, *, again: bool = False) -> None:
    """Review the steps so far, if there are any."""
    if head.stream.progress.position:
        head.write(lambda: review(head, again=again))


def review(head: HeadEngine, *, again: bool = False) -> None:
    """Call this through `head.write`. With `again`, the window's rows had been learned before."""
    stream, progress, share = head.stream, head.stream.progress, 0.0
    calibration, sampled = flush(head), sampled_rows(head)
    progress.age += progress.position
    progress.steps += progress.position
    if not again and head.predictor.stats.classes is not None:
        share = in_full_precision(head.like.device, lambda: _decide(head, calibration, sampled))
    engine, longest = head.predictor.engine, _AVERAGED_SHARE * progress.age
    # While missing classes are drawn, average over fewer steps, so that the newest classes count.
    longest *= math.sqrt(stream.shares.real_share())
    count = max(round(min(engine.space.averaged * math.sqrt(1 - share), longest)), 1)
    engine.write(lambda: engine.space.discount_average(count, share))
    begin_window(stream, count)


def _decide(head: HeadEngine, calibration: Calibration, sampled: int) -> float:
    """Returns the share of the way that the mean should go towards the last iterate."""
    predictor, stream, warmup = head.predictor, head.stream, head.options.warmup
    progress, shares, targets, like = stream.progress, stream.shares, stream.targets, head.like
    steps = progress.position
    eps = torch.finfo(like.dtype).eps
    classes = predictor.stats.measured_classes()
    scale = predictor.weight_scale
    if stream.newton.size:
        calibration = newton_step(calibration, stream.newton, shares.usual_counts(progress.window))
        decay = math.exp(-min(steps, SCORED_ROWS) / min(progress.age / 8, _CALIBRATED_ROWS))
        stream.newton *= decay
        stream.newton[..., -1] = 0
    if stream.weights[0]:  # go half way (geometrically) to sum(weight^2) / sum(weight)
        scale, stream.weights[:] = scale * math.sqrt(stream.weights[1] / stream.weights[0]), 0

    # Forget more slowly while classes are missing, since no new rows replace their statistics.
    decay = math.exp(-sampled * shares.real_share() / warmup)
    stream.inputs.review(decay, eps)
    shares.review(steps, classes.labels.numpy())
    jumped = targets.review(math.exp(-steps / warmup), eps, may_collapse=False).any()
    searched, share = progress.searched, _forget(head, jumped=bool(jumped))
    predictor = predictor._replace(calibration=calibration, weight_scale=scale)
    if searched and not progress.searched:
        predictor = after_renewal(predictor, stream, head.options.settings.get("step", STREAM_STEP))
    if targets.table.size:
        predictor = _in_new_units(predictor, stream)

    # If all columns start afresh, so do the classes, and the map waits for the next window.
    afresh = not (stream.inputs.count.any() or shares.missing.any())
    new_axes = progress.age >= progress.next_axes and not afresh
    classes = classes.decayed(0, 1e-9) if afresh else _decayed(classes, head, decay, new_axes)
    stats, kept = predictor.stats, int(np.clip(progress.age // 8, *_KEPT_SCORES))
    stats = stats._replace(reference=stats.reference[-kept:], residuals=stats.residuals[-kept:])
    stats, calibration = stats._replace(classes=classes), predictor.calibration.to(like)
    predictor = predictor._replace(stats=stats, calibration=calibration)
    if not (progress.searched or afresh):
        move_map(predictor, stream, new_axes=new_axes)
    head.adopt(predictor)
    if new_axes or progress.age % warmup < steps:
        keep_taught_rows(head)
    return share


def _forget(head: HeadEngine, *, jumped: bool) -> float:
    """The line search: regress the mean's residuals on the last iterate less the mean.

    If the error has risen markedly, the head is renewed: it counts as young again, so that its mean
    restarts, its windows are short and its axes are soon found anew.
    """
    stream, progress = head.stream, head.stream.progress
    rows, error, error_squares, slope, slope_squares, curvature = stream.evidence
    share = (slope - _STD_ERRORS * math.sqrt(slope_squares)) / max(curvature, 1e-300)
    # `fit` may bring rows that the last iterate knows better only because it has learned them.
    share = float(np.clip(share, 0, 1)) * progress.streaming
    stream.evidence *= _EVIDENCE_DECAY * np.repeat([1, 1 - share], 3)
    usual, steps = progress.error, progress.position
    noise = _RISE_STD_ERRORS * math.sqrt(error_squares)
    needed = max(_MIN_RISE_SHARE * usual * rows, _MIN_RISE * rows, noise)
    if (usual and error - usual * rows > needed) or (jumped and progress.searched):
        reason = "the targets moved" if jumped else "the error on new rows rose"
        entry = {"sample": head.samples_seen, "action": "new mean", "reason": reason}
        logging.getLogger("tkernel_torch").info("The head was %s.", *summary([entry]))
        progress.renewals = [*progress.renewals, entry][-_LISTED_RENEWALS:]
        progress.age, progress.next_axes, progress.searched, usual = steps, 0, False, 0
        stream.taught, stream.memory = Stream.taught, stream.memory.outdated()
    if rows:
        rate = min(steps / min(progress.age, head.options.warmup), 1) if usual else 1
        progress.error = float(usual + rate * (error / rows - usual))
    return share


def _in_new_units(predictor: Predictor, stream: Stream) -> Predictor:
    """Let a regression's offset follow the targets, and its gain if that is far off."""
    targets = stream.targets
    gain, offset = (t.double().numpy() for t in to_host(*predictor.calibration))
    if not stream.progress.searched:
        is_off, offset = np.abs(np.log2(targets.spread / gain)) > 1, targets.centre
        if is_off.any():  # the function stays, unless an outlier had made it far too large
            factors = torch.from_numpy(np.where(is_off, (gain / targets.spread).clip(max=4), 1))
            predictor = predictor.with_model_changed(lambda space: space.scale_outputs(factors))
            stream.progress.error, stream.evidence[:] = 0.0, 0
        gain = np.where(is_off, targets.spread, gain)
    limit = np.nan_to_num(targets.limit / gain, posinf=OUTLIER_DEVIATIONS).max()
    units = Calibration(*(torch.tensor(part, device="cpu") for part in (gain, offset)))
    return predictor._replace(calibration=units, target_limit=float(limit))


def _decayed(classes: ClassStats, head: HeadEngine, decay: float, new_axes: bool) -> ClassStats:
    """Decayed, and without the means that an outlier or an earlier scale has left far out."""
    stream, progress, params = head.stream, head.stream.progress, head.predictor.params
    missing = torch.from_numpy(np.r_[stream.shares.missing, 0] > 0)[classes.labels, None]
    limits = inlier_bounds(stream, classes.means)
    bounds = classes.bounds if missing.any() else classes.bounds.clamp(*limits)
    means = classes.means.where(missing, classes.means.clamp(*limits))
    classes = replace(classes, means=means, bounds=bounds).decayed(decay)
    if not new_axes:
        return classes
    progress.next_axes = progress.age + min(progress.age, _WARMUPS_PER_AXES * head.options.warmup)
    progress.one_unit = params.columns == "unscaled" and are_alike(np.sqrt(stream.inputs.variance))
    rank = min(len(stream.units), max(_AXES, params.components), 2 * progress.rows + 16)
    factors, std = torch.from_numpy(1 / stream.units), torch.from_numpy(stream.inputs.spread)
    return classes.with_new_axes(factors, std, rank)


def keep_taught_rows(head: HeadEngine) -> None:
    """Teach them again if the model has begun to forget them."""
    predictor, stream = head.predictor, head.stream
    if is_forgetting(predictor, stream.taught):
        result = correct(predictor, stream)
        head.write(lambda: head.adopt(result.predictor))
        stream.taught = result.taught


def summary(renewals: list[dict[str, Any]]) -> list[str]:
    """For a repr or a log: the latest renewal, if there was one."""
    return ["renewed ({action} at sample {sample:,}: {reason})".format(**r) for r in renewals[-1:]]

"""All saving and loading of a head, but for its inner model, which saves itself.

The keys are those of the file format, and so do not follow renamings in the code.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data.samples import Samples
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of
from .._storage.module import adopt
from .._storage.records import CheckpointError, damaged, read_record, require_shapes
from .._torch.transfer import move
from .buffer import SampleBuffer
from .calibration import Calibration
from .diagnostics.class_stats import UNLABELLED, ClassStats
from .diagnostics.input_stats import InputStats, ValueRange
from .hyperparameters import Hyperparameters, checked_settings
from .online.class_counts import ClassCounts
from .online.drift import DriftDetector, InputShift
from .online.errors import ErrorHistory
from .online.replay import ReplayBuffer, ReplayMode
from .online.scoring import WindowScores
from .online.stream import Phase, Stream
from .predictor import Predictor
from .scores import ValidationScores
from .validation.options import Options
from .validation.schema import Schema
from .validation.tasks import Task

_CLASS_FIELDS = tuple(ClassStats.__dataclass_fields__)


@dataclass
class HeadState:
    arguments: dict  # the constructor's, from which `load_into` builds the head again
    weight: Tensor  # empty; it makes a loader that expects `nn.Linear` fail, and not start afresh
    # `Predictor`
    task: str
    choice: dict  # its hyperparameters
    trials: list
    weight_scale: float
    target_limit: float
    gain: Tensor
    offset: Tensor
    # `InputStats`
    class_labels: Tensor
    class_counts: Tensor
    class_means: Tensor
    class_scatters: Tensor
    class_bounds: Tensor
    class_factors: Tensor
    class_directions: Tensor
    class_variances: Tensor
    profile: dict
    profile_signs: Tensor
    profile_errors: Tensor
    profile_inputs: Tensor
    profile_bounds: Tensor
    # `HeadEngine`
    names: dict  # its schema
    shrunk: int  # whether outputs were removed
    # `Stream`
    stream: dict
    window_x: Tensor
    window_y: Tensor
    window_weight: Tensor
    window_online: Tensor
    scored_outputs: Tensor  # (3, n, C): the mean's values, the targets, the last iterate's values
    scored_rows: Tensor  # (2, n): weights and radii
    scored_distances: Tensor
    scored_strays: Tensor
    monitor: dict  # its drift detector
    monitor_strays: Tensor
    calibrator_counts: Tensor
    calibrator_arrived: Tensor
    calibrator_values: Tensor  # the recent scores, oldest first
    calibrator_targets: Tensor  # (n, 1 + C): their weights, then their targets
    calibrator_distances: Tensor
    calibrator_fitted: Tensor
    replay: dict
    replay_x: Tensor
    replay_y: Tensor
    replay_weight: Tensor
    replay_keys: Tensor
    lessons_x: Tensor  # its exemplars
    lessons_y: Tensor
    lessons_weight: Tensor
    lessons_values: Tensor


def save_head(
    predictor: Predictor, stream: Stream, schema: Schema, arguments: dict, *, removed_outputs: bool
) -> HeadState:
    return HeadState(
        arguments=arguments,
        weight=predictor.like.new_zeros(0),
        task=predictor.task.name,
        choice=predictor.params._asdict(),
        trials=list(predictor.trials),
        weight_scale=predictor.weight_scale,
        target_limit=predictor.target_limit,
        gain=predictor.calibration.gain,
        offset=predictor.calibration.offset,
        names=save_schema(schema),
        shrunk=int(removed_outputs),
        **save_stats(predictor.stats),
        **_save_stream(stream),
    )


def load_params(state: HeadState, task: Task) -> Hyperparameters:
    if state.task != task.name:
        raise CheckpointError(
            f"The checkpoint has task={state.task!r}, but this head has {task.name!r}. "
            "Build it as it was when saved, or use save() and TKernelHead.load()."
        )
    return Hyperparameters(**checked_settings(state.choice, task.losses))


def load_predictor(state: HeadState, model: TKernelSGD, options: Options) -> Predictor:
    """`model` must have been loaded already."""
    like, outputs = engine_of(model).space.like, model.out_features
    if {state.gain.shape, state.offset.shape} - {(), (outputs,)} or min(
        state.weight_scale, state.target_limit
    ) <= 0:
        raise damaged("its gain, its offset or its scale of weights is impossible")
    if not isinstance(state.trials, list) or not all(isinstance(t, dict) for t in state.trials):
        raise damaged("its trials cannot be read")
    require_shapes(state, profile_errors=(len(state.profile_errors), outputs))
    require_shapes(state, profile_bounds=(2, model.in_features))
    if ((state.class_labels < UNLABELLED) | (state.class_labels >= outputs)).any():
        raise damaged("its class statistics are of other classes")
    return Predictor(
        model=model,
        calibration=Calibration(gain=state.gain, offset=state.offset).to(like),
        task=options.task,
        params=load_params(state, options.task),
        has_map=options.refitted is not None,
        weight_scale=state.weight_scale,
        target_limit=state.target_limit,
        trials=tuple(state.trials),
        stats=load_stats(state, like.dtype),
    )


def save_schema(schema: Schema) -> dict[str, Any]:
    parts = {
        "classes": schema.classes,
        "columns": schema.columns,
        "row": schema.row_shape,
        "dims": schema.dims,
    }
    return {key: None if part is None else list(part) for key, part in parts.items()}


def load_schema(record: dict[str, Any]) -> Schema:
    def read(key: str, kind: type) -> tuple[Any, ...] | None:
        if not all(isinstance(item, kind) for item in record.get(key) or ()):
            raise damaged("its names cannot be read")
        return None if record.get(key) is None else tuple(record[key])

    return Schema(
        classes=read("classes", str),
        columns=read("columns", str),
        row_shape=read("row", int),
        dims=read("dims", str),
    )


def save_stats(stats: InputStats) -> dict[str, Any]:
    nothing = stats.reference.new_empty(0)
    return {f"class_{name}": getattr(stats.classes, name, nothing) for name in _CLASS_FIELDS} | {
        "profile_bounds": stats.bounds,
        "profile_signs": stats.reference,
        "profile_errors": stats.residuals,
        "profile_inputs": stats.moments,
        "profile": {
            "rows": stats.rows,
            "shape": list(stats.row_shape),
            "extent": list(stats.value_range or ()),
            "score": [] if stats.score is None else [stats.score],
        },
    }


def load_stats(state: Any, dtype: torch.dtype) -> InputStats:
    """`state` has the entries of `save_stats` as attributes."""
    parts = {name: getattr(state, f"class_{name}").cpu().clone() for name in _CLASS_FIELDS}
    classes = ClassStats(**parts | {"labels": parts["labels"].long()})
    count = len(classes.labels)
    width = len(classes.factors)
    axes = classes.directions.shape[-1]
    own = classes.scatters.shape[-1]
    shapes = [
        (count,),
        (count,),
        (count, width),
        (count, own, own),
        (2, width),
        (width,),
        (width, axes),
        (axes + 1,),
    ]
    require_shapes(
        state, **{f"class_{k}": shape for k, shape in zip(_CLASS_FIELDS, shapes, strict=True)}
    )
    positive = torch.cat([classes.counts, classes.factors, classes.variances]) > 0
    require_shapes(state, profile_signs=(len(state.profile_signs), 2))
    record = read_record(state.profile, rows=int, shape=list, extent=list, score=list)
    require_shapes(state, profile_inputs=(2, math.prod(record.shape)))
    if (
        len(record.extent) not in (0, 4)
        or len(record.score) > 1
        or not positive.all()
        or own > axes
    ):
        raise damaged("its input statistics cannot be read")
    return InputStats(
        classes=classes if count else None,
        rows=record.rows,
        bounds=state.profile_bounds,
        moments=state.profile_inputs,
        row_shape=tuple(record.shape),
        value_range=ValueRange._make(record.extent) if record.extent else None,
        reference=state.profile_signs,
        residuals=state.profile_errors,
        score=record.score[0] if record.score else None,
    ).to(dtype)


def _save_rows(prefix: str, buffer: SampleBuffer) -> dict[str, Any]:
    """Copies, since a view would take the spare capacity along."""
    return {f"{prefix}_{name}": part.clone() for name, part in buffer.rows._asdict().items()}


def _load_rows(state: HeadState, prefix: str, model: TKernelSGD) -> Samples:
    names = [f"{prefix}_{name}" for name in Samples._fields]
    rows = Samples._make(getattr(state, name) for name in names)
    n, found = rows.x.shape[:1], rows.x.shape[1:]
    row_shape = found if math.prod(found) == model.in_features else (model.in_features,)
    are_labels = state.task == "multiclass" and not rows.y.is_floating_point()
    y_shape = n if are_labels or rows.y.shape == n == (0,) else (*n, model.out_features)
    require_shapes(state, **dict(zip(names, ((*n, *row_shape), y_shape, n), strict=True)))
    like = engine_of(model).space.like
    y = rows.y.to(like.dtype if rows.y.is_floating_point() else torch.int64, copy=True)
    return Samples(x=adopt(rows.x, like), y=move(y, like.device), weight=adopt(rows.weight, like))


def _save_stream(stream: Stream) -> dict[str, Any]:
    drift, replay, waiting = stream.drift, stream.replay, stream.window_scores
    scores = ValidationScores._make(part.flip(0) for part in stream.scores)
    weighted = (
        torch.cat([scores.weight[:, None], scores.targets], 1) if scores.size else scores.weight
    )
    return {
        "stream": {
            "phase": stream.phase.value,
            "reason": stream.reason,
            "level": stream.earlier_error,
            "position": stream.position,
            "uncounted": stream.uncounted,
            "renewed": stream.renewal_count,
            "renewals": list(stream.renewals),
        },
        **_save_rows("window", stream.window),
        "window_online": stream.window.values,
        "scored_outputs": torch.stack(
            [waiting.scores.values, waiting.scores.targets, waiting.last_values]
        ),
        "scored_rows": torch.stack([waiting.scores.weight, waiting.radii]),
        "scored_distances": waiting.scores.distances,
        "scored_strays": waiting.out_of_range,
        "monitor": {
            "quartiles": drift.inputs.quartiles,
            "errors": drift.errors.entries,
            "quiet": drift.quiet_steps,
            "nature": drift.regime,
            "suspects": list(drift.suspects),
            "streak": drift.streak,
        },
        "monitor_strays": drift.inputs.violations,
        "calibrator_counts": stream.class_counts.total,
        "calibrator_arrived": stream.class_counts.pending,
        "calibrator_values": scores.values,
        "calibrator_targets": weighted,
        "calibrator_distances": scores.distances,
        "calibrator_fitted": stream.fitted_hashes,
        "replay": {
            "mode": replay.mode.value,
            "offered": replay.offered,
            "gained": replay.gained,
            "classes": replay.classes,
        },
        **_save_rows("replay", replay.buffer),
        "replay_keys": replay.buffer.keys,
        **_save_rows("lessons", stream.exemplars),
        "lessons_values": stream.exemplars.values,
    }


def load_stream(state: HeadState, model: TKernelSGD) -> Stream:
    like, outputs = engine_of(model).space.like, model.out_features
    on_host = like.new_empty(0, device="cpu")
    counters = dict.fromkeys(["position", "uncounted", "renewed"], int)
    record = read_record(
        state.stream, ("uncounted",), phase=str, reason=str, level=float, renewals=list, **counters
    )
    if any(entry.keys() != {"sample", "action", "reason"} for entry in record.renewals):
        raise damaged("its renewals cannot be read")
    window, exemplars = _load_rows(state, "window", model), _load_rows(state, "lessons", model)
    require_shapes(state, window_online=(*state.window_online.shape[:1], outputs))
    require_shapes(state, lessons_values=(len(exemplars.x), outputs))
    require_shapes(state, calibrator_counts=(outputs,), calibrator_arrived=(outputs,))
    return Stream(
        window=SampleBuffer.of(window, values=adopt(state.window_online, like)),
        window_scores=_load_window_scores(state, model, on_host),
        exemplars=SampleBuffer.of(exemplars, values=adopt(state.lessons_values, like)),
        replay=_load_replay(state, model),
        drift=_load_drift(state, model.in_features, on_host),
        class_counts=ClassCounts(
            total=adopt(state.calibrator_counts.cpu(), on_host),
            pending=adopt(state.calibrator_arrived.cpu(), on_host),
        ),
        scores=_load_scores(state, outputs, like.dtype),
        fitted_hashes=state.calibrator_fitted.to("cpu", torch.int64).flatten().unique(),
        phase=Phase(record.phase),
        reason=record.reason,
        earlier_error=record.level,
        position=record.position,
        uncounted=record.uncounted,
        renewal_count=record.renewed,
        renewals=tuple(record.renewals),
    )


def _load_window_scores(state: HeadState, model: TKernelSGD, on_host: Tensor) -> WindowScores:
    if (n := state.scored_rows.shape[-1]) == 0:
        return WindowScores.empty(on_host.dtype)
    require_shapes(
        state,
        scored_outputs=(3, n, model.out_features),
        scored_rows=(2, n),
        scored_strays=(model.in_features,),
    )
    require_shapes(state, scored_distances=(n,))
    (values, targets, last), (weight, radii) = state.scored_outputs, state.scored_rows
    scores = ValidationScores(values, targets, weight, state.scored_distances)
    return WindowScores(scores, last, radii, state.scored_strays).map(
        lambda t: adopt(t.cpu(), on_host)
    )


def _load_replay(state: HeadState, model: TKernelSGD) -> ReplayBuffer:
    rows = _load_rows(state, "replay", model)
    require_shapes(state, replay_keys=rows.x.shape[:1], replay_weight=rows.x.shape[:1])
    record = read_record(state.replay, mode=str, offered=int, gained=int, classes=int)
    return ReplayBuffer(
        buffer=SampleBuffer.of(rows, keys=state.replay_keys.to("cpu", torch.int64, copy=True)),
        mode=ReplayMode(record.mode),
        offered=record.offered,
        gained=record.gained,
        classes=record.classes,
    )


def _load_drift(state: HeadState, width: int | None, on_host: Tensor) -> DriftDetector:
    require_shapes(state, monitor_strays=(width,))
    lists = dict.fromkeys(["quartiles", "errors", "suspects"], list)
    record = read_record(state.monitor, (), quiet=int, nature=str, streak=int, **lists)
    errors, quartiles = np.array(record.errors, float), np.array(record.quartiles, float)
    bad_errors = len(errors) and (errors.shape[1:] != (7,) or errors[:, 0].min() <= 0)
    if bad_errors or quartiles.shape not in ((0,), (2,)):
        raise damaged("the history of its stream cannot be read")
    return DriftDetector(
        inputs=InputShift(
            violations=adopt(state.monitor_strays.cpu(), on_host), quartiles=record.quartiles
        ),
        errors=ErrorHistory(record.errors),
        quiet_steps=record.quiet,
        regime=record.nature,
        suspects=tuple(record.suspects),
        streak=record.streak,
    )


def _load_scores(state: HeadState, outputs: int, dtype: torch.dtype) -> ValidationScores:
    n = state.calibrator_values.shape[:1]
    require_shapes(state, calibrator_values=(*n, outputs), calibrator_targets=(*n, 1 + outputs))
    if state.calibrator_distances.ndim != 1 or len(state.calibrator_distances) > sum(n):
        raise damaged("the shape of its calibrator_distances is wrong")
    if n == (0,):
        return ValidationScores.empty(dtype)
    values, weighted, distances = (
        part.to("cpu", dtype).flip(0)
        for part in (state.calibrator_values, state.calibrator_targets, state.calibrator_distances)
    )
    return ValidationScores(
        values=values, targets=weighted[:, 1:], weight=weighted[:, 0], distances=distances
    )

"""All saving and loading of a head, but for its inner model, which saves itself.

The keys are those of the file format, and so do not follow renamings in the code.
"""

import math
from dataclasses import asdict, fields, make_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._storage.records import CheckpointError, damaged, read_record, require_shapes
from ..maps import Stereographic
from ..maps._asinh import AsinhScaler
from .calibration import Calibration
from .diagnostics.class_stats import UNLABELLED, ClassStats
from .diagnostics.input_stats import InputStats
from .engine import HeadEngine
from .hyperparameters import Hyperparameters, checked_settings
from .predictor import Predictor
from .running.replay import Memory
from .running.stream import Progress, Stream, TaughtRows
from .validation.schema import Schema
from .validation.tasks import Task

# Each tensor's sizes: C outputs, I input columns, W features, and any that agree among themselves.
# `stream_*` are the bits of float64 arrays, held as int64, since MPS has no float64.
_SHAPES = {
    "class": "labels K, counts K, means K W, scatters K m m, bounds 2 W, sketch W k, squares W, "
    "freedom, factors W, directions W k, variances v",
    "profile": "bounds 2 I, inputs 2 I, signs s 2, errors e C",
    "stream": "shares 7 C, inputs 11 W, targets 11 C, evidence 6, weights 2, newton p q u",
    "draws": "x d W, y d",
    "replay": "x r ..., y r, keys r",
    "lessons": "x t ..., y t C, values t C",
}
_ENTRIES = [(group, *e.split()) for group, text in _SHAPES.items() for e in text.split(",")]
_TENSORS = {f"{group}_{name}": sizes for group, name, *sizes in _ENTRIES}
_RECORDS = "arguments", "choice", "maps", "names", "notes", "profile", "stream"
_OTHERS = {"task": str, "trials": list, "weight_scale": float, "target_limit": float, "shrunk": int}
# `weight` is empty. It makes a loader that expects `nn.Linear` fail, and not start afresh.
_FIELDS = dict.fromkeys(["weight", "gain", "offset", *_TENSORS], Tensor) | _OTHERS
HeadState: Any = make_dataclass("HeadState", (_FIELDS | dict.fromkeys(_RECORDS, dict)).items())
_SCHEMA = {"classes": str, "columns": str, "row": int, "dims": str}


def _keys(group: str) -> list[str]:
    return [key for key in _TENSORS if key.startswith(group)]


def _named(group: str, tensors: Any) -> dict[str, Tensor]:
    return dict(zip(_keys(group), tensors, strict=True))


def _group(state: Any, group: str) -> list[Tensor]:
    return [getattr(state, key).cpu().clone() for key in _keys(group)]


def save_head(head: HeadEngine, arguments: dict[str, Any], *, plain: bool) -> Any:
    """A `plain` state leaves taught rows and draws out, and blurs what would give rows away."""
    predictor, stream, chain = head.snapshot(), head.stream, head.predictor.chain
    parts = (getattr(stream, key.removeprefix("stream_")) for key in _keys("stream"))
    arrays = (getattr(part, "table", part).copy().view(np.int64) for part in parts)
    asinh = any(isinstance(link, AsinhScaler) for link in chain)
    linear = not isinstance(chain[-1], Stereographic)
    return HeadState(
        arguments=arguments,
        weight=predictor.like.new_zeros(0),
        task=predictor.task.name,
        choice=predictor.params._asdict(),
        maps={"input_map": predictor.has_map, "asinh": asinh, "linear": linear},
        trials=list(predictor.trials),
        weight_scale=predictor.weight_scale,
        target_limit=predictor.target_limit,
        names=save_schema(head.schema),
        notes=head.notes,
        shrunk=int(head.removed_outputs),
        stream=asdict(stream.progress),
        **predictor.calibration._asdict(),
        **save_stats(predictor.stats.blurred() if plain else predictor.stats),
        **_named("stream", map(torch.from_numpy, arrays)),
        **_named("draws", (Stream if plain else stream).draws),
        **_named("lessons", (Stream if plain else stream).taught),
        **_named("replay", stream.memory),
    )


def load_params(state: Any, task: Task) -> Hyperparameters:
    if state.task != task.name:
        raise CheckpointError(
            f"The checkpoint has task={state.task!r}, but this head has {task.name!r}. "
            "Build it as it was when saved, or use save() and TKernelHead.load()."
        )
    return Hyperparameters(**checked_settings(state.choice, task.losses))


def load_head(head: HeadEngine, state: Any) -> None:
    """Load all else, once the model has been loaded."""
    model, like, task = head.model, head.like, head.options.task
    outputs, scales = model.out_features, (state.weight_scale, state.target_limit)
    require_shapes(state, _TENSORS, C=outputs, I=model.in_features)
    kinds = {name: type(value) for name, value in asdict(Progress()).items()}
    progress = Progress(**vars(read_record(state.stream, ("uncounted",), **kinds)))
    stream = Stream(progress)
    labels = torch.cat([t.cpu() for t in (state.class_labels, state.draws_y, state.replay_y)])
    faults = {
        "gain or offset": {state.gain.shape, state.offset.shape} - {(), (outputs,)},
        "scale of weights or targets": min(scales) <= 0,
        "trials": not all(isinstance(trial, dict) for trial in state.trials),
        "labels": ((labels < UNLABELLED) | (labels >= outputs)).any(),
        "place in the stream": progress.position > progress.window,
        "renewals": any(e.keys() != {"sample", "action", "reason"} for e in progress.renewals),
        "running statistics": any(t.dtype != torch.int64 for t in _group(state, "stream")),
    }
    if fault := next((name for name, is_fault in faults.items() if is_fault), None):
        raise damaged(f"its {fault} cannot be right")
    for key, bits in zip(_keys("stream"), _group(state, "stream"), strict=True):
        empty = getattr(stream, name := key.removeprefix("stream_"))
        array = bits.numpy().view(float)
        if array.size:
            setattr(stream, name, type(empty)(array) if hasattr(empty, "table") else array)
    stream.draws = tuple(_group(state, "draws"))  # type: ignore[assignment]
    stream.memory = Memory(*_group(state, "replay"))
    stream.taught = TaughtRows(*_group(state, "lessons"))
    calibration, params = Calibration(state.gain, state.offset).to(like), load_params(state, task)
    has_map = head.options.refitted is not None and state.maps["input_map"] is not False
    trials, stats = tuple(state.trials), load_stats(state, like.dtype)
    predictor = Predictor(model, calibration, task, params, has_map, *scales, trials, stats)
    head.commit(predictor, stream, load_schema(state.names))
    head.notes, head.removed_outputs = dict(state.notes), bool(state.shrunk)
    head.shared_map.copy_from(predictor.user_map)


def save_schema(schema: Schema) -> dict[str, Any]:
    return {key: part and list(part) for key, part in zip(_SCHEMA, schema, strict=True)}


def load_schema(record: dict[str, Any]) -> Schema:
    if any(not isinstance(v, kind) for key, kind in _SCHEMA.items() for v in record.get(key) or ()):
        raise damaged("its names cannot be read")
    return Schema._make(None if record.get(key) is None else tuple(record[key]) for key in _SCHEMA)


def save_stats(stats: InputStats) -> dict[str, Any]:
    nothing = stats.reference.new_empty(0)
    score = [] if stats.score is None else [stats.score]
    record = {"rows": stats.rows, "shape": list(stats.row_shape), "extent": list(stats.extent)}
    entries = _named("class", (getattr(stats.classes, f.name, nothing) for f in fields(ClassStats)))
    entries |= _named("profile", (stats.bounds, stats.moments, stats.reference, stats.residuals))
    return entries | {"profile": record | {"score": score}}


def load_stats(state: Any, dtype: torch.dtype) -> InputStats:
    """`state` has the entries of `save_stats` as attributes."""
    labels, *parts = _group(state, "class")
    classes = ClassStats(labels.long(), *parts)
    bounds, moments, reference, residuals = _group(state, "profile")
    record = read_record(state.profile, rows=int, shape=list, extent=list, score=list)
    positive = torch.cat([classes.counts, classes.factors, classes.variances]) > 0
    fits = moments.numel() in (0, 2 * math.prod(record.shape)) and len(record.extent) in (0, 3)
    fits &= len(classes.variances) == classes.directions.shape[-1] + bool(len(labels))
    if not (fits and positive.all()):
        raise damaged("its input statistics cannot be read")
    inputs = tuple(record.shape), record.rows, bounds, moments, tuple(record.extent)
    scores: Any = reference, residuals, *record.score
    return InputStats(classes if len(labels) else None, *inputs, *scores).to(dtype)

"""What a head saves beside its model. Each owner writes, checks and reads its own entries."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._data.samples import Samples
from .._storage.records import require_shapes
from .._torch.transfer import move


@dataclass
class HeadState:
    # The predictor
    task: str
    choice: dict
    trials: list
    weight_scale: float
    gain: Tensor
    offset: Tensor
    cloud_mean: Tensor
    cloud_factors: Tensor
    cloud_directions: Tensor
    cloud_variances: Tensor
    profile: dict
    profile_signs: Tensor
    profile_errors: Tensor
    profile_inputs: Tensor
    # The head itself
    names: dict
    shrunk: int
    # The stream, and its parts
    stream: dict
    window_x: Tensor
    window_y: Tensor
    window_weight: Tensor
    window_online: Tensor
    monitor: dict
    monitor_bounds: Tensor
    monitor_strays: Tensor
    calibrator_counts: Tensor
    calibrator_arrived: Tensor
    calibrator_values: Tensor
    calibrator_targets: Tensor
    calibrator_distances: Tensor
    calibrator_fitted: Tensor
    replay: dict
    replay_x: Tensor
    replay_y: Tensor
    replay_weight: Tensor
    replay_keys: Tensor
    lessons_x: Tensor
    lessons_y: Tensor
    lessons_weight: Tensor
    lessons_values: Tensor


def read_rows(
    state: HeadState, owner: str, like: Tensor, width: int | None, outputs: int
) -> Samples:
    """A copy of an owner's rows on `like`'s device, once their shapes suit the model."""
    names = [f"{owner}_{part}" for part in Samples._fields]
    x, y, _ = parts = [getattr(state, name) for name in names]
    rows, row = x.shape[:1], x.shape[1:] if math.prod(x.shape[1:]) == width else (width,)
    labels = state.task == "multiclass" and (not y.is_floating_point() or y.shape == (0,))
    targets = rows if labels or y.shape == rows == (0,) else (*rows, outputs)
    require_shapes(state, **dict(zip(names, ((*rows, *row), targets, rows), strict=True)))
    dtypes = like.dtype, like.dtype if y.is_floating_point() else torch.int64, like.dtype
    return Samples(
        *(move(p.to(t, copy=True), like.device) for p, t in zip(parts, dtypes, strict=True))
    )

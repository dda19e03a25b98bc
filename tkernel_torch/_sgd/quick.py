"""A short way through `update` for a few plain rows on a CPU, where calls cost more than sums.

It only ever says that all is well. At the least doubt it declines, having changed nothing, and the
general way then names the fault or deals with the special case.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._data.samples import Samples
from .._torch import checks
from .._torch.guards import no_autocast, without_grad
from .engine import Engine
from .pending import SHORT_BATCH


def _is_finite(values: Tensor) -> bool:
    return math.isfinite(values.sum().item())


def _targets(engine: Engine, y: Tensor, rows: int) -> Tensor | None:
    outputs, like = engine.space.outputs, engine.space.like
    if y.dtype == torch.int64 and y.shape == (rows,):
        labels = y.tolist()
        return engine.one_hot(y) if min(labels) >= 0 and 1 < outputs > max(labels) else None
    fits = y.shape == (rows, outputs) or (y.shape == (rows,) and outputs == 1)
    if not (fits and y.dtype == like.dtype) or engine.loss.probabilities:
        return None
    return y.detach().reshape(rows, outputs) if _is_finite(y) else None


def _points(engine: Engine, x: Tensor) -> Tensor | None:
    points, chain, basis = x.detach() if x.requires_grad else x, engine.chain, engine.space.basis
    assert basis is not None
    if chain is not None:
        if not _is_finite(points):
            return None
        run = partial(checks.checked, lambda: chain(x), validate=engine.settings.validate)
        with no_autocast(x.device):
            points = without_grad(run)
    if points.shape != (x.shape[0], basis.kernel.d) or points.dtype != x.dtype:
        return None
    norms = torch.linalg.vector_norm(points, dim=1).tolist()
    return points if all(abs(norm - 1) <= 1e-5 for norm in norms) else None


def update(engine: Engine, x: Any, y: Any) -> Tensor | None:
    """What `TKernelSGD.update` returns, or None."""
    space, like = engine.space, engine.space.like
    are_plain = type(x) is type(y) is Tensor and x.layout == y.layout == torch.strided
    if not (are_plain and x.is_cpu and y.is_cpu and like.is_cpu and x.dtype == like.dtype):
        return None
    rows = x.shape[0] if x.shape[1:] == (engine.width,) else 0
    if not (0 < rows <= SHORT_BATCH and engine.needs_no_planning(rows)):
        return None
    is_sound = space.basis is not None and _is_finite(space.basis.sentinel(like))
    targets = _targets(engine, y, rows) if is_sound else None
    if targets is None or (points := _points(engine, x)) is None:
        return None
    return engine.step(Samples(x, targets), lambda _: points, rows)

"""The map of a model that goes on learning, and how it follows the running statistics."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..._math.principal import principal_axes
from ..._sgd.iterates import COEFFICIENTS
from ..._sgd.peers import Peers
from ..._sgd.state import State
from ..._storage.model import engine_of
from ..._torch.transfer import move
from ..diagnostics.class_stats import ClassStats
from ..predictor import Predictor
from ..running.columns import ColumnStats
from ..running.stream import Stream

_PRIOR_ROWS = 20  # of uncorrelated columns, which keep the first axes from being noise


def _map_state(predictor: Predictor) -> dict[str, Tensor]:
    links = list(predictor.chain)[predictor.has_map + 1 :]  # after the user's map and `nn.Flatten`
    return {name: tensor.cpu() for link in links for name, tensor in link.named_buffers()}


def _rebuilt(predictor: Predictor, maps: dict[str, Tensor], state: State) -> Predictor:
    """With a new model of its `params`, which has these `maps` and these coefficients."""
    settings, like, params = predictor.engine.settings, predictor.like, predictor.params
    options: Any = {"validate": settings.validate, "precision": settings.precision}
    asinh, users_map = "spread" in maps, predictor.user_map
    model = params.model(predictor.outputs, like, maps, users_map, asinh, linear=True, **options)
    engine, state.linear_weight = engine_of(model), params.with_linear_part().rest_weight
    engine.space.restore(state, like, Peers())
    engine.space.discount_average(state.mean_count)  # as a review leaves it
    engine.width = predictor.engine.width
    return predictor._replace(model=model)


def with_linear_part(predictor: Predictor, spread: np.ndarray) -> Predictor:
    """The same function, in a model that can also learn a linear one of every column.

    `spread` has the columns' (width,) deviations.
    """
    maps = _map_state(predictor)
    state = predictor.engine.space.state(None, Peers())
    width = len(spread)
    factors = torch.from_numpy(1 / spread / math.sqrt(width)).to(predictor.like.dtype)
    if "factors" in maps:  # it has one, but ignores the columns that were constant
        maps["factors"] = maps["factors"].where(maps["factors"] != 0, factors)
        return _rebuilt(predictor, maps, state)
    projection = maps["projection"] if maps["projection"].ndim == 2 else maps["projection"].diag()
    maps |= {"projection": projection, "factors": factors, "explained": factors.new_zeros(0, width)}
    state.points, state.linear = pad(state.points, (0, width + 1)), width + 1
    for name in COEFFICIENTS * (predictor.model.basis != "kernel"):  # whose points carry that part
        setattr(state, name, pad(getattr(state, name), (0, 0, width + 1, 0)))
    return _rebuilt(predictor, maps, state)


def after_renewal(predictor: Predictor, stream: Stream, step: float) -> Predictor:
    """A searched model, made able to follow data that have changed. Its step is at least `step`.

    An asinh, which could not follow them, is replaced by its tangent, and the statistics behind it
    start afresh. It stays while classes are missing, since nothing could renew theirs.
    """
    maps, params = _map_state(predictor), predictor.params
    if "spread" in maps and not stream.shares.missing.any():
        centre, spread, mean = maps.pop("centre"), maps.pop("spread"), maps["mean"]
        slopes, stream.inputs = 1 / (spread * mean.cosh()), ColumnStats.empty(len(mean))
        maps |= {"mean": centre + spread * mean.sinh(), "factors": maps["factors"] * slopes}
        maps["projection"] = maps["projection"] * slopes[:, None]
    predictor = predictor._replace(params=params._replace(step=max(params.step, step)))
    return _rebuilt(predictor, maps, predictor.engine.space.state(None, Peers()))


def _whitening(classes: ClassStats, shares: Tensor, old: Tensor, power: float) -> Tensor:
    """A partial whitening of the scaled features, rotated to match the (width, k) `old` one.

    The kernel does not care how components are rotated, so the coefficients keep their meaning
    (orthogonal Procrustes). `shares` are the classes' (K,) weights.
    """
    shares, old = (shares / shares.sum()).to(classes.means), old.to(classes.means)
    means = ((classes.means - classes.means[0]) * classes.factors).clamp(-1e6, 1e6)
    between = (means - shares @ means) * shares.sqrt()[:, None]
    # The prior falls along the axes, so that no two tie, and rounding cannot choose between them.
    falling = torch.linspace(1, 0.5, classes.sketch.shape[1], device="cpu")
    prior = _PRIOR_ROWS / classes.counts.sum() * falling
    within = classes.directions * (classes.variances[:-1] + prior).sqrt()
    rows = torch.cat([within.T, between])
    new = principal_axes(rows * math.sqrt(len(rows)), centre=False).projection(old.shape[1], power)
    new = pad(new, (0, old.shape[1] - new.shape[1])).to(rows)
    left, _, right = torch.linalg.svd((rows @ new).T @ (rows @ old))
    return new @ (left @ right)


def move_map(predictor: Predictor, stream: Stream, *, new_axes: bool) -> None:
    """Give the model a map that follows the statistics. Its coefficients stay."""
    link, like, units = copy.copy(predictor.chain[-1]), predictor.like, stream.units
    parts = stream.inputs.centre, 1 / units / math.sqrt(len(units))
    mean, factors = (move(torch.tensor(t, device="cpu"), like.device, like.dtype) for t in parts)
    projection = link.projection * (factors / link.factors)[:, None]
    if new_axes:
        classes, scales = predictor.stats.measured_classes(), torch.from_numpy(1 / units)[:, None]
        shares = torch.from_numpy(np.r_[stream.shares.share, 1])[classes.labels]
        axes = _whitening(classes, shares, link.projection.cpu() / scales, predictor.params.power)
        projection = move(axes * scales, like.device, like.dtype)
    link.replace(mean, projection, factors, like.new_zeros(0, len(units)))
    predictor.model.input_map = nn.Sequential(*list(predictor.chain)[:-1], link)

"""Latitudes, longitudes and values as callers have them, as float64 rows on the CPU."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data.inputs import as_tensor
from .._data.samples import Samples
from .._math.robust import isolated_outliers
from .._torch import checks


def outliers(new: Tensor, usual: Tensor) -> Tensor:
    """Which `new` values stand far apart from all others, and from the `usual` ones."""
    if len(usual):  # beside those few, a fill value counts once however often it comes
        distinct, index = torch.cat([usual, new]).unique(return_inverse=True)
        return isolated_outliers(distinct)[index[len(usual) :]]
    return isolated_outliers(new) if len(new) else new.bool()


def _read(value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name).detach().cpu().double()
    checks.checked(lambda: checks.require_finite(tensor.reshape(-1, 1), name), validate=True)
    return tensor


def _points(lat: Tensor, lon: Tensor) -> Tensor:
    if lat.numel() and (worst := lat.abs().max().item()) > 90:
        raise ValueError(
            f"lat reaches {worst:g} degrees, beyond 90. Are lat and lon swapped? "
            "For colatitudes, pass 90 - colatitude."
        )
    try:
        lat, lon = torch.broadcast_tensors(lat.deg2rad(), lon.deg2rad())
    except RuntimeError as error:
        raise ValueError(
            f"lat has shape {tuple(lat.shape)} and lon {tuple(lon.shape)}. Pass one of each per "
            "point, or lat[:, None] and lon for a grid."
        ) from error
    return torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], dim=-1)


def _by_dimensions(*arrays: Any) -> list[Any]:
    """With those that are labelled, as xarray's are, broadcast by their dimensions' names."""
    labelled = [array for array in arrays if getattr(array, "dims", ())]
    if len(labelled) < 2:
        return list(arrays)
    import xarray

    dims = dict.fromkeys(name for array in labelled for name in array.dims)
    aligned = (array.transpose(*dims) for array in xarray.broadcast(*labelled))
    return [next(aligned) if getattr(array, "dims", ()) else array for array in arrays]


def unit_vectors(lat: Any, lon: Any) -> Tensor:
    """(..., 3) points, with z to the north pole and x to longitude 0."""
    lat, lon = _by_dimensions(lat, lon)
    return _points(_read(lat, "lat"), _read(lon, "lon"))


def observations(lat: Any, lon: Any, values: Any, weight: Any) -> Samples:
    """The points of positive weight and (n,) values. `lat` and `lon` may be a grid's axes."""
    lat, lon, values, weight = _by_dimensions(lat, lon, values, weight)
    dims: tuple[Any, ...] = getattr(values, "dims", ())
    if len(dims) == 2 and str(dims[0]).lower().startswith("lon") and np.ndim(lat) == 1:
        values, weight = values.T, weight if weight is None else weight.T
    lat, lon, values = _read(lat, "lat"), _read(lon, "lon"), _read(values, "values")
    if lat.ndim == lon.ndim == 1 and values.shape == (len(lat), len(lon)):
        lat = lat[:, None]
    points = _points(lat, lon)
    if values.shape != points.shape[:-1]:
        raise ValueError(
            f"values has shape {tuple(values.shape)}, but lat and lon give "
            f"{tuple(points.shape[:-1])}. Pass one value per point; a grid is (lat, lon)."
        )
    is_whole = values.numel() > 100 and lat.min() < -1.3 and lat.max() > 1.3
    is_whole = is_whole and 5.5 < lon.max() - lon.min() <= 2 * math.pi
    if is_whole and lat.abs().max() <= math.pi / 2 and lon.abs().max() <= 2 * math.pi:
        raise ValueError(
            "lat and lon look like radians, but must be degrees. Use np.degrees(); or, if they are "
            "degrees of a small region, add 360 to lon."
        )
    rows = Samples(points.reshape(-1, 3), values.reshape(-1), None)
    if weight is None:
        return rows
    weight = _read(weight, "weight")
    sizes = zip(weight.shape, values.shape, strict=False)
    if weight.ndim != values.ndim or any(w not in (1, v) for w, v in sizes):
        raise ValueError(
            f"weight has shape {tuple(weight.shape)}, but values has {tuple(values.shape)}. "
            "Pass one weight per value."
        )
    weight = weight.expand_as(values).reshape(-1)
    if (weight < 0).any():
        raise ValueError("weight has negative entries. Use 0 to pass over a point.")
    return rows._replace(weight=weight).take(weight > 0)

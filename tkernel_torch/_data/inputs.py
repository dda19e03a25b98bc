"""Turning what users pass into tensors of known shape."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .frames import as_numbers


def as_tensor(value: Any, name: str) -> Tensor:
    """A tensor on `value`'s own memory where that is possible."""
    if not isinstance(value, Tensor):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries. Drop those rows, or fill them in.")
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is ragged: give all its rows one length.") from error
        array = as_numbers(value) if hasattr(value, "columns") else array
        if array.dtype.kind not in "fiub":
            raise TypeError(
                f"{name} must be a dense tensor or array of real numbers, but is "
                f"{type(value).__name__} (read as {array.dtype}). Convert it first."
            )
        if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        if array.dtype.kind == "u" and array.itemsize > 1:  # torch has few operations on these
            array = array.astype(np.int64)
        if array.flags.writeable:
            return torch.from_numpy(array)
        with warnings.catch_warnings(action="ignore"):  # we never write to it
            return torch.from_numpy(array)
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"{name} must be dense and real. Convert it with .to_dense() or .real.")
    return value


def as_inputs(x: Any) -> Tensor:
    tensor = as_tensor(x, "x")
    if not tensor.is_floating_point():
        raise TypeError(
            f"x holds {tensor.dtype} values. Convert it to float and scale it, "
            "for example x.float() / 255 for pixels."
        )
    if tensor.ndim == 0:
        raise ValueError("x is a single number. Pass a batch of shape (rows, features).")
    return tensor


def row_width(x: Tensor, width: int | None, takes_images: bool) -> int:
    """The number of values in each row of the batch `x`, which must be `width` if that is set."""
    shape = tuple(x.shape)
    if x.ndim == 1:
        raise ValueError(
            f"x has shape {shape}, but must be (rows, features). "
            "Use x[None] for one sample, or x[:, None] for one feature."
        )
    if x.ndim > 2 and not takes_images:
        raise ValueError(
            f"x has shape {shape}, but must be (rows, {width or 'features'}). For images, start "
            "input_map with nn.Flatten(), as in nn.Sequential(nn.Flatten(), Stereographic(0.1))."
        )
    found = math.prod(shape[1:])
    if found == 0 or (width is not None and found != width):
        raise ValueError(
            f"x has {found} features per row, but the model takes {width or 'at least 1'}. "
            "Pass rows of that width, or build a model with in_features to match."
        )
    return found


def as_pixels(x: Any) -> Tensor:
    """`as_inputs`, but uint8 values are pixels out of 255."""
    x = as_tensor(x, "x")
    return as_inputs(x / 255 if x.dtype == torch.uint8 else x)


def as_rows(x: Tensor, width: int | None, takes_images: bool) -> tuple[Tensor, tuple[int, ...]]:
    """(..., width) inputs or a batch of images as a batch, and the shape that its rows had."""
    whole = x.ndim > 2 and takes_images and width in (None, math.prod(x.shape[1:]))
    if not whole and width in (None, x.shape[-1]):
        return x if x.ndim == 2 else x.reshape(math.prod(x.shape[:-1]), x.shape[-1]), x.shape[:-1]
    row_width(x[None] if x.ndim == 1 else x, width, takes_images)
    return x, x.shape[:1]


def as_targets(y: Any, rows: int, outputs: int) -> Tensor:
    """`y` as float (rows, outputs), or as integer labels (rows,)."""
    tensor = as_tensor(y, "y").detach()
    shape = tuple(tensor.shape)
    if shape[:1] != (rows,):
        raise ValueError(f"x has {rows} rows, but y has shape {shape}. Pass one target per row.")
    if tensor.is_floating_point():
        if shape == (rows, outputs) or (outputs == 1 and tensor.ndim == 1) or rows == 0:
            return tensor.reshape(rows, outputs)
        raise ValueError(
            f"y is float with shape {shape}, but out_features={outputs} needs ({rows}, {outputs})"
            ". Set out_features to match; if y holds class labels, pass y.long()."
        )
    if outputs == 1:
        raise TypeError(
            f"y holds {tensor.dtype} values, but out_features is 1. To classify, set "
            "out_features to the number of classes; to regress on these values, pass y.float()."
        )
    if tensor.ndim != 1:
        raise ValueError(
            f"Integer y must be labels of shape ({rows},), but has shape {shape}. "
            "Flatten the labels, or pass y.float() for one-hot targets."
        )
    return tensor


def as_weights(weight: Any, rows: tuple[int, ...]) -> Tensor | None:
    """As a vector, for inputs whose rows have this shape."""
    if weight is None:
        return None
    if (tensor := as_tensor(weight, "weight").detach()).shape != rows:
        raise ValueError(
            f"x has rows of shape {rows}, but weight has shape {tuple(tensor.shape)}. "
            "Pass one weight per row."
        )
    return tensor.reshape(-1)

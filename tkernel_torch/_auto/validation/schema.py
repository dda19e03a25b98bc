"""The names and shapes that a head has learned, and reading labels and inputs against them."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from ..._data.frames import as_numbers, in_order_of
from ..._torch.guards import is_tracing
from ...maps import _chain as chains


class Schema(NamedTuple):
    classes: tuple[str, ...] | None = None  # the names of the first outputs
    columns: tuple[str, ...] | None = None  # of the first data frame
    row_shape: tuple[int, ...] | None = None  # of the first inputs
    dims: tuple[str, ...] | None = None  # the names of their axes, if they had any

    def read_inputs(self, x: Any, chain: nn.Module | None, in_features: int | None) -> Tensor:
        """A user's `x` as a float tensor, checked as far as its names and its shape allow.

        `chain` is the map that it will go through, and `in_features` the head's argument.
        """
        if type(x) is Tensor and x.ndim == 2 and x.is_floating_point():
            return x
        if self.dims and (dims := dimension_names(x)):
            if sorted(dims) == sorted(self.dims):
                x = x.transpose(*(x.dims[dims.index(name)] for name in self.dims))
        elif hasattr(x, "columns"):
            x = as_numbers(in_order_of(self.columns, x))
            are_pixels = x.dtype == np.uint8 and chains.takes_pixels(chain)
            x = x if x.dtype.kind == "f" or are_pixels else x.astype(float)
        x = chains.as_inputs_of(chain, x)
        if in_features is None and self.row_shape and not is_tracing():
            _check_shape(tuple(x.shape), self.row_shape)
        return x


def _check_shape(given: tuple[int, ...], row: tuple[int, ...]) -> None:
    """Compare the shape of a batch with that of a training row."""
    width = math.prod(row)
    if math.prod(given[1:]) != width and given[-1] != width and (len(row) > 1 or len(given) > 2):
        one_row = math.prod(given) == width
        remedy = "Use x[None] for one row." if one_row else "Resize or reshape them to that."
        raise ValueError(
            f"x has shape {given}, but the head learned from rows of shape {row}. {remedy}"
        )
    old, new = ([size for size in shape if size > 1] for shape in (row, given[1:]))
    if old != new and min(len(old), len(new)) > 1 and math.prod(new) == width:
        raise ValueError(
            f"The rows of x have shape {given[1:]}, but the head learned from rows of shape {row}. "
            "If axes were swapped, permute them back; if not, reshape x."
        )


def dimension_names(x: Any) -> tuple[str, ...] | None:
    """Those of a labelled array, such as xarray's."""
    return tuple(map(str, getattr(x, "dims", ()))) or None

"""The head's map for more features than its degree can pay for. It is saved, but not public."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from .._math.products import product
from .._storage.records import damaged
from .._torch import checks
from .._torch.guards import in_full_precision
from ._base import TensorMap, Traits, as_full_precision


@dataclass
class _Parts:
    mean: Tensor  # (width,)
    projection: Tensor  # (width, components), which whitens
    factors: Tensor  # (width,), which scale the columns
    explained: Tensor  # (components, width): the scaled columns that the components account for;
    # or no rows, if the linear kernel is on the whole columns


class WhitenWithResidual(TensorMap[_Parts]):
    """Two unit vectors: of the whitened components, and of what these leave out.

    A model meets the first with its kernel, and the second with a linear one of this `weight`.
    """

    mean: Tensor
    projection: Tensor
    factors: Tensor
    explained: Tensor
    _KIND, _STATE = "Split", _Parts

    def __init__(self, scale: float, weight: float) -> None:
        super().__init__()
        self.scale = checks.real_number("scale", scale, 0)
        self.weight = checks.real_number("rest_weight", weight, 0)

    def replace(self, *parts: Tensor) -> None:
        """Take this mean, projection, factors and explained. A shallow copy keeps its own."""
        self._buffers = dict(zip(_Parts.__annotations__, parts, strict=True))

    def forward(self, x: Tensor) -> Tensor:
        return in_full_precision(x.device, lambda: self.points(as_full_precision(x)))

    def points(self, x: Tensor) -> Tensor:
        """`forward`, for a caller who has set the precision. Few calls keep single rows quick."""
        mean, projection, factors, explained = cast(dict[str, Tensor], self._buffers).values()
        centred, half = x - mean, x.new_full((), 0.5)
        first, rest = product(centred, projection), centred * factors
        rest = rest - product(first, explained) if explained.shape[0] else rest
        parts: list[Tensor] = []
        for z, scale in (first, self.scale), (rest, 1.0):  # the stereographic map of scale * z
            norm = torch.linalg.vector_norm(z, dim=1, keepdim=True)
            factor = torch.addcmul(half, norm, norm, value=scale**2 / 2).reciprocal()
            parts.append(z * (factor if scale == 1 else factor * scale))
            parts.append(torch.sub(factor, half, alpha=2))
        return torch.cat(parts, 1)

    def __traits__(self) -> Traits:
        linear, first = self.mean.shape[0] + 1, self.projection.shape[-1] + 1
        arguments = {"scale": self.scale, "weight": self.weight}
        width = first + linear if linear > 1 else None
        part = linear, self.weight
        return Traits(arguments, lambda _: width, costly=True, linear=part, on_sphere=True)

    def _restore(self, state: _Parts, *, assign: bool) -> None:
        width, components = state.projection.shape
        shapes = state.mean.shape, state.factors.shape, state.explained.shape
        if shapes != ((width,), (width,), (components * bool(len(state.explained)), width)):
            raise damaged("the parts of its map differ in shape")
        super()._restore(state, assign=assign)

    def extra_repr(self) -> str:
        return f"{len(self.mean)} -> {self.projection.shape[-1]} and the rest, scale={self.scale:g}"

"""The maps that end on the sphere."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._storage.module import Restorable
from .._torch import checks
from .._torch.guards import is_tracing
from ._base import Map, Traits, as_full_precision

_CHECKED_VALUES = 4096  # the first so many show whether the scale suits the inputs


@dataclass
class _Scale:
    scale: float


def onto_sphere(x: Tensor, scale: float) -> Tensor:
    """The stereographic map of `scale * x`."""
    z, half = x if scale == 1 else x * scale, x.new_full((), 0.5)  # faster than a Python number
    factor = torch.addcmul(half, (z * z).sum(-1, keepdim=True), half).reciprocal()
    return torch.cat([z * factor, torch.sub(factor, half, alpha=2)], -1)


class Stereographic(Map, Restorable[_Scale]):
    """x -> (2z, 1 - |z|^2) / (1 + |z|^2) with z = scale * x, from R^d to the sphere in R^(d+1).

    The map is one-to-one, but inputs crowd at a pole unless |z| is about 1. It warns if its
    first inputs do, unless `warn` is False.

    >>> import torch
    >>> Stereographic(0.5)(torch.tensor([[2.0, 0.0]]))
    tensor([[1., 0., 0.]])
    """

    _KIND, _STATE = "Stereographic", _Scale
    _values_checked = 0

    def __init__(self, scale: float = 1.0, *, warn: bool = True) -> None:
        super().__init__()
        self.scale = checks.real_number("scale", scale, 0)
        self._warned = not warn

    def forward(self, x: Tensor) -> Tensor:
        x = as_full_precision(x)
        is_watching = not (self._warned or is_tracing()) and self._values_checked < _CHECKED_VALUES
        if is_watching and x.numel() and checks.enabled():
            self._values_checked += x.numel()
            norms = torch.linalg.vector_norm(x.detach(), dim=-1)
            self._warn_if_crowded(norms * self.scale, x.numel())
        return onto_sphere(x, self.scale)

    def _warn_if_crowded(self, norms: Tensor, values: int) -> None:
        # A few outliers are no reason to warn, nor is a handful of values that are small by chance.
        median, largest = norms.nanmedian(), norms.max()
        crowded = median > 4
        if values >= 64:
            crowded |= (median < 0.1) & (median > 0) & (largest < 0.5)

        def complain() -> None:
            if not self._warned:
                self._warned = True
                typical = median.item()
                checks.warn(
                    f"Stereographic's scaled inputs have norms near {typical:.3g}, far from 1, so "
                    f"they crowd at a pole and accuracy will suffer. Use scale="
                    f"{self.scale / typical:.2g}, or put Whiten() in front."
                )

        checks.call_if(crowded, complain)

    def __traits__(self) -> Traits:
        arguments = {"scale": self.scale, "warn": not self._warned}
        return Traits(arguments, lambda width: width + 1, on_sphere=True)

    def _state(self) -> _Scale:
        return _Scale(self.scale)

    def _restore(self, state: _Scale, *, assign: bool) -> None:
        self.scale = checks.real_number("Stereographic's scale", state.scale, 0)

    def extra_repr(self) -> str:
        return f"scale={self.scale:g}"


class Normalize(Map):
    """x -> x / |x|, which forgets the magnitude.

    >>> import torch
    >>> Normalize()(torch.tensor([[3.0, 4.0]]))
    tensor([[0.6000, 0.8000]])
    """

    _KIND = "Normalize"

    def __traits__(self) -> Traits:
        return Traits({}, lambda width: width, on_sphere=True)

    def forward(self, x: Tensor) -> Tensor:
        x = as_full_precision(x)
        largest = x.detach().abs().amax(dim=-1, keepdim=True)
        if checks.enabled():
            fault = "Row {row} is the zero vector, which Normalize cannot give a direction."
            checks.require_rows(largest != 0, f"{fault} Drop the row, or use Stereographic.")
        x = x / largest  # so that the squares neither overflow nor vanish
        return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)

"""`Whiten`."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._data.inputs import as_inputs, row_width
from .._math.principal import principal_axes
from .._math.products import product
from .._storage.module import Restorable, adopt, placed
from .._storage.records import CheckpointError, damaged
from .._torch import checks
from .._torch.guards import atomic_no_grad, in_full_precision
from ._base import FittedMap, Traits, as_full_precision


@dataclass
class _Whitening:
    mean: Tensor  # (width,)
    projection: Tensor  # (width, components), or a (width,) diagonal


class Whiten(FittedMap, Restorable[_Whitening]):
    """Partial whitening, to go before `Stereographic` or `Normalize`.

    It centres, keeps the top `n_components` principal components (all, if None; never a null
    one), divides each by its standard deviation to the `power`, and scales the mean squared norm
    to 1. A model's `fit` fits it once; before `update`, call `fit` on it yourself.
    """

    mean: Tensor
    projection: Tensor
    _KIND, _STATE = "Whiten", _Whitening

    def __init__(self, n_components: int | None = None, power: float = 0.5) -> None:
        super().__init__()
        self.n_components = checks.optional_number("n_components", n_components, 1)
        self.power = checks.real_number("power", power, 0, 1, closed=True)
        self.register_buffer("mean", atomic_no_grad(lambda: torch.zeros(0, dtype=torch.float32)))
        self.register_buffer("projection", atomic_no_grad(lambda: self.mean.new_zeros(0, 0)))

    @property
    def fitted(self) -> bool:
        return self.mean.numel() > 0

    def fit(self, x: Tensor) -> Self:
        """Find the principal components, replacing any earlier ones.

        Args:
            x: A (rows, features) matrix.

        Returns:
            The map itself.
        """
        x = as_inputs(x).detach()
        row_width(x, None, takes_images=False)
        if len(x) == 0:
            raise ValueError("Whiten cannot be fitted on no rows. Pass at least a few hundred.")
        checks.checked(lambda: checks.require_finite(x, "x"), validate=True)
        axes = principal_axes(x)
        if x.dtype == torch.float64 and self.mean.device.type != "mps":
            self.double()
        state = _Whitening(axes.mean, axes.projection(self.n_components, self.power))
        atomic_no_grad(lambda: self._restore(state, assign=False))
        return self

    def __traits__(self) -> Traits:
        width = self.projection.shape[-1] if self.fitted else None
        arguments = {"n_components": self.n_components, "power": self.power}
        return Traits(arguments, lambda _: width, costly=True)

    def _state(self) -> _Whitening:
        return _Whitening(self.mean, self.projection)

    def _restore(self, state: _Whitening, *, assign: bool) -> None:
        mean, projection = state.mean, state.projection
        if mean.ndim != 1 or projection.ndim not in (1, 2) or len(mean) != len(projection):
            raise damaged("Whiten's mean and projection differ in shape")
        if projection.shape[-1] > (self.n_components or math.inf):
            raise CheckpointError(
                f"The checkpoint's Whiten has {projection.shape[1]} components, but this one has "
                f"n_components={self.n_components}. Build it as it was when saved."
            )
        like = placed(self.mean, mean, assign=assign)
        self.mean, self.projection = adopt(mean, like), adopt(projection, like)

    def forward(self, x: Tensor) -> Tensor:
        mean, projection, x = self.mean, self.projection, as_full_precision(x)
        if mean.shape[0] == 0:
            raise ValueError(
                "Whiten has not been fitted. Train with model.fit(...), which fits it, or call "
                "whiten.fit(x) on a representative sample before update()."
            )
        if x.shape[-1] != mean.shape[0]:
            raise ValueError(
                f"Whiten was fitted on {len(mean)} features, but got shape {tuple(x.shape)}. "
                "Pass rows of that width; for images, put nn.Flatten() in front."
            )
        if (mean.dtype, mean.device) != (x.dtype, x.device):
            mean, projection = mean.to(x), projection.to(x)
        if projection.ndim == 1:
            return (x - mean) * projection
        centred = x - mean if x.ndim == 2 else (x - mean).reshape(-1, x.shape[-1])
        rows = in_full_precision(x.device, lambda: product(centred, projection))
        return rows if x.ndim == 2 else rows.reshape(*x.shape[:-1], rows.shape[1])

    def extra_repr(self) -> str:
        state = f"{len(self.mean)} -> {self.projection.shape[-1]}" if self.fitted else "not fitted"
        return f"n_components={self.n_components}, power={self.power:g}, {state}"

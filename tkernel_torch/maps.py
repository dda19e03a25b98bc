"""Maps that take inputs onto the unit sphere. Chain them with `nn.Sequential`."""

import math
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from . import _checks as checks
from ._files import CheckpointError
from ._guards import GuardedModule, exactly, lasting
from ._inputs import as_inputs, row_width
from ._math.products import product
from ._principal import principal_axes
from ._restorable import Restorable, damaged, require_finite

__all__ = ["Normalize", "Stereographic", "Whiten"]


def _precise(x: Any) -> Tensor:
    tensor = as_inputs(x)
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


class Stereographic(Restorable):
    """x -> (2z, 1 - |z|^2) / (1 + |z|^2) with z = scale * x, from R^d to the sphere in R^(d+1).

    The map is one-to-one, but inputs crowd at a pole unless |z| is about 1. It warns once if not.

    >>> Stereographic(0.5)(torch.tensor([[2.0, 0.0]]))
    tensor([[1., 0., 0.]])
    """

    _ENTRIES: ClassVar[list[str]] = ["scale"]

    def __init__(self, scale: float = 1.0) -> None:
        super().__init__()
        self.scale = checks.real_number("scale", scale, 0)
        self._warned = False

    def forward(self, x: Tensor) -> Tensor:
        x = _precise(x)
        norms = torch.linalg.vector_norm(x, dim=-1, keepdim=True) * self.scale
        if checks.enabled() and not self._warned and x.numel():
            self._judge(norms.detach(), x.numel())
        factor = 2 / (1 + norms.square())
        return torch.cat([x * (factor * self.scale), factor - 1], dim=-1)

    def _judge(self, norms: Tensor, values: int) -> None:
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

        checks.notice(crowded, complain)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[prefix + "scale"] = torch.tensor(self.scale, dtype=torch.float64, device="cpu")

    def _restore_entries(self, entries: dict[str, Tensor], assign: bool) -> None:
        scale = entries["scale"]
        if scale.numel() != 1 or not 0 < scale.item() < math.inf:
            raise damaged("Stereographic's scale is not a positive number")
        self.scale = float(scale.item())

    def extra_repr(self) -> str:
        return f"scale={self.scale:g}"


class Normalize(GuardedModule):
    """x -> x / |x|, which forgets the magnitude.

    >>> Normalize()(torch.tensor([[3.0, 4.0]]))
    tensor([[0.6000, 0.8000]])
    """

    def forward(self, x: Tensor) -> Tensor:
        x = _precise(x)
        largest = x.detach().abs().amax(dim=-1, keepdim=True)
        if checks.enabled():
            checks.require(
                largest != 0,
                lambda row, _: ValueError(
                    f"Row {row} is the zero vector, which Normalize cannot give a direction. "
                    "Drop the row, or use Stereographic."
                ),
            )
        x = x / largest  # so that the squares neither overflow nor vanish
        return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)


class Whiten(Restorable):
    """Partial whitening, to go before `Stereographic` or `Normalize`.

    It centres, keeps the top `n_components` principal components (all, if None; never a null
    one), divides each by its standard deviation to the `power`, and scales the mean squared norm
    to 1. A model's `fit` fits it once; before `update`, call `fit` on it yourself.
    """

    mean: Tensor
    projection: Tensor
    _ENTRIES: ClassVar[list[str]] = ["mean", "projection"]

    def __init__(self, n_components: int | None = None, power: float = 0.5) -> None:
        super().__init__()
        if n_components is not None:
            n_components = checks.whole_number("n_components", n_components, 1)
        self.n_components = n_components
        self.power = checks.real_number("power", power, 0, 1, closed=True)
        self.register_buffer("mean", lasting(lambda: torch.zeros(0, dtype=torch.float32)))
        self.register_buffer("projection", lasting(lambda: self.mean.new_zeros(0, 0)))

    @property
    def fitted(self) -> bool:
        return self.mean.numel() > 0

    def fit(self, x: Tensor) -> Self:
        """Find the components of the (rows, features) matrix `x`, replacing any earlier ones."""
        x = as_inputs(x).detach()
        row_width(x, None, takes_images=False)
        if len(x) == 0:
            raise ValueError("Whiten cannot be fitted on no rows. Pass at least a few hundred.")
        checks.checked(lambda: checks.require_finite(x, "x"), True)
        axes = principal_axes(x)
        if x.dtype == torch.float64 and self.mean.device.type != "mps":
            self.double()
        self._set(axes.mean, axes.projection(self.n_components, self.power))
        return self

    def _restore_entries(self, entries: dict[str, Tensor], assign: bool) -> None:
        mean, projection = entries["mean"], entries["projection"]
        if mean.ndim != 1 or projection.ndim != 2 or len(mean) != len(projection):
            raise damaged("Whiten's mean and projection differ in shape")
        require_finite("Whiten's mean", mean)
        require_finite("Whiten's projection", projection)
        if projection.shape[1] > (self.n_components or math.inf):
            raise CheckpointError(
                f"The checkpoint's Whiten has {projection.shape[1]} components, but this one has "
                f"n_components={self.n_components}. Build it as it was when saved."
            )
        if assign:
            self.mean = self.mean.new_zeros(
                0, dtype=torch.promote_types(mean.dtype, torch.float32), device=mean.device
            )
        self._set(mean, projection)

    def _set(self, mean: Tensor, projection: Tensor) -> None:
        def assign() -> None:
            self.mean, self.projection = (
                tensor.to(self.mean.dtype, copy=True).contiguous().to(self.mean.device)
                for tensor in (mean, projection)
            )

        lasting(assign)

    def forward(self, x: Tensor) -> Tensor:
        if not self.fitted:
            raise ValueError(
                "Whiten has not been fitted. Train with model.fit(...), which fits it, or call "
                "whiten.fit(x) on a representative sample before update()."
            )
        x = _precise(x)
        if x.shape[-1] != len(self.mean):
            raise ValueError(
                f"Whiten was fitted on {len(self.mean)} features, but got shape {tuple(x.shape)}. "
                "Pass rows of that width; for images, put nn.Flatten() in front."
            )
        centred = (x - self.mean.to(x)).reshape(-1, x.shape[-1])
        rows = exactly(x.device, lambda: product(centred, self.projection.to(x)))
        return rows.reshape(*x.shape[:-1], rows.shape[1])

    def extra_repr(self) -> str:
        state = "{} -> {}".format(*self.projection.shape) if self.fitted else "not fitted"
        return f"n_components={self.n_components}, power={self.power:g}, {state}"

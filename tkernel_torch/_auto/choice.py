"""The settings that the rule chooses, and the model that they stand for."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._math.kernel import Kernel, space_dimension
from .._model import TKernelSGD
from .._restorable import damaged
from .._settings import LOSSES
from ..maps import Stereographic, Whiten

_SMOOTHNESS = 0.505
# Saved as their positions, so these are only ever appended to.
_WORDS = {
    "basis": ("monomial", "harmonic", "kernel"),
    "columns": ("range", "deviation"),
    "loss": ("squared", "cross_entropy"),
}


class Choice(NamedTuple):
    """What the settings rule chose."""

    components: int = 1  # principal components kept
    degree: int = 2
    basis: str = "kernel"
    epochs: int = 8
    columns: str = "range"  # what each column is divided by first: "range" or "deviation"
    power: float = 0.4  # of the whitening
    scale: float = 1.0  # of the stereographic map
    step: float = 1.0  # relative to the default
    loss: str = "squared"

    def encode(self) -> Tensor:
        values = [_WORDS[k].index(v) if k in _WORDS else v for k, v in self._asdict().items()]
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    @classmethod
    def decode(cls, tensor: Tensor) -> "Choice":
        try:
            pairs = zip(cls()._asdict().items(), tensor.tolist(), strict=True)
            values: list[Any] = [
                _WORDS[k][int(v)] if k in _WORDS else type(old)(v) for (k, old), v in pairs
            ]
        except (ValueError, TypeError, IndexError, OverflowError) as error:
            raise damaged("its settings cannot be read") from error
        choice = cls(*values)
        if not (0 < choice.components < 2**24 and 0 < choice.degree < 100 and choice.step > 0):
            raise damaged("its settings are impossible")
        return choice

    def gamma(self) -> float:
        return self.step / (self.kernel().peak * LOSSES[self.loss].curvature)

    def kernel(self) -> Kernel:
        d = self.components + 1
        return Kernel.of(
            d, tuple(space_dimension(d, k) ** (-2 * _SMOOTHNESS) for k in range(self.degree + 1))
        )

    def onto_sphere(self) -> Stereographic:
        link = Stereographic(self.scale)
        link._warned = True  # the scale is not the caller's to set
        return link

    def model(
        self, outputs: int, like: Tensor, whitening: tuple[Tensor, Tensor] | None = None
    ) -> TKernelSGD:
        """An untrained model; `whitening` is its map's mean and projection."""
        whiten = Whiten(self.components, self.power)
        model = TKernelSGD(
            None,
            outputs,
            s=_SMOOTHNESS,
            degree=self.degree,
            gamma0=self.gamma(),
            loss=self.loss,
            input_map=nn.Sequential(nn.Flatten(), whiten, self.onto_sphere()),
            basis=self.basis,
            device=like.device,
            dtype=like.dtype,
        )
        if whitening is not None:
            whiten._set(*whitening)
        return model

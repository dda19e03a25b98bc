"""The settings that the rule chooses, and the model that they stand for."""

from typing import NamedTuple

from torch import Tensor, nn

from .._math.kernel import Kernel, space_dimension
from .._model import TKernelSGD
from .._settings import LOSSES
from ..maps import Stereographic, Whiten

_SMOOTHNESS = 0.505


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

    def gamma(self) -> float:
        return self.step / (self.kernel().peak * LOSSES[self.loss].curvature)

    def kernel(self) -> Kernel:
        d = self.components + 1
        return Kernel.of(
            d, tuple(space_dimension(d, k) ** (-2 * _SMOOTHNESS) for k in range(self.degree + 1))
        )

    def model(
        self, outputs: int, like: Tensor, whitening: tuple[Tensor, Tensor] | None = None
    ) -> TKernelSGD:
        """An untrained model; `whitening` is its map's mean and projection."""
        whiten, onto_sphere = Whiten(self.components, self.power), Stereographic(self.scale)
        onto_sphere._warned = True  # the scale is not the caller's to set
        model = TKernelSGD(
            None,
            outputs,
            s=_SMOOTHNESS,
            degree=self.degree,
            gamma0=self.gamma(),
            loss=self.loss,
            input_map=nn.Sequential(nn.Flatten(), whiten, onto_sphere),
            basis=self.basis,
            device=like.device,
            dtype=like.dtype,
        )
        if whitening is not None:
            whiten._set(*whitening)
        return model

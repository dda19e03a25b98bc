"""The settings that the rule chooses, and the model that they stand for."""

from typing import NamedTuple

from torch import Tensor, nn

from .._math.kernel import Kernel, default_weight
from .._math.losses import LOSSES
from .._sgd.model import TKernelSGD
from .._torch import checks
from ..maps import Stereographic, Whiten
from .constants import SMOOTHNESS


class Choice(NamedTuple):
    """What the settings rule chose. It is saved by name, so a new field needs only a default."""

    components: int = 1  # principal components kept
    degree: int = 2
    basis: str = "kernel"
    epochs: int = 8
    columns: str = "range"  # what each column is first divided by: "range", "deviation", "unscaled"
    power: float = 0.4  # of the whitening
    scale: float = 1.0  # of the stereographic map
    step: float = 1.0  # relative to the default
    loss: str = "squared"
    constant_weight: float = 1.0  # factors on the kernel's a_0 and a_1
    linear_weight: float = 1.0

    def checked(self) -> "Choice":
        """Itself, if it is possible. `model` checks the rest."""
        for name, most in (("components", 2**24), ("degree", 100), ("epochs", 2**62)):
            checks.whole_number(name, getattr(self, name), 1)
            checks.real_number(name, getattr(self, name), 0, most)
        checks.one_of("columns", self.columns, ("range", "deviation", "unscaled"))
        return self

    def gamma(self) -> float:
        return self.step / (self.kernel().peak * LOSSES[self.loss].curvature)

    def kernel(self) -> Kernel:
        d, factors = self.components + 1, {0: self.constant_weight, 1: self.linear_weight}
        weights = (
            default_weight(d, k, SMOOTHNESS) * factors.get(k, 1) for k in range(self.degree + 1)
        )
        return Kernel.of(d, tuple(weights))

    def onto_sphere(self) -> Stereographic:
        return Stereographic(self.scale, warn=False)  # the scale is not the caller's to set

    def model(
        self,
        outputs: int,
        like: Tensor,
        whitening: dict[str, Tensor] | None = None,
        input_map: nn.Module | None = None,
    ) -> TKernelSGD:
        """An untrained model; `whitening` is the state of the map that follows `input_map`."""
        whiten, first = (
            Whiten(self.components, self.power),
            [] if input_map is None else [input_map],
        )
        model = TKernelSGD(
            None,
            outputs,
            component_weights=self.kernel().weights,
            degree=self.degree,
            gamma0=self.gamma(),
            loss=self.loss,
            input_map=nn.Sequential(*first, nn.Flatten(), whiten, self.onto_sphere()),
            basis=self.basis,
            device=like.device,
            dtype=like.dtype,
        )
        if whitening is not None:
            whiten.load_state_dict(whitening)
        return model

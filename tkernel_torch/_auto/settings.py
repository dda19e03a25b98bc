"""The settings that the rule chooses, and the model that they stand for."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from .._bases import BASES
from .._math.kernel import Kernel, default_weight
from .._math.losses import LOSSES, Huber, Loss
from .._sgd.model import TKernelSGD
from .._torch.checks import one_of, real_number, whole_number
from ..maps import Stereographic, Whiten
from ..maps._split import Split

SMOOTHNESS = 0.505  # the least that the theory allows, which slows the high degrees least
TAME_TARGETS = 3.0  # deviations: Huber's delta, and where errors are cut off to be compared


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
    rest_weight: float = 0.0  # of a linear kernel on what the components leave out
    clip: float = 0.0  # if positive, the deviations from their middle at which targets are cut off

    def make_loss(self) -> Loss:
        return Huber(TAME_TARGETS) if self.loss == "huber" else LOSSES[self.loss]()

    def gamma(self) -> float:
        return self.step / (self.kernel().peak * LOSSES[self.loss].curvature)

    def kernel(self, width: int = 0) -> Kernel:
        """For features of this `width`."""
        d, factors = self.components + 1, {0: self.constant_weight, 1: self.linear_weight}
        weights = (
            default_weight(d, k, SMOOTHNESS) * factors.get(k, 1) for k in range(self.degree + 1)
        )
        kernel = Kernel.of(d, tuple(weights))
        return kernel.plus_linear(width + 1, self.rest_weight) if self.rest_weight else kernel

    def model(
        self,
        outputs: int,
        like: Tensor,
        whitening: dict[str, Tensor] | None = None,
        input_map: nn.Module | None = None,
        **arguments: Any,
    ) -> TKernelSGD:
        """An untrained model; `whitening` is the state of the map that follows `input_map`."""
        links: list[nn.Module] = [
            Whiten(self.components, self.power),
            Stereographic(self.scale, warn=False),
        ]
        if self.rest_weight:
            links = [Split(self.scale, self.rest_weight)]
        first = [] if input_map is None else [input_map]
        model = TKernelSGD(
            None,
            outputs,
            degree=self.degree,
            component_weights=self.kernel().weights,
            gamma0=self.gamma(),
            loss=self.loss,
            huber_delta=TAME_TARGETS if self.loss == "huber" else None,
            input_map=nn.Sequential(*first, nn.Flatten(), *links),
            basis=self.basis,
            device=like.device,
            dtype=like.dtype,
            **arguments,
        )
        if whitening is not None:
            links[0].load_state_dict(whitening)
        return model


def _count(most: int, name: str, value: Any) -> int:
    return int(real_number(name, whole_number(name, value, 1), 1, most, closed=True))


def checked_settings(settings: Any, losses: Collection[str]) -> dict[str, Any]:
    """All or some of a `Choice`, as plain values."""
    positive = partial(real_number, low=0, high=1e6)
    rules: dict[str, Callable[[str, Any], Any]] = {
        "components": partial(_count, 2**24),
        "degree": partial(_count, 99),
        "basis": partial(one_of, options=BASES),
        "epochs": partial(_count, 2**50),
        "columns": partial(one_of, options=("range", "deviation", "unscaled")),
        "power": partial(real_number, low=0, high=1, closed=True),
        "scale": positive,
        "step": partial(real_number, low=0, high=2),
        "loss": partial(one_of, options=losses),
        "constant_weight": positive,
        "linear_weight": positive,
        "rest_weight": partial(positive, closed=True),
        "clip": partial(positive, closed=True),
    }
    if not isinstance(settings, Mapping):
        raise TypeError(f"settings must be a dict, such as head.settings, but is {settings!r}.")
    if unknown := [key for key in settings if key not in rules]:
        raise ValueError(f"The setting {unknown[0]!r} is unknown. Choose from {', '.join(rules)}.")
    return {key: rules[key](key, value) for key, value in settings.items()}

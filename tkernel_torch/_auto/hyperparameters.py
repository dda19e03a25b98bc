"""A head's hyperparameters, which users know as `settings`, and the model that they define."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from .._bases import BASES
from .._math.kernel import Kernel, default_weight, flat_weights
from .._math.losses import LOSSES, Huber, Loss
from .._sgd.model import TKernelSGD
from .._torch.checks import one_of, real_number, whole_number
from ..maps import Stereographic, Whiten
from ..maps._asinh import AsinhScaler
from ..maps._residual import WhitenWithResidual

SMOOTHNESS = 0.505  # s; just above the theory's bound, so high degrees learn fastest
HUBER_DELTA = 3.0  # in deviations of the target; validation errors are clipped there too
NARROW = 60  # a stream of up to so many columns gives them all to its polynomial
_LINEAR_SHARE = 0.1  # of the kernel's peak


class Hyperparameters(NamedTuple):
    """They are saved by name, so a new field needs only a default that older heads agree with."""

    components: int = 1  # principal components kept
    degree: int = 2
    basis: str = "monomial"
    epochs: int = 8
    # How columns are scaled: by "range" or "deviation", "unscaled", or "tamed" with an asinh.
    columns: str = "range"
    power: float = 0.4  # of the whitening
    scale: float = 1.0  # of the stereographic map
    step: float = 1.0  # relative to the step that fits a sample exactly
    loss: str = "squared"
    constant_weight: float = 1.0  # factors on the kernel's a_0 and a_1
    linear_weight: float = 1.0
    rest_weight: float = 0.0  # of a linear kernel on what the components leave out
    clip: float = 0.0  # if positive, standardised regression targets are clipped here
    kernel: str = "paper"  # the paper's a_k, or "powers" for (1 + u + ... + u^L) / (L + 1)
    diagonal_rounds: int = 0  # of learning a diagonal metric on the columns
    full_rounds: int = 0  # of then learning a full one
    metric_step: float = 1.0  # the step of the trials that the metric is learned from

    @property
    def by_metric(self) -> bool:
        """Whether a metric, and no whitening, follows the columns' scaling."""
        return self.columns == "tamed"

    @property
    def learns_metric(self) -> bool:
        return self.diagonal_rounds + self.full_rounds > 0

    @property
    def functions(self) -> int:
        """The size of the basis, without a linear part; 0 in kernel form."""
        return BASES[self.basis].count(self.components + 1, self.degree)

    def effective(self) -> dict[str, Any]:
        """For display: the main ones, and those of the rest that are not at their default."""
        main, defaults = self._fields[: self._fields.index("loss") + 1], self._field_defaults
        return {k: v for k, v in self._asdict().items() if k in main or v != defaults[k]}

    def make_loss(self) -> Loss:
        return Huber(HUBER_DELTA) if self.loss == "huber" else LOSSES[self.loss]()

    def gamma(self) -> float:
        return self.step / (self.make_kernel().peak * LOSSES[self.loss].curvature)

    def make_kernel(self, width: int = 0) -> Kernel:
        """`width` is that of the features, which only the linear part depends on."""
        d, factors = self.components + 1, {0: self.constant_weight, 1: self.linear_weight}
        paper = (default_weight(d, k, SMOOTHNESS) for k in range(self.degree + 1))
        weights = flat_weights(d, self.degree) if self.kernel == "powers" else paper
        kernel = Kernel.of(d, tuple(a * factors.get(k, 1) for k, a in enumerate(weights)))
        return kernel.plus_linear(width + 1, self.rest_weight) if self.rest_weight else kernel

    def with_linear_part(self) -> "Hyperparameters":
        """For a model that goes on learning, and may come to need any column."""
        share = _LINEAR_SHARE * self.make_kernel().peak
        return self._replace(rest_weight=self.rest_weight or round(share, 6))

    def model(
        self,
        outputs: int,
        like: Tensor,
        maps: Any = None,
        input_map: nn.Module | None = None,
        asinh: bool | None = None,
        linear: bool = False,
        **arguments: Any,
    ) -> TKernelSGD:
        """An untrained model; `maps` is the state of the maps that follow `input_map`.

        `asinh` says whether an `AsinhScaler` is among them, and `linear` adds a linear part.
        """
        self = self.with_linear_part() if linear else self
        asinh = self.by_metric if asinh is None else asinh
        links = [Whiten(self.components, self.power), Stereographic(self.scale, warn=False)]
        if self.rest_weight:
            links = [WhitenWithResidual(self.scale, self.rest_weight)]
        links = [AsinhScaler(), *links] if asinh else links
        first = [] if input_map is None else [input_map]
        model = TKernelSGD(
            None,
            outputs,
            degree=self.degree,
            component_weights=self.make_kernel().weights,
            gamma0=self.gamma(),
            loss=self.loss,
            huber_delta=HUBER_DELTA if self.loss == "huber" else None,
            input_map=nn.Sequential(*first, nn.Flatten(), *links),
            basis=self.basis,
            device=like.device,
            dtype=like.dtype,
            **arguments,
        )
        for link in links[: 1 + asinh] if maps else ():
            link.load_state_dict({k: v for k, v in maps.items() if k in link.state_dict()})
        return model


def _count(most: int, name: str, value: Any, least: int = 1) -> int:
    return int(real_number(name, whole_number(name, value, least), least, most, closed=True))


def checked_settings(settings: Any, losses: Collection[str]) -> dict[str, Any]:
    """Check a dict with some or all fields of `Hyperparameters`. `losses` are those allowed."""
    positive = partial(real_number, low=0, high=1e6)
    rules: dict[str, Callable[[str, Any], Any]] = {
        "components": partial(_count, 2**24),
        "degree": partial(_count, 127),
        "basis": partial(one_of, options=BASES),
        "epochs": partial(_count, 2**50),
        "columns": partial(one_of, options=("range", "deviation", "unscaled", "tamed")),
        "power": partial(real_number, low=0, high=1, closed=True),
        "loss": partial(one_of, options=losses),
        "kernel": partial(one_of, options=("paper", "powers")),
        **dict.fromkeys(["scale", "constant_weight", "linear_weight"], positive),
        **dict.fromkeys(["step", "metric_step"], partial(real_number, low=0, high=2)),
        **dict.fromkeys(["rest_weight", "clip"], partial(positive, closed=True)),
        **dict.fromkeys(["diagonal_rounds", "full_rounds"], partial(_count, 20, least=0)),
    }
    if not isinstance(settings, Mapping):
        raise TypeError(f"settings must be a dict, such as head.settings, but is {settings!r}.")
    if unknown := [key for key in settings if key not in rules]:
        known = ", ".join(Hyperparameters._fields)
        raise ValueError(f"The setting {unknown[0]!r} is unknown. Choose from {known}.")
    checked = {key: rules[key](key, value) for key, value in settings.items()}
    whitens = checked.get("power") or checked.get("rest_weight")
    if wants_a_metric(checked) and (whitens or checked.get("columns", "tamed") != "tamed"):
        raise ValueError(
            'A metric (columns="tamed", diagonal_rounds, full_rounds) takes the place of the '
            "whitening (other columns, power, rest_weight). Give settings of only one."
        )
    return checked


def wants_a_metric(settings: dict[str, Any]) -> bool:
    rounds = settings.get("diagonal_rounds") or settings.get("full_rounds")
    return bool(rounds) or settings.get("columns") == "tamed"

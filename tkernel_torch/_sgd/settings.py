"""A model's settings, checked once, and the degrees and step sizes that follow from them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, NoReturn

from .._bases import BASES, SAFE_DIMENSION, Basis, monomials_cancel, resolve
from .._math import losses, schedules
from .._math.kernel import Kernel, default_weight, space_dimension
from .._math.losses import LOSSES
from .._math.products import PRECISIONS
from .._torch.checks import flag, one_of, optional_number, real_number, whole_number
from .._torch.memory import format_bytes

_EXPECTED_STEPS = 10**7  # for which a growing degree's basis is chosen


class NotSaved:
    """Stands in for a function that a file could not hold."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, _: int) -> NoReturn:
        raise ValueError(
            f"The model was saved with a function as {self.name}, which a file cannot hold. "
            f"It can predict; to go on learning, pass {self.name}=... to load()."
        )


class DegreeSchedule(NamedTuple):
    """The degrees of the coming steps."""

    runs: list[schedules.Run]
    weights: tuple[float, ...]  # a_k, up to the last run's degree
    cap_warning: str | None  # why the degree is lower than the schedule asks, if it is


@dataclass
class Settings:
    s: float
    theta: float | None
    gamma0: float | None
    t: float
    degree: int | Callable[[int], int] | None
    max_degree: int | None
    component_weights: Callable[[int], float] | Sequence[float] | None
    loss: str
    basis: str
    max_bytes: int
    validate: bool
    huber_delta: float | None
    precision: str = "highest"

    def __post_init__(self) -> None:
        self.s = real_number("s", self.s, 0.5)
        self.t = real_number("t", self.t, 0, 1, closed=True)
        if self.theta is not None:
            self.theta = real_number("theta", self.theta, 0)
        if self.gamma0 is not None:
            self.gamma0 = real_number("gamma0", self.gamma0, 0)
        self.max_degree = optional_number("max_degree", self.max_degree, 0)
        if self.degree is not None and not callable(self.degree):
            self.degree = whole_number("degree", self.degree, 0)
            if self.max_degree is not None:
                raise ValueError("A fixed degree conflicts with max_degree. Pass only one of them.")
        if self.degree is not None and self.theta is not None:
            raise ValueError("theta sets the rule that degree replaces. Pass only one of them.")
        if self.component_weights is not None and not callable(self.component_weights):
            self.component_weights = self._listed(self.component_weights)
        one_of("loss", self.loss, LOSSES)
        if self.huber_delta is not None:
            self.huber_delta = real_number("huber_delta", self.huber_delta, 0)
            if self.loss != "huber":
                raise ValueError(f'huber_delta needs loss="huber", but loss is {self.loss!r}.')
        one_of("basis", self.basis, ("auto", *BASES))
        self.max_bytes = int(real_number("max_bytes", self.max_bytes, 0))
        flag("validate", self.validate)
        one_of("precision", self.precision, PRECISIONS)

    def _listed(self, weights: Any) -> tuple[float, ...]:
        top = self.degree if isinstance(self.degree, int) else self.max_degree
        if not isinstance(weights, list | tuple) or top is None or len(weights) != top + 1:
            raise TypeError(
                "component_weights must be a function k -> a_k, like lambda k: 1.0, or a list of "
                "one number for each k from 0 to a fixed degree or to max_degree."
            )
        return tuple(real_number(f"component_weights[{k}]", a, 0) for k, a in enumerate(weights))

    @property
    def first_degree(self) -> int:
        return self.degree if isinstance(self.degree, int) else 0

    @property
    def growth(self) -> float:
        """theta, or its default."""
        return self.theta or 1 / (2 * self.s + 1)

    def describe(self) -> dict[str, Any]:
        """What a file holds of them, as JSON values, with "function" for each function."""
        saved = {k: v for k, v in vars(self).items() if k != "precision"}
        return {k: "function" if callable(v) else v for k, v in saved.items()}

    def make_loss(self) -> losses.Loss:
        kind = LOSSES[self.loss]
        return losses.Huber(self.huber_delta or 1.0) if kind is losses.Huber else kind()

    def step_size(self, kernel: Kernel) -> float:
        """gamma0 at `kernel`'s degree."""
        return self.gamma0 or 1 / (kernel.peak * LOSSES[self.loss].curvature)

    def relative_step(self, kernel: Kernel, n: int) -> float:
        """gamma_n K_L(1) times the loss's curvature: a step expands errors when this is above 2."""
        return self.step_size(kernel) * n**-self.t * kernel.peak * LOSSES[self.loss].curvature

    def weight(self, d: int, k: int) -> float:
        """a_k."""
        if isinstance(self.component_weights, Sequence):
            return self.component_weights[k]
        if self.component_weights is not None:
            value: Any = self.component_weights(k)
            value = value.item() if hasattr(value, "item") else value
            return real_number(f"component_weights({k})", value, 0)
        return default_weight(d, k, self.s)

    def size_error(
        self, basis: type[Basis], d: int, degree: int, outputs: int, steps: int = 0
    ) -> ValueError | None:
        """Why a model of this size is refused, if it is."""
        kept = 4 * steps * (d + 2 * outputs) if basis.keeps_points else 0
        limit = f"That is above max_bytes={format_bytes(self.max_bytes)}."
        if kept > self.max_bytes:
            return ValueError(
                f"The kernel form would hold {steps:,} samples at d={d} with {outputs} output(s), "
                f"which needs {format_bytes(kept)}. "
                f'{limit} Use basis="monomial" or "harmonic", which keep no samples, or raise it.'
            )
        size = 8 * outputs * basis.count(d, degree)
        if size > self.max_bytes:
            return ValueError(
                f"Degree {degree} at d={d} with {outputs} output(s) needs {format_bytes(size)}. "
                f"{limit} Use fewer outputs, or a lower degree or fewer components, which a "
                "head takes as settings. A TKernelSGD may also be given a higher max_bytes."
            )
        if degree > basis.max_degree(d):
            return ValueError(
                f"Degree {degree} is past {basis.max_degree(d)}, the highest that float64 can hold "
                f"in the {basis.name} basis at d={d}. Lower the degree."
            )
        return None

    def basis_for(self, d: int, outputs: int) -> type[Basis]:
        """With "auto", monomials only if they are accurate at the highest degree to be expected."""
        kind = resolve(self.basis, d)
        if self.basis != "auto" or kind.name != "monomial":
            return kind
        if callable(self.degree) and self.max_degree is None:
            return kind if d >= SAFE_DIMENSION else BASES["harmonic"]
        top = self.degree if isinstance(self.degree, int) else self.max_degree
        if self.degree is None:
            wanted = _EXPECTED_STEPS ** min(self.growth, 2)

            def is_last(k: int) -> bool:
                is_enough = space_dimension(d, k) >= wanted
                return is_enough or bool(self.size_error(kind, d, k + 1, outputs))

            grown = schedules.first_true(is_last, 0)
            top = grown if top is None else min(grown, top)
        assert top is not None
        # The user's function need not cover degrees that may never be reached.
        weight = self.weight if top == self.degree else partial(default_weight, s=self.s)
        weights = (weight(d, k) for k in range(top + 1))
        cancels = monomials_cancel(d, top, lambda: Kernel.of(d, tuple(weights)))
        return BASES["harmonic"] if cancels else kind

    def first_kernel(self, basis: type[Basis], d: int, outputs: int) -> Kernel:
        if d < 2:
            raise ValueError(
                f"The sphere needs at least 2 coordinates, but the points have {d}. "
                "Pass input_map=maps.Stereographic(), which adds one."
            )
        if error := self.size_error(basis, d, self.first_degree, outputs):
            raise error
        return Kernel.of(d, tuple(self.weight(d, k) for k in range(self.first_degree + 1)))

    def plan(
        self, basis: type[Basis], kernel: Kernel, outputs: int, done: int, steps: int, kept: int = 0
    ) -> DegreeSchedule:
        """The degrees of the `steps` steps after `done` others. The user's functions all run now.

        `kept` is the number of samples that a kernel form will hold afterwards.
        """
        if error := self.size_error(basis, kernel.d, kernel.degree, outputs, kept):
            raise error
        if isinstance(self.degree, int):
            return DegreeSchedule([(kernel.degree, steps)], kernel.weights, None)
        d, cap_warning = kernel.d, None
        wanted: Iterator[schedules.Run]
        if self.degree is None:
            wanted = schedules.power_rule(partial(space_dimension, d), self.growth, done, steps)
        else:
            wanted = schedules.user_rule(self.degree, "degree", done, steps)

        def limit(degree: int) -> int:
            nonlocal cap_warning
            degree = degree if self.max_degree is None else min(degree, self.max_degree)
            if degree <= kernel.degree:
                return degree
            obstacle, first = partial(self.size_error, basis, d, outputs=outputs), kernel.degree + 1
            stop = schedules.first_true(lambda k: k > degree or bool(obstacle(k)), first)
            if stop <= degree:
                cap_warning = f"The degree stays at {stop - 1}. {obstacle(stop)}"
            return stop - 1

        # A loaded model may be ahead of its new schedule, and never goes back.
        runs = [(max(k, kernel.degree), n) for k, n in schedules.capped(wanted, limit, steps)]
        added = (self.weight(d, k) for k in range(kernel.degree + 1, runs[-1][0] + 1))
        return DegreeSchedule(runs, (*kernel.weights, *added), cap_warning)

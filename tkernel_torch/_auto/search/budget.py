"""What a fit may cost, counted in floating-point operations. No clock is read, so seeds repeat."""

import math
from typing import Any, NamedTuple

from ..._bases import monomials_cancel, resolve
from ..._math.schedules import first_true
from ..holdout import MIN_ROWS_FOR_HOLDOUT
from ..hyperparameters import Hyperparameters

_FUNCTIONS = 40_000  # the largest basis at an effort of 1: a few seconds for MNIST
_SIZE_BY_EFFORT = 0.75  # the exponent of the effort that goes to size; the rest goes to steps
_FULL_SIZE_OUTPUTS = 16  # beyond this many outputs the basis shrinks
_SIZE_BY_OUTPUTS = 0.55  # the exponent with which it does; at 1, many classes would get degree 1
_MAX_COEFFICIENTS = 2**27  # half of what `max_bytes` allows by default
_PLANNED_EPOCHS = 5  # after which a large set gains little
_MIN_STEPS, _MAX_STEPS = 40_000, 180_000  # a small set affords more epochs; a huge one needs one
_MAX_EPOCHS = 64
_SEQUENTIAL_EPOCHS = 8  # for losses other than the squared one, which have no triangular solve
STREAM_ROWS = 60_000  # that a set of unknown length is planned for
_LOSS_BY_ROWS = 0.35  # the exponent with which the loss falls as rows are added
_ENOUGH_GAIN, _MIN_SHARE = 0.095, 0.15  # see `Budget.for_loss`

_SMALL_BASIS = 1024  # functions that are not worth saving on
_PASS_COST = 40  # an elementwise pass over memory, per number
_STEP_COST = 40_000  # the calls and the solve, per step
_COEFFICIENT_COST = 4  # two products a step; most epochs skip the mean's
_FUNCTION_COST = {"monomial": 8, "harmonic": 10 * _PASS_COST}  # harmonics take several passes
_HARMONIC_SHARE = 0.25  # of the basis functions, for that reason

_SEARCH_NUMBERS, _SEARCH_ROWS = 2**25, (512, 8192)  # the size of the search's sample
TRIAL_CLASSES = 128  # with more, a trial would have under ten rows of each class
ROWS_PER_CLASS = 24  # that the sample should have, so that those classes fill a trial


class Budget(NamedTuple):
    """The model sizes and epochs that `effort` pays for."""

    rows: int
    outputs: int
    effort: float
    width: int = 0  # of the features
    share: float = 1.0  # of the largest basis, that the data are worth

    @property
    def functions(self) -> float:
        """The largest affordable number of basis functions."""
        size = _FUNCTIONS * min(1, _FULL_SIZE_OUTPUTS / self.outputs) ** _SIZE_BY_OUTPUTS
        size *= self.share * self.effort**_SIZE_BY_EFFORT
        return max(min(size, _MAX_COEFFICIENTS / self.outputs), 3)

    @property
    def steps(self) -> float:
        """The steps that a model of that size can take."""
        steps = _clamp(_PLANNED_EPOCHS * self.rows, _MIN_STEPS, int(_MAX_STEPS * self.share**0.5))
        return steps * self.effort ** (1 - _SIZE_BY_EFFORT)

    def for_loss(self, loss: float, trial_rows: int) -> "Budget":
        """Shrink the budget to what a validation `loss` after so many rows says is worth paying.

        A trial has too few rows to show what a large basis gains on all of them. So its loss is
        carried to the full number of rows. Doubling a basis of F functions then gains about
        sqrt(loss * rows / (F * outputs)), and costs in proportion to F / effort^0.75. The basis
        grows until the two balance.
        """
        carried = loss * min(trial_rows / self.rows, 1) ** _LOSS_BY_ROWS
        coefficients = self._replace(share=1.0, effort=1.0).functions * self.outputs
        gain = (carried * self.rows / coefficients) ** 0.5
        share = min(max((gain / _ENOUGH_GAIN) ** (2 / 3), _MIN_SHARE), 1.0)
        return self._replace(share=2 ** (round(2 * math.log2(share)) / 2))  # so that trials recur

    def _epoch_cost(self, basis: str, functions: float) -> float:
        per_function = _COEFFICIENT_COST * self.outputs + _FUNCTION_COST[basis]
        return self.rows * (_STEP_COST + functions * per_function)

    def _costs(self, params: Hyperparameters) -> tuple[float, float, float]:
        """Of an epoch in `params.basis`, of the Gram matrix, and of an epoch that has it."""
        pairs, passes = self.rows**2, min(params.degree, 8)
        linear = self.width if params.rest_weight else 0
        gram = pairs * (2 * (params.components + linear) + _PASS_COST * passes)
        with_gram = pairs * (2 * self.outputs + _PASS_COST / 4)
        own = gram + with_gram
        if params.basis != "kernel":
            own = self._epoch_cost(params.basis, params.functions + linear)
        is_small = self.rows < MIN_ROWS_FOR_HOLDOUT and params.loss == "squared"
        return own, gram / 2 if is_small else math.inf, with_gram / 2

    def trains_in_kernel_form(self, params: Hyperparameters) -> bool:
        """A small set can be trained as a trial is, and be converted at the cost of one epoch."""
        own, gram, with_gram = self._costs(params)
        return gram + own / 2 + params.epochs * with_gram < params.epochs * own

    def max_epochs(self, params: Hyperparameters) -> int:
        planned, (own, gram, with_gram) = max(self.steps / self.rows, 1), self._costs(params)
        total = planned * self._epoch_cost("monomial", self.functions)
        # A model that is cheaper than the largest takes more epochs, but saves time too.
        plain = min(total / own, planned * (total / own / planned) ** (1 / 3))
        affordable = max(plain, (total - gram - own) / (2 * with_gram))
        sequential = _clamp(round(planned), 2, _SEQUENTIAL_EPOCHS)
        return _clamp(round(affordable), 1, _MAX_EPOCHS if params.loss == "squared" else sequential)

    def affords(self, params: Hyperparameters) -> bool:
        limit = self.functions * (_HARMONIC_SHARE if params.basis == "harmonic" else 1)
        return params.functions <= max(limit, min(limit / self.share, _SMALL_BASIS))

    def largest(self, params: Hyperparameters, rank: int, basis: str | None) -> Hyperparameters:
        """With the most affordable components up to `rank`. `basis` is as in `with_basis`."""

        def sized(components: int) -> Hyperparameters:
            return with_basis(params._replace(components=components), basis)

        count = first_true(lambda count: count > rank or not self.affords(sized(count)), 1) - 1
        return sized(max(count, 1))


def with_basis(params: Hyperparameters, basis: str | None) -> Hyperparameters:
    """With the given `basis`, or else with coefficients in one that is numerically safe."""
    d, auto = params.components + 1, resolve("auto", params.components + 1)
    if basis is not None or auto.name == "harmonic":
        return params._replace(basis=basis or auto.name)
    cancels = params.kernel != "powers" and monomials_cancel(d, params.degree, params.make_kernel)
    return params._replace(basis="harmonic" if cancels else "monomial")


def require_components(fixed: dict[str, Any], width: int) -> None:
    if (wanted := fixed.get("components", 1)) > width:
        raise ValueError(
            f"settings asks for {wanted} components, but there are only {width} features. "
            "Lower it, or leave it out."
        )


def _clamp(value: int, low: int, high: int) -> int:
    return min(max(value, low), high)


def search_rows(width: int, classes: int = 0) -> int:
    """How many rows of this `width` the search looks at."""
    for_classes = min(ROWS_PER_CLASS * min(classes, 1000), 2 * _SEARCH_NUMBERS // width)
    return max(_clamp(_SEARCH_NUMBERS // width, *_SEARCH_ROWS), for_classes)

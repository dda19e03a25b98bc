"""What a fit may cost, in floating-point operations' worth of time. No clock is ever read."""

from typing import NamedTuple

import torch

from ..._bases import BASES, resolve
from ..._bases.stored_rows import KEPT_PAIRS
from ..._math.schedules import first_true
from ..hyperparameters import Hyperparameters

_FUNCTIONS = 40_000  # the size of the basis at an effort of 1: a few seconds for MNIST
_SIZE_BY_EFFORT = 0.75  # the exponent of the effort that goes to size; the rest goes to steps
FULL_SIZE_OUTPUTS = 16  # beyond this many outputs the basis shrinks
_SIZE_BY_OUTPUTS = 0.55  # the exponent with which it does; at 1, many classes would get degree 1
_MOST_COEFFICIENTS = 2**27  # half of what `max_bytes` allows by default
_PLANNED_EPOCHS = 5  # after which a large set gains little
_PLANNED_STEPS = (40_000, 300_000)  # a small set can afford more epochs, and a huge one needs one
_NEEDED_EPOCHS = 8  # a larger model is not worth fewer than the planned epochs, up to this many
_MOST_EPOCHS = 64
_STREAM_ROWS = 60_000  # the length that a stream is planned for
_MOST_SWEPT_EPOCHS = 8  # of a loss that has no triangular solve, and so takes calls for each step

_PASS_COST = 40  # an elementwise pass over memory, per number
_STEP_COST = 40_000  # the calls and the solve, per step
_COEFFICIENT_COST = 4  # two products a step; most epochs skip the mean's
_FUNCTION_COST = {"monomial": 8, "harmonic": 10 * _PASS_COST}  # harmonics take several passes
_SAFE_DEGREE, _SAFE_DIMENSION = 8, 12  # monomials do not cancel up to the one, or from the other

_SAMPLE_ROWS, _SAMPLE_NUMBERS = (512, 8192), 2**25  # what the rule looks at
MANY_CLASSES = 160  # beyond this, a trial's rows would leave under fifteen to a class
_CROWD_ROWS = 24_000  # looked at then, so that some classes have all their rows in a trial


class Budget(NamedTuple):
    """The sizes and epochs that `effort` pays for."""

    planned_rows: int | None  # None means a stream
    outputs: int
    effort: float
    width: int = 0  # of the features
    kernel_effort: float = 0.0  # what a kernel form may cost, beside a coefficient form
    pinned_basis: str | None = None

    @property
    def rows(self) -> int:
        return self.planned_rows or _STREAM_ROWS

    @property
    def functions(self) -> float:
        size = _FUNCTIONS * min(1, FULL_SIZE_OUTPUTS / self.outputs) ** _SIZE_BY_OUTPUTS
        return max(min(size * self.effort**_SIZE_BY_EFFORT, _MOST_COEFFICIENTS / self.outputs), 3)

    @property
    def steps(self) -> float:
        return within(_PLANNED_STEPS, _PLANNED_EPOCHS * self.rows) * self.effort ** (
            1 - _SIZE_BY_EFFORT
        )

    def _step_cost(self, basis: str, functions: float) -> float:
        return _STEP_COST + functions * (_COEFFICIENT_COST * self.outputs + _FUNCTION_COST[basis])

    def _coefficient_form(self, choice: Hyperparameters) -> str:
        if self.pinned_basis in ("monomial", "harmonic"):
            return str(self.pinned_basis)
        d, kind = choice.components + 1, resolve("auto", choice.components + 1)
        safe = choice.degree <= _SAFE_DEGREE or d >= _SAFE_DIMENSION or choice.kernel == "powers"
        return (
            kind.name
            if safe or not kind.accuracy_warning(choice.make_kernel(), torch.float32)
            else "harmonic"
        )

    def _affordable_epochs(self, choice: Hyperparameters) -> dict[str, float]:
        """By basis: the coefficient form if it fits, and the kernel form for a finite set."""
        total = max(self.steps, self.rows) * self._step_cost("monomial", self.functions)
        basis, result = self._coefficient_form(choice), {}
        functions = BASES[basis].count(choice.components + 1, choice.degree)
        if functions <= self.functions and self.pinned_basis != "kernel":
            result[basis] = total / self._step_cost(basis, functions) / self.rows
        if self.pinned_basis == "kernel" or (self.planned_rows and not self.pinned_basis):
            passes = choice.degree.bit_length() if choice.kernel == "powers" else choice.degree
            coordinates = choice.components + self.width * (choice.rest_weight > 0)
            pair, use = 2 * coordinates + _PASS_COST * passes, 2 * self.outputs + _PASS_COST
            each = total * (self.kernel_effort or bool(self.pinned_basis)) / self.rows**2
            result["kernel"] = (
                (each - pair) / use if self.rows**2 <= KEPT_PAIRS else each / (pair + use)
            )
        return {name: epochs + 1e-6 for name, epochs in result.items()}

    def most_epochs(self, choice: Hyperparameters) -> int:
        most = min(max([0, *self._affordable_epochs(choice).values()]), _MOST_EPOCHS)
        return int(
            most
            if choice.loss == "squared"
            else min(most, max(self.steps / self.rows, 2), _MOST_SWEPT_EPOCHS)
        )

    def affords(self, choice: Hyperparameters) -> bool:
        """Whether a model of this size can have the epochs that it needs."""
        needed = (
            1
            if choice.kernel == "powers"
            else within((1, _NEEDED_EPOCHS), int(self.steps // self.rows))
        )
        return self.most_epochs(choice._replace(loss="squared")) >= needed

    def most_components(self, choice: Hyperparameters, rank: int) -> int:
        def too_many(count: int) -> bool:
            return count > rank or not self.affords(
                choice._replace(components=count, rest_weight=0)
            )

        return first_true(too_many, 1) - 1

    def sought_components(self) -> int:
        """How many principal components are worth finding, where all would be slow."""
        return max(
            self.most_components(
                Hyperparameters(), min(self.width, int(2 * (2 * self.functions) ** 0.5))
            ),
            1,
        )

    def basis(self, choice: Hyperparameters) -> str:
        """A coefficient form if it can pay for the epochs, since that does not grow with use."""
        options = self._affordable_epochs(choice)
        small = BASES["monomial"].count(choice.components + 1, choice.degree) < self.rows
        if choice.kernel == "powers" and not small and options.get("kernel", 0) >= choice.epochs:
            return self.pinned_basis or "kernel"  # fewer functions, which are also cheaper to build
        enough = (name for name, epochs in options.items() if epochs >= choice.epochs)
        best = max(options, key=options.__getitem__, default=self._coefficient_form(choice))
        return self.pinned_basis or next(enough, best)


def within(bounds: tuple[int, int], value: int) -> int:
    return min(max(value, bounds[0]), bounds[1])


def sample_rows(width: int, classes: int = 0) -> int:
    """How many rows the rule looks at."""
    count = within(_SAMPLE_ROWS, _SAMPLE_NUMBERS // width)
    return max(count, min(_CROWD_ROWS, 2 * _SAMPLE_NUMBERS // width) * (classes > MANY_CLASSES))


def trial_bytes(rows: int, outputs: int) -> int:
    """For the dozen (rows, outputs) matrices that a search keeps alive."""
    return 48 * min(rows, 5000) * outputs

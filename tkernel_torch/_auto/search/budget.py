"""What a fit may cost, counted in floating-point operations. No clock is read, so seeds repeat."""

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
_MAX_COEFFICIENTS = 2**27  # half of what `max_bytes` allows by default
_PLANNED_EPOCHS = 5  # after which a large set gains little
_MIN_STEPS, _MAX_STEPS = 40_000, 300_000  # a small set affords more epochs; a huge one needs one
_NEEDED_EPOCHS = 8  # a larger model is not worth fewer than the planned epochs, up to this many
_MAX_EPOCHS = 64
_MAX_SEQUENTIAL_EPOCHS = 8  # for losses other than the squared one, which have no triangular solve
_STREAM_ROWS = 60_000  # the length that a stream is planned for

_PASS_COST = 40  # an elementwise pass over memory, per number
_STEP_COST = 40_000  # the calls and the solve, per step
_COEFFICIENT_COST = 4  # two products a step; most epochs skip the mean's
_FUNCTION_COST = {"monomial": 8, "harmonic": 10 * _PASS_COST}  # harmonics take several passes
# Monomials are numerically safe if degree <= 8 or dimension >= 12.
_SAFE_DEGREE, _SAFE_DIMENSION = 8, 12

MIN_ROWS_FOR_HOLDOUT = 5000  # on fewer, trials score most rows, and the best one calibrates well
_SEARCH_NUMBERS, _SEARCH_ROWS = 2**25, (512, 8192)  # the size of the search's sample
MANY_CLASSES = 160  # beyond this, a trial would have under fifteen rows of each class
_MANY_CLASSES_ROWS = 24_000  # the sample then, so that some classes have all their rows in it


class Budget(NamedTuple):
    """The model sizes and epochs that `effort` pays for."""

    planned_rows: int | None  # None for a stream
    outputs: int
    effort: float
    width: int = 0  # of the features
    kernel_effort: float = 0.0  # what a kernel form may cost, relative to a coefficient form
    fixed_basis: str | None = None

    @property
    def rows(self) -> int:
        return self.planned_rows or _STREAM_ROWS

    @property
    def functions(self) -> float:
        """The largest affordable number of basis functions."""
        size = _FUNCTIONS * min(1, FULL_SIZE_OUTPUTS / self.outputs) ** _SIZE_BY_OUTPUTS
        return max(min(size * self.effort**_SIZE_BY_EFFORT, _MAX_COEFFICIENTS / self.outputs), 3)

    @property
    def steps(self) -> float:
        """The steps that a model of that size can take."""
        steps = _clamp(_PLANNED_EPOCHS * self.rows, _MIN_STEPS, _MAX_STEPS)
        return steps * self.effort ** (1 - _SIZE_BY_EFFORT)

    def _step_cost(self, basis: str, functions: float) -> float:
        return _STEP_COST + functions * (_COEFFICIENT_COST * self.outputs + _FUNCTION_COST[basis])

    def _coefficient_basis(self, params: Hyperparameters) -> str:
        if self.fixed_basis in ("monomial", "harmonic"):
            return str(self.fixed_basis)
        d, basis = params.components + 1, resolve("auto", params.components + 1)
        safe = params.degree <= _SAFE_DEGREE or d >= _SAFE_DIMENSION or params.kernel == "powers"
        if safe or not basis.accuracy_warning(params.make_kernel(), torch.float32):
            return basis.name
        return "harmonic"

    def _affordable_epochs(self, params: Hyperparameters) -> dict[str, float]:
        """By basis: coefficients if they are few enough, and the kernel form for a finite set."""
        total = max(self.steps, self.rows) * self._step_cost("monomial", self.functions)
        basis, epochs = self._coefficient_basis(params), {}
        functions = BASES[basis].count(params.components + 1, params.degree)
        if functions <= self.functions and self.fixed_basis != "kernel":
            epochs[basis] = total / self._step_cost(basis, functions) / self.rows
        if self.fixed_basis == "kernel" or (self.planned_rows and not self.fixed_basis):
            # Each pair of rows has a cost to evaluate the kernel, and one to use it in an epoch.
            passes = params.degree.bit_length() if params.kernel == "powers" else params.degree
            coordinates = params.components + self.width * (params.rest_weight > 0)
            evaluate, use = 2 * coordinates + _PASS_COST * passes, 2 * self.outputs + _PASS_COST
            per_pair = total * (self.kernel_effort or bool(self.fixed_basis)) / self.rows**2
            cached = self.rows**2 <= KEPT_PAIRS
            epochs["kernel"] = (
                (per_pair - evaluate) / use if cached else per_pair / (evaluate + use)
            )
        return {name: count + 1e-6 for name, count in epochs.items()}

    def max_epochs(self, params: Hyperparameters) -> int:
        epochs = min(max([0, *self._affordable_epochs(params).values()]), _MAX_EPOCHS)
        if params.loss != "squared":
            epochs = min(epochs, max(self.steps / self.rows, 2), _MAX_SEQUENTIAL_EPOCHS)
        return int(epochs)

    def affords(self, params: Hyperparameters) -> bool:
        """Whether a model of this size can have the epochs that it needs."""
        planned = _clamp(int(self.steps // self.rows), 1, _NEEDED_EPOCHS)
        needed = 1 if params.kernel == "powers" else planned
        return self.max_epochs(params._replace(loss="squared")) >= needed

    def max_components(self, params: Hyperparameters, rank: int) -> int:
        def too_many(count: int) -> bool:
            sized = params._replace(components=count, rest_weight=0)
            return count > rank or not self.affords(sized)

        return first_true(too_many, 1) - 1

    def useful_components(self) -> int:
        """The most principal components that a quadratic model could use."""
        limit = min(self.width, int(2 * (2 * self.functions) ** 0.5))
        return max(self.max_components(Hyperparameters(), limit), 1)

    def basis(self, params: Hyperparameters) -> str:
        """Coefficients if their epochs are affordable, since they do not grow with use."""
        options = self._affordable_epochs(params)
        small = BASES["monomial"].count(params.components + 1, params.degree) < self.rows
        if params.kernel == "powers" and not small and options.get("kernel", 0) >= params.epochs:
            return self.fixed_basis or "kernel"  # fewer functions, which are also cheaper to build
        enough = (name for name, epochs in options.items() if epochs >= params.epochs)
        best = max(options, key=options.__getitem__, default=self._coefficient_basis(params))
        return self.fixed_basis or next(enough, best)


def _clamp(value: int, low: int, high: int) -> int:
    return min(max(value, low), high)


def search_rows(width: int, classes: int = 0) -> int:
    """How many rows of this `width` the search looks at."""
    rows = _clamp(_SEARCH_NUMBERS // width, *_SEARCH_ROWS)
    if classes > MANY_CLASSES:
        return max(rows, min(_MANY_CLASSES_ROWS, 2 * _SEARCH_NUMBERS // width))
    return rows


def trial_bytes(rows: int, outputs: int) -> int:
    """The memory for the dozen (rows, outputs) matrices that a search keeps alive."""
    return 48 * min(rows, 5000) * outputs

"""What a fit may cost, in floating-point operations' worth of time."""

import copy

import torch

from ..._bases import BASES, resolve
from ..._math.schedules import first_true
from ..settings import Choice
from . import constants as k

_ROUNDING = 1e-6


class Budget:
    """The sizes and epochs that `effort` pays for on `rows` rows; None means a stream."""

    def __init__(self, rows: int | None, outputs: int, effort: float) -> None:
        self.streaming, self.rows, self.outputs = rows is None, rows or k.STREAM_ROWS, outputs
        functions = k.FUNCTIONS * min(1, k.FULL_SIZE_OUTPUTS / outputs) ** k.FUNCTIONS_BY_OUTPUTS
        functions *= effort**k.FUNCTIONS_BY_EFFORT
        self.functions = max(min(functions, k.MOST_COEFFICIENTS / outputs), k.FEWEST_FUNCTIONS)
        steps = self.steps = (
            within(k.PLANNED_STEPS, k.PLANNED_EPOCHS * self.rows) * effort**k.STEPS_BY_EFFORT
        )
        self._least_epochs = within((1, k.NEEDED_EPOCHS), int(steps // self.rows))
        self.fit = max(steps, self.rows) * self._step_cost("monomial", self.functions)
        self._swept_steps = 0 if self.streaming else k.SWEPT_STEPS * effort
        self.trials = max(k.TRIAL_SHARE * self.fit, k.LEAST_TRIAL_COST * effort**0.5)
        wanted = within(k.TRIAL_ROWS, self.rows // k.ROWS_PER_TRIAL_ROW)
        self.trial_rows = max(
            int(wanted * min(effort, 1) ** k.TRIAL_ROWS_BY_EFFORT), k.FEWEST_TRIAL_ROWS
        )
        self._width, self._may_keep_rows = 0, not self.streaming
        self.pinned_basis: str | None = None

    def on(self, width: int, basis: str | None, many_classes: bool) -> "Budget":
        """This budget for features of `width`, in one `basis` if that is given."""
        budget = copy.copy(self)
        keeps = self._may_keep_rows and not (many_classes and self.rows > 2 * self.trial_rows)
        vars(budget).update(_width=width, pinned_basis=basis, _may_keep_rows=keeps)
        return budget

    def sought_components(self) -> int:
        """How many principal components are worth finding, where all would be slow."""
        most = min(self._width, int(k.WIDEST_SEARCH * (2 * self.functions) ** 0.5))
        return max(self.most_components(Choice(), most), 1)

    def _step_cost(self, basis: str, functions: float) -> float:
        each = k.COEFFICIENT_COST * self.outputs + k.FUNCTION_COST[basis]
        return k.STEP_COST + functions * each

    def _pair_cost(self, choice: Choice) -> float:
        coordinates = choice.components + self._width * (choice.rest_weight > 0)
        return 2 * coordinates + 2 * self.outputs + k.PASS_COST * choice.degree

    def trial_cost(self, choice: Choice, pairs: int, epochs: int) -> float:
        return pairs * (self._pair_cost(choice) + epochs * (2 * self.outputs + k.PASS_COST))

    def _coefficient_form(self, choice: Choice) -> str:
        if self.pinned_basis in ("monomial", "harmonic"):
            return str(self.pinned_basis)
        d, kind = choice.components + 1, resolve("auto", choice.components + 1)
        safe = choice.degree <= k.SAFE_MONOMIAL_DEGREE or d >= k.SAFE_MONOMIAL_DIMENSION
        return (
            "harmonic" if not safe and kind.concern(choice.kernel(), torch.float32) else kind.name
        )

    def _affordable_epochs(self, choice: Choice) -> dict[str, float]:
        """By basis: the coefficient form if it fits, and the kernel form for a finite set."""
        basis, result = self._coefficient_form(choice), {}
        functions = BASES[basis].count(choice.components + 1, choice.degree)
        if functions <= self.functions and self.pinned_basis != "kernel":
            result[basis] = self.fit / self._step_cost(basis, functions) / self.rows
        if self.pinned_basis == "kernel" or (self._may_keep_rows and self.pinned_basis is None):
            result["kernel"] = (2 * self.fit / self._pair_cost(choice)) ** 0.5 / self.rows
        return {name: epochs + _ROUNDING for name, epochs in result.items()}

    def most_epochs(self, choice: Choice) -> int:
        most = min(max(self._affordable_epochs(choice).values(), default=0), k.MOST_EPOCHS)
        swept = self.outputs <= k.MANY_CLASSES or self.streaming  # else the products cost more
        if choice.loss == "cross_entropy" and swept:
            most = min(most, self._swept_steps // self.rows, k.MOST_SWEPT_EPOCHS)
        return int(most)

    def affords(self, choice: Choice) -> bool:
        """Whether a model of this size can have the epochs that it needs."""
        return self.most_epochs(Choice(choice.components, choice.degree)) >= self._least_epochs

    def most_components(self, choice: Choice, rank: int) -> int:
        def too_many(count: int) -> bool:
            return count > rank or not self.affords(choice._replace(components=count))

        return first_true(too_many, 1) - 1

    def basis(self, choice: Choice) -> str:
        """A coefficient form if it can pay for the epochs, since that does not grow with use."""
        options = self._affordable_epochs(choice)
        enough = (name for name, epochs in options.items() if epochs >= choice.epochs)
        best = max(options, key=options.__getitem__, default=self._coefficient_form(choice))
        return self.pinned_basis or next(enough, best)


def within(bounds: tuple[int, int], value: int) -> int:
    return min(max(value, bounds[0]), bounds[1])


def sample_rows(width: int, classes: int) -> int:
    """How many rows the rule looks at."""
    count = within(k.SAMPLE_ROWS, k.SAMPLE_NUMBERS // width)
    return max(count, min(k.LONG_ROWS, k.LONG_NUMBERS // width) * (classes > k.MANY_CLASSES))


def trial_bytes(rows: int, outputs: int) -> int:
    return min(rows, 2 * k.TRIAL_ROWS[1]) * outputs * k.TRIAL_BYTES_PER_SCORE

"""What a fit may cost, in floating-point operations' worth of time. No clock is ever read."""

import torch

from .._bases import BASES, resolve
from .._math.schedules import first_true
from .choice import Choice

_FUNCTIONS = 40_000  # the size of the basis that the default effort pays for
_MOST_COEFFICIENTS = 2**27
_MOST_EPOCHS = 64
_PASS = 40  # an elementwise pass over memory, per number
_STEP = 40_000  # the calls and the solve, per step
_SWEPT_STEPS = 32_000  # how many steps of a loss that has no triangular solve are paid for
_STREAM_ROWS = 60_000  # the length that a stream is planned for


class Budget:
    """The sizes and epochs that `effort` pays for on `rows` rows; None means a stream."""

    def __init__(self, rows: int | None, outputs: int, effort: float) -> None:
        self.streaming, self.rows, self.outputs = rows is None, rows or _STREAM_ROWS, outputs
        functions = _FUNCTIONS * min(1, 100 / outputs) ** 0.7 * effort**0.75
        self.functions = max(min(functions, _MOST_COEFFICIENTS / outputs), 3)
        steps = min(max(5 * self.rows, 40_000), 300_000) * effort**0.25
        self._least_epochs = int(min(max(steps // self.rows, 1), 8))
        self.fit = max(steps, self.rows) * self._step_cost("monomial", self.functions)
        self._swept_steps = 0 if self.streaming else _SWEPT_STEPS * effort
        self.trials = max(0.15 * self.fit, 8e10 * effort**0.5)

    def _step_cost(self, basis: str, functions: float) -> float:
        # Harmonics are built whole, in several passes; monomials only meet matrix products.
        return _STEP + functions * (4 * self.outputs + (10 * _PASS if basis == "harmonic" else 8))

    def _pair_cost(self, choice: Choice) -> float:
        return 2 * choice.components + 2 * self.outputs + _PASS * choice.degree

    def trial_cost(self, choice: Choice, pairs: int, epochs: int) -> float:
        return pairs * (self._pair_cost(choice) + epochs * (2 * self.outputs + _PASS))

    def _affordable_epochs(self, choice: Choice) -> dict[str, float]:
        """By basis: the coefficient form if it fits, and the kernel form for a finite set."""
        d, degree = choice.components + 1, choice.degree
        kind = resolve("auto", d)
        cancels = degree > 8 and d < 12 and kind.concern(choice.kernel(), torch.float32)
        basis, result = "harmonic" if cancels else kind.name, {}
        if (functions := BASES[basis].count(d, degree)) <= self.functions:
            result[basis] = self.fit / self._step_cost(basis, functions) / self.rows
        if not self.streaming:
            result["kernel"] = (2 * self.fit / self._pair_cost(choice)) ** 0.5 / self.rows
        return result

    def most_epochs(self, choice: Choice) -> int:
        if choice.loss != "squared":
            return int(
                min(
                    self.most_epochs(choice._replace(loss="squared")),
                    self._swept_steps // self.rows,
                    16,
                )
            )
        return int(
            min(max(self._affordable_epochs(choice).values(), default=0) + 1e-6, _MOST_EPOCHS)
        )

    def most_components(self, degree: int, rank: int) -> int:
        def too_many(k: int) -> bool:
            return k > rank or self.most_epochs(Choice(k, degree)) < self._least_epochs

        return first_true(too_many, 1) - 1

    def basis(self, choice: Choice) -> str:
        """A coefficient form if it can pay for the epochs, since that does not grow with use."""
        options = self._affordable_epochs(choice)
        enough = (name for name, epochs in options.items() if epochs + 1e-6 >= choice.epochs)
        return next(enough, max(options, key=options.__getitem__, default="monomial"))

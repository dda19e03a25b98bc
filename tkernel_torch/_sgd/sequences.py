"""T-SGD on sequences: linear regression that uses more coordinates as data arrives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._bases.dense import DenseExpansion
from .._data.batch import Batch, Rows, chunk_rows, finite_rows, require_outputs
from .._data.inputs import as_inputs, row_width
from .._math import schedules
from .._math.losses import Squared
from .._storage.model import Model
from .._storage.module import adopt, placed
from .._storage.records import CheckpointError, damaged
from .._torch import checks
from .._torch.guards import in_full_precision
from .._torch.module import empty_on
from .iterates import BUFFERS, Iterates, IterateState, enlarged


class _Coordinates(DenseExpansion):
    """The projection onto the first `size` coordinates."""

    def __init__(self, size: int) -> None:
        self.full_size = size

    def all_features(self, x: Tensor) -> Tensor:
        return x[:, : self.full_size].T

    def weigh(self, features: Tensor) -> Tensor:
        return features.clone()


class TruncatedSGD(Model[IterateState, Iterates]):
    """Averaged least-squares SGD whose step n changes only the first L_n coordinates.

    It suits features that come in order of importance, and takes the same exact blocked steps as
    `TKernelSGD`: f += gamma0 n^-t (y_n - <f, x_n>) Proj(x_n).

    Args:
        in_features: The length of the sequences. None takes it from the first batch.
        out_features: C, the number of outputs, or of classes.
        theta: L_n = floor(n^theta), up to `in_features`. None means 1/3.
        level: A fixed L, or a non-decreasing function of n = 1, 2, ..., in place of `theta`.
        gamma0: The step size, which should be below 1 / E|x|^2.
        t: The step size's rate of decay, from 0 to 1.

    >>> import torch
    >>> x = torch.randn(10_000, 50) / torch.arange(1, 51)
    >>> model = TruncatedSGD(theta=0.25)
    >>> _ = model.update(x, x[:, 0] - 2 * x[:, 1])
    >>> model.level, model.coefficients()[:2, 0].round(decimals=1)
    (10, tensor([ 1., -2.]))
    """

    _KIND, _STATE, _BUFFERS = "TruncatedSGD", IterateState, BUFFERS

    def __init__(
        self,
        in_features: int | None = None,
        out_features: int = 1,
        *,
        theta: float | None = None,
        level: int | Callable[[int], int] | None = None,
        gamma0: float = 0.2,
        t: float = 0.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if theta is not None and level is not None:
            raise ValueError("theta sets the rule that level replaces. Pass only one of them.")
        self._width = checks.optional_number("in_features", in_features, 1)
        outputs = checks.whole_number("out_features", out_features, 1)
        theta = 1 / 3 if theta is None else theta
        self._theta = checks.real_number("theta", theta, 0, 4, closed=True)
        self._level = level if callable(level) else checks.optional_number("level", level, 1)
        self._gamma0 = checks.real_number("gamma0", gamma0, 0)
        self._t = checks.real_number("t", t, 0, 1, closed=True)
        self._engine = Iterates(empty_on(device, dtype).new_zeros(0, outputs), self._module_state)

    @property
    def level(self) -> int:
        """The number of coordinates in use."""
        return self._engine.iterate.shape[0]

    @property
    def samples_seen(self) -> int:
        """The number of steps taken."""
        return self._engine.steps

    def coefficients(self, average: bool = True) -> Tensor:
        """The weights of the linear model.

        Args:
            average: Whether to give those of the mean of the iterates, or else of the last one.

        Returns:
            An (in_features, C) copy.
        """
        with self._module_state.state_lock():
            rows = self._engine.coefficients(average)
            return enlarged(rows, (self._width or 0) - len(rows))

    def forward(self, x: Tensor, average: bool = True) -> Tensor:
        """Predict.

        Args:
            x: (..., in_features) inputs.
            average: Whether to use the mean of the iterates, or else the last one.

        Returns:
            The (..., C) predictions.
        """
        x = as_inputs(x)
        rows = x.reshape(-1, x.shape[-1])
        row_width(rows, self._width, takes_images=False)
        with self._module_state.state_lock():
            f = self._engine.coefficients(average)
        if checks.enabled():
            require_outputs(len(rows), f.shape[1], f)
            checks.checked(lambda: self._check(rows), validate=True)
        return in_full_precision(f.device, lambda: x[..., : f.shape[0]].to(f) @ f)

    def update(self, x: Any, y: Any) -> Tensor:
        """Take one exact step for each row; arguments and result are as for `TKernelSGD.update`."""
        with self._module_state.training_lock:
            return self._update(as_inputs(x), y, self._engine.iterate)

    def _update(self, x: Tensor, y: Any, like: Tensor) -> Tensor:
        width, outputs = row_width(x, self._width, takes_images=False), like.shape[1]
        batch, done = Batch((x, y, None), outputs, like, self._check), self.samples_seen
        if len(batch):
            checks.checked(lambda: batch.validate(Squared()), validate=True)
        if self._level is None:
            runs = schedules.floor_rule(self._theta, done, len(x))
        elif callable(self._level):
            runs = schedules.user_rule(self._level, "level", done, len(x))
        else:
            runs = iter([(self._level, len(x))])
        plan = schedules.capped(runs, partial(min, width), len(x))
        require_outputs(len(x) + 2 * (plan[-1][0] if plan else 0), outputs, like)
        first, step, predictions = 0, chunk_rows(width, like), [like.new_zeros(0, outputs)]
        for level, count in plan:
            for start in range(first, first + count, step):
                rows = batch.rows(slice(start, min(start + step, first + count)))
                predictions.append(self._write(partial(self._advance, rows, level)))
            first += count
        return torch.cat(predictions)

    def restart_average(self) -> None:
        """Start the mean afresh from the current iterate, leaving the earlier ones out."""
        self._write(self._engine.restart_average)

    def reset(self) -> None:
        """Forget every sample."""
        self._write(lambda: self._engine.start(lambda _: self._engine.iterate[:0].clone()))

    def _write(self, change: Callable[[], Any]) -> Any:
        with self._module_state.training_lock:
            return self._module_state.write(self._engine.iterate.device, change)

    def _check(self, x: Tensor) -> Tensor:
        x = finite_rows(x, self._engine.iterate)
        if checks.enabled():
            checks.require(self._engine.iterate.isfinite().all(), checks.diverged)
        return x

    def _advance(self, rows: Rows, level: int) -> Tensor:
        if (missing := level - self.level) > 0:
            self._engine.convert(lambda coefficients: enlarged(coefficients, missing))
        self._width, basis = rows.x.shape[1], _Coordinates(self.level)
        return self._engine.take_steps(basis, Squared(), rows, self._gamma0, self._t)

    def extra_repr(self) -> str:
        widths = f"in_features={self._width}, out_features={self._engine.iterate.shape[1]}"
        return f"{widths}, level={self.level}, samples_seen={self.samples_seen}"

    def _state(self) -> IterateState:
        return self._engine.saved(self._width, torch.clone)

    def _restore(self, state: IterateState, *, assign: bool) -> None:
        state.check()
        width, mine = state.in_features, self._engine.iterate
        if len(state.iterate) > width:
            raise damaged("its counts and shapes contradict each other")
        if state.outputs != mine.shape[1] or (width and self._width not in (None, width)):
            raise CheckpointError(
                f"The checkpoint has in_features={width} and out_features={state.outputs}. "
                "Build the model with these."
            )
        self._engine.restore(state, partial(adopt, like=placed(mine, state.iterate, assign=assign)))
        self._width = width or self._width

    def _pickled(self) -> tuple[dict[str, Any], IterateState]:
        names = ("theta", "level", "gamma0", "t")
        return {name: getattr(self, f"_{name}") for name in names}, self._state()

    def _unpickle(self, state: IterateState, **arguments: Any) -> None:
        vars(self).update({f"_{name}": value for name, value in arguments.items()})
        self._width = state.in_features or None
        self._engine = Iterates(state.iterate, self._module_state)
        self._engine.restore(state, torch.clone)

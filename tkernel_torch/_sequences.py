"""T-SGD on sequences: linear regression that uses more coordinates as data arrives."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import _checks as checks
from ._bases.dense import DenseExpansion
from ._batch import Batch, chunk_rows
from ._files import FORMAT_VERSION, CheckpointError
from ._guards import exactly, writing
from ._inputs import as_inputs, move, row_width
from ._iterates import COEFFICIENTS, Iterates, Rows
from ._math import schedules
from ._math.losses import Squared
from ._restorable import Restorable, damaged, read_count, require_finite, scalar

_COUNTS = ("in_features", "steps", "mean_count", "settled_count")


class _Coordinates(DenseExpansion):
    """The projection onto the first `size` coordinates."""

    def __init__(self, size: int, outputs: int) -> None:
        self.size, self.full_size, self.outputs = size, size, outputs

    def all_features(self, x: Tensor) -> Tensor:
        return x[:, : self.size].T

    def weigh(self, features: Tensor) -> Tensor:
        return features.clone()


class TruncatedSGD(Iterates, Restorable):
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

    >>> x = torch.randn(10_000, 50) / torch.arange(1, 51)
    >>> model = TruncatedSGD(theta=0.25)
    >>> _ = model.update(x, x[:, 0] - 2 * x[:, 1])
    >>> model.level, model.coefficients()[:2, 0].round(decimals=1)
    (10, tensor([ 1., -2.]))
    """

    _ENTRIES: ClassVar[list[str]] = ["format_version", *_COUNTS, *COEFFICIENTS]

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
        super().__init__(device, dtype)
        if theta is not None and level is not None:
            raise ValueError("theta sets the rule that level replaces. Pass only one of them.")
        self._width = (
            None if in_features is None else checks.whole_number("in_features", in_features, 1)
        )
        self._outputs = checks.whole_number("out_features", out_features, 1)
        self._theta = (
            1 / 3 if theta is None else checks.real_number("theta", theta, 0, 4, closed=True)
        )
        self._level = (
            level if level is None or callable(level) else checks.whole_number("level", level, 1)
        )
        self._gamma0 = checks.real_number("gamma0", gamma0, 0)
        self._t = checks.real_number("t", t, 0, 1, closed=True)
        self.reset()

    @property
    def level(self) -> int:
        """The number of coordinates in use."""
        return len(self.iterate)

    def coefficients(self, average: bool = True) -> Tensor:
        """The (in_features, C) coefficients of the mean, or of the last iterate."""
        return pad(
            self._coefficients(average, keep=True), (0, 0, 0, (self._width or 0) - self.level)
        )

    def forward(self, x: Tensor, average: bool = True) -> Tensor:
        """The (..., C) predictions of the mean, or of the last iterate."""
        x = as_inputs(x)
        rows = x.reshape(-1, x.shape[-1])
        row_width(rows, self._width, takes_images=False)
        coefficients = self._coefficients(average, keep=True)
        if checks.enabled():
            checks.checked(lambda: self._check(rows), True)
        return exactly(
            coefficients.device, lambda: x[..., : self.level].to(coefficients) @ coefficients
        )

    def update(self, x: Any, y: Any) -> Tensor:
        """Take one exact step for each row; arguments and result are as for `TKernelSGD.update`."""
        x, like = as_inputs(x), self.iterate
        width = row_width(x, self._width, takes_images=False)
        batch = Batch(x, y, None, self._outputs, self._check, like)
        if len(batch):
            checks.checked(lambda: batch.inspect(Squared(), torch.inf), True)
        if self._level is None:
            runs = schedules.floor_rule(self._theta, self._steps, len(x))
        elif callable(self._level):
            runs = schedules.user_rule(self._level, "level", self._steps, len(x))
        else:
            runs = iter([(self._level, len(x))])
        plan = schedules.capped(runs, partial(min, width), len(x))
        first, step, predictions = 0, chunk_rows(width, like), [like.new_zeros(0, self._outputs)]
        for level, count in plan:
            for start in range(first, first + count, step):
                rows = batch.rows(slice(start, min(start + step, first + count)))
                predictions.append(writing(like.device, partial(self._advance, rows, level)))
            first += count
        return torch.cat(predictions)

    def reset(self) -> None:
        """Forget every sample."""

        def forget() -> None:
            self._replace(lambda _: self.iterate.new_zeros(0, self._outputs))
            self._set_counts(0, 1, 1)

        writing(self.iterate.device, forget)

    def _check(self, x: Tensor) -> Tensor:
        x = move(x, self.iterate.device, self.iterate.dtype)
        if checks.enabled():
            checks.require_finite(x, "x")
            checks.require(self.iterate.isfinite().all(), checks.diverged)
        return x

    def _advance(self, rows: Rows, level: int) -> Tensor:
        if (missing := level - self.level) > 0:
            self._replace(lambda name: pad(getattr(self, name), (0, 0, 0, missing)))
        self._width = rows.x.shape[1]
        return self._take_steps(
            _Coordinates(self.level, self._outputs), Squared(), rows, self._gamma0, self._t
        )

    def extra_repr(self) -> str:
        widths = f"in_features={self._width}, out_features={self._outputs}"
        return f"{widths}, level={self.level}, samples_seen={self.samples_seen}"

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        counts = (
            FORMAT_VERSION,
            self._width or 0,
            self._steps,
            self._averaged,
            self._settled_count,
        )
        values = [*map(scalar, counts), *(getattr(self, name).detach() for name in COEFFICIENTS)]
        destination.update({prefix + k: v for k, v in zip(self._ENTRIES, values, strict=True)})

    def _restore_entries(self, entries: dict[str, Tensor], assign: bool) -> None:
        width, steps, averaged, settled = (read_count(entries, name) for name in _COUNTS)
        shape = entries["iterate"].shape
        for name in COEFFICIENTS:
            require_finite(name, entries[name])
            if (
                len(shape) != 2
                or entries[name].shape != shape
                or shape[0] > width
                or not 1 <= settled <= averaged
            ):
                raise damaged("its counts and shapes contradict each other")
        if shape[1] != self._outputs or (width and self._width not in (None, width)):
            raise CheckpointError(
                f"The checkpoint has in_features={width} and out_features={shape[1]}. "
                "Build the model with these."
            )
        like = entries["iterate"] if assign else self.iterate
        self._replace(lambda name: entries[name].to(like, copy=True))
        self._width, self.settled_share = width or self._width, like.new_ones(())
        self._set_counts(steps, averaged, settled)

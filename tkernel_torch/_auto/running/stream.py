"""What a head keeps besides its predictor, in order to go on learning."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._data.samples import select_columns
from .columns import ColumnStats
from .replay import ClassShares, Memory

_FLOATS, _LABELS = torch.empty(0, device="cpu"), torch.empty(0, dtype=torch.int64, device="cpu")


class Steps(NamedTuple):
    """Steps that wait to enter the running statistics, on the model's device. Never saved."""

    x: Tensor  # (n, columns) inputs
    features: Tensor  # (n, width)
    y: Tensor  # (n, C) one-hot, soft or raw regression targets
    values: Tensor  # (n, C) of the last iterate, before each step
    weight: Tensor | None  # (n,)


class TaughtRows(NamedTuple):
    x: Tensor  # (n, ...)
    y: Tensor  # (n, C)
    values: Tensor  # (n, C) that the model had there, once it was corrected


@dataclass
class Progress:
    """The stream's plain numbers."""

    uncounted: int = 0  # the head's `samples_seen` less its model's, which counts draws too
    rows: int = 0  # that have been learned, not counting further epochs
    steps: int = 0  # up to the latest review, from where the windows are counted
    age: int = 0  # steps since the latest renewal
    window: int = 0  # steps from the latest review to the next; 0 until the stream begins
    position: int = 0  # of those, how many have been taken
    next_axes: int = 0  # the age at which the principal axes are found anew
    streaming: bool = False  # whether `update` was called last, and not `fit`
    searched: bool = False  # whether the map is a search's, which stays until the first renewal
    one_unit: bool = False  # whether all columns are scaled alike
    error: float = 0.0  # the usual squared error of the mean on new rows; 0 if unknown
    renewals: list[dict[str, Any]] = field(default_factory=list)


@dataclass
class Stream:
    """All is on the CPU but `waiting`. A row enters only sums that also hold earlier rows.

    Attributes:
        inputs, targets: Of the features, and in regression of the targets.
        evidence: Decaying sums over new rows, of: 1; the mean's squared error, and its square; the
            slope of that error towards the last iterate, and its square; the curvature there.
        weights: The window's sums of the factors on the step size, and of their squares.
        newton: `newton_sums`, for the calibration.
        draws: The features and labels of the rows that are mixed into this window.
    """

    progress: Progress = field(default_factory=Progress)
    shares: ClassShares = field(default_factory=lambda: ClassShares.empty(0))
    inputs: ColumnStats = field(default_factory=lambda: ColumnStats.empty(0))
    targets: ColumnStats = field(default_factory=lambda: ColumnStats.empty(0))
    evidence: np.ndarray = field(default_factory=lambda: np.zeros(6))
    weights: np.ndarray = field(default_factory=lambda: np.zeros(2))
    newton: np.ndarray = field(default_factory=lambda: np.zeros(0))
    draws: tuple[Tensor, Tensor] = (_FLOATS, _LABELS)
    memory: Memory = Memory(_FLOATS, _LABELS, _LABELS)  # noqa: RUF009
    taught: TaughtRows = TaughtRows(_FLOATS, _FLOATS, _FLOATS)  # noqa: RUF009
    waiting: list[Steps] = field(default_factory=list)

    @property
    def units(self) -> np.ndarray:
        """What each column is divided by."""
        spread, varies = self.inputs.spread, self.inputs.limit < np.inf
        if self.progress.one_unit and varies.any():
            return np.full_like(spread, np.sqrt(np.mean(spread**2 * varies)))
        return spread

    def select_outputs(self, index: Tensor, *, multiclass: bool) -> None:
        """Follow `Predictor.select_outputs`. Rows of a class that is removed are dropped."""
        for name, kind in ("targets", ColumnStats), ("shares", ClassShares):
            if (table := getattr(self, name).table).size:
                setattr(self, name, kind(np.c_[table, kind.empty(1).table].take(index.numpy(), 1)))
        taught = TaughtRows(self.taught.x, *(select_columns(t, index) for t in self.taught[1:]))
        if not multiclass:
            self.newton = np.zeros(0)
        elif index[-1] >= 0:
            x, y, keys = (part[torch.isin(self.memory.y, index)] for part in self.memory)
            self.memory, self.draws = Memory(x, torch.searchsorted(index, y), keys), Stream.draws
            if len(taught.x):
                taught = TaughtRows._make(part[taught.y.sum(1) > 0.5] for part in taught)
        self.taught = taught

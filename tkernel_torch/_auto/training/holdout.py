"""The validation split. Validation rows are scored first, and learned afterwards."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._sgd.epochs import shuffled
from ..search.budget import MANY_CLASSES, MIN_ROWS_FOR_HOLDOUT

_MAX_ROWS, _SHARE = 2000, 0.1
_MANY_CLASSES_SHARE = 0.03  # their steps are small, so rows that come late never catch up
_MIN_ROWS_WITHOUT_TRIALS, _MAX_SHARE = 400, 0.25


class Split(NamedTuple):
    order: Tensor  # (n,) a permutation of the rows, on the CPU
    validation_rows: int  # the last so many in that order

    @classmethod
    def random(cls, rows: int, validation_rows: int, generator: torch.Generator) -> "Split":
        return cls(order=shuffled(rows, generator), validation_rows=validation_rows)

    @classmethod
    def last_rows(cls, rows: int, validation_rows: int, generator: torch.Generator) -> "Split":
        order = torch.arange(rows, device="cpu")
        order[: rows - validation_rows] = shuffled(rows - validation_rows, generator)
        return cls(order=order, validation_rows=validation_rows)

    @property
    def validation(self) -> Tensor:
        return self.order[len(self.order) - self.validation_rows :]


def validation_size(rows: int, outputs: int) -> int:
    """For a first fit. A small set needs none, since the search's trials score most of its rows."""
    share = _MANY_CLASSES_SHARE if outputs > MANY_CLASSES else _SHARE
    return min(_MAX_ROWS, int(share * rows)) if rows >= MIN_ROWS_FOR_HOLDOUT else 0


def validation_size_without_trials(rows: int) -> int:
    return max(validation_size(rows, 1), min(_MIN_ROWS_WITHOUT_TRIALS, int(_MAX_SHARE * rows)))

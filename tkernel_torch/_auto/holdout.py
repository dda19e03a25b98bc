"""The one way to hold rows out: for the search's folds and for a first fit.

Copies and near copies of a row, such as repeated readings, stay on one side of every split. Else
the model would be scored on rows that it has all but learned.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._data.samples import Samples
from .._math.duplicates import first_of_each_group, near_duplicate_groups
from .._torch.generators import shuffled

MIN_ROWS_FOR_HOLDOUT = 5000  # on fewer, trials score most rows, and the best one calibrates well
_MAX_ROWS, _SHARE = 2000, 0.1
_MIN_SHARE, _FEW_OUTPUTS = 0.03, 64  # many outputs take small steps, and late rows never catch up


class Split(NamedTuple):
    """All tensors are on the CPU."""

    order: Tensor  # (n,) a permutation of the rows
    validation_rows: int  # the first so many in that order
    groups: Tensor | None  # (n,) a number that near copies share, if there are many

    @classmethod
    def of(
        cls, samples: Samples, size: int, generator: torch.Generator | None, *, first: bool = False
    ) -> "Split":
        """About `size` validation rows: the `first` ones, or random ones."""
        rows, groups = len(samples.x), near_duplicate_groups(samples.x, samples.y)
        order = shuffled(rows, generator).cpu()
        if first:
            order = order[(order >= size).byte().argsort(stable=True)]
        elif groups is not None:  # those groups that come first are held out whole
            ranks = first_of_each_group(groups[order])[groups[order]]
            is_training = ranks >= ranks.sort().values[size]
            order, size = order[is_training.byte().argsort(stable=True)], int((~is_training).sum())
        return cls(order=order, validation_rows=size, groups=groups)


def fold_numbers(classes: Tensor, groups: Tensor | None, folds: int) -> Tensor:
    """Deal (n,) shuffled rows out to `folds`, class by class, and each of `groups` as a whole."""
    units = torch.arange(len(classes), device="cpu")
    units = units if groups is None else groups.unique(return_inverse=True)[1]
    first = first_of_each_group(units)
    ranks = (classes[first] * len(classes) + first).argsort().argsort()
    return ranks[units] % folds


def validation_size(rows: int, outputs: int) -> int:
    """For a first fit. A small set needs none, since the search's trials score most of its rows."""
    share = max(_SHARE * min(_FEW_OUTPUTS / outputs, 1), _MIN_SHARE)
    return min(_MAX_ROWS, int(share * rows)) if rows >= MIN_ROWS_FOR_HOLDOUT else 0

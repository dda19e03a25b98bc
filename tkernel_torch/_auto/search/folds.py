"""Stratified cross-validation folds of equal size."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..holdout import fold_numbers

_TRAIN_SHARE = 0.75  # of a small set, which gives four folds
_VALIDATION_ROWS = 1200  # wanted over all folds, to tell losses apart that differ by 2%
_MAX_COST = 1.3  # of all folds together, relative to a single fold of the largest size


class Folds(NamedTuple):
    rows: Tensor  # (n,) indices of the sample's rows that are used
    train: Tensor  # (F, m) indices into `rows`
    validation: Tensor  # (F, h) likewise

    @classmethod
    def of(cls, rows: Tensor, classes: Tensor, groups: Tensor | None, max_train: int) -> "Folds":
        """Stratified folds of the first of `rows`. `classes` and `groups` cover all rows."""
        train_rows = min(max_train, math.ceil(_TRAIN_SHARE * len(rows)))
        rows = rows[: train_rows + _VALIDATION_ROWS]
        splits = max(round(len(rows) / max(len(rows) - train_rows, 1)), 2)
        fold_of = fold_numbers(classes[rows], None if groups is None else groups[rows], splits)
        wanted = round(_VALIDATION_ROWS * splits / len(rows))
        affordable = int(_MAX_COST * max_train**2 / (train_rows * len(rows)))
        masks = [fold_of == fold for fold in range(min(wanted, affordable, splits) or 1)]
        masks = [mask for mask in masks if 0 < mask.sum() < len(rows)]

        def indices(masks: list[Tensor]) -> Tensor:
            shortest = min((int(mask.sum()) for mask in masks), default=0)
            return torch.stack([mask.nonzero()[:shortest, 0] for mask in masks] or [rows[:0]])

        return cls(rows=rows, train=indices([~mask for mask in masks]), validation=indices(masks))

"""How many rows of each class a model has learned."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples, select_columns
from ..._torch.transfer import move
from ..predictor import Predictor
from ..scores import MIN_VALIDATION_ROWS
from ..weights import step_factors

# Labels are sorted if the latest ones lack the classes of this share of the earlier rows, and if
# they agree with each other this many times more often than with an earlier label, by this many
# standard errors.
_MISSING_SHARE, _AGREEMENT_RATIO, _STD_ERRORS = 0.3, 1.5, 10
_FEW_CLASSES = 16


class ClassCounts(NamedTuple):
    """Weighted (C,) counts. They are empty unless the task is multiclass."""

    total: Tensor  # on the CPU, up to the last `flush`
    pending: Tensor  # since then; on the labels' device, so that counting never waits for it

    @classmethod
    def of(cls, counts: Tensor) -> "ClassCounts":
        return cls(total=counts, pending=torch.zeros_like(counts))

    def add(self, samples: Samples, predictor: Predictor) -> "ClassCounts":
        if (outputs := self.total.shape[0]) == 0:
            return self
        y, pending = samples.y, move(self.pending, samples.y.device)
        weight = move(samples.weight, y.device, pending.dtype)
        weight = step_factors(weight, predictor.weight_scale, predictor.params.step)
        if not y.is_floating_point():
            return self._replace(pending=pending.index_add(0, y, weight))
        new = (weight[:, None] * samples.targets(outputs)).sum(0)
        return self._replace(pending=pending + new.to(pending))

    def flush(self) -> "ClassCounts":
        return ClassCounts.of(self.total + self.pending.to(self.total))

    def select_outputs(self, index: Tensor) -> "ClassCounts":
        return ClassCounts._make(select_columns(counts, index) for counts in self)

    def has_few_classes(self) -> bool:
        """Whether the pending rows have at most half the classes, and at most `_FEW_CLASSES`.

        The pending counts must be on the CPU.
        """
        known = int((self.total + self.pending).count_nonzero())
        return int(self.pending.count_nonzero()) <= min(known / 2, _FEW_CLASSES)

    def seem_sorted(self, labels: Tensor) -> bool:
        """Whether the latest `labels` keep to a few classes, and lack many that came before."""
        if len(labels) < MIN_VALIDATION_ROWS or len(self.total) == 0:
            return False
        now = labels.bincount(minlength=len(self.total)).double()
        before = self.total.double() / self.total.sum()
        pairs = len(labels) * (len(labels) - 1) / 2
        expected = (now[: len(before)] @ before).item() / len(labels) * pairs
        agreeing, std_error = (now * (now - 1)).sum().item() / 2, math.sqrt(expected + pairs / 400)
        clustered = agreeing > _AGREEMENT_RATIO * expected + _STD_ERRORS * std_error
        return clustered and before[now[: len(before)] == 0].sum().item() > _MISSING_SHARE


def seem_sorted_within(labels: Tensor) -> bool:
    """Whether neighbours among these labels agree far more often than their frequencies explain."""
    pairs, shares = len(labels) - 1, labels.bincount() / max(len(labels), 1)
    if pairs < MIN_VALIDATION_ROWS:
        return False
    chance, agreeing = shares.square().sum().item(), (labels[1:] == labels[:-1]).sum().item()
    return 2 * (pairs - agreeing) < pairs * (1 - chance) - MIN_VALIDATION_ROWS

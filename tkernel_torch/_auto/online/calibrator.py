"""What keeps a readout true as learning goes on: the classes' counts, and recent scores."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._data.samples import Samples
from ..._storage.records import damaged, require_shapes
from ..._torch.transfer import move
from ..calibration import FEWEST_SCORES
from ..predictor import Predictor
from ..state import HeadState
from ..weights import as_steps
from .scoring import WindowScores

_SCORES = (512, 2048)  # those needed for a readout, and the latest that are kept
_FITTED_KEYS = 2048  # of the rows that `fit` has learned, by which they are known again
# Classes come in turn if a probe lacks those of this share of the earlier rows, while two of its
# own rows share a class this many times more often than one of them and an earlier one do.
_ABSENT_SHARE, _CROWDING = 0.3, 1.5
_CLEARLY_CROWDED = 10  # standard errors


class Calibrator(NamedTuple):
    """On the CPU, but for `arrived`, which follows the labels."""

    counts: Tensor  # (C,) rows of each class, up to the last review; empty for other tasks
    arrived: Tensor  # the same, since
    values: Tensor  # (n, C), the mean's at probed rows
    targets: Tensor  # (n, 1 + C), those rows' weights and targets
    distances: Tensor  # of the latest of those rows
    fitted: Tensor  # the lowest hashes of the rows that `fit` has learned

    @classmethod
    def of(cls, counts: Tensor, like: Tensor) -> "Calibrator":
        counts = counts.to("cpu", like.dtype)
        nothing = counts.new_empty(0)
        return cls(counts, torch.zeros_like(counts), nothing, nothing, nothing, nothing.long())

    def counted(self, predictor: Predictor, samples: Samples) -> "Calibrator":
        """With the classes of `samples`, which the model learns."""
        if (outputs := self.counts.shape[0]) == 0:
            return self
        y, arrived = samples.y, move(self.arrived, samples.y.device)
        weight = move(samples.weight, y.device, arrived.dtype)
        weight = as_steps(weight, predictor.weight_scale, predictor.choice.step)
        if y.is_floating_point():
            return self._replace(
                arrived=arrived + (weight[:, None] * samples.targets(outputs)).sum(0).to(arrived)
            )
        return self._replace(arrived=arrived.index_add(0, y, weight))

    def settled(self, arrived: Tensor | None = None) -> "Calibrator":
        """`arrived` is its own, if that has been fetched already."""
        counts = self.counts + (self.arrived if arrived is None else arrived).to(self.counts)
        return self._replace(counts=counts, arrived=torch.zeros_like(counts))

    def without_scores(self) -> "Calibrator":
        nothing = self.counts.new_empty(0)
        return self._replace(values=nothing, targets=nothing, distances=nothing)

    def after(
        self, probe: WindowScores, predictor: Predictor, taught: Samples
    ) -> tuple["Calibrator", Predictor]:
        """With a probe's scores; and the predictor with their readout, once they are enough.

        The classes of `taught` rows count as common, though the stream may never bring them.
        """
        (least, most), (_, y, weight) = _SCORES, probe.truth
        values = torch.cat([self.values, probe.values[0]])[-most:]
        targets = torch.cat([self.targets, torch.cat([weight[:, None], y], 1)])[-most:]
        distances = torch.cat([self.distances, probe.distances])[-most:]
        if len(values) >= least:
            latest, counts = values.flip(0), self.counts.clone()
            if len(counts) and len(taught.x):
                labels = taught.classes().cpu()
                counts[labels] = counts[labels].clamp(min=counts.mean())
            truth = Samples(latest[:, :0], targets[:, 1:].flip(0), targets[:, 0].flip(0))
            predictor = predictor.calibrated(latest, truth, counts)
            predictor = predictor.profiled(latest, truth, distances.flip(0))
        return self._replace(values=values, targets=targets, distances=distances), predictor

    def having_fitted(self, keys: Tensor) -> "Calibrator":
        return self._replace(fitted=torch.cat([self.fitted, keys]).unique()[:_FITTED_KEYS].clone())

    def surely_new(self, keys: Tensor) -> Tensor:
        """Which of the rows with these hashes no `fit` has learned, and so can be scored fairly."""
        known = torch.isin(keys, self.fitted)
        if not known.any() or len(self.fitted) < _FITTED_KEYS:
            return ~known
        return ~known & (keys < self.fitted[-1])  # of the others, it cannot be told

    def classes_come_in_turn(self, labels: Tensor) -> bool:
        """Whether the latest `labels` keep to a few classes, and lack many that came before."""
        if len(labels) < FEWEST_SCORES or len(self.counts) == 0:
            return False
        now = labels.bincount(minlength=len(self.counts)).double()
        before = self.counts.double() / self.counts.sum()
        pairs = len(labels) * (len(labels) - 1) / 2
        expected = (now[: len(before)] @ before).item() / len(labels) * pairs
        alike, std_error = (now * (now - 1)).sum().item() / 2, math.sqrt(expected + pairs / 400)
        crowded = alike > _CROWDING * expected + _CLEARLY_CROWDED * std_error
        return crowded and before[now[: len(before)] == 0].sum().item() > _ABSENT_SHARE

    def widened(self, more: int) -> "Calibrator":
        padded = (pad(part, (0, more)) if len(part) else part for part in self[:4])
        return Calibrator._make([*padded, *self[4:]])

    def narrowed(self, kept: Tensor) -> "Calibrator":
        counts = self.settled().counts
        counts = counts[kept] if len(counts) else counts
        return self.without_scores()._replace(counts=counts, arrived=torch.zeros_like(counts))

    def saved(self) -> dict[str, Any]:
        return {f"calibrator_{name}": tensor for name, tensor in self._asdict().items()}

    @classmethod
    def read(cls, state: HeadState, like: Tensor, outputs: int) -> "Calibrator":
        *parts, fitted = (getattr(state, f"calibrator_{name}") for name in cls._fields)
        rows = state.calibrator_values.shape[:1]
        require_shapes(state, calibrator_counts=(outputs,), calibrator_arrived=(outputs,))
        require_shapes(
            state, calibrator_values=(*rows, outputs), calibrator_targets=(*rows, 1 + outputs)
        )
        if state.calibrator_distances.ndim != 1 or len(state.calibrator_distances) > sum(rows):
            raise damaged("the shape of its calibrator_distances is wrong")
        copies = (part.to("cpu", like.dtype, copy=True) for part in parts)
        return cls._make([*copies, fitted.to("cpu", torch.int64).flatten().unique()])

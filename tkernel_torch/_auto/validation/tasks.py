"""What the targets mean: how they are read, how a trial is scored, how outputs are presented."""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._math.robust import INLIER_QUANTILE, OUTLIER_RADII, median_and_radius
from ..._torch import checks
from ..._torch.transfer import move
from .. import calibration
from ..calibration import DEFAULT_GAIN, Calibration
from ..hyperparameters import HUBER_DELTA

OUTLIER_TARGET = 50  # deviations: such a target is passed over in a robust fit, or else warned of
_MOST_NEW_CLASSES = 100  # beyond twice the known ones: a higher label is refused
_SUSPECT_GAP = 20  # unseen classes that one label skips, as a void label would
_SURVEYED_ROWS = 8192
_ERROR_FLOOR = 1e-4  # of the targets' variance; smaller differences are not worth a larger model


class TargetStats(NamedTuple):
    """What the training targets say before any trial."""

    readout: Calibration
    counts: Tensor  # each class's weight; empty for other tasks
    wild: Tensor | None = None  # if some targets lie far from the rest: from where, for each output


class Task(ABC):
    """Checked targets are (n,) labels or (n, C) floats."""

    name: ClassVar[str]
    losses: ClassVar[tuple[str, ...]]  # that its model can have
    fewest_outputs = 1
    has_classes = False
    calibrates = True  # whether the readout is fitted on held-out rows, or else gives y its units

    def shaped(self, y: Tensor, rows: tuple[int, ...], outputs: int) -> Tensor:
        """The targets of a batch whose leading shape is `rows`, as flat rows."""
        if y.shape != (*rows, outputs) and not (outputs == 1 and y.shape == rows) and y.numel():
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but task={self.name!r} with out_features="
                f"{outputs} needs {(*rows, outputs)}. Set out_features to y's last size; for one "
                'class label per row, use task="multiclass".'
            )
        dtype = (
            torch.promote_types(y.dtype, torch.float32) if y.is_floating_point() else torch.float64
        )
        return y.reshape(-1, outputs).to(torch.float32 if y.is_mps else dtype)

    def check(self, y: Tensor, weight: Tensor | None, outputs: int) -> None:
        """Raise or warn about the values of flat targets. Rows of weight zero hold zeros."""
        return None

    def limits(self, y: Tensor, outputs: int) -> tuple[Tensor, float, float]:
        """Numbers that lie within these bounds if flat targets need no further look."""
        return y, 0, 1

    def outputs(self, y: Tensor, known: int) -> int:
        """The outputs that checked targets need."""
        return max(known, y.shape[1])

    def counts(self, samples: Samples, outputs: int) -> Tensor:
        return samples.weight.new_zeros(0)

    @abstractmethod
    def survey(self, samples: Samples, outputs: int) -> TargetStats:
        """Of samples whose weights have a weighted mean of 1."""

    def for_model(self, y: Tensor, readout: Calibration) -> Tensor:
        return y

    @abstractmethod
    def score(
        self, values: Tensor, rows: Samples, counts: Tensor
    ) -> tuple[Calibration | None, Tensor]:
        """For the model's `values` at held-out `rows`: the best readout, and each row's loss."""

    def trial_losses(self, values: Tensor, rows: Samples) -> Tensor:
        """Each row's squared error once `values` are calibrated. For classes this is Brier's loss,
        which follows accuracy more closely than cross-entropy does."""
        readout, losses = self.score(values, rows, rows.weight[:0])
        if readout is None:
            return losses
        errors = (self.probabilities(readout.to(values)(values)) - rows.y).square_()
        return _ERROR_FLOOR + (errors.sum(1) if self.has_classes else errors.mean(1))

    @abstractmethod
    def probabilities(self, outputs: Tensor) -> Tensor: ...


def _require_shares(good: Tensor, remedy: str) -> None:
    checks.checked(
        lambda: checks.require(good, lambda row, _: ValueError(f"Row {row} of y {remedy}")), True
    )


class Multiclass(Task):
    name, losses, fewest_outputs = "multiclass", ("squared", "cross_entropy"), 2
    has_classes = True

    def shaped(self, y: Tensor, rows: tuple[int, ...], outputs: int) -> Tensor:
        if y.shape == rows and not (y.is_floating_point() and y.numel()):
            return y if y.ndim == 1 and y.dtype == torch.int64 else y.reshape(-1).long()
        if y.shape == (*rows, outputs):
            return (
                y.reshape(-1, outputs) if y.is_floating_point() else y.reshape(-1, outputs).float()
            )
        if y.shape == rows:
            raise TypeError(
                f"The head takes integer class labels, but y holds {y.dtype}. If these are labels, "
                'pass y.long(). To regress on them, use TKernelHead(1, task="regression").'
            )
        fix = "y.squeeze(-1).long()" if y.shape == (*rows, 1) else "one label per row"
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but must be labels {rows} or soft labels "
            f"{(*rows, outputs)}. Pass {fix}, or build the head with out_features={y.shape[-1]} "
            'and the task that suits y: "multiclass", "multilabel" or "regression".'
        )

    def check(self, y: Tensor, weight: Tensor | None, outputs: int) -> None:
        if y.is_floating_point():
            slack = max(1e-3, 2 * torch.finfo(y.dtype).eps)
            good = (y >= 0).all(1) & ((y.sum(1, dtype=torch.float32) - 1).abs() <= slack)
            _require_shares(
                good if weight is None else good | (weight == 0).to(y.device),
                "is no soft label: its entries must be at least 0 and sum to 1. For logits, pass "
                'y.softmax(-1). For several labels at once use task="multilabel", and for any '
                'numbers task="regression".',
            )
            return
        low, high = torch.stack(y.aminmax()).tolist()
        if low < 0 or high >= 2 * outputs + _MOST_NEW_CLASSES:
            label = low if low < 0 else high
            raise ValueError(
                f"y holds the label {label}, far outside the head's {outputs} classes. If it marks "
                f"rows to pass over, build the head with ignore_index={label}. Otherwise number "
                "the classes from 0, or call add_outputs() if there really are so many."
            )
        if high >= outputs + _SUSPECT_GAP:
            labels = y.clamp(min=outputs - 1).unique().tolist()
            gap, label = max((b - a - 1, b) for a, b in pairwise([outputs - 1, *labels]))
            if gap >= _SUSPECT_GAP:
                checks.warn(
                    f"The label {label} skips {gap} classes that the head has never seen, and adds "
                    f"them all. If it marks rows to pass over, use ignore_index={label}; if not, "
                    "set out_features to the number of classes."
                )

    def limits(self, y: Tensor, outputs: int) -> tuple[Tensor, float, float]:
        if not y.is_floating_point():
            return y, 0, outputs - 1
        return torch.cat([y.flatten(), 1e3 * (y.sum(1) - 1).abs()]), 0, 1

    def outputs(self, y: Tensor, known: int) -> int:
        if y.is_floating_point():
            return max(known, y.shape[1])
        return max(int(y.max()) + 1, known) if len(y) else known

    def counts(self, samples: Samples, outputs: int) -> Tensor:
        y, weight = samples.y, move(samples.weight, samples.y.device, torch.float32)
        if y.is_floating_point():
            return (weight[:, None] * samples.targets(outputs)).sum(0)
        return weight.new_zeros(outputs).index_add_(0, y, weight)

    def survey(self, samples: Samples, outputs: int) -> TargetStats:
        return TargetStats(Calibration.of(DEFAULT_GAIN), self.counts(samples, outputs).cpu())

    def score(self, values: Tensor, rows: Samples, counts: Tensor) -> tuple[Calibration, Tensor]:
        return calibration.for_softmax(values, rows.targets(values.shape[1]), rows.weight, counts)

    def probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(-1)


class Multilabel(Task):
    name, losses = "multilabel", ("squared", "logistic")

    def check(self, y: Tensor, weight: Tensor | None, outputs: int) -> None:
        _require_shares(
            ((y >= 0) & (y <= 1)).all(1),
            "must hold booleans or numbers from 0 to 1. Pass y > 0 for -1 and +1, or y.sigmoid() "
            'for logits; for any numbers, use task="regression".',
        )

    def survey(self, samples: Samples, outputs: int) -> TargetStats:
        return TargetStats(
            Calibration.of(DEFAULT_GAIN, -DEFAULT_GAIN / 2), torch.zeros(0, device="cpu")
        )

    def score(self, values: Tensor, rows: Samples, counts: Tensor) -> tuple[Calibration, Tensor]:
        return calibration.for_sigmoid(values, rows.y, rows.weight)

    def probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.sigmoid()


class Regression(Task):
    name, losses, calibrates = "regression", ("squared", "huber"), False

    def survey(self, samples: Samples, outputs: int) -> TargetStats:
        """Each output gets mean 0 and deviation 1; where some values are wild, robust ones."""
        y, weight = samples.y.cpu().double(), samples.weight.cpu().double()
        glance = y[:: -(-len(y) // _SURVEYED_ROWS)]
        middle, reach = median_and_radius(glance, INLIER_QUANTILE)
        wild = ((y - middle).abs().amax(0) > OUTLIER_RADII * reach) & (reach > 0)
        bound = torch.where(wild, HUBER_DELTA * median_and_radius(glance, 0.68)[1], torch.inf)
        y, shares = (y - middle).clamp(-bound, bound), weight / weight.sum()
        unit = y.abs().amax(0).clamp(min=1e-300)  # so that the squares stay in range
        spread = unit * (shares @ ((y - shares @ y) / unit).square()).sqrt()
        gain = torch.where(
            spread > 1e-30, spread, torch.where(middle.abs() > 1e-30, middle.abs(), 1.0)
        )
        limits = torch.where(wild, OUTLIER_RADII * reach / gain, torch.inf) if wild.any() else None
        return TargetStats(Calibration(gain, middle + shares @ y), y.new_zeros(0), limits)

    def for_model(self, y: Tensor, readout: Calibration) -> Tensor:
        gain, offset = readout if y.is_cpu and readout.gain.is_cpu else readout.to(y)
        return (y - offset) / gain

    def score(self, values: Tensor, rows: Samples, counts: Tensor) -> tuple[None, Tensor]:
        return None, _ERROR_FLOOR + (values - rows.y).square().mean(1)

    def probabilities(self, outputs: Tensor) -> Tensor:
        raise TypeError('A head with task="regression" has no probabilities. Call head(x).')


TASKS: dict[str, Task] = {task.name: task for task in (Multiclass(), Multilabel(), Regression())}

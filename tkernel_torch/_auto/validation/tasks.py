"""What targets mean in each task: how they are read, scored, and turned into outputs."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..._math.robust import isolated_outliers
from ..._torch import checks
from .. import calibration
from ..calibration import DEFAULT_GAIN, Calibration, ValidationScores
from ..diagnostics.class_stats import UNLABELLED

MIN_TARGET_LIMIT = 16.0  # deviations from the mean, within which no target is an outlier
_MAX_UNREPEATED_LABELS = 10_000  # more, with under two rows each, are ids or measurements
_MAX_NEW_CLASSES = 100  # beyond twice the known ones; a higher label is refused
_SUSPECT_GAP = 20  # a label that skips so many unseen classes may be a marker such as 255
_MIN_LOSS = 1e-4  # added to validation losses, so that tinier gains do not justify a larger model


# A first calibration, the classes' (C,) weighted counts or none, and where outliers begin.
TargetStats = tuple[Calibration, Tensor, float]


class Task:
    """Checked targets are (n,) integer labels or (n, C) floats."""

    name: ClassVar[str]
    losses: ClassVar[tuple[str, ...]]  # that its model may train with
    default_calibration = Calibration.of(1.0)
    min_outputs = 1
    plain_range = 0.0, 1.0  # float targets within it need no closer look
    is_multiclass = False
    is_classification = True

    def flatten_targets(self, y: Tensor, rows: tuple[int, ...], outputs: int) -> Tensor:
        """Check the shape of targets for inputs of leading shape `rows`, and merge those axes."""
        if y.shape != (*rows, outputs) and not (outputs == 1 and y.shape == rows) and y.numel():
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but task={self.name!r} with out_features="
                f"{outputs} needs {(*rows, outputs)}. Set out_features to y's last size; for one "
                'class label per row, use task="multiclass".'
            )
        is_double = not y.is_mps and (y.dtype == torch.float64 or not y.is_floating_point())
        return y.reshape(-1, outputs).to(torch.float64 if is_double else torch.float32)

    def check_targets(self, y: Tensor, weight: Tensor | None, outputs: int) -> None:
        """Raise or warn about the values of flat targets. Rows of weight zero hold zeros."""

    def num_outputs(self, y: Tensor, known: int) -> int:
        """How many outputs checked targets need, and at least `known`."""
        return max(known, y.shape[1])

    def target_stats(self, y: Tensor, weight: Tensor, outputs: int) -> TargetStats:
        """From the targets and the normalised weights, on the CPU."""
        return self.default_calibration, weight.new_zeros(0), MIN_TARGET_LIMIT

    def labels(self, y: Tensor) -> Tensor:
        """Each row's class on the CPU, or the likeliest of its soft label; or else `UNLABELLED`."""
        if self.is_multiclass:
            return (y.argmax(1) if y.is_floating_point() else y).cpu()
        return torch.full((len(y),), UNLABELLED, device="cpu")

    def to_model_units(self, y: Tensor, units: Calibration) -> Tensor:
        return y

    def fit_calibration(self, scores: ValidationScores, counts: Tensor | None = None) -> Any:
        """The best `Calibration`, or None in regression."""
        if self.is_multiclass:
            return calibration.for_softmax(scores, counts)
        return calibration.for_sigmoid(scores) if self.is_classification else None

    def probabilities(self, outputs: Tensor) -> Tensor:
        if not self.is_classification:
            raise TypeError('A head with task="regression" has no probabilities. Call head(x).')
        return outputs.softmax(-1) if self.is_multiclass else outputs.sigmoid()

    def score(self, outputs: Tensor, targets: Tensor) -> float:
        """The accuracy of (n, C) logits, or the R^2 of values."""
        if not self.is_classification:
            variance = targets.var(0, correction=0).mean().item() or 1
            return 1 - (outputs - targets).square().mean().item() / variance
        if self.is_multiclass:
            return (outputs.argmax(1) == targets.argmax(1)).double().mean().item()
        return ((outputs > 0) == (targets > 0.5)).double().mean().item()

    def validation_losses(self, scores: ValidationScores) -> Tensor:
        """Each row's squared error after calibration, by which the search compares trials.

        For classes this is the Brier score, which follows accuracy better than cross-entropy does.
        """
        values = scores.values
        if self.is_multiclass:
            values = (calibration.best_gain(scores) * values).softmax(1)
        elif self.is_classification:
            values = calibration.for_sigmoid(scores).to(values)(values).sigmoid()
        errors = (values - scores.targets).square_()
        return _MIN_LOSS + (errors.sum(1) if self.is_multiclass else errors.mean(1))


def require_repeated_labels(y: np.ndarray) -> None:
    distinct = len(np.unique(y)) if len(y) > _MAX_UNREPEATED_LABELS else 0
    if distinct > max(_MAX_UNREPEATED_LABELS, len(y) / 2):
        raise ValueError(
            f"y has {distinct:,} distinct labels in {len(y):,} rows, too few rows to learn classes "
            'from. If these are measurements, use task="regression" or TKernelRegressor.'
        )


class Multiclass(Task):
    name, losses = "multiclass", ("squared", "cross_entropy")
    min_outputs, is_multiclass, default_calibration = 2, True, Calibration.of(DEFAULT_GAIN)

    def flatten_targets(self, y: Tensor, rows: tuple[int, ...], outputs: int) -> Tensor:
        if y.shape == rows and not (y.is_floating_point() and y.numel()):
            return y if y.ndim == 1 and y.dtype == torch.int64 else y.reshape(-1).long()
        if y.shape == (*rows, outputs):
            return (y if y.is_floating_point() else y.float()).reshape(-1, outputs)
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

    def check_targets(self, y: Tensor, weight: Tensor | None, outputs: int) -> None:
        if y.is_floating_point():
            slack = max(1e-3, 2 * torch.finfo(y.dtype).eps)
            good = (y >= 0).all(1) & ((y.sum(1, dtype=torch.float32) - 1).abs() <= slack)
            checks.require_rows(
                good if weight is None else good | (weight == 0).to(y.device),
                "Row {row} of y is no soft label: its entries must be at least 0 and sum to 1. For "
                'logits, pass y.softmax(-1). For several labels at once use task="multilabel", and '
                'for any numbers task="regression".',
            )
            return
        require_repeated_labels(y.numpy())
        low, high = torch.stack(y.aminmax()).tolist()
        if low < 0 or high >= 2 * outputs + _MAX_NEW_CLASSES:
            label = low if low < 0 else high
            raise ValueError(
                f"y holds the label {label}, far outside the head's {outputs} classes. If it marks "
                f"rows to pass over, build the head with ignore_index={label}. Otherwise number "
                "the classes from 0, or call add_outputs() if there really are so many."
            )
        if high > y.masked_fill(y == high, 0).max().clamp(min=outputs - 1) + _SUSPECT_GAP:
            checks.warn(
                f"The label {high} skips many classes that the head has never seen, and adds them "
                f"all. If it marks rows to pass over, use ignore_index={high}; if not, set "
                "out_features to the number of classes."
            )

    def num_outputs(self, y: Tensor, known: int) -> int:
        if y.is_floating_point():
            return max(known, y.shape[1])
        return max(int(y.max()) + 1, known) if len(y) else known

    def target_stats(self, y: Tensor, weight: Tensor, outputs: int) -> TargetStats:
        counts = weight @ y.double() if y.is_floating_point() else y.bincount(weight, outputs)
        return self.default_calibration, counts, MIN_TARGET_LIMIT


class Multilabel(Task):
    name, losses = "multilabel", ("squared", "logistic")
    default_calibration = Calibration.of(DEFAULT_GAIN, -DEFAULT_GAIN / 2)

    def check_targets(self, y: Tensor, weight: Tensor | None, outputs: int) -> None:
        checks.require_rows(
            ((y >= 0) & (y <= 1)).all(1),
            "Row {row} of y must hold booleans or numbers from 0 to 1. Pass y > 0 for -1 and +1, "
            'or y.sigmoid() for logits; for any numbers, use task="regression".',
        )


class Regression(Task):
    name, losses = "regression", ("squared", "huber")
    is_classification, plain_range = False, (-1e30, 1e30)

    def target_stats(self, y: Tensor, weight: Tensor, outputs: int) -> TargetStats:
        """Standardise each output, without the rows that are to be passed over."""
        kept = ~torch.stack([isolated_outliers(column) for column in y.T]).any(0)
        y, shares = y[kept].double(), weight[kept] / weight[kept].sum()
        mean = y[0] + shares @ (y - y[0])
        unit = (y - mean).abs().amax(0).clamp(min=1e-300)  # so that the squares stay in range
        std = unit * (shares @ ((y - mean) / unit).square()).sqrt()
        gain = std.where(std > 1e-30, mean.abs().where(mean.abs() > 1e-30, 1.0))
        limit = max(2 * (unit / gain).max().item(), MIN_TARGET_LIMIT)
        return Calibration(gain=gain, offset=mean), y.new_zeros(0), limit

    def to_model_units(self, y: Tensor, units: Calibration) -> Tensor:
        gain, offset = units if y.is_cpu and units.gain.is_cpu else units.to(y)
        return (y - offset) / gain


TASKS: dict[str, Task] = {task.name: task for task in (Multiclass(), Multilabel(), Regression())}

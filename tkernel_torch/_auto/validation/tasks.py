"""What targets mean in each task: how they are read, scored, and turned into outputs."""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._math.robust import INLIER_QUANTILE, OUTLIER_RADII, median_and_radius
from ..._torch import checks
from ..calibration import DEFAULT_GAIN, Calibration, for_sigmoid, for_softmax
from ..hyperparameters import HUBER_DELTA
from ..scores import ValidationScores

OUTLIER_TARGET = 50.0  # deviations; a robust fit passes over such a target
_MAX_UNREPEATED_LABELS = 10_000  # more, with under two rows each, are ids or measurements
_MAX_NEW_CLASSES = 100  # beyond twice the known ones; a higher label is refused
_SUSPECT_GAP = 20  # a label that skips so many unseen classes may be a marker such as 255
_QUANTILE_ROWS = 8192  # that medians are taken from
_MIN_LOSS = 1e-4  # added to validation losses, so that tinier gains do not justify a larger model


class TargetStats(NamedTuple):
    """What the training targets show before any model is tried."""

    calibration: Calibration  # a default for logits, or the units of regression targets
    class_counts: Tensor  # (C,) weighted; empty unless the task is multiclass
    outlier_limits: Tensor | None = None  # (C,) standardised, if any target lies beyond them


class Task(ABC):
    """Checked targets are (n,) integer labels or (n, C) floats."""

    name: ClassVar[str]
    losses: ClassVar[tuple[str, ...]]  # that its model may train with
    default_calibration = Calibration.of(1.0)
    min_outputs = 1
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
        dtype = (
            torch.promote_types(y.dtype, torch.float32) if y.is_floating_point() else torch.float64
        )
        return y.reshape(-1, outputs).to(torch.float32 if y.is_mps else dtype)

    def check_targets(self, y: Tensor, weight: Tensor | None, outputs: int) -> None:
        """Raise or warn about the values of flat targets. Rows of weight zero hold zeros."""
        return None

    def routine_range(self, y: Tensor, outputs: int) -> tuple[Tensor, float, float]:
        """Numbers, and bounds within which they show that `check_targets` can be skipped."""
        return y, 0, 1

    def num_outputs(self, y: Tensor, known: int) -> int:
        """How many outputs checked targets need, and at least `known`."""
        return max(known, y.shape[1])

    def target_stats(self, samples: Samples, outputs: int) -> TargetStats:
        """`samples.weight` must have been `normalised`."""
        return TargetStats(self.default_calibration, torch.zeros(0, device="cpu"))

    def to_model_units(self, y: Tensor, calibration: Calibration) -> Tensor:
        return y

    @abstractmethod
    def fit_calibration(
        self, scores: ValidationScores, class_counts: Tensor | None = None
    ) -> tuple[Calibration | None, Tensor]:
        """The best calibration, if the task fits one, and each row's loss under it."""

    @abstractmethod
    def score(self, scores: ValidationScores, calibration: Calibration) -> float:
        """Accuracy or R^2."""

    def validation_losses(self, scores: ValidationScores) -> Tensor:
        """Each row's squared error after calibration, by which the search compares trials.

        For classes this is the Brier score, which follows accuracy better than cross-entropy does.
        """
        calibration, losses = self.fit_calibration(scores)
        if calibration is None:
            return losses
        probabilities = self.probabilities(calibration.to(scores.values)(scores.values))
        errors = (probabilities - scores.targets).square_()
        return _MIN_LOSS + (errors.sum(1) if self.is_multiclass else errors.mean(1))

    @abstractmethod
    def probabilities(self, outputs: Tensor) -> Tensor: ...


def _require_rows(good: Tensor, fault: str) -> None:
    checks.checked(
        lambda: checks.require(good, lambda row, _: ValueError(f"Row {row} of y {fault}")),
        validate=True,
    )


def require_repeated_labels(y: np.ndarray) -> None:
    if len(y) > _MAX_UNREPEATED_LABELS and (distinct := len(np.unique(y))) > max(
        _MAX_UNREPEATED_LABELS, len(y) / 2
    ):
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
            _require_rows(
                good if weight is None else good | (weight == 0).to(y.device),
                "is no soft label: its entries must be at least 0 and sum to 1. For logits, pass "
                'y.softmax(-1). For several labels at once use task="multilabel", and for any '
                'numbers task="regression".',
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
        if high >= outputs + _SUSPECT_GAP:
            labels = y.clamp(min=outputs - 1).unique().tolist()
            gap, label = max((b - a - 1, b) for a, b in pairwise([outputs - 1, *labels]))
            if gap >= _SUSPECT_GAP:
                checks.warn(
                    f"The label {label} skips {gap} classes that the head has never seen, and adds "
                    f"them all. If it marks rows to pass over, use ignore_index={label}; if not, "
                    "set out_features to the number of classes."
                )

    def routine_range(self, y: Tensor, outputs: int) -> tuple[Tensor, float, float]:
        if not y.is_floating_point():
            return y, 0, outputs - 1
        return torch.cat([y.flatten(), 1e3 * (y.sum(1) - 1).abs()]), 0, 1

    def num_outputs(self, y: Tensor, known: int) -> int:
        if y.is_floating_point():
            return max(known, y.shape[1])
        return max(int(y.max()) + 1, known) if len(y) else known

    def target_stats(self, samples: Samples, outputs: int) -> TargetStats:
        y, weight = samples.y.cpu(), samples.weight.cpu().float()
        counts = weight @ y.float() if y.is_floating_point() else y.bincount(weight, outputs)
        return TargetStats(self.default_calibration, counts)

    def fit_calibration(
        self, scores: ValidationScores, class_counts: Tensor | None = None
    ) -> tuple[Calibration, Tensor]:
        return for_softmax(scores, class_counts)

    def score(self, scores: ValidationScores, calibration: Calibration) -> float:
        logits = calibration.to(scores.values)(scores.values)
        return (logits.argmax(1) == scores.targets.argmax(1)).double().mean().item()

    def probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(-1)


class Multilabel(Task):
    name, losses = "multilabel", ("squared", "logistic")
    default_calibration = Calibration.of(DEFAULT_GAIN, -DEFAULT_GAIN / 2)

    def check_targets(self, y: Tensor, weight: Tensor | None, outputs: int) -> None:
        _require_rows(
            ((y >= 0) & (y <= 1)).all(1),
            "must hold booleans or numbers from 0 to 1. Pass y > 0 for -1 and +1, or y.sigmoid() "
            'for logits; for any numbers, use task="regression".',
        )

    def fit_calibration(
        self, scores: ValidationScores, class_counts: Tensor | None = None
    ) -> tuple[Calibration, Tensor]:
        return for_sigmoid(scores)

    def score(self, scores: ValidationScores, calibration: Calibration) -> float:
        logits = calibration.to(scores.values)(scores.values)
        return ((logits > 0) == (scores.targets > 0.5)).double().mean().item()

    def probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.sigmoid()


class Regression(Task):
    name, losses = "regression", ("squared", "huber")
    is_classification = False

    def routine_range(self, y: Tensor, outputs: int) -> tuple[Tensor, float, float]:
        return y, -1e30, 1e30

    def target_stats(self, samples: Samples, outputs: int) -> TargetStats:
        """Standardise each output. One that has outliers is clipped before it is measured."""
        y, weight = samples.y.cpu().double(), samples.weight.cpu().double()
        subset = y[:: -(-len(y) // _QUANTILE_ROWS)]
        median, radius = median_and_radius(subset, INLIER_QUANTILE)
        has_outliers = ((y - median).abs().amax(0) > OUTLIER_RADII * radius) & (radius > 0)
        robust_std = median_and_radius(subset, 0.68)[1]
        bound = torch.where(has_outliers, HUBER_DELTA * robust_std, torch.inf)
        y, shares = (y - median).clamp(-bound, bound), weight / weight.sum()
        unit = y.abs().amax(0).clamp(min=1e-300)  # so that the squares stay in range
        std = unit * (shares @ ((y - shares @ y) / unit).square()).sqrt()
        gain = torch.where(std > 1e-30, std, torch.where(median.abs() > 1e-30, median.abs(), 1.0))
        limits = torch.where(has_outliers, OUTLIER_RADII * radius / gain, torch.inf)
        return TargetStats(
            calibration=Calibration(gain=gain, offset=median + shares @ y),
            class_counts=y.new_zeros(0),
            outlier_limits=limits if has_outliers.any() else None,
        )

    def to_model_units(self, y: Tensor, calibration: Calibration) -> Tensor:
        gain, offset = calibration if y.is_cpu and calibration.gain.is_cpu else calibration.to(y)
        return (y - offset) / gain

    def fit_calibration(
        self, scores: ValidationScores, class_counts: Tensor | None = None
    ) -> tuple[None, Tensor]:
        return None, _MIN_LOSS + (scores.values - scores.targets).square().mean(1)

    def score(self, scores: ValidationScores, calibration: Calibration) -> float:
        y = scores.targets
        variance = (y - y.mean(0)).square().mean().item()
        return 1 - (scores.values - y).square().mean().item() / (variance or 1)

    def probabilities(self, outputs: Tensor) -> Tensor:
        raise TypeError('A head with task="regression" has no probabilities. Call head(x).')


TASKS: dict[str, Task] = {task.name: task for task in (Multiclass(), Multilabel(), Regression())}

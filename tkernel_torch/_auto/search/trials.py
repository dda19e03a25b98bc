"""The search's objective: from settings to their loss on held-out training rows."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._math.products import product
from ..._torch.guards import in_full_precision
from ..._torch.transfer import move, to_host
from ...maps._sphere import onto_sphere
from ..calibration import LEAST_FOR_HOLDING_OUT
from ..hyperparameters import Hyperparameters
from ..validation.tasks import Task
from ..weights import as_steps
from . import metric
from .budget import Budget
from .columns import Columns, Projection
from .folds import Folds, gram, means
from .folds import values as folds_values
from .sweep import Trial

_MOST_SWEPT_EPOCHS = 2  # of a trial whose loss takes calls for each step
_WORTH_MORE_EPOCHS = 0.995  # the ratio of losses that pays for twice the epochs
_SETTLING_STEP = 0.3  # below it, what a model has learned depends on its number of steps
_FEWEST_COMPONENTS = 3  # a degree that can pay for no more is not tried


class Trials:
    def __init__(
        self,
        targets: Samples,
        columns: Columns,
        folds: Folds,
        task: Task,
        budget: Budget,
        pinned: dict[str, Any],
        epochs: int,
    ) -> None:
        """`targets` are those of `folds.rows`, as (n, C) on the CPU. `epochs` are the most."""
        self._epochs = epochs
        self._columns, self._task, self._budget, self._pinned = columns, task, budget, pinned
        self.folds, self.truth = folds, targets.take(folds.held.flatten())
        self._device, self.record = columns.device, []  # type: ignore[var-annotated]
        self._rows, self._learned, self._held = (move(part, self._device) for part in folds[:3])
        self._y, self._weight = (move(part[folds.learned], self._device) for part in targets[1:])
        self._binary = task.has_classes and targets.y.shape[1] == 2
        self._seen: dict[Hyperparameters, Trial] = {}
        self._metrics: dict[tuple[Any, ...], Tensor] = {}
        self._models: dict[
            Hyperparameters, tuple[Tensor, Tensor, Tensor]
        ] = {}  # of reference trials
        self._grams: tuple[Any, ...] = (None,)
        self._covariances: dict[str, Tensor] = {}
        self._scores: dict[str, Tensor] = {}

    def completed(self, choice: Hyperparameters) -> Hyperparameters:
        """With the pinned settings and a loss that suits, and as large as is paid for."""
        pinned, budget = self._pinned, self._budget
        sweeps = choice.loss in self._task.losses and self._device.type == "cpu"
        choice = choice._replace(loss=choice.loss if sweeps else "squared")._replace(**pinned)
        if not choice.learns_metric and "metric_step" not in pinned:
            choice = choice._replace(
                metric_step=choice.step if choice.by_metric else Hyperparameters().metric_step
            )
        view = self._columns.view(choice.columns)
        rank = int(view.factors.count_nonzero()) if choice.by_metric else len(view.axes.variances)
        if "components" not in pinned:
            choice = choice._replace(components=max(budget.most_components(choice, rank), 1))
        if choice.rest_weight and "rest_weight" not in pinned:
            choice = choice._replace(rest_weight=view.rest_weight(choice))
        self._enough = choice.degree == 1 or choice.components >= min(rank, _FEWEST_COMPONENTS)
        return choice

    def __call__(self, choice: Hyperparameters) -> Trial:
        return in_full_precision(self._device, lambda: self._tried(choice))

    def _tried(self, choice: Hyperparameters) -> Trial:
        choice, pinned = self.completed(choice), self._pinned
        affordable = (self._enough or "components" in pinned) and self._budget.affords(
            choice._replace(rest_weight=0)
        )
        too_wide = choice.full_rounds and self._columns.width > metric.WIDEST_FULL
        if (not affordable and "degree" not in pinned) or (
            too_wide and "full_rounds" not in pinned
        ):
            return Trial(math.inf, choice)
        trial = self._run(choice, pinned.get("epochs"), max(self._budget.most_epochs(choice), 1))
        tried = trial.choice._replace(basis=self._budget.basis(trial.choice))
        entry = {**tried._asdict(), "held_out_loss": trial.loss}
        if math.isfinite(trial.loss) and entry not in self.record:
            self.record.append(entry)
        return trial

    def judge(self, choice: Hyperparameters, values: Tensor) -> Trial:
        weight = self.truth.weight
        losses = self._task.trial_losses(values, self.truth)
        loss = (losses @ weight / weight.sum()).item()
        return Trial(loss if math.isfinite(loss) else math.inf, choice, losses, values)

    def _metric(self, choice: Hyperparameters) -> Tensor:
        """Each fold's own, so that no row judges a metric that it shaped."""
        diagonal, full, width = choice.diagonal_rounds, choice.full_rounds, self._columns.width
        if not (diagonal or full) or self.folds.held.numel() == 0:
            return torch.ones(1, width, dtype=torch.float64, device="cpu")
        if (key := (choice.columns, choice.metric_step, diagonal, full)) not in self._metrics:
            earlier: dict[str, Any] = {
                "diagonal_rounds": diagonal - (not full),
                "full_rounds": max(full - 1, 0),
            }
            count = max(int(self._columns.view(choice.columns).factors.count_nonzero()), 1)
            reference = metric.REFERENCE._replace(
                components=count,
                columns=choice.columns,
                step=choice.metric_step,
                metric_step=choice.metric_step,
                **earlier,
            )
            self._run(reference, None, self._epochs)
            self._metrics[key] = metric.outer_products(*self._models[reference], full > 0)
        return self._metrics[key]

    def _roots(self, choice: Hyperparameters, metrics: Tensor) -> Tensor:
        if choice.columns not in self._covariances:
            clean = self._columns.view(choice.columns).clean
            self._covariances[choice.columns] = product(
                clean.T.contiguous(), clean
            ).cpu().double() / len(clean)
        return metric.roots(metrics, self._covariances[choice.columns], choice.components)

    def projection(self, choice: Hyperparameters) -> Projection:
        """For the model of all rows, with the mean of the folds' metrics."""
        if not choice.by_metric:
            return Projection.whitening(self._columns.view(choice.columns), choice)
        root = self._roots(choice, metric.pooled(self._metric(choice)))[0]
        return Projection(metric.as_matrix(root, choice.components))

    def _scored(self, columns: str) -> Tensor:
        if columns not in self._scores:
            self._scores[columns] = self._columns.view(columns).scores(self._rows)
        return self._scores[columns]

    def points(self, choice: Hyperparameters, projection: Projection) -> Tensor:
        """The folds' rows as the kernel sees them."""
        first, rest = projection(self._scored(choice.columns))
        points = onto_sphere(first, choice.scale)
        return points if rest is None else torch.cat([points, onto_sphere(rest, 1.0)], 1)

    def _points_by_fold(self, choice: Hyperparameters) -> tuple[list[Tensor], Tensor | None]:
        """And the roots of their metrics, if they have them."""
        if not choice.by_metric:
            return [self.points(choice, self.projection(choice))] * len(self._held), None
        roots, scores = self._roots(choice, self._metric(choice)), self._scored(choice.columns)
        moved = (
            scores * r if r.ndim == 1 else scores @ r
            for r in move(roots, self._device, scores.dtype)
        )
        points = [onto_sphere(rows, choice.scale) for rows in moved]
        return points * (len(self._held) // len(points)), roots

    def _run(self, choice: Hyperparameters, epochs: int | None, allowed: int) -> Trial:
        """Score after 1, 2, 4, ... epochs with the mean over the later half, or after `epochs`."""
        most = min(allowed, self._epochs if choice.loss == "squared" else _MOST_SWEPT_EPOCHS)
        stages = [1, *(2**n for n in range(int(math.log2(most))))]
        if epochs is not None:
            stages = [n for n in (min(epochs, most) // 2, -(-min(epochs, most) // 2)) if n]
        plain = choice._replace(epochs=8, basis="kernel")
        if (key := plain._replace(epochs=-(epochs or 0) or most)) in self._seen:
            return self._seen[key]
        kernel = choice.make_kernel(self._columns.width)
        shape = plain._replace(step=1, loss="squared")
        if not choice.learns_metric:
            shape = shape._replace(metric_step=1)
        if self._grams[0] != shape:  # which other steps and losses share
            (points, roots), self._grams = self._points_by_fold(choice), (None,)
            learned, held = (
                torch.stack([p.index_select(0, i) for p, i in zip(points, places, strict=True)])
                for places in (self._learned, self._held)
            )
            self._grams = (
                shape,
                gram(kernel, learned, learned),
                gram(kernel, learned, held).mT,
                learned,
                roots,
            )
        _, own, across, learned, matrices = self._grams
        step = self._step(choice)
        gamma = as_steps(self._weight, 1.0, step)[..., None] * choice._replace(step=step).gamma()
        # Of two classes, only the difference matters, and the squared loss is linear in it.
        y = self._y.diff(dim=2) if self._binary and choice.loss == "squared" else self._y
        best, kept, done, waiting = Trial(math.inf, choice), learned, 0, []
        for stage, mean in enumerate(means(own, kernel.peak, y, gamma, choice.make_loss(), stages)):
            done, last = done + stages[stage], stage == len(stages) - 1
            if epochs is None or last:  # the last stage may stand for a few more epochs
                waiting.append((epochs or (min(allowed, 2 * done) if last else done), mean))
            if not last and (epochs is not None or stage < 2):  # the first three share one wait
                continue
            before = best
            for (count, amounts), values in zip(
                waiting,
                to_host(*(self._outputs(folds_values(across, m), choice) for _, m in waiting)),
                strict=True,
            ):
                before, new = best, self.judge(choice._replace(epochs=count), values)
                if new.loss < _WORTH_MORE_EPOCHS * best.loss:
                    best, kept = new, amounts
            if best is before:
                break
            waiting = []
        if choice.by_metric and most == self._epochs and epochs is None:
            self._models[plain] = learned, kept, matrices
        self._seen[key] = best
        return best

    def _outputs(self, values: Tensor, choice: Hyperparameters) -> Tensor:
        values = values.flatten(0, 1)
        return (
            torch.cat([1 - values, 1 + values], 1) / 2
            if self._binary and choice.loss == "squared"
            else values
        )

    def keeps_pace(self, choice: Hyperparameters) -> bool:
        """Whether a trial's steps grow, to get as far as the model that takes its readout."""
        return (
            choice.step < _SETTLING_STEP
            and self._task.calibrates
            and self._budget.rows < LEAST_FOR_HOLDING_OUT
        )

    def _step(self, choice: Hyperparameters) -> float:
        if not self.keeps_pace(choice):
            return choice.step
        return min(choice.step * self._budget.rows / self.folds.learned.shape[1], _SETTLING_STEP)

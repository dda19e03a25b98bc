"""The search's objective: from hyperparameters to their cross-validated loss."""

import math
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._torch.guards import in_full_precision
from ..._torch.transfer import move, to_host
from ...maps._sphere import onto_sphere
from ..holdout import MIN_ROWS_FOR_HOLDOUT
from ..hyperparameters import Hyperparameters
from ..scores import ValidationScores
from ..validation.tasks import Task
from ..weights import step_factors
from . import metric
from .budget import Budget, with_basis
from .columns import Columns, Projection
from .folds import Folds, averaged_coefficients, evaluate, gram_matrices
from .sweep import Trial

_MAX_SEQUENTIAL_EPOCHS = 2  # for losses other than the squared one, which have no triangular solve
_EPOCH_GAIN = 0.995  # twice the epochs must lower the loss to this ratio
_SMALL_STEP = 0.3  # below it, how far a model gets depends on its number of steps


class _FoldKernels(NamedTuple):
    """For F folds of m training and h validation rows. Trials of any step and loss share it."""

    key: Hyperparameters
    train_gram: Tensor  # (F, m, m)
    validation_gram: Tensor  # (F, h, m)
    points: Tensor  # (F, m, d) training rows on the sphere
    roots: Tensor | None  # `metric.roots`, if there is a metric


class Trials:
    """Call it with hyperparameters to run a trial. It caches what trials have in common."""

    def __init__(
        self,
        targets: Tensor,
        weight: Tensor,
        columns: Columns,
        folds: Folds,
        task: Task,
        budget: Budget,
        fixed: dict[str, Any],
        max_epochs: int,
    ) -> None:
        """(n, C) `targets` and (n,) `weight` are those of `folds.rows`, on the CPU."""
        self.folds, self.history = folds, list[dict[str, Any]]()
        self._columns, self._task, self.budget, self._fixed = columns, task, budget, fixed
        self._max_epochs, self._device = max_epochs, columns.device
        validation = folds.validation.flatten()
        self._validation_targets, self._validation_weight = targets[validation], weight[validation]
        self._rows, self._train, self._validation, self._targets, self._weight = (
            move(part, self._device)
            for part in (
                folds.rows,
                folds.train,
                folds.validation,
                targets[folds.train],
                weight[folds.train],
            )
        )
        self._results: dict[Hyperparameters, Trial] = {}
        self._kernels: _FoldKernels | None = None  # only the latest, since they are large
        self._metrics: dict[Hyperparameters, Tensor] = {}
        self._metric_models: dict[Hyperparameters, metric.FoldModels] = {}
        self._standardised: dict[str, Tensor] = {}

    def _rank(self, params: Hyperparameters) -> int:
        view = self._columns.view(params.columns)
        return view.varying if params.by_metric else len(view.axes.variances)

    def completed(self, params: Hyperparameters) -> Hyperparameters:
        """Apply the fixed settings, and fill in a usable loss and the largest affordable size."""
        fixed = self._fixed
        usable = params.loss in self._task.losses and self._device.type == "cpu"
        params = params._replace(loss=params.loss if usable else "squared")._replace(**fixed)
        if not params.learns_metric and "metric_step" not in fixed:
            params = params._replace(metric_step=params.step if params.by_metric else 1.0)
        basis = fixed.get("basis", "kernel" if params.basis == "kernel" else None)
        if "components" in fixed:
            params = with_basis(params, basis)
        else:
            params = self.budget.largest(params, self._rank(params), basis)
        if params.rest_weight and "rest_weight" not in fixed:
            weight = self._columns.view(params.columns).rest_weight(params)
            params = params._replace(rest_weight=weight)
        return params

    def _is_allowed(self, params: Hyperparameters) -> bool:
        fixed, too_wide = self._fixed, self._columns.width > metric.MAX_FULL_WIDTH
        if params.full_rounds and too_wide and "full_rounds" not in fixed:
            return False
        return "degree" in fixed or params.degree == 1 or self.budget.affords(params)

    def __call__(self, params: Hyperparameters) -> Trial:
        return in_full_precision(self._device, lambda: self._try(self.completed(params)))

    def _try(self, params: Hyperparameters) -> Trial:
        if not self._is_allowed(params):
            return Trial(loss=math.inf, params=params)
        affordable = self.budget.max_epochs(params)
        if params.basis == "kernel" and "basis" not in self._fixed:  # it only learns a metric
            affordable = self._max_epochs
        trial = self._run(params, epochs=self._fixed.get("epochs"), affordable_epochs=affordable)
        trial = trial._replace(params=trial.params._replace(basis=params.basis))
        entry = {**trial.params._asdict(), "held_out_loss": trial.loss}
        if math.isfinite(trial.loss) and entry not in self.history:
            self.history.append(entry)
        return trial

    def scores(self, values: Tensor) -> ValidationScores:
        """Pair (F h, C) values, or one (C,) constant, with the validation rows' targets."""
        targets, weight = self._validation_targets, self._validation_weight
        return ValidationScores(values=values.expand_as(targets), targets=targets, weight=weight)

    def judge(self, params: Hyperparameters, values: Tensor) -> Trial:
        scores = self.scores(values)
        losses = self._task.validation_losses(scores)
        loss = (losses @ scores.weight / scores.weight.sum()).item()
        loss = loss if math.isfinite(loss) else math.inf
        return Trial(loss=loss, params=params, row_losses=losses, values=values)

    def _metric(self, params: Hyperparameters) -> Tensor:
        """Each fold's own metric, so that no row validates a metric that it helped to learn."""
        if not params.learns_metric or self.folds.validation.numel() == 0:
            return torch.ones(1, self._columns.width, dtype=torch.float64, device="cpu")
        key = metric.REFERENCE._replace(
            components=max(self._rank(params), 1),
            step=params.metric_step,
            metric_step=params.metric_step,
            diagonal_rounds=params.diagonal_rounds,
            full_rounds=params.full_rounds,
        )
        if key not in self._metrics:
            rounds = "full_rounds" if params.full_rounds else "diagonal_rounds"
            previous = key._replace(**{rounds: getattr(key, rounds) - 1})
            self._run(previous, epochs=None, affordable_epochs=self._max_epochs)
            models = self._metric_models[previous]
            self._metrics[key] = metric.outer_products(models, full=params.full_rounds > 0)
        return self._metrics[key]

    def _roots(self, params: Hyperparameters, metrics: Tensor) -> Tensor:
        view = self._columns.view(params.columns)
        moments = view.variances if metrics.ndim == 2 else view.covariance
        return metric.roots(metrics, moments, params.components)

    def projection(self, params: Hyperparameters) -> Projection:
        """For the final model, which takes the mean of the folds' metrics."""
        if not params.by_metric:
            return Projection.whitening(self._columns.view(params.columns), params)
        root = self._roots(params, metric.pooled(self._metric(params)))[0]
        return Projection(matrix=metric.as_matrix(root, params.components))

    def _standardised_rows(self, columns: str) -> Tensor:
        if columns not in self._standardised:
            self._standardised[columns] = self._columns.view(columns).standardise(self._rows)
        return self._standardised[columns]

    def points(self, params: Hyperparameters, projection: Projection) -> Tensor:
        """`folds.rows` on the sphere."""
        components, residual = projection(self._standardised_rows(params.columns))
        points = onto_sphere(components, params.scale)
        return points if residual is None else torch.cat([points, onto_sphere(residual, 1.0)], 1)

    def _fold_kernels(self, params: Hyperparameters) -> _FoldKernels:
        key = params._replace(step=1, loss="squared")
        key = key if params.learns_metric else key._replace(metric_step=1)
        if self._kernels is not None and self._kernels.key == key:
            return self._kernels
        if params.by_metric:
            roots = self._roots(params, self._metric(params))
            x = self._standardised_rows(params.columns)
            moved = (x * r if r.ndim == 1 else x @ r for r in move(roots, self._device, x.dtype))
            points = [onto_sphere(rows, params.scale) for rows in moved]
        else:
            roots, points = None, [self.points(params, self.projection(params))]
        points *= len(self._train) // len(points)
        train, validation = (
            torch.stack([p.index_select(0, i) for p, i in zip(points, index, strict=True)])
            for index in (self._train, self._validation)
        )
        self._kernels, kernel = None, params.make_kernel(self._columns.width)  # frees the old ones
        self._kernels = _FoldKernels(
            key=key,
            train_gram=gram_matrices(kernel, train, train),
            validation_gram=gram_matrices(kernel, train, validation).mT,
            points=train,
            roots=roots,
        )
        return self._kernels

    def _train_in_stages(
        self, params: Hyperparameters, kernels: _FoldKernels, stages: list[int]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """After each stage, the averaged coefficients and their (F h, C) validation values."""
        step = params.step
        if self.scales_step(params):
            step = min(step * self.budget.rows / self.folds.train.shape[1], _SMALL_STEP)
        gamma = (
            step_factors(self._weight, 1.0, step)[..., None] * params._replace(step=step).gamma()
        )
        # With two classes only the difference matters, and the squared loss is linear in it.
        y = self._targets
        binary = self._task.is_multiclass and y.shape[2] == 2 and params.loss == "squared"
        y, peak = y.diff(dim=2) if binary else y, params.make_kernel(self._columns.width).peak
        loss = params.make_loss()
        for coefficients in averaged_coefficients(kernels.train_gram, peak, y, gamma, loss, stages):
            values = evaluate(kernels.validation_gram, coefficients).flatten(0, 1)
            yield coefficients, torch.cat([1 - values, 1 + values], 1) / 2 if binary else values

    def _run(self, params: Hyperparameters, *, epochs: int | None, affordable_epochs: int) -> Trial:
        """Train for the given `epochs`, or else for 1, 2, 4, ... while that helps.

        Each stage doubles the epochs so far, and is averaged on its own.
        """
        limit = self._max_epochs if params.loss == "squared" else _MAX_SEQUENTIAL_EPOCHS
        limit = min(limit, affordable_epochs)
        canonical = params._replace(epochs=8, basis="kernel")
        if (key := canonical._replace(epochs=-(epochs or 0) or limit)) in self._results:
            return self._results[key]
        kernels = self._fold_kernels(canonical)
        if epochs is None:
            best, coefficients = self._best_stage(params, kernels, limit, affordable_epochs)
            if params.by_metric and limit == self._max_epochs:
                self._metric_models[canonical] = metric.FoldModels(
                    points=kernels.points, coefficients=coefficients, roots=kernels.roots
                )
        else:
            total = min(epochs, limit)
            halves = [n for n in (total // 2, total - total // 2) if n]
            *_, (_, values) = self._train_in_stages(params, kernels, halves)
            best = self.judge(params._replace(epochs=epochs), values.cpu())
        self._results[key] = best
        return best

    def _best_stage(
        self, params: Hyperparameters, kernels: _FoldKernels, limit: int, affordable_epochs: int
    ) -> tuple[Trial, Tensor]:
        """The best trial of 1, 2, 4, ... up to `limit` epochs, and its coefficients."""
        stages = [1, *(2**n for n in range(int(math.log2(limit))))]
        totals = [2**n for n in range(len(stages))]
        totals[-1] = min(affordable_epochs, 2 * totals[-1])  # still gaining there, so allow more
        results = self._train_in_stages(params, kernels, stages)
        # The first three stages always run, and so share one wait for the device.
        first, values = zip(*islice(results, 3), strict=True)
        results = chain(zip(first, to_host(*values), strict=True), results)
        best, kept = Trial(loss=math.inf, params=params), first[0]
        for stage, (coefficients, stage_values) in enumerate(results):
            trial = self.judge(params._replace(epochs=totals[stage]), stage_values.cpu())
            if trial.loss < _EPOCH_GAIN * best.loss:
                best, kept = trial, coefficients
            elif stage >= 2:
                break
        return best, kept

    def scales_step(self, params: Hyperparameters) -> bool:
        """Whether a trial takes larger steps, to get as far on its rows as the final model on all.

        That matters if the final model will use the trial's calibration.
        """
        uses_calibration = self._task.is_classification and self.budget.rows < MIN_ROWS_FOR_HOLDOUT
        return uses_calibration and params.step < _SMALL_STEP

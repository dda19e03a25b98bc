"""The search's objective: from hyperparameters to their cross-validated loss."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._math.dual import averaged_coefficients, evaluate, gram_matrices
from ..._torch.transfer import move, to_host
from ...maps._sphere import onto_sphere
from ..calibration import ValidationScores
from ..hyperparameters import Hyperparameters
from ..validation.tasks import Task
from ..weights import step_factors
from . import metric
from .budget import Budget, with_basis
from .columns import Columns, whitened_points
from .folds import Folds
from .sweep import Trial

_SEQUENTIAL_EPOCHS = 4  # for losses other than the squared one, which have no triangular solve


class _FoldKernels(NamedTuple):
    """For F folds of m training and h validation rows. Trials of any step and loss share it."""

    key: Hyperparameters
    train_gram: Tensor  # (F, m, m)
    validation_gram: Tensor  # (F, h, m)
    points: Tensor  # (F, m, d) training rows on the sphere
    roots: Tensor | None  # `metric.roots`, if there is a metric


@dataclass
class Trials:
    """Call it with hyperparameters to run a trial. It caches what trials have in common."""

    targets: Tensor  # (n, C) of `folds.rows`, on the CPU
    weight: Tensor  # (n,) likewise
    columns: Columns
    folds: Folds
    task: Task
    budget: Budget
    fixed: dict[str, Any]  # the user's settings
    max_epochs: int

    def __post_init__(self) -> None:
        folds, self.history = self.folds, list[dict[str, Any]]()
        parts = *folds, self.targets[folds.train], self.weight[folds.train]
        *indices, self._targets, self._weight = (move(t, self.columns.device) for t in parts)
        self._folds, self._kernels = Folds(*indices), list[_FoldKernels]()  # only the latest
        self._results: dict[tuple[Hyperparameters, int, int | None], Trial] = {}
        self._rows: dict[str, Tensor] = {}  # under each scaling of the columns
        self._metrics: dict[Hyperparameters, Tensor] = {}

    def completed(self, params: Hyperparameters) -> Hyperparameters:
        """Apply the fixed settings, and fill in the largest affordable size."""
        fixed, params = self.fixed, params._replace(**self.fixed)
        view = self.columns.view(params.columns)
        if not params.learns_metric and "metric_step" not in fixed:
            params = params._replace(metric_step=params.step if params.by_metric else 1.0)
        basis = fixed.get("basis", "kernel" if params.basis == "kernel" else None)
        if "components" not in fixed:
            rank = view.varying if params.by_metric else len(view.axes.variances)
            params = self.budget.largest(params, rank, basis)
        if params.rest_weight and "rest_weight" not in fixed:
            params = params._replace(rest_weight=view.rest_weight(params))
        return with_basis(params, basis)

    def __call__(self, params: Hyperparameters) -> Trial:
        params, fixed = self.completed(params), self.fixed
        too_wide = params.full_rounds and self.columns.width > metric.MAX_FULL_WIDTH
        too_large = params.degree > 1 and not self.budget.affords(params)
        if (too_wide and "full_rounds" not in fixed) or (too_large and "degree" not in fixed):
            return Trial(loss=math.inf, params=params)
        learns_only_a_metric = params.basis == "kernel" and "basis" not in fixed
        affordable = self.max_epochs if learns_only_a_metric else self.budget.max_epochs(params)
        trial = self._run(params, fixed.get("epochs"), affordable)
        trial = trial._replace(params=trial.params._replace(basis=params.basis))
        entry = {**trial.params._asdict(), "held_out_loss": trial.loss}
        if math.isfinite(trial.loss) and entry not in self.history:
            self.history.append(entry)
        return trial

    def judge(self, params: Hyperparameters, values: Tensor) -> Trial:
        """By (F h, C) `values` at the validation rows, or by one (C,) constant."""
        targets, weight = (t[self.folds.validation.flatten()] for t in (self.targets, self.weight))
        scores = ValidationScores(values.expand_as(targets), targets, weight)
        losses = self.task.validation_losses(scores)
        loss = (losses @ weight / weight.sum()).item()
        return Trial(loss, params, losses, values) if loss < math.inf else Trial(math.inf, params)

    def _metric(self, params: Hyperparameters) -> Tensor:
        """Each fold's own metric, so that no row validates a metric that it helped to learn."""
        if not params.learns_metric or self.folds.validation.numel() == 0:
            return torch.ones(1, self.columns.width, dtype=torch.float64, device="cpu")
        own = {k: getattr(params, k) for k in ("metric_step", "diagonal_rounds", "full_rounds")}
        rank = max(self.columns.view("tamed").varying, 1)
        key = metric.REFERENCE._replace(components=rank, step=params.metric_step, **own)
        if key not in self._metrics:
            rounds = "full_rounds" if params.full_rounds else "diagonal_rounds"
            previous = key._replace(**{rounds: getattr(key, rounds) - 1})
            models = self._run(previous, None, self.max_epochs).models
            self._metrics[key] = metric.outer_products(models, full=params.full_rounds > 0)
        return self._metrics[key]

    def _roots(self, params: Hyperparameters, metrics: Tensor) -> Tensor:
        view = self.columns.view(params.columns)
        moments = view.variances if metrics.ndim == 2 else view.covariance
        return metric.roots(metrics, moments, params.components)

    def maps(self, params: Hyperparameters) -> dict[str, Tensor]:
        """The state of the final model's maps. It takes the mean of the folds' metrics."""
        view = self.columns.view(params.columns)
        if not params.by_metric:
            return view.for_raw_rows(view.whitening(params))
        root = self._roots(params, metric.pooled(self._metric(params)))[0]
        if root.ndim == 1:
            root = root.diag()[:, root.argsort(descending=True, stable=True)[: params.components]]
        return view.for_raw_rows({"projection": root})

    def _fold_kernels(self, params: Hyperparameters) -> _FoldKernels:
        key = params._replace(step=1, metric_step=params.metric_step * params.learns_metric)
        if self._kernels and self._kernels[0].key == key:
            return self._kernels[0]
        roots = self._roots(params, self._metric(params)) if params.by_metric else None
        (rows, *splits), view = self._folds, self.columns.view(params.columns)
        if params.columns not in self._rows:
            self._rows[params.columns] = view.standardise(rows)
        x = self._rows[params.columns]
        if roots is None:
            points = [whitened_points(x, view.whitening(params), params.scale)]
        else:
            moved = (x * r if r.ndim == 1 else x @ r for r in move(roots, x.device, x.dtype))
            points = [onto_sphere(part, params.scale) for part in moved]
        each = torch.stack(points).expand(len(splits[0]), -1, -1)
        train, validation = (each.take_along_dim(split[..., None], 1) for split in splits)
        self._kernels, kernel = [], params.make_kernel(self.columns.width)  # frees the old ones
        grams = gram_matrices(kernel, train), gram_matrices(kernel, train, validation).mT
        self._kernels = [_FoldKernels(key, *grams, train, roots)]
        return self._kernels[0]

    def _train(
        self, params: Hyperparameters, kernels: _FoldKernels, stages: list[int]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """After each stage, the averaged coefficients and their (F h, C) validation values."""
        gamma = params.gamma() * step_factors(self._weight, 1, params.step)[..., None]
        # With two classes only the difference matters, and the squared loss is linear in it.
        y, peak = self._targets, params.make_kernel(self.columns.width).peak
        binary = self.task.is_multiclass and y.shape[2] == 2 and params.loss == "squared"
        problem = kernels.train_gram, peak, y.diff(dim=2) if binary else y, gamma
        for coefficients in averaged_coefficients(*problem, params.make_loss(), stages):
            values = evaluate(kernels.validation_gram, coefficients).flatten(0, 1)
            yield coefficients, torch.cat([1 - values, 1 + values], 1) / 2 if binary else values

    def _run(self, params: Hyperparameters, epochs: int | None, affordable: int) -> Trial:
        """Train for the given `epochs`, or else for 1, 2, 4, ... while that helps.

        Each stage doubles the epochs so far, and is averaged on its own.
        """
        limit = min(self.max_epochs if params.loss == "squared" else _SEQUENTIAL_EPOCHS, affordable)
        canonical = params._replace(epochs=metric.REFERENCE.epochs, basis="kernel")
        if (key := (canonical, limit, epochs)) in self._results:
            return self._results[key]
        totals = [2**n for n in range(limit.bit_length())]
        if epochs:
            totals = [n for n in (min(epochs, limit) // 2, min(epochs, limit)) if n]
        kernels = self._fold_kernels(canonical)
        stages = [b - a for a, b in zip([0, *totals], totals, strict=False)]
        totals[-1] = epochs or limit  # what the model takes, if the last stage is the best
        best, results = Trial(math.inf, params), self._train(params, kernels, stages)
        first = list(islice(results, 3))  # which always run, and so share one wait for the device
        on_host, kept = to_host(*(values for _, values in first)), first[0][0]
        results = chain(zip((c for c, _ in first), on_host, strict=True), results)
        for stage, (total, (coefficients, values)) in enumerate(zip(totals, results, strict=True)):
            if epochs and total < epochs:
                continue
            trial = self.judge(params._replace(epochs=total), values.cpu())
            if trial.loss < best.loss:
                best, kept = trial, coefficients
            elif stage >= 2:
                break
        if params.by_metric:
            best = best._replace(models=metric.FoldModels(kernels.points, kept, kernels.roots))
        return self._results.setdefault(key, best)

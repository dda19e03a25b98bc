"""New models for a stream, from the rows in its window or in its replay buffer.

A new model is built, compared, and adopted or dropped within one call. So a head never holds two,
and can be saved at any moment. A warm-up is a renewal with no model to beat.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._torch.generators import shuffled
from ..._torch.guards import in_full_precision
from ..._torch.transfer import move
from ..holdout import Split
from ..predictor import Predictor
from ..training.build import Builder, TrainingPlan, TrainingResult
from .scoring import WINDOW, WindowScores

_VALIDATION_SHARE = 0.25  # of the gathered rows, the latest
_CHALLENGER_EPOCHS = 2  # it must beat a model that has seen more rows
_REPLAY_EPOCHS = 3
_DRAWS, _DRAWS_PER_CLASS, _DRAWN_NUMBERS = 8192, 24, 2**26
_FINAL_STD_ERRORS, _PROVISIONAL_STD_ERRORS = 0.5, 3.0  # by which a challenger must win
_CLOSE_RATIO = 1.3  # of losses, within which it might win with more rows
# Old rows contradict new ones if they raise the error by this share of the targets' variance. That
# cannot be told if the new targets have less than the second share of it.
_CONTRADICTION, _MIN_VARIANCE_SHARE = 0.15, 0.5


def validation_rows(gathered: int) -> int:
    return min(int(_VALIDATION_SHARE * gathered), WINDOW)


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _build(builder: Builder, rows: Samples, outputs: int, plan: TrainingPlan) -> TrainingResult:
    result = builder.build(rows, outputs, plan, _generator())
    # A later `fit` of a stream's model takes one epoch, unless the user has fixed their number.
    params = result.predictor.params._replace(epochs=builder.options.settings.get("epochs", 1))
    return result._replace(predictor=result.predictor._replace(params=params))


def _build_in_order(
    builder: Builder, rows: Samples, outputs: int, *, final: bool, validation: int, epochs: int
) -> TrainingResult:
    """Only a `final` model gets a search."""
    plan = TrainingPlan(
        rows=None if final else len(rows.x),
        epochs=epochs,
        run_trials=final,
        in_order=True,
        validation_rows=validation,
    )
    return _build(builder, rows, outputs, plan)


def from_warm_up(
    builder: Builder, rows: Samples, outputs: int, *, final: bool, shuffle: bool
) -> TrainingResult:
    real = rows.without_padding()
    rows = real if len(real.x) else rows
    if shuffle:
        rows = rows.take(shuffled(len(rows.x), _generator()))
    validation = validation_rows(len(rows.x))
    return _build_in_order(builder, rows, outputs, final=final, validation=validation, epochs=1)


def from_replay(
    builder: Builder, rows: Samples, outputs: int, planned_rows: int | None = None
) -> TrainingResult:
    result = _build(builder, rows, outputs, TrainingPlan(rows=planned_rows, epochs=_REPLAY_EPOCHS))
    return result._replace(errors=None)  # errors on balanced classes are no baseline for the stream


def from_draws(builder: Builder, present: Predictor, latest: Samples) -> TrainingResult:
    """`from_replay` on draws from the class statistics, which the `latest` rows have joined."""
    stats, classes = present.stats, present.stats.measured_classes()
    count = min(
        max(_DRAWS, _DRAWS_PER_CLASS * len(classes.labels)), _DRAWN_NUMBERS // len(classes.factors)
    )
    x, y = classes.sample(count, _generator(), classes.labels >= 0)
    if present.params.by_metric:  # its statistics follow an asinh, which the new model fits anew
        x = present.chain[1 + present.has_map].inverse(move(x, present.like.device))  # type: ignore[index,operator,union-attr]
    rows = Samples(x=x, y=y, weight=x.new_full(y.shape, present.weight_scale, device="cpu"))
    without_map = builder._replace(options=builder.options._replace(refitted=None), input_map=None)
    # It goes on learning from draws with a short mean, which a stream's large step would not suit.
    result = from_replay(without_map, rows, present.outputs, planned_rows=count)
    new = result.predictor._replace(has_map=present.has_map)
    if present.user_map is not None:  # the draws are of its outputs, so it stays as it is
        new.chain.insert(0, present.user_map)  # type: ignore[operator]
        new.engine.width = present.engine.width
    if present.params.by_metric or new.params.by_metric:
        classes = new.stats.measured_classes()
    new = new._replace(stats=stats._replace(classes=classes))
    # Real rows are less typical than draws, so they must say what is familiar.
    scores = new.scores_of(new.values(latest), latest)._replace(
        distances=new.distances(latest.x).cpu()
    )
    return result._replace(predictor=new.evaluated(scores, new.calibration), radii=None)


class Challenge(NamedTuple):
    """How a new model did against the present one, on the latest rows."""

    result: TrainingResult
    wins: bool
    is_close: bool  # whether it might win with more rows
    contradicts_replay: bool


def challenge(
    builder: Builder,
    present: Predictor,
    rows: Samples,
    old_rows: Samples,
    window: WindowScores,
    *,
    final: bool,
) -> Challenge:
    """Build a model on the gathered `rows`, and on the replay buffer's `old_rows` if they agree.

    `window` has the present model's scores on the last of `rows`.
    """
    outputs, validation = present.outputs, window.scores.size

    def error(result: TrainingResult) -> float:
        assert result.scores is not None
        values = _in_units_of(present, result.scores.values, result.predictor)
        errors = window.scores._replace(values=values).squared_errors(result.predictor.engine.loss)
        return errors.mean().item()

    result = _build_in_order(
        builder, rows, outputs, final=final, validation=validation, epochs=_CHALLENGER_EPOCHS
    )
    contradicts = False
    if len(old_rows.x):
        mixed = rows.after(old_rows)
        mixed = mixed.take(Split.of(mixed, validation, _generator(), last=True).order)
        with_old = _build_in_order(
            builder, mixed, outputs, final=True, validation=validation, epochs=_REPLAY_EPOCHS
        )
        variance = present.targets(old_rows).var(0, correction=0).sum().item()
        can_tell = window.baseline_error > _MIN_VARIANCE_SHARE * variance
        contradicts = can_tell and error(with_old) - error(result) > _CONTRADICTION * variance
        result = result if contradicts else with_old
    new, old = _row_losses(result, present, window)
    gain, std_error = (old - new).mean().item(), (old - new).std().item() / len(old) ** 0.5
    return Challenge(
        result=result,
        wins=gain > (_FINAL_STD_ERRORS if final else _PROVISIONAL_STD_ERRORS) * std_error,
        is_close=bool(new.mean() < _CLOSE_RATIO * old.mean()),
        contradicts_replay=contradicts,
    )


def _row_losses(
    challenger: TrainingResult, present: Predictor, window: WindowScores
) -> tuple[Tensor, Tensor]:
    """Of the challenger, and of the better of the present model's mean and last iterate."""
    scores = challenger.scores
    assert scores is not None

    def losses(values: Tensor) -> Tensor:
        scored = scores._replace(values=values.float())
        _, per_row = in_full_precision(values.device, lambda: present.task.fit_calibration(scored))
        return per_row.log1p() * scores.weight

    both = window.scores.values, window.last_values
    old = (losses(_in_units_of(challenger.predictor, values, present)) for values in both)
    return losses(scores.values), min(old, key=torch.sum)


def _in_units_of(target: Predictor, values: Tensor, source: Predictor) -> Tensor:
    """Regression models standardise their targets differently."""
    if source.task.is_classification:
        return values
    return target.to_model_units(source.calibration.to(values)(values))

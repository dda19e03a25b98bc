"""New models for a stream, from the rows that it has gathered or from its memory.

They are made on the side, and none is kept beside the present one, so a head can be saved at any
moment. A warm-up is a renewal with no model to beat.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._sgd.epochs import shuffled
from ..._torch.guards import in_full_precision
from ..build import Builder, Built, Plan
from ..measures import squared_errors
from ..predictor import Predictor
from .scoring import WindowScores
from .window import WINDOW

_SCORED_SHARE = 0.25  # of the gathered rows, the latest: scored before they are learned
_CATCHING_UP_EPOCHS = 2  # for a model that must beat one that has seen more
_MEMORY_EPOCHS = 3
_WINNING_MARGINS = (3.0, 0.5)  # standard errors: for a provisional model, and for a final one
_CLOSE_RATIO = 1.3  # of losses, within which a new model might win with more rows
# Old rows contradict new ones if they add this share of the targets' variance to the error. That
# cannot be told if the new targets have less than the second share of it.
_CONTRADICTION, _VARIED_SHARE = 0.15, 0.5


def scored_rows(gathered: int) -> int:
    return min(int(_SCORED_SHARE * gathered), WINDOW)


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _built(builder: Builder, rows: Samples, outputs: int, plan: Plan) -> Built:
    """A later `fit` of a stream's model makes one pass, unless that is pinned."""
    built = builder.build(rows, outputs, plan, _generator())
    choice = built.predictor.choice._replace(epochs=builder.options.settings.get("epochs", 1))
    return built._replace(predictor=built.predictor._replace(choice=choice))


def from_rows(
    builder: Builder, rows: Samples, outputs: int, final: bool, latest: int, epochs: int = 1
) -> Built:
    """A model that has learned `rows` in order. Unless `final` it has no trials."""
    plan = Plan(None if final else len(rows.x), epochs, search=final, latest=latest)
    return _built(builder, rows, outputs, plan)


def from_warm_up(builder: Builder, rows: Samples, outputs: int, final: bool) -> Built:
    real = rows.without_padding()
    rows = real if len(real.x) else rows
    if builder.options.memory:  # they may be sorted
        rows = rows.take(shuffled(len(rows.x), _generator()))
    return from_rows(builder, rows, outputs, final, scored_rows(len(rows.x)))


def from_memory(builder: Builder, rows: Samples, outputs: int) -> Built:
    built = _built(builder, rows, outputs, Plan(None, _MEMORY_EPOCHS))
    return built._replace(errors=None)  # the stream's classes are not the memory's


class Contest(NamedTuple):
    """A new model, against the present one, on the latest rows."""

    built: Built
    wins: bool
    close: bool  # whether it might with more rows
    contradicts_memory: bool


def challenge(
    builder: Builder,
    present: Predictor,
    rows: Samples,
    old: Samples,
    probe: WindowScores,
    final: bool,
) -> Contest:
    """Build on the gathered `rows`, which end with `probe`'s, and on `old` ones that agree."""
    task, outputs, latest = present.task, present.model.out_features, len(probe.x)

    def error(built: Built) -> float:
        assert built.scored is not None
        values = _converted(built.scored.values, built.predictor, present)
        return squared_errors(built.predictor.engine.loss, values, probe.truth).mean().item()

    built = from_rows(builder, rows, outputs, final, latest, _CATCHING_UP_EPOCHS)
    contradicts = False
    if len(old.x):
        count, mixed = len(rows.x) + len(old.x), rows.after(old)
        order = torch.arange(count, device="cpu")
        order[:-latest] = shuffled(count - latest, _generator())
        both = from_rows(builder, mixed.take(order), outputs, True, latest, _MEMORY_EPOCHS)
        variance = present.truth(old).y.var(0, correction=0).sum().item()
        varied = probe.variance > _VARIED_SHARE * variance
        contradicts = varied and error(both) - error(built) > _CONTRADICTION * variance
        built = built if contradicts else both
    assert built.scored is not None
    truth = built.predictor.truth(built.scored.rows).to(probe.x)

    def losses(values: Tensor) -> Tensor:
        def score() -> Tensor:
            return task.score(values.float().cpu(), truth, truth.weight[:0])[1]

        return in_full_precision(truth.y.device, score).log1p() * truth.weight

    theirs = losses(built.scored.values)
    ours = min(
        (losses(_converted(v, present, built.predictor)) for v in probe.values), key=torch.sum
    )
    gain, std_error = (ours - theirs).mean().item(), (ours - theirs).std().item() / len(ours) ** 0.5
    close = bool(theirs.mean() < _CLOSE_RATIO * ours.mean())
    return Contest(built, gain > _WINNING_MARGINS[final] * std_error, close, contradicts)


def _converted(values: Tensor, source: Predictor, target: Predictor) -> Tensor:
    """One model's values, in another's units."""
    if source.task.calibrates:
        return values
    return target.in_model_units(source.readout.to(values)(values))

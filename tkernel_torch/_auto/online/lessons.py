"""Teaching: a correction that fits a few rows now, and leaves the model as it is elsewhere.

The correction is learned by the same recursion. Its targets are the model's errors on the taught
rows, and zero on rows like those that it knows: real ones where the head has them, and otherwise
draws from the features' Gaussian. The latest taught rows are kept, so that later lessons and a
stream do not wear them away.
"""

from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._data.samples import Samples
from ..._math.losses import Squared
from ..._sgd.epochs import shuffled
from ..._storage.records import require_shapes
from ..._torch.guards import in_full_precision
from ..._torch.transfer import move
from ...maps import _chain as chains
from ..predictor import Predictor, feature_links
from ..search.folds import gram, means
from ..state import HeadState, read_rows

KEPT_ROWS = 1024  # the latest taught rows; also the most in one lesson
_REHEARSED, _WITNESSES = 2000, 400  # rows that hold the model in place, and that show if it stayed
_STAGES = [4, 4, 8, 16]  # epochs. The correction is the mean over the first later one that suffices
_LEFT = 0.2  # of the change that a taught row asks for: what may be left undone
_LEAD, _LOGIT_LEAD = 0.4, 4.0  # of a corrected row's class over the next: in values, and in logits
_SCARCE = 0.25  # of the mean count: a class with fewer rows is yet to be learned, not only mended
_WORN = 0.1  # the root mean squared change on taught rows, in their targets' size, that is mended


class ExemplarBuffer(NamedTuple):
    rows: Samples  # on the model's device
    values: Tensor  # (n, C), what the model gave for them once they were taught; empty if it is new

    @classmethod
    def empty(cls, like: Tensor) -> "ExemplarBuffer":
        return cls(Samples(*(like.new_empty(0) for _ in range(3))), like.new_empty(0))

    def widened(self, more: int) -> "ExemplarBuffer":
        y, values = (pad(t, (0, more)) if t.ndim == 2 else t for t in (self.rows.y, self.values))
        return ExemplarBuffer(self.rows._replace(y=y), values)

    def are_worn(self, predictor: Predictor) -> bool:
        if len(self.rows.x) == 0 or len(self.values) == 0:
            return len(self.rows.x) > 0
        changes = (predictor.values(self.rows) - self.values).square().sum(1).mean()
        return bool(changes > _WORN**2 * self.values.square().sum(1).mean().clamp(min=1))

    def saved(self) -> dict[str, Any]:
        rows = {f"lessons_{name}": part for name, part in self.rows._asdict().items()}
        return rows | {"lessons_values": self.values}

    @classmethod
    def read(
        cls, state: HeadState, like: Tensor, width: int | None, outputs: int
    ) -> "ExemplarBuffer":
        rows = read_rows(state, "lessons", like, width, outputs)
        require_shapes(state, lessons_values=(len(rows.x), outputs))
        return cls(rows, move(state.lessons_values, like.device, like.dtype).clone())


class Taught(NamedTuple):
    predictor: Predictor
    lessons: ExemplarBuffer
    before: Tensor  # the outputs at normal rows that did not shape the correction
    after: Tensor


def taught(
    predictor: Predictor,
    earlier: ExemplarBuffer,
    new: Samples | None,
    real: list[Samples],
    counts: Tensor,
) -> Taught:
    """A predictor that knows the `new` rows, and the earlier ones again.

    `real` rows are normal ones, and `counts` are of the classes that it has learned.
    """
    engine, generator = predictor.engine, torch.Generator().manual_seed(len(earlier.rows.x))
    rows = earlier.rows if new is None else new.after(earlier.rows)
    points = predictor.points(rows, check=True)
    if new is not None:  # a row that is taught again counts as it is now
        kept = torch.ones(len(points), dtype=torch.bool, device="cpu")
        old = len(points) - len(new.x)
        kept[:old] = (
            torch.cdist(
                points[:old], points[old:], compute_mode="donot_use_mm_for_euclid_dist"
            ).amin(1)
            > 1e-5
        ).cpu()
        index = move(kept.nonzero()[-KEPT_ROWS:, 0], points.device)
        known = (
            earlier.values[index[: len(index) - len(new.x)]]
            if len(earlier.values)
            else earlier.values
        )
        rows, points, earlier = rows.take(index), points[index], earlier._replace(values=known)
    values = engine.values_at(points)
    wanted = _errors(predictor, values, predictor.truth(rows).y, counts)
    if len(earlier.values):
        wanted[: len(earlier.values)] = earlier.values - values[: len(earlier.values)]
    normal = _normal_points(predictor, real, generator)
    witnesses, rehearsed = normal.tensor_split([min(_WITNESSES, len(normal) // 5)])
    everything = torch.cat([rehearsed, points])
    order = move(shuffled(len(everything), generator), points.device)
    everything, targets = everything[order], pad(wanted, (0, 0, len(rehearsed), 0))[order]
    kernel = engine.space.expansion().kernel

    def correction() -> Tensor:
        gamma = targets.new_full((1, len(targets), 1), 1 / kernel.peak)
        own = gram(kernel, everything[None], everything[None])
        at_taught, sizes = kernel.between(points, everything), wanted.norm(dim=1)
        stages = means(own, kernel.peak, targets[None], gamma, Squared(), _STAGES)
        for (amounts,) in islice(stages, 1, None):
            if (
                (at_taught @ amounts - wanted).norm(dim=1)
                <= _LEFT * sizes.clamp(min=sizes.max() / 2)
            ).all():
                break
        return amounts

    result = predictor.corrected(everything, in_full_precision(points.device, correction))
    before, after = (
        p.readout(p.engine.values_at(torch.cat([witnesses, points[:1]]))[:-1])
        for p in (predictor, result)
    )
    return Taught(result, ExemplarBuffer(rows, result.engine.values_at(points)), before, after)


def _errors(predictor: Predictor, values: Tensor, y: Tensor, counts: Tensor) -> Tensor:
    """The change of the model's `values` that the targets `y` ask for.

    For a class that it knows well, that is the least under which the class leads clearly.
    """
    loss, whole = predictor.choice.loss, y - values
    if loss == "logistic":
        return (y - values.sigmoid()) * (values.abs() + _LOGIT_LEAD / 2)
    if not predictor.task.has_classes:
        return whole
    lead, right = _LEAD if loss == "squared" else _LOGIT_LEAD, y >= y.amax(1, keepdim=True)
    own, other = (
        values.masked_fill(mask, -torch.inf).amax(1, keepdim=True) for mask in (~right, right)
    )
    middle = (own + other.clamp(min=own - lead)) / 2
    least = (
        torch.where(right, values.clamp(min=middle + lead / 2), values.clamp(max=middle - lead / 2))
        - values
    )
    if loss != "squared" or len(counts) == 0:
        return least
    scarce = move(counts < _SCARCE * counts.mean(), y.device)[y.argmax(1)] | (y.amax(1) < 1)
    return torch.where(scarce[:, None], whole, least)


def _normal_points(predictor: Predictor, real: list[Samples], generator: torch.Generator) -> Tensor:
    """In a random order. A kernel form takes only its own, so that it need not keep others."""
    wanted, like, cloud = _REHEARSED + _WITNESSES, predictor.like, predictor.profile.cloud
    points = predictor.engine.space.points
    if predictor.model.basis != "kernel":
        picked = (
            rows.take(shuffled(len(rows.x), generator)[:wanted]) for rows in real if len(rows.x)
        )
        points = torch.cat([points, *map(predictor.points, picked)])
        if cloud.known and len(points) < wanted:
            draws = cloud.draws(wanted - len(points), generator)
            points = torch.cat(
                [
                    points,
                    chains.apply_in_chunks(
                        feature_links(predictor.model.input_map)[1], draws, like
                    ),
                ]
            )
    if len(points) == 0:
        raise ValueError(
            "This head is from an earlier release, and does not know what its training rows were "
            "like. Call fit() on a sample of them once; then it can be taught."
        )
    return points[move(shuffled(len(points), generator)[:wanted], like.device)]

"""Keeping the classes that the rows of a later `fit` lack."""

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._torch.generators import seeded_on_cpu, shuffled
from ..._torch.transfer import move
from ..predictor import Predictor
from .replay import REPLAYS_PER_ROW
from .stream import Stream

# A class is absent if it has under this share of its usual rows, unless that may be chance.
_ABSENT_SHARE, _MIN_EXPECTED_ROWS = 0.1, 8
_MIN_REPLAYED = 1024


def absent_classes(predictor: Predictor, stream: Stream, samples: Samples) -> Tensor:
    """The indices of known classes that `samples` all but lack."""
    known = stream.class_counts.flush().total
    if len(known) == 0 or predictor.stats.classes is None:
        return known[:0].long()
    expected = known / known.sum() * len(samples.x)
    absent = (
        predictor.labels(samples).bincount(minlength=len(known))[: len(known)]
        < _ABSENT_SHARE * expected
    )
    by_chance = (expected * (-expected).exp()).sum().item()
    missed = expected[absent].sum().item()
    no_chance = missed > min(2 * by_chance + _MIN_EXPECTED_ROWS, 0.9 * len(samples.x))
    return (absent & no_chance).nonzero()[:, 0]


class AbsentClassReplay:
    """Mixes rows of the absent classes into mapped rows: the memory's, or else draws.

    The target of a draw is what the model said of it before, which keeps more than its class.
    """

    def __init__(
        self,
        predictor: Predictor,
        stream: Stream,
        absent: Tensor,
        generator: torch.Generator | None,
    ) -> None:
        self._before = predictor.with_model_changed(lambda _: None)
        self._absent = absent
        self._generator = generator
        self._memory, self._known = stream.replay.buffer.rows, stream.class_counts.flush().total > 0
        self.steps = 0

    def __call__(self, points: Samples) -> Samples:
        before, present = self._before, len(points.classes().unique())
        count = len(points.x) * min(len(self._absent) / present, REPLAYS_PER_ROW)
        count, generator = max(int(count), _MIN_REPLAYED), seeded_on_cpu(self._generator)
        classes = before.stats.measured_classes()
        kept = (
            torch.isin(self._memory.classes().cpu(), self._absent).nonzero()[:, 0]
            if len(self._memory.x)
            else self._absent[:0]
        )
        among = torch.isin(classes.labels, self._absent) | (classes.labels < 0)
        if len(kept):
            old = self._memory.take(
                kept[torch.randint(len(kept), (count,), generator=generator, device="cpu")]
            )
            old = old._replace(x=before.points(old))
        elif among.any():
            x = before.points_of(classes.sample(count, generator, among)[0])
            y = before.engine.values_at(x)
            if before.params.loss == "cross_entropy":
                y = y.masked_fill(~move(self._known, y.device), -torch.inf).softmax(1)
            old = Samples(x=x, y=y, weight=x.new_full((count,), before.weight_scale))
        else:
            return points
        self.steps += count
        return points.to(before.like).after(old).take(shuffled(count + len(points.x), generator))

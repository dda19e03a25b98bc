"""Replay: of a class-balanced reservoir sample, or else of draws from the class statistics.

Every random draw is a hash of a sample count, so it depends on neither batch sizes nor process.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._torch.transfer import move
from ..buffer import SampleBuffer
from ..predictor import Predictor
from ..validation.options import Options

REPLAYS_PER_ROW = 3
_KEY_BITS = 31
_HALF_WEIGHT_ROWS = 32


def _random_keys(counts: Tensor) -> Tensor:
    """A pseudo-random number below 2^31 for each count, by the SplitMix64 finaliser."""
    z = (counts.numpy().astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return torch.from_numpy((z >> np.uint64(64 - _KEY_BITS)).astype(np.int64))


def downweighted(rows: Samples, seen: Tensor, step: float) -> Samples:
    """Beside draws, real rows lose weight as more of their class have come; `seen` came before.

    Otherwise the model would learn that whatever is no draw belongs to the latest class.
    """
    is_step, labels = (rows.weight > 0).cpu().numpy(), rows.classes().cpu().numpy()
    counts = np.zeros(len(labels))
    order = np.flatnonzero(is_step)[labels[is_step].argsort(stable=True)]
    counts[order] = np.arange(len(order)) - labels[order].searchsorted(labels[order])
    counts += seen.numpy()[labels]
    factors = torch.from_numpy(_HALF_WEIGHT_ROWS / (_HALF_WEIGHT_ROWS + step * counts))
    return rows._replace(weight=rows.weight * move(factors, rows.weight.device, rows.weight.dtype))


class ReplayMode(StrEnum):
    OFF = "off"
    UNTIL_REVIEW = "until the next review"  # a new class has come, which may mean nothing
    ON = "on"


class ReplayBuffer(NamedTuple):
    """Each row gets a random key, and each class keeps its rows with the lowest keys."""

    buffer: SampleBuffer
    mode: ReplayMode = ReplayMode.OFF
    offered: int = 0  # rows so far
    gained: int = 0  # rows by which its classes have grown since the model was built
    classes: int = 0  # that the model was built on; 0 after `fit`, whose steps may be too small

    def offer(self, samples: Samples, options: Options) -> "ReplayBuffer":
        """Sample from these rows too, keeping `options.memory` in all."""
        if options.memory == 0 or len((samples := samples.without_padding()).x) == 0:
            return self
        rows, old, offered = self.buffer.rows, self.buffer.size, self.offered + len(samples.x)
        numbers = -torch.arange(self.offered + 2, offered + 2, device="cpu")  # replay uses positive
        keys = torch.cat([self.buffer.keys, _random_keys(numbers)])
        classes = torch.zeros_like(keys)
        if options.task.is_multiclass:
            classes = torch.cat([part.classes().cpu() for part in (rows, samples) if len(part.x)])
        # Take each class's lowest key, then each one's second lowest, and so on.
        order, sizes = ((classes << _KEY_BITS) + keys).argsort(stable=True), classes.bincount()
        ranks = torch.arange(len(keys), device="cpu") - (sizes.cumsum(0) - sizes)[classes[order]]
        by_rank = order[((ranks << _KEY_BITS) + keys[order]).argsort(stable=True)]
        chosen = by_rank[: options.memory].sort().values
        new = samples.take(chosen[chosen >= old] - old)
        if len(new.x) == 0:
            return self._replace(offered=offered)
        before, now = (classes[i].bincount(minlength=len(sizes)) for i in (slice(old), chosen))
        rows = new.to(rows.x).after(rows.take(chosen[chosen < old]))
        return self._replace(
            buffer=SampleBuffer.of(rows, keys=keys[chosen]),
            offered=offered,
            gained=self.gained + int((now - before).clamp(min=0).sum()),
        )

    def has_rows(self, predictor: Predictor) -> bool:
        classes = predictor.stats.classes
        return self.buffer.size > 0 or (classes is not None and bool(classes.labels[-1] >= 0))

    def _old_points(self, keys: Tensor, predictor: Predictor) -> Samples:
        if self.buffer.size:
            rows = self.buffer.rows.take(keys % self.buffer.size)
            return rows._replace(x=predictor.points(rows))
        features, labels = predictor.stats.measured_classes().pool
        points = predictor.points_of(features[(index := keys % len(labels))])
        weight = points.new_full(index.shape, predictor.weight_scale)
        return Samples(x=points, y=move(labels[index], points.device), weight=weight)

    def interleave(
        self, points: Samples, counts: Tensor, which: Tensor, predictor: Predictor
    ) -> tuple[Samples, Tensor]:
        """Put a few old rows after each of the mapped rows `points` that the mask `which` selects.

        `counts` are their positions in the stream. Also returns their indices in the result.
        """
        lengths = 1 + REPLAYS_PER_ROW * which
        index, turns = lengths.cumsum(0) - lengths, torch.arange(REPLAYS_PER_ROW, device="cpu")
        keys = _random_keys((counts[which, None] * REPLAYS_PER_ROW + turns).flatten())
        positions = torch.cat([(index[which, None] + 1 + turns).flatten(), index])
        return points.after(self._old_points(keys, predictor)).take(positions.argsort()), index

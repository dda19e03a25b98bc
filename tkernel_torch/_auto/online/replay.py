"""A fair sample of a stream's rows, with equal room for each class, and its replay.

Every draw is a hash of a sample count, so it depends neither on batches nor on the process.
"""

from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._storage.records import read_record, require_shapes
from ..state import HeadState, read_rows

REPLAYS = 3  # old rows after each new one
_KEY_BITS = 31


def _draws(counts: Tensor) -> Tensor:
    """A random number below 2^31 for each of these counts, by the SplitMix64 finaliser."""
    z = (counts.numpy().astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return torch.from_numpy((z >> np.uint64(64 - _KEY_BITS)).astype(np.int64))


class Mode(StrEnum):
    OFF = "off"
    UNTIL_REVIEW = "until the next review"  # a new class has come, which may mean nothing
    ON = "on"


class ReplayBuffer(NamedTuple):
    """Each row has a random key, and each class keeps its rows with the lowest ones."""

    rows: Samples  # on the model's device
    keys: Tensor  # on the CPU
    mode: Mode = Mode.OFF
    offered: int = 0  # rows so far
    gained: int = 0  # rows that its classes have gained since the model was set up

    @classmethod
    def empty(cls, like: Tensor) -> "ReplayBuffer":
        rows = Samples(*(like.new_empty(0) for _ in range(3)))
        return cls(rows, torch.empty(0, dtype=torch.int64, device="cpu"))

    @property
    def size(self) -> int:
        return self.keys.shape[0]

    def offer(self, samples: Samples, room: int, by_class: bool) -> "ReplayBuffer":
        if room == 0 or len((samples := samples.without_padding()).x) == 0:
            return self
        old, offered = self.size, self.offered + len(samples.x)
        keys = torch.cat(
            [self.keys, _draws(-torch.arange(self.offered + 2, offered + 2, device="cpu"))]
        )
        classes = torch.zeros_like(keys)
        if by_class:
            classes = torch.cat([p.classes().cpu() for p in (self.rows, samples) if len(p.x)])
        order = ((classes << _KEY_BITS) + keys).argsort(stable=True)
        sizes = classes.bincount()
        ranks = torch.arange(len(keys), device="cpu") - (sizes.cumsum(0) - sizes)[classes[order]]
        chosen = order[((ranks << _KEY_BITS) + keys[order]).argsort(stable=True)[:room]].sort()[0]
        stay, new = chosen[chosen < old], samples.take(chosen[chosen >= old] - old)
        if len(new.x) == 0:
            return self._replace(offered=offered)
        before, now = (classes[i].bincount(minlength=len(sizes)) for i in (slice(old), chosen))
        gained = self.gained + int((now - before).clamp(min=0).sum())
        rows = new.to(self.rows.x).after(self.rows.take(stay))
        return ReplayBuffer(rows, keys[chosen], self.mode, offered, gained)

    def among(self, samples: Samples, counts: Tensor, followed: Tensor) -> tuple[Samples, Tensor]:
        """`samples`, with a few old rows after each that is `followed`, and their places there.

        `counts` are their own places in the stream.
        """
        lengths = 1 + REPLAYS * followed
        places, turns = lengths.cumsum(0) - lengths, torch.arange(REPLAYS, device="cpu")
        old = self.rows.take(
            _draws((counts[followed, None] * REPLAYS + turns).flatten()) % self.size
        )
        everywhere = torch.cat([(places[followed, None] + 1 + turns).flatten(), places])
        return samples.after(old).take(everywhere.argsort()), places

    def saved(self) -> dict[str, Any]:
        record = {"mode": self.mode.value, "offered": self.offered, "gained": self.gained}
        rows = {f"replay_{name}": part for name, part in self.rows._asdict().items()}
        return rows | {"replay_keys": self.keys, "replay": record}

    @classmethod
    def read(
        cls, state: HeadState, like: Tensor, width: int | None, outputs: int
    ) -> "ReplayBuffer":
        rows = read_rows(state, "replay", like, width, outputs)
        require_shapes(state, replay_keys=rows.x.shape[:1], replay_weight=rows.x.shape[:1])
        mode, *counts = read_record(state.replay, mode=str, offered=int, gained=int)
        return cls(rows, state.replay_keys.to("cpu", torch.int64, copy=True), Mode(mode), *counts)

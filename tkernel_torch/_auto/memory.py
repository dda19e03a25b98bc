"""A fair sample of a stream's rows, with equal room for each class, and its replay.

Every draw is a hash of a sample count, so it depends neither on batches nor on the process.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._data.samples import Samples
from . import constants as k

_KEY_BITS = 31


def _draws(counts: Tensor) -> Tensor:
    """A random number below 2^31 for each of these counts, by the SplitMix64 finaliser."""
    z = (counts.numpy().astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return torch.from_numpy((z >> np.uint64(64 - _KEY_BITS)).astype(np.int64))


class Memory(NamedTuple):
    """Each row has a random key, and each class keeps its rows with the lowest ones."""

    rows: Samples
    keys: Tensor
    offered: int  # rows so far

    @classmethod
    def empty(cls, like: Tensor) -> "Memory":
        rows = Samples(*(like.new_zeros(0) for _ in range(3)))
        return cls(rows, like.new_zeros(0, dtype=torch.int64), 0)

    def after(self, samples: Samples, room: int, by_class: bool) -> tuple["Memory", int]:
        """The memory once it has been offered `samples`, and the rows that its classes gained."""
        old, offered = len(self.keys), self.offered + len(samples.x)
        if room == 0 or offered == self.offered:
            return self, 0
        keys = _draws(-torch.arange(self.offered + 2, offered + 2, device="cpu"))
        keys = torch.cat([self.keys.cpu(), keys])
        classes = torch.zeros_like(keys)
        if by_class:
            classes = torch.cat([p.classes().cpu() for p in (self.rows, samples) if len(p.x)])
        order = ((classes << _KEY_BITS) + keys).argsort(stable=True)
        sizes = classes.bincount()
        ranks = torch.arange(len(keys), device="cpu") - (sizes.cumsum(0) - sizes)[classes[order]]
        chosen = order[((ranks << _KEY_BITS) + keys[order]).argsort(stable=True)[:room]].sort()[0]
        stay, new = chosen[chosen < old], samples.pick(chosen[chosen >= old] - old)
        if len(new.x) == 0:
            return self._replace(offered=offered), 0
        before, now = (classes[i].bincount(minlength=len(sizes)) for i in (slice(old), chosen))
        rows = new.to(self.rows.x).after(self.rows.pick(stay))
        gained = int((now - before).clamp(min=0).sum())
        return Memory(rows, keys[chosen].to(self.keys.device), offered), gained

    def among(self, samples: Samples, counts: Tensor, followed: Tensor) -> tuple[Samples, Tensor]:
        """`samples`, with a few old rows after each that is `followed`, and their places there.

        `counts` are their own places in the stream.
        """
        lengths = 1 + k.REPLAYS * followed
        places, turns = lengths.cumsum(0) - lengths, torch.arange(k.REPLAYS, device="cpu")
        draws = _draws((counts[followed, None] * k.REPLAYS + turns).flatten())
        old = self.rows.pick(draws % len(self.keys))
        everywhere = torch.cat([(places[followed, None] + 1 + turns).flatten(), places])
        return samples.to(old.x).after(old).pick(everywhere.argsort()), places

"""`memory=`: a uniform sample of each class's rows, with equal room for all classes."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_KEY_BITS = 31


def _random_keys(numbers: np.ndarray) -> Tensor:
    """A pseudo-random key below 2^31 for each number, by the SplitMix64 finaliser."""
    z = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return torch.from_numpy((z >> np.uint64(64 - _KEY_BITS)).astype(np.int64))


class Memory(NamedTuple):
    """Each row gets a random key, and each class keeps those with the lowest. All on the CPU."""

    x: Tensor  # (n, ...) inputs
    y: Tensor  # (n,) classes; all -1 if the task has none
    keys: Tensor  # (n,)

    def including(self, x: Tensor, labels: Tensor, first: int, room: int) -> "Memory":
        """Sample from these rows too, of which the `first` has that place in the stream."""
        y = torch.cat([self.y, labels])
        keys = torch.cat([self.keys, _random_keys(first + np.arange(len(x)))])
        # Take each class's lowest key, then each one's second lowest, and so on.
        order = ((y << _KEY_BITS + 1) + keys).argsort(stable=True)
        ranks = torch.arange(len(y), device="cpu") - torch.searchsorted(y[order], y[order])
        chosen = order[((ranks << _KEY_BITS + 1) + keys[order]).argsort(stable=True)[:room]]
        chosen, old = chosen.sort().values, len(self.y)
        new = x[(chosen[chosen >= old] - old).to(x.device)].cpu()
        if old and not len(new):
            return self
        rows = [self.x[chosen[chosen < old]].view(-1, *x.shape[1:]).to(new), new] if old else [new]
        return Memory(torch.cat(rows), y[chosen], keys[chosen])

    def outdated(self) -> "Memory":
        """With keys above any new row's, so that its rows go as soon as their class has others."""
        return self._replace(keys=self.keys | 1 << _KEY_BITS)

    def rows_of(self, labels: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Which of the (n,) `labels` it has rows of, and a random such row for each of those."""
        classes, order = self.y.sort(stable=True)
        first, end = (torch.searchsorted(classes, labels, right=right) for right in (False, True))
        draws = torch.randint(2**31, labels.shape, generator=generator, device="cpu")
        return end > first, self.x[order[(first + draws % (end - first).clamp(min=1))[end > first]]]

"""Classes that have stopped coming: how much of them a stream lacks, and rows to stand in."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_SURPRISE = 9.0  # a class is missing if chance gives its pause a probability below exp(-this)
_FOR_EVER = 1e18
_MIN_PRESENT = 0.12  # the share that the classes which still come count for, however few they are
_MAX_DRAWS = 2  # for each real row. Where more are due, the real rows take shorter steps instead
_KEY_BITS = 31


class ClassShares:
    """All attributes are (C,) rows of one float64 `table`. `add` leaves the last three alone.

    Attributes:
        count, weight: Each class's rows, and the sum of their factors on the step size.
        span, pause: The stream's rows from the class's first to its latest, and since then.
        share: Its count over that of the commonest class which came beside it. So a class that
            pauses keeps its share, and classes that come in turn have equal ones.
        mean_weight: `weight / count`.
        missing: 1 for a class that has paused for longer than chance explains, and else 0.
    """

    def __init__(self, table: np.ndarray) -> None:
        self.table = table
        self.count, self.weight, self.span, self.pause = table[:4]
        self.share, self.mean_weight, self.missing = table[4:]

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return ClassShares, (self.table,)  # so that a copy's attributes are views of its own table

    @classmethod
    def empty(cls, classes: int) -> "ClassShares":
        return cls(np.zeros((7, classes)))

    def add(self, labels: np.ndarray, weight: np.ndarray) -> None:
        """Count the stream's next (n,) rows."""
        came, first = np.unique(labels, return_index=True)
        after_last = np.unique(labels[::-1], return_index=True)[1]
        start = np.where(self.count[came] > 0, -self.pause[came], first)
        self.span[came] += len(labels) - after_last - start
        self.pause += len(labels)
        self.pause[came] = after_last
        self.count += np.bincount(labels, minlength=len(self.count))
        self.weight += np.bincount(labels, weight, len(self.count))

    def review(self, rows: int, drawable: np.ndarray) -> None:
        """Decide, after a window of so many `rows`. Only `drawable` labels can be missing."""
        if (came := (self.pause < rows) & (self.count > 0)).any():
            coming = came | (self.missing == 0)
            self.share[coming] = np.minimum(self.count[coming] / self.count[came].max(), 1)
            self.mean_weight[came] = self.weight[came] / self.count[came]
        # A pause is judged by the class's share of all rows, and by how densely it used to come.
        expected = self.pause * self.share / max(self.share.sum(), 1e-300)
        by_density = (self.count - 1) * np.log1p(self.pause / np.maximum(self.span, 1))
        self.missing[:] = (np.maximum(expected, by_density) > _SURPRISE) & (self.share > 0)
        self.missing *= np.isin(np.arange(len(self.missing)), drawable)

    def real_share(self) -> float:
        """The part of the learning that real rows should do. Draws do the rest.

        Classes that still come are drawn too, as far as the others are. Or else the model would
        learn that whatever is no draw belongs to one of them.
        """
        return max(1 - self.share @ self.missing / max(self.share.sum(), 1e-9), _MIN_PRESENT) ** 2

    def balance(self) -> tuple[float, float]:
        """The draws for each real row, and the factor on its step."""
        ratio = 1 / self.real_share() - 1
        return min(ratio, _MAX_DRAWS), _MAX_DRAWS / max(ratio, _MAX_DRAWS)

    def drawn_shares(self) -> np.ndarray:
        return self.share * np.maximum(self.missing, 1 - self.real_share() ** 0.5)

    def usual_counts(self, window: int) -> np.ndarray:
        """The weighted counts that the rows before a window of this length would have had."""
        return self.share * self.mean_weight * 4 * window / max(self.share.sum(), 1)

    def expect_only(self, counts: np.ndarray, drawable: np.ndarray) -> None:
        """The coming rows have these (C,) `counts`, so any other class is missing from now on."""
        comes, total = counts > 0, self.count + counts
        self.share[comes] = total[comes] / total[comes].max()
        self.pause[:] = np.where(comes, 0, _FOR_EVER)
        self.review(0, drawable)

    def add_taught(self, counts: np.ndarray, rare: np.ndarray) -> None:
        """Count taught rows. Their `rare` classes get a usual share, and are missing at once."""
        usual = self.share.sum() / max(np.count_nonzero(self.share), 1) or 1
        self.count += counts
        self.weight += counts
        self.share[rare] = usual
        self.pause[rare] = _FOR_EVER
        self.mean_weight[rare] = 1
        self.missing[rare] = 1


class Memory(NamedTuple):
    """`memory=`: a uniform sample of each class's rows, with equal room for all, on the CPU.

    Each row gets a random key, and each class keeps those with the lowest.
    """

    x: Tensor  # (n, ...) inputs
    y: Tensor  # (n,) classes; all -1 if the task has none
    keys: Tensor  # (n,)

    def including(self, x: Tensor, labels: Tensor, first: int, room: int) -> "Memory":
        """Sample from these rows too, of which the `first` has that place in the stream."""
        y = torch.cat([self.y, labels])
        drawn = np.random.PCG64(0).advance(first).random_raw(len(x)) >> np.uint64(64 - _KEY_BITS)
        keys = torch.cat([self.keys, torch.from_numpy(drawn.astype(np.int64))])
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

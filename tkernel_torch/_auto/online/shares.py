"""The classes' usual shares of a stream, and which classes have stopped coming."""

import numpy as np

_SURPRISE = 9.0  # a class is missing if chance gives its pause a probability below exp(-this)
_FOR_EVER = 1e18
_MIN_PRESENT = 0.12  # the share that the classes which still come count for, however few they are
_MAX_DRAWS = 2  # for each real row. Where more are due, the real rows take shorter steps instead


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

"""The running mean and deviation of each column, which outliers do not move."""

import numpy as np

OUTLIER_DEVIATIONS = 16.0  # a value is an outlier beyond this, and twice the farthest so far
_TOLERANCE = 0.2  # of a deviation, by which the statistics may move before the scaling follows
_RECENT_DECAY = 0.3  # for each window
_JUMP_SHARE = 0.25  # of the recent rows; so many outliers are a lasting jump
_COLLAPSE = 1 / 64  # of the usual variance; recent rows with less have changed their scale
_MIN_RECENT_ROWS, _FEW_ROWS = 4, 64


class ColumnStats:
    """Rows may be added in any portions. The scaling changes only in `review`.

    All attributes are (width,) rows of one float64 `table`.

    Attributes:
        count, mean, variance: Of the values that were no outliers.
        farthest: Their largest distance from `centre`, rounded up.
        centre, spread: The scaling, which trails the mean and the deviation.
        limit: The distance from `centre` at which outliers begin; infinite for a constant column.
        recent: Four decaying sums: rows, outliers, standard scores and their squares.
    """

    def __init__(self, table: np.ndarray) -> None:
        self.table, self.recent = table, table[7:]
        self.count, self.mean, self.variance, self.farthest = table[:4]
        self.centre, self.spread, self.limit = table[4:7]

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return ColumnStats, (self.table,)  # so that a copy's attributes are views of its own table

    @classmethod
    def empty(cls, width: int) -> "ColumnStats":
        stats = cls(np.zeros((11, width)))
        stats.spread[:], stats.limit[:] = 1, np.inf
        return stats

    @classmethod
    def of(cls, count: float, mean: np.ndarray, std: np.ndarray, far: np.ndarray) -> "ColumnStats":
        """As if it had seen `count` rows with these moments, and none farther out than `far`."""
        stats = cls.empty(len(mean))
        stats.count[:], stats.mean[:], stats.variance[:] = count, mean, std**2
        stats.centre[:], stats.farthest[:] = mean, far
        stats.spread[:] = np.where(std > 0, std, 1)
        stats.review(1.0, 0.0)
        return stats

    def add(self, x: np.ndarray) -> None:
        """Merge in (n, width) rows (Chan, Golub and LeVeque, 1979)."""
        rows = added = len(x)
        distances = np.maximum(x.max(0) - self.centre, self.centre - x.min(0))
        origin, shifted = x[0].astype(float), x - x[0]  # so that an offset costs no digits
        if (distances > self.limit).any():
            distances = np.abs(x - self.centre)
            inliers = distances <= self.limit
            origin = np.where(inliers[0], origin, self.centre)
            added, distances = inliers.sum(0), np.where(inliers, distances, 0).max(0)
            shifted = np.where(inliers, x - origin, 0)
        shifted, some = shifted.astype(float, copy=False), np.maximum(added, 1e-300)
        shift = shifted.sum(0) / some
        variance = np.maximum(np.einsum("ij,ij->j", shifted, shifted) / some - shift**2, 0)

        self.count += added
        share, gap = added / np.maximum(self.count, 1e-300), origin - self.mean + shift
        self.mean += share * gap
        self.variance += share * (variance + (1 - share) * gap**2 - self.variance)
        # Rounded up, so that the statistics do not give an extreme row away.
        rounded = np.exp2(np.ceil(4 * np.log2(distances + 1e-300)) / 4)
        np.maximum(self.farthest, rounded, out=self.farthest)
        known = self.limit < np.inf
        score = known * (origin - self.centre + shift) / self.spread
        squares = score**2 + known * variance / self.spread**2
        self.recent += [known * rows, known * (rows - added), added * score, added * squares]

    def review(self, decay: float, eps: float, *, may_collapse: bool = True) -> np.ndarray:
        """End a window: let the scaling follow, and give all rows so far `decay` of their weight.

        A column starts afresh if its values have jumped, or have collapsed into a narrow band. The
        latter is believed of single columns only early on, when an outlier may have set the scale.
        `eps` is the relative rounding of the values. Returns which columns have jumped.
        """
        std, size = np.sqrt(self.variance), np.abs(self.mean)
        varies = std > 4 * eps * size
        slack, stand_in = _TOLERANCE * std, np.where(size > 1e-30, size, 1)
        self.centre[:] = np.clip(self.centre, self.mean - slack, self.mean + slack)
        trailing = np.clip(self.spread, std / (1 + _TOLERANCE), std + slack)
        self.spread[:] = np.where(varies, trailing, stand_in)
        np.minimum(self.farthest, 2 * std * np.sqrt(self.count), out=self.farthest)
        limit = np.maximum(OUTLIER_DEVIATIONS * self.spread, 2 * self.farthest)
        self.limit[:] = np.where(varies, limit, np.inf)

        rows, outliers, scores, squares = self.recent
        judged, some = rows >= _MIN_RECENT_ROWS, np.maximum(rows, 1e-300)
        variance = squares / some - (scores / some) ** 2
        jumped = judged & (outliers > _JUMP_SHARE * rows)
        all_collapsed = may_collapse and variance @ judged < _COLLAPSE * judged.sum()
        collapsed = judged & (variance < _COLLAPSE) & (self.count < _FEW_ROWS)
        self.count *= decay
        self.recent *= _RECENT_DECAY
        # Once many columns have jumped, the rest are outdated too.
        afresh = jumped | collapsed | all_collapsed | (jumped.sum() > _JUMP_SHARE * judged.sum())
        if afresh.any():
            self.table[:4, afresh], self.recent[:, afresh], self.limit[afresh] = 0, 0, np.inf
        return jumped

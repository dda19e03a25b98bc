"""A stream's running statistics, against NumPy and against chance."""

import numpy as np
import pytest
from helpers import close

from tkernel_torch._auto.running.columns import ColumnStats
from tkernel_torch._auto.running.replay import ClassShares


@pytest.mark.parametrize("seed", range(3))
def test_column_statistics_add_up_to_numpys_and_leave_outliers_out(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(600, 3)) * [1e-12, 1, 1e20] + [0, 1e9, 0]
    stats, dirty = ColumnStats.empty(3), x.copy()
    dirty[[200, 411], [1, 2]], x[[200, 411], [1, 2]] = [-9999, 1e30], np.nan
    stats.add(dirty[:100])
    stats.review(1.0, 1e-16)
    for rows in np.split(dirty[100:], np.sort(rng.choice(np.arange(1, 500), 9, replace=False))):
        stats.add(rows)
    close((stats.mean - np.nanmean(x, 0)) / np.nanstd(x, 0), np.zeros(3), 1e-6)
    close(stats.variance / np.nanvar(x, 0), np.ones(3), 1e-6)


@pytest.mark.parametrize("classes", [2, 10, 1000])
@pytest.mark.parametrize("skewed", [False, True])
def test_chance_hardly_makes_a_class_missing_and_a_pause_does(classes, skewed):
    rng, labels = np.random.default_rng(0), np.arange(classes)
    chances, shares, real = 1 / (1.0 + labels) ** (2 * skewed), ClassShares.empty(classes), []
    for window in rng.choice(classes, (200, 256), p=chances / chances.sum()):
        shares.add(window, np.ones(256))
        shares.review(256, labels)
        real.append(shares.real_share())
    assert np.mean(real) > 0.99
    for window in rng.integers(1, classes, (80, 256)):
        shares.add(window, np.ones(256))
        shares.review(256, labels)
    assert shares.missing[0]

"""Class statistics, and the three ways in which they keep a head from forgetting."""

import numpy as np
import pytest
import torch
from helpers import close
from problems import accuracy, feed, fit
from scipy.spatial.distance import cdist
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from tkernel_torch import TKernelHead
from tkernel_torch._auto.diagnostics.class_stats import ClassStats
from tkernel_torch.estimators import TKernelClassifier
from tkernel_torch.maps import Whiten


def clusters(rows, classes=8, width=12, seed=0):
    generator, fixed = (torch.Generator().manual_seed(s) for s in (seed, 99))
    y = torch.randint(classes, (rows,), generator=generator)
    noise = torch.randn(rows, width, generator=generator)
    return torch.randn(classes, width, generator=fixed)[y] + noise, y


TEST = clusters(1500, seed=1)


@pytest.mark.parametrize("one_unit", [True, False])
@pytest.mark.parametrize("cuts", [[], [300, 301, 900]])
def test_they_add_up_to_numpys_however_rows_arrive(one_unit, cuts):
    x, y = clusters(2000, 3, 5)
    x, order = x.double() * (1 + y[:, None]) * torch.arange(1, 6) + 100, y.argsort()
    first, *others = order.tensor_split(cuts)
    stats = ClassStats.of(x[first], y[first], one_unit=one_unit)
    for rows in others:
        stats = stats.including(x[rows], y[rows])
    stats = stats.with_new_axes(stats.factors, x.std(0), 5)
    means = np.stack([x[y == label].mean(0) for label in range(3)])
    deviations = x.numpy() - means[y]
    shared, axes = deviations.T @ deviations / (2000 - 3), stats.directions / stats.factors[:, None]
    close(stats.means, means)
    close(axes * stats.variances[:-1] @ axes.T, shared, 1e-7)
    close(axes @ stats.scatters[1] @ axes.T, deviations[y == 1].T @ deviations[y == 1], 1e-5)
    squares = cdist(x[:9], means, "mahalanobis", VI=np.linalg.inv(shared)) ** 2
    close(stats.distances(x[:9]), np.log1p((squares / (1 + 1 / np.bincount(y))).min(1)), 1e-6)
    draws, labels = stats.sample(6000, torch.Generator().manual_seed(0))
    assert labels.bincount().tolist() == [2000] * 3
    close(draws[labels == 2].std(0) / x[y == 2].std(0), np.ones(5), 0.1)


def test_they_stay_small_with_a_thousand_classes():
    x, y = clusters(8000, 1000, 256)
    assert sum(t.numel() for t in vars(ClassStats.of(x, y, one_unit=True)).values()) < 2 * 256_000


@pytest.mark.parametrize(
    ("rows", "together", "options"),
    [
        (5000, 1, {}),
        (5000, 2, {"input_map": Whiten}),
        (2700, 1, {}),
        (3000, 1, {"validate": False}),
    ],
)
def test_classes_in_turn_end_near_lda_through_a_file(rows, together, options, tmp_path):
    x, y = clusters(rows)
    order = (y // together).argsort(stable=True)
    options = {name: value() if callable(value) else value for name, value in options.items()}
    head = TKernelHead(8, effort=0.02, **options)
    for half in order.chunk(2):
        feed(head, x[half], y[half], 130)
        head.save(tmp_path / "head")
        head = TKernelHead.load(tmp_path / "head")
    assert head.samples_seen == rows
    assert accuracy(head, *TEST) > LinearDiscriminantAnalysis().fit(x, y).score(*TEST) - 0.05


def test_partial_fit_keeps_them_too():
    x, y = clusters(3000)
    model = TKernelClassifier(effort=0.02, warmup=512)
    for label in range(8):
        model.partial_fit(x[y == label], y[y == label])
    assert model.score(*TEST) > 0.85


@pytest.mark.parametrize("way", ["fit", "loader", "memory", "softmax", "update"])
def test_later_classes_leave_the_earlier_ones(way):
    x, y = clusters(3000)
    settings = {"loss": "cross_entropy"} if way == "softmax" else {}
    head = TKernelHead(effort=0.03, memory=400 * (way == "memory"), settings=settings)
    fit(head, x[y < 6], y[y < 6])
    new, seen = (x[y >= 6][:600], y[y >= 6][:600]), head.samples_seen
    if way == "update":
        head.update(*new)
    else:
        fit(head, [new], cache=False, epochs=3) if way == "loader" else fit(head, *new, 3)
    assert head.samples_seen == seen + 600 * (1 if way == "update" else 3)
    for rows in TEST[1] < 6, TEST[1] >= 6:
        assert accuracy(head, TEST[0][rows], TEST[1][rows]) > 0.75


def test_a_shuffled_stream_is_not_replayed():
    head = TKernelHead(effort=0.02, warmup=512)
    head.update(*clusters(4000, 30))
    assert head.model.samples_seen == 4000


def test_a_linear_model_is_taught_a_class_which_becomes_familiar():
    x, y = clusters(2000, 21, 64)
    head = fit(TKernelHead(settings={"degree": 1}, effort=0.05), x[y < 20][:800], y[y < 20][:800])
    new = x[y == 20]
    assert (head.familiarity(new) < 0.05).float().mean() > 0.9
    head.teach(new[:5], [20] * 5)
    assert accuracy(head, new[5:], 20) > 0.8
    assert accuracy(head, x[y < 20][800:], y[y < 20][800:]) > 0.97
    assert (head.familiarity(new[5:]) < 0.05).float().mean() < 0.35


@pytest.mark.parametrize("value", [0.0, 4.0, 3e-6])
def test_a_constant_column_that_moves_is_unfamiliar(value):
    x, y = clusters(700, 2, 6)
    x[:, 5] = value
    head = fit(TKernelHead(effort=0.03), x[:500], y[:500])
    assert (head.familiarity(x[500:]) < 0.05).float().mean() < 0.15
    x[:, 5] = 3 * value or 1
    assert (head.familiarity(x[500:]) < 0.05).all()


def test_a_short_stream_keeps_its_classes_too():
    x, y = clusters(1400)
    head = TKernelHead(effort=0.02)
    feed(head, x[y.argsort()], y.sort().values, 130)
    assert accuracy(head, *TEST) > 0.88


@pytest.mark.parametrize("paused", [1, 3])
@pytest.mark.parametrize("start", ["fit", "update"])
def test_classes_that_pause_are_kept(paused, start):
    x, y = clusters(14_000)
    head, tested = TKernelHead(effort=0.1), TEST[1] < paused
    getattr(head, start)(x[:2000], y[:2000])
    before = [accuracy(head, TEST[0][rows], TEST[1][rows]) for rows in (tested, ~tested)]
    head.update(x[2000:][y[2000:] >= paused], y[2000:][y[2000:] >= paused])
    for rows, earlier in zip((tested, ~tested), before, strict=True):
        assert accuracy(head, TEST[0][rows], TEST[1][rows]) > earlier - 0.05

"""Flipped labels, wild cells, copies and the like. Features are standard normal unless said."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from sklearn.metrics import recall_score

from tkernel_torch.estimators import TKernelClassifier, TKernelRegressor


@pytest.fixture(params=[0.02, pytest.param(1.0, marks=pytest.mark.slow)])
def settings(request):
    return {"effort": request.param, "random_state": 0}


def normal(rows, width, seed=0):
    return np.random.default_rng(seed).normal(size=(2, rows, width))


def at_least(found, least):
    print(f"{found:.4f}, against {least:.4f}")
    assert found > least


def smooth(x):
    return x[:, 0] + x[:, 1] * x[:, 2]


@pytest.mark.parametrize("seed", range(3))
def test_flipped_labels(settings, seed):
    x, test = normal(1000, 10, seed)
    y = (x[:, :2].sum(1) > 0) ^ (np.random.default_rng(seed).random(1000) < 0.3)
    at_least(TKernelClassifier(**settings).fit(x, y).score(test, test[:, :2].sum(1) > 0), 0.85)


@pytest.mark.parametrize("row", [0, 500])
def test_a_missing_value_code(settings, row):
    x, test = normal(1000, 10)
    y, x[row, 0] = x[:, :2].sum(1) > 0, -9999
    at_least(TKernelClassifier(**settings).fit(x, y).score(test, test[:, :2].sum(1) > 0), 0.96)


@pytest.mark.parametrize("where", ["x", "y"])
def test_one_value_a_thousand_times_too_large(settings, where):
    x, test = normal(1000, 6)
    y = smooth(x)
    clean = TKernelRegressor(**settings).fit(x, y).score(test, smooth(test))
    (x[:, 1] if where == "x" else y)[np.abs(x[:, 1] * y).argsort()[500]] *= 1000
    at_least(TKernelRegressor(**settings).fit(x, y).score(test, smooth(test)), clean - 0.01)


def test_a_heavy_tail_that_the_inputs_explain_is_no_noise(settings):
    x = normal(2000, 2)[0]
    model = TKernelRegressor(**settings).fit(x, np.exp(2 * x[:, 0]))
    assert model.settings_["loss"] == "squared"


@pytest.mark.parametrize(("method", "rows"), [("fit", 100), ("fit", 5100), ("partial_fit", 100)])
def test_a_row_of_weight_zero_is_as_if_dropped(method, rows):
    x, test = normal(rows, 3)
    y, weight = smooth(x), np.arange(rows) > 0
    x[0], y[0] = -99_999_999, 1e20
    spoilt, clean = (TKernelRegressor(effort=0.001, random_state=0) for _ in range(2))
    getattr(spoilt, method)(x, y, sample_weight=weight)
    close(spoilt.predict(test), getattr(clean, method)(x[1:], y[1:]).predict(test), 0)


@pytest.mark.parametrize("rows", [1000, 5100])
@pytest.mark.parametrize("computed_in", [np.float64, np.float32])
def test_a_column_that_differs_only_by_rounding(rows, computed_in):
    def table(x, dtype):
        shares = np.exp(x).astype(dtype)
        return np.c_[x.astype(dtype), (shares / shares.sum(1, keepdims=True)).sum(1)]

    x, test = normal(rows, 4)
    model = TKernelRegressor(effort=0.01).fit(table(x, computed_in).astype(float), smooth(x))
    assert model.settings_["components"] == 4
    close(model.predict(table(test, np.float32)), model.predict(table(test, np.float64)), 1e-3)


@pytest.mark.parametrize("copies", [10, 20])
def test_copies_of_rows_do_not_inflate_confidence(settings, copies):
    (x, test), rng = normal(3000, 10), np.random.default_rng(0)
    y, truth = (rows[:, 0] + rng.normal(size=3000) > 0 for rows in (x, test))
    model = TKernelClassifier(**settings).fit(x[:300].repeat(copies, 0), y[:300].repeat(copies))
    at_least(0.06, abs(model.predict_proba(test).max(1).mean() - model.score(test, truth)))


@pytest.mark.parametrize("seed", range(2))
def test_a_wave(settings, seed):
    x, test = np.random.default_rng(seed).uniform(-3, 3, (2, 500, 1))
    model = TKernelRegressor(**settings).fit(x, np.sin(3 * x[:, 0]))
    at_least(model.score(test, np.sin(3 * test[:, 0])), 0.99)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_long_tail_keeps_its_mean(settings, method):
    x, test = normal(8000, 4)
    y = np.exp(0.5 * x[:, 0] + 1.5 * np.random.default_rng(0).normal(size=8000))
    model = getattr(TKernelRegressor(**settings), method)(x, y)
    ratio = model.predict(test).mean() / np.exp(0.5 * test[:, 0] + 1.5**2 / 2).mean()
    assert 0.85 < ratio < 1.2


def test_an_outlier_after_a_clean_warm_up_is_passed_over():
    x = normal(300, 3)[0]
    model = TKernelRegressor(effort=0.001, warmup=100).partial_fit(x, smooth(x))
    before = model.predict(x)
    for _ in range(2):
        model.partial_fit(x[:1], [1e4])
    assert np.abs(model.predict(x) - before).max() < 0.02


def test_a_column_of_dates_is_named_and_the_recipe_works():
    days = pd.to_datetime(["2020-01-01", "2021-06-01"] * 100)
    frame, y = pd.DataFrame({"size": normal(200, 1)[0, :, 0], "day": days}), np.arange(200) % 2
    model = TKernelClassifier(effort=0.001)
    with pytest.raises(ValueError, match=r"Column 'day'.*day_of_year"):
        model.fit(frame, y)
    frame["day"] = frame["day"].dt.day_of_year
    assert model.fit(frame, y).score(frame, y) == 1


def test_class_weights():
    (x, test), y = normal(2000, 3), np.where(np.arange(2000) % 20 == 0, "rare", "common")
    x[:, 0] += 1.5 * (y == "rare")
    test[:, 0] += 1.5 * (y == "rare")

    def model(class_weight=None):
        return TKernelClassifier(effort=0.01, random_state=0, class_weight=class_weight)

    plain, balanced = (model(w).fit(x, y).predict(test) for w in (None, "balanced"))
    assert (
        recall_score(y, balanced, pos_label="rare") > 0.6 > recall_score(y, plain, pos_label="rare")
    )
    by_class = model({"rare": 4}).fit(x[:300], y[:300]).predict_proba(test)
    close(by_class, model().fit(x[:300], y[:300], 1 + 3 * (y[:300] == "rare")).predict_proba(test))
    for call in (model("balanced").partial_fit, model({"scarce": 2}).fit, model({"rare": -1}).fit):
        with pytest.raises(ValueError, match="class_weight"):
            call(x, y)

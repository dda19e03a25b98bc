"""Data frames as they come, for the estimators and the head."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, fingerprint
from sklearn.base import clone
from sklearn.datasets import load_digits

from tkernel_torch import TKernelHead, maps
from tkernel_torch.estimators import TKernelClassifier, TKernelRegressor


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    size, colour = rng.normal(size=n), rng.choice(["red", "green", "blue"], n)
    flag = rng.random(n) < 0.5
    frame = pd.DataFrame(
        {
            "id": [f"row {seed} {i}" for i in range(n)],
            "colour": colour,
            "size": size,
            "kind": pd.Categorical(rng.choice([10, 20], n)),
            "flag": pd.array(flag, "boolean"),
            "count": pd.array(rng.integers(9, size=n), "Int64"),
            "noise": rng.normal(size=n),
        }
    )
    for name in ("kind", "count", "noise"):
        frame.loc[rng.random(n) < 0.1, name] = None
    return frame, 2 * size * (colour == "red") + flag


@pytest.fixture(scope="module")
def fitted():
    return TKernelRegressor(random_state=0).fit(*table(400))


def test_text_categories_booleans_and_gaps(fitted):
    frame, y = table(300, 1)
    assert fitted.score(frame, y) > 0.95
    assert fitted.head_.in_features < 16  # the ids got no column each
    shares = pd.Series(fitted.feature_importances_, fitted.feature_names_in_)
    assert set(shares.nlargest(3).index) == {"colour", "size", "flag"}
    assert shares.sum() == pytest.approx(1, abs=1e-5)
    close(pickle.loads(pickle.dumps(fitted)).predict(frame), fitted.predict(frame), 1e-6)


def test_new_categories_and_gaps_are_answered_and_infinity_is_not(fitted):
    frame, y = table(50, 2)
    frame.loc[0, "colour"], frame.loc[1, "size"], frame.loc[2, "flag"] = "mauve", np.nan, None
    answers = fitted.predict(frame)
    assert np.abs(answers[:3]).max() < 6
    assert np.abs(answers - y)[3:].mean() < 0.3
    frame.loc[3, "size"] = np.inf
    with pytest.raises(ValueError, match=r"(?i)inf"):
        fitted.predict(frame)


def test_dates_are_named():
    frame, y = table(50)
    with pytest.raises(ValueError, match="'day' holds dates"):
        TKernelRegressor().fit(frame.assign(day=pd.Timestamp("2020-01-01")), y)


def test_partial_fit_takes_frames():
    model = TKernelRegressor(warmup=256, effort=0.1, random_state=0)
    for seed in range(6):
        frame, y = table(100, seed)
        model.partial_fit(frame.drop(columns="id"), y)
    frame, y = table(200, 9)
    assert model.score(frame.drop(columns="id"), y) > 0.8


def test_estimators_take_settings_and_a_map():
    x, y = load_digits(return_X_y=True)
    chain = maps.Whiten(20)
    model = TKernelClassifier(settings={"degree": 2}, input_map=chain, effort=0.1, random_state=0)
    model = clone(model).set_params(input_map=chain).fit(x[:600], y[:600])
    assert model.head_.settings["degree"] == 2
    assert model.head_.input_map.fitted
    assert not chain.fitted  # scikit-learn's parameters stay as they were given
    assert model.score(x[600:], y[600:]) > 0.85
    assert model.feature_importances_.shape == (64,)
    assert model.feature_importances_[0] == 0


def test_the_head_matches_columns_by_name(tmp_path):
    frame, y = table(300)
    numbers = frame[["size", "flag"]].assign(red=frame.colour == "red")
    head = TKernelHead(task="regression", effort=0.1).fit(numbers, y)
    head.save(tmp_path / "head")
    for model in (head, TKernelHead.load(tmp_path / "head"), head.freeze()):
        close(model(numbers[["red", "size", "flag"]]), head(numbers.to_numpy(float)), 1e-3)
        with pytest.raises(ValueError, match=r"lacks 1 .*'flag'"):
            model.predict(numbers[["red", "size"]])
    with pytest.raises(ValueError, match=r"lacks 1 .*'size'"):
        head(numbers.rename(columns={"size": "length"}))
    assert (head.predict(numbers)[:, 0] - torch.tensor(y)).abs().mean() < 0.2


@pytest.mark.parametrize("column", ["colour", "count", "noise"])
def test_the_head_names_a_column_that_it_cannot_take(column):
    (frame, y), head = table(60), TKernelHead(task="regression")
    before = fingerprint(head)
    with pytest.raises(ValueError, match=f"'{column}'.*TKernelClassifier"):
        head.fit(frame[["size", column]], y)
    assert fingerprint(head) == before


def test_a_value_keeps_its_meaning_when_its_type_changes():
    code, z = np.arange(300) % 3, np.random.default_rng(0).normal(size=300).round(3)
    frame = pd.DataFrame({"code": pd.Categorical(code), "z": z, "flag": z > 0})
    model = TKernelRegressor(effort=0.02).fit(frame, np.array([5, -3, 8.0])[code] + z)
    for kind in float, str, "Int64", object:
        close(
            model.predict(frame.astype({"code": int}).astype({"code": kind})), model.predict(frame)
        )
    for kind in str, "category", object:
        close(model.predict(frame.astype({"z": kind, "flag": kind})), model.predict(frame))


@pytest.mark.parametrize("mark", [" ", "", "?", "N/A"])
def test_a_blank_cell_among_numbers_is_a_gap(mark):
    z = np.random.default_rng(0).normal(size=200).round(3)
    frames = pd.DataFrame({"z": [mark, *map(str, z[1:])]}), pd.DataFrame({"z": [np.nan, *z[1:]]})
    close(*(TKernelRegressor(effort=0.01, random_state=0).fit(f, z).predict(f) for f in frames))


DAYS = pd.Series(pd.date_range("2020-01-01", periods=50))


@pytest.mark.parametrize(
    "column",
    [
        *(DAYS.dt.date, DAYS.dt.time, DAYS.dt.to_period("D"), DAYS.astype("category")),
        DAYS.diff().astype(object),
        [["a"], ["a", "b"]] * 25,
        [np.inf, *range(49)],
        ["<5", *map(str, range(49))],
    ],
)
def test_what_cannot_be_read_is_named(column):
    with pytest.raises(ValueError, match="Column 'odd'"):
        TKernelRegressor().fit(pd.DataFrame({"z": range(50), "odd": column}), np.arange(50.0))


def test_late_categories_are_learned_whatever_the_cuts_and_ids_are_not_stored():
    rng = np.random.default_rng(0)
    kind = np.r_[rng.choice(list("ab"), 700), rng.choice(list("abcdef"), 2300)]
    frame = pd.DataFrame({"kind": kind, "mail": [f"{i}@example.com" for i in range(3000)]})
    frame["z"], y = rng.normal(size=3000), np.isin(kind, list("ace"))
    whole, cut = (TKernelClassifier(effort=0.01, warmup=512) for _ in range(2))
    whole.partial_fit(frame, y)
    for rows in np.array_split(np.arange(3000), 9):
        cut.partial_fit(frame.iloc[rows], y[rows])
    assert cut.score(frame, y) > 0.97
    close(cut.predict_proba(frame), whole.predict_proba(frame), 1e-4)
    for model in cut, TKernelClassifier(effort=0.01).fit(frame[:300], y[:300]):
        assert b"@example" not in pickle.dumps(model)


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("codes", [["1.1", "1.10"], ["1_11", "11_1"], ["07", "7"], ["1e1", "10"]])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_codes_that_read_as_one_number_stay_apart(codes, kind, method):
    frame, y = pd.DataFrame({"code": pd.Series(codes * 100, dtype=kind)}), np.arange(200) % 2
    model = getattr(TKernelClassifier(effort=0.05), method)(frame, y)
    assert pickle.loads(pickle.dumps(model)).score(frame, y) == 1


def test_a_code_is_found_when_it_comes_as_a_number():
    frame, y = pd.DataFrame({"code": pd.Categorical(["007", "008"] * 50)}), np.arange(100) % 2
    assert TKernelClassifier(effort=0.05).fit(frame, y).score(frame.astype(int), y) == 1


@pytest.mark.parametrize("gap", [None, np.nan])
def test_a_column_that_was_empty_may_hold_anything_later(gap):
    frame, y = table(300)
    model = TKernelClassifier(effort=0.05).fit(frame.assign(note=gap), y > np.median(y))
    assert (model.predict(frame.assign(note="new")) == model.predict(frame.assign(note=gap))).all()

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close
from sklearn.datasets import make_blobs, make_classification, make_friedman1
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from tkernel_torch.estimators import TKernelClassifier, TKernelRegressor

# The one check from which scikit-learn also excuses SGDClassifier and SGDRegressor on dense data.
EXCUSED = {"check_sample_weight_equivalence_on_dense_data": "a weight scales a step"}


@parametrize_with_checks(
    [TKernelClassifier(), TKernelRegressor()], expected_failed_checks=lambda _: EXCUSED
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_messy_sorted_columns_in_a_frame_with_string_labels():
    x, y = make_classification(900, 8, n_informative=5, n_classes=3, random_state=0)
    svc = make_pipeline(StandardScaler(), SVC()).fit(x[300:], y[300:]).score(x[:300], y[:300])
    frame = pd.DataFrame(x * 10.0 ** np.arange(-4, 4)).add_prefix("c")
    frame = frame.assign(c7=frame.c7 + 1.7e12, constant=3, copy=2 * frame.c0)
    names, order = pd.Series(y).map(dict(enumerate(["dog", "cat", "eel"]))), 300 + y[300:].argsort()
    model = TKernelClassifier(random_state=0).fit(frame.iloc[order], names[order])
    assert model.score(frame[:300], names[:300]) >= svc - 0.02
    assert model.settings_["components"] < 10  # the constant is none
    assert (model.predict(frame[frame.columns[::-1]]) == model.predict(frame)).all()


def test_a_label_first_seen_mid_stream_whatever_the_cuts():
    x, y = make_blobs(900, centers=[[0, 3], [3, 0], [-3, -3]], random_state=0)
    keep = (np.arange(900) > 400) | (y != 0)
    x, y = x[keep], np.array(["a", "m", "z"])[y[keep]]
    whole, cut = (TKernelClassifier(warmup=100) for _ in range(2))
    whole.partial_fit(x, y)
    for rows in np.array_split(np.arange(len(x)), 40):
        cut = pickle.loads(pickle.dumps(cut.partial_fit(x[rows], y[rows])))
    assert cut.classes_.tolist() == ["a", "m", "z"]
    assert cut.score(x, y) > 0.95
    close(cut.predict_proba(x), whole.predict_proba(x), 1e-5)


def test_a_bad_batch_loses_nothing():
    x, y = make_blobs(60, random_state=0)
    model = TKernelClassifier().partial_fit(x, y)
    before = model.predict_proba(x)
    for call in (model.partial_fit, model.fit):
        with pytest.raises(ValueError, match="weight"):
            call(x, y + 5, sample_weight=-np.ones(60))
    close(model.predict_proba(x), before, 0)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_several_outputs_in_their_own_units(method):
    x, y = make_friedman1(3000, 5, random_state=0)
    y = np.c_[1e9 + y, 1e-6 * x[:, 0] * x[:, 1]]
    model = getattr(TKernelRegressor(random_state=0, warmup=500, effort=0.05), method)(
        x[500:], y[500:]
    )
    assert model.score(x[:500], y[:500]) > 0.95


def test_weights_decide_between_contradicting_rows():
    x = np.random.default_rng(0).normal(size=(2000, 2))
    y = np.arange(2000) % 2
    with pytest.warns(UserWarning, match="explains nothing"):
        model = TKernelRegressor(random_state=0).fit(x, y, 1000 + 3000 * y)
    assert model.predict(x).mean() == pytest.approx(0.8, abs=0.03)


def test_random_state_fixes_the_result():
    x, y = make_friedman1(100, noise=1, random_state=0)
    first, again, other = (TKernelRegressor(random_state=s).fit(x, y).predict(x) for s in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_partial_fit_refuses_a_bad_random_state():
    with pytest.raises(ValueError, match="junk"):
        TKernelClassifier(random_state="junk").partial_fit(np.eye(3), [0, 1, 2])

"""The models that are stored for each format version, built through public names alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from tkernel_torch import TKernelHead, TKernelSGD, TruncatedSGD
from tkernel_torch.estimators import TKernelClassifier, TKernelRegressor
from tkernel_torch.maps import Normalize, Patches, Stereographic, Whiten
from tkernel_torch.sphere import SphereField

# Formulas, since a library's random numbers may change.
X = np.sin(np.outer(np.arange(1, 801), np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23])))
Y = np.c_[X[:, 0] * X[:, 1], np.sin(2 * X[:, 2])]
LABELS = (X[:, 0] > 0).astype(int) + (X[:, 1] > 0.3)
NAMES = np.array(["owl", "cat", "eel"])[LABELS]
PROBE = X[-20:]
IMAGES = np.tile(X, 4).reshape(-1, 1, 6, 6)
SORTED = LABELS.argsort(kind="stable")
LATE = np.r_[np.flatnonzero(LABELS < 2)[:140], 300:800]  # the third class arrives late
SMALL = {"components": 3, "degree": 2, "basis": "monomial"}


class Case(NamedTuple):
    build: Callable  # an untrained model
    learn: Callable  # (model, slice of rows)
    rows: int = 40  # learned before it is stored; the next 40 are learned after
    start: Callable | None = None  # in place of `learn`, for the first rows
    predict: Callable = lambda model: model(PROBE)


def sgd(y=Y, outputs=2, components=3, link=lambda: Stereographic(0.8), **settings):
    def build():
        chain = nn.Sequential(nn.Flatten(), Whiten(components), link())
        return TKernelSGD(None, outputs, input_map=chain, **{"dtype": torch.float64} | settings)

    def start(model, rows):
        model.fit(X[rows][:-5], y[rows][:-5], shuffle=False, progress=False)
        model.update(X[rows][-5:], y[rows][-5:])  # a tiled model lets these steps wait

    return Case(build, lambda model, rows: model.update(X[rows], y[rows]), start=start)


def head(rows, fit=False, x=X, y=LABELS, outputs=3, input_map=None, **arguments):
    def learn(model, rows):
        model.update(x[rows], y[rows])

    def start(model, rows):
        model.fit(x[rows], y[rows], 2, progress=False)

    def build():
        chain = {} if input_map is None else {"input_map": input_map()}
        return TKernelHead(outputs, effort=0.01, **chain, **arguments)

    return Case(build, learn, rows, fit and start, lambda model: model(x[-20:]))


def field(lmax, fit):
    def place(x):
        return {"lat": 90 * x[:, 0], "lon": 180 * x[:, 1]}

    def learn(model, rows):
        model.update(**place(X[rows]), values=280 + Y[rows, 0])

    def start(model, rows):
        model.fit(**place(X[rows]), values=280 + Y[rows, 0], progress=False)

    return Case(
        lambda: SphereField(lmax), learn, 200, fit and start, lambda m: m.predict(**place(PROBE))
    )


def estimator(kind, y, rows, fit=False):
    return Case(
        lambda: kind(effort=0.01, warmup=64, random_state=0),
        lambda model, rows: model.partial_fit(X[rows], y[rows]),
        rows,
        fit and (lambda model, rows: model.fit(X[rows], y[rows])),
        lambda model: getattr(model, "predict_proba", model.predict)(PROBE),
    )


def taught():
    def start(model, rows):
        model.fit(X[rows][NAMES[rows] != "eel"], NAMES[rows][NAMES[rows] != "eel"], progress=False)
        model.teach(X[rows][NAMES[rows] == "eel"][:3] + 4, ["eel"] * 3)  # apart from the others

    def learn(model, rows):
        model.update(X[rows], NAMES[rows])

    def predict(model):
        return torch.cat([model(PROBE), model.familiarity(PROBE)[:, None]], 1)

    return Case(lambda: TKernelHead(effort=0.01), learn, 160, start, predict)


FADING = np.tile(X[:, :8], 32).reshape(-1, 1, 16, 16) * (1.1 + X[:, 8, None, None, None])
GROWING = {"theta": 0.7, "gamma0": 0.3, "t": 0.1}
CASES = {
    "sgd-monomial": sgd(basis="monomial", **GROWING),
    "sgd-harmonic": sgd(basis="harmonic", **GROWING),
    "sgd-kernel": sgd(basis="kernel", **GROWING),
    "sgd-waiting": sgd(components=9, degree=3, dtype=torch.float32),
    "sgd-huber": sgd(loss="huber", huber_delta=0.2, link=Normalize, degree=2),
    "sgd-logistic": sgd(LABELS, 3, loss="logistic", degree=2),
    "sgd-cross-entropy": sgd(LABELS, 3, loss="cross_entropy", degree=2, validate=False),
    "sgd-untrained": Case(
        lambda: TKernelSGD(9, 2, degree=1, input_map=Stereographic(0.5)),
        lambda model, rows: model.update(X[rows], Y[rows]),
        0,
    ),
    "sequences": Case(
        lambda: TruncatedSGD(None, 2, theta=0.45, t=0.1),
        lambda model, rows: model.update(X[rows], Y[rows]),
    ),
    "head-untrained": head(0),
    "head-warming": head(40, warmup=200),
    "head-streaming": head(490, warmup=64),  # with rows kept to be scored
    "head-scored": head(620, warmup=64),
    "head-fitted": head(80, fit=True),
    # From version 2
    "head-patches": head(
        80, True, IMAGES, input_map=lambda: Patches(2, 2, 2, layers=2), settings=SMALL
    ),
    "head-rest": head(80, True, settings=SMALL | {"rest_weight": 0.5}),
    "head-multilabel": head(80, True, y=Y > 0, outputs=2, task="multilabel", settings=SMALL),
    "head-regression": head(80, y=Y, outputs=2, task="regression", warmup=64, settings=SMALL),
    "head-gathering": head(
        600, x=X * np.where(np.arange(800) < 64, 1, 9)[:, None], warmup=64, settings=SMALL
    ),
    "head-memory": head(600, x=X[SORTED], y=LABELS[SORTED], warmup=64, memory=30, settings=SMALL),
    "head-successor": head(
        2100,
        x=np.r_[X, X[:200], 30 * X[200:], 30 * X],
        y=np.tile(LABELS, 3),
        warmup=1000,
        settings=SMALL,
    )._replace(predict=lambda model: model(30 * PROBE)),
    "head-replaying": head(
        170, x=X[LATE], y=LABELS[LATE], outputs=2, warmup=64, memory=30, settings=SMALL
    ),
    # From version 3
    "head-taught": taught(),
    "head-contrast": head(
        80, True, FADING, input_map=lambda: Patches(2, 2, 2, layers=2), settings=SMALL
    ),
    "field-fitted": field(3, fit=True),
    "field-growing": field(None, fit=False),
    "classifier-fitted": estimator(TKernelClassifier, NAMES, 80, fit=True),
    "classifier-warming": estimator(TKernelClassifier, NAMES, 20),
    "regressor-fitted": estimator(TKernelRegressor, Y, 80, fit=True),
    "regressor-warming": estimator(TKernelRegressor, Y[:, 0] + 50, 20),
    "regressor-streaming": estimator(TKernelRegressor, Y[:, 0] + 50, 100),
}

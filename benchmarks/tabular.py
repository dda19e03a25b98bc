"""The estimators, with no settings, against a scaled SVC or SVR on small problems.

python benchmarks/tabular.py [developed-on | set-aside]

The settings rule was developed on the first group. The second was first run once it was done.
"""

import sys

import numpy as np
from common import describe_machine, report, seconds
from sklearn import datasets as sets
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR

from tkernel_torch.estimators import TKernelClassifier, TKernelRegressor


def bundled(load):
    return lambda seed: load(return_X_y=True)


def made(make, *arguments, **settings):
    return lambda seed: make(*arguments, random_state=seed, **settings)


def formula(rows, width, target):
    def make(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(rows, width))
        return x, target(x, rng.normal(size=rows))

    return make


def messy(source):
    """The same problem with columns in wild units, a constant one and a copy."""

    def make(seed):
        x, y = source(seed)
        units = 10.0 ** np.random.default_rng(seed).uniform(-4, 4, x.shape[1])
        return np.c_[(x + 100) * units, np.full(len(x), 7.0), 3 * x[:, 0]], y

    return make


classes = sets.make_classification
GROUPS = {
    "developed-on": {
        "iris": bundled(sets.load_iris),
        "breast cancer": bundled(sets.load_breast_cancer),
        "moons": made(sets.make_moons, 600, noise=0.25),
        "20 features, 5 useful": made(classes, 1500, 20, n_informative=5, flip_y=0.05),
        "wide": made(classes, 300, 500, n_informative=20, n_redundant=60),
        "rare class, messy": messy(made(classes, 3000, 12, n_informative=8, weights=[0.93])),
        "quantiles": made(sets.make_gaussian_quantiles, n_samples=1500, n_features=6),
        "checkerboard": formula(3000, 2, lambda x, e: np.sin(3 * x).prod(1) > 0),
        "diabetes": bundled(sets.load_diabetes),
        "friedman 1": made(sets.make_friedman1, 1000, noise=1),
        "linear": made(sets.make_regression, 400, 40, noise=30),
        "noisy sine": formula(300, 1, lambda x, e: np.sin(3 * x[:, 0]) + 0.4 * e),
    },
    "set-aside": {
        "wine": bundled(sets.load_wine),
        "digits": bundled(sets.load_digits),
        "circles": made(sets.make_circles, 500, noise=0.12, factor=0.6),
        "hastie": made(sets.make_hastie_10_2, 4000),
        "blobs": made(sets.make_blobs, 2000, 5, centers=30, cluster_std=2.5),
        "8 classes, messy": messy(made(classes, 6000, 30, n_informative=12, n_classes=8)),
        "xor in noise": formula(1200, 8, lambda x, e: x[:, 0] * x[:, 1] + 0.2 * e > 0),
        "60 rows": made(classes, 90, 6, n_informative=3),
        "friedman 2": made(sets.make_friedman2, 800, noise=60),
        "friedman 3": made(sets.make_friedman3, 800, noise=0.1),
        "sparse linear": made(sets.make_sparse_uncorrelated, 250),
        "swiss roll": made(sets.make_swiss_roll, 1200, noise=0.8),
        "bump, messy": messy(formula(2500, 5, lambda x, e: np.exp(-(x**2).sum(1) / 3) + 0.05 * e)),
    },
}


def compare(name, source, seed):
    x, y = source(seed)
    labels = y.dtype.kind != "f" or name == "hastie"
    train_x, test_x, train_y, test_y = train_test_split(x, y, test_size=1 / 3, random_state=seed)
    ours = (TKernelClassifier if labels else TKernelRegressor)(random_state=seed)
    svm = SVC() if labels else TransformedTargetRegressor(SVR(), transformer=StandardScaler())
    rival = make_pipeline(StandardScaler(), svm).fit(train_x, train_y)
    time = seconds(lambda: ours.fit(train_x, train_y))
    return ours.score(test_x, test_y), rival.score(test_x, test_y), time, labels


if __name__ == "__main__":
    describe_machine()
    for group in sys.argv[1:] or GROUPS:
        print(f"\n{group}: ours minus the rival's, mean of five splits")
        for name, source in GROUPS[group].items():
            ours, rival, time, labels = np.mean([compare(name, source, s) for s in range(5)], 0)
            score = "accuracy" if labels else "R^2"
            what = f"{name}: {score} {ours:.3f} against {rival:.3f}, in {time:.1f} s"
            report(what, ours - rival, "+.3f", least=-0.02 if labels else -0.05)

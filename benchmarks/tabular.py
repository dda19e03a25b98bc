"""The estimators, with no settings, on tables and toys: beside three rivals.

python benchmarks/tabular.py [developed-on] [set-aside] [large] [toys] [--splits N]

Error is 1 - accuracy or 1 - R^2, plus 0.003. Each method has one thread, but on the large tables.
Boosting and CatBoost run at their defaults, and the SVC or SVR is tuned on training rows.
"""

import argparse
import warnings

import numpy as np
import tables
import torch
from common import describe_machine, report, timed
from sklearn import ensemble, svm
from sklearn.compose import TransformedTargetRegressor
from sklearn.datasets import make_friedman1
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from tkernel_torch import estimators


def ours(classes, seed):
    return (estimators.TKernelClassifier if classes else estimators.TKernelRegressor)(
        random_state=seed
    )


def boosting(classes, seed):
    kinds = ensemble.HistGradientBoostingRegressor, ensemble.HistGradientBoostingClassifier
    return kinds[classes](random_state=seed)


def catboost(classes, seed):
    from catboost import CatBoostClassifier, CatBoostRegressor

    kind = CatBoostClassifier if classes else CatBoostRegressor
    return kind(random_seed=seed, verbose=0, thread_count=1, allow_writing_files=False)


def tuned_svm(classes, seed):
    grid = {"C": [0.3, 3, 30], "gamma": ["scale", 0.003]}
    held = ShuffleSplit(1, test_size=0.3, random_state=seed)
    model = make_pipeline(
        StandardScaler(), GridSearchCV(svm.SVC() if classes else svm.SVR(), grid, cv=held)
    )
    return model if classes else TransformedTargetRegressor(model, transformer=StandardScaler())


def measure(make, data, seed):
    """The error, and the seconds of `fit`."""
    x, y, test_x, test_y = data
    model, took = timed(make(y.dtype.kind != "f", seed).fit, x, y)
    return 1 - model.score(test_x, test_y) + 0.003, took


def small(group, splits, methods=(ours, boosting, catboost, tuned_svm)):
    results = []
    for name in tables.GROUPS[group]:
        runs = [[measure(m, tables.split(name, s), s) for m in methods] for s in range(splits)]
        cells = (
            f"{m.__name__} {e:.3f} in {t:.2f} s"
            for m, (e, t) in zip(methods, np.mean(runs, 0), strict=True)
        )
        print(f"{name}: {', '.join(cells)}", flush=True)
        results += runs
    errors, times = np.transpose(results)
    for i, method in list(enumerate(methods))[1:]:
        ratio = np.exp(np.log(errors[i] / errors[0]).mean())
        report(f"{group}, {method.__name__}: error over ours", ratio, ".3f")
        report(
            f"  total time over our {times[0].sum():.0f} s", times[i].sum() / times[0].sum(), ".2f"
        )


def large(splits):
    for name in "deliveries", "hotel_rates", "diamonds":
        runs = [
            [measure(m, tables.split(name, s, None), s) for m in (ours, boosting)]
            for s in range(splits)
        ]
        (now, took), (theirs, their_time) = np.mean(runs, 0)
        what = f"{name}, whole: points of R^2 behind boosting"
        report(what, 100 * (now - theirs), ".2f")
        report(f"  in {took:.1f} s: times boosting's", took / their_time, ".1f", most=5)


def toys(splits):
    def wave(rng):
        x = rng.random((3000, 1))
        return x, np.sin(20 * np.pi * x[:, 0]), 500

    def checkerboard(rng):
        x = rng.random((5000, 2))
        return x, (8 * x).astype(int).sum(1) % 2, 1000

    def friedman(rng):
        return *make_friedman1(3000, 40, noise=1, random_state=int(rng.integers(99))), 700

    for toy, least in (wave, 0.995), (checkerboard, 0.87), (friedman, 0.85):
        scores = []
        for seed in range(splits):
            x, y, n = toy(np.random.default_rng(seed))
            scores.append(1.003 - measure(ours, (x[:n], y[:n], x[n:], y[n:]), seed)[0])
        report(f"{toy.__name__}: accuracy or R^2", np.mean(scores), ".4f", least=least)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*tables.GROUPS, "large", "toys"])
    parser.add_argument("--splits", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    describe_machine()
    threads = torch.get_num_threads()
    for part in options.parts:
        torch.set_num_threads(count := threads if part == "large" else 1)
        with threadpool_limits(count):
            small(part, options.splits) if part in tables.GROUPS else globals()[part](
                options.splits
            )

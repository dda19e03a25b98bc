"""Streams that change: our targets, and prequential scores against river and Linear + Adam.

python benchmarks/streams.py [recovery] [classes] [steady] [digits] [tables]

It runs on one thread, as river does. Linear + Adam gets the best of three rates on each stream.
"""

import copy
import sys
import tempfile
from functools import partial

import changes
import numpy as np
import online
import sets
import torch
from common import accuracy, describe_machine, report, timed
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import SGDRegressor
from sklearn.metrics import r2_score
from sklearn.preprocessing import StandardScaler

from tkernel_torch import TKernelHead
from tkernel_torch._apps.datasets import load
from tkernel_torch.estimators import TKernelRegressor

BATCH = 16  # of the prequential runs
LEARNERS = {
    "ours": [online.Head],
    "forest": [partial(online.River, kind="forest")],
    "scaler + linear": [partial(online.River, kind="linear")],
    "Linear + Adam": [partial(online.LinearAdam, rate=rate) for rate in (1e-3, 1e-2, 1e-1)],
}


def fed(head, x, y):
    for batch in zip(x.split(256), y.split(256), strict=True):
        head.update(*batch)
    return head


def fed_through_a_file(x, y):
    """A default head that is saved and loaded half way."""
    half = len(y) // 2
    with tempfile.TemporaryDirectory() as folder:
        fed(TKernelHead(), x[:half], y[:half]).save(f"{folder}/head")
        return fed(TKernelHead.load(f"{folder}/head"), x[half:], y[half:])


def score_of(head, x, y):
    return accuracy(head(x).argmax(1), y)


def latest_r2(learn, predict, x, y):
    x, y = x.numpy(), y.numpy()
    for first in range(0, len(x) - 1000, 100):
        learn(x[first : first + 100], y[first : first + 100])
    return r2_score(y[-1000:], predict(x[-1000:]))


def ours_r2(x, y):
    model = TKernelRegressor()
    return latest_r2(model.partial_fit, model.predict, x, y)


def sgd_r2(x, y):
    scaler, model = StandardScaler(), SGDRegressor(random_state=0)
    return latest_r2(
        lambda a, b: model.partial_fit(scaler.partial_fit(a).transform(a), b),
        lambda a: model.predict(scaler.transform(a)),
        x,
        y,
    )


def recovery():
    old, cut = None, changes.BEFORE
    for change in changes.MNIST_CHANGES:
        (x, y), test = changes.changed_mnist(change)
        old = old or fed(TKernelHead(10), x[:cut], y[:cut])
        ours, new = (
            score_of(fed(head, x[cut:], y[cut:]), *test)
            for head in (copy.deepcopy(old), TKernelHead(10))
        )
        report(
            f"{change}, {ours:.2%}: points above a new head", 100 * (ours - new), ".2f", least=-2.5
        )
    report("a flag that wakes up: R^2", ours_r2(*changes.late_flag()), ".3f", least=0.9)
    for spacing in np.geomspace, np.linspace:
        data = changes.growing_scale(spacing=spacing)
        what = f"scale by {spacing.__name__}: R^2, against a scaler and SGDRegressor"
        report(what, ours_r2(*data), ".3f", least=sgd_r2(*data))


def classes():
    embeddings = {"ResNet": sets.resnet_features, "Banking77": sets.banking77}
    for name, target in ("mnist", 0.95), ("fashion", None), ("ResNet", None), ("Banking77", None):
        x, y, *test = embeddings[name]() if name in embeddings else load(name)[1:5]
        x, y = x[y.argsort(stable=True)], y.sort().values
        lda = LinearDiscriminantAnalysis().fit(x, y).score(*test)
        head, took = timed(fed_through_a_file, x, y)
        what = f"{name} sorted by class, in {took:.0f} s; LDA has {lda:.2%}"
        report(what, score_of(head, *test), ".2%", least=lda - 0.04)
        head, took = timed(fed, TKernelHead(int(y.max()) + 1, memory=8192), x, y)
        what = f"  memory=8192, in {took:.0f} s"
        report(what, score_of(head, *test), ".2%", least=target)
        ridge, took = timed(online.accumulated_ridge, x, y)
        report(f"  accumulated ridge, in {took:.0f} s", score_of(ridge, *test), ".2%")


def steady():
    """Rows are drawn with replacement, so the long stream of digits repeats them."""
    for name, (x, y, *test), rows in [
        ("mnist", load("mnist")[1:5], 240_000),
        ("fashion", load("fashion")[1:5], 60_000),
        ("ResNet", sets.resnet_features(), 20_000),
        ("Banking77", sets.banking77(), 10_003),
    ]:
        head, generator = TKernelHead(int(y.max()) + 1), torch.Generator().manual_seed(0)
        for first in range(0, rows, len(x)):
            order = torch.randperm(len(x), generator=generator)[: rows - first]
            took = timed(fed, head, x[order], y[order])[1]
            if first == 0:
                report(f"{name}, one pass in {took:.1f} s", score_of(head, *test), ".2%")
        what = f"  renewals in {rows:,} rows, which end at {score_of(head, *test):.2%}"
        report(what, len(head.renewals), "d", most=0)


def run(learner, x, y):
    batches = zip(x.split(BATCH), y.split(BATCH), strict=True)
    return timed(lambda: torch.cat([learner(*batch) for batch in batches]))


def cell(runs, y):
    """The best run's accuracy or R^2, and its rows a second."""

    def score(guesses):
        return r2_score(y, guesses.nan_to_num()) if y.is_floating_point() else accuracy(guesses, y)

    best, took = max((score(guesses), took) for guesses, took in runs)
    return f"{best:{'.3g' if y.is_floating_point() else '.1%'}} at {len(y) / took:,.0f}"


def digits():
    """Scored on the rows after the change."""
    print("| stream | " + " | ".join(LEARNERS) + " |")
    cut, trained = changes.BEFORE, {}
    for change in changes.MNIST_CHANGES:
        (x, y), cells = changes.changed_mnist(change)[0], []
        for name, makers in LEARNERS.items():
            if name not in trained:
                trained[name] = [make(x, y) for make in makers]
                for learner in trained[name]:
                    run(learner, x[:cut], y[:cut])
            runs = [run(learner, x[cut:], y[cut:]) for learner in copy.deepcopy(trained[name])]
            cells.append(cell(runs, y[cut:]))
        print(f"| MNIST, {change} | " + " | ".join(cells) + " |", flush=True)


def tables():
    """Scored on all but the first batch."""
    print("| stream | " + " | ".join(LEARNERS) + " |")
    ours = {"late flag": changes.late_flag(), "growing scale": changes.growing_scale()}
    for name, (x, y) in (ours | changes.generated() | changes.real()).items():
        cells = []
        for makers in LEARNERS.values():
            runs = [run(make(x, y), x, y) for make in makers]
            cells.append(cell([(guesses[BATCH:], took) for guesses, took in runs], y[BATCH:]))
        print(f"| {name}, {len(x):,} rows | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    describe_machine()
    for part in (recovery, classes, steady, digits, tables):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()

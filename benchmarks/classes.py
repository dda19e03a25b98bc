"""The head on many classes, on few rows a class and on wide features.

TKERNEL_DATA=folder python benchmarks/classes.py [gaussian] [digits] [banking]
    [embeddings] [few] [wide]

Rivals are tuned on held-out training rows, but for Linear + Adam and the few-row ridge, which get
the setting that is best on the test set.
"""

import sys

import numpy as np
import sets
import torch
from common import accuracy, describe_machine, report, timed
from rivals import logistic_regression, nearest_mean, ridge, train_linear
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.svm import SVC

from tkernel_torch import TKernelHead


def ours(x, y, test_x, test_y, seed=0, **arguments):
    """Accuracy, seconds and mean confidence."""
    head = TKernelHead(int(y.max()) + 1, **arguments)
    generator = torch.Generator().manual_seed(seed)
    _, took = timed(head.fit, x, y, generator=generator, progress=False)
    confidence, guesses = head.predict_proba(test_x).max(1)
    return accuracy(guesses, test_y), took, confidence.mean().item()


def gaussian():
    x, y, test_x, test_y = data = sets.gaussian_classes()
    best = accuracy(ridge(x, y)(test_x).argmax(1), test_y)
    linear, allowed = timed(train_linear, x, y, 3e-4)
    score, took, _ = ours(*data)
    print(f"Linear + Adam: {accuracy(linear(test_x).argmax(1), test_y):.1%} in {allowed:.1f} s")
    report(
        f"1,000 Gaussian classes, {score:.1%}: points above ridge",
        100 * (score - best),
        ".1f",
        least=-3,
    )
    report(f"  in {took:.1f} s: share of Linear + Adam's time", took / allowed, ".2f", most=1)


def digits():
    x, y, test_x, test_y = data = sets.three_digits()
    best = max(
        accuracy(train_linear(x, y, rate)(test_x).argmax(1), test_y) for rate in (3e-4, 1e-3, 3e-3)
    )
    score, took, _ = ours(*data)
    report(f"three digits, in {took:.0f} s, against Linear + Adam", score, ".1%", least=best)


def banking():
    data = sets.banking77()
    x, y, test_x, test_y = (part.numpy() for part in data)
    held, runs = np.arange(len(x)) % 5 == 0, [ours(*data, seed) for seed in range(3)]

    def tuned(make, strengths):
        def score(c):
            return make(c).fit(x[~held], y[~held]).score(x[held], y[held])

        return make(max(strengths, key=score)).fit(x, y)

    print("Banking77: " + ", ".join(f"{score:.2%} in {took:.1f} s" for score, took, _ in runs))
    for name, make, strengths in [
        (
            "logistic regression",
            lambda c: LogisticRegression(C=c, max_iter=1000),
            (1, 10, 30, 100, 300, 1000),
        ),
        ("SVC", lambda c: SVC(C=c), (1, 3, 10, 30)),
    ]:
        model, took = timed(tuned, make, strengths)
        report(
            f"  the worst seed, against {name}",
            min(runs)[0],
            ".2%",
            least=model.score(test_x, test_y),
        )
        report(
            "  the slowest seed's seconds, against its tuning",
            max(r[1] for r in runs),
            ".1f",
            most=took,
        )


def embeddings():
    """Banking77 and parts of it, against one fit of a logistic regression that was tuned before."""
    x, y, test_x, test_y = sets.banking77()
    for classes, rows in (77, 10_003), (77, 4000), (50, 6500), (50, 2500):
        kept = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
        kept, tested = kept[y[kept] < classes][:rows], test_y < classes
        data = x[kept], y[kept], test_x[tested], test_y[tested]
        fit, strength = logistic_regression(x[kept].numpy(), y[kept].numpy())
        rival, allowed = timed(fit)
        score, took, _ = np.mean([ours(*data, seed) for seed in range(3)], 0)
        lead = 100 * (score - rival.score(data[2].numpy(), data[3].numpy()))
        what = f"{classes} classes, {len(kept):,} rows, {score:.2%}: points above C = {strength}"
        report(what, lead, ".2f", least=-0.2)
        report(f"  in {took:.1f} s: times its time", took / allowed, ".1f", most=2)


def few():
    for name, (x, y, test_x, test_y) in {
        "Banking77": sets.banking77(),
        "ResNet": sets.resnet_features(1500, 1500),
    }.items():
        for shots in (1, 5, 20):
            rows = []
            for seed in range(3 if name == "Banking77" else 8):
                order = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))
                drawn = torch.cat([order[y[order] == label][:shots] for label in y.unique()])
                a, b, unit = x[drawn], y[drawn], x.var(0).sum().item()
                ridges = [
                    RidgeClassifier(unit * s).fit(a, b).score(test_x, test_y) for s in (0.1, 1, 10)
                ]
                nearest = accuracy(nearest_mean(a, b)(test_x).argmax(1), test_y)
                rows.append([*ours(a, b, test_x, test_y, seed), nearest, *ridges])
            score, _, confidence, *theirs = np.mean(rows, 0)
            report(
                f"{name}, {shots} a class, {score:.1%}: points above the best rival",
                100 * (score - max(theirs)),
                ".1f",
                least=-1,
            )
            report(
                "  confidence, points from accuracy", 100 * abs(confidence - score), ".1f", most=7
            )


def wide():
    x, y, test_x, test_y = data = sets.wide_features()
    score, took, _ = min((ours(*data, effort=0.1) for _ in range(2)), key=lambda run: run[1])
    print(f"nearest class mean: {accuracy(nearest_mean(x, y)(test_x).argmax(1), test_y):.1%}")
    report(f"5,000 x 4,096 at effort 0.1, {score:.1%}: seconds", took, ".1f", most=5)


if __name__ == "__main__":
    describe_machine()
    for part in (gaussian, digits, banking, embeddings, few, wide):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()

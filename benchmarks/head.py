"""The head on ResNet features against logistic regression.

python benchmarks/head.py

Our times include preprocessing and trials. Figures are means of three seeds.
"""

import numpy as np
import torch
from common import accuracy, describe_machine, report, timed
from rivals import logistic_regression
from sets import resnet_features

from tkernel_torch import TKernelHead

SEEDS = range(3)


def fit_head(x, y, seed, effort=1):
    generator = torch.Generator().manual_seed(seed)
    return TKernelHead(10, effort=effort).fit(x, y, generator=generator, progress=False)


def stream_head(x, y):
    head = TKernelHead(10)
    for batch in zip(x.split(256), y.split(256), strict=True):
        head.update(*batch)
    return head


def quality(head, x, y):
    """Accuracy, and the expected calibration error over 15 bins of confidence."""
    confidence, guesses = head.predict_proba(x).max(1)
    bins = (15 * confidence).long().clamp(max=14)
    gaps = torch.zeros(15).index_add(0, bins, confidence - (guesses == y).float())
    return accuracy(guesses, y), gaps.abs().sum().item() / len(y)


def features():
    x, y, test_x, test_y = resnet_features()
    fit, strength = logistic_regression(x.numpy(), y.numpy())
    rows = []
    for seed in SEEDS:
        rival, rival_time = timed(fit)
        head, took = timed(fit_head, x, y, seed)
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
        streamed, stream_time = timed(stream_head, x[order], y[order])
        scores = [quality(h, test_x, test_y)[0] for h in (head, streamed)]
        rows.append(
            (
                accuracy(rival.predict(test_x.numpy()), test_y),
                rival_time,
                *scores,
                took,
                stream_time,
            )
        )
    rival, rival_time, fitted, streamed, took, stream_time = np.mean(rows, 0)
    print(f"\nOn ResNet-18, logistic regression, C = {strength}: {rival:.2%} in {rival_time:.1f} s")
    report(f"fit, {fitted:.2%}: points above it", 100 * (fitted - rival), ".2f", least=1.5)
    report(f"fit, {took:.1f} s: share of its time", took / rival_time, ".2f", most=1)
    report(
        f"one pass, {streamed:.2%} in {stream_time:.1f} s: points above it",
        100 * (streamed - rival),
        ".2f",
        least=0,
    )


if __name__ == "__main__":
    describe_machine()
    features()

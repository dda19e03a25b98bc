"""The head against an MLP, SVC and logistic regression, in accuracy and time. About 20 minutes.

python benchmarks/head.py [images] [features] [order] [--plot FILE]

Our times include preprocessing and trials. Figures are means of three seeds; SVC and logistic
regression are deterministic.
"""

import argparse
import multiprocessing
import time
import warnings

import numpy as np
import torch
from common import describe_machine, race, report
from matplotlib.figure import Figure
from rivals import logistic_regression, resnet_features, run_svc, train_mlp

from tkernel_torch import TKernelHead
from tkernel_torch._apps.datasets import load

SEEDS = range(3)
TARGETS = {"mnist": (0.987, 1 / 5, 48), "fashion": (0.901, 2 / 5, 96)}  # and the SVC's components
TITLES = {"mnist": "MNIST", "fashion": "Fashion-MNIST"}


def timed(job, *arguments):
    start = time.perf_counter()
    return job(*arguments), time.perf_counter() - start


def fit_head(x, y, seed, effort=1):
    generator = torch.Generator().manual_seed(seed)
    return TKernelHead(10, effort=effort).fit(x, y, generator=generator, progress=False)


def stream_head(x, y, head=None):
    head = head or TKernelHead(10)
    for batch in zip(x.split(256), y.split(256), strict=True):
        head.update(*batch)
    return head


def accuracy(guesses, y):
    return (torch.as_tensor(guesses) == y).double().mean().item()


def quality(head, x, y):
    """Accuracy, and the expected calibration error over 15 bins of confidence."""
    confidence, guesses = head.predict_proba(x).max(1)
    bins = (15 * confidence).long().clamp(max=14)
    gaps = torch.zeros(15).index_add(0, bins, confidence - (guesses == y).float())
    return accuracy(guesses, y), gaps.abs().sum().item() / len(y)


def draw(axes, name, curves):
    for method, points in curves.items():
        took, score = np.array([point[:2] for point in points.values()]).T
        (line,) = axes.semilogx(took, 100 * score, "s" if method == "SVC" else "o-", label=method)
        shift, side = ((-2, 7), "right") if method == "TKernelHead" else ((6, -9), "left")
        for label, place in zip(points, line.get_xydata(), strict=True):
            axes.annotate(
                label,
                place,
                shift,
                textcoords="offset points",
                ha=side,
                size=8,
                color=line.get_color(),
            )
    axes.set(title=TITLES[name], xlabel="training time (s)", ylabel="test accuracy (%)")
    axes.margins(0.2, 0.1)
    axes.grid(alpha=0.3)


def images(name, svc, axes):
    _, x, y, test_x, test_y = load(name)
    ours, mlp = {effort: [] for effort in (0.25, 1, 4)}, {epochs: [] for epochs in (2, 5, 20)}
    for seed in SEEDS:
        for effort in (4, 0.25, 1):
            head, took = timed(fit_head, x, y, seed, effort)
            ours[effort].append((took, *quality(head, test_x, test_y)))
        print(head.settings, ours[1][-1], flush=True)
        for epochs, runs in mlp.items():
            predict, took = timed(train_mlp, x, y, epochs, seed)
            runs.append((took, accuracy(predict(test_x), test_y)))
    curves = {
        "TKernelHead": {f"effort {k:g}": np.mean(runs, 0) for k, runs in ours.items()},
        "MLP": {f"{k} epochs": np.mean(runs, 0) for k, runs in mlp.items()},
        "SVC": svc,
    }
    print(f"\n{TITLES[name]}")
    for method, points in curves.items():
        for label, (took, score, *_) in points.items():
            print(f"  {method}, {label}: {score:.2%} in {took:.1f} s")
    draw(axes, name, curves)

    took, score, calibration = curves["TKernelHead"]["effort 1"]
    least, most, _ = TARGETS[name]
    report("accuracy", score, ".2%", least=least)
    report(
        "training time, share of the 20-epoch MLP's",
        took / curves["MLP"]["20 epochs"][0],
        ".2f",
        most=most,
    )
    report("expected calibration error", calibration, ".3f", most=0.03)
    ours = race({"head": lambda: head(test_x)})["head"]
    for label, (*_, theirs) in svc.items():
        report(
            f"prediction in {ours:.2f} s, times as fast as SVC on {label}",
            theirs / ours,
            ".0f",
            least=10,
        )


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


def order():
    """20,000 digits through `update`, in good and bad orders."""
    _, x, y, test_x, test_y = load("mnist")
    x, y = x[:20_000], y[:20_000]
    by_class = y.argsort(stable=True)
    blocks = [by_class[y[by_class] == label] for label in range(10)]
    warnings.filterwarnings("ignore", "The features have drifted")

    def with_memory(refit):
        head, memory = TKernelHead(10), by_class[:0]
        for rows in blocks:
            if refit:
                memory = torch.cat([memory, rows[:200]])
                continue
            old = memory[torch.randint(len(memory), (len(rows),))] if len(memory) else memory
            mixed = torch.cat([rows, old])
            mixed = mixed[torch.randperm(len(mixed))]
            if len(memory):
                head.restart_average()
            stream_head(x[mixed], y[mixed], head)
            memory = torch.cat([memory, rows[:200]])
        return head.fit(x[memory], y[memory], progress=False) if refit else head

    torch.manual_seed(0)
    print("\nA stream of 20,000 digits")
    for label, head in {
        "classes mixed": stream_head(x, y),
        "one class at a time": stream_head(x[by_class], y[by_class]),
        "the same, mixed 1:1 with a memory of 200 a class": with_memory(False),
        "fit on that memory alone": with_memory(True),
        "fit on all rows, sorted": fit_head(x[by_class], y[by_class], 0),
    }.items():
        print(f"  {label}: {quality(head, test_x, test_y)[0]:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["order", "features", "images"])
    parser.add_argument("--plot", default="accuracy-against-time.png")
    options = parser.parse_args()
    describe_machine()
    for part in (order, features):
        if part.__name__ in options.parts:
            part()
    if "images" in options.parts:
        figure = Figure(figsize=(10, 4), layout="constrained", dpi=110)
        jobs = [(name, k) for name, (*_, k) in TARGETS.items()] + [(name, None) for name in TARGETS]
        with multiprocessing.get_context("spawn").Pool(2) as pool:  # an SVC uses only one core
            svcs = dict(zip(jobs, pool.starmap(run_svc, jobs, chunksize=1), strict=True))
        for name, axes in zip(TARGETS, figure.subplots(1, 2), strict=True):
            svc = {
                f"{k} components" if k else "pixels": r for (n, k), r in svcs.items() if n == name
            }
            images(name, svc, axes)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        figure.savefig(options.plot)

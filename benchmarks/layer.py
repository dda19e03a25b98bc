"""`TKernelLayer` at its defaults, beside `nn.Linear` at the best of three learning rates.

python benchmarks/layer.py [features|scratch|text|speed ...] [--seeds N] [--plot FILE]

Accuracies are on test sets, as means over the seeds. The test set picks the rival's rate, which can
only favour the rival.
"""

import argparse
import csv
import os
from functools import partial
from pathlib import Path

import numpy as np
import sets
import torch
from common import accuracy, describe_machine, race, report
from torch import nn
from torch.nn.functional import cross_entropy

from tkernel_torch import TKernelLayer
from tkernel_torch._apps.datasets import load


def train(net, groups, x, y, epochs, batch=64, after_step=lambda: None):
    optimiser = torch.optim.AdamW(groups)
    for _ in range(epochs):
        for rows in torch.randperm(len(y)).split(batch):
            optimiser.zero_grad()
            cross_entropy(net.train()(x[rows]), y[rows]).backward()
            optimiser.step()
            after_step()


@torch.no_grad()
def score(net, x, y):
    return accuracy(torch.cat([net.eval()(part).argmax(1) for part in x.split(500)]), y)


def compare(what, run, rates, lead, seeds):
    """`run(make_last_layer, rate)` gives an accuracy. The layer takes the first rate."""

    def mean(make, rate):
        return np.mean([(torch.manual_seed(seed), run(make, rate))[1] for seed in range(seeds)])

    linear = {rate: mean(nn.Linear, rate) for rate in rates}
    best, ours = max(linear, key=linear.get), mean(TKernelLayer, rates[0])
    what = f"{what}: {ours:.2%} against {linear[best]:.2%} at {best:g}"
    report(what, 100 * (ours - linear[best]), "+.1f", least=lead)


def on_features(data, make, rate, curve=None):
    x, y, test_x, test_y = data
    layer = make(x.shape[1], int(y.max()) + 1)
    watch = (lambda: None) if curve is None else lambda: curve.append(score(layer, test_x, test_y))
    train(layer, [{"params": layer.parameters(), "lr": rate}], x, y, 3, after_step=watch)
    return score(layer, test_x, test_y)


def garment_features():
    x, y, test_x, test_y = sets.resnet_features()
    return x[:10_000], y[:10_000], test_x, test_y


def features(seeds):
    compare(
        "ResNet-18 features", partial(on_features, garment_features()), (1e-3, 3e-3, 1e-2), 3, seeds
    )
    compare("Banking77", partial(on_features, sets.banking77()), (1e-2, 3e-2, 1e-1), 1.5, seeds)


def stock_network():
    """That of PyTorch's MNIST example, up to its last layer."""
    return nn.Sequential(
        *(nn.Conv2d(1, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Dropout(0.25), nn.Flatten(), nn.Linear(9216, 128), nn.ReLU(), nn.Dropout(0.5)),
    ), 128


def batch_norm_network():
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 5, 2, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.BatchNorm1d(64)),
    ), 64


def from_scratch(data, rows, epochs, network, make, rate):
    backbone, width = network()
    net = nn.Sequential(nn.Unflatten(1, (1, 28, 28)), backbone, make(width, 10))
    x, y = data.train_x[:rows], data.train_y[:rows]
    train(net, [{"params": net.parameters(), "lr": rate}], x, y, epochs)
    return score(net, data.test_x[:4000], data.test_y[:4000])


def scratch(seeds):
    rates = 1e-3, 3e-3, 1e-2
    run = partial(from_scratch, load("mnist"), 5000, 1, stock_network)
    compare("the stock MNIST network", run, rates, 0, seeds)
    run = partial(from_scratch, load("fashion"), 20_000, 3, batch_norm_network)
    compare("a CNN that ends in batch norm", run, rates, 0, seeds)


def fine_tuned(steps, make, rate):
    """all-MiniLM-L6-v2 on Banking77, in batches of 16 at 5e-5. `rate` is the last layer's."""
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    name, parts, classes = "sentence-transformers/all-MiniLM-L6-v2", [], {}
    for file in "train.csv", "test.csv":
        with (Path(os.environ["TKERNEL_DATA"]) / "banking77" / file).open(newline="") as lines:
            _, *rows = csv.reader(lines)
        parts.append([(text, classes.setdefault(label, len(classes))) for text, label in rows])
    tokenise = partial(AutoTokenizer.from_pretrained(name), padding=True, return_tensors="pt")
    model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=77).train()
    model.classifier = make(384, 77)
    last = {"params": model.classifier.parameters(), "lr": rate}
    optimiser = torch.optim.AdamW([{"params": model.bert.parameters()}, last], 5e-5, fused=True)

    def outputs(rows):
        texts, labels = zip(*rows, strict=True)
        return model(**tokenise(list(texts))).logits, torch.tensor(labels)

    for batch in torch.randperm(len(parts[0])).split(16)[:steps]:
        optimiser.zero_grad()
        cross_entropy(*outputs([parts[0][i] for i in batch])).backward()
        optimiser.step()
    model.eval()
    test = sorted(parts[1], key=lambda row: len(row[0]))  # which needs the least padding
    with torch.no_grad():
        logits, labels = zip(
            *(outputs(test[i : i + 128]) for i in range(0, len(test), 128)), strict=True
        )
    return accuracy(torch.cat(logits).argmax(1), torch.cat(labels))


def text(seeds):
    compare("fine-tuning, 100 steps", partial(fine_tuned, 100), (5e-5, 1e-3, 1e-2), 25, seeds)


def epoch(seeds):
    compare("fine-tuning, an epoch", partial(fine_tuned, None), (5e-5, 1e-3, 1e-2), None, seeds)


def speed(rounds, device="cpu", count=20):
    """A whole step of 64 rows: forward, loss, backward and AdamW."""

    def steps(make, width, outputs, to_inputs):
        layer = make(width, outputs, device=device)
        x = torch.randn(64, width, device=device, requires_grad=to_inputs)
        y, optimiser = (
            torch.randint(outputs, (64,), device=device),
            torch.optim.AdamW(layer.parameters()),
        )

        def run():
            for _ in range(count):
                optimiser.zero_grad()
                cross_entropy(layer(x), y).backward()
                optimiser.step()

        return run

    for shape in (512, 10), (384, 150), (2048, 1000):
        for to_inputs in False, True:
            jobs = {make: steps(make, *shape, to_inputs) for make in (nn.Linear, TKernelLayer)}
            linear, ours = race(jobs, 3 * rounds, device).values()
            what = f"{shape}{', with input gradients' * to_inputs}: {ours / count * 1e3:.2f} ms"
            report(f"{what}, over nn.Linear's", ours / linear, ".2f", most=3)


def plot(path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained", dpi=110)
    cases = {
        "ResNet-18 features": (garment_features(), 3e-3),
        "Banking77": (sets.banking77(), 3e-2),
    }
    for ax, (name, (data, rate)) in zip(figure.subplots(1, 2), cases.items(), strict=True):
        for make in TKernelLayer, nn.Linear:
            torch.manual_seed(0)
            on_features(data, make, rate, curve := [])
            ax.semilogx(range(1, len(curve) + 1), 100 * np.array(curve), label=make.__name__)
        ax.set(title=name, xlabel="steps of 64 rows", ylabel="test accuracy (%)", ylim=(40, None))
        ax.legend()
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["features", "scratch", "text", "epoch", "speed"]
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    describe_machine()
    for part in options.parts:
        globals()[part](options.seeds)
    if options.plot:
        plot(options.plot)

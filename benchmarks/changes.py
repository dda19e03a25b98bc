"""Streams that change. Each is (x, y) tensors, in order."""

import itertools

import numpy as np
import torch

from tkernel_torch._apps.datasets import load

BEFORE, AFTER = 12_000, 6000
MNIST_CHANGES = {
    "labels shift by one": lambda x, y: (x, (y + 1) % 10),
    "images turn by 90 degrees": lambda x, y: (x.view(-1, 28, 28).rot90(1, (1, 2)).flatten(1), y),
    "pixels times 255": lambda x, y: (255 * x, y),
}


def changed_mnist(change):
    """The stream, and the changed test set."""
    _, x, y, *test = load("mnist")[:5]
    later = MNIST_CHANGES[change](x[BEFORE : BEFORE + AFTER], y[BEFORE : BEFORE + AFTER])
    stream = torch.cat([x[:BEFORE], later[0]]), torch.cat([y[:BEFORE], later[1]])
    return stream, MNIST_CHANGES[change](*test)


def late_flag(seed=0, rows=12_000, silent=2500):
    rng = np.random.default_rng(seed)
    x = np.c_[rng.normal(size=(rows, 2)), rng.integers(2, size=rows) * (np.arange(rows) >= silent)]
    return torch.tensor(x), torch.tensor(x @ [1, -0.5, 4])


def growing_scale(seed=0, spacing=np.geomspace, rows=22_000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 4)) * spacing(1, 100, rows)[:, None]
    return torch.tensor(x), torch.tensor(np.tanh(x[:, :2]).sum(1) + 0.1 * rng.normal(size=rows))


def _from_river(stream, rows=None):
    """Its numeric columns. Labels are numbered as they first appear."""
    pairs = list(itertools.islice(stream, rows))
    names = [name for name, value in pairs[0][0].items() if isinstance(value, int | float)]
    x = torch.tensor([[float(row[name]) for name in names] for row, _ in pairs])
    if stream.task == "Regression":
        return x, torch.tensor([float(y) for _, y in pairs])
    classes = {}
    return x, torch.tensor([classes.setdefault(y, len(classes)) for _, y in pairs])


def _in_phases(phases, rows):
    x, y = [], []
    for phase in phases:
        for row, label in phase.take(rows // len(phases)):
            x.append(list(row.values()))
            y.append(int(label))
    return torch.tensor(x, dtype=torch.float32), torch.tensor(y)


def generated(rows=20_000):
    """River's generators: three with sudden changes, and four with gradual or recurring ones."""
    from river.datasets import synth

    drifting = {
        "Hyperplane": synth.Hyperplane(0, n_drift_features=5, mag_change=0.005),
        "RandomRBFDrift": synth.RandomRBFDrift(0, 0, 4, change_speed=1e-4),
        "LEDDrift": synth.LEDDrift(0, 0.1, irrelevant_features=True, n_drift_features=4),
        "FriedmanDrift": synth.FriedmanDrift("gra", (rows // 3, 2 * rows // 3), seed=0),
    }
    return {
        "SEA": _in_phases([synth.SEA(variant, 0.1, variant) for variant in range(4)], rows),
        "Agrawal": _in_phases([synth.Agrawal(f, f, perturbation=0.05) for f in range(4)], rows),
        "Sine": _in_phases([synth.Sine(f, f) for f in range(4)], rows),
    } | {name: _from_river(stream, rows) for name, stream in drifting.items()}


def real():
    """The streams of one target and numeric columns that ship in river's package."""
    from river import datasets

    names = "Bananas ImageSegments Phishing Shuttle ChickWeights SP500Stocks TrumpApproval"
    return {name: _from_river(getattr(datasets, name)()) for name in names.split()}

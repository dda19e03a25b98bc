"""Holds each candidate of the search against its removal.

TKERNEL_DATA=folder python benchmarks/defaults.py [table|embedding ...]

Only training rows are used: a quarter of them is held out. Each line gives the error and the time
without that part, as ratios to the defaults. A part earns its place where either is above 1.
"""

import sys
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
import sets
import tables
import torch
from common import describe_machine, timed

from tkernel_torch import TKernelHead
from tkernel_torch._auto.search import presets

NAMES = {"table": ["metric", "linear", "quadratic"], "embedding": ["quadratic", "linear", "metric"]}


def held_out(x, y, rows=None, per_class=None):
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    x, y, cut = torch.as_tensor(x)[order].float(), torch.as_tensor(y)[order], len(y) * 3 // 4
    train = torch.arange(cut)[:rows]
    if per_class:
        train = torch.cat([train[y[train] == label][:per_class] for label in y.unique()])
    return x[train], y[train], x[cut:][:3000], y[cut:][:3000]


def table():
    return [held_out(*tables.split(name, 0)[:2]) for name in tables.GROUPS["developed-on"]]


def embedding(per_class=(5, 40)):
    features = sets.banking77()[:2], sets.resnet_features()[:2]
    return [held_out(*data, per_class=count) for data in features for count in per_class]


def measure(x, y, test_x, test_y):
    """1 - accuracy or 1 - R^2, plus 0.003, and the seconds of `fit`."""
    task = "regression" if y.is_floating_point() else "multiclass"
    head = TKernelHead(task=task)
    _, took = timed(head.fit, x, y, generator=torch.Generator().manual_seed(0), progress=False)
    guesses = head.predict(test_x).flatten()
    if task == "regression":
        return ((guesses - test_y).square().mean() / test_y.var()).item() + 0.003, took
    return (guesses != test_y).float().mean().item() + 0.003, took


def without(make_preset, place, *shape):
    preset = make_preset(*shape)
    return preset._replace(candidates=[c for i, c in enumerate(preset.candidates) if i != place])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    describe_machine()
    for part in sys.argv[1:] or NAMES:
        data, preset = globals()[part](), getattr(presets, part)
        base = np.transpose([measure(*case) for case in data])
        for place, name in enumerate(NAMES[part]):
            with patch.object(presets, part, partial(without, preset, place)):
                errors, times = np.transpose([measure(*case) for case in data])
            error, time = np.exp(np.log(errors / base[0]).mean()), times.sum() / base[1].sum()
            print(f"{part}, without {name}: error {error:.3f}, time {time:.2f}", flush=True)

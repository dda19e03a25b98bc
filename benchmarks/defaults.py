"""Holds each candidate, sweep and constant of the search against its removal.

TKERNEL_DATA=folder python benchmarks/defaults.py [table|embedding ...]

Only training rows are used: a quarter of them is held out. Each line gives the error and the time
without that part, as ratios to the defaults, and the most that one set's error rises. A part earns
its place where one of these is clearly above 1.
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
from sklearn.datasets import make_classification, make_friedman1, make_regression

from tkernel_torch import TKernelHead
from tkernel_torch._apps.datasets import load
from tkernel_torch._auto.search import budget, presets, search
from tkernel_torch._auto.training import train

# Each constant, and a value at which it has no effect.
CONSTANTS = [
    (search, "_EPOCHS_BY_ROWS", 0),
    (presets, "_WAVE_WIDTH", 0),
    (presets, "_FEW_AND_MANY", {}),
    (budget, "_MIN_SHARE", 1),
    (train, "_MIN_HARD_SHARE", 1),
]


def held_out(x, y, rows=None, per_class=None):
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    x, y, cut = torch.as_tensor(x)[order].float(), torch.as_tensor(y)[order], len(y) * 3 // 4
    train = torch.arange(cut)[:rows]
    if per_class:
        train = torch.cat([train[y[train] == label][:per_class] for label in y.unique()])
    return x[train], y[train], x[cut:][:3000], y[cut:][:3000]


def table():
    real = [tables.split(name, seed) for name in tables.GROUPS["developed-on"] for seed in (0, 1)]
    unit = np.random.default_rng(0).random((1400, 2))
    wave = unit[:700, :1], np.sin(20 * np.pi * unit[:700, 0])
    checkerboard = unit, (8 * unit).astype(int).sum(1) % 2
    linear = make_classification(
        600, 30, n_informative=20, n_classes=3, n_clusters_per_class=1, random_state=0
    )
    return [held_out(x, y) for x, y, *_ in (*real, wave, checkerboard, linear)]


def embedding(per_class=(5, 20, 400)):
    features = sets.banking77()[:2], sets.resnet_features()[:2]
    cases = [held_out(*data, per_class=count) for data in features for count in per_class]
    x, y = (part[sets.gaussian_classes()[1] < 200] for part in sets.gaussian_classes()[:2])
    linear = make_regression(700, 128, n_informative=128, noise=80, random_state=0)
    friedman = make_friedman1(2000, 129, noise=1, random_state=0)
    spectra = tables.split("meats", 0)[:2]
    pixels = (part[:8000] for part in load("mnist")[1:3])
    return cases + [held_out(*data) for data in ((x, y), linear, friedman, pixels, spectra)]


def measure(x, y, test_x, test_y):
    """1 - accuracy or 1 - R^2, plus 0.003, and the seconds of `fit`."""
    task = "regression" if y.is_floating_point() else "multiclass"
    head = TKernelHead(task=task)
    _, took = timed(head.fit, x, y, generator=torch.Generator().manual_seed(0), progress=False)
    guesses = head.predict(test_x).flatten()
    if task == "regression":
        return ((guesses - test_y).square().mean() / test_y.var()).item() + 0.003, took
    return (guesses != test_y).float().mean().item() + 0.003, took


def without(candidate, name):
    """Without its sweeps of that name, or a second stage's that has "then" in front."""
    if name.startswith("then ") and candidate.then:
        return candidate._replace(then=without(candidate.then, name[5:]))
    return candidate._replace(sweeps=tuple(s for s in candidate.sweeps if s.name != name))


def changes(preset):
    """By name, functions that take a part out of such a preset."""
    for place, one in enumerate(preset.candidates):
        swept = [s.name for s in one.sweeps] + ["then degree", "then scale"] * bool(one.then)
        replacements = {name: partial(without, name=name) for name in swept}
        for name, change in ({"": lambda _: None} | replacements).items():

            def changed(preset, place=place, change=change):
                kept = (change(c) if i == place else c for i, c in enumerate(preset.candidates))
                return preset._replace(candidates=[c for c in kept if c])

            yield f"candidate {place + 1} {name}".strip(), changed
    yield "margin", lambda preset: preset._replace(margin=0)


def ablations(part):
    make = getattr(presets, part)
    for name, change in changes(make(*{"table": (20, True), "embedding": (100, 10, 50)}[part])):
        yield name, patch.object(presets, part, lambda *shape, f=change: f(make(*shape)))
    for module, name, value in CONSTANTS:
        yield name, patch.object(module, name, value)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    describe_machine()
    for part in sys.argv[1:] or ["table", "embedding"]:
        data = globals()[part]()
        for _ in range(2):  # the first pass is slower, while libraries set up each shape
            base = np.transpose([measure(*case) for case in data])
        for name, removed in ablations(part):
            with removed:
                errors, times = np.transpose([measure(*case) for case in data])
            ratios, time = errors / base[0], times.sum() / base[1].sum()
            figures = f"error {np.exp(np.log(ratios).mean()):.3f}, at most {ratios.max():.2f}"
            print(f"{part}, without {name}: {figures}; time {time:.2f}", flush=True)

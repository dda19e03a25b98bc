"""Holds each preset of the search, and each of its candidates, against its removal.

TKERNEL_DATA=folder python benchmarks/defaults.py [table|embedding|one_shot|mapped ...]

Only training rows are used: a quarter of them is held out. Each line gives the error and the time
without that part, as ratios to the defaults. A part earns its place where either is above 1.
"""

import sys
import warnings
from unittest.mock import patch

import numpy as np
import sets
import tables
import torch
from common import describe_machine, timed

from tkernel_torch import TKernelHead
from tkernel_torch._apps.datasets import load
from tkernel_torch._auto.search import presets, search
from tkernel_torch._auto.search.sweep import Candidate
from tkernel_torch.maps import Patches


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


def one_shot():
    return embedding(per_class=(1,))


def mapped():
    images = (load(name)[1:3] for name in ("mnist", "fashion"))
    return [held_out(x.view(-1, 1, 28, 28), y, 4000) for x, y in images]


def measure(x, y, test_x, test_y):
    """1 - accuracy or 1 - R^2, plus 0.003, and the seconds of `fit`."""
    task = "regression" if y.is_floating_point() else "multiclass"
    head = TKernelHead(task=task, input_map=Patches() if x.ndim == 4 else None)
    _, took = timed(head.fit, x, y, generator=torch.Generator().manual_seed(0), progress=False)
    guesses = head.predict(test_x).flatten()
    if task == "regression":
        return ((guesses - test_y).square().mean() / test_y.var()).item() + 0.003, took
    return (guesses != test_y).float().mean().item() + 0.003, took


def removals(preset, stand_in):
    yield "the preset", stand_in
    names = {tuple(c.start.items()): n for n, c in vars(presets).items() if type(c) is Candidate}
    for place, candidate in list(enumerate(preset.candidates))[1:]:
        rest = preset.candidates[:place] + preset.candidates[place + 1 :]
        yield names[tuple(candidate.start.items())], preset._replace(candidates=rest)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    describe_machine()
    for part in sys.argv[1:] or ["table", "embedding", "one_shot", "mapped"]:
        data, preset = globals()[part](), getattr(presets, part.upper())
        base = np.transpose([measure(*case) for case in data])
        stand_in = presets.TABLE if part == "embedding" else presets.EMBEDDING
        for name, changed in removals(preset, stand_in):
            with patch.object(search, part.upper(), changed):
                errors, times = np.transpose([measure(*case) for case in data])
            error, time = np.exp(np.log(errors / base[0]).mean()), times.sum() / base[1].sum()
            print(f"{part}, without {name}: error {error:.3f}, time {time:.2f}", flush=True)

"""`tkernel train` against a small CNN, an MLP, an SVC and ridge on its patches.

python benchmarks/images.py [mnist] [fashion] [--device DEV] [--rival-seeds N] [--plot FILE]

Our figures are means of three seeds, but with augmentation. Our times include the map and the
trials. The CNN takes most of the time: with one seed, all takes about 60 of its epochs. It
is timed in float32 and under bfloat16 autocast on a part of the images, and runs in the faster.
"""

import argparse
import json
import subprocess
import sys
from functools import partial

import numpy as np
import torch
from cnn import train_cnn
from common import accuracy, describe_machine, race, report, timed
from figures import accuracy_against_time
from rivals import ridge, run_svc, train_mlp

from tkernel_torch._apps.datasets import load
from tkernel_torch.maps import Patches

RUNS = {
    "effort 0.1": ["--effort", "0.1"],
    "default": [],
    "effort 12, augmented": ["--effort", "12", "--augment"],
}
# The title, the CNN's epochs, the SVC's components, and each run's target.
SETS = {
    "mnist": ("MNIST", (1, 5), 48, (0.993, 0.995, 0.997)),
    "fashion": ("Fashion-MNIST", (2, 10), 96, (0.92, 0.938, 0.945)),
}
TIME_SHARES = {"mnist": (1 / 15, 1 / 6, None), "fashion": (1 / 15, 1 / 6, 1)}
COMMAND = """
import sys; from common import peak_bytes; from tkernel_torch._apps.cli import main
main(sys.argv[1:]); print(peak_bytes())
"""


def command(name, flags, seed, device):
    """Time, accuracy and peak memory of `tkernel train`, in a process of its own."""
    arguments = ["train", name, *flags, f"--seed={seed}", f"--device={device}", "--json"]
    done = subprocess.run(
        [sys.executable, "-c", COMMAND, *arguments],
        capture_output=True,
        check=True,
        cwd=sys.path[0],
    )
    result, peak = map(json.loads, done.stdout.splitlines())
    return result["train_seconds"], result["accuracy"], peak


def compare(name, device, rival_seeds):
    """{method: {label: (seconds, accuracy, ...)}}"""
    _, epochs, components, targets = SETS[name]
    data = load(name)
    x, y, test_x = data.train_x.to(device), data.train_y.to(device), data.test_x.to(device)
    images, test_images = (rows.view(-1, *data.preprocessing.shape) for rows in (x, test_x))

    def rival(train, test, *arguments, **options):
        runs = [
            timed(train, *arguments, seed, device=device, **options) for seed in range(rival_seeds)
        ]
        return np.mean([(took, accuracy(f(test), data.test_y)) for f, took in runs], 0)

    def ours(label):
        return np.mean(
            [
                command(name, RUNS[label], seed, device)
                for seed in range(1 if "--augment" in RUNS[label] else 3)
            ],
            0,
        )

    def on_patches(images, y, _):
        patches = Patches().to(device).fit(images)
        predict = ridge(patches(images), y)
        return lambda test: predict(patches(test)).argmax(1)

    trial = {
        on: partial(train_cnn, images[:2048], y[:2048], 1, 0, autocast=on) for on in (False, True)
    }
    times = race(trial, 2, device)
    print(f"the CNN under autocast takes {times[True] / times[False]:.2f} of its time in float32")
    fastest_cnn = partial(train_cnn, autocast=min(times, key=times.get))

    # Each of ours runs next to the CNN that it is timed against.
    cnn = {
        f"{epochs[0]} epoch{'s' * (epochs[0] > 1)}": rival(
            fastest_cnn, test_images, images, y, epochs[0]
        )
    }
    head = {"effort 0.1": ours("effort 0.1")}
    plain = cnn[f"{epochs[1]} epochs"] = rival(fastest_cnn, test_images, images, y, epochs[1])
    head |= {label: ours(label) for label in RUNS if label not in head}
    curves = {
        "tkernel train": head,
        "CNN": cnn,
        "ridge on patches": {"": rival(on_patches, test_images, images, y)},
        "tkernel on pixels": {"": command(name, ["--recipe", "pixels"], 0, device)},
        "MLP, 5 epochs": {"": rival(train_mlp, test_x, x, y, 5)},
        "SVC with PCA": {"": run_svc(name, components)},
    }
    print(name, curves, flush=True)
    limits = zip(targets, TIME_SHARES[name], strict=True)
    for (label, (took, score, _)), (least, most) in zip(head.items(), limits, strict=True):
        report(f"{name}, {label}: accuracy", score, ".2%", least=least)
        report(f"{name}, {label}: share of the CNN's time", took / plain[0], ".3f", most=most)
    report(f"{name}, default: peak memory, GB", head["default"][2] / 1e9, ".2f", most=1.3)
    return curves


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SETS))
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--rival-seeds", type=int, default=1)
    parser.add_argument("--plot", default="accuracy-against-time.png")
    options = parser.parse_args()
    describe_machine(options.device)
    results = {name: compare(name, options.device, options.rival_seeds) for name in options.names}
    for name, curves in results.items():
        for method, points in curves.items():
            for label, (took, score, *_) in points.items():
                print(f"{name} | {method} | {label} | {score:.2%} in {took:.1f} s")
    accuracy_against_time({SETS[name][0]: curves for name, curves in results.items()}, options.plot)

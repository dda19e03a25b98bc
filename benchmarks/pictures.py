"""Images as people hold them: in colour, in a torchvision `Dataset`, and drawn dark on white.

python benchmarks/pictures.py [colour] [dataset] [drawn]
"""

import contextlib
import gzip
import io
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from common import accuracy, describe_machine, released, report, seconds, timed
from PIL import Image
from sets import coloured_garments
from torch.utils.data import Subset
from torchvision import datasets, transforms

from tkernel_torch import TKernelHead
from tkernel_torch._apps.cli import main
from tkernel_torch._apps.datasets import load
from tkernel_torch._data.datasets import as_fit_arguments
from tkernel_torch.maps import Patches


def colour(seeds=10):
    heads = {
        "today": lambda: TKernelHead(10, input_map=Patches()),
        "release": lambda: released().TKernelHead(10, input_map=released(".maps").Patches()),
    }
    for rows in 3000, 30_000:
        x, y, test_x, test_y = coloured_garments(rows)

        def run(build, seed, x=x, y=y, test_x=test_x, test_y=test_y):
            generator = torch.Generator().manual_seed(seed)
            head, took = timed(build().fit, x, y, generator=generator, progress=False)
            return accuracy(head(test_x).argmax(1), test_y), took

        runs = np.array([[run(build, seed) for build in heads.values()] for seed in range(seeds)])
        for name, (score, took) in zip(heads, runs.mean(0), strict=True):
            report(f"{rows:,} colour images, {name}, in {took:.1f} s", score, ".2%")
        gaps = runs[:, 0, 0] - runs[:, 1, 0]
        report("  the gap's standard error", gaps.std(ddof=1) / seeds**0.5, ".2%")


def dataset():
    """From the files in `TKERNEL_DATA`, which torchvision wants unzipped."""
    with tempfile.TemporaryDirectory() as root:
        (raw := Path(root, "MNIST/raw")).mkdir(parents=True)
        for path in Path(os.environ["TKERNEL_DATA"], "MNIST/raw").glob("*.gz"):
            (raw / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
        data = datasets.MNIST(root, transform=transforms.ToTensor())
    (x, y), reading = timed(as_fit_arguments, data, None)
    learning = seconds(lambda: TKernelHead(input_map=Patches()).fit(x, y, progress=False))
    report(
        f"reading MNIST, as a share of {learning:.1f} s of learning",
        reading / learning,
        ".2f",
        most=1,
    )
    items = Subset(Subset(data, range(len(data))), range(len(data)))  # which hides what it is
    reading = seconds(lambda: list(as_fit_arguments(items, None)[0]))
    report("the same, image by image as for any other data set", reading / learning, ".2f")


def drawn(count=200):
    data = load("mnist")
    with tempfile.TemporaryDirectory() as root:
        model = f"{root}/model"
        main(["train", "mnist", "--save", model])
        for name in "light on black", "dark on white":
            (folder := Path(root, name)).mkdir()
            for i, row in enumerate(data.test_x[:count]):
                pixels = 255 * (1 - row if name == "dark on white" else row).view(28, 28)
                Image.fromarray(pixels.byte().numpy()).resize((280, 280)).save(
                    folder / f"{i:04}.png"
                )
            with contextlib.redirect_stdout(io.StringIO()) as out:
                main(["predict", model, str(folder), "--json"])
            rows = json.loads(out.getvalue())["predictions"]
            right = torch.tensor([int(row["label"]) for row in rows]) == data.test_y[:count]
            flagged = torch.tensor([row["familiarity"] < 0.01 for row in rows])
            report(f"{name}, 280 x 280: right", right.double().mean().item(), ".1%")
            report(f"{name}, 280 x 280: flagged", flagged.double().mean().item(), ".1%")


if __name__ == "__main__":
    describe_machine()
    for job in sys.argv[1:] or ["colour", "dataset", "drawn"]:
        globals()[job]()

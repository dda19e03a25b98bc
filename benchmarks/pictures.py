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
from cnn import train_cnn
from common import accuracy, describe_machine, report, seconds, timed
from PIL import Image
from sets import coloured_garments
from torch.utils.data import Subset
from torchvision import datasets, transforms

from tkernel_torch import TKernelHead
from tkernel_torch._apps.cli import main
from tkernel_torch._apps.datasets import load
from tkernel_torch._data.datasets import as_fit_arguments
from tkernel_torch.maps import Patches


def colour():
    for rows in 3000, 30_000:
        x, y, test_x, test_y = coloured_garments(rows, 5000)
        head, took = timed(TKernelHead(10, input_map=Patches()).fit, x, y, progress=False)
        report(
            f"{rows:,} colour images in {took:.1f} s", accuracy(head.predict(test_x), test_y), ".2%"
        )
        cnn, took = timed(train_cnn, x, y, 150_000 // max(rows, 7500), 0)
        report(f"  the CNN in {took:.1f} s", accuracy(cnn(test_x), test_y), ".2%")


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


def drawn(count=1000):
    """Test images, enlarged and dark on a white sheet, at a random place."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as root:
        main(["train", "mnist", "--save", model := f"{root}/model"])
        for name in "mnist", "fashion":
            data = load(name)
            for i, (row, label) in enumerate(zip(data.test_x[:count], data.test_y, strict=False)):
                side, sheet = rng.integers(100, 220), Image.new("L", (400, 300), 255)
                image = Image.fromarray((255 * (1 - row)).view(28, 28).byte().numpy())
                sheet.paste(
                    image.resize((side, side)), (rng.integers(400 - side), rng.integers(300 - side))
                )
                (folder := Path(root, name, str(label.item()))).mkdir(parents=True, exist_ok=True)
                sheet.save(folder / f"{i}.png")
            with contextlib.redirect_stdout(io.StringIO()) as out:
                main(["predict", model, f"{root}/{name}", "--json"])
            result = json.loads(out.getvalue())
            unfamiliar = np.mean([row["probability"] is None for row in result["predictions"]])
            report(f"{name}: unfamiliar", unfamiliar, ".1%")
            if name == "mnist":
                report("  right", result["accuracy"], ".1%", least=0.97)


if __name__ == "__main__":
    torch.manual_seed(0)
    describe_machine()
    for job in sys.argv[1:] or ["colour", "dataset", "drawn"]:
        globals()[job]()

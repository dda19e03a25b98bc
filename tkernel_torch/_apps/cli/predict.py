"""`tkernel predict`: the classes of picture files, by a model that `train` has saved."""

import math
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from torch import Tensor

from ..._auto.diagnostics.mismatch import is_inverted
from ..._auto.head import TKernelHead
from ..._sgd.model import TKernelSGD
from ..._storage import files
from ..._storage.model import engine_of
from ..devices import default_device
from ..pictures import Preprocessing, pictures_in
from . import arguments

_UNFAMILIAR = 0.01
_MOST_FLAGGED = 20  # files that get a line of their own


def add_command(commands: Any) -> ArgumentParser:
    parser: ArgumentParser = commands.add_parser("predict", help="classify picture files")
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from tkernel train --save")
    add("paths", nargs="+", type=Path, metavar="PATH", help="pictures, or folders of them")
    add("--device", type=arguments.device, metavar="DEV", help="default: cuda if it works")
    return parser


def run(options: Namespace) -> arguments.Outcome:
    device, paths = options.device or default_device(), list[Path]()
    for path in options.paths:
        if not (found := pictures_in(path) if path.is_dir() else [path] * path.exists()):
            raise ValueError(f"There is no picture at {path}. Name a picture, or a folder of them.")
        paths += found
    kind, preprocessing = files.read_note(options.model, "pictures", Preprocessing.read)
    labels: Any
    chances = shares = [None] * len(paths)
    if kind == "TKernelHead" and preprocessing is not None:
        head = TKernelHead.load(options.model, device=device)
        x = preprocessing.reader(device)(paths)
        best = head(x).softmax(1).max(1)
        labels = [(head.classes or ())[i] for i in best.indices.tolist()]
        chances = best.values.tolist()
        if len(engine_of(head).predictor.stats.reference):
            shares = head.familiarity(x).tolist()
            _flag(head, x, paths, shares, preprocessing)
    elif kind == "TKernelSGD":
        model = TKernelSGD.load(options.model, device=device)
        x = _square_and_grey(model, options.model).reader(device)(paths)
        labels = [str(i) for i in model(x.flatten(1)).argmax(1).tolist()]
    else:
        raise _not_from_train(options.model)
    keys = "file", "label", "probability", "familiarity"
    rows = zip(map(str, paths), labels, chances, shares, strict=True)
    return {"predictions": [dict(zip(keys, row, strict=True)) for row in rows]}, []


def _not_from_train(path: str) -> ValueError:
    return ValueError(
        f"{path} does not say how to prepare pictures. Use a file from tkernel train --save, or "
        "load this one in Python."
    )


def _square_and_grey(model: TKernelSGD, path: str) -> Preprocessing:
    """Files of format versions 1 and 2 record nothing, but are all of such images."""
    if model.in_features not in (64, 784) or model.out_features != 10:
        raise _not_from_train(path)
    side = math.isqrt(model.in_features or 0)
    return Preprocessing((1, side, side))


def _flag(
    head: TKernelHead, x: Tensor, paths: list[Path], shares: list[Any], preprocessing: Preprocessing
) -> None:
    strange = [row for row, share in enumerate(shares) if share < _UNFAMILIAR]
    for row in strange[:_MOST_FLAGGED]:
        cause = "It may show none of the classes, or be framed or lit in another way."
        if preprocessing.shape and is_inverted(x[row].view(1, -1), engine_of(head).predictor.stats):
            cause = "It is probably inverted: swap its dark and light."
        print(f"{paths[row]} is unfamiliar, so its label means little. {cause}", file=sys.stderr)
    if len(strange) > _MOST_FLAGGED:
        print(f"{len(strange) - _MOST_FLAGGED:,} more are unfamiliar.", file=sys.stderr)


def describe(result: dict[str, Any]) -> str:
    def line(file: str, label: str, probability: float | None, familiarity: float | None) -> str:
        parts = [label] + ([] if probability is None else [f"probability {probability:.1%}"])
        parts += [] if familiarity is None else [f"familiarity {familiarity:.2f}"]
        return f"{file}: {', '.join(parts)}"

    return "\n".join(line(**row) for row in result["predictions"])

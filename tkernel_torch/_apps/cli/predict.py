"""`tkernel predict`: the classes of picture files, by a saved model."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._auto.diagnostics.input_stats import InputStats
from ..._auto.head import TKernelHead
from ..._sgd.model import TKernelSGD
from ..._storage import files
from ..._storage.model import engine_of
from ..._torch.checks import checked
from ..devices import default_device
from ..pictures import Preprocessing, name_of, pictures_in
from . import arguments

_UNFAMILIAR, _FAMILIAR_IF_ADJUSTED = 0.01, 0.02  # a picture that has had several tries needs more
_DETAIL = 1024  # pixels along a side, at which an unfamiliar picture's ink is looked for


class _Answer(NamedTuple):
    label: str
    probability: float | None = None
    familiarity: Any = None  # a share, or None if the model cannot tell
    adjusted: Sequence[str] = ()  # what was done to the picture


def add_command(commands: Any) -> ArgumentParser:
    parser: ArgumentParser = commands.add_parser("predict", help="classify picture files")
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from tkernel train --save, or a head of images")
    add("paths", nargs="+", type=Path, metavar="PATH", help="pictures, or folders of them")
    add("--device", type=arguments.device, metavar="DEV", help="default: cuda if it works")
    return parser


def run(options: Namespace) -> arguments.Outcome:
    device, paths, folders = options.device or default_device(), list[Path](), list[str]()
    for path in options.paths:
        if not (found := pictures_in(path) if path.is_dir() else [path] * path.exists()):
            raise ValueError(f"There is no picture at {path}. Name a picture, or a folder of them.")
        paths += found
        folders += [name_of(Path(*file.relative_to(path).parts[:1])) for file in found]
    kind, preprocessing = files.read_note(options.model, "pictures", Preprocessing.read)
    if kind == "TKernelHead":
        classifier = _Classifier(TKernelHead.load(options.model, device=device), preprocessing)
        answers, classes = classifier.answers(paths, device), classifier.classes
    else:  # files of format versions 1 and 2 record nothing, but are all of square, grey images
        model = TKernelSGD.load(options.model, device=device)
        if model.in_features not in (64, 784) or model.out_features != 10:
            raise _no_image_model()
        side, classes = math.isqrt(model.in_features or 0), list("0123456789")
        x = Preprocessing((1, side, side)).reader(device)(paths)
        answers = [_Answer(classes[i]) for i in model(x.flatten(1)).argmax(1).tolist()]
    rows = [{"file": str(path)} | a._asdict() for path, a in zip(paths, answers, strict=True)]
    right = [answer.label == name for answer, name in zip(answers, folders, strict=True)]
    score = {"accuracy": sum(right) / len(right)} if set(folders) <= set(classes) else {}
    return {"predictions": rows, **score}, []


def _no_image_model() -> ValueError:
    return ValueError(
        "The model does not say how to prepare pictures. Use a file from tkernel train --save, or "
        "a head that has learned classes of images."
    )


def _image_shape(stats: InputStats) -> tuple[tuple[int, ...], bool]:
    """The (C, H, W) of a head's training images, and whether their channels came last."""
    shape, side = stats.row_shape, math.isqrt(math.prod(stats.row_shape))
    if shape == (side**2,) and side >= 8:
        shape = side, side
    shape = (1, *shape) if len(shape) == 2 else shape
    if len(shape) != 3 or not {shape[0], shape[2]} & {1, 3}:
        raise _no_image_model()
    return (shape, False) if shape[0] in (1, 3) else ((shape[2], *shape[:2]), True)


class _Classifier:
    """A head, behind pictures that are (n, C, H, W) from 0 to 1, or a backbone's features."""

    def __init__(self, head: TKernelHead, preprocessing: Preprocessing | None) -> None:
        engine = engine_of(head)
        if not engine.options.task.is_multiclass:
            raise _no_image_model()
        self._head, self._stats = head, engine.predictor.stats
        self.classes = list(head.classes or map(str, range(head.model.out_features)))
        self._channels_last, self._low, self._span = False, torch.zeros(()), torch.ones(())
        if preprocessing is None:  # it was saved from Python, and may have any range
            shape, self._channels_last = _image_shape(self._stats)
            preprocessing = Preprocessing(shape)
        self._preprocessing = preprocessing
        if preprocessing.shape and self._stats.rows:
            low, high = self._as_images(self._stats.bounds).flatten(2)
            if low.min() < 0 or high.max() > 1:
                self._low = low.amin(1).view(-1, 1, 1)
                self._span = (high.amax(1).view(-1, 1, 1) - self._low).clamp(min=1e-30)

    def _as_images(self, rows: Tensor) -> Tensor:
        channels, *sides = self._preprocessing.shape
        if self._channels_last:
            return rows.view(-1, *sides, channels).movedim(3, 1)
        return rows.view(-1, channels, *sides)

    def _answer(self, x: Tensor) -> list[_Answer]:
        x = x * self._span + self._low
        x = (x.movedim(1, 3) if self._channels_last else x).reshape(len(x), *self._stats.row_shape)
        logits = checked(lambda: self._head(x), validate=False)  # a dim picture is only unfamiliar
        chances, best = logits[:, : len(self.classes)].softmax(1).max(1)
        shares: Any = [None] * len(x)
        if len(self._stats.reference):
            shares = self._head.familiarity(x).tolist()
        found = zip(best.tolist(), chances.tolist(), shares, strict=True)
        return [_Answer(self.classes[i], None if _is_unfamiliar(s) else p, s) for i, p, s in found]

    def answers(self, paths: list[Path], device: torch.device) -> list[_Answer]:
        """An unfamiliar picture is also tried inverted and cropped. The most familiar counts."""
        from ..framing import Framing

        preprocessing = self._preprocessing
        answers = self._answer(preprocessing.reader(device)(paths))
        if not preprocessing.shape:
            return answers
        mean = (self._as_images(self._stats.moments[0]) - self._low) / self._span
        framing = Framing.of(mean[0].movedim(0, 2).numpy())
        for row in [row for row, a in enumerate(answers) if _is_unfamiliar(a.familiarity)]:
            image = preprocessing.opened(paths[row], _DETAIL)
            image.thumbnail((_DETAIL, _DETAIL))
            pixels = np.asarray(image.convert("L" if preprocessing.shape[0] == 1 else "RGB"))
            for changes, variant in framing.variants(np.atleast_3d(pixels) / np.float32(255)):
                (new,) = self._answer(torch.from_numpy(variant).float().movedim(2, 0)[None])
                if new.familiarity >= max(_FAMILIAR_IF_ADJUSTED, answers[row].familiarity):
                    answers[row] = new._replace(adjusted=changes)
        return answers


def _is_unfamiliar(share: float | None) -> bool:
    return share is not None and share < _UNFAMILIAR


def describe(result: dict[str, Any]) -> str:
    def line(file: str, **answer: Any) -> str:
        label, probability, familiarity, adjusted = _Answer(**answer)
        if _is_unfamiliar(familiarity):
            return f"{file}: unfamiliar; it may show none of the classes (the nearest is {label})"
        parts = [label] + ([] if probability is None else [f"probability {probability:.1%}"])
        parts += [] if familiarity is None else [f"familiarity {familiarity:.2f}"]
        return f"{file}: {', '.join([*parts, *adjusted])}"

    total = [f"accuracy {result['accuracy']:.2%}"] if "accuracy" in result else []
    return "\n".join([line(**row) for row in result["predictions"]] + total)

"""`tkernel train`: one image set, start to finish."""

import sys
from argparse import ArgumentParser, Namespace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from ..._auto.head import TKernelHead
from ..._math.products import PRECISIONS
from ..._sgd.model import TKernelSGD
from ..._storage.model import save_with_notes
from ..._torch.checks import checked
from ..._torch.display import clock
from .. import datasets, folders, recipes
from ..augment import choose_augmentation
from ..devices import default_device, uploaded
from . import arguments


def add_command(commands: Any) -> ArgumentParser:
    parser: ArgumentParser = commands.add_parser("train", help="train a classifier on an image set")
    add = parser.add_argument
    add(
        "dataset",
        nargs="?",
        type=arguments.image_set,
        metavar="mnist|fashion|digits|FOLDER",
        help="a FOLDER has a sub-folder for each class, or IDX files; default: mnist if at hand, "
        "else digits",
    )
    add("--backbone", metavar="NAME", help="a pretrained timm model, such as resnet18.a1_in1k")
    add(
        "--recipe",
        choices=["best", "pixels", "paper"],
        default="best",
        help="a head on patch features (default) or on pixels, or the paper's settings",
    )
    add(
        "--augment",
        action="store_true",
        help="also learn distorted and, if that helps, mirrored images",
    )
    add(
        "--effort",
        type=arguments.factor,
        metavar="X",
        help="spend about X times as long, for more accuracy",
    )
    add(
        "--precision",
        choices=PRECISIONS,
        help="of the large products, where the hardware is faster so; default: medium, but highest "
        "for the paper's recipe",
    )
    add("--samples", type=arguments.positive, metavar="N", help="steps to take, not distinct rows")
    add("--seed", type=arguments.seed, default=0, metavar="N")
    add("--data-dir", metavar="DIR", help="default: $TKERNEL_DATA, then your cache folder")
    add("--device", type=arguments.device, metavar="DEV", help="default: cuda if it works")
    add(
        "--save",
        type=arguments.output_file,
        metavar="FILE",
        help="save the model, for tkernel predict or TKernelHead.load",
    )
    add("--plot", type=arguments.figure_file, metavar="FILE", help="draw the curve and the errors")
    return parser


def run(options: Namespace) -> arguments.Outcome:
    if options.recipe == "paper" and options.effort is not None:
        raise ValueError("--effort belongs to --recipe best. For the paper's, use --samples.")
    if options.recipe != "best" and options.augment:
        raise ValueError("--augment belongs to --recipe best. Drop one of them.")
    own = isinstance(options.dataset, Path)
    if options.backbone and (not own or options.recipe != "best" or options.augment):
        raise ValueError("--backbone needs a FOLDER of pictures, and no --recipe or --augment.")
    if options.save and options.plot and options.save.resolve() == options.plot.resolve():
        raise ValueError("--save and --plot name the same file. Give each its own.")
    for flag, package in ("save", "safetensors"), ("plot", "matplotlib"), ("backbone", "timm"):
        if getattr(options, flag):  # now, so that a missing one costs no training
            import_module(package)
    device = options.device or default_device()
    data: datasets.DataSet | folders.FolderDataSet
    if own:
        data = folders.load(options.dataset, options.backbone, device, options.seed)
    else:
        data = datasets.load(options.dataset, options.data_dir)
    steps = "" if options.samples is None else f"for {options.samples:,} samples, drawn "
    source = f"{'from' if steps else 'on'} {len(data.train_x):,} {data.name} images"
    print(f"Training {steps}{source}, on {device}.", file=sys.stderr)

    def test(model: nn.Module) -> tuple[torch.Tensor, float]:
        # Unchecked, since a test picture may be dimmer than any that a head has learned.
        outputs = checked(lambda: model(data.test_x), validate=False).cpu()
        return outputs, (outputs.argmax(1) == data.test_y).double().mean().item()

    curve: list[tuple[float, float]] = []
    start, due = clock(device), 0.0

    def callback(model: TKernelSGD) -> None:
        nonlocal start, due
        if options.plot and model.samples_seen >= due:
            seconds = clock(device) - start
            curve.append((seconds, test(model)[1]))
            start, due = (clock(device) - seconds, 1.5 * model.samples_seen)  # testing is not timed

    head: TKernelHead | None = None
    are_bytes = data.name != "digits" and not options.backbone
    x, y = uploaded(data.train_x, device, are_bytes=are_bytes), data.train_y
    if options.recipe == "paper":
        model = recipes.train_paper(
            x,
            y,
            options.samples or recipes.PAPER_STEPS,
            options.seed,
            callback,
            options.precision or "highest",
            len(data.class_names),
            device,
        )
    else:
        effort, patches, augmentation = options.effort or 1.0, None, None
        if options.recipe == "best" and not options.backbone:
            x = x.view(-1, *data.preprocessing.shape)
            patches = recipes.patches_for(effort, x, y)
        if options.augment:
            augmentation = choose_augmentation(x, y, options.seed)
            print(f"Held-out training images chose {augmentation}.", file=sys.stderr)
        head = recipes.train_head(
            x,
            y,
            data.class_names,
            patches,
            options.samples,
            effort,
            options.seed,
            callback,
            options.precision or "medium",
            augmentation,
            device,
        )
        print(f"The head: {head.extra_repr()}.", file=sys.stderr)
        model = head.model
    seconds = clock(device) - start
    outputs, accuracy = test(model if head is None else head)
    # The paper's model is not calibrated, but its values estimate probabilities.
    chances = outputs.clamp(0, 1) if head is None else outputs.softmax(1)
    result: dict[str, Any] = {
        "dataset": data.name,
        "accuracy": accuracy,
        "train_seconds": seconds,
        "samples": model.samples_seen,
        "degree": model.degree,
        "train_size": len(data.train_x),
        "test_size": len(data.test_x),
    } | _errors(data, outputs.argmax(1), chances.amax(1))

    def plot() -> None:
        from ..plots import MISTAKES, training_report

        points = [*curve, (seconds, accuracy)]
        images = data.test_x.view(-1, *data.preprocessing.shape) if not options.backbone else None
        shown = result["mistakes"][:MISTAKES]
        pictures = [
            np.asarray(data.preprocessing.opened(Path(m["file"]), 128))
            if images is None
            else images[m["index"]]
            for m in shown
        ]
        figure = training_report(
            data.name, points, data.test_y, outputs.argmax(1), data.class_names, shown, pictures
        )
        try:
            figure.savefig(options.plot)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(options.plot)) from error

    def save() -> None:
        saved = head or recipes.paper_head(model, x, y, data.class_names, options.seed)
        save_with_notes(saved, options.save, {"pictures": data.preprocessing._asdict()}, model)

    return result, [save] * bool(options.save) + [plot] * bool(options.plot)


def _errors(
    data: datasets.DataSet | folders.FolderDataSet, guesses: torch.Tensor, chances: torch.Tensor
) -> dict[str, Any]:
    """Each tested class's accuracy, and the wrong answers, the most confident first."""
    y, names, files = data.test_y, data.class_names, getattr(data, "files", ())
    wrong, sizes = (guesses != y).nonzero()[:, 0], y.bincount(minlength=len(names)).tolist()
    missed = y[wrong].bincount(minlength=len(names)).tolist()
    mistakes = [
        {"index": i}
        | ({"file": str(files[i])} if files else {})
        | {"label": names[y[i]], "predicted": names[guesses[i]], "probability": chances[i].item()}
        for i in wrong[chances[wrong].argsort(descending=True, stable=True)].tolist()
    ]
    per_class = {name: 1 - m / n for name, m, n in zip(names, missed, sizes, strict=True) if n}
    return {"per_class": per_class, "mistakes": mistakes}


def describe(result: dict[str, Any]) -> str:
    return (
        "{dataset}: {accuracy:.2%} accuracy on {test_size:,} test images, after "
        "{train_seconds:.1f} s of training ({samples:,} steps, degree {degree})"
    ).format(**result)

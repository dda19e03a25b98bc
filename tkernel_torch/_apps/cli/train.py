"""`tkernel train`: one image set, start to finish."""

import sys
from argparse import ArgumentParser, Namespace
from importlib import import_module
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..._auto.head import TKernelHead
from ..._data.samples import Samples
from ..._math.products import PRECISIONS
from ..._sgd.model import TKernelSGD
from ..._storage.model import save_with_notes
from ..._torch.checks import checked
from ..._torch.display import clock
from .. import datasets, folders, recipes
from ..augment import choose_augmentation
from ..devices import default_device, uploaded
from . import arguments

_DATASET = "a FOLDER has a sub-folder for each class, or IDX files; default: mnist, or else digits"
_RECIPE = "a head on patch features (default) or on pixels, or the paper's settings"
_PRECISION = "of the large products; default: medium, but highest for the paper's recipe"


def add_command(commands: Any) -> ArgumentParser:
    parser: ArgumentParser = commands.add_parser("train", help="train a classifier on an image set")
    add, sets = parser.add_argument, "|".join([*datasets.NAMES, "FOLDER"])
    add("dataset", nargs="?", type=arguments.image_set, metavar=sets, help=_DATASET)
    add("--backbone", metavar="NAME", help="a pretrained timm model, such as resnet18.a1_in1k")
    add("--recipe", choices=["best", "pixels", "paper"], default="best", help=_RECIPE)
    add("--augment", action="store_true", help="also learn distorted, and maybe mirrored, images")
    add("--effort", type=arguments.factor, metavar="X", help="take X times as long, for accuracy")
    add("--precision", choices=PRECISIONS, help=_PRECISION)
    add("--samples", type=arguments.positive, metavar="N", help="steps to take, not distinct rows")
    add("--seed", type=arguments.seed, default=0, metavar="N")
    add("--data-dir", metavar="DIR", help="default: $TKERNEL_DATA, then your cache folder")
    add("--device", type=arguments.device, metavar="DEV", help="default: cuda if it works")
    add("--save", type=arguments.output_file, metavar="FILE", help="for predict, or for load()")
    add("--plot", type=arguments.figure_file, metavar="FILE", help="draw the curve and the errors")
    return parser


def _check(options: Namespace) -> None:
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


def _train_head(
    options: Namespace, data: datasets.DataSet, rows: Samples, run: recipes.Run
) -> TKernelHead:
    patches, augmentation = None, None
    if options.recipe == "best" and not options.backbone:
        rows = rows._replace(x=rows.x.view(-1, *data.preprocessing.shape))
        patches = recipes.patches_for(run.effort, rows.x, rows.y)
    if options.augment:
        augmentation = choose_augmentation(rows.x, rows.y, run.seed)
        print(f"Held-out training images chose {augmentation}.", file=sys.stderr)
    head = recipes.train_head(rows, data.class_names, patches, run, augmentation)
    print(f"The head: {head.extra_repr()}.", file=sys.stderr)
    return head


def run(options: Namespace) -> arguments.Outcome:
    _check(options)
    device = options.device or default_device()
    if isinstance(options.dataset, Path):
        data = folders.load(options.dataset, options.backbone, device, options.seed)
    else:
        data = datasets.load(options.dataset, options.data_dir)
    steps = "" if options.samples is None else f"for {options.samples:,} samples, drawn "
    source = f"{'from' if steps else 'on'} {len(data.train_x):,} {data.name} images"
    print(f"Training {steps}{source}, on {device}.", file=sys.stderr)

    def test(model: nn.Module) -> tuple[Tensor, float]:
        # Unchecked, since a test picture may be dimmer than any that a head has learned.
        outputs = checked(lambda: model(data.test_x), validate=False).cpu()
        return outputs, (outputs.argmax(1) == data.test_y).double().mean().item()

    curve: list[tuple[float, float]] = []
    start, due = clock(device), 0.0

    def callback(model: TKernelSGD) -> None:
        nonlocal start, due
        if options.plot and model.samples_seen >= max(due, 100):
            seconds = clock(device) - start
            curve.append((seconds, test(model)[1]))
            start, due = (clock(device) - seconds, 1.5 * model.samples_seen)  # testing is not timed

    is_paper, are_bytes = options.recipe == "paper", data.name != "digits" and not options.backbone
    precision = options.precision or ("highest" if is_paper else "medium")
    rows = Samples(uploaded(data.train_x, device, are_bytes=are_bytes), data.train_y)
    effort = options.effort or 1.0
    run = recipes.Run(options.samples, effort, options.seed, precision, device, callback)
    head = None if is_paper else _train_head(options, data, rows, run)
    model = head.model if head else recipes.train_paper(rows, len(data.class_names), run)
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
    } | _errors(data, guesses := outputs.argmax(1), chances.amax(1))

    def plot() -> None:
        from ..plots import training_report

        figure = training_report(data, [*curve, (seconds, accuracy)], guesses, result["mistakes"])
        try:
            figure.savefig(options.plot)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(options.plot)) from error

    def save() -> None:
        saved = head or recipes.paper_head(model, rows, data.class_names, run)
        save_with_notes(saved, options.save, {"pictures": data.preprocessing._asdict()}, model)

    return result, [save] * bool(options.save) + [plot] * bool(options.plot)


def _errors(data: datasets.DataSet, guesses: Tensor, chances: Tensor) -> dict[str, Any]:
    """Each tested class's accuracy, and the wrong answers, the most confident first."""
    y, names, files = data.test_y, list(data.class_names), data.files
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

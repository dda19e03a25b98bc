"""`tkernel train`: one image set, start to finish."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

import torch

from .. import _datasets as datasets
from .. import _recipes as recipes
from .._model import TKernelSGD
from .._progress import progress_bar
from . import arguments


def add_command(commands: Any) -> ArgumentParser:
    parser: ArgumentParser = commands.add_parser("train", help="train a classifier on an image set")
    add = parser.add_argument
    add("dataset", nargs="?", choices=datasets.NAMES, help="default: mnist if at hand, else digits")
    add("--recipe", choices=["paper"], default="paper", help="the paper's settings")
    add("--samples", type=arguments.positive, metavar="N", help="steps to take, not distinct rows")
    add("--seed", type=arguments.seed, default=0, metavar="N")
    add("--data-dir", metavar="DIR", help="default: $TKERNEL_DATA, then your cache folder")
    add("--device", type=arguments.device, metavar="DEV", help="default: cuda if there is one")
    add(
        "--save",
        type=arguments.output_file,
        metavar="FILE",
        help="save a model for pixels in [0, 1]",
    )
    add("--plot", type=arguments.figure_file, metavar="FILE", help="draw the curve and the errors")
    return parser


def _paper(
    data: datasets.DataSet, options: Namespace, device: torch.device
) -> Iterator[TKernelSGD]:
    """Train, yielding the model at the points of the learning curve."""
    steps = options.samples or recipes.PAPER_STEPS
    pauses = recipes.log_steps(steps)
    model = recipes.paper_model(data.train_x.shape[1], 10, device)
    x, y = data.train_x.to(device), data.train_y.to(device)
    with progress_bar(True, steps, data.name) as bar:
        for batch in recipes.draws(x, y, steps, options.seed, pauses):
            bar.update(len(model.update(*batch)))
            bar.set_postfix_str(f"degree {model.degree}", refresh=False)
            if model.samples_seen in pauses:
                yield model


def run(options: Namespace) -> dict[str, Any]:
    device = options.device or torch.device("cuda" if torch.cuda.is_available() else "cpu")
    data = datasets.load(options.dataset, options.data_dir)
    print(f"Training on {len(data.train_x):,} {data.name} images, on {device}.", file=sys.stderr)

    def test(model: TKernelSGD) -> tuple[torch.Tensor, float]:
        guesses = model(data.test_x).argmax(1).cpu()
        return guesses, (guesses == data.test_y).double().mean().item()

    curve, seconds, start = [], 0.0, recipes.clock(device)
    for model in _paper(data, options, device):
        seconds += recipes.clock(device) - start
        if options.plot:  # testing is not part of the training time
            curve.append((seconds, test(model)[1]))
        start = recipes.clock(device)
    guesses, accuracy = test(model)
    if options.save:
        model.save(options.save)
    if options.plot:
        from .._plots import training_report

        training_report(data.name, curve, data.test_y, guesses, data.class_names).savefig(
            options.plot
        )
    return {
        "dataset": data.name,
        "accuracy": accuracy,
        "train_seconds": seconds,
        "samples": model.samples_seen,
        "degree": model.degree,
        "train_size": len(data.train_x),
        "test_size": len(data.test_x),
    }


def describe(result: dict[str, Any]) -> str:
    return (
        "{dataset}: {accuracy:.2%} accuracy on {test_size:,} test images, after "
        "{train_seconds:.1f} s of training ({samples:,} steps, degree {degree})"
    ).format(**result)

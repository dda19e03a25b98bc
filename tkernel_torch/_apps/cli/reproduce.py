"""`tkernel reproduce`: the paper's examples, as curves in JSON and as figures."""

import json
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from ..._torch.display import progress_bar
from ..datasets import UnavailableError
from . import arguments

_NUMBERS = range(1, 16)


def _example(text: str) -> str:
    if text != "all" and not (text.isdecimal() and int(text) in _NUMBERS):
        raise ArgumentTypeError(f"{text!r} is not an example; give 1 to 15, or all")
    return text


def add_command(commands: Any) -> ArgumentParser:
    parser: ArgumentParser = commands.add_parser("reproduce", help="redraw the paper's examples")
    add = parser.add_argument
    add("examples", nargs="+", type=_example, metavar="N", help="1 to 15, or all")
    add("--quick", action="store_true", help="fewer samples and repeats")
    add("--seed", type=arguments.seed, default=0, metavar="N")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    add("--data-dir", metavar="DIR", help="default: $TKERNEL_DATA, then your cache folder")
    return parser


def run(options: Namespace) -> arguments.Outcome:
    from ..experiments import driver, figures
    from ..experiments.examples import EXAMPLES
    from ..experiments.problems import Images

    everything = "all" in options.examples
    numbers = _NUMBERS if everything else dict.fromkeys(map(int, options.examples))
    size = driver.QUICK if options.quick else driver.FULL
    options.out.mkdir(parents=True, exist_ok=True)
    results, skipped = [], []
    with progress_bar(len(numbers), "reproduce", " examples") as bar:
        show = bar.set_postfix_str
        for number in numbers:
            example = EXAMPLES[number]()
            if isinstance(example.problem, Images):
                example.problem.folder = options.data_dir
            bar.set_description(f"example {number}")
            try:
                result = driver.run_example(number, example, size, options.seed, show)
            except UnavailableError as error:
                if not everything:
                    raise
                bar.write(f"Skipping example {number}: {error}", file=sys.stderr)
                skipped.append(number)
            else:  # written at once, so that a run that is stopped keeps what it has finished
                path = options.out / f"example-{number:02}.json"
                path.write_text(json.dumps(result, indent=1))
                figures.draw(example, result).savefig(path.with_suffix(".png"))
                results.append(result)
            bar.update()
    print(f"Curves and figures are in {options.out}.", file=sys.stderr)
    return {"examples": results, "skipped": skipped}, []


def describe(result: dict[str, Any]) -> str:
    lines = []
    for example in result["examples"]:
        lines.append(f"Example {example['example']}: {example['title']}")
        for curve in example["curves"]:
            slope = "" if curve["slope"] is None else f", slope {curve['slope']:.2f}"
            stored = f", {curve['stored_numbers']:,} numbers" if curve["stored_numbers"] else ""
            lines.append(
                f"  {curve['method']:<30} error {curve['error'][-1]:.2e} at n = {curve['n'][-1]:,}"
                f" in {curve['seconds'][-1]:.2f} s{slope}{stored}"
            )
    return "\n".join(lines + [f"Example {n}: skipped, no data" for n in result["skipped"]])

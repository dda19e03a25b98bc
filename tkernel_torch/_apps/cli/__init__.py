"""The `tkernel` command."""

import argparse
import io
import json
import sys
from collections.abc import Sequence

import torch

from ... import __version__
from . import predict, reproduce, train

_PACKAGES = {"sklearn": "scikit-learn", "PIL": "pillow"}  # where pip has another name


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="tkernel", description="Exact truncated-kernel SGD.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (train, predict, reproduce):
        command = module.add_command(commands)
        command.add_argument(
            "--json", action="store_true", help="print the result as one JSON object"
        )
        command.set_defaults(module=module)
    options = parser.parse_args(arguments)
    for stream in sys.stdout, sys.stderr:  # so that no name of a file or a class can fail
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        result, writers = options.module.run(options)
        try:
            for write in writers:
                write()
        finally:
            print(
                json.dumps(result) if options.json else options.module.describe(result), flush=True
            )
    except torch.OutOfMemoryError:
        print(
            "tkernel: error: the device ran out of memory. Lower --effort, or pass --device cpu.",
            file=sys.stderr,
        )
        return 1
    except (ValueError, OSError) as error:
        print(f"tkernel: error: {error}", file=sys.stderr)
        return 1
    except ModuleNotFoundError as error:
        name = str(error.name).split(".")[0]
        package = _PACKAGES.get(name, name)
        print(f"tkernel: error: this needs {package}. Run: pip install {package}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("tkernel: interrupted", file=sys.stderr)
        return 130
    return 0

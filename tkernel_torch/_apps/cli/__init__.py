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
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.set_defaults(module=module)
    options = parser.parse_args(arguments)
    for stream in sys.stdout, sys.stderr:  # so that no name of a file or a class can fail
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        result, writers = options.module.run(options)
        text = json.dumps(result) if options.json else options.module.describe(result)
        try:
            for write in writers:
                write()
        finally:
            print(text, flush=True)
        return 0
    except torch.OutOfMemoryError:
        fault = "the device ran out of memory. Lower --effort, or pass --device cpu."
    except (ValueError, OSError) as error:
        fault = str(error)
    except ModuleNotFoundError as error:
        name = str(error.name).split(".")[0]
        fault = "this needs {0}. Run: pip install {0}".format(_PACKAGES.get(name, name))
    except KeyboardInterrupt:
        print("tkernel: interrupted", file=sys.stderr)
        return 130
    print(f"tkernel: error: {fault}", file=sys.stderr)
    return 1

"""Argument types that fail before any work is done."""

import os
from argparse import ArgumentTypeError
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from ..datasets import NAMES
from ..devices import why_unusable

# A command's result, and the files that it has yet to write. Their failure must not hide it.
Outcome = tuple[dict[str, Any], list[Callable[[], None]]]


def positive(text: str) -> int:
    """A count such as 100000, 100_000 or 1e5."""
    try:
        value = float(text)
    except ValueError:
        value = 0.0
    if value < 1 or not value.is_integer():
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(value)


def image_set(text: str) -> str | Path:
    if text in NAMES:
        return text
    if not os.path.isdir(folder := Path(text).expanduser()):
        raise ArgumentTypeError(f"invalid choice: {text!r} is no folder, nor {'|'.join(NAMES)}")
    return folder


def factor(text: str) -> float:
    if not 0 < float(text) <= 1e4:
        raise ArgumentTypeError(f"{text!r} is not a number above 0 and at most 10000")
    return float(text)


def seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**32 - 1}")
    return int(text)


def device(text: str) -> torch.device:
    if reason := why_unusable(text):
        raise ArgumentTypeError(f"{text!r} is not usable here ({reason}); try cpu")
    return torch.device(text)


def output_file(text: str) -> Path:
    path = Path(text).expanduser()
    try:
        usable = not path.is_dir() and path.parent.is_dir() and os.access(path.parent, os.W_OK)
        with suppress(FileNotFoundError):
            path.stat()  # which finds a name that is too long
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise ArgumentTypeError(f"cannot write {text!r} ({reason}); use another name") from None
    if not usable:
        raise ArgumentTypeError(f"cannot write {text!r}; name a file in a folder that exists")
    return path


def figure_file(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ArgumentTypeError(f"{text!r} must end in .png, .pdf, .svg or .jpg")
    return output_file(text)

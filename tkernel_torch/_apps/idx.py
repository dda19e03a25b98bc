"""IDX files of bytes, gzipped or not, whatever their names say."""

import gzip
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._torch.memory import require_memory

_REMEDY = "Delete it and fetch it again."
_PIECE_BYTES = 2**22


class DataError(ValueError):
    """A data file is damaged or is not what its name says."""


@contextmanager
def _opened(path: Path, dimensions: int) -> Iterator[tuple[tuple[int, ...], BufferedIOBase]]:
    """The shape that the header promises, and the file at its first value."""
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            header = file.read(4 + 4 * dimensions)
            if len(header) < 4 + 4 * dimensions or header[:4] != bytes([0, 0, 8, dimensions]):
                kind = "images" if dimensions == 3 else "labels"
                raise DataError(f"{path} is not an IDX file of {kind}. {_REMEDY}")
            yield struct.unpack(f">{dimensions}I", header[4:]), file
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} is truncated or unreadable ({error}). {_REMEDY}") from error


def peek(path: Path, dimensions: int, count: int = 0) -> tuple[tuple[int, ...], list[int]]:
    """The shape that the header promises, and the first `count` values."""
    with _opened(path, dimensions) as (shape, file):
        return shape, list(file.read(count))


def read(path: Path, dimensions: int) -> np.ndarray:
    """All values. Never more is unpacked than the header promises, or allocated than is there."""
    with _opened(path, dimensions) as (shape, file):
        size, data = math.prod(shape), bytearray()
        require_memory(5 * size, f"The shape {shape} that {path} claims", _REMEDY)  # as floats too
        while len(data) <= size and (piece := file.read(min(_PIECE_BYTES, size + 1 - len(data)))):
            data += piece
    if len(data) != size or size == 0:
        held = "more" if len(data) > size else f"{len(data):,}"
        raise DataError(
            f"{path} is truncated or damaged: its header promises shape {shape}, but it holds "
            f"{held} values. {_REMEDY}"
        )
    return np.frombuffer(data, np.uint8).reshape(shape)


def read_pair(images_path: Path, labels_path: Path) -> tuple[Tensor, Tensor]:
    """(n, H, W) pixels from 0 to 1, and their (n,) labels."""
    (count, *_), (labelled,) = peek(images_path, 3)[0], peek(labels_path, 1)[0]
    if count != labelled:
        raise DataError(
            f"{images_path} holds {count:,} images, but {labels_path} holds "
            f"{labelled:,} labels. Replace the one that is from another set."
        )
    labels, images = torch.from_numpy(read(labels_path, 1)), torch.from_numpy(read(images_path, 3))
    return images.float().div_(255), labels.long()

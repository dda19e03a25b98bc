"""Picture files as a model's inputs. Training and prediction prepare them in the one way here."""

import math
import os
import re
import sys
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._torch.display import progress_bar
from .._torch.guards import without_grad
from .._torch.memory import require_memory
from .idx import DataError

if TYPE_CHECKING:
    from PIL.Image import Image

T = TypeVar("T")
MOST_PICTURES = 1_000_000
_FORMATS = {"JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF"}
_SYSTEM_FILES = {"__macosx", "@eadir", "$recycle.bin", "thumbs.db", "desktop.ini", "icon\r"}
_KEPT_SIDE, _SHRUNK_SIDE = 64, 32  # pictures of a larger area than the first's get the second's
_MEASURED = 200  # pictures, whose median size stands for all
_LIGHT = 200  # of 255; a transparent picture with a lighter mean is laid on black, not white
_LEAST_HIGH_BYTE = 64  # in a colour picture of 16 bits; a camera of up to 14 stays below
_BATCH = 32
_COPIES = 3  # of the inputs, that reading and training hold at once


def name_of(path: Path) -> str:
    """The same on every system: macOS splits accents off their letters."""
    return unicodedata.normalize("NFC", os.fsencode(path.name).decode(errors="replace"))


def visible_entries(folder: Path) -> list[Path]:
    """What a folder holds, without what operating systems leave there."""
    hidden = lambda name: name.startswith(".") or name.lower() in _SYSTEM_FILES  # noqa: E731
    return sorted((path for path in folder.iterdir() if not hidden(path.name)), key=name_of)


@cache
def _formats() -> dict[str, str]:
    from PIL import Image

    return {end: kind for end, kind in Image.registered_extensions().items() if kind in _FORMATS}


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in _formats() and not path.is_dir()


def pictures_in(folder: Path) -> list[Path]:
    """At any depth. One line tells of other files."""
    found, others = [], Counter[str]()
    waiting, visited = [folder], set()
    while waiting:
        if (real := (here := waiting.pop(0)).resolve()) in visited:  # a link may lead back
            continue
        visited.add(real)
        for path in visible_entries(here):
            if path.is_dir():
                waiting.append(path)
            elif is_picture(path):
                found.append(path)
            else:
                others[path.suffix.lower() or "no extension"] += 1
        require_few(len(found), folder)
    if others:
        kinds = ", ".join(f"{count} {end}" for end, count in others.most_common(5))
        print(f"Passed over files in {folder} that it cannot read: {kinds}.", file=sys.stderr)
    return found


def require_few(count: int, folder: Path) -> None:
    if count > MOST_PICTURES:
        raise DataError(f"{folder} holds over {MOST_PICTURES:,} pictures. Use a part of them.")


def _decoded(path: Path, least: int | None) -> "Image":
    """Upright. A JPEG is shrunk as it is read, to sides of `least`."""
    from PIL import Image, ImageOps

    try:  # given a path, Pillow maps an uncompressed TIFF, and scrambles it if it is turned
        with path.open("rb") as file:
            image = Image.open(file, formats=[*{*_formats().values()}])
            image.draft(None, (least, least) if least else None)
            has_16_bit_colour = image.mode[0] != "I" and re.search(";16[BLN]", str(image.tile))
            image.load()
            with suppress(Exception):  # damaged metadata leaves the pixels sound
                ImageOps.exif_transpose(image, in_place=True)
        if image.mode[0] == "I" and np.asarray(image).min() < 0:
            raise ValueError("its pixels are signed, and which of them are black is not known")
        if has_16_bit_colour and np.asarray(image.convert("RGB")).max() < _LEAST_HIGH_BYTE:
            raise ValueError("it uses few of its 16 bits a colour, and only the top 8 can be read")
        if image.mode == "F":
            raise ValueError("its pixels are floats, whose range is not known")
    except Image.DecompressionBombError as error:
        raise DataError(f"{path} is too large. {error} Shrink it, or move it away.") from None
    except Exception as error:  # each decoder fails in its own way
        raise DataError(
            f"Cannot read the picture {path} ({error}). Save it again as an 8-bit PNG or JPEG, or "
            "move it away."
        ) from None
    return image


def _in_batches(prepare: Callable[[Path], T], paths: Sequence[Path]) -> Iterator[list[T]]:
    """Threads prepare each batch while the caller works on the one before."""
    pool = ThreadPoolExecutor(torch.get_num_threads())
    with pool, warnings.catch_warnings(action="ignore"):
        upcoming = pool.map(prepare, paths[:_BATCH])
        for first in range(_BATCH, len(paths) + _BATCH, _BATCH):
            batch, upcoming = upcoming, pool.map(prepare, paths[first : first + _BATCH])
            yield list(batch)


def measure(paths: Sequence[Path]) -> tuple[tuple[int, int, int], bool, int]:
    """The (3, H, W) to give these pictures, whether most are shrunk to it, and their `white`."""

    def look(path: Path) -> tuple[int, ...]:
        image = _decoded(path, 2 * _KEPT_SIDE)
        return *image.size, int(np.asarray(image).max()) if image.mode.startswith("I") else 255

    batches = _in_batches(look, paths[:: -(-len(paths) // _MEASURED)])
    found = np.array([row for batch in batches for row in batch])
    width, height, _ = np.median(found, 0)
    large = width * height > _KEPT_SIDE**2
    scale = _SHRUNK_SIDE / math.sqrt(width * height) if large else 1
    height, width = (min(max(round(scale * side), 1), 2 * _KEPT_SIDE) for side in (height, width))
    return (3, height, width), large, 2 ** max(int(found[:, 2].max()).bit_length(), 1) - 1


class Preprocessing(NamedTuple):
    """What a saved model records of its pictures."""

    shape: tuple[int, ...]  # (C, H, W) that they are stretched to; empty with a backbone
    backbone: str | None = None  # a timm model, whose features stand for them
    white: int = 255  # in 16-bit files, which do not say how many of their bits they use

    @classmethod
    def read(cls, note: dict[str, Any]) -> "Preprocessing":
        return cls(tuple(map(int, note["shape"])), note["backbone"], int(note.get("white", 65535)))

    def opened(self, path: Path, least: int | None = None) -> "Image":
        """In 8-bit RGB. Where it is transparent it lies on white, or on black if it is light."""
        from PIL import Image

        image = _decoded(path, least)
        if image.mode.startswith("I"):
            white = self.white if np.asarray(image).max() <= 2 * self.white else 65535
            scaled = (np.asarray(image) * (255 / white)).round()
            image = Image.fromarray(scaled.clip(0, 255).astype("u1"))
        if image.has_transparency_data:
            image = image.convert("RGBA")
            grey, alpha = np.asarray(image.convert("LA"), np.float32).transpose(2, 0, 1)
            ground = "black" if (grey * alpha).sum() > _LIGHT * alpha.sum() else "white"
            image = Image.alpha_composite(Image.new("RGBA", image.size, ground), image)
        return image.convert("RGB")

    def reader(self, device: torch.device) -> Callable[[Sequence[Path]], Tensor]:
        """From files to a model's inputs, on the CPU."""
        prepare, finish, width = self._pixels, lambda batch: batch / 255, math.prod(self.shape)
        if self.backbone is not None:
            prepare, finish, width = self._backbone(self.backbone, device)

        def read(paths: Sequence[Path]) -> Tensor:
            what = f"{len(paths):,} pictures of {width:,} numbers"
            require_memory(4 * _COPIES * width * len(paths), what, "Use a part of them.")
            parts = []
            with progress_bar(len(paths), "reading", " pictures", show=len(paths) > _BATCH) as bar:
                for batch in _in_batches(prepare, paths):
                    parts.append(finish(torch.stack(batch)))
                    bar.update(len(parts[-1]))
            return torch.cat(parts)

        return read

    def _pixels(self, path: Path) -> Tensor:
        from PIL.Image import Resampling

        channels, height, width = self.shape
        image = self.opened(path, 4 * max(height, width))
        image = image.resize((width, height), Resampling.BILINEAR)
        pixels = np.array(image.convert("L" if channels == 1 else "RGB"))
        return torch.from_numpy(pixels).view(height, width, channels).permute(2, 0, 1).contiguous()

    def _backbone(self, name: str, device: torch.device) -> tuple[Any, Any, int]:
        """A function for each file, one for each batch, and the width of their result."""
        import timm

        try:
            model = timm.create_model(name, pretrained=True, num_classes=0).eval().to(device)
        except (RuntimeError, OSError, ValueError) as error:
            raise ValueError(
                f"Cannot get the timm model {name!r} ({error}). Check its name and the connection, "
                "or try --backbone resnet18.a1_in1k."
            ) from None
        config = timm.data.resolve_model_data_config(model)
        transform = timm.data.create_transform(**config)
        return (
            lambda path: transform(self.opened(path, 2 * config["input_size"][-1])),
            lambda batch: without_grad(lambda: model(batch.to(device)).flatten(1).cpu()),
            int(model.num_features),  # type: ignore[arg-type]
        )

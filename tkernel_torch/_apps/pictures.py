"""Picture files as a model's inputs. Training and prediction prepare them in the one way here."""

import math
import os
import sys
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._torch.display import progress_bar
from .._torch.memory import require_memory
from .idx import DataError

if TYPE_CHECKING:
    from PIL.Image import Image

MOST_PICTURES = 1_000_000
_FORMATS = {"JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF"}
_SYSTEM_FILES = {"__macosx", "@eadir", "$recycle.bin", "thumbs.db", "desktop.ini", "icon\r"}
_KEPT_SIDE, _SHRUNK_SIDE = 64, 32  # pictures of a larger area than the first's get the second's
_MEASURED = 200  # pictures, whose median size stands for all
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


def opened(path: Path, least: int | None = None) -> "Image":
    """Upright, in 8-bit RGB, and on white. A JPEG is shrunk as it is read, to sides of `least`."""
    from PIL import Image, ImageOps

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(path, formats=[*{*_formats().values()}]) as file,
        ):
            file.draft(None, (least, least) if least else None)
            image = ImageOps.exif_transpose(file)
            if image.mode.startswith("I"):
                image = Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype("u1"))
            if image.mode == "F":
                raise ValueError("its pixels are floats, whose range is not known")
            if image.has_transparency_data:
                white = Image.new("RGBA", image.size, "white")
                image = Image.alpha_composite(white, image.convert("RGBA"))
            return image.convert("RGB")
    except Image.DecompressionBombError as error:
        raise DataError(f"{path} is too large. {error} Shrink it, or move it away.") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise DataError(
            f"Cannot read the picture {path} ({error}). Save it again as PNG or JPEG, or "
            "move it away."
        ) from None


def usual_shape(paths: Sequence[Path]) -> tuple[tuple[int, int, int], bool]:
    """The (3, H, W) to give these pictures, and whether most are shrunk to it."""
    sizes = [opened(path, 2 * _KEPT_SIDE).size for path in paths[:: -(-len(paths) // _MEASURED)]]
    width, height = np.median(sizes, 0)
    large = width * height > _KEPT_SIDE**2
    scale = _SHRUNK_SIDE / math.sqrt(width * height) if large else 1
    height, width = (min(max(round(scale * side), 1), 2 * _KEPT_SIDE) for side in (height, width))
    return (3, height, width), large


class Preprocessing(NamedTuple):
    """What a saved model records of its pictures."""

    shape: tuple[int, ...]  # (C, H, W) that they are stretched to; empty with a backbone
    backbone: str | None = None  # a timm model, whose features stand for them

    @classmethod
    def read(cls, note: dict[str, Any]) -> "Preprocessing":
        return cls(tuple(map(int, note["shape"])), note["backbone"])

    def reader(self, device: torch.device) -> Callable[[Sequence[Path]], Tensor]:
        """From files to a model's inputs, on the CPU."""
        prepare, width = (
            (self._pixels, math.prod(self.shape))
            if self.backbone is None
            else _backbone(self.backbone, device)
        )

        def read(paths: Sequence[Path]) -> Tensor:
            what = f"{len(paths):,} pictures of {width:,} numbers"
            require_memory(4 * _COPIES * width * len(paths), what, "Use a part of them.")
            parts = []
            with progress_bar(len(paths), "reading", " pictures", show=len(paths) > _BATCH) as bar:
                for first in range(0, len(paths), _BATCH):
                    parts.append(prepare(paths[first : first + _BATCH]))
                    bar.update(len(parts[-1]))
            return torch.cat(parts)

        return read

    def _pixels(self, paths: Sequence[Path]) -> Tensor:
        from PIL.Image import Resampling

        channels, height, width = self.shape
        images = (opened(path, 4 * max(height, width)) for path in paths)
        small = (image.resize((width, height), Resampling.BILINEAR) for image in images)
        pixels = np.stack(
            [np.asarray(image.convert("L" if channels == 1 else "RGB")) for image in small]
        )
        pixels = pixels.reshape(len(paths), height, width, channels)
        return torch.from_numpy(pixels).permute(0, 3, 1, 2).contiguous() / 255


def _backbone(name: str, device: torch.device) -> tuple[Callable[[Sequence[Path]], Tensor], int]:
    import timm

    if not timm.is_model(name):
        raise ValueError(f"timm has no model {name!r}. Try --backbone resnet18.a1_in1k.")
    try:
        model = timm.create_model(name, pretrained=True, num_classes=0).eval().to(device)
    except (RuntimeError, OSError) as error:
        raise ValueError(
            f"Cannot get the weights of {name!r} ({error}). Check its name and the connection."
        ) from None
    config = timm.data.resolve_model_data_config(model)
    transform = timm.data.create_transform(**config)

    @torch.no_grad()
    def features(paths: Sequence[Path]) -> Tensor:
        images = [transform(opened(path, 2 * config["input_size"][-1])) for path in paths]
        return model(torch.stack(images).to(device)).flatten(1).cpu()

    return features, int(model.num_features)  # type: ignore[arg-type]

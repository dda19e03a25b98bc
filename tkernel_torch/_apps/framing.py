"""Making a drawn or photographed sign look like the training pictures: their ground and framing."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from PIL import Image, ImageFilter

# The mean training picture has ink where it differs from its ground by this share of its peak,
# and a single picture by this share.
_MEAN_INK, _INK = 0.2, 0.25
_COARSE, _WINDOW = 48, 19  # the ground is the median of such a window, at such a size
_FAINT = 0.45  # of the strongest ink; what is fainter, such as ruled lines, belongs to the ground


def _ground(pixels: np.ndarray) -> np.ndarray:
    """The median colour of an (H, W, C) picture's border."""
    return np.median(np.concatenate([pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]]), 0)


def _strokes(pixels: np.ndarray) -> np.ndarray:
    """How a picture differs from its local ground, where it does so clearly."""
    coarse = (255 * _resized(pixels, np.full(2, _COARSE))).clip(0, 255).astype("u1")
    planes = (Image.fromarray(plane) for plane in coarse.transpose(2, 0, 1))
    median = ImageFilter.MedianFilter(_WINDOW)
    ground = np.dstack([np.asarray(plane.filter(median)) for plane in planes])
    ink = pixels - _resized(ground / 255, np.array(pixels.shape[:2]))
    strength = np.abs(ink).max(2, keepdims=True)
    return ink * (strength >= _FAINT * strength.max())


def _box(ink: np.ndarray, share: float) -> tuple[slice, slice]:
    rows, columns = (np.flatnonzero(ink.max(axis) >= share * ink.max()) for axis in (1, 0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def _centre_of_mass(ink: np.ndarray) -> np.ndarray:
    return (np.indices(ink.shape) * ink).sum((1, 2)) / (ink.sum() + 1e-12)


def _resized(pixels: np.ndarray, size: np.ndarray) -> np.ndarray:
    planes: Any = (Image.fromarray(plane.astype(np.float32)) for plane in pixels.transpose(2, 0, 1))
    sides = int(size[1]), int(size[0])
    return np.dstack([plane.resize(sides, Image.Resampling.LANCZOS) for plane in planes])


class Framing(NamedTuple):
    """Where the training pictures have their ink. Pictures are (H, W, C) arrays from 0 to 1."""

    size: np.ndarray  # their height and width
    ground: np.ndarray  # (C,)
    extent: np.ndarray  # the height and width of the box that holds the ink
    centre: np.ndarray  # of its mass

    @classmethod
    def of(cls, mean_picture: np.ndarray) -> Self:
        ground = _ground(mean_picture)
        ink = np.abs(mean_picture - ground).max(2)
        # One picture's ink fills the box along either side, so the longer side counts for both.
        share = max(np.array(ink[_box(ink, _MEAN_INK)].shape) / ink.shape)
        size = np.array(ink.shape)
        return cls(size=size, ground=ground, extent=share * size, centre=_centre_of_mass(ink))

    def variants(self, pixels: np.ndarray) -> Iterator[tuple[list[str], np.ndarray]]:
        """What to try for an unfamiliar picture of any size, each with the names of its changes."""
        own, changes = _ground(pixels), []
        if np.abs(1 - own - self.ground).mean() < np.abs(own - self.ground).mean():
            pixels, changes = 1 - pixels, ["inverted"]
            yield changes, _resized(pixels, self.size).clip(0, 1)
        # A solid shape would be its own local ground, so the border's colour is tried too.
        for ink in (pixels - _ground(pixels), _strokes(pixels)) if np.ptp(pixels) > 0 else ():
            for framed in self._framed(ink):
                yield [*changes, "cropped"], framed

    def _framed(self, ink: np.ndarray) -> Iterator[np.ndarray]:
        """Centred by its box, and by its mass: sets are made either way."""
        ink = ink[_box(np.abs(ink).max(2), _INK)]
        sides = np.array(ink.shape[:2])
        sides = (sides * min(self.extent / sides)).round().clip(1, self.size).astype(int)
        ink = _resized(ink, sides)
        ink *= np.maximum(self.ground, 1 - self.ground).max() / (np.abs(ink).max() + 1e-6)
        ink = (self.ground + ink).clip(0, 1)
        by_mass = self.centre - _centre_of_mass(np.abs(ink - self.ground).max(2))
        for corner in (self.size - sides) / 2, by_mass:
            top, left = corner.round().clip(0, self.size - sides).astype(int)
            framed = np.tile(self.ground, (*self.size, 1))
            framed[top : top + sides[0], left : left + sides[1]] = ink
            yield framed

"""`Patches`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.batch import in_chunks
from .._data.inputs import as_pixels
from .._storage import old_pickles
from .._storage.module import Restorable, adopt, placed
from .._storage.records import CheckpointError, damaged
from .._torch import checks
from .._torch.guards import atomic_no_grad, in_full_precision, is_tracing
from .._torch.memory import keep_scratch, require_memory, scratch_bytes
from .._torch.transfer import move
from ._base import FittedMap, Traits, as_full_precision, sample_rows
from ._filters import learn_filters
from ._layer import Layer

_LARGEST_SIDE = 72
_MOST_CHANNELS = 4
_FITTING_IMAGES = (4096, 1024)  # for the first layer, and for the second
_CPU_RESPONSES = 2**20  # at a time, for each of up to 8 threads
# Normalising contrast helps where images differ in it: from this deviation of their contrasts, as a
# share of the mean. It also raises noise, which harmed colour photographs.
_UNEVEN_CONTRAST, _MIN_SIDE_FOR_CONTRAST = 0.2, 16  # and the least side
_FLOOR = 0.1  # of the usual response
# Pairs, for without and with contrast normalisation: `learn_filters`' noise shares for
# the first and the second layer, and the second layer's deviation relative to the first's.
_NOISE_SHARES, _SECOND_WEIGHTS = ((0.1, 0.1), (0.02, 0.5)), (1.0, 0.6)
# The prefixes of each layer's buffers. A second layer sees the fine one's features as its image.
_LAYERS = ("", "fine_", "second_")
_BUFFERS = [prefix + part for prefix in _LAYERS for part in Layer._fields]
_SECOND_SIZE, _SECOND_GRID = 3, (4, 4)
Grid = tuple[int, ...]  # (rows, columns)


@dataclass
class _Filters:
    image: tuple[int, ...]  # (channels, height, width), or empty before fitting
    grid: Grid
    balance: float  # the factor on the second layer's features
    floor: float  # if positive, images get a border, and responses above this are normalised
    weight: Tensor  # (filters, channels, size, size)
    bias: Tensor
    fine_weight: Tensor  # these four are empty without a second layer
    fine_bias: Tensor
    second_weight: Tensor
    second_bias: Tensor


def _fine_grid(image: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(max(length // 2 - 1, _SECOND_SIZE) for length in image[1:])


def _bordered(image: tuple[int, ...], floor: float) -> tuple[int, ...]:
    return (image[0], *(length + 2 * (floor > 0) for length in image[1:]))


def _with_border(images: Tensor) -> Tensor:
    return pad(images, (1, 1, 1, 1), "replicate")


def _has_uneven_contrast(images: Tensor) -> bool:
    if images.shape[1] > 1 or min(images.shape[2:]) < _MIN_SIDE_FOR_CONTRAST:
        return False
    contrasts = images.flatten(1).std(1).cpu()
    return bool(contrasts.std(correction=0) > _UNEVEN_CONTRAST * contrasts.mean())


class Patches(FittedMap, Restorable[_Filters]):
    """Features of small images, from one convolution that is learned without labels or gradients.

    The positive and the negative part of each filter's response are pooled onto a grid, and their
    square roots are the features. Give it to a head as `input_map`, or put it before `Whiten`.

    It takes (N, H, W) or (N, C, H, W) images of up to about 64 x 64 pixels: floats in any units, or
    uint8 out of 255. Once fitted, it takes the same images as flat rows. What is None is chosen
    from the images.

    Args:
        filters: How many. More are slower and a little more accurate.
        size: The side of a filter, in pixels.
        grid: The cells along each side of a square image; others get about as many in all.
        layers: 2 adds patches of patch features, which take five times as long and gain more.
        shape: (H, W) or (C, H, W), if it is to be fitted on flat rows.
        contrast: Whether to normalise each patch's contrast, and then take fourth roots. "auto"
            does for grey images whose contrasts differ.

    >>> import torch
    >>> images = torch.rand(100, 1, 12, 12)
    >>> Patches(filters=8, grid=3).fit(images)(images).shape
    torch.Size([100, 144])
    """

    weight: Tensor
    bias: Tensor
    _KIND, _STATE = "Patches", _Filters

    def __init__(
        self,
        filters: int | None = None,
        size: int | None = None,
        grid: int | None = None,
        *,
        layers: int = 1,
        shape: Sequence[int] | None = None,
        contrast: bool | str = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(contrast, bool) and contrast != "auto":
            raise ValueError(f'contrast must be "auto", True or False, but is {contrast!r}.')
        self.contrast = contrast
        self.filters = checks.optional_number("filters", filters, 1)
        self.size = checks.optional_number("size", size, 1)
        self.grid = checks.optional_number("grid", grid, 1)
        self.layers = checks.whole_number("layers", layers, 1)
        if self.layers > 2:
            raise ValueError(f"layers must be 1 or 2, but is {layers}. Use a backbone for more.")
        self._image: tuple[int, ...] = ()
        self._balance, self._floor = 1.0, 0.0
        self.shape = None if shape is None else _checked_shape(shape)
        for name in _BUFFERS:
            empty = atomic_no_grad(lambda: torch.zeros(0, dtype=torch.float32))
            self.register_buffer(name, empty, persistent=False)

    @property
    def fitted(self) -> bool:
        return bool(self._image)

    def _layer(self, prefix: str = "") -> Layer:
        return Layer(*[getattr(self, prefix + part) for part in Layer._fields])

    def _plan(self, image: tuple[int, ...], normalise_contrast: bool) -> tuple[int, int, Grid]:
        """The filters, their size and the grid for such images."""
        channels, height, width = image
        side = math.sqrt(height * width)
        is_plain = channels == 1 and side < 40 and not normalise_contrast
        size = self.size or min(3 if side < 16 else 4 if is_plain else 5, height, width)
        if max(size, 5 * (self.layers - 1)) > min(height, width):
            raise ValueError(
                f"size={size} with layers={self.layers} does not fit in {height} x {width} images. "
                "Lower them."
            )
        # Colour needs more filters, and then gets fewer cells to keep the features affordable.
        cells = self.grid or min(6 if channels == 1 else 4, max(side // 2 - 1, 1))
        grid = tuple(max(round(cells * length / side), 1) for length in (height, width))
        return self.filters or (32 if channels == 1 else 64), size, grid

    def fit(self, x: Tensor) -> Self:
        """Learn filters, replacing any earlier ones.

        Args:
            x: (N, H, W) or (N, C, H, W) images, of which at most 4,096 are used.

        Returns:
            The map itself.
        """
        x = as_pixels(x).detach()
        images = self._as_images(x) if self.fitted and x.ndim == 2 else self._as_first_images(x)
        if len(images) == 0:
            raise ValueError("Patches cannot be fitted on no images. Pass at least a few hundred.")
        count, size, _ = self._plan(images.shape[1:], normalise_contrast=True)
        what = f"Fitting {count:,} filters of size {size}"
        numbers = count + images.shape[1] * size**2
        require_memory(10**6 * numbers * self.layers**2, what, "Use fewer or smaller ones.")
        checks.checked(lambda: checks.require_finite(images, "x"), validate=True)
        if x.dtype == torch.float64 and self.weight.device.type != "mps":
            self.double()
        images = sample_rows(images, _FITTING_IMAGES[0])
        images = move(images, self.weight.device, self.weight.dtype)
        state = in_full_precision(images.device, lambda: self._learn(images))
        atomic_no_grad(lambda: self._restore(state, assign=False))
        return self

    def _learn(self, images: Tensor) -> _Filters:
        shape, nothing, floor = tuple(images.shape[1:]), images.new_zeros(0), 0.0
        auto = self.contrast == "auto"
        normalise_contrast = _has_uneven_contrast(images) if auto else bool(self.contrast)
        count, size, grid = self._plan(shape, normalise_contrast)
        seen = _with_border(images) if normalise_contrast else images
        noise = _NOISE_SHARES[normalise_contrast]

        def learned(given: Tensor, count: int, size: int, grid: Grid, share: float) -> Layer:
            weight, bias = learn_filters(given, count, size, share)
            return Layer.on(given.shape[1:], weight, bias, grid)

        first = learned(seen, count, size, grid, noise[0])
        if normalise_contrast:
            floor = _FLOOR * first.responses(sample_rows(seen, 256)).square().mean().sqrt().item()
        if self.layers == 1:
            return _Filters(shape, grid, 1.0, floor, *first[:2], nothing, nothing, nothing, nothing)
        fine = learned(seen, -(-count // 2), _SECOND_SIZE, _fine_grid(shape), noise[0])
        parts = sample_rows(seen, _FITTING_IMAGES[1]).split(64)
        inner = torch.cat([fine.features(part, floor) for part in parts]).permute(0, 3, 1, 2)
        second = learned(inner, 3 * count, _SECOND_SIZE, _SECOND_GRID, noise[1])

        def variance(layer: Layer, batches: Sequence[Tensor], floor: float = 0.0) -> float:
            features = torch.cat([layer.features(batch, floor) for batch in batches])
            return features.var(0, correction=0).sum().item()

        wanted, found = variance(first, parts, floor), variance(second, inner.split(64))
        balance = math.sqrt(wanted / found) if min(wanted, found) > 1e-6 else 1.0
        balance *= _SECOND_WEIGHTS[normalise_contrast]
        return _Filters(shape, grid, balance, floor, *first[:2], *fine[:2], *second[:2])

    def _as_first_images(self, x: Tensor) -> Tensor:
        if self.shape is None:
            return _checked_images(x)
        if tuple(x.shape[1:]) not in _forms(image := (1, *self.shape)[-3:]):
            raise ValueError(
                f"shape={self.shape} needs such images, or rows of {math.prod(image):,} pixels, "
                f"but x has shape {tuple(x.shape)}. Correct shape, or drop the columns that are "
                "no pixels."
            )
        return _checked_images(x.reshape(len(x), *image))

    def _as_images(self, x: Tensor) -> Tensor:
        if tuple(x.shape[1:]) not in _forms(self._image):
            raise ValueError(
                f"Patches was fitted on images of shape {self._image} (channels, height, width), "
                f"but got a batch of shape {tuple(x.shape)}. Resize them, put channels first, or "
                "use x[None] for one image."
            )
        return x.reshape(x.shape[0], *self._image)

    def forward(self, x: Tensor) -> Tensor:
        """The features, as flat rows: 2 * filters * cells of them from the first layer."""
        x = as_full_precision(as_pixels(x))
        if not self.fitted:
            self._as_first_images(x)
            raise ValueError(
                "Patches has not been fitted. Train with model.fit(...), which fits it, or call "
                "patches.fit(images) on a representative sample before update()."
            )
        images = self._as_images(x)
        if is_tracing():
            return in_full_precision(x.device, lambda: self._features(images))
        keep_scratch()
        on_cpu = _CPU_RESPONSES * min(torch.get_num_threads(), 8)
        most = on_cpu if x.is_cpu else scratch_bytes(x) // x.element_size()
        step = max(most // (len(self.weight) * math.prod(self._image[1:])), 1)
        return in_full_precision(x.device, lambda: in_chunks(self._features, images, step))

    def _features(self, images: Tensor) -> Tensor:
        images = _with_border(images) if self._floor else images
        features = self._layer().features(images, self._floor).flatten(1)
        if self.layers == 1:
            return features
        fine = self._layer("fine_").features(images, self._floor)
        second = self._layer("second_").features(fine.permute(0, 3, 1, 2))
        return torch.cat([features, self._balance * second.flatten(1)], 1)

    def __traits__(self) -> Traits:
        names = "filters", "size", "grid", "layers", "shape", "contrast"
        width = sum(math.prod(self._layer(prefix).output) for prefix in ("", "second_")) or None
        arguments = {name: getattr(self, name) for name in names}
        traits = Traits(arguments, lambda _: width, takes_images=True, takes_pixels=True)
        return traits._replace(costly=True, common_scale=True)

    def _state(self) -> _Filters:
        filters = (tensor for prefix in _LAYERS for tensor in self._layer(prefix)[:2])
        grid = self._layer().output[1:] if self.fitted else ()
        return _Filters(self._image, grid, self._balance, self._floor, *filters)

    def _restore(self, state: _Filters, *, assign: bool) -> None:
        like, image = placed(self.weight, state.weight, assign=assign), state.image
        layers = [Layer(*[like.new_empty(0)] * len(Layer._fields))] * 3
        if image:
            if len(image) != 3 or max(image[1:]) > 2 * _LARGEST_SIDE or state.floor < 0:
                raise damaged("Patches' images are impossible")
            found = len(state.weight), state.weight.shape[-1], 1 + (len(state.second_weight) > 0)
            if found != (self.filters or found[0], self.size or found[1], self.layers):
                raise CheckpointError(
                    "The checkpoint's Patches has filters={}, size={} and layers={}. "
                    "Build it as it was when saved.".format(*found)
                )
            tensors = [adopt(t, like) for t in vars(state).values() if isinstance(t, Tensor)]
            seen = _bordered(image, state.floor)
            layers[0] = Layer.on(seen, tensors[0], tensors[1], state.grid)
            if self.layers == 2:
                layers[1] = Layer.on(seen, tensors[2], tensors[3], _fine_grid(image))
                layers[2] = Layer.on(layers[1].output, tensors[4], tensors[5], _SECOND_GRID)
        for prefix, layer in zip(_LAYERS, layers, strict=True):
            self._buffers.update({prefix + k: v for k, v in layer._asdict().items()})
        self._image, self._balance, self._floor = image, state.balance, state.floor

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(old_pickles.upgrade_patches(state, _BUFFERS))
        atomic_no_grad(lambda: self._restore(self._state(), assign=False))  # rebuilds the tables

    def extra_repr(self) -> str:
        if not self.fitted:
            return f"filters={self.filters}, size={self.size}, grid={self.grid}, not fitted"
        grid, image = (" x ".join(map(str, s)) for s in (self._layer().output[1:], self._image))
        sizes = f"filters={len(self.weight)}, size={self.weight.shape[-1]}, grid={grid}"
        contrast = ", contrast normalised" * (self._floor > 0)
        return f"{sizes}, layers={self.layers}, on {image}{contrast}"


def _forms(image: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """The shapes in which one such image may come."""
    return image, (math.prod(image),), image[image[0] == 1 :]


def _checked_shape(shape: Any) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) or len(shape) not in (2, 3):
        raise ValueError(f"shape must be (H, W) or (C, H, W), but is {shape!r}.")
    return tuple(checks.whole_number("shape", length, 1) for length in shape)


def _checked_images(x: Tensor) -> Tensor:
    """`x` as (N, C, H, W), if it is a batch of small images."""
    shape = tuple(x.shape)
    if x.ndim not in (3, 4) or 0 in shape[1:]:
        raise ValueError(
            f"Patches needs images to be fitted on, as (N, H, W) or (N, C, H, W), but got shape "
            f"{shape}. Reshape flat rows, or build it with their shape, as in Patches(shape=(28, "
            "28))."
        )
    if shape[-1] <= _MOST_CHANNELS < shape[1] and x.ndim == 4:
        raise ValueError(
            f"x has shape {shape}, so its channels seem to come last. Patches needs them first: "
            "pass x.permute(0, 3, 1, 2), or x.transpose(0, 3, 1, 2) for an array."
        )
    if math.prod(shape[-2:]) > _LARGEST_SIDE**2 or max(shape[-2:]) > 2 * _LARGEST_SIDE:
        raise ValueError(
            f"Images of {shape[-2]} x {shape[-1]} are too large for Patches, which is made for up "
            "to about 64 x 64. Resize them, or use a pretrained backbone: head.fit(..., backbone=)."
        )
    return x if x.ndim == 4 else x[:, None]

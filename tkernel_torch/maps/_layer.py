"""One layer of patch features: convolve, split by sign, pool onto a grid, take a root."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import conv2d, linear, pad, unfold

from .._torch.guards import contiguous, is_tracing, needs_no_grad
from .._torch.transfer import move

_ROOT_OFFSET = 1e-3  # keeps the square root's slope finite where nothing responds
# Below float64's rounding. Smaller weights give subnormal sums, which Intel processors take slowly.
_LEAST_WEIGHT = 1e-16


def _windows(length: int, cells: int) -> Tensor:
    """(cells, length) Gaussian windows, of deviation half a cell, that each sum to 1."""
    places = (torch.arange(length, dtype=torch.float64, device="cpu") + 0.5) * cells / length
    centres = torch.arange(cells, dtype=torch.float64, device="cpu") + 0.5
    windows = (-2 * (places - centres[:, None]).square()).softmax(1)
    return windows.masked_fill(windows < _LEAST_WEIGHT, 0)


def _shifted(windows: Tensor, size: int) -> Tensor:
    """Each of the windows at each of a filter's `size` offsets, as rows over the pixels."""
    return torch.stack([pad(windows, (i, size - 1 - i)) for i in range(size)], 1).flatten(0, 1)


class Layer(NamedTuple):
    weight: Tensor  # (F, C, size, size)
    bias: Tensor  # (F,)
    down: Tensor  # (grid rows, response rows), the pooling windows
    across: Tensor  # (grid columns, response columns)
    down_shifted: Tensor  # the same windows at each of a filter's offsets, as rows over the pixels
    across_shifted: Tensor

    @classmethod
    def on(cls, image: Sequence[int], weight: Tensor, bias: Tensor, grid: Sequence[int]) -> Self:
        """For (C, H, W) images. The grid gets no more cells than there are responses."""
        size = weight.shape[-1]
        if weight.shape != (*bias.shape, image[0], size, size) or weight.numel() == 0:
            raise ValueError(f"Filters of shape {tuple(weight.shape)} do not suit {image} images.")
        if size > min(image[1:]) or min(grid) < 1:
            raise ValueError(f"size={size} does not fit in {image[1]} x {image[2]}. Lower it.")
        lengths = (length - size + 1 for length in image[1:])
        down, across = (_windows(n, min(cells, n)) for n, cells in zip(lengths, grid, strict=True))
        tables = down, across, _shifted(down, size), _shifted(across, size)
        return cls(weight, bias, *(move(table, weight.device, weight.dtype) for table in tables))

    @property
    def output(self) -> tuple[int, int, int]:
        """Its features' channels, rows and columns."""
        return 2 * self.weight.shape[0], self.down.shape[0], self.across.shape[0]

    def responses(self, images: Tensor) -> Tensor:
        """(N, rows, columns, F), before any pooling: channels come last, where work is fastest."""
        weight, bias, size = self.weight.to(images), self.bias.to(images), self.weight.shape[-1]
        if images.is_cuda:  # cuDNN would round to TF32
            patches = images.unfold(2, size, 1).unfold(3, size, 1).permute(0, 2, 3, 1, 4, 5)
            return linear(patches.flatten(3), weight.flatten(1), bias)
        last = weight.to(memory_format=torch.channels_last)
        return conv2d(images, last, bias).permute(0, 2, 3, 1)

    def features(self, images: Tensor, floor: float = 0.0) -> Tensor:
        """(N, rows, columns, 2 F). A `floor` normalises responses, and takes the fourth root."""
        weight, bias, down, across, down_shifted, across_shifted = [t.to(images) for t in self]
        count, size = weight.shape[0], weight.shape[-1]

        def damping(squares: Tensor) -> Tensor:
            return (squares / count + floor**2).rsqrt()

        def root(pooled: Tensor) -> Tensor:
            inverse = (pooled + _ROOT_OFFSET).rsqrt()  # both ways on are faster than `sqrt`
            return inverse.rsqrt() if floor else inverse.reciprocal()

        if is_tracing():  # nothing here depends on the layout, which for one image is ambiguous
            # A product, since cuDNN would round a convolution to TF32.
            responses = linear(unfold(images, size).mT, weight.flatten(1), bias).mT
            responses = responses.unflatten(2, (down.shape[1], across.shape[1]))
            if floor:
                responses = responses * damping(responses.square().sum(1, keepdim=True))
            parts = linear(torch.cat([responses, -responses], 1).relu(), across)
            return root(contiguous(linear(contiguous(parts.mT), down).permute(0, 3, 2, 1)))

        def pooled(responses: Tensor) -> Tensor:
            return across @ (down @ responses.flatten(2)).unflatten(2, (-1, count))

        responses = self.responses(images)
        in_place = needs_no_grad(responses)
        if floor and in_place:
            responses.mul_(damping(torch.linalg.vector_norm(responses, dim=3, keepdim=True) ** 2))
        elif floor:
            responses = responses * damping(responses.square().sum(3, keepdim=True))
        if floor or math.prod(weight.shape[1:]) > count:
            whole = pooled(responses)
        else:  # the patches are fewer numbers than the responses, and both steps are linear
            means = down_shifted @ images @ across_shifted.T
            means = means.unflatten(3, (-1, size)).unflatten(2, (-1, size))
            whole = linear(means.permute(0, 2, 4, 1, 3, 5).flatten(3), weight.flatten(1), bias)
        positive = pooled(responses.relu_() if in_place else responses.relu())
        negative = (positive - whole).relu()  # since relu(-a) = relu(a) - a
        return root(torch.cat([positive, negative], 3))

"""Convolution filters from unlabelled images: whitened patches, clustered up to sign."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._torch.transfer import move

_PATCHES = 50_000
_PATCHES_PER_IMAGE = 200  # a few images have no more to say
_ROUNDS = 8


def _draw(images: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """Random (patches, C size size) rows of (N, C, H, W) `images`."""
    windows = images.unfold(2, size, 1).unfold(3, size, 1)  # (N, C, H', W', size, size)
    count = min(_PATCHES, _PATCHES_PER_IMAGE * len(images))
    ends = windows.shape[0], *windows.shape[2:4]
    draws = [torch.randint(end, (count,), generator=generator, device="cpu") for end in ends]
    n, row, column = move(torch.stack(draws), images.device)
    return windows[n, :, row, column].flatten(1)


def learn_filters(images: Tensor, count: int, size: int, noise_share: float) -> tuple[Tensor, ...]:
    """The (count, C, size, size) filters and their biases. The same images give the same filters.

    Responses have a mean square of about 1, whatever the pixels' units. `noise_share` of the
    mean variance is added to each, so that whitening does not blow up noise.
    """
    generator = torch.Generator().manual_seed(0)
    patches = _draw(images, size, generator)
    origin = patches[0].clone()  # measured from here, constant channels are exactly zero
    patches -= origin
    unit = torch.where((largest := patches.abs().max()) > 0, largest, 1.0)
    shift = patches.div_(unit).mean(0)
    patches -= shift
    values, vectors = torch.linalg.eigh((patches.T @ patches).cpu().double() / len(patches))
    values = values.clamp(min=0) + (noise_share * values.mean().item() or 1.0)
    whitening = move(vectors * values.rsqrt() @ vectors.T, patches.device, patches.dtype)
    patches = patches @ whitening

    # Drawn in proportion to their squared norm, so that blank patches do not take the filters.
    mass = patches.square().sum(1).cpu().double() + 1e-30
    first = torch.multinomial(mass, count, replacement=True, generator=generator)
    starts = patches[move(first, patches.device)]
    noise = torch.randn(starts.shape, generator=generator, dtype=starts.dtype, device="cpu")
    filters = normalize(starts + 1e-3 * move(noise, starts.device))  # so that no two start equal
    numbers = torch.arange(count, device=patches.device)
    for _ in range(_ROUNDS):
        responses = patches @ filters.T
        nearest = responses.abs().argmax(1, keepdim=True)
        members = responses.mul_(nearest == numbers)
        filters = normalize(filters.addmm_(members.T, patches))  # an empty cluster keeps its filter
    weight = filters @ whitening / unit
    return weight.view(count, -1, size, size), -weight @ (origin + shift * unit)

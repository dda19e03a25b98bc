"""Distorted and mirrored images, made in batches on their device, and the choice between them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import affine_grid, cross_entropy, grid_sample, one_hot

from .._auto.calibration import ValidationScores, for_softmax
from .._sgd.model import TKernelSGD
from .._torch.transfer import move
from ..maps import Patches, Stereographic, Whiten

_BATCH = 2048
_TURN, _STRETCH, _SHIFT = math.radians(10), 0.1, 0.06  # at most; the shift as a share of the side
_DISTORTED = (0.3, 1.0)  # of a copy's images. Resampling blurs, which costs some sets much
_TRIAL_IMAGES, _TRIAL_FILTERS, _TRIAL_COMPONENTS = 6000, 8, 100
_MIRROR_ALLOWANCE = 1.1  # a small model pays more for the second view than a large one


def _changed(
    images: Tensor, distorted: float, mirrored: float, generator: torch.Generator | None
) -> Tensor:
    """New (N, C, H, W) images, of which these shares have a small affine map and are mirrored."""
    draws = torch.rand(len(images), 7, generator=generator, device="cpu")
    flipped = (draws[:, 0] < mirrored).to(images.device)[:, None, None, None]
    images = torch.where(flipped, images.flip(3), images) if mirrored else images.clone()
    chosen = (draws[:, 1] < distorted).nonzero()[:, 0]
    if len(chosen):
        turn, wide, tall, right, down = (2 * draws[chosen, 2:] - 1).unbind(1)
        cos, sin = (_TURN * turn).cos(), (_TURN * turn).sin()
        wide, tall = 1 + _STRETCH * wide, 1 + _STRETCH * tall
        entries = [cos * wide, -sin, 2 * _SHIFT * right, sin, cos * tall, 2 * _SHIFT * down]
        maps, chosen = torch.stack(entries, 1).view(-1, 2, 3), chosen.to(images.device)
        grid = affine_grid(maps.to(images), [len(chosen), *images.shape[1:]], align_corners=False)
        images[chosen] = grid_sample(images[chosen], grid, align_corners=False)
    return images


class Augmentation(NamedTuple):
    """The images themselves, and one mirrored copy of each or else two plain ones."""

    distorted: float  # the share of each copy's images that get a small affine map
    mirror: bool

    @property
    def copies(self) -> int:
        return 1 if self.mirror else 2

    def extended(
        self, images: Tensor, labels: Tensor, seed: int, validation_rows: int = 0
    ) -> tuple[Tensor, Tensor]:
        """The images and their copies. `validation_rows` of them get no copies, and come first."""
        generator = torch.Generator().manual_seed(seed)
        order = torch.randperm(len(images), generator=generator, device="cpu")
        rows = torch.cat([order, order[validation_rows:].repeat(self.copies)])
        images = images[move(rows, images.device)]
        for part in images[len(order) :].split(_BATCH):
            part.copy_(_changed(part, self.distorted, self.mirror, generator))
        return images, labels[move(rows, labels.device)]


def choose_augmentation(images: Tensor, labels: Tensor, seed: int) -> Augmentation:
    """Small models on a part of the training images say what helps on another part."""
    generator, device = torch.Generator().manual_seed(seed), images.device
    order = torch.randperm(len(images), generator=generator, device="cpu")
    held, rest = (part[:_TRIAL_IMAGES] for part in order.tensor_split([len(order) // 4]))
    labels, seen, unseen = labels.cpu(), images[rest.to(device)], images[held.to(device)]
    patches = Patches(_TRIAL_FILTERS).to(device).fit(seen)
    whiten = Whiten(_TRIAL_COMPONENTS, 0.7).to(device).fit(patches(seen[:2000]))
    chain = nn.Sequential(patches, whiten, Stereographic(warn=False))

    def loss(augmentation: Augmentation) -> float:
        model = TKernelSGD(None, int(labels.max()) + 1, degree=2, input_map=chain, device=device)
        data = augmentation.extended(seen, labels[rest], seed)
        epochs = 4 - augmentation.copies  # for equal steps
        model.fit(*data, epochs, generator=generator, progress=False)
        values, targets = model(unseen).cpu(), one_hot(labels[held], model.out_features)
        scores = ValidationScores(values=values, targets=targets, weight=values.new_ones(len(held)))
        return cross_entropy(for_softmax(scores)(values), labels[held].cpu()).item()

    least, share = min((loss(Augmentation(share, mirror=False)), share) for share in _DISTORTED)
    return Augmentation(share, loss(Augmentation(share, mirror=True)) < _MIRROR_ALLOWANCE * least)

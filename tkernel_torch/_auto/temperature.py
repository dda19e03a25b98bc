"""The factor that turns one-vs-rest scores into calibrated logits."""

import math

import torch
from torch import Tensor

from .constants import DEFAULT_GAIN, GAINS


def fit_gain(scores: Tensor, labels: Tensor, weight: Tensor | None = None) -> tuple[float, float]:
    """The gain with the least cross-entropy of softmax(gain * scores), and that cross-entropy.

    As in Platt scaling, the labels are softened by one pseudo-count, so that the gain stays
    finite when every row is right.
    """
    scores, rows = scores.float(), len(scores)
    shares = (
        torch.full_like(scores[:, 0], 1 / rows)
        if weight is None
        else (weight / weight.sum()).to(scores)
    )
    right = scores.gather(1, labels[:, None])[:, 0].lerp(scores.mean(1), 2 / (rows + 2))
    target, gain = (shares @ right).item(), DEFAULT_GAIN + math.log(scores.shape[1])
    for _ in range(20):  # Newton's method on a convex function
        weighted = (gain * scores).softmax(1).mul_(scores)
        first = weighted.sum(1)
        second = (weighted * scores).sum(1) - first.square()
        slope, curvature = (torch.stack([first, second]) @ shares).tolist()
        better = gain - (slope - target) / max(curvature, 1e-12)
        better = min(max(better, gain / 2, GAINS[0]), 2 * gain, GAINS[1])
        gain, change = better, abs(better / gain - 1)
        if change < 1e-2:
            break
    return gain, (shares @ (gain * scores).logsumexp(1)).item() - gain * target

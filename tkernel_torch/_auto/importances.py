"""How much each input column moves a head's outputs, from the gradients of its model."""

import torch
from torch import Tensor

from .._torch.transfer import move
from .predictor import Predictor, feature_links

_ROWS = 1024
_NEAR_THE_MEAN = 0.5  # deviations, within which a map's inputs are drawn


def importances(predictor: Predictor) -> Tensor:
    """Each column's mean squared gradient times its variance, as shares that sum to 1.

    Gradients are taken at rows drawn from the features' Gaussian. That says nothing of the inputs
    of a map, so there they are taken around the mean input.
    """
    profile, like, generator = predictor.profile, predictor.like, torch.Generator().manual_seed(0)
    if not profile.cloud.known:
        raise ValueError(
            "The head knows nothing of its columns yet: it is untrained or warming up, or is from "
            "an earlier release. Call fit()."
        )
    if predictor.has_map:
        (mean, deviation), chain = profile.inputs, predictor.model.input_map
        noise = torch.randn(_ROWS // 4, len(mean), generator=generator, device="cpu")
        rows = (mean + _NEAR_THE_MEAN * deviation * noise).view(-1, *profile.shape)
    else:
        rows = profile.cloud.draws(_ROWS, generator)
        chain = feature_links(predictor.model.input_map)[1]
    shape = len(rows), predictor.model.out_features
    signs = 2 * torch.randint(2, shape, generator=generator, device="cpu") - 1
    with torch.inference_mode(False), torch.enable_grad():
        x = move(rows, like.device, like.dtype).clone().requires_grad_()
        values = predictor.engine.values_at(chain(x))  # type: ignore[misc]
        values = values - values.mean(1, keepdim=True) if predictor.task.has_classes else values
        mixed = (values * move(signs, like.device, like.dtype)).sum()
        gradients = (
            torch.autograd.grad(mixed, x, allow_unused=True)[0] if mixed.requires_grad else None
        )
    if gradients is None:
        raise ValueError(
            "No gradient passes through input_map. Use sklearn.inspection.permutation_importance."
        )
    effects = (
        (gradients.flatten(1).cpu().double() * rows.flatten(1).double().std(0)).square().mean(0)
    )
    effects = effects.nan_to_num(0, 0)
    effects = effects if effects.any() else torch.ones_like(effects)
    return move(effects / effects.sum(), like.device, like.dtype)

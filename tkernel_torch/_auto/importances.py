"""How much each input column moves the outputs of a head."""

import torch
from torch import Tensor

from .._torch.transfer import move
from .predictor import Predictor, split_map

_IMPORTANCE_ROWS = 1024
_INPUT_SPREAD = 0.5  # deviations around the mean input, where a user's map is differentiated


def _evaluation_points(predictor: Predictor, generator: torch.Generator) -> Tensor:
    """Draws from the class statistics. Those say nothing of what goes into a user's map, so for
    such a map they lie around the mean input."""
    stats, classes = predictor.stats, predictor.stats.measured_classes()
    if not predictor.has_map:
        return classes.sample(_IMPORTANCE_ROWS, generator)[0]
    mean, std = stats.moments
    noise = torch.randn(_IMPORTANCE_ROWS // 4, len(mean), generator=generator, device="cpu")
    return (mean + _INPUT_SPREAD * std * noise).view(-1, *stats.row_shape)


def importances(predictor: Predictor) -> Tensor:
    """Each input column's mean squared gradient times its variance, as shares that sum to 1."""
    like, generator = predictor.like, torch.Generator().manual_seed(0)
    rows = _evaluation_points(predictor, generator)
    chain = predictor.chain if predictor.has_map else split_map(predictor.chain)[1]
    # With random signs, one backward pass estimates the sum of squares over all outputs.
    signs = 2 * torch.randint(2, (len(rows), predictor.outputs), generator=generator, device="cpu")
    with torch.inference_mode(False), torch.enable_grad():
        x = move(rows, like.device, like.dtype).clone().requires_grad_()
        values = predictor.engine.values_at(chain(x))
        values = values - values.mean(1, keepdim=True) if predictor.task.is_multiclass else values
        total = (values * move(signs - 1, like.device, like.dtype)).sum()
        gradients = total.requires_grad and torch.autograd.grad(total, x, allow_unused=True)[0]
    if not isinstance(gradients, Tensor):
        raise ValueError(
            "No gradient passes through input_map. Use sklearn.inspection.permutation_importance."
        )
    scaled = gradients.flatten(1).cpu().double() * rows.flatten(1).double().std(0)
    effects = scaled.square().mean(0).nan_to_num(0, 0)
    effects = effects if effects.any() else torch.ones_like(effects)
    return move(effects / effects.sum(), like.device, like.dtype)

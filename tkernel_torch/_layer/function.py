"""The layer's function, and the autograd function that returns its T-kernel steps as a gradient.

Rows are unit vectors z, and v is z's direction along k fixed axes. The kernel is
0.1 + z . z' + q (v . v')^2. So the basis functions are z's coordinates, 1, and all k^2 of v_i v_j.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._torch.guards import in_full_precision

CURVATURE = 0.25  # assumed of the loss, once its gradients are scaled to at most 1
_CONSTANT = 0.1
_SMALL = 1e-4  # keeps the steps from adding to the norm that gradients are clipped by
_MAX_ROWS, _BLOCK_ROWS = 4096, 256  # of more rows, an even sample is learned
_MAX_DEVIATIONS = 100  # at which a value is clipped, before it enters the running statistics


def unit_rows(x: Tensor) -> Tensor:
    return x / torch.linalg.vector_norm(x, dim=1, keepdim=True)


def evaluate(coefficients: Tensor, z: Tensor, v: Tensor) -> Tensor:
    """The (n, C) values of (basis functions, C) `coefficients`. No v_i v_j is ever built."""
    k, outputs = v.shape[1], coefficients.shape[1]
    linear, constant, quadratic = coefficients.split_with_sizes([z.shape[1], 1, k * k])
    values = torch.addmm(constant, z, linear)
    if k == 0:
        return values
    halves = (v @ quadratic.reshape(k, k * outputs)).view(-1, k, outputs)
    return values + (halves * v[..., None]).sum(1)


def _single_sample_steps(z: Tensor, v: Tensor, g: Tensor, active: Tensor, step: float) -> Tensor:
    """Minus the change of the coefficients by one SGD step for each row, in order.

    The steps are on the loss's quadratic model around the present outputs, whose (n, C) gradient is
    `g`. That is the squared loss's recursion. Rows whose (n, 1) `active` is 0 take none.
    """
    q = math.sqrt(v.shape[1] / z.shape[1])  # few axes of many say little
    gamma, change = step / (_CONSTANT + 1 + q), None
    for first in range(0, len(z), _BLOCK_ROWS):
        zs, vs, gs, mask = (part[first : first + _BLOCK_ROWS] for part in (z, v, g, active))
        if change is not None:
            gs = gs - CURVATURE * mask * evaluate(change, zs, vs)
        gram = torch.addmm((vs @ vs.T).square(), zs, zs.T, beta=q) + _CONSTANT
        gram = gram * (mask * (gamma * CURVATURE))
        c = torch.linalg.solve_triangular(gram, gs * gamma, upper=False, unitriangular=True)
        quadratic = (q * vs.T) @ (vs[..., None] * c[:, None]).flatten(1)
        parts = zs.T @ c, _CONSTANT * c.sum(0, keepdim=True), quadratic.view(-1, c.shape[1])
        change = torch.cat(parts) if change is None else change + torch.cat(parts)
    assert change is not None
    return change


def _even_sample(z: Tensor, gradient: Tensor) -> Tensor:
    """Indices of `_MAX_ROWS` rows. Those without a gradient, such as padding, are taken last."""
    # Multiples of the golden ratio spread evenly, and the bits of a sum make each sample new.
    numbers = torch.arange(len(z), device=z.device) + z.sum().float().view(torch.int32)
    return ((numbers % 2**31 * 2_654_435_769 % 2**32 + 1) * gradient.any(1)).topk(_MAX_ROWS).indices


def _weight_gradient(step: float, directions: Tensor, std: Tensor, *rows: Tensor) -> Tensor:
    """In the layout of `state.split`. Every entry is proportional to the loss's gradient, so any
    factor that PyTorch applies to it cancels between them."""
    z, values, gradient = rows
    g = gradient * (len(z) * _SMALL)  # which undoes a mean over the rows
    if len(z) > _MAX_ROWS:
        index = _even_sample(z, g)
        z, values, g = z[index], values[index], g[index]
    sizes = g.abs().amax(1, keepdim=True)
    active, size = sizes.sign(), sizes.amax()
    change = _single_sample_steps(z, unit_rows(z @ directions), g, active, step)
    centred = (z[:, :-1] / z[:, -1:]).clamp(-_MAX_DEVIATIONS, _MAX_DEVIATIONS) * std
    shares = (active / active.sum().clamp(min=1))[:, 0]
    moments = torch.stack([shares @ centred, shares @ (centred * centred)])
    unit = size / (1 + moments.amax())
    totals = torch.stack([size, (g * values).sum(), size * (values * active).abs().amax(), unit])
    whole = torch.constant_pad_nd(change, (0, change.shape[1] + 6))
    whole[: len(std), -6:-4], whole[:, -4:] = (unit * moments).T, totals
    return whole


class StepsAsGradient(torch.autograd.Function):
    """Adds the bias to (n, C) values. In backward, `weight` gets the steps of the rows `z`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        values, bias, _weight, _step, _directions, _std, _z = inputs
        return values + bias

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, _, _, ctx.step, directions, std, z = inputs
        ctx.save_for_backward(directions, std, z, values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        saved = (tensor.detach() for tensor in (*ctx.saved_tensors, gradient))
        steps = in_full_precision(gradient.device, partial(_weight_gradient, ctx.step, *saved))
        return gradient, gradient.sum(0), steps, None, None, None, None

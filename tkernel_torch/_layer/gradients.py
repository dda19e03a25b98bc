"""Collecting a layer's inputs and output gradients in `backward`, for the optimiser's `step`.

The rows follow the fate of the layer's `bias.grad`. They count once PyTorch has accumulated it, are
dropped when it is cleared, and are learned when an optimiser that holds the bias takes a step. So
the layer learns exactly when `nn.Linear` would, and the training loop needs no edit.
"""

import weakref
from collections.abc import Callable
from functools import cache, partial
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_post_hook

from .._torch.guards import active_ddp, atomic_write
from ..distributed import gather_batch

MAX_ROWS = 4096  # that one step learns; of more, it takes an even sample
_PATIENCE = 32  # wasted gradients, after which a layer that has never learned raises
# Added to the bias's gradient, so that it is all zero only if it has been cleared.
_MARK = 1e-20

_collectors: "weakref.WeakValueDictionary[int, GradientCollector]" = weakref.WeakValueDictionary()
_keys = count()


class Rows(NamedTuple):
    points: Tensor  # (n, d) the inputs on the sphere
    gradient: Tensor  # (n, out_features) of the loss, in the layer's outputs
    total: int  # the rows that the loss covered, of which these may be a sample


def _backward_pass() -> int:
    """A number for the running call of `backward` or `autograd.grad`, or -1 outside of one."""
    return torch._C._current_graph_task_id()  # noqa: SLF001


class GradientCollector:
    """Holds a layer's rows between `backward` and `step`. None of this is saved or copied."""

    def __init__(self, layer: Any, learn: Callable[[Any, Rows], None]) -> None:
        """`learn(layer, rows)` must skip rows whose gradient is zero. It may overwrite them."""
        self.key, self._layer, self._learn = next(_keys), weakref.ref(layer), learn
        _collectors[self.key] = self
        self.process_group: Any = None  # if the rows have come through DistributedDataParallel
        self._hooked_bias: Tensor | None = None
        self._arriving: list[Rows | None] = []  # in `_pass`, with None for a call in eval mode
        self._pass = -1
        self._pending: Rows | None = None  # accumulated in `bias.grad`
        self._has_gradient = False  # whether anything is, if only from eval mode
        self._grad_version = 0
        self._passed_over = False  # whether another optimiser has stepped since the last backward
        self._wasted = 0

    @property
    def layer(self) -> Any:
        return self._layer()

    def on_backward(self, points: Tensor, gradient: Tensor, *, training: bool) -> None:
        """A gradient has reached the outputs. It may yet be one that `autograd.grad` asked for."""
        bias = self.layer.bias
        if bias is not self._hooked_bias:
            _watch_optimisers()
            self._hooked_bias = bias
            bias.register_post_accumulate_grad_hook(partial(_on_accumulated, self.key))
        if (current := _backward_pass()) != self._pass:
            self._pass, self._arriving = current, []
            self._drop_if_cleared(bias.grad)
        rows = Rows(points=points.detach(), gradient=gradient.detach(), total=len(points))
        self._arriving.append(self._sample(rows) if training else None)

    def _was_touched(self, grad: Tensor | None) -> bool:
        """Whether the bias's gradient has been cleared or rescaled since it was accumulated."""
        return grad is None or grad._version != self._grad_version  # noqa: SLF001

    def _drop_if_cleared(self, grad: Tensor | None) -> None:
        touched = self._was_touched(grad)
        if self._pending is not None and (touched or self._passed_over):
            self._count_wasted_gradient()
        if grad is None:
            self._pending, self._has_gradient = None, False
        elif touched and self._pending is not None:  # it may have been zeroed, or only rescaled
            gradient = self._pending.gradient.where(grad.any(), 0)
            self._pending = self._pending._replace(gradient=gradient)
        self._passed_over = False

    def _count_wasted_gradient(self) -> None:
        self._wasted += 1
        if self._wasted == _PATIENCE and self.layer.steps == 0:
            self._wasted = 0
            raise RuntimeError(
                f"This TKernelLayer has had {_PATIENCE} gradients, but no optimiser that holds its "
                "bias has taken a step, so it has learned nothing. Create a torch.optim optimiser "
                "from model.parameters() after the layer is in the model, and call its step()."
            )

    def _sample(self, rows: Rows) -> Rows:
        """A copy of at most `MAX_ROWS`. Rows without a gradient, such as padding, go first."""
        if len(rows.points) <= MAX_ROWS:
            return rows._replace(points=rows.points.clone(), gradient=rows.gradient.clone())
        # Multiples of the golden ratio spread evenly, and the step count makes each sample new.
        numbers = (
            torch.arange(len(rows.points), device=rows.points.device)
            + self.layer.steps.long() * 1_000_003
        )
        priority = (numbers % 2**31 * 2_654_435_769 % 2**32 + 1) * rows.gradient.any(1)
        index = priority.topk(MAX_ROWS).indices
        return rows._replace(points=rows.points[index], gradient=rows.gradient[index])

    def on_accumulated(self) -> None:
        arrived, self._arriving = self._arriving if self._pass == _backward_pass() else [], []
        # Within one backward pass, the latest call of the layer comes first.
        parts = [rows for rows in (self._pending, *reversed(arrived)) if rows is not None]
        self._has_gradient = self._has_gradient or bool(arrived)
        self._grad_version = self.layer.bias.grad._version  # noqa: SLF001
        if len(parts) > 1:
            points, gradients, totals = zip(*parts, strict=True)
            joined = Rows(
                points=torch.cat(points), gradient=torch.cat(gradients), total=sum(totals)
            )
            parts = [self._sample(joined)]
        self._pending = parts[0] if parts else None

    def on_step(self, optimiser: torch.optim.Optimizer) -> None:
        if not self._has_gradient and self.process_group is None:
            return
        layer = self.layer
        bias = layer.bias
        if not any(p is bias for group in optimiser.param_groups for p in group["params"]):
            self._passed_over = True
            return
        rows, had_gradient, process_group = self._pending, self._has_gradient, self.process_group
        self._pending, self._has_gradient, self.process_group, self._wasted = None, False, None, 0
        if bias.grad is None:
            return
        if rows is None and had_gradient and bias.grad.any():
            raise RuntimeError(
                "This TKernelLayer is in eval mode, where it predicts with its averaged "
                "coefficients and cannot learn. Call .train() on it before the forward pass; the "
                "rest of the model may stay in eval mode."
            )
        if rows is not None and self._was_touched(bias.grad):
            rows.gradient.mul_(bias.grad.any())
        # A GradScaler calls a fused optimiser even for a step that it skips.
        if rows is not None and isinstance(found := getattr(optimiser, "found_inf", None), Tensor):
            rows.gradient.mul_(found.to(bias.device).eq(0).all())
        if process_group is not None:
            rows = self._gathered(rows, process_group)
        if rows is not None and len(rows.points):
            atomic_write(bias.device, lambda: self._learn(layer, rows))

    def _gathered(self, rows: Rows | None, group: Any) -> Rows:
        """Every rank's rows, in the order of the ranks. Each rank's loss covered only its own."""
        bias, (width, components) = self.layer.bias, self.layer.directions.shape
        points, gradient = bias.new_empty(0, components + width), bias.new_empty(0, len(bias))
        if rows is not None:
            points, gradient = rows.points, rows.gradient * rows.total
        points, gradient = gather_batch(points, gradient, group=group)
        return self._sample(Rows(points=points, gradient=gradient, total=1))


def _on_accumulated(key: int, _: Tensor) -> None:
    if (collector := _collectors.get(key)) is not None:
        collector.on_accumulated()


@cache
def _watch_optimisers() -> None:
    def after_step(optimiser: torch.optim.Optimizer, *_: Any) -> None:
        for reference in _collectors.valuerefs():
            if (collector := reference()) is not None and collector.layer is not None:
                collector.on_step(optimiser)

    register_optimizer_step_post_hook(torch.compiler.disable(after_step))


def _add_bias(values: Tensor, bias: Tensor, key: int, training: bool) -> Tensor:
    """Also notes whether this forward pass runs inside DistributedDataParallel."""
    if training and (wrapper := active_ddp()) is not None:
        _collectors[key].process_group = wrapper.process_group
    return values + bias


def _bias_gradient(points: Tensor, gradient: Tensor, key: int, training: bool) -> Tensor:
    if (collector := _collectors.get(key)) is not None:
        collector.on_backward(points, gradient, training=training)
    return gradient.sum(0) + _MARK


# `torch.compile` would drop those side effects, unless they are hidden in custom operators.
_add_bias_op = torch.library.custom_op("tkernel::add_bias", _add_bias, mutates_args=())
_add_bias_op.register_fake(lambda values, bias, *_: values + bias)
_bias_gradient_op = torch.library.custom_op(
    "tkernel::bias_gradient", _bias_gradient, mutates_args=()
)
_bias_gradient_op.register_fake(lambda points, gradient, *_: gradient.sum(0))


class AddBias(torch.autograd.Function):
    """(n, C) `values` + `bias`. Its backward hands points and gradient to the collector `key`."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, bias: Tensor, points: Tensor, key: int, training: bool
    ) -> Tensor:
        ctx.save_for_backward(points)
        ctx.key, ctx.training = key, training
        add = _add_bias_op if torch.compiler.is_dynamo_compiling() else _add_bias
        return add(values, bias, key, training)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        bias_gradient = None
        if ctx.needs_input_grad[1]:
            collect = _bias_gradient_op if torch.compiler.is_dynamo_compiling() else _bias_gradient
            bias_gradient = collect(ctx.saved_tensors[0], gradient, ctx.key, ctx.training)
        return gradient, bias_gradient, None, None, None

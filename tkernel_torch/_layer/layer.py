"""`TKernelLayer`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._bases import Basis, Shard
from .._bases.linear import WithLinear
from .._bases.monomial import WholeMonomials
from .._math.kernel import Kernel, harmonic_count
from .._math.losses import Squared
from .._math.recursion import solve_block
from .._torch import checks
from .._torch.guards import in_full_precision, is_transformed
from .._torch.memory import require_memory
from .._torch.module import FullPrecisionModule, empty_on
from .gradients import AddBias, GradientCollector, Rows

_CONSTANT = 0.1  # the kernel's constant term; its linear term has weight 1
_CURVATURE = 0.25  # assumed of the loss, once its gradients are scaled to at most 1
_MOMENTUM, _MOMENTUM_ROWS = 0.1, 32  # of the input statistics; less in proportion for fewer rows
_VARIANCE_FLOOR = 0.1  # of the features' mean variance, added to each one's
_AVERAGING = 9  # step n gets about 9 / n of the mean, which so forgets the early iterates
_MAX_COMPONENTS, _MIN_COMPONENTS, _QUADRATIC_COEFFICIENTS = 32, 16, 50_000
# Monomials that `forward` builds at a time. Smaller chunks come from glibc's heap, and fragment it.
_CHUNK_NUMBERS = 10_000_000


def _default_components(in_features: int, out_features: int) -> int:
    """As many as keep the quadratic part cheap, or none if that leaves too few to help."""
    affordable = min(int(math.sqrt(2 * _QUADRATIC_COEFFICIENTS / out_features)), _MAX_COMPONENTS)
    return min(affordable, in_features + 1) if affordable >= _MIN_COMPONENTS else 0


def _make_basis(width: int, components: int, outputs: int) -> Basis:
    """For the kernel 0.1 + z . z' + q (v . v')^2, on points [v, z] or, without components, z.

    Few random directions of many say little, so q shrinks with their share. The monomials are
    built whole, which gives the coefficients the same layout on every device.
    """
    if components == 0:
        return WholeMonomials(
            Kernel.of(width, (_CONSTANT, 1 / width)), outputs, Shard(), on_cpu=True
        )
    q = math.sqrt(components / width)
    # On the sphere in R^k, u^2 is 1/k plus a multiple of K_2(u).
    second = q * (1 - 1 / components) / harmonic_count(components, 2)
    kernel = Kernel.of(components, (_CONSTANT + q / components, 0.0, second))
    quadratic = WholeMonomials(kernel, outputs, Shard(), on_cpu=True)
    return WithLinear(quadratic, kernel.plus_linear(width, 1.0))


def _unit_rows(x: Tensor) -> Tensor:
    return x / torch.linalg.vector_norm(x, dim=1, keepdim=True)


class TKernelLayer(FullPrecisionModule):
    """A replacement for a network's last `nn.Linear`, in an unchanged training loop.

    It computes a linear plus a quadratic function of its standardised inputs. Whenever an optimiser
    that holds its `bias` takes a step, it takes one T-kernel step for each row that has had a
    gradient. Those steps do not depend on the optimiser's learning rate, or on the scale of the
    loss. In eval mode it predicts with a running mean of its coefficients.

    Args:
        in_features: The size of the inputs along `dim`.
        out_features: The size of the outputs there.
        components: How many random directions the quadratic part sees; 0 for none. None chooses
            up to 32, and fewer as `out_features` grows.
        step: About the most by which one row moves its own outputs. It must be below 8.
        dim: The axis of the features, such as 1 for (B, C, H, W) maps.

    >>> import torch
    >>> x = torch.randn(4000, 8)
    >>> y = (x[:, 0] * x[:, 1] > 0).long()
    >>> layer = TKernelLayer(8, 2)
    >>> optimiser = torch.optim.AdamW(layer.parameters())
    >>> for inputs, labels in zip(x.split(50), y.split(50)):
    ...     optimiser.zero_grad()
    ...     torch.nn.functional.cross_entropy(layer(inputs), labels).backward()
    ...     optimiser.step()
    >>> bool((layer.eval()(x).argmax(1) == y).float().mean() > 0.9)
    True
    """

    # (basis functions, out_features) coefficients of the last iterate. The name, with a shape that
    # `nn.Linear`'s never has, makes a loader that expects `nn.Linear` fail and not start afresh.
    weight: Tensor
    averaged_weight: Tensor
    directions: Tensor  # (in_features + 1, components), orthonormal
    running_mean: Tensor  # (in_features,)
    running_var: Tensor
    gradient_sizes: Tensor  # (3,) the usual largest gradient, then those of the last two steps
    steps: Tensor  # the optimiser's, in which it has learned
    arguments: Tensor  # (2,) `step` and `dim`, from which `load_into` builds it again

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        components: int | None = None,
        step: float = 1.5,
        dim: int = -1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = checks.whole_number("in_features", in_features, 1)
        self.out_features = checks.whole_number("out_features", out_features, 1)
        self.step = checks.real_number("step", step, 0, 2 / _CURVATURE)
        self.dim = checks.whole_number("dim", dim, -64)
        if components is None:
            components = _default_components(in_features, out_features)
        self.components = checks.whole_number("components", components, 0)
        if components == 1 or components > in_features + 1:
            raise ValueError(
                f"components must be 0, or from 2 to in_features + 1, but is {components}. Leave "
                "it out to have it chosen."
            )
        # A half-precision network may ask for its own dtype, in which steps would be lost.
        like = empty_on(
            device, torch.float32 if dtype in (torch.float16, torch.bfloat16) else dtype
        )
        size = in_features + 2 + (math.comb(components + 2, 2) - 1)
        require_memory(8 * size * out_features, "The layer", "Use fewer components or outputs.")
        self.bias = nn.Parameter(like.new_empty(out_features))
        shapes = {
            "weight": (size, out_features),
            "averaged_weight": (size, out_features),
            "directions": (in_features + 1, components),
            "running_mean": (in_features,),
            "running_var": (in_features,),
            "gradient_sizes": (3,),
            "steps": (),
            "arguments": (2,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, like.new_empty(shape))
        self.reset_parameters()
        self._make_helpers()

    def _make_helpers(self) -> None:
        self._basis = _make_basis(self.in_features + 1, self.components, self.out_features)
        self._collector = GradientCollector(self, TKernelLayer._learn)
        self._key = self._collector.key
        self._basis.tables(self.weight)  # now, since a traced `forward` cannot build them

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._basis.tables(self.weight)
        return self

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget everything. The directions are the same each time, and use no global seed."""
        for tensor in (self.bias, *self.buffers()):
            tensor.zero_()
        self.running_var.fill_(1)
        self.arguments.copy_(torch.tensor([self.step, self.dim], device="cpu"))
        normal = torch.randn(
            self.directions.shape, generator=torch.Generator().manual_seed(0), device="cpu"
        )
        self.directions.copy_(torch.linalg.qr(normal).Q)

    def _std(self) -> Tensor:
        floor = self.running_var.mean().add_(1e-11)
        return self.running_var.add(floor, alpha=_VARIANCE_FLOOR).sqrt_()

    def _points(self, x: Tensor) -> Tensor:
        """From (n, in_features) inputs to unit vectors z, with their components v in front."""
        standardised = (x.to(self.weight.dtype) - self.running_mean) / self._std()
        # With a constant coordinate, the direction of z also holds the length of the row.
        z = _unit_rows(torch.constant_pad_nd(standardised, (0, 1), 1.0))
        return torch.cat([_unit_rows(z @ self.directions), z], 1) if self.components else z

    def _flat(self, coefficients: Tensor) -> Tensor:
        """In the basis's layout, as a view."""
        return coefficients.view(-1) if self.components else coefficients

    def _outputs(self, x: Tensor) -> Tensor:
        """The (n, out_features) outputs for (n, in_features) inputs."""
        weight = self._flat(self.weight if self.training else self.averaged_weight)

        def evaluate(rows: Tensor) -> tuple[Tensor, Tensor]:
            points = self._points(rows)
            return self._basis.at(points).evaluate(weight), points.detach()

        chunk = max(_CHUNK_NUMBERS // self.weight.shape[0], 256)
        if is_transformed() or x.shape[0] <= chunk:
            values, points = evaluate(x)
        else:  # a chunk's monomials are built again in backward, and so are never all in memory
            run = partial(checkpoint, in_full_precision, x.device, use_reentrant=False)
            parts = [run(partial(evaluate, rows)) for rows in x.split(chunk)]
            values, points = map(torch.cat, zip(*parts, strict=True))
        if not _may_train():
            return values + self.bias
        return AddBias.apply(values, self.bias, points, self._key, self.training)

    def forward(self, x: Tensor) -> Tensor:
        """Predict. This changes nothing in the layer.

        Args:
            x: Floats of any shape, with `in_features` along `dim`.

        Returns:
            The same shape and dtype, but with `out_features` along `dim`.
        """
        if not -x.ndim <= self.dim < x.ndim or x.shape[self.dim] != self.in_features:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but needs in_features={self.in_features} along "
                f"dim={self.dim}. Build the layer with x's size and axis of features."
            )
        if not x.is_floating_point():
            raise TypeError(f"x holds {x.dtype} values. Convert it with x.float().")
        is_matrix = x.ndim == 2 and self.dim in (1, -1)
        rows = x if is_matrix else x.movedim(self.dim, -1).reshape(-1, self.in_features)
        values = in_full_precision(x.device, lambda: self._outputs(rows)).to(x.dtype)
        if is_matrix:
            return values
        return values.reshape(*x.movedim(self.dim, -1).shape[:-1], self.out_features).movedim(
            -1, self.dim
        )

    def _learn(self, rows: Rows) -> None:
        """Take a step for each row, unless any is not finite. Masks stand in for branches, so that
        the host never waits for a GPU."""
        points, gradient = rows.points, rows.gradient
        sizes = torch.linalg.vector_norm(gradient, math.inf, dim=1)
        # The factor undoes a mean over the rows. NaN or infinity anywhere gives 0.
        largest = points.sum().mul_(0).add_(sizes.max(), alpha=rows.total).nan_to_num_(0, 0)
        is_step = largest.sign()
        active = (sizes * is_step).gt_(0)  # rows without a gradient may be padding
        self.steps.add_(is_step)
        scale = self._gradient_scale(largest).mul_(-_CURVATURE / rows.total)
        self._take_steps(points.nan_to_num_(0), gradient.div_(scale).nan_to_num_(0, 0, 0), active)
        share = (is_step * _AVERAGING).div_(self.steps + (_AVERAGING - 1))
        self.averaged_weight.lerp_(self.weight, share)
        least = _MOMENTUM * min(len(points) / _MOMENTUM_ROWS, 1)
        self._update_statistics(points, active, self.steps.reciprocal().clamp_(least, 1) * is_step)

    def _gradient_scale(self, largest: Tensor) -> Tensor:
        """The largest gradient so far, which stands for the scale of the loss.

        A size is remembered only if three steps in a row reach it, so one huge gradient does no
        lasting harm. Its own step is scaled by its own size.
        """
        usual, last, before_last = self.gradient_sizes.unbind()
        usual = usual.maximum(largest.minimum(last).minimum(before_last))
        sizes = torch.stack([usual, largest, last])
        self.gradient_sizes.copy_(sizes.where(largest > 0, self.gradient_sizes))
        return usual.maximum(largest)

    def _take_steps(self, points: Tensor, targets: Tensor, active: Tensor) -> None:
        """Single-sample SGD on the quadratic model of the loss around the present outputs.

        That is the squared loss's recursion for the change of the function, from zero, with
        (n, C) `targets` of -gradient / curvature. `active` is (n,), and 0 for rows to skip.
        """
        basis, weight = self._basis, self._flat(self.weight)
        gamma = active[:, None] * (self.step * _CURVATURE / basis.kernel.peak)
        change = weight if len(points) <= basis.block_rows(points) else torch.zeros_like(weight)
        for rows, block in basis.blocks(points):
            y = targets[rows]
            start = block.evaluate(change) if rows.start else torch.zeros_like(y)
            steps, _ = solve_block(Squared(), block.gram(), start, y, gamma[rows])
            block.add([(change, steps)])
        if change is not weight:
            weight.add_(change)

    def _update_statistics(self, points: Tensor, active: Tensor, momentum: Tensor) -> None:
        """Move the running mean and variance towards those of the `active` rows' inputs."""
        std, shares = self._std(), active / active.sum().clamp_(min=1)
        standardised = points[:, self.components : -1] / points[:, -1:].clamp(min=1e-15)
        mean = shares @ standardised
        variance = (shares @ standardised.sub_(mean).square_()).addcmul_(
            mean, mean * (1 - momentum)
        )
        self.running_mean.addcmul_(mean, std * momentum)
        self.running_var.lerp_(variance.mul_(std.square_()), momentum)

    def __getstate__(self) -> dict[str, Any]:
        helpers = "_basis", "_collector", "_key"
        return {k: v for k, v in super().__getstate__().items() if k not in helpers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._make_helpers()

    def extra_repr(self) -> str:
        names = "in_features", "out_features", "components", "step", "dim"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)


def _may_train() -> bool:
    """False in an export, a `torch.jit` trace or `torch.func`, where no optimiser can follow."""
    if torch.compiler.is_dynamo_compiling():
        return not torch.compiler.is_exporting()
    return not is_transformed()

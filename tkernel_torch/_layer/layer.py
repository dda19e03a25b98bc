"""`TKernelLayer`."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Proxy
from torch.utils.checkpoint import checkpoint

from .._torch import checks
from .._torch.guards import in_full_precision, is_exporting, is_tracing
from .._torch.memory import require_memory
from .._torch.module import FullPrecisionModule, empty_on
from . import hook, state
from .function import CURVATURE, StepsAsGradient, evaluate, unit_rows

_VARIANCE_FLOOR = 0.1  # of the features' mean variance, added to each one's
_LARGEST = 1e9  # so that the norm of a row stays finite
_MAX_COMPONENTS, _MIN_COMPONENTS, _QUADRATIC_COEFFICIENTS = 32, 16, 100_000
# Of intermediate results, at a time. Smaller chunks come from glibc's heap, and fragment it.
_CHUNK_NUMBERS = 10_000_000


def _default_components(in_features: int, out_features: int) -> int:
    """As many as keep the quadratic part cheap, or none if that leaves too few to help."""
    affordable = min(int(math.sqrt(_QUADRATIC_COEFFICIENTS / out_features)), _MAX_COMPONENTS)
    return min(affordable, in_features + 1) if affordable >= _MIN_COMPONENTS else 0


class TKernelLayer(FullPrecisionModule):
    """A replacement for a network's last `nn.Linear`, in an unchanged training loop.

    It computes a linear plus a quadratic function of its standardised inputs. `backward` leaves one
    T-kernel step for each row in `weight.grad`, and an optimiser's `step` applies them. They follow
    the schedule of its learning rate, but depend neither on that rate's size nor on the scale of
    the loss. In eval mode it predicts with a running mean of its coefficients.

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

    # See `state.Columns`. The name, with a shape that `nn.Linear`'s never has, makes a loader that
    # expects `nn.Linear` fail and not start afresh.
    weight: nn.Parameter
    directions: Tensor  # (in_features + 1, components), orthonormal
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
        self.step = checks.real_number("step", step, 0, 2 / CURVATURE)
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
        like = empty_on(device, None if dtype in (torch.float16, torch.bfloat16) else dtype)
        shape = state.shape(in_features, out_features, components)
        require_memory(8 * math.prod(shape), "The layer", "Use fewer components or outputs.")
        self.weight = nn.Parameter(like.new_empty(shape))
        self.bias = nn.Parameter(like.new_empty(out_features))
        self.register_buffer("directions", like.new_empty(in_features + 1, components))
        self.register_buffer("arguments", like.new_empty(2))
        self.reset_parameters()
        hook.watch(self)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget everything. The start is the same each time, and uses no global seed."""
        seeded, shape = torch.Generator().manual_seed(0), self.directions.shape
        normal = torch.randn(shape, generator=seeded, device="cpu", dtype=torch.float32)
        self.directions.copy_(torch.linalg.qr(normal).Q)
        start = state.initial(self.in_features, self.out_features, self.components)
        self.weight.copy_(hook.placed_like(self.weight, start))
        self.bias.zero_()
        self.arguments.copy_(self._arguments())
        self._is_initialised = not self.weight.is_meta

    def _arguments(self) -> Tensor:
        return torch.tensor([self.step, self.dim], device="cpu", dtype=self.arguments.dtype)

    def _require_values(self) -> None:
        """Of a layer that was built on the meta device, as `from_pretrained` builds it."""
        lengths = torch.linalg.vector_norm(self.directions, dim=0)
        if not (state.is_sound(self.weight) and ((lengths - 1).abs() < 0.01).all()):
            raise RuntimeError(
                "This TKernelLayer was built on the meta device, and no checkpoint has filled it. "
                "Call reset_parameters() on it, for example after from_pretrained()."
            )
        self._is_initialised = True

    def _outputs(self, x: Tensor) -> Tensor:
        """The (n, out_features) outputs for (n, in_features) inputs."""
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        last, lag, mean, var, _ = state.split(self.weight.detach().to(dtype))
        # Copies, so that the weight may change before the backward pass has ended.
        coefficients = last.contiguous() if self.training else last + lag
        mean, var = mean[: x.shape[1], 0], var[: x.shape[1], 0]
        std = var.add(var.mean() + 1e-11, alpha=_VARIANCE_FLOOR).sqrt()
        axes = self.directions.to(dtype)

        def values_and_points(rows: Tensor) -> tuple[Tensor, Tensor]:
            standardised = ((rows.to(dtype) - mean) / std).clamp(-_LARGEST, _LARGEST)
            # With a constant coordinate, the direction of z also holds the length of the row.
            z = unit_rows(torch.constant_pad_nd(standardised, (0, 1), 1.0))
            v = unit_rows(z @ axes) if self.components else z[:, :0]
            return evaluate(coefficients, z, v), z.detach()

        chunk = max(_CHUNK_NUMBERS // (x.shape[1] + self.components * self.out_features), 256)
        if is_tracing() or x.shape[0] <= chunk:
            values, z = values_and_points(x)
        else:  # a chunk's results are computed again in backward, and so are never all in memory
            mean, run = mean.clone(), partial(checkpoint, in_full_precision, use_reentrant=False)
            parts = [run(x.device, partial(values_and_points, rows)) for rows in x.split(chunk)]
            values, z = map(torch.cat, zip(*parts, strict=True))
        learns = self.training and torch.is_grad_enabled() and self.weight.requires_grad
        if not learns or is_exporting() or x.shape[0] == 0:
            return values + (self.bias + 0 * self.weight[0, 0])  # so that it has a gradient: zero
        return StepsAsGradient.apply(values, self.bias, self.weight, self.step, axes, std, z)

    def forward(self, x: Tensor) -> Tensor:
        """Predict. This changes nothing in the layer.

        Args:
            x: Floats of any shape, with `in_features` along `dim`.

        Returns:
            The same shape and dtype, but with `out_features` along `dim`.
        """
        if isinstance(x, Proxy):  # `torch.fx` keeps it whole, as it keeps PyTorch's own layers
            tracer: Any = x.tracer
            return tracer.create_proxy("call_module", tracer.path_of_module(self), (x,), {})
        if not (self._is_initialised or x.is_meta or is_tracing()):
            self._require_values()
        if not -x.ndim <= self.dim < x.ndim or x.shape[self.dim] != self.in_features:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but needs in_features={self.in_features} along "
                f"dim={self.dim}. Build the layer with x's size and axis of features."
            )
        if not x.is_floating_point():
            raise TypeError(f"x holds {x.dtype} values. Convert it with x.float().")
        is_matrix = x.ndim == 2 and self.dim in (1, -1)
        rows = x if is_matrix else (moved := x.movedim(self.dim, -1)).reshape(-1, self.in_features)
        values = in_full_precision(x.device, lambda: self._outputs(rows)).to(x.dtype)
        if is_matrix:
            return values
        return values.reshape(*moved.shape[:-1], self.out_features).movedim(-1, self.dim)

    def _load_from_state_dict(self, saved: dict[str, Any], prefix: str, *others: Any) -> None:
        if f"{prefix}averaged_weight" in saved:
            old = {key: saved.pop(prefix + key) for key in state.FORMAT_4}
            saved[f"{prefix}weight"] = state.from_format_4(old, saved[f"{prefix}directions"])
        if f"{prefix}arguments" in saved:  # it goes on using its own
            saved[f"{prefix}arguments"] = self._arguments().to(saved[f"{prefix}arguments"].device)
        super()._load_from_state_dict(saved, prefix, *others)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        super().__setstate__({"_is_initialised": True} | saved)
        if "averaged_weight" in self._buffers:
            old: Any = {key: self._buffers.pop(key) for key in state.FORMAT_4}
            weight = state.from_format_4(old, self.directions)
            self.weight = nn.Parameter(weight, self.bias.requires_grad)
        hook.watch(self)

    def extra_repr(self) -> str:
        names = "in_features", "out_features", "components", "step", "dim"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

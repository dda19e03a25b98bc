"""Ways to store a function in the kernel's space. They know nothing of schedules or training."""

from collections.abc import Callable

import torch

from .._math.kernel import Kernel
from . import fourier
from .base import Basis, Shard
from .dense import DenseBasis
from .harmonic import Harmonics
from .linear import DenseWithLinear, WithLinear
from .monomial import DenseMonomials, Monomials
from .sections import KernelForm

BASES: dict[str, type[Basis]] = {kind.name: kind for kind in (Monomials, Harmonics, KernelForm)}


_DENSE_WITH_LINEAR = 1024  # up to so many monomials, they and the linear part form one matrix
# Monomials are numerically safe if degree <= 8 or dimension >= 12.
_SAFE_DEGREE, SAFE_DIMENSION = 8, 12


def resolve(name: str, d: int) -> type[Basis]:
    """The basis that `name`, which may be "auto", stands for on the sphere in R^d."""
    if name == "auto":
        return Harmonics if d <= 4 else Monomials
    return BASES[name]


def monomials_cancel(d: int, degree: int, make_kernel: Callable[[], Kernel]) -> bool:
    """Whether float32 rounding would spoil this kernel. It is only made if that is in doubt."""
    if degree <= _SAFE_DEGREE or d >= SAFE_DIMENSION:
        return False
    too_high = degree > Monomials.max_degree(d)
    return too_high or Monomials.accuracy_warning(make_kernel(), torch.float32) is not None


def build(name: str, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> Basis:
    kind = BASES[name]
    if kind is Harmonics and (kernel.d, shard.world) == (3, 1):
        large = kernel.degree in fourier.DEGREES and outputs <= fourier.MOST_OUTPUTS
        kind = fourier.FourierHarmonics if large else kind
    if not kernel.linear or kind.keeps_points:
        return kind.build(kernel, outputs, shard, on_cpu)
    is_small = kind is Monomials and kind.count(kernel.d, kernel.degree) <= _DENSE_WITH_LINEAR
    make = DenseMonomials if is_small else kind.build
    inner = make(kernel.plus_linear(0, 0.0), outputs, shard, on_cpu)
    if isinstance(inner, DenseBasis) and inner.gram_from_features and shard.world == 1:
        return DenseWithLinear(inner, kernel)
    return WithLinear(inner, kernel)


__all__ = ["BASES", "SAFE_DIMENSION", "Basis", "Shard", "build", "monomials_cancel", "resolve"]

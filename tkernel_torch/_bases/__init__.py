"""Ways to store a function in the kernel's space. They know nothing of schedules or training."""

from collections.abc import Callable

import torch

from .._math.kernel import Kernel
from . import fourier
from .base import Basis, Shard
from .harmonic import Harmonics
from .linear import DenseWithLinear, WithLinear
from .monomial import DenseMonomials, Monomials
from .sections import KernelForm

BASES: dict[str, type[Basis]] = {kind.name: kind for kind in (Monomials, Harmonics, KernelForm)}


# Up to so many monomials and coefficients, they and the linear part form one matrix.
_DENSE_MONOMIALS, _DENSE_COEFFICIENTS = 1024, 2**15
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
    size, plain = kind.count(kernel.d, kernel.degree), kernel.plus_linear(0, 0.0)
    is_small = size <= _DENSE_MONOMIALS and (size + kernel.linear) * outputs <= _DENSE_COEFFICIENTS
    if kind is Monomials and is_small and shard.world == 1:
        return DenseWithLinear(DenseMonomials(plain, outputs, shard, on_cpu), kernel)
    return WithLinear(kind.build(plain, outputs, shard, on_cpu), kernel)


__all__ = ["BASES", "SAFE_DIMENSION", "Basis", "Shard", "build", "monomials_cancel", "resolve"]

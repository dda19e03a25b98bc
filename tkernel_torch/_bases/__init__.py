"""Ways to store a function in the kernel's space. They know nothing of schedules or training."""

from .._math.kernel import Kernel
from . import fourier
from .base import Basis, Shard
from .harmonic import Harmonics
from .linear import WithLinear
from .monomial import Monomials
from .sections import KernelForm

BASES: dict[str, type[Basis]] = {kind.name: kind for kind in (Monomials, Harmonics, KernelForm)}


def resolve(name: str, d: int) -> type[Basis]:
    """The basis that `name`, which may be "auto", stands for on the sphere in R^d."""
    if name == "auto":
        return Harmonics if d <= 4 else Monomials
    return BASES[name]


def build(name: str, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> Basis:
    kind = BASES[name]
    if kind is Harmonics and (kernel.d, shard.world) == (3, 1):
        large = kernel.degree in fourier.DEGREES and outputs <= fourier.MOST_OUTPUTS
        kind = fourier.FourierHarmonics if large else kind
    if not kernel.linear or kind.keeps_points:
        return kind.build(kernel, outputs, shard, on_cpu)
    return WithLinear(kind.build(kernel.plus_linear(0, 0.0), outputs, shard, on_cpu), kernel)


__all__ = ["BASES", "Basis", "Shard", "build", "resolve"]

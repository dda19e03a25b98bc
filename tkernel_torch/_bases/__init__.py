"""Ways to store a function in the kernel's space. They know nothing of schedules or training."""

from .base import Basis, Shard
from .harmonic import Harmonics
from .monomial import Monomials
from .sections import KernelForm

BASES: dict[str, type[Basis]] = {kind.name: kind for kind in (Monomials, Harmonics, KernelForm)}


def resolve(name: str, d: int) -> type[Basis]:
    """The basis that `name`, which may be "auto", stands for on the sphere in R^d."""
    if name == "auto":
        return Harmonics if d <= 4 else Monomials
    return BASES[name]


__all__ = ["BASES", "Basis", "Shard", "resolve"]

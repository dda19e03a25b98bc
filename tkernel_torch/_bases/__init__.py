"""Ways to store a function in the kernel's space. They know nothing of schedules or training."""

from .base import Basis, Shard
from .monomial import Monomials

BASES: dict[str, type[Basis]] = {"monomial": Monomials}


def resolve(name: str, d: int) -> type[Basis]:
    """The basis that `name`, which may be "auto", stands for on the sphere in R^d."""
    return BASES["monomial" if name == "auto" else name]


__all__ = ["BASES", "Basis", "Shard", "resolve"]

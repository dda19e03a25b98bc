"""Saved state as plain tensors, and the checks that it must pass before a model is touched."""

import math
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from ._bases import resolve
from ._files import FORMAT_VERSION
from ._restorable import damaged, read_count, require_finite, scalar

# The position in this tuple is what is saved, so entries are only ever appended.
_BASIS_CODES = ("auto", "monomial", "harmonic", "kernel")


@dataclass
class State:
    """Everything that a `TKernelSGD` has learned. `dimension` is 0 if it has no basis yet."""

    basis: str
    in_features: int  # 0 if not known
    dimension: int
    degree: int
    steps: int
    mean_count: int
    settled_count: int
    kernel_weights: Tensor  # (degree + 1,) float64
    iterate: Tensor  # these three: (basis functions, outputs), in canonical order
    settled: Tensor
    recent: Tensor
    points: Tensor  # (steps, dimension) in the kernel form, else no rows
    points_per_degree: Tensor  # (degree + 1,) in the kernel form, else empty

    @property
    def outputs(self) -> int:
        return self.iterate.shape[1]

    @classmethod
    def keys(cls) -> list[str]:
        return ["format_version", *(field.name for field in fields(cls))]

    def encode(self) -> dict[str, Tensor]:
        values = {
            "format_version": FORMAT_VERSION,
            **vars(self),
            "basis": _BASIS_CODES.index(self.basis),
        }
        return {k: v if isinstance(v, Tensor) else scalar(v) for k, v in values.items()}

    @classmethod
    def decode(cls, entries: dict[str, Tensor]) -> "State":
        values: dict[str, Any] = {
            field.name: entries[field.name]
            if field.type is Tensor
            else read_count(entries, field.name)
            for field in fields(cls)
        }
        if values["basis"] >= len(_BASIS_CODES):
            raise damaged("its basis is unknown")
        values["basis"] = _BASIS_CODES[values["basis"]]
        state = cls(**values)
        state._check()
        return state

    def _check(self) -> None:
        """Hold every claimed size to the tensors that are really there."""
        shape, d = self.iterate.shape, self.dimension
        if len(shape) != 2 or shape[1] == 0 or not shape == self.settled.shape == self.recent.shape:
            raise damaged("its coefficient matrices differ in shape")
        if not 1 <= self.settled_count <= self.mean_count <= self.steps + 1:
            raise damaged("its counts contradict each other")
        for name in ("kernel_weights", "iterate", "settled", "recent", "points"):
            require_finite(name, getattr(self, name))
        if d == 0:
            if self.steps or shape[0]:
                raise damaged("it has steps but no dimension")
            return
        if d < 2 or self.basis == "auto" or self.in_features == 0:
            raise damaged("its basis or dimension is impossible")
        if self.kernel_weights.shape != (self.degree + 1,) or (self.kernel_weights <= 0).any():
            raise damaged(f"its kernel weights do not suit degree {self.degree}")
        kind = resolve(self.basis, d)
        if kind.keeps_points:
            counts = self.points_per_degree
            fits = (
                self.points.shape == (self.steps, d)
                and counts.shape == (self.degree + 1,)
                and not counts.is_floating_point()
                and counts.min() >= 0
                and sum(counts.tolist()) == shape[0] == self.steps
            )
        else:  # a cheap bound first, since the exact count of a wild claim takes long
            plausible = min(self.degree, d - 2) <= math.log2(shape[0] + 1)
            fits = plausible and kind.count(d, self.degree) == shape[0] and not self.points.numel()
        if not fits:
            raise damaged(f"it claims degree {self.degree} at d={d}, but has {shape[0]} rows")

"""What a `TKernelSGD` saves, and the checks that it must pass before a model takes it."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._bases import BASES
from .._storage.records import CheckpointError, damaged
from .iterates import IterateState
from .settings import NotSaved, Settings

# The position in this tuple is what is saved, so entries are only ever appended.
BASIS_CODES = ("auto", "monomial", "harmonic", "kernel")


def mismatch(what: str, saved: Any, mine: Any) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint has {what} {saved}, but this model has {mine}. Build the model with the "
        "settings that it was saved with, or use save() and TKernelSGD.load(), which keep them."
    )


@dataclass
class State(IterateState):
    """Everything that a `TKernelSGD` has learned. `dimension` is 0 if it has no basis yet."""

    basis: int
    dimension: int
    degree: int
    kernel_weights: tuple[float, ...]
    linear: int  # further coordinates, whose rows come first outside the kernel form
    linear_weight: float
    points: Tensor  # (rows, dimension + linear) in the kernel form, else no rows
    points_per_degree: tuple[int, ...]  # (degree + 1,) in the kernel form, else empty

    def check(self) -> None:
        """Check every recorded size against the tensors."""
        super().check()
        rows, d, counts = len(self.iterate), self.dimension, self.points_per_degree
        if d == 0:
            if self.steps or rows or self.points.numel():
                raise damaged("it has steps but no dimension")
            return
        if d < 2 or not 0 < self.basis < len(BASIS_CODES) or self.in_features == 0:
            raise damaged("its basis or dimension is impossible")
        weights = self.kernel_weights
        if len(weights) != self.degree + 1 or not all(0 < a < math.inf for a in weights):
            raise damaged(f"its kernel weights do not suit degree {self.degree}")
        kind = BASES[BASIS_CODES[self.basis]]
        if kind.keeps_points:
            fits = self.points.shape == (rows, d + self.linear) and len(counts) == self.degree + 1
            fits = fits and sum(counts) == rows
        else:  # a cheap bound first, since the exact count for a corrupt degree takes long
            fits = min(self.degree, d - 2) <= math.log2(rows + 1) and not self.points.numel()
            fits = fits and kind.count(d, self.degree) + self.linear == rows and not counts
        if not fits:
            raise damaged(f"it claims degree {self.degree} at d={d}, but has {rows} rows")

    def require_kernel(self, settings: Settings) -> None:
        """Raise unless a model with `settings` could have learned this."""
        d, degree, name = self.dimension, self.degree, BASIS_CODES[self.basis]
        if settings.basis not in ("auto", name):
            raise mismatch("the basis", repr(name), repr(settings.basis))
        if isinstance(settings.degree, int) and settings.degree != degree:
            raise mismatch("a kernel of degree", degree, settings.degree)
        if settings.max_degree is not None and settings.max_degree < degree:
            raise mismatch("a kernel of degree", degree, f"max_degree={settings.max_degree}")
        if reason := settings.size_error(BASES[name], d, degree, self.outputs, len(self.points)):
            raise CheckpointError(str(reason))
        if not isinstance(settings.component_weights, NotSaved):
            for k, saved in enumerate(self.kernel_weights):
                if not math.isclose(saved, mine := settings.weight(d, k), rel_tol=1e-6):
                    what = f"another kernel (s or component_weights), with a_{k} ="
                    raise mismatch(what, f"{saved:.6g}", f"{mine:.6g}")

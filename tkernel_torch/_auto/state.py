"""What a head saves beside its model."""

import math
from dataclasses import dataclass, fields

from torch import Tensor

from .._storage.records import damaged


@dataclass
class HeadState:
    """`HeadEngine` says what these hold."""

    task: str
    choice: dict
    trials: list
    calibrated: int
    weight_scale: float
    progress: dict
    gain: Tensor
    offset: Tensor
    counts: Tensor
    arrived: Tensor
    kept_x: Tensor
    kept_y: Tensor
    kept_weight: Tensor
    online: Tensor
    scores: Tensor
    scored: Tensor
    bounds: Tensor
    strays: Tensor
    memory_x: Tensor
    memory_y: Tensor
    memory_weight: Tensor
    memory_keys: Tensor

    def _shapes_of_rows(self, name: str, width: int | None, outputs: int) -> dict[str, tuple]:
        x, y = getattr(self, f"{name}_x"), getattr(self, f"{name}_y")
        rows, row = x.shape[:1], x.shape[1:] if math.prod(x.shape[1:]) == width else (width,)
        labels = self.task == "multiclass" and (not y.is_floating_point() or y.shape == (0,))
        targets = rows if labels or y.shape == rows == (0,) else (*rows, outputs)
        return {f"{name}_x": (*rows, *row), f"{name}_y": targets, f"{name}_weight": rows}

    def check(self, width: int | None, outputs: int) -> None:
        """Hold the shapes to those of the model."""
        scored = self.scores.shape[:1]
        together: list[dict[str, tuple]] = [
            self._shapes_of_rows("kept", width, outputs),
            self._shapes_of_rows("memory", width, outputs)
            | {"memory_keys": self.memory_x.shape[:1]},
            {"online": (*self.online.shape[:1], outputs)},
            {"scores": (*scored, outputs), "scored": (*scored, 1 + outputs)},
            {"bounds": (2, width), "strays": (width,)},
            {"counts": (outputs,), "arrived": (outputs,)},
        ]
        for shapes in together:
            found = {name: getattr(self, name).shape for name in shapes}
            if found != shapes and set(found.values()) != {(0,)}:
                raise damaged(f"the shape of its {' or '.join(shapes)} is wrong")
        if {self.gain.shape, self.offset.shape} - {(), (outputs,)} or self.weight_scale <= 0:
            raise damaged("its gain, its offset or its scale of weights is impossible")
        if not isinstance(self.trials, list) or not all(isinstance(t, dict) for t in self.trials):
            raise damaged("its trials cannot be read")


BUFFERS = tuple(field.name for field in fields(HeadState) if field.type is Tensor)

"""What a head saves beside its model."""

import math
from dataclasses import dataclass, fields

from torch import Tensor

from .._storage.records import damaged


@dataclass
class HeadState:
    """`HeadEngine` and `Drift` say what the tensors hold."""

    task: str
    choice: dict
    trials: list
    calibrated: int
    weight_scale: float
    gain: Tensor
    offset: Tensor
    counts: Tensor
    kept_x: Tensor
    kept_y: Tensor
    kept_weight: Tensor
    scores: Tensor
    scored: Tensor
    centre: Tensor
    spread: Tensor

    def check(self, width: int | None, outputs: int) -> None:
        """Hold the shapes to those of the model."""
        kept, scored = self.kept_x.shape[:1], self.scores.shape[:1]
        row = self.kept_x.shape[1:] if math.prod(self.kept_x.shape[1:]) == width else (width,)
        labels = self.task == "multiclass" and not self.kept_y.is_floating_point()
        together: list[dict[str, tuple]] = [
            {"kept_x": (*kept, *row), "kept_weight": kept}
            | {"kept_y": kept if labels else (*kept, outputs)},
            {"scores": (*scored, outputs), "scored": (*scored, 1 + outputs)},
            {"centre": (width,), "spread": ()},
            {"counts": (outputs,)},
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

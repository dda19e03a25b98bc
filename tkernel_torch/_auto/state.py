"""What a head saves beside its model."""

import math
from dataclasses import dataclass, fields

from torch import Tensor

from .._storage.records import damaged


@dataclass
class HeadState:
    """`HeadEngine` and `Drift` say what the tensors hold."""

    choice: dict
    calibrated: int
    weight_scale: float
    gain: Tensor
    offset: Tensor
    kept_x: Tensor
    kept_y: Tensor
    kept_weight: Tensor
    scores: Tensor
    scored: Tensor
    centre: Tensor
    spread: Tensor

    def check(self, width: int | None, outputs: int, labels: bool) -> None:
        """Hold the shapes to those of the model, whose targets may be `labels`."""
        kept, scored = self.kept_x.shape[:1], self.scores.shape[:1]
        row = self.kept_x.shape[1:] if math.prod(self.kept_x.shape[1:]) == width else (width,)
        together: list[dict[str, tuple]] = [
            {"kept_x": (*kept, *row), "kept_y": kept if labels else (*kept, outputs)}
            | {"kept_weight": kept},
            {"scores": (*scored, outputs), "scored": (*scored, 2)},
            {"centre": (width,), "spread": ()},
            {"offset": (0 if labels else outputs,)},
        ]
        for shapes in together:
            found = {name: getattr(self, name).shape for name in shapes}
            if found != shapes and set(found.values()) != {(0,)}:
                raise damaged(f"the shape of its {' or '.join(shapes)} is wrong")
        if self.gain.shape != () or self.weight_scale <= 0:
            raise damaged("its gain or its scale of weights is impossible")
        if len(self.kept_x) and self.kept_y.is_floating_point() == labels:
            raise damaged("its targets are those of another task")


BUFFERS = tuple(field.name for field in fields(HeadState) if field.type is Tensor)

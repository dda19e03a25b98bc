"""A head's snapshot. Users' pickles name this module and its class."""

from types import SimpleNamespace
from typing import Any

from torch import Tensor

from .._sgd.frozen import Frozen
from .._sgd.state import State
from .._storage.migrations import FORMAT_VERSION, migrate
from .answers import Answers, Knowledge
from .calibration import Readout
from .inputs.names import Names
from .inputs.tasks import TASKS
from .notices import Notices
from .profile import Profile


class FrozenHead(Frozen, Answers):
    def __init__(self, state: State, like: Tensor, known: Knowledge) -> None:
        super().__init__(state, like, known.chain, known.readout, known.in_features)
        self._known = known.task.name, known.profile, known.names, known.in_features
        self._notices = Notices()

    def _knowledge(self) -> Knowledge:
        task, profile, names, width = self._known
        readout = Readout._make([self.gain, self.offset])
        return Knowledge(
            TASKS[task],
            readout,
            profile,
            names,
            self._modules.get("input_map"),
            width,
            self._notices,
        )

    def _answered(self, x: Tensor) -> tuple[Tensor, Knowledge]:
        return self(x), self._knowledge()

    def forward(self, x: Tensor) -> Tensor:
        plain = type(x) is Tensor and x.ndim == 2 and x.is_floating_point()
        return super().forward(x if plain else self._as_inputs(x))

    def __getstate__(self) -> dict[str, Any]:
        task, profile, names, width = self._known
        entries = profile.saved() | {"task": task, "names": names.saved(), "in_features": width}
        state = {k: v for k, v in super().__getstate__().items() if k != "_notices"}
        return state | {"_known": (FORMAT_VERSION, entries)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        saved = SimpleNamespace(**migrate("FrozenHead", *state["_known"]))
        profile = Profile.read(saved, self.coefficients.dtype)
        self._known, self._notices = (
            (saved.task, profile, Names.read(saved.names), saved.in_features),
            Notices(),
        )

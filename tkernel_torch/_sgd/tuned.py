"""What the modules that choose a `TKernelSGD`'s settings have in common: saving and loading."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from .._storage import files
from .._storage.model import Model
from .._torch.display import html_table
from .._torch.module import Component
from .model import TKernelSGD, summary

S = TypeVar("S")
E = TypeVar("E", bound=Component)


class TunedModel(Model[S, E]):
    """Its state says how to build its child model, which then loads its own."""

    model: TKernelSGD

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""

    def _description(self) -> dict[str, Any]:
        return self._arguments()

    def _pickled(self) -> tuple[dict[str, Any], S]:
        return self._arguments(), self._state()

    def _repr_html_(self) -> str:
        rows = {"settings": self.extra_repr()} | summary(self.model)
        return html_table(type(self).__name__, rows)

    def save(self, path: files.PathLike) -> None:
        """Write everything to a safetensors file, atomically."""
        self._file_writer(path)()

    @classmethod
    def _read_file(
        cls, path: files.PathLike, make: Callable[..., Self], device: torch.device | str | None
    ) -> Self:
        def build(arguments: dict[str, Any], state: dict[str, Tensor]) -> Any:
            module = make(**arguments | {"device": device, "dtype": state["model.iterate"].dtype})
            module.load_state_dict(state)
            return module

        return files.read(path, cls._KIND, build)

"""What the modules that choose a `TKernelSGD`'s settings have in common: saving and loading."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from . import _files as files
from ._display import html_table
from ._model import TKernelSGD
from ._restorable import Restorable, scalar


class FrontEnd(Restorable):
    """Its entries say how to build its child model, which PyTorch then loads as usual."""

    _KIND: ClassVar[str]  # its name in files
    model: TKernelSGD

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""

    @abstractmethod
    def _entries(self) -> dict[str, Tensor]:
        """Its own state, but for the format version."""

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        entries = {"format_version": scalar(files.FORMAT_VERSION), **self._entries()}
        destination.update({prefix + key: value for key, value in entries.items()})

    def _repr_html_(self) -> str:
        return html_table(
            type(self).__name__, {"settings": self.extra_repr()} | self.model._summary()
        )

    def save(self, path: files.PathLike) -> None:
        """Write everything to a safetensors file, atomically."""
        files.write(path, self._KIND, self._arguments(), self.state_dict())

    @classmethod
    def load(cls, path: files.PathLike, *, device: torch.device | str | None = None) -> Self:
        """Read what `save` wrote. No code from the file is run."""

        def build(arguments: dict[str, Any], state: dict[str, Tensor]) -> Any:
            dtype = state["model.iterate"].dtype
            module = cls(**arguments, device=device, dtype=dtype)
            module.load_state_dict(state)
            return module

        return files.read(path, cls._KIND, build)

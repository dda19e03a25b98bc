"""State dicts for modules whose buffers change size. A load is all or nothing."""

from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from .._torch.guards import atomic_no_grad
from .._torch.module import (
    FULL_PRECISION_DTYPES,
    FullPrecisionModule,
    ModuleState,
    rollback_on_error,
)
from .._torch.transfer import move
from .migrations import FORMAT_VERSION, migrate
from .records import DECODE_ERRORS, CheckpointError, damaged, decode, encode, read_count

S = TypeVar("S")
_VERSION = "format_version"
_LOADED = "loaded by its parent"


def placed(mine: Tensor, saved: Tensor, *, assign: bool) -> Tensor:
    """The tensor whose device and dtype loaded state takes."""
    if not assign:
        return mine
    is_exact = saved.dtype in FULL_PRECISION_DTYPES
    return saved if is_exact else saved.new_empty(0, dtype=torch.float32)


def adopt(tensor: Tensor, like: Tensor) -> Tensor:
    """A copy with `like`'s dtype and device."""
    copy = tensor.to(like.dtype, copy=True, memory_format=torch.contiguous_format)
    return move(copy, like.device)


class Restorable(FullPrecisionModule, ABC, Generic[S]):
    """A module whose own entries in a state dict are the fields of a dataclass."""

    _KIND: ClassVar[str]  # its name in files and migrations
    _STATE: ClassVar[type]
    _module_state: ModuleState | None = None

    @abstractmethod
    def _state(self) -> S:
        """Its own state, in tensors that later changes leave alone."""

    @abstractmethod
    def _restore(self, state: S, *, assign: bool) -> None:
        """Check and adopt `state`; with `assign`, its device too. An error undoes everything."""

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name != _VERSION and name not in self._STATE.__dataclass_fields__:  # type: ignore[attr-defined]
                raise
        # A skeleton on the meta device is a loader's, which would swallow an AttributeError.
        skeleton = any(buffer.is_meta for buffer in self.buffers())
        raise (CheckpointError if skeleton else AttributeError)(
            f"{name!r} is an entry of a {self._KIND}'s state dict, and no attribute. Its state "
            "changes its size, so a loader that sets tensors one by one, as transformers' "
            "from_pretrained does, cannot fill it. Build the stock model, and call "
            "tkernel_torch.load_into(model, path)."
        )

    def _verify(self, state: S) -> None:
        """Raise unless `state` suits the children, which have now been loaded."""

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        entries = {_VERSION: torch.tensor(FORMAT_VERSION, device="cpu"), **encode(self._state())}
        destination.update({prefix + key: value for key, value in entries.items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        local_metadata, _strict, missing_keys, unexpected_keys, _error_msgs = others
        if state_dict.pop(prefix + _LOADED, False):
            return
        part = {k[len(prefix) :]: v for k, v in state_dict.items() if k.startswith(prefix)}
        own = {k: v for k, v in part.items() if k.split(".")[0] not in self._modules}
        keys = [_VERSION, *(field.name for field in fields(self._STATE))]
        if own.keys().isdisjoint(keys):
            missing_keys += [prefix + key for key in keys]
            unexpected_keys += [prefix + key for key in own]
            return
        # Faults are raised at once: after an entry in `error_msgs`, the children would still load.
        assign = bool(local_metadata.get("assign_to_params_buffers"))
        module_state = self._module_state or ModuleState({}, {})
        custom = [m for m in self.modules() if not isinstance(m, FullPrecisionModule)]
        written = [t for m in custom for t in (*m.parameters(False), *m.buffers(False))]
        try:
            state = self._read(own, prefix)
            undo = rollback_on_error(self, module_state, written)
            with module_state.training_lock, module_state.state_lock(), undo:
                atomic_no_grad(lambda: self._load(state, part, assign=assign))
        except CheckpointError:
            raise
        except DECODE_ERRORS as error:
            raise damaged(f"{prefix or 'it '}cannot be read ({error!r})") from error
        # PyTorch goes on to the children, and ours have nothing left to do.
        for name, module in self.named_modules(remove_duplicate=False):
            if name and isinstance(module, Restorable):
                state_dict[f"{prefix}{name}.{_LOADED}"] = True

    def _read(self, own: dict[str, Any], prefix: str) -> S:
        if strange := [prefix + key for key, value in own.items() if not isinstance(value, Tensor)]:
            raise damaged(f"{', '.join(strange)} should be tensors")
        version = own.pop(_VERSION).item() if _VERSION in own else 1  # the first maps had none
        entries = migrate(self._KIND, read_count(_VERSION, version), own)
        return decode(self._STATE, entries, prefix)

    def _load(self, state: S, part: dict[str, Any], *, assign: bool) -> None:
        self._restore(state, assign=assign)
        for name, child in self.named_children():
            theirs = {k[len(name) + 1 :]: v for k, v in part.items() if k.startswith(f"{name}.")}
            try:
                child.load_state_dict(theirs, assign=assign)
            except CheckpointError:
                raise
            except RuntimeError as error:
                raise CheckpointError(
                    f"The checkpoint's {name} differs from this model's. Build the model as it "
                    f"was when saved. {error}"
                ) from error
        self._verify(state)

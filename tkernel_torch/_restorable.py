"""Loading state of any size into a module: all of it, or none."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ._files import CheckpointError, require_known_version
from ._guards import GuardedModule, lasting


def damaged(what: str) -> CheckpointError:
    return CheckpointError(f"The checkpoint is damaged: {what}. Use another copy.")


def scalar(value: int) -> Tensor:
    return torch.tensor(value, dtype=torch.int64, device="cpu")


def read_count(state: Mapping[str, Any], key: str) -> int:
    tensor = state[key]
    if tensor.numel() != 1 or not 0 <= (value := tensor.item()) < 2**63 or value != int(value):
        raise damaged(f"{key} is not a count")
    return int(value)


def require_finite(name: str, tensor: Tensor) -> None:
    if not tensor.is_floating_point() or not tensor.isfinite().all():
        raise damaged(f"{name} is not made of finite floats")


def _own_entries(
    state: Mapping[str, Any], prefix: str, keys: list[str], missing: list[str]
) -> dict[str, Tensor] | None:
    """A module's entries of a state dict: all of them, or None if it has none."""
    absent = [prefix + key for key in keys if prefix + key not in state]
    if len(absent) == len(keys):
        missing += absent
        return None
    if "format_version" in keys and isinstance(state.get(prefix + "format_version"), Tensor):
        require_known_version(read_count(state, prefix + "format_version"))
    if absent := [prefix + key for key in keys if not isinstance(state.get(prefix + key), Tensor)]:
        raise CheckpointError(
            f"The checkpoint lacks the tensors {', '.join(absent)}. "
            "Load the whole state_dict of a model of the same kind."
        )
    return {key: state[prefix + key].detach() for key in keys}


def tried(module: nn.Module, state: Mapping[str, Any], prefix: str) -> nn.Module:
    """A copy of `module` with its part of `state` loaded, to find faults before they matter."""
    trial = copy.deepcopy(module)
    part = {key[len(prefix) :]: value for key, value in state.items() if key.startswith(prefix)}
    try:
        trial.load_state_dict(part, assign=True)
    except CheckpointError:
        raise
    except RuntimeError as error:
        raise CheckpointError(
            f"The checkpoint's {prefix[:-1]} differs from this model's. Build the model as it "
            f"was when saved. {error}"
        ) from error
    return trial


class Restorable(GuardedModule, ABC):
    """A module whose own entries are loaded together, by `_restore_entries`."""

    _ENTRIES: ClassVar[list[str]]

    @abstractmethod
    def _restore_entries(self, entries: dict[str, Tensor], assign: bool) -> None:
        """Check `entries`, and only then adopt them; with `assign`, their device too."""

    def _try_children(
        self, entries: dict[str, Tensor], state: Mapping[str, Any], prefix: str
    ) -> None:
        """Raise if loading the children, which PyTorch does afterwards, would fail."""

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        # Faults are raised at once: after an entry in `error_msgs`, the children would still load.
        entries = _own_entries(state_dict, prefix, self._ENTRIES, missing_keys)
        known = [*self._ENTRIES, *self._modules]
        extra = [
            key
            for key in state_dict
            if key.startswith(prefix) and key[len(prefix) :].split(".")[0] not in known
        ]
        if entries is None:
            unexpected_keys += extra
            return
        if extra:
            raise CheckpointError(
                f"The checkpoint has the entries {', '.join(extra)}, for which this model has no "
                "place. Build the model as it was when saved, with the same input_map."
            )
        self._try_children(entries, state_dict, prefix)
        assign = bool(local_metadata.get("assign_to_params_buffers"))
        lasting(lambda: self._restore_entries(entries, assign))

"""Model files: safetensors with a JSON description, replaced atomically and read without trust."""

import json
import os
import stat
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from ._checks import diverged

T = TypeVar("T")
FORMAT_VERSION = 1
_LIBRARY = "tkernel_torch"

PathLike = str | os.PathLike[str]


class CheckpointError(ValueError, RuntimeError):
    """Saved state that cannot be loaded; a RuntimeError too, as `load_state_dict` raises."""


def require_known_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"The checkpoint has format version {version}, newer than the {FORMAT_VERSION} that "
            "this release reads. Upgrade tkernel_torch."
        )
    if version < 1:
        raise CheckpointError(f"There is no format version {version}. Use another copy.")


def write(path: PathLike, kind: str, config: dict[str, Any], state: Mapping[str, Tensor]) -> None:
    """Write a file that appears whole or not at all."""
    from safetensors.torch import save_file

    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        error = IsADirectoryError if target.is_dir() else FileNotFoundError
        raise error(f"Cannot save to {path}. Name a file in a folder that exists.")
    tensors = {
        name: tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, tensor in state.items()
    }
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise diverged()
    metadata = {
        "library": _LIBRARY,
        "format_version": str(FORMAT_VERSION),
        "kind": kind,
        "config": json.dumps(config),
    }
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        partial.touch()
        mode = stat.S_IMODE((target if target.exists() else partial).stat().st_mode)
        save_file(tensors, partial, metadata)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.chmod(mode)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: PathLike, kind: str, build: Callable[[Any, dict[str, Tensor]], T]) -> T:
    """`build(config, tensors)` for a file of this `kind`; any failure names the file."""
    from safetensors import SafetensorError, safe_open

    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {path}. Pass the path that save() was given.")
    try:
        with safe_open(source, framework="pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("library") != _LIBRARY:
                raise CheckpointError(
                    "It was not written by tkernel_torch's save(). If it holds a state_dict, "
                    "build the model and call load_state_dict."
                )
            require_known_version(int(metadata["format_version"]))
            if metadata["kind"] != kind:
                found = metadata["kind"]
                raise CheckpointError(f"It holds a {found}, not a {kind}. Use {found}.load.")
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        return build(json.loads(metadata["config"]), tensors)
    except SafetensorError as error:
        raise CheckpointError(
            f"Cannot load {path}: it is truncated, damaged or not a safetensors file ({error}). "
            "Use another copy; for a file from torch.save, use torch.load."
        ) from error
    except CheckpointError as error:
        raise CheckpointError(f"Cannot load {path}. {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise CheckpointError(
            f"Cannot load {path}: its description is damaged ({error!r}). Use another copy."
        ) from error

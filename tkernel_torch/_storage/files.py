"""Model files: safetensors with a JSON description, written atomically and validated on reading."""

import hashlib
import json
import os
import re
import stat
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from .migrations import FORMAT_VERSION, require_known_version
from .records import DECODE_ERRORS, CheckpointError, damaged

T = TypeVar("T")
_LIBRARY = "tkernel_torch"
_SECOND = "also."  # starts the names of tensors that only a file's second kind has

PathLike = str | os.PathLike[str]


def _checksum(metadata: Mapping[str, str], tensors: Mapping[str, Tensor]) -> str:
    """The SHA-256 of the tensors and of all other metadata."""
    said = {key: value for key, value in metadata.items() if key != "sha256"}
    forms = {name: (str(tensor.dtype), *tensor.shape) for name, tensor in tensors.items()}
    digest = hashlib.sha256(json.dumps([said, forms], sort_keys=True).encode())
    for name in sorted(tensors):
        if tensors[name].numel():
            digest.update(tensors[name].view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _twin(key: str, tensor: Tensor, state: Mapping[str, Tensor]) -> str | None:
    """The name of an entry of `state` that ends like `key` and equals `tensor`."""
    alike = (name for name in state if name.endswith("." + key.rpartition(".")[2]))
    return next((name for name in alike if torch.equal(state[name].to(tensor), tensor)), None)


def write(
    path: PathLike,
    kind: str,
    config: dict[str, Any],
    state: Mapping[str, Tensor],
    notes: Mapping[str, Any] | None = None,
    also: tuple[str, dict[str, Any], Mapping[str, Tensor]] | None = None,
) -> None:
    """Write a file that appears whole or not at all.

    `notes` are further metadata. `also` is the kind, config and state of a second model in it.
    """
    from safetensors import SafetensorError
    from safetensors.torch import save_file

    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        error = IsADirectoryError if target.is_dir() else FileNotFoundError
        raise error(f"Cannot save to {path}. Name a file in a folder that exists.")
    if also is not None:
        second, described, entries = also
        names = {key: _twin(key, t, state) or _SECOND + key for key, t in entries.items()}
        state = {names[key]: tensor for key, tensor in entries.items()} | dict(state)
        notes = {**(notes or {}), second: {"config": described, "entries": names}}
    tensors = {key: t.detach().to("cpu", copy=True).contiguous() for key, t in state.items()}
    metadata = {"library": _LIBRARY, "format_version": str(FORMAT_VERSION), "kind": kind}
    metadata |= {key: json.dumps(note) for key, note in {"config": config, **(notes or {})}.items()}
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        partial.touch()
        mode = stat.S_IMODE((target if target.exists() else partial).stat().st_mode)
        save_file(tensors, partial, metadata | {"sha256": _checksum(metadata, tensors)})
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.chmod(mode)
        os.replace(partial, target)
    except (OSError, SafetensorError) as error:  # the latter has the system's code in its text
        found = re.search(r"os error (\d+)", str(error))
        code = int(found[1]) if found else getattr(error, "errno", None)
        reason = f"Cannot save the model: {os.strerror(code) if code else error}"
        raise OSError(code, f"{reason}. Make room, or save elsewhere than", str(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def read(path: PathLike, kind: str, build: Callable[[Any, dict[str, Tensor]], T]) -> T:
    """`build(config, tensors)` for a file of this `kind`; any failure names the file."""

    def use(metadata: dict[str, str], tensors: dict[str, Tensor]) -> T:
        if (found := metadata["kind"]) == kind:
            own = {name: tensor for name, tensor in tensors.items() if not name.startswith(_SECOND)}
            return build(json.loads(metadata["config"]), own)
        if kind not in metadata:
            raise CheckpointError(f"It holds a {found}, not a {kind}. Use {found}.load.")
        also = json.loads(metadata[kind])
        return build(also["config"], {key: tensors[name] for key, name in also["entries"].items()})

    return _checked(path, use)


def read_note(path: PathLike, key: str, parse: Callable[[Any], T]) -> tuple[str, T | None]:
    """A file's kind, and that note if it has it. Only `read` finds out whether it is whole."""

    def use(said: dict[str, str], _: object) -> tuple[str, T | None]:
        return said["kind"], parse(json.loads(said[key])) if key in said else None

    return _checked(path, use, whole=False)


def _checked(
    path: PathLike, use: Callable[[dict[str, str], dict[str, Tensor]], T], whole: bool = True
) -> T:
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
            require_known_version(version := int(metadata["format_version"]))
            if not whole:
                return use(metadata, {})
            # Copies, since the file may be overwritten while a model still maps it.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        expected = metadata["sha256"] if version > 1 else metadata.get("sha256")
        if expected is not None and expected != _checksum(metadata, tensors):
            raise damaged("its content does not match its checksum")
        return use(metadata, tensors)
    except SafetensorError as error:
        raise CheckpointError(
            f"Cannot load {path}: it is truncated, damaged or not a safetensors file ({error}). "
            "Use another copy; for a file from torch.save, use torch.load."
        ) from error
    except CheckpointError as error:
        raise CheckpointError(f"Cannot load {path}. {error}") from error
    except DECODE_ERRORS as error:
        raise CheckpointError(
            f"Cannot load {path}: its description is damaged ({error!r}). Use another copy."
        ) from error

"""Saved state as a dataclass, to and from the plain tensors of a state dict.

A field's type says how it is held. No tensor is float64 unless the model is, since MPS has none.

    int, tuple[int, ...]        int64
    float, tuple[float, ...]    the bits of float64, as int64
    str, dict, list             JSON, as uint8
    Tensor                      as it is
"""

import json
import math
from collections.abc import Mapping
from dataclasses import fields
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

S = TypeVar("S")
# What reading nonsense can raise.
DECODE_ERRORS = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)
_FLOATS = (float, tuple[float, ...])
_INTEGERS = (int, tuple[int, ...])


class CheckpointError(ValueError, RuntimeError):
    """Saved state that cannot be loaded; a RuntimeError too, as `load_state_dict` raises."""


def damaged(what: str) -> CheckpointError:
    return CheckpointError(f"The checkpoint is damaged: {what}. Use another copy.")


def _encoded(kind: Any, value: Any) -> Tensor:
    if kind is Tensor:
        return value.detach()
    if kind in _FLOATS:
        return torch.from_numpy(np.array(value, np.float64).view(np.int64))
    if kind in _INTEGERS:
        return torch.from_numpy(np.array(value, np.int64))
    return torch.from_numpy(np.frombuffer(bytearray(json.dumps(value), "ascii"), np.uint8))


def encode(state: Any) -> dict[str, Tensor]:
    return {f.name: _encoded(f.type, getattr(state, f.name)) for f in fields(state)}


def read_count(name: str, value: Any) -> int:
    if not 0 <= value < 2**63 or value != int(value):
        raise damaged(f"{name} is not a count")
    return int(value)


def read_record(record: Any, signed: tuple[str, ...] = (), **kinds: type) -> SimpleNamespace:
    """Check that a JSON record has just these keys and types. Only `signed` ints may be < 0."""
    if record.keys() != kinds.keys():
        raise damaged(f"a record holds {sorted(record)}, and not {sorted(kinds)}")
    for name, value in record.items():
        is_negative = type(value) is int and value < 0
        if type(value) is not kinds[name] or (is_negative and name not in signed):
            raise damaged(f"its {name} cannot be read")
    return SimpleNamespace(**record)


def require_shapes(state: Any, shapes: Mapping[str, list[str]], **sizes: int | None) -> None:
    """These entries of `state` must have these shapes, or be empty.

    A size is a number, or a name that means the same wherever it stands. "..." is any further ones.
    """
    for key, names in shapes.items():
        if (tensor := getattr(state, key)).numel() == 0:
            continue
        shape = tensor.shape
        if names[-1:] == ["..."]:
            names, shape = names[:-1], shape[: len(names) - 1]
        pairs = zip(names, shape, strict=False)
        fits = all(n == (int(s) if s.isdigit() else sizes.setdefault(s, n)) for s, n in pairs)
        if not fits or len(names) != len(shape):
            raise damaged(f"the shape of its {key} is wrong")


def _decoded(name: str, kind: Any, tensor: Tensor) -> Any:
    if kind is Tensor:
        if tensor.is_complex() or not (tensor.numel() == 0 or tensor.isfinite().all()):
            raise damaged(f"{name} is not made of finite numbers")
        return tensor.detach()
    if kind in (int, float) and tensor.numel() != 1:
        raise damaged(f"{name} is not one number")
    values: Any = tensor.reshape(-1).tolist()
    if kind in _INTEGERS:
        values = [read_count(name, value) for value in values]
    elif tensor.dtype != (torch.int64 if kind in _FLOATS else torch.uint8):
        raise damaged(f"{name} has been converted to {tensor.dtype}")
    elif kind not in _FLOATS:
        return json.loads(bytes(values))
    elif not all(map(math.isfinite, values := np.array(values, np.int64).view(float).tolist())):
        raise damaged(f"{name} is not made of finite numbers")
    return values[0] if kind in (int, float) else tuple(values)


def decode(kind: type[S], entries: Mapping[str, Any], prefix: str = "") -> S:
    """The state in `entries`, which hold tensors, or values where a migration has made them."""
    types = {field.name: field.type for field in fields(kind)}  # type: ignore[arg-type]
    if absent := [prefix + name for name in types if name not in entries]:
        raise CheckpointError(
            f"The checkpoint lacks the tensors {', '.join(absent)}. "
            "Load the whole state_dict of a model of the same kind."
        )
    if extra := [prefix + name for name in entries if name not in types]:
        raise CheckpointError(
            f"The checkpoint has the entries {', '.join(extra)}, for which this model has no "
            "place. Build the model as it was when saved, with the same input_map."
        )
    tensors = {name: value for name, value in entries.items() if isinstance(value, Tensor)}
    return kind(**{**entries, **{k: _decoded(k, types[k], v) for k, v in tensors.items()}})

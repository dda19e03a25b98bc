"""`load_into`: a checkpoint whose last layer is one of ours, into a freshly built stock model."""

import json
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.modules.utils import consume_prefix_in_state_dict_if_present

from .._auto.head import TKernelHead, rebuild
from .._storage.files import PathLike
from .._storage.records import CheckpointError
from .layer import TKernelLayer

M = TypeVar("M", bound=nn.Module)
_FILES = "model.safetensors.index.json", "model.safetensors", "pytorch_model.bin"


def _read(path: Path) -> dict[str, Tensor]:
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    if path.is_dir():
        path = next((path / name for name in _FILES if (path / name).exists()), path / _FILES[1])
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Pass a checkpoint, or its folder.")
    if path.suffix == ".json":
        shards = set(json.loads(path.read_text())["weight_map"].values())
        return {key: t for name in shards for key, t in _read(path.with_name(name)).items()}
    try:
        state: Any = load_file(path) if path.suffix == ".safetensors" else torch.load(path, "cpu")
    except (SafetensorError, RuntimeError, EOFError, UnpicklingError) as error:
        raise CheckpointError(f"Cannot read {path} ({error}). Pass its state dict.") from error
    return state.get("state_dict", state)  # as Lightning and timm nest it


def _layer_for_state(state: Mapping[str, Tensor]) -> TKernelLayer:
    (step, dim), (width, components) = state["arguments"].tolist(), state["directions"].shape
    given: Any = {"components": components, "step": round(step, 6), "dim": round(dim)}
    return TKernelLayer(width - 1, len(state["bias"]), **given, dtype=state["weight"].dtype)


def _head_for_state(state: Mapping[str, Tensor]) -> TKernelHead:
    """Up to format 3, a state dict names only the head's task."""
    saved = {k: json.loads(bytes(state[k].tolist())) for k in ("task", "arguments") if k in state}
    task = saved.get("task", "multiclass")
    arguments = saved.get("arguments") or {"task": task, "open_outputs": True}
    return rebuild(TKernelHead, None, "highest", **arguments, dtype=state["model.iterate"].dtype)


def _entries_of(name: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    prefix = f"{name}." if name else ""
    return {key.removeprefix(prefix): t for key, t in state.items() if key.startswith(prefix)}


def _new_modules(model: nn.Module, state: dict[str, Tensor]) -> dict[str, nn.Module]:
    """By name, a module for each of ours in `state` that `model` does not have yet."""
    builders = {"directions": _layer_for_state, "choice": _head_for_state}
    pairs = (key.rpartition(".")[::2] for key in state)
    ours = {key.rpartition(".")[0] for key in state if key.endswith(("arguments", "choice"))}
    found = {(name, entry) for name, entry in pairs if entry in builders and name in ours}
    if not found:
        raise CheckpointError(
            "The checkpoint holds no TKernelLayer or TKernelHead. Load it as you would without "
            "them, and swap the layer in afterwards."
        )
    present, new = dict(model.named_modules()), dict[str, nn.Module]()
    for name, entry in found:
        if isinstance(present.get(name), TKernelLayer | TKernelHead):
            continue
        if not name or name not in present:
            raise CheckpointError(
                f"The checkpoint's last layer is at {name!r}, where the model has no submodule. "
                "Build the same architecture as was saved."
            )
        own = _entries_of(name, state)
        like = next(chain(present[name].parameters(), model.parameters(), own.values()))
        new[name] = builders[entry](own).train(model.training).to(like.device)
    return new


def _renamed(model: Any, state: dict[str, Tensor]) -> dict[str, Tensor]:
    """transformers saves some architectures under older names, which only its loader knows."""
    twin, report = model.from_pretrained(
        None, config=model.config, state_dict=dict(state), output_loading_info=True
    )
    loaded = {k: v for k, v in twin.state_dict().items() if k not in report["missing_keys"]}
    return state if report["unexpected_keys"] else loaded


def load_into(model: M, source: PathLike | Mapping[str, Tensor]) -> M:
    """Swap the checkpoint's `TKernelLayer`s and `TKernelHead`s into `model`, and load all of it.

    Args:
        model: The stock architecture, from transformers, timm, torchvision or your own code. Its
            last layer may have any size. If the checkpoint does not fit, it is left as it was.
        source: A folder from `save_pretrained`, a safetensors or `torch.save` file, or a state
            dict. No code from it is run.

    Returns:
        `model`.
    """
    state = dict(source) if isinstance(source, Mapping) else _read(Path(source).expanduser())
    for wrapper in "module.", "_orig_mod.":  # of DistributedDataParallel and `torch.compile`
        if not hasattr(model, wrapper[:-1]):
            consume_prefix_in_state_dict_if_present(state, wrapper)
    if {parameter.is_meta for parameter in model.parameters()} == {True}:
        raise ValueError("The model is on the meta device. Call model.to_empty(device=...) first.")
    new = _new_modules(model, state)
    ours = [n for n, m in model.named_modules() if isinstance(m, TKernelLayer | TKernelHead)]
    inside = tuple(f"{name}." if name else "" for name in (*new, *ours))
    mine = {k: v for k, v in model.state_dict().items() if not k.startswith(inside)}
    theirs = {k: v for k, v in state.items() if not k.startswith(inside)}
    if theirs.keys() - mine.keys() and hasattr(model, "from_pretrained"):
        theirs = {k: v for k, v in _renamed(model, theirs).items() if not k.startswith(inside)}
    loaded = {mine[key].data_ptr() for key in mine.keys() & theirs.keys()}
    missing = [key for key in mine.keys() - theirs.keys() if mine[key].data_ptr() not in loaded]
    unfit = [key for key in theirs if key not in mine or mine[key].shape != theirs[key].shape]
    if different := sorted(missing + unfit):  # tied weights are saved once, and are not missing
        raise CheckpointError(
            f"The model and the checkpoint differ in {len(different)} entries, such as "
            f"{', '.join(different[:3])}. Build the same architecture as was saved."
        )
    for name, module in (new | {name: model.get_submodule(name) for name in ours}).items():
        module.load_state_dict(_entries_of(name, state))
    for name, module in new.items():
        model.set_submodule(name, module)
    model.load_state_dict(theirs, strict=False)
    return model

"""Pickles that hold the classes and attributes of an earlier release as they were.

From format version 2, a model's pickle holds only its arguments and its saved state.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .migrations import WORDS_1, Entries


def _untiled(basis: dict[str, Any], cells: Tensor) -> Tensor:
    """The canonical rows of tiles of (last coordinate, output, monomial of a lower degree)."""
    d, level, outputs = basis["kernel"].d, basis["_level"], basis["outputs"]
    rows, start = [], 0
    for first, columns, width in basis["_tiles"]:
        tile = cells[start : start + columns * outputs * width].view(columns, outputs, width)
        rows += [part.T[: math.comb(j + level, level)] for j, part in enumerate(tile, first)]
        start += tile.numel()
    degrees = np.zeros(1, np.int64)
    for m in range(level + 1):
        degrees = np.concatenate([degrees[: math.comb(j + m, m)] + (j > 0) for j in range(d + 1)])
    return torch.cat(rows)[torch.from_numpy(degrees.argsort(kind="stable")).to(cells.device)]


def _iterates(old: Entries, buffers: Entries) -> Entries:
    return {
        "in_features": old["_width"] or 0,
        "steps": old["_steps"],
        "mean_count": old["_averaged"],
        "settled_count": old["_settled_count"],
    } | {name: buffers[name] for name in ("iterate", "settled", "recent")}


def _sgd(old: Entries, buffers: Entries) -> tuple[Entries, Entries]:
    entries, basis, outputs = _iterates(old, buffers), old.get("_basis"), old["_outputs"]
    kind, weights = type(basis).__name__, () if basis is None else basis.kernel.weights
    for name in ("iterate", "settled", "recent"):
        rows = _untiled(vars(basis), entries[name]) if kind == "TiledMonomials" else entries[name]
        entries[name] = rows.view(-1, outputs)
    entries |= {
        "basis": {"NoneType": 0, "Harmonics": 2, "KernelForm": 3}.get(kind, 1),
        "dimension": 0 if basis is None else basis.kernel.d,
        "degree": max(len(weights) - 1, 0),
        "kernel_weights": weights,
        "points": buffers["points"],
        "points_per_degree": old["_points_per_degree"],
    }
    history = {"warned": old["_warned"], "unstable_steps": old["_unstable_steps"]}
    return {"settings": vars(old["_settings"]), **history}, entries


def _sequences(old: Entries, buffers: Entries) -> tuple[Entries, Entries]:
    arguments = {name: old[f"_{name}"] for name in ("theta", "level", "gamma0", "t")}
    return arguments, _iterates(old, buffers)


def _head(old: Entries, buffers: Entries) -> tuple[Entries, Entries]:
    codes = {word: code for options in WORDS_1.values() for code, word in enumerate(options)}
    entries = {
        "choice": [codes.get(value, value) for value in old["_choice"][:9]],
        "calibrated": old["_calibrated"],
        "weight_scale": old["_weight_scale"],
    }
    task = "multiclass" if "gain" in buffers else "regression"
    return {"task": task, "effort": old["_effort"], "warmup": old["_warmup"]}, entries | buffers


def _field(old: Entries, _: Entries) -> tuple[Entries, Entries]:
    names = ("epochs", "decay", "offset", "scale", "weight_scale")
    fixed = old["_asked"] is not None or old["_epochs"] > 0
    degree = {"fixed_degree": fixed * (old["_modules"]["model"].degree + 1)}
    return {"lmax": old["_asked"]}, {name: old[f"_{name}"] for name in names} | degree


_READERS = dict(TKernelSGD=_sgd, TruncatedSGD=_sequences, TKernelHead=_head, SphereField=_field)
_OWN_BUFFERS = (
    "iterate settled recent settled_share points "
    "kept_x kept_y kept_weight offset gain scores scored centre spread"
)
_OWN_ATTRIBUTES = (
    "steps averaged settled_count peers points_per_degree width outputs settings loss warned "
    "unstable_steps basis waiting waiting_steps theta level gamma0 t effort warmup choice "
    "calibrated weight_scale drift asked epochs decay offset scale"
)


def upgrade_patches(attributes: Entries, buffers: list[str]) -> Entries:
    """Version 2 had no `shape`, no contrast, and fewer tables, which `Patches` then rebuilds."""
    tables = dict.fromkeys(buffers, attributes["_buffers"]["weight"]) | attributes["_buffers"]
    attributes = {"shape": None, "contrast": "auto", "_floor": 0.0} | attributes
    return attributes | {"_buffers": tables, "_non_persistent_buffers_set": {*buffers}}


def upgrade_model(kind: str, old: Entries) -> Entries:
    """The attributes of a module of version 1, in the form in which later pickles hold them."""
    buffers = {k: v for k, v in old["_buffers"].items() if k in _OWN_BUFFERS.split()}
    gone = {f"_{name}" for name in _OWN_ATTRIBUTES.split()}
    return {k: v for k, v in old.items() if k not in gone} | {
        "_buffers": {k: v for k, v in old["_buffers"].items() if k not in buffers},
        "_saved": (1, *_READERS[kind](old, buffers)),
    }

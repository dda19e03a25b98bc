"""Every change of saved state, from one format version to the next.

A step takes one module's own entries and returns those of the next version. They are tensors if
they come from a state dict or a file, and may be plain values if they come from a pickle; a step
may return either. Released steps never change.
"""

import json
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .records import CheckpointError

FORMAT_VERSION = 5
Entries = dict[str, Any]

# Version 1 held a head's settings as numbers, and each of these words as its position.
WORDS_1 = {
    "basis": ("monomial", "harmonic", "kernel"),
    "columns": ("range", "deviation"),
    "loss": ("squared", "cross_entropy"),
}


def _value(entry: Any) -> Any:
    value = entry.tolist() if isinstance(entry, Tensor) else entry
    return tuple(value) if isinstance(value, list) else value


def _float(entry: Any) -> float:
    return entry.cpu().view(torch.float64).item() if isinstance(entry, Tensor) else entry


def _record(entry: Any) -> Any:
    return json.loads(bytes(entry.tolist())) if isinstance(entry, Tensor) else entry


def _floats(*names: str) -> Callable[[Entries], Entries]:
    """Version 1 held these in float64 tensors."""
    return lambda entries: entries | {name: _value(entries[name]) for name in names}


def _head_1(entries: Entries) -> Entries:
    """The settings were a vector, with words as their positions. A regressor had no gain."""
    entries = _floats("weight_scale", "choice")(entries)
    names = "components degree basis epochs columns power scale step loss"
    choice = dict(zip(names.split(), entries["choice"], strict=True))
    choice |= {name: int(choice[name]) for name in ("components", "degree", "epochs")}
    choice |= {name: words[int(choice[name])] for name, words in WORDS_1.items()}
    empty, labels = entries["offset"].new_zeros(0), "gain" in entries
    absent = "scores scored counts arrived online bounds strays memory_x memory_y memory_weight"
    entries = dict.fromkeys(absent.split(), empty) | {"gain": empty.new_ones(())} | entries
    # A summary of the first inputs served a warning. A stream's next rows now give a fuller one.
    entries = {name: entry for name, entry in entries.items() if name not in ("centre", "spread")}
    if len(scored := entries["scored"]):  # it held each row's label and weight
        classes = torch.arange(entries["scores"].shape[1], device=scored.device)
        entries["scored"] = torch.cat([scored[:, 1:], (scored[:, :1] == classes).to(scored)], 1)
    return entries | {
        "task": "multiclass" if labels else "regression",
        "choice": choice,
        "trials": [],
        "progress": {},
        "memory_keys": empty.long(),
        "offset": entries["offset"] if len(entries["offset"]) else empty.new_zeros(()),
    }


def _head_2(entries: Entries) -> Entries:
    """One record held the place in the stream of all that now have their own."""
    entries, old = dict(entries), _record(entries["progress"])
    del entries["progress"]
    steady, reason = _value(entries.pop("calibrated")), old.get("suspicion", "")

    def counts(*names: str) -> Entries:
        return {name: old.get(name, 0) for name in names}

    stream = counts("position", "uncounted", "renewed") | {
        "phase": "warming" if not steady else "gathering" if reason else "steady",
        "reason": reason,
        "level": old.get("level", 0.0),
        "age": old.get("quiet", 0),
        "renewals": old.get("renewals", []),
    }
    monitor = counts("quiet", "streak") | {
        "rows": old.get("bounded_rows", 0),
        "quartiles": old.get("quartiles", []),
        "errors": old.get("history", []),
        "nature": old.get("nature", "unknown"),
        "suspects": old.get("suspects", []),
    }
    mode = ("off", "until the next review", "on")[old.get("replays", 0)]
    replay = counts("offered") | {"mode": mode, "gained": old.get("novel", 0)}
    renamed = {
        "online": "window_online",
        "bounds": "monitor_bounds",
        "strays": "monitor_strays",
        "counts": "calibrator_counts",
        "arrived": "calibrator_arrived",
        "scores": "calibrator_values",
        "scored": "calibrator_targets",
    }
    entries = {
        renamed.get(name, name.replace("kept_", "window_").replace("memory_", "replay_")): entry
        for name, entry in entries.items()
    }
    absent = (
        "cloud_mean cloud_factors cloud_directions cloud_variances profile_signs profile_errors "
        "profile_inputs calibrator_distances lessons_x lessons_y lessons_weight lessons_values"
    )
    new: Entries = dict.fromkeys(absent.split(), entries["gain"].new_zeros(0)) | {
        "calibrator_fitted": entries["replay_keys"][:0],
        "profile": {"shape": [], "extent": [], "score": []},
        "names": {"classes": None, "columns": None, "row": None},
        "shrunk": 0,
    }
    return entries | new | {"stream": stream, "monitor": monitor, "replay": replay}


def _stats_3(entries: Entries, bounds: Tensor, rows: int) -> Entries:
    """One Gaussian of the features becomes the statistics of one class without a label."""
    entries = dict(entries)
    cloud = "cloud_mean", "cloud_factors", "cloud_directions", "cloud_variances"
    mean, factors, directions, variances = (entries.pop(name).cpu() for name in cloud)
    names = "labels", "counts", "means", "scatters", "bounds", "factors", "directions", "variances"
    parts = [mean] * len(names)
    if len(mean):  # a constant column had the factor 0
        varies, count = factors != 0, mean.new_full((1,), max(rows, 1024))
        std = (directions.square() @ variances[:-1] + variances[-1]).sqrt()
        reach = torch.where(varies, 4 * std / factors, 0)
        sizes = mean.abs().masked_fill(mean.abs() < 1e-30, 1)
        factors = factors.where(varies, 1.0 if (factors[varies] == 1).all() else 1 / sizes)
        by_class = [-torch.ones_like(count).long(), count, mean[None], mean.new_zeros(1, 0, 0)]
        shared = [torch.stack([mean - reach, mean + reach]), factors, directions, variances]
        parts = by_class + shared
    entries |= {f"class_{name}": part for name, part in zip(names, parts, strict=True)}
    profile = _record(entries["profile"]) | {"rows": rows}
    return entries | {"profile": profile, "profile_bounds": bounds}


def _head_3(entries: Entries) -> Entries:
    """The inputs' bounds move to their statistics. A stream no longer counts its model's age."""
    monitor, stream, replay = (dict(_record(entries[k])) for k in ("monitor", "stream", "replay"))
    entries = _stats_3(entries, entries["monitor_bounds"], monitor.pop("rows"))
    del entries["monitor_bounds"]
    stream.pop("age", None)
    replay["classes"] = int(entries["calibrator_counts"].count_nonzero())
    absent = "weight scored_outputs scored_rows scored_distances scored_strays"
    entries |= dict.fromkeys(absent.split(), entries["gain"].new_zeros(0))
    records = {"arguments": {}, "monitor": monitor, "stream": stream, "replay": replay}
    return entries | records | {"target_limit": 50.0}


def _stats_4(entries: Entries) -> Entries:
    """Class statistics gain the sums that further rows add to. Residuals are no longer sorted."""
    names = "class_counts", "class_directions", "class_variances", "profile_errors"
    counts, directions, variances, errors = (entries[name].cpu() for name in names)
    sums = dict.fromkeys(["class_sketch", "class_squares", "class_freedom"], counts)
    if len(counts):
        freedom, leading, rest = (counts - 1).sum(), variances[:-1], variances[-1]
        squares = directions.square() @ (leading - rest) + rest
        parts = directions * leading * freedom, squares.clamp(min=0) * freedom, freedom
        sums = dict(zip(sums, parts, strict=True))
    order = torch.randperm(len(errors), generator=torch.Generator().manual_seed(0), device="cpu")
    profile = _record(entries["profile"])
    profile = profile | {"extent": profile["extent"][:1] + profile["extent"][2:]}  # less the median
    return entries | sums | {"profile_errors": errors[order], "profile": profile}


def _head_4(entries: Entries) -> Entries:
    """The drift detector goes, and so do the rows, targets and hashes that it and a warm-up held.

    The model stays, and the running statistics will start from its class statistics.
    """
    stream, choice, history = (_record(entries[name]) for name in ("stream", "choice", "monitor"))
    counts = (entries["calibrator_counts"].cpu() + entries["calibrator_arrived"].cpu()).double()
    none, errors = counts.new_zeros(0).long(), history["errors"]
    zeros, known = torch.zeros_like(counts), (counts > 0).double()
    span, share = zeros + counts.sum(), counts / max([1e-30, *counts.tolist()])
    # The rows of `ClassShares`: count, weight, span, pause, share, mean weight, missing.
    shares = [counts, counts, span, zeros, share, known, zeros]
    rows = _record(entries["profile"])["rows"], counts.sum(), entries["class_counts"].sum()
    progress = {
        "uncounted": stream["uncounted"],
        "rows": max(*map(int, rows), 2048 * (stream["phase"] != "warming")),
        **dict.fromkeys(["steps", "age", "window", "position", "next_axes"], 0),
        "streaming": len(entries["calibrator_fitted"]) == 0,
        "searched": stream["phase"] != "warming" and stream["reason"] != "the warm-up ended",
        "one_unit": False,
        "error": sum(entry[1] for entry in errors) / max(sum(entry[0] for entry in errors), 1),
        "renewals": stream["renewals"],
    }
    labels, taught, values = entries["replay_y"], entries["lessons_y"], entries["lessons_values"]
    labels = labels.argmax(1) if labels.ndim == 2 else labels.long()
    if len(values) and taught.ndim == 1:
        taught = (taught[:, None] == torch.arange(values.shape[1], device=taught.device)).to(values)
    gone = "window_", "scored_", "monitor", "calibrator_", "replay_weight", "lessons_weight"
    absent = "inputs targets weights evidence newton"
    kept = {k: v for k, v in _stats_4(entries).items() if not k.startswith(gone) and k != "replay"}
    has_classes = _record(entries["task"]) == "multiclass"
    return kept | {
        "stream": progress,
        "stream_shares": torch.stack(shares).view(torch.int64),
        **{f"stream_{name}": none for name in absent.split()},
        "draws_x": none.float(),
        "draws_y": none,
        "replay_y": labels if has_classes else torch.full_like(labels, -1),
        "lessons_x": entries["lessons_x"][: len(values)],
        "lessons_y": taught[: len(values)],
        "maps": {"input_map": None, "asinh": choice.get("columns") == "tamed", "linear": False},
        "notes": {},
    }


def _sgd_1(entries: Entries) -> Entries:
    return _floats("kernel_weights")(entries) | {"linear": 0, "linear_weight": 0.0}


def _frozen_3(entries: Entries) -> Entries:
    return _stats_3(entries, entries["profile_inputs"].new_zeros(0), 0) | {"checks_pixels": False}


def _field_3(entries: Entries) -> Entries:
    reach = 4 * _float(entries["scale"]) * (_value(entries["epochs"]) > 0)
    return entries | {"weighted": 1000 * (_float(entries["weight_scale"]) != 1), "reach": reach}


# By the version that a step starts from, and the kind of module. Other kinds did not change.
_STEPS: dict[tuple[int, str], Callable[[Entries], Entries]] = {
    (1, "TKernelSGD"): _sgd_1,
    (1, "Stereographic"): _floats("scale"),
    (1, "SphereField"): _floats("decay", "offset", "scale", "weight_scale"),
    (1, "TKernelHead"): _head_1,
    (2, "TKernelHead"): _head_2,
    (3, "TKernelHead"): _head_3,
    (3, "FrozenHead"): _frozen_3,
    (3, "SphereField"): _field_3,
    (4, "TKernelHead"): _head_4,
    (4, "FrozenHead"): _stats_4,
    (4, "SphereField"): lambda old: old | {"outliers": 0, "outlier": 0.0},
    (2, "Patches"): lambda old: old | {"floor": 0.0},
}


def require_known_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"The checkpoint has format version {version}, newer than the {FORMAT_VERSION} that "
            "this release reads. Upgrade tkernel_torch."
        )
    if version < 1:
        raise CheckpointError(f"There is no format version {version}. Use another copy.")


def migrate(kind: str, version: int, entries: Entries) -> Entries:
    """`entries` of format `version`, in the current format."""
    require_known_version(version)
    for old in range(version, FORMAT_VERSION):
        entries = _STEPS.get((old, kind), dict)(entries)
    return entries

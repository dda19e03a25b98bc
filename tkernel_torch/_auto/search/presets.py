"""The search's three candidates, and where the data's shape makes them start.

The numbers were chosen on rows held out from training sets. `benchmarks/defaults.py` measures each
candidate against its removal.
"""

import math
from typing import Any, NamedTuple

from ..hyperparameters import NARROW, Hyperparameters
from .budget import STREAM_ROWS, Budget, require_components, with_basis
from .sweep import Candidate, Sweep

STEP = Sweep("step", (1.0, 0.25, 0.06, 0.015))  # noise wants a small one
_POWER = Sweep("power", (0.7, 1.0))
_ROUNDS = [Sweep(f"{part}_rounds", (0, 1, 2, 3, 4)) for part in ("diagonal", "full")]
_DEGREE = Sweep("degree", (2, 3, 5, 7, 15, 31, 127))
_SCALE = Sweep("scale", (0.7, 0.35, 0.17))

# A learned metric. It is learned in kernel form, under a kernel that coefficients could not afford.
# The model that is kept takes its leading directions, at the lowest degree that does as well.
_TAMED = {"columns": "tamed", "power": 0.0, "scale": 0.7, "kernel": "powers"}
_KEPT = Candidate({"degree": 2, "basis": "monomial"}, (_DEGREE, _SCALE), max_ratio=2.0)
_METRIC_STEPS = Sweep("step", (0.5, 0.12, 0.03)), Sweep("step", (0.5, 1.0))
_LEARNED = _TAMED | {"degree": 7, "basis": "kernel", "step": 0.5}
METRIC = Candidate(_LEARNED, (*_METRIC_STEPS, *_ROUNDS), max_ratio=1.4, then=_KEPT)
# A polynomial in the principal components, and a linear function of the rest. A class's mean is
# tiny among many, and a_0 would waste half of each step.
_WHITENED = {"columns": "unscaled", "constant_weight": 0.03, "rest_weight": 1.0}
QUADRATIC = Candidate(_WHITENED, (STEP, Sweep("degree", (2, 3)), _POWER))
_LINEAR = _WHITENED | {"degree": 1, "power": 0.0, "step": 0.25}
LINEAR = Candidate(_LINEAR, (Sweep("step", (0.25, 0.06, 0.015, 0.003)),), max_ratio=1.1)

_WAVE_WIDTH = 4  # up to here, a wave may need a degree of which no lower one explains anything
_METRIC_NUMBERS = 2**14  # columns times outputs, up to which an embedding can pay for a metric
# Few rows cannot estimate the axes' variances. New rows lie partly outside their span, and a small
# scale keeps that from inflating their confidence. These starts hold for 20 and 200 rows a class.
_FEW_AND_MANY = {"power": (0.0, 0.4), "scale": (0.4, 1.0), "step": (0.3, 1.0)}


class Preset(NamedTuple):
    candidates: list[Candidate]  # a later one must beat the earlier ones
    margin: float = 1.5  # by so many standard errors
    trial_rows: int = 1600  # that a trial trains on
    trial_epochs: int = 16  # at most


def _started(candidate: Candidate, **start: Any) -> Candidate:
    return candidate._replace(start=candidate.start | start)


def table(width: int, is_multiclass: bool) -> Preset:
    """For columns in different units."""
    start = {"columns": "deviation", "power": 0.4, "scale": 0.5, "constant_weight": 0.1}
    start |= {"step": 1.0, "loss": "cross_entropy" if is_multiclass else "squared"}
    linear = Candidate(_LINEAR | start, (STEP,), max_ratio=1.03)
    curved = _started(QUADRATIC, columns="range")._replace(max_ratio=1.0)
    if width <= _WAVE_WIDTH:
        curved = Candidate({"degree": 30, "power": 0.0}, (Sweep("degree", (60,)), STEP), 1.5)
    return Preset([METRIC, linear, curved], margin=0.5, trial_rows=1100, trial_epochs=64)


def embedding(width: int, outputs: int, rows_per_class: float) -> Preset:
    """For many columns of one unit."""
    plenty = min(max(math.log10(rows_per_class / 20), 0), 1)
    start = {k: round(few + plenty * (many - few), 2) for k, (few, many) in _FEW_AND_MANY.items()}
    metric = _started(METRIC, diagonal_rounds=1)._replace(sweeps=tuple(_ROUNDS), max_ratio=1.0)
    can_pay = width * outputs <= _METRIC_NUMBERS
    return Preset([_started(QUADRATIC, **start), LINEAR] + [metric] * can_pay)


# The features of a map such as `Patches`, whose small components are no noise.
_MAPPED = {"columns": "unscaled", "power": 0.65, "scale": 0.75}
MAPPED = Preset([Candidate(_MAPPED, (STEP, _POWER))])
# The class means. With one row a class, no trial can be scored on a class that it has learned.
_MEANS = _started(LINEAR, constant_weight=0.1, scale=0.4, step=0.025, epochs=32)
ONE_SHOT = Preset([_MEANS], trial_epochs=32)

# A stream has no search. Narrow rows get the highest degree that so many functions allow.
STREAM_STEP, _STREAM_FUNCTIONS, _ABOVE_TWO = 0.7, 1000, range(3, 10)
_WIDE_STREAM_EFFORT = 0.7  # since each step also updates the mean, and rows are scored
_NARROW_STREAM = _TAMED | {"columns": "deviation", "step": STREAM_STEP}
_WIDE_STREAM: dict[str, Any] = {"columns": "unscaled", "constant_weight": 0.1}


def stream_settings(
    width: int, outputs: int, effort: float, fixed: dict[str, Any]
) -> Hyperparameters:
    """Those that follow from the shape of the data, and from what the user has `fixed`."""
    require_components(fixed, width)
    start, effort = _WIDE_STREAM, _WIDE_STREAM_EFFORT * effort
    if width <= NARROW:
        d, effort = fixed.get("components", width) + 1, max(effort, 1)
        affordable = sum(math.comb(d + k, k) <= _STREAM_FUNCTIONS * effort for k in _ABOVE_TWO)
        start = _NARROW_STREAM | {"degree": 2 + affordable}
    params = Hyperparameters(epochs=4)._replace(**start | fixed)
    if "components" not in fixed:
        params = Budget(STREAM_ROWS, outputs, effort).largest(params, width, params.basis)
    return with_basis(params, fixed.get("basis", "monomial" if params.kernel == "powers" else None))

"""Where the search starts. The data's shape picks a preset, which orders the candidates.

The numbers were chosen on rows held out from training sets. `benchmarks/defaults.py` measures each
preset and each candidate against its removal.
"""

import math
from typing import Any, NamedTuple

from ..hyperparameters import NARROW, Hyperparameters
from .budget import Budget, require_components, with_basis
from .sweep import Candidate, Margin, ParameterSweep

STEP = ParameterSweep("step", (1.0, 0.25, 0.06, 0.015))  # noise wants a small one
SCALE = ParameterSweep("scale", (1.0, 0.5, 0.25))
DEGREE = ParameterSweep("degree", (2, 3, 4, 6, 9, 14, 20, 30), patience=0.05)
ROUNDS = tuple(ParameterSweep(f"{part}_rounds", (0, 1, 2, 3, 4)) for part in ("diagonal", "full"))

# A learned metric. It is learned in kernel form, under a kernel that coefficients could not afford.
# The model that is kept takes its leading directions, at the lowest degree that does as well.
METRIC = Candidate(
    {
        "columns": "tamed",
        "power": 0.0,
        "scale": 0.7,
        "kernel": "powers",
        "degree": 7,
        "basis": "kernel",
    },
    (STEP, *ROUNDS),
    then=Candidate(
        {"degree": 2, "basis": "monomial"},
        (
            ParameterSweep("degree", (2, 3, 5, 7, 15, 31, 127), patience=0.02),
            ParameterSweep("scale", (0.7, 0.35, 0.17)),
            STEP,
        ),
        max_start_ratio=2.0,
    ),
)
# A high degree, for a wave in a few directions, of which no low degree explains anything.
WAVE = Candidate(
    {"degree": 30, "power": 0.0},
    (ParameterSweep("degree", (60,)), STEP),
    max_start_ratio=1.5,
    handicap=0.02,
    max_width=4,  # on more columns, the sweeps of the degree look for it
)
# Columns of any units, of which some may nearly repeat others.
WHITENED = Candidate(
    {"columns": "deviation", "power": 0.7},
    (STEP, ParameterSweep("power", (1.0,)), DEGREE, SCALE),
    max_start_ratio=1.0,
    handicap=0.01,
)
# Features of one unit. A class's mean is tiny among many, and a_0 would waste half of each step.
_ONE_UNIT: dict[str, Any] = {"columns": "unscaled", "constant_weight": 0.03, "rest_weight": 1.0}
QUADRATIC = Candidate(
    _ONE_UNIT, (STEP, DEGREE._replace(patience=0.0), ParameterSweep("power", (0.7, 1.0)))
)
_LINEAR: dict[str, Any] = _ONE_UNIT | {"degree": 1, "power": 0.0}
# Near the class means, in steps so small that noise averages out.
LINEAR = Candidate(
    _LINEAR | {"columns": "range", "step": 0.06},
    (ParameterSweep("step", (0.015, 0.003)), ParameterSweep("step", (0.25,))),
    max_start_ratio=1.03,
)
SOFTMAX = Candidate(
    _LINEAR | {"step": 1.9, "loss": "cross_entropy"},
    (ParameterSweep("step", (0.25, 0.06)), ParameterSweep("degree", (2,))),
    max_start_ratio=1.0,
    handicap=0.02,
)
SCALED_SOFTMAX = Candidate(
    _LINEAR
    | {
        "columns": "deviation",
        "power": 0.4,
        "scale": 0.5,
        "constant_weight": 0.1,
        "loss": "cross_entropy",
    },
    (STEP, ParameterSweep("power", (0.7, 1.0)), ParameterSweep("power", (0.1,)), SCALE),
    max_start_ratio=1.03,
)
# As one candidate among others, the metric gets few sweeps, and only on narrow inputs.
QUICK_METRIC = METRIC._replace(sweeps=ROUNDS, max_start_ratio=1.3, handicap=0.02, max_width=1024)


class SearchPreset(NamedTuple):
    candidates: tuple[Candidate, ...]  # a later one must beat the earlier ones
    margin: Margin
    trial_rows: int  # that a trial trains on
    trial_epochs: int  # at most
    min_epochs: int = 1  # of the model; small steps need a few for all rows to weigh alike
    # The first candidate's start for few rows a class. With more, it moves towards its own.
    few_rows: tuple[tuple[str, float], ...] = ()


TABLE = SearchPreset(
    (METRIC, WAVE, WHITENED, SCALED_SOFTMAX, LINEAR._replace(handicap=0.02)),
    Margin(relative=0.005, std_errors=0.5),
    trial_rows=1100,
    trial_epochs=32,
)
# Few rows cannot estimate the axes' variances. New rows lie partly outside their span, and a small
# scale keeps that from inflating their confidence.
EMBEDDING = SearchPreset(
    (QUADRATIC, LINEAR, SOFTMAX, QUICK_METRIC),
    Margin(relative=0.02, std_errors=1.5),
    trial_rows=1600,
    trial_epochs=8,
    min_epochs=4,
    few_rows=(("power", 0.0), ("scale", 0.4), ("step", 0.3), ("constant_weight", 0.03)),
)
# The features of a map such as `Patches`, whose small components are no noise. No other candidate
# has gained on them.
MAPPED = EMBEDDING._replace(
    candidates=(QUADRATIC._replace(start={"columns": "unscaled", "power": 0.65, "scale": 0.75}),)
)
# With one row a class, no trial can be scored on a class that it has learned.
_CLASS_MEANS = Candidate(
    _LINEAR | {"constant_weight": 0.1, "scale": 0.4, "step": 0.025, "epochs": 32}
)
ONE_SHOT = EMBEDDING._replace(candidates=(_CLASS_MEANS,), trial_epochs=32, few_rows=())

# A stream has no search. Narrow rows get the highest degree that so many functions allow.
STREAM_STEP, _STREAM_FUNCTIONS, _STREAM_DEGREES = 0.7, 1000, range(2, 10)
_WIDE_STREAM_EFFORT = 0.7  # since each step also updates the mean, and rows are scored
_NARROW_STREAM = Hyperparameters(
    epochs=4, columns="deviation", power=0.0, scale=0.7, step=STREAM_STEP, kernel="powers"
)
_WIDE_STREAM = Hyperparameters(epochs=4, columns="unscaled", step=1.0, constant_weight=0.1)


def stream_settings(
    width: int, outputs: int, effort: float, fixed: dict[str, Any]
) -> Hyperparameters:
    """Those that follow from the shape of the data, and from what the user has `fixed`."""
    require_components(fixed, width)
    params = (_NARROW_STREAM if width <= NARROW else _WIDE_STREAM)._replace(**fixed)
    if width <= NARROW and "degree" not in fixed:
        d, size = fixed.get("components", width) + 1, _STREAM_FUNCTIONS * max(effort, 1)
        params = params._replace(
            degree=max([2, *(k for k in _STREAM_DEGREES if math.comb(d + k, k) <= size)])
        )
    if "components" not in fixed:
        budget = Budget(
            None, outputs, max(effort, 1) if width <= NARROW else _WIDE_STREAM_EFFORT * effort
        )
        params = params._replace(components=budget.largest(params, width, "monomial").components)
    return with_basis(params, fixed.get("basis", "monomial" if params.kernel == "powers" else None))

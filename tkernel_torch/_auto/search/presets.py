"""The table of candidates, by the kind of data. `benchmarks/defaults.py` holds it to its rivals.

The numbers were chosen on rows held out from training sets.
"""

from typing import Any, NamedTuple

from .sweep import Candidate, Margin, ParameterSweep

STEP = ParameterSweep("step", (1.0, 0.25, 0.06, 0.015))  # noise wants a small one
SCALE = ParameterSweep("scale", (1.0, 0.5, 0.25))
DEGREE = ParameterSweep("degree", (2, 3, 4, 6, 9, 14, 20, 30), patience=0.05)
LESS_WHITENING, MORE_WHITENING = (
    ParameterSweep("power", (0.1,)),
    ParameterSweep("power", (0.7, 1.0)),
)
ROUNDS = (
    ParameterSweep("diagonal_rounds", (0, 1, 2, 3, 4)),
    ParameterSweep("full_rounds", (0, 1, 2, 3, 4)),
)

_METRIC: dict[str, Any] = {"columns": "tamed", "power": 0.0, "scale": 0.7, "kernel": "powers"}
# A learned metric, under a kernel so rich that only a kernel form can hold it.
METRIC = Candidate(
    _METRIC | {"degree": 7},
    (
        STEP,
        *ROUNDS,
        ParameterSweep("degree", (7, 31, 127)),
        ParameterSweep("scale", (0.7, 0.35, 0.17)),
        STEP,
    ),
)
# The same for more rows than a kernel form can keep, where degrees cost components.
METRIC_IN_COEFFICIENTS = Candidate(
    _METRIC | {"degree": 2, "kernel": "paper"},
    (STEP, *ROUNDS, DEGREE, ParameterSweep("scale", (0.35,))),
)
# So few columns can hold a wave, of which no low degree explains anything.
WAVY = Candidate(
    {"degree": 30, "power": 0.0},
    (ParameterSweep("degree", (60,)), STEP),
    max_start_ratio=1.5,
    handicap=0.02,
    max_width=2,
)
# Columns of any units, of which some may nearly repeat others.
WHITENED = Candidate(
    {"columns": "deviation", "power": 0.7},
    (STEP, ParameterSweep("power", (1.0,)), DEGREE, SCALE),
    max_start_ratio=1.0,
    handicap=0.01,
)
LINEAR = Candidate(
    {
        "degree": 1,
        "columns": "deviation",
        "scale": 0.5,
        "constant_weight": 0.1,
        "rest_weight": 1.0,
        "loss": "cross_entropy",
    },
    (STEP, MORE_WHITENING, LESS_WHITENING, SCALE),
    max_start_ratio=1.03,
)
# Many features of one unit, whose small components matter less.
EMBEDDING = Candidate(
    {"rest_weight": 1.0},
    (STEP, ParameterSweep("degree", DEGREE.values), SCALE, LESS_WHITENING, MORE_WHITENING),
)
# A class's mean is tiny among many, and a_0 would waste half of each step on it.
MANY_CLASSES = Candidate({"rest_weight": 1.0, "constant_weight": 0.03, "power": 0.2}, (STEP,))
LINEAR_EMBEDDING = Candidate(
    {
        "degree": 1,
        "columns": "unscaled",
        "power": 0.0,
        "step": 1.9,
        "constant_weight": 0.03,
        "rest_weight": 1.0,
        "loss": "cross_entropy",
    },
    (ParameterSweep("step", (0.25, 0.06)),),
    max_start_ratio=1.0,
    handicap=0.02,
)
# Too few rows to estimate the columns' scales or the axes' variances from. New rows lie partly
# outside their span, and a small scale keeps that from inflating their confidence.
_FEW_ROWS: dict[str, Any] = {
    "columns": "unscaled",
    "power": 0.0,
    "constant_weight": 0.1,
    "scale": 0.4,
    "rest_weight": 1.0,
}
FEW_SHOTS = Candidate(
    _FEW_ROWS | {"step": 0.3},
    (ParameterSweep("degree", DEGREE.values), ParameterSweep("step", (0.06,))),
)
# Near the class mean, in steps so small that the rows' order does not matter.
ONE_SHOT = Candidate(_FEW_ROWS | {"degree": 1, "step": 0.025, "epochs": 32})
# Hundreds of classes: a full step's noise drowns a class of few rows, unless the loss damps it.
_CROWD: dict[str, Any] = {"constant_weight": 0.03, "rest_weight": 1.0}
CROWD_LINEAR = Candidate(
    _CROWD | {"degree": 1, "step": 0.003, "power": 0.1},
    (ParameterSweep("step", (0.03, 0.3)), ParameterSweep("power", (0.4,))),
)
CROWD_SHARP = Candidate(
    _CROWD | {"step": 1.5, "loss": "cross_entropy"},
    (ParameterSweep("rest_weight", (0.0,)), LESS_WHITENING),
    max_start_ratio=1.1,
)
# A map's features, whose small components are no noise.
_MAPPED: dict[str, Any] = {"columns": "unscaled", "power": 0.65}
MAPPED = Candidate(_MAPPED, (STEP, ParameterSweep("degree", DEGREE.values), SCALE))
MAPPED_BRIEFLY = Candidate(_MAPPED | {"scale": 0.75}, (STEP,))


class SearchPreset(NamedTuple):
    candidates: tuple[Candidate, ...]
    margin: Margin
    kernel_effort: float = 0.3  # what a kernel form may cost, beside a coefficient form
    trial_rows: int = 2400  # that a trial learns
    trial_epochs: int = 16
    min_epochs: int = 1  # of the model; small steps need a few for all rows to weigh alike


PRESETS = {
    "table": SearchPreset(
        (METRIC, WAVY, WHITENED, LINEAR),
        Margin(0.005, std_errors=0.5),
        kernel_effort=15,
        trial_rows=1100,
        trial_epochs=32,
    ),
    "long table": SearchPreset(
        (METRIC_IN_COEFFICIENTS, WAVY, WHITENED, LINEAR), Margin(0.01), kernel_effort=0
    ),
    "embedding": SearchPreset((EMBEDDING, LINEAR_EMBEDDING), Margin(0.02), trial_epochs=8),
    "many classes": SearchPreset(
        (MANY_CLASSES, LINEAR_EMBEDDING),
        Margin(0.02),
        trial_rows=1500,
        trial_epochs=4,
        min_epochs=4,
    ),
    "hundreds of classes": SearchPreset(
        (CROWD_LINEAR, CROWD_SHARP), Margin(0.01), kernel_effort=0, trial_epochs=4, min_epochs=4
    ),
    "few shots": SearchPreset(
        (FEW_SHOTS, LINEAR_EMBEDDING),
        Margin(0.02, std_errors=2.0),
        kernel_effort=3,
        trial_epochs=32,
    ),
    "one shot": SearchPreset((ONE_SHOT,), Margin(0.0), kernel_effort=3, trial_epochs=32),
    "mapped": SearchPreset((MAPPED, LINEAR_EMBEDDING), Margin(0.02), kernel_effort=1),
    "much mapped": SearchPreset((MAPPED_BRIEFLY,), Margin(0.02), trial_rows=1600, trial_epochs=4),
}

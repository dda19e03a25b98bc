"""Every number that the settings rule rests on, with its reason.

They were chosen on rows held out from training sets. Costs are in floating-point operations'
worth of time, and no clock is ever read.
"""

from typing import Any

# The model
SMOOTHNESS = 0.505  # the least that the theory allows, which slows the high degrees least
LARGEST_STEP = 1.9  # times the step that fits a sample exactly; steps are stable below 2
SMALLEST_STEP = 1e-12  # so that a tiny weight stays a step in float32

# What `effort=1` pays for
FUNCTIONS = 40_000  # the size of the basis: a few seconds for MNIST
FUNCTIONS_BY_EFFORT = 0.75  # exponents of the effort, which sum to 1: size is worth more...
STEPS_BY_EFFORT = 0.25  # ...than epochs
FULL_SIZE_OUTPUTS = 100  # beyond this many outputs the basis shrinks...
FUNCTIONS_BY_OUTPUTS = 0.7  # ...but not in proportion, or many classes would get a linear model
FEWEST_FUNCTIONS = 3  # a linear model of one component
MOST_COEFFICIENTS = 2**27  # half of what `max_bytes` allows by default
PLANNED_EPOCHS = 5  # after which a large set gains little
PLANNED_STEPS = (40_000, 300_000)  # a small set can afford more epochs, and a huge one needs one
NEEDED_EPOCHS = 8  # a larger model is not worth fewer than the planned epochs, up to this many
MOST_EPOCHS = 64
STREAM_ROWS = 60_000  # the length that a stream is planned for
SWEPT_STEPS = 32_000  # of a loss that has no triangular solve, and so takes calls per step
MOST_SWEPT_EPOCHS = 16
TRIAL_SHARE = 0.15  # of the fit's cost...
LEAST_TRIAL_COST = (
    8e10  # ...or this, times the root of the effort, since small sets need trials most
)

# What things cost
WIDEST_SEARCH = 2  # times the components of a quadratic model: the most sought in wide features
PASS_COST = 40  # an elementwise pass over memory, per number
STEP_COST = 40_000  # the calls and the solve, per step
COEFFICIENT_COST = 4  # two products a step; most epochs skip the mean's
FUNCTION_COST = {"monomial": 8, "harmonic": 10 * PASS_COST}  # harmonics take several passes
SAFE_MONOMIAL_DEGREE = 8  # monomials do not cancel up to this degree...
SAFE_MONOMIAL_DIMENSION = 12  # ...or from this dimension

# The trials
SAMPLE_ROWS = (512, 8192)  # for the principal axes: as many as SAMPLE_NUMBERS allows
SAMPLE_NUMBERS = 2**25
LEAST_FOR_TRIALS = 15  # with fewer rows, held-out scores are noise
TRIAL_ROWS = (1600, 2500)  # learned by a trial, whose cost is their square...
ROWS_PER_TRIAL_ROW = 12  # ...so only a large set gets the most
TRIAL_ROWS_BY_EFFORT = 0.4  # exponent, below an effort of 1: trials must not outlast the fit
FEWEST_TRIAL_ROWS = 500
LEARNED_SHARE = 0.8  # of a small set, which is then tried in five folds
HELD_OUT_ROWS = 1200  # wanted over all folds, to tell losses 2% apart
WORTH_MORE_EPOCHS = 0.995  # the ratio of losses that pays for twice the epochs
PATIENCE = 2  # doublings of the epochs without that gain
ERROR_FLOOR = 1e-4  # of the targets' variance; smaller differences are not worth a larger model
TRIAL_BYTES_PER_SCORE = 48  # the copies of (rows, outputs) matrices that a search keeps alive

# The search
ONE_UNIT_POWER = 0.65  # to start from on a map's features, whose small components are not noise
MANY_TRIALS_WORTH = 8  # of rows, from which a map's features get only a short search
MAPPED_STEPS = 0.8  # of the planned steps, on those features: the map takes the rest of the time
EASY_LOSS = 0.1  # held out; below it, little is left to gain...
EASY_SHARE = 0.5  # ...and this share of the basis and of the steps gains nearly all of it
# There, with little noise to fit, the top degree gets most of each step.
EASY_WEIGHTS: dict[str, Any] = {"constant_weight": 0.03, "linear_weight": 0.2}
DEGREES = (2, 3, 4, 6, 9, 14, 20, 30)
FEWEST_COMPONENTS = 3  # a degree that can pay for no more is not tried
VARIATIONS: tuple[tuple[str, tuple[Any, ...]], ...] = (  # the likeliest gains come first
    ("step", (0.3, 0.1)),
    ("scale", (0.5, 0.25)),
    ("power", (0.1,)),
    ("power", (0.7, 1.0)),
    ("scale", (1.6,)),
)
WORTH_A_CHANGE = 1.02  # a smaller ratio of losses is noise
ALLOWANCE = 0.035  # per factor e of rows beyond a trial's, which make better use of a large model
WORTH_A_NEW_CLIMB = 1.1  # other columns that gain this much may suit another degree too
NEAR_TIE = 1.05  # between degrees; it may mean that only a higher one still will find the signal
LEAST_SHARP_EPOCHS = 4  # cross-entropy needs these to beat the squared loss
EPOCHS_BY_ROWS = 1 / 3  # exponent: more rows than a trial's bear more epochs before they overfit

# Calibration
DEFAULT_GAIN = 4.0  # from scores of 0 and 1 to logits, before there is anything to measure
GAINS = (0.1, 1e3)
CALIBRATION_ROWS = 2000  # held out until the mean has begun to form...
CALIBRATION_SHARE = 0.1  # ...but no more than this share of the rows
LEAST_FOR_HOLDING_OUT = 5000  # below this, the trials saw most rows and calibrate well
FORMED_SHARE = 0.25  # of its steps, after which the mean is scored
REPLAY_SCORED_SHARE = 0.25  # of a warm-up, scored before it is learned...
LEAST_SCORED = 16  # ...if that makes this many rows

# Loaders
JOINING_COPIES = 2.5  # of the features, while their batches are joined
CACHE_SHARE = 0.75  # of the memory, beyond which `cache=None` reads a loader anew
POOL_ROWS = (4096, 65_536)  # mixed at a time without a cache: as many as POOL_NUMBERS allows
POOL_NUMBERS = 2**22  # a pool has three copies at most, so 50 MB
MIXED_OVERLAP = 0.7  # of the classes' shares in two pools, below which a loader seems sorted

# Streams. The mean has barely felt the latest rows, so they serve as held-out rows.
WINDOW = 512  # rows between calibrations...
PROBED = 128  # ...of which the last ones are scored
SCORED = (512, 2048)  # the scores needed for a gain, and the latest that are kept
QUIET_ROWS = 8192  # learned at a time where nothing is scored
DRIFT_ROWS = 64  # compared with the calibration at a time
DRIFT_SAMPLE = 4096  # rows of a large set that stand for it
DRIFT_SHIFT = 1.0  # of the mean, squared and relative to the spread, that is worth a warning...
DRIFT_SPREAD = 5.0  # ...and the ratio of spreads, either way

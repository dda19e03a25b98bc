"""Every number that the settings rule rests on, with its reason.

They were chosen on rows held out from training sets. Costs are in floating-point operations'
worth of time, and no clock is ever read.
"""

from typing import Any

# The model
SMALLEST_STEP = 1e-12  # so that a tiny weight stays a step in float32

# What `effort=1` pays for
FUNCTIONS = 40_000  # the size of the basis: a few seconds for MNIST
FUNCTIONS_BY_EFFORT = 0.75  # exponents of the effort, which sum to 1: size is worth more...
STEPS_BY_EFFORT = 0.25  # ...than epochs
FULL_SIZE_OUTPUTS = 16  # beyond this many outputs the basis shrinks, and gets the linear rest...
FUNCTIONS_BY_OUTPUTS = 0.55  # ...but not in proportion, or many classes would get a linear model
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
STEPS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)  # noise wants a small one, as a class of few rows does
FEWEST_COMPONENTS = 3  # a degree that can pay for no more is not tried
VARIATIONS: tuple[tuple[str, tuple[Any, ...]], ...] = (  # the likeliest gains come first
    ("step", STEPS[1:]),
    ("scale", (0.5, 0.25)),
    ("power", (0.1,)),
    ("power", (0.7, 1.0)),
    ("scale", (1.6,)),
)
WORTH_A_CHANGE = 1.02  # a smaller ratio of losses is noise
ALLOWANCE = 0.035  # per factor e of rows beyond a trial's, which make better use of a large model
WORTH_A_NEW_CLIMB = 1.1  # other columns that gain this much may suit another degree too
NEAR_TIE = 1.05  # between degrees; it may mean that only a higher one still will find the signal
WAVY_COMPONENTS = 3  # so few can hold a wave, which several degrees in a row may miss...
WAVY_PATIENCE, WAVY_TIE = 2, 1.2  # ...so the climb bears this many ties, of this ratio
LEAST_STAKE = 0.05  # of the loss: what a margin refers to where nearly nothing is explained
NOISY_SHARE = 0.2  # of the loss explained, below which chance decides close trials...
SMOOTHER_CREDIT = 0.5  # ...so a smoother model is taken even if this many standard errors worse
LEAST_LEFT_OUT = 0.01  # of the variance, for which a linear kernel on the rest is worth its cost...
MUCH_LEFT_OUT = 0.4  # ...and for which it is taken without a trial
LARGEST_REST_WEIGHT = (100.0, 3.0)  # at degree 1, and above, where it must not starve the others
LEAST_SHARP_EPOCHS = 4  # cross-entropy needs these to beat the squared loss
EPOCHS_BY_ROWS = 1 / 3  # exponent: more rows than a trial's bear more epochs before they overfit

# Few rows a class
FEW_ROWS_A_CLASS = 30  # too few to estimate the columns' scales or the axes' variances from
FEW_ROWS_A_COLUMN = 8  # unless there are more than this many in all, for each column
EMBEDDING_WIDTH = 32  # so many columns...
ONE_UNIT_RATIO = 8  # ...whose ranges lie within such ratios are taken to share a unit
# New rows lie partly outside the span of so few, and so map to smaller norms than held-out ones.
# A small scale keeps that from inflating their confidence.
FEW_SHOT_SETTINGS: dict[str, Any] = {
    "columns": "unscaled",
    "power": 0.0,
    "constant_weight": 0.1,
    "scale": 0.4,
    "step": 0.3,
}
# Near the class mean, in steps so small that the rows' order does not matter.
ONE_SHOT_SETTINGS: dict[str, Any] = {"degree": 1, "scale": 0.4, "step": 0.025, "epochs": 32}
BEYOND_CHANCE = 2.0  # standard errors, by which a change must then win

# Many classes
MANY_CLASS_CONSTANT = 0.03  # a class's mean is tiny, and a_0 would waste half of each step on it
MANY_CLASSES = 160  # beyond this, a trial's rows leave under ten to a class
JUDGED_CLASSES = (32, 128)  # the outputs that a trial then learns...
JUDGED_ROWS = 400  # ...are enough for this many held-out rows
LONG_ROWS = 24_000  # and the rows that it learns them on, as far as LONG_NUMBERS allows
LONG_NUMBERS = 2**26
LONG_SLOTS = 4  # one row in so many of a judged class is held out
LONG_EPOCHS = 4  # at most in a trial, and at least in training, so that all rows weigh alike
LONG_COMPONENTS = 640  # sought, since a linear model gains from whitening them all
LONG_STEP = 0.03  # to start from: a full step's noise drowns a class of few rows
LONG_SHARP_STEP = 1.5  # for cross-entropy, whose logits must grow large on a class's few rows
LONG_POWERS = (0.1,)  # small components may hold more noise than so few rows can bear

# Dirty data
TAME_SHARE = 0.9  # of a column's values, whose distance from its median is its reach
WILD_REACH = 10  # reaches, or 16 deviations of a normal column: beyond it a value is an error
SAME_SCALING = (
    0.1  # the deviation of the log ratio of two scalings, below which one trial serves...
)
WIDE = 256  # ...from this many columns. Fewer make a second trial cheap, and get a lower bound
TAME_TARGETS = 3.0  # deviations, Huber's delta, and where trials clip targets if some are wild
CLIPPED_TARGETS = 5.0  # deviations, where an accelerator cuts them off instead
FEWEST_FAR_TARGETS = 3  # wild and held out, to tell a heavy tail from noise

# Calibration
SETTLING_STEP = 0.3  # below it, the values' size depends on the number of steps
# The few rows of a few-shot set all helped to fit the map and to pick the winning trial, so their
# gain is too high. It is divided by 1 + this over the root of their number.
FEW_SHOT_DOUBT = 1.2
LEAST_FOR_HOLDING_OUT = 5000  # below this, the trials saw most rows and calibrate well
ROWS_PER_COMPONENT = 4

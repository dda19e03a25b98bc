"""How the rule's defaults for tables were chosen: each is held to its neighbours.

python benchmarks/defaults.py [--splits N] [WORD ...]

Only the training rows of the tables that the rule was developed on are used: a quarter of them is
held out. Each line is one change, as ratios to the defaults. Words pick the changes that name them.
"""

import argparse
import warnings
from unittest.mock import patch

import numpy as np
import tables
import torch
from common import describe_machine
from tabular import measure, ours

from tkernel_torch._auto.search import presets as c
from tkernel_torch._auto.search.sweep import ParameterSweep

TABLE = c.PRESETS["table"]


def with_metric(**changes):
    return TABLE._replace(candidates=(c.METRIC._replace(**changes), *TABLE.candidates[1:]))


def without(*names):
    return with_metric(sweeps=tuple(s for s in c.METRIC.sweeps if s.name not in names))


CHANGES = {
    "no metric": without("diagonal_rounds", "full_rounds"),
    "no full metric": without("full_rounds"),
    "no higher degree": without("degree"),
    "no smaller scale": without("scale"),
    "a larger scale too": with_metric(sweeps=(*c.METRIC.sweeps, ParameterSweep("scale", (1.4,)))),
    "a first step of 0.25": with_metric(start=c.METRIC.start | {"step": 0.25}),
    "no other candidates": TABLE._replace(candidates=(c.METRIC,)),
    "trials of 700 rows": TABLE._replace(trial_rows=700),
    "trials of 2,400 rows": TABLE._replace(trial_rows=2400),
    "trials of 8 epochs": TABLE._replace(trial_epochs=8),
    "trials of 16 epochs": TABLE._replace(trial_epochs=16),
    "a margin of 2%": TABLE._replace(margin=TABLE.margin._replace(relative=0.02)),
    "a margin without standard errors": TABLE._replace(margin=TABLE.margin._replace(std_errors=0)),
}


def run(kind, splits):
    results = []
    with patch.dict(c.PRESETS, table=kind):
        for name in tables.GROUPS["developed-on"]:
            for seed in range(splits):
                x, y, _, _ = tables.split(name, seed)
                cut = len(x) * 3 // 4
                results.append(measure(ours, (x[:cut], y[:cut], x[cut:], y[cut:]), seed))
    return np.transpose(results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--splits", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    describe_machine()
    run(TABLE, 1)  # so that no timing includes reading the tables
    base = run(TABLE, options.splits)
    for name, kind in CHANGES.items():
        if any(word in name for word in options.words or [""]):
            errors, times = run(kind, options.splits)
            error, time = np.exp(np.log(errors / base[0]).mean()), times.sum() / base[1].sum()
            print(f"{name:<40} error {error:.3f}, time {time:.2f}", flush=True)

"""What TF32 and bfloat16 cost in accuracy, shown on any machine by rounding the operands.

python benchmarks/precision.py [mnist] [fashion]

Each run is `tkernel train` with the same seed, and so with the same map, settings and order.
"""

import contextlib
import io
import json
import sys
from pathlib import Path

from common import describe_machine, report

from tkernel_torch._apps.cli import main

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rounding import rounded_products


def percent(name, precision):
    with rounded_products(), contextlib.redirect_stdout(io.StringIO()) as said:
        main(["train", name, f"--precision={precision}", "--device=cpu", "--json"])
    return 100 * json.loads(said.getvalue())["accuracy"]


if __name__ == "__main__":
    describe_machine()
    for name in sys.argv[1:] or ["mnist", "fashion"]:
        exact = percent(name, "highest")
        for precision in ("high", "medium"):
            score = percent(name, precision)
            what = f"{name}, {precision}, {score:.2f}%: points from {exact:.2f}%"
            report(what, abs(score - exact), ".2f", most=0.049)

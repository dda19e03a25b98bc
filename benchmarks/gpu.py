"""All that needs a GPU, in one report and under ten minutes.

python benchmarks/gpu.py [PART ...] [--out FILE] [--quick]

It runs in the current environment and downloads nothing. Image sets are read from TKERNEL_DATA or
the cache; for a missing one it says so, and times made-up images of the same shape. Each part is a
process with a time limit, and each line is in the report as soon as it is printed. `--quick` runs
the same lines on little data, and on a CPU too.
"""

import argparse
import contextlib
import importlib.util
import io
import json
import subprocess
import sys
import threading
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from unittest.mock import patch

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))  # so that the project need not be installed

import layer as layer_benchmark  # noqa: E402
import throughput  # noqa: E402
import torch  # noqa: E402
from cnn import train_cnn  # noqa: E402
from common import accuracy, machine, peak_bytes, race, report, timed  # noqa: E402

from tkernel_torch import TKernelSGD  # noqa: E402
from tkernel_torch._apps import cli, datasets  # noqa: E402
from tkernel_torch._apps.devices import default_device  # noqa: E402
from tkernel_torch._math.products import PRECISIONS  # noqa: E402

# Each part's time limit. The goals come first, and `images` must start cold.
SECONDS = {"images": 130, "paper": 40, "tests": 170, "shapes": 90}
SECONDS |= {"blocks": 60, "batches": 60, "layer": 40}
# Those with tests that take the `device` fixture.
TESTS = [path for path in sorted(ROOT.glob("tests/*/test_*.py")) if "device" in path.read_text()]
# The functions whose times add up to nearly all of `tkernel train`. None calls another.
STAGES = {
    "learning the filters": "maps._patches:Patches.fit",
    "patch features": "maps._patches:Patches.forward",
    "the search": "_auto.training.build:search",
    "the recursion": "_sgd.engine:Engine.advance",
}
MISSING = "!!! NOT MEASURED ON REAL DATA"


def is_local(name):
    """Whether `load` needs no download. Without platformdirs there is no cache to look in."""
    with contextlib.suppress(ModuleNotFoundError):
        return any(datasets._read(name, root) for root in datasets._roots(None))
    return False


def image_set(name, quick):
    """The set, or noisy copies of ten patterns in its place."""
    if is_local(name):
        name, *parts = datasets.load(name)[:5]
    else:
        print(f"{MISSING}: {name} is not in TKERNEL_DATA or the cache. Accuracies mean nothing.")
        y = torch.arange(700 if quick else 70_000) % 10
        x = (0.1 * torch.rand(10, 784))[y].add_(0.9 * torch.rand(len(y), 784))
        cut = len(y) * 6 // 7
        name, parts = f"made-up {name}", (x[:cut], y[:cut], x[cut:], y[cut:])
    return datasets.DataSet(name, *(part[: 100 if quick else None] for part in parts))


def command(data, device, *flags):
    """`tkernel train`. Its time includes copying the images to the device."""
    with (
        patch.object(datasets, "load", lambda *_: data),
        contextlib.redirect_stdout(io.StringIO()) as said,
        contextlib.redirect_stderr(io.StringIO()) as complaints,
    ):
        failed = cli.main(["train", "mnist", *flags, f"--device={device}", "--json"])
    assert not failed, complaints.getvalue()
    return json.loads(said.getvalue())


def stage_times(job, device):
    """The seconds of each stage, with a wait for the device around each call."""
    totals = dict.fromkeys(STAGES, 0.0)  # a small set is trained without the recursion's blocks

    def clocked(stage, function):
        def call(*arguments, **options):
            result, took = timed(partial(function, *arguments, **options), device=device)
            totals[stage] += took
            return result

        return call

    with contextlib.ExitStack() as stack:
        for stage, path in STAGES.items():
            module, names = path.split(":")
            owner, _, name = names.rpartition(".")
            owner = resolve_name(f"tkernel_torch.{module}:{owner}")
            stack.enter_context(patch.object(owner, name, clocked(stage, getattr(owner, name))))
        job()
    return totals


def waits_and_memory(job, device):
    """The places where `job` waited for the device, by torch's own count, and its peak memory."""
    cuda = torch.device(device).type == "cuda"
    mode, reset, peak = (
        (
            torch.cuda.set_sync_debug_mode,
            torch.cuda.reset_peak_memory_stats,
            torch.cuda.max_memory_allocated,
        )
        if cuda
        else (int, int, peak_bytes)  # a CPU never waits, and its peak is the process's
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        reset()
        mode(1)
        job()
        mode(0)
    waits = (w for w in caught if "called a synchronizing" in str(w.message))
    return Counter(f"{Path(w.filename).name}:{w.lineno}" for w in waits), peak()


def images(device, quick):
    state = "cold"
    for name, epochs in ("mnist", 5), ("fashion", 10):
        data, effort = image_set(name, quick), ["--effort=0.01"] * quick
        for precision in ("medium", *PRECISIONS)[state == "warm" :]:
            job = partial(command, data, device, f"--precision={precision}", *effort)
            result = min(
                (job() for _ in range(1 if quick or state == "cold" else 3)),
                key=lambda r: r["train_seconds"],
            )
            what = f"{data.name}, {precision}, {state}: {result['accuracy']:.2%}, seconds"
            goal = {"cold": 1, "warm": 0.3}[state] if data.name == "mnist" and not quick else None
            report(what, result["train_seconds"], ".3f", most=goal)
            state = "warm"
        for stage, took in stage_times(job, device).items():
            report(f"  {stage}, the test included, seconds", took, ".3f")
        places, peak = waits_and_memory(job, device)
        print(f"  {places.total()} waits {dict(places)}; peak memory {peak / 1e9:.2f} GB")
        x, test_x = (
            t.to(device).view(-1, *data.preprocessing.shape) for t in (data.train_x, data.test_x)
        )
        y, epochs = data.train_y.to(device), 2 if quick else epochs
        train_cnn(x[:1280], y[:1280], 3, 0)
        net, took = timed(train_cnn, x, y, epochs, 0, device=device)
        score = accuracy(net(test_x), data.test_y)
        report(f"{data.name}, the CNN, {epochs} epochs, warm: {score:.2%}, seconds", took, ".3f")


def paper(device, quick):
    data, steps = image_set("mnist", quick), 200 if quick else 10**6
    command(data, device, "--recipe=paper", f"--samples={steps // 20}")
    for precision in PRECISIONS:
        flags = "--recipe=paper", f"--samples={steps}", f"--precision={precision}"
        result = command(data, device, *flags)
        what = f"{steps:,} steps on {data.name}, {precision}: {result['accuracy']:.2%}, seconds"
        report(what, result["train_seconds"], ".2f", most=None if quick else 2)


def tests(device, quick):
    if importlib.util.find_spec("pytest") is None:
        sys.exit("pytest is not installed, so the tests were not run.")
    import pytest

    files = [path for path in TESTS if "losses" in path.name or not quick]
    workers = ["-n", "6"] * (not quick and importlib.util.find_spec("xdist") is not None)
    chosen = ["-k", device + " and huber" * quick, "-q", "--tb=short", "-p", "no:cacheprovider"]
    sys.exit(pytest.main([*map(str, files), *chosen, *workers]))


def shapes(device, quick):
    for precision in PRECISIONS:
        print(f"precision={precision!r}")
        throughput.large(device, precision, *(2e6, 1) if quick else (1e10, 2))


def blocks(device, quick):
    """The rate of `update` by the length of its blocks, and with its rows on the host."""
    for d, degree, outputs in [(785, 2, 10), (199, 2, 10), (101, 2, 150), (513, 1, 1000)]:
        x, y = throughput.samples(32 if quick else 65_536, d, outputs, device)
        model = TKernelSGD(d, outputs, degree=degree, device=device)
        basis = model._engine.space.basis
        usual = basis.block_rows(x)

        def job(rows, x=x, y=y, model=model, basis=basis):
            basis.block_rows = lambda _: rows
            model.update(x, y)

        jobs = {rows: partial(job, rows) for rows in (512, 1024, 2048, 4096, 8192)}
        host = partial(job, usual, x.cpu(), y.cpu())
        best = race(jobs | {"from the host": host}, 1 if quick else 3, device)
        rates = ", ".join(f"{name}: {len(x) / took:,.0f}" for name, took in best.items())
        print(f"d = {d}, L = {degree}, C = {outputs}, samples/s by block: {rates}")
        print(f"  best block {min(jobs, key=best.get)}, in use {usual}")


def batches(device, quick):
    throughput.small(device, *(1, 8) if quick else (3, 256))
    throughput.serving(device, 1 if quick else 5)


def layer(device, quick):
    layer_benchmark.speed(1 if quick else 3, device, 1 if quick else 20)


def run(part, device, quick, say):
    """Run a part in a process of its own, and return how it ended."""
    flags = [part, "--here", f"--device={device}", *["--quick"] * quick]
    start, real = time.perf_counter(), True
    say(f"\n## {part}\n\n```\n")
    with subprocess.Popen(
        [sys.executable, "-u", __file__, *flags],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as child:
        (limit := threading.Timer(SECONDS[part], child.kill)).start()
        for line in child.stdout:
            say(line)
            real = real and MISSING not in line
        limit.cancel()
    took = time.perf_counter() - start
    bad = "STOPPED AT ITS TIME LIMIT" if took >= SECONDS[part] else "FAILED"
    verdict = bad if child.returncode else "done" if real else "done WITHOUT REAL DATA"
    say(f"```\n\n{part}: {verdict} in {took:.0f} s\n")
    return verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(SECONDS)}")
    parser.add_argument("--out", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--device")
    parser.add_argument("--here", action="store_true", help="print only, and use this process")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(SECONDS):
        parser.error(f"there is no part {unknown.pop()!r}")
    device, parts = options.device or default_device().type, options.parts or list(SECONDS)
    if device == "cpu" and not options.quick:
        sys.exit("There is no usable GPU. Pass --quick to try the script on the CPU.")
    if options.here:
        for part in parts:
            globals()[part](device, options.quick)
        return
    with options.out.open("w") as file:

        def say(text):
            for place in (file, sys.stdout):
                print(text, end="", file=place, flush=True)

        say(f"# {machine(device)}\n")
        verdicts = {part: run(part, device, options.quick, say) for part in parts}
        say("\n## Summary\n\n" + "".join(f"- {part}: {v}\n" for part, v in verdicts.items()))
    sys.exit(not all(verdict.startswith("done") for verdict in verdicts.values()))


if __name__ == "__main__":
    main()

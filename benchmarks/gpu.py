"""All that needs a GPU, in one report: the CUDA tests, each shape at each precision, and images.

python benchmarks/gpu.py [--out FILE] [--quick]

It runs in the current environment and downloads nothing: image sets are read from TKERNEL_DATA or
the cache, and are left out if they are not there. Each part is a process with a time limit, so the
whole takes under 8 minutes. `--quick` is a small form for a CPU, which only shows that it runs.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))  # so that the project need not be installed

SECONDS = {"shapes": 110, "images": 190, "tests": 160}
# Those with tests that take the `device` fixture.
TESTS = "exact bases losses head patches tasks torch_habits streams precision freeze"


def shapes(device, quick):
    import throughput

    for precision in ("highest", "high", "medium")[: 1 if quick else 3]:
        print(f"\nprecision={precision!r}")
        throughput.large(device, precision, *(2e7, 1) if quick else (1e10, 3))
    if not quick:
        throughput.small(device)
        throughput.serving(device)


def images(device, quick):
    import contextlib
    import io

    from cnn import train_cnn
    from common import accuracy, timed

    from tkernel_torch._apps import cli, datasets

    def ours(name, *flags):
        with contextlib.redirect_stdout(io.StringIO()) as said:
            cli.main(["train", name, *flags, f"--device={device}", "--json"])
        return json.loads(said.getvalue())

    if not quick:  # so that no timing includes loading the card's libraries
        ours("digits", "--effort=0.02")
    for name, epochs in {"digits": 1}.items() if quick else {"mnist": 5, "fashion": 10}.items():
        if not datasets.at_hand(name):
            print(f"{name} is not in TKERNEL_DATA or the cache, and is left out.")
            continue
        for flag in ["--effort=0.02"] if quick else ["--precision=highest", "--precision=medium"]:
            print(name, flag, "{accuracy:.2%} in {train_seconds:.1f} s".format(**ours(name, flag)))
        data = datasets.load(name)
        x, test_x = (t.to(device).view(-1, *data.image_shape) for t in (data.train_x, data.test_x))
        y = data.train_y.to(device)
        train_cnn(x[:1280], y[:1280], 1, 0)
        net, took = timed(train_cnn, x, y, epochs, 0, device=device)
        print(
            f"{name} CNN, {epochs} epochs: {accuracy(net(test_x), data.test_y):.2%} in {took:.1f} s"
        )


def tests(device, quick):
    if importlib.util.find_spec("pytest") is None:
        sys.exit("pytest is not installed, so the tests were not run.")
    import pytest

    files = [ROOT / f"tests/test_{name}.py" for name in (["losses"] if quick else TESTS.split())]
    chosen = ["-k", device + " and huber" * quick, "-q", "--tb=short", "-p", "no:cacheprovider"]
    sys.exit(pytest.main([*map(str, files), *chosen]))


def run(part, device, quick):
    """What the part printed, and whether it ended well."""
    command = [
        sys.executable,
        "-u",
        __file__,
        "--part",
        part,
        "--device",
        device,
        *["--quick"] * quick,
    ]
    start, environment = time.perf_counter(), os.environ | {"TQDM_DISABLE": "1"}
    try:
        done = subprocess.run(command, capture_output=True, timeout=SECONDS[part], env=environment)
        said = done.stdout + (done.stderr[-4000:] if done.returncode else b"")
        good = not done.returncode
    except subprocess.TimeoutExpired as late:
        said, good = (late.stdout or b"") + b"\nStopped at its time limit.", False
    title = f"## {part}: {'done' if good else 'FAILED'} in {time.perf_counter() - start:.0f} s"
    return f"{title}\n\n```\n{said.decode(errors='replace').strip()}\n```\n", good


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--device")
    parser.add_argument("--part", choices=SECONDS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.part:
        globals()[options.part](options.device, options.quick)
        return
    from common import machine

    from tkernel_torch._apps.devices import default_device

    device = options.device or default_device().type
    if device == "cpu" and not options.quick:
        sys.exit("There is no usable GPU. Pass --quick to try the script on the CPU.")
    report, failed = [f"# {machine(device)}\n"], False
    for part in SECONDS:
        text, good = run(part, device, options.quick)
        report, failed = [*report, text], failed or not good
        options.out.write_text("\n".join(report))
        print(text, flush=True)
    sys.exit(int(failed))


if __name__ == "__main__":
    main()

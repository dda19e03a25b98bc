import os
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

from tkernel_torch import TKernelSGD

ROOT = Path(__file__).parent.parent
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


def stream(n, d, outputs=1, seed=0):
    """Unit vectors and noisy, non-linear targets, as float64 arrays."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, d))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    mix = np.random.default_rng(d).normal(size=(d, outputs))
    return x, np.sin(2 * x @ mix) + 0.1 * rng.normal(size=(n, outputs))


def exact(*arguments, **settings):
    return TKernelSGD(*arguments, dtype=torch.float64, **settings)


def close(actual, expected, tolerance=1e-9):
    actual, expected = (torch.as_tensor(v).detach().cpu().double() for v in (actual, expected))
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def agree(model, other, x, tolerance=1e-9):
    assert (model.degree, model.samples_seen) == (other.degree, other.samples_seen)
    close(model(x), other(x), tolerance)
    close(model(x, average=False), other(x, average=False), tolerance)


def matches(model, oracle, x, tolerance=1e-9):
    assert (model.degree, model.samples_seen) == (oracle.degrees[-1], len(oracle.c))
    close(model(x), oracle.mean(x), tolerance)
    close(model(x, average=False), oracle.last(x), tolerance)


def fingerprint(model):
    """Everything that a refused call must leave alone."""
    tensors = [*model.named_buffers(), *model.state_dict().items()]
    return repr(model), [(name, t.shape, t.cpu().numpy().tobytes()) for name, t in tensors]


def real_data(name):
    """The folder that holds `name`, or a skip that says why not."""
    folder = os.environ.get("TKERNEL_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"needs {name} in the folder that TKERNEL_DATA names")
    return Path(folder)


def mutated(content, rng, header):
    """`content` with a random fault, half of the time in its first `header` bytes."""
    data = bytearray(content)
    at = rng.integers(min(header, len(data)) if rng.random() < 0.5 else len(data))
    match rng.integers(5):
        case 0:
            data[at] ^= 1 << rng.integers(8)
        case 1:
            data[at : at + 4] = rng.bytes(4)
        case 2:
            del data[at : at + rng.integers(1, 9)]
        case 3:
            data[at:at] = rng.choice([b"9", b"99999999", b"-", b"\xff\xff"]).item()
        case 4:
            del data[at:]
    return bytes(data)


def in_a_new_process(code, *arguments, **options):
    """The output of `code`, which must succeed."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT / "tests", **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def beside(jobs, watch):
    """Run `jobs` on threads, and `watch` again and again until they end."""
    interval, threads = sys.getswitchinterval(), [threading.Thread(target=job) for job in jobs]
    sys.setswitchinterval(1e-5)
    try:
        for thread in threads:
            thread.start()
        while any(thread.is_alive() for thread in threads):
            watch()
    finally:
        sys.setswitchinterval(interval)
        for thread in threads:
            thread.join()

import gzip
import os
import re
import subprocess
import sys

import pytest
from helpers import LOOPBACK, ROOT, real_data


def run(*arguments, cwd, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | LOOPBACK | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "TKernelWarning" not in done.stderr
    return done.stdout


def test_mnist(tmp_path):
    raw = tmp_path / "MNIST/raw"
    raw.mkdir(parents=True)
    for path in (real_data("MNIST") / "MNIST/raw").glob("*-ubyte*"):
        content = path.read_bytes()
        (raw / path.stem).write_bytes(gzip.decompress(content) if path.suffix == ".gz" else content)
    output = run(ROOT / "examples/mnist.py", tmp_path, cwd=tmp_path)
    assert float(re.search(r"accuracy: ([\d.]+)%", output)[1]) >= 98


def test_sharded(tmp_path):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    output = run(*torchrun, *meeting, ROOT / "examples/sharded.py", cwd=tmp_path)
    assert float(re.search(r"accuracy: ([\d.]+)%", output)[1]) >= 85
    assert (tmp_path / "sharded.safetensors").exists()


@pytest.mark.parametrize("real", [True, False])
def test_geoid(tmp_path, real):
    folder = real_data("egm96_15.gtx") if real else tmp_path
    output = run(ROOT / "examples/geoid.py", cwd=tmp_path, TKERNEL_DATA=str(folder))
    assert output.startswith("EGM96" if real else "generated field")
    spread, error = map(float, re.findall(r"([\d.]+) m", output))
    assert error < spread / 10
    assert (tmp_path / "geoid.png").exists()

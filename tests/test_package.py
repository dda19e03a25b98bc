import json
import os
import shutil
import subprocess
import sys

from helpers import ROOT


def output(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def test_import_loads_nothing_beyond_torch_numpy_and_tqdm():
    code = (
        "import sys, torch, numpy, tqdm; before = set(sys.modules); import tkernel_torch;"
        "print(*{m.split('.')[0] for m in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    assert set(output(sys.executable, "-c", code).split()) <= {"tkernel_torch", "torch", "numpy"}


def test_the_wheel_trains_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "tkernel_torch", source / "tkernel_torch")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    output(*pip, "--target", site, source)
    assert (site / "tkernel_torch/py.typed").exists()
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in output(
        sys.executable,
        "-c",
        "import importlib.util as u; print(u.find_spec('tkernel_torch').origin)",
        **options,
    )
    command = shutil.which("tkernel", path=site / "bin")
    assert json.loads(output(command, "train", "digits", "--json", **options))["accuracy"] >= 0.95

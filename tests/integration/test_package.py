import importlib
import json
import os
import pkgutil
import re
import runpy
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

import tkernel_torch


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
    assert (
        json.loads(output(command, "train", "digits", "--effort=0.05", "--json", **options))[
            "accuracy"
        ]
        >= 0.95
    )


PUBLIC = {
    "": {
        "TKernelSGD": "add_outputs basis degree fit forward freeze in_features load "
        "coefficients terms spectrum kernel s theta gamma0 t "
        "out_features reset restart_average samples_seen save update",
        "TKernelHead": "add_outputs classes familiarity fit forward freeze importances in_features "
        "input_map load out_features predict predict_interval predict_proba remove_outputs "
        "renewals reset restart_average samples_seen save settings teach trials update",
        "TruncatedSGD": "coefficients forward level reset restart_average samples_seen update",
        "TKernelLayer": "forward reset_parameters",
        "load_into": "",
        "maps": "",
    },
    ".maps": {
        "Patches": "fit fitted forward",
        "Normalize": "forward",
        "Stereographic": "forward",
        "Whiten": "fit fitted forward",
    },
    ".distributed": {"gather_batch": "", "shard": ""},
    ".sphere": {
        "SphereField": "coefficients fit forward lmax load plot_map plot_spectrum predict "
        "predict_grid save spectrum update"
    },
    ".estimators": {
        "TKernelClassifier": "decision_function fit partial_fit predict predict_proba "
        "renewals_ settings_ trials_ head_ feature_importances_",
        "TKernelRegressor": "fit partial_fit predict renewals_ settings_ trials_ head_ "
        "feature_importances_",
    },
    ".optim": {"TSGD": "add_param_group averaged step"},
    ".plotting": {"learning_curve": "", "mistakes": "", "spectrum": ""},
}


def test_the_public_names():
    """Whatever is released stays for good, so adding a name here is a decision."""
    found = {"." + m.name for m in pkgutil.iter_modules(tkernel_torch.__path__) if m.name[0] != "_"}
    assert found | {""} == set(PUBLIC)
    for path, names in PUBLIC.items():
        module = importlib.import_module("tkernel_torch" + path)
        assert set(module.__all__) == set(names)
        for name, members in names.items():
            ours = [
                c
                for c in getattr(getattr(module, name), "__mro__", ())
                if "tkernel" in c.__module__
            ]
            public = {
                m
                for c in ours
                for m in vars(c)
                if not re.match("_|set_.*_request|extra_repr|state_dict", m)
                and m not in getattr(c, "__dataclass_fields__", ())  # the defaults of arguments
            }
            assert public == set(members.split())


def test_code_in_the_manual_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = 0
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        text, names = page.read_text(), {}
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            if page.name != "frameworks.md":  # which test_frameworks.py runs
                exec(compile(block, page.name, "exec"), names)
            ran += 1
        for link in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"
        for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", text):
            titles = re.findall(r"^#+ (.*)", (page.parent / (link or page.name)).read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]
    assert ran >= 10


@pytest.mark.parametrize("launch", ["python", "become"])
@pytest.mark.skipif(os.name != "posix", reason="sends Ctrl-C to a process group")
def test_run_py_lets_its_child_finish_after_ctrl_c(launch):
    child = (
        "import os, time\ntry: os.killpg(0, 2); time.sleep(30)\n"
        "except KeyboardInterrupt: time.sleep(0.6); print('tidied up')"
    )
    code = f"import run, sys; run.PYTHON = sys.executable; run.{launch}('-c', sys.argv[1])"
    said = output(sys.executable, "-c", code, child, cwd=ROOT, start_new_session=True)
    assert said == "tidied up\n"


@pytest.mark.parametrize("obstacle", ["no ensurepip", "Windows with a card"])
def test_run_py_says_what_to_type(obstacle, tmp_path, monkeypatch):
    run = runpy.run_path(ROOT / "run.py")["install"].__globals__

    def create(*_, **__):
        if obstacle == "no ensurepip":
            raise subprocess.CalledProcessError(1, "ensurepip")

    run.update(ENVIRONMENT=tmp_path, PYTHON=tmp_path / "python")
    monkeypatch.setattr(run["venv"], "create", create)
    monkeypatch.setattr(shutil, "which", lambda name: name)
    monkeypatch.setattr(sys, "platform", "win32")
    wanted = r'pip install "\.\[dev\]"' if obstacle == "no ensurepip" else "torch .*--index-url"
    with pytest.raises(SystemExit, match=wanted):
        run["install"](["dev"])

"""What users stored with each release opens, predicts the same, and goes on learning."""

import copy
import inspect
import pickle
import pickletools
import zipfile

import joblib
import numpy as np
import pytest
import torch
from helpers import ROOT, close, in_a_new_process
from saved.cases import CASES, NAMES, X, Y
from sklearn.base import clone

from tkernel_torch import TKernelSGD
from tkernel_torch._auto import hyperparameters, state
from tkernel_torch.estimators import TKernelClassifier

FOLDERS = sorted((ROOT / "tests/saved").glob("v?"))
PHASES = ROOT / "tests/saved/v2-phases"  # heads in each phase of a stream, stored by 24a0d67
FILES = [
    p for folder in (*FOLDERS, PHASES) for name in CASES for p in sorted(folder.glob(f"{name}.*"))
]


def opened(path):
    name, route = path.name.split(".")[:2]
    if route == "joblib":
        return joblib.load(path)
    if route in ("module", "frozen"):
        return torch.load(path, weights_only=False)
    model = CASES[name].build()
    if route == "safetensors":
        return type(model).load(path)
    model.load_state_dict(torch.load(path, weights_only=True))
    return model


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_stored_model(path):
    name = path.name.split(".")[0]
    case, model, expected = CASES[name], opened(path), np.load(path.parent / "expected.npz")
    close(case.predict(model), expected[name], 1e-4)
    if ".frozen" in path.name:
        return
    model = pickle.loads(pickle.dumps(model))
    case.learn(model, slice(case.rows, case.rows + 40))
    later, then = np.asarray(case.predict(model)), expected[f"{name} later"]
    if name.startswith(("sgd", "sequences")):  # these must learn just what they did
        close(later, then, 1e-5)
    else:  # and the others may learn better
        assert np.abs(later - expected[name]).max() > 1e-4
        assert (
            np.corrcoef((later - later.mean(0)).ravel(), (then - then.mean(0)).ravel())[0, 1] > 0.7
        )


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_model_without_its_function_and_an_optimiser(folder):
    expected = np.load(folder / "expected.npz")
    for model in (
        torch.load(folder / "function.module.pt", weights_only=False),
        TKernelSGD.load(folder / "function.safetensors"),
    ):
        close(model(torch.eye(2)), expected["function"], 1e-6)
        with pytest.raises(ValueError, match="pass degree="):
            model.update(torch.eye(2), torch.ones(2))
    weights, optimiser = torch.load(folder / "optimiser.pt", weights_only=False)
    for _ in range(10):
        weights.grad = weights.detach() - 1
        optimiser.step()
    close(optimiser.averaged(weights), expected["optimiser"], 1e-7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    "path", [p for p in FILES if "or-fitted" in p.name or "er-fitted" in p.name]
)
def test_an_old_estimator_clones_prints_and_refits(path):
    old = joblib.load(path)
    y = NAMES if "classifier" in path.name else Y
    assert old.get_params().keys() == inspect.signature(type(old)).parameters.keys()
    assert "effort=0.01" in repr(old)
    for model in (clone(old), old):
        assert model.fit(X[:300], y[:300]).score(X[300:], y[300:]) > 0.5


class Later(TKernelClassifier):
    def __init__(self, *, effort=1.0, new_argument="its default"):
        super().__init__(effort=effort)
        self.new_argument = new_argument


def test_an_argument_that_is_newer_than_the_pickle_takes_its_default():
    old = Later(effort=2)
    del old.new_argument
    assert clone(pickle.loads(pickle.dumps(old))).new_argument == "its default"


def test_a_new_setting_leaves_old_heads_readable(monkeypatch):
    class Wider(hyperparameters.Hyperparameters):
        def __new__(cls, *arguments, new_setting=7, **settings):
            made = super().__new__(cls, *arguments, **settings)
            made.new_setting = new_setting
            return made

    monkeypatch.setattr(state, "Hyperparameters", Wider)
    for path in FOLDERS[0].glob("head-fitted.*"):
        assert opened(path)._engine.predictor.params.new_setting == 7


def named_classes(content):
    return {name for op, name, _ in pickletools.genops(content) if op.name == "GLOBAL"}


def test_every_old_path_resolves_before_anything_is_imported():
    names = {"tkernel_torch._auto.learner Learner"}
    for path in FOLDERS[0].glob("*.module.pt"):
        with zipfile.ZipFile(path) as archive:
            names |= named_classes(archive.read(archive.namelist()[0]))
    ours = sorted(name for name in names if name.startswith("tkernel_torch"))
    assert len(ours) == 24
    code = """
        import io, pickle, sys
        for name in reversed(sys.argv[1:]):
            print(pickle.Unpickler(io.BytesIO()).find_class(*name.split()).__name__)
    """
    assert len(in_a_new_process(code, *ours).split()) == 24


@pytest.mark.parametrize("name", ["sgd-waiting", "sgd-kernel", "head-scored", "sequences"])
def test_new_pickles_name_no_class_of_the_engine(name):
    model = copy.deepcopy(opened(FOLDERS[0] / f"{name}.module.pt"))
    ours = {n.split()[1] for n in named_classes(pickle.dumps(model, 2)) if n.startswith("tkernel")}
    assert ours <= {"TKernelSGD", "TKernelHead", "TruncatedSGD", "Whiten", "Stereographic"}

import copy
import io
import json
import os
import pickle
import struct
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, agree, close, exact, fingerprint, stream
from oracle import Oracle
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

from tkernel_torch import TKernelHead, TKernelSGD, maps
from tkernel_torch._bases import BASES, monomial
from tkernel_torch._storage import files
from tkernel_torch.sphere import SphereField

X, Y = stream(400, 6, 2)


def fresh(basis="auto", **settings):
    chain = nn.Sequential(nn.Flatten(), maps.Whiten(4), maps.Stereographic(0.9))
    return exact(None, 2, **{"theta": 0.6, "t": 0.1, "input_map": chain, "basis": basis} | settings)


def trained(basis="auto", **settings):
    return fresh(basis, **settings).fit(X[:60], Y[:60], 2, progress=False)


def through_torch(value, **options):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    buffer.seek(0)
    return torch.load(buffer, **options)


def by_state_dict(model, _):
    parent = nn.Sequential(nn.Identity(), fresh(device=model.iterate.device))
    state = nn.Sequential(nn.Identity(), model).state_dict()
    parent.load_state_dict(through_torch(state, weights_only=True))
    return parent[1]


def by_file(model, path):
    model.save(path)
    return TKernelSGD.load(path, device=model.iterate.device)


def by_assignment(model, _):
    empty = fresh(device="meta")
    empty.load_state_dict(model.state_dict(), assign=True)
    return empty


@pytest.mark.parametrize(
    "route",
    [
        by_state_dict,
        by_file,
        by_assignment,
        lambda m, _: copy.deepcopy(m),
        lambda m, _: pickle.loads(pickle.dumps(m)),
    ],
    ids=["state_dict", "file", "assign", "deepcopy", "pickle"],
)
def test_a_copy_goes_on_exactly_as_the_original(basis, device, route, tmp_path):
    model = trained(basis, device=device)
    model(X)
    twin, degree = route(model, tmp_path / "model"), model.degree
    before = fingerprint(model)
    online = twin.update(X, Y)
    assert fingerprint(model) == before
    close(online, model.update(X, Y), 0)
    assert (twin.basis, twin.degree) == (basis, degree + 1)
    agree(twin, model, X, 0)


def test_resuming_in_a_new_process(tmp_path):
    models = {tmp_path / f"{name}.safetensors": trained(name) for name in BASES}
    for path, model in models.items():
        model.save(path)
    code = (
        "import sys; from helpers import stream, TKernelSGD\n"
        "for p in sys.argv[1:]: m = TKernelSGD.load(p); m.update(*stream(400, 6, 2)); m.save(p)"
    )
    subprocess.run([sys.executable, "-c", code, *models], check=True, cwd=ROOT / "tests")
    for path, model in models.items():
        model.update(X, Y)
        agree(TKernelSGD.load(path), model, X, 1e-12)


@pytest.mark.parametrize("dense_size", [4, 256])
def test_monomials_are_saved_in_graded_order(monkeypatch, dense_size):
    monkeypatch.setattr(monomial, "_DENSE_SIZE", dense_size)
    x, y = stream(30, 3)
    model = exact(3, degree=2, basis="monomial")
    model.update(x, y)
    a, b, c = x.T
    monomials = np.stack([a**0, a, b, c, a * a, a * b, b * b, a * c, b * c, c * c], axis=1)
    close(monomials @ model.state_dict()["iterate"].numpy(), model(x, average=False))


def test_version_1_files_still_open(basis):
    """The files hold these settings after the first 40 rows of the stream."""
    x, y = np.hsplit(np.loadtxt(ROOT / "tests/saved/stream.txt"), [3])
    oracle = Oracle(3, s=0.7, theta=0.55, gamma0=0.3, t=0.1)
    model = TKernelSGD.load(ROOT / f"tests/saved/v1-{basis}.safetensors")
    points = maps.Stereographic(0.8)(model.input_map[1](x)).numpy()
    close(model.update(x[40:], y[40:]), oracle.update(points, y)[40:])
    close(model(x), oracle.mean(points))


@pytest.mark.parametrize("name", ["head-warming", "head", "field"])
def test_version_1_heads_and_fields_still_open(name):
    """Beside each file are its predictions when it was written."""
    rows = np.loadtxt(ROOT / "tests/saved/stream.txt")
    path = ROOT / f"tests/saved/v1-{name}.safetensors"
    if name == "field":
        place, model = {"lat": 90 * rows[:, 0], "lon": 180 * rows[:, 1]}, SphereField.load(path)
        close(model.predict(**place), np.loadtxt(path.with_suffix(".txt")), 1e-4)
        model.update(**place, values=rows[:, 3])
    else:
        model = TKernelHead.load(path)
        close(model(rows[:, :3]), np.loadtxt(path.with_suffix(".txt")), 1e-4)
        model.update(rows[:, :3], (rows[:, 3] > 0).astype(int))
    assert model.model.samples_seen == load_file(path)["model.steps"] + len(rows)


def test_an_untrained_model_has_the_same_keys_and_loads_both_ways(tmp_path):
    model = trained()
    assert fresh().state_dict().keys() == model.state_dict().keys()
    model.load_state_dict(by_file(fresh(), tmp_path / "empty").state_dict())
    assert (model.samples_seen, model.input_map[1].fitted) == (0, False)


def test_added_outputs_and_the_maps_scale_are_adopted():
    model, other = trained(), fresh()
    model.add_outputs(2)
    other.input_map[2].scale = 5.0
    other.load_state_dict(model.state_dict())
    agree(other, model, X, 0)


def test_functions_and_custom_maps_are_passed_again(tmp_path):
    def parts():
        chain = nn.Sequential(nn.Linear(6, 5), maps.Normalize())
        return {
            "input_map": chain,
            "degree": lambda n: n // 30,
            "component_weights": lambda k: 0.5**k,
        }

    model, path = exact(6, 2, **parts()), tmp_path / "model"
    model.update(X[:50], Y[:50])
    model.save(path)
    with pytest.raises(ValueError, match=r"Linear.*input_map="):
        TKernelSGD.load(path)
    bare = TKernelSGD.load(path, input_map=parts()["input_map"])
    with pytest.raises(ValueError, match=r"pass degree=\.\.\. to load"):
        bare.update(X, Y)
    agree(bare, model, X, 0)
    with pytest.raises(ValueError, match="another kernel"):
        TKernelSGD.load(path, **parts() | {"component_weights": lambda k: 1.0})
    whole = TKernelSGD.load(path, **parts())
    close(whole.update(X[:50], Y[:50]), model.update(X[:50], Y[:50]), 0)


def changed(**entries):
    return {k: v for k, v in (trained().state_dict() | entries).items() if v is not None}


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: trained(s=0.9).state_dict(), "another kernel"),
        (lambda: changed(format_version=torch.tensor(99), steps=None), "version 99.*Upgrade"),
        (lambda: changed(degree=torch.tensor(10**12)), "damaged"),
        (lambda: changed(dimension=torch.tensor(10**12)), "damaged"),
        (lambda: changed(in_features=torch.tensor(9)), "in_features 9"),
        (lambda: changed(steps=torch.tensor(-1)), "not a count"),
        (lambda: changed(steps=torch.tensor(3)), "contradict"),
        (lambda: changed(recent=None), "lacks.*recent"),
        (lambda: changed(iterate=torch.zeros(3, 2)), "shape"),
        (lambda: changed(settled=changed()["settled"] * torch.nan), "finite"),
        (lambda: changed(**{"input_map.1.mean": torch.zeros(2)}), "Whiten"),
        (lambda: changed(**{"input_map.1.projection": torch.zeros(6, 3)}), "dimension"),
        (lambda: changed(**{"input_map.2.scale": None}), "lacks.*scale"),
        (lambda: changed(bias=torch.zeros(1)), "no place"),
        (lambda: nn.Linear(2, 2).state_dict(), "Missing key"),
    ],
)
def test_bad_state_leaves_the_receiver_unchanged(state, message):
    receiver = fresh().fit(X[100:], Y[100:], progress=False)
    before = fingerprint(receiver)
    with pytest.raises(RuntimeError, match=message):
        receiver.load_state_dict(state())
    assert fingerprint(receiver) == before


@pytest.mark.parametrize(
    "settings", [{"degree": 4, "theta": None}, {"max_degree": 1}, {"max_bytes": 100}]
)
def test_a_receiver_with_another_degree_refuses(settings):
    with pytest.raises(ValueError, match=r"degree|max_bytes"):
        fresh(**settings).load_state_dict(trained().state_dict())


def rewrite(path, tensors=(), **metadata):
    """Change a file, and give it the checksum that lets the other checks be reached."""
    with safe_open(path, "pt") as file:
        metadata = file.metadata() | metadata
    tensors = {k: v.clone() for k, v in load_file(path).items()} | dict(tensors)
    save_file(tensors, path, metadata | {"sha256": files._checksum(metadata, tensors)})


def huge_tensor(path):
    header = json.dumps({"iterate": {"dtype": "F32", "shape": [2**40], "data_offsets": [0, 2**42]}})
    path.write_bytes(struct.pack("<Q", len(header)) + header.encode())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-9]), "truncated"),
        (lambda p: p.write_bytes(b""), "truncated"),
        (lambda p: p.write_bytes(struct.pack("<Q", 2**60) + b"{}"), "truncated"),
        (huge_tensor, "truncated"),
        (lambda p: torch.save({}, p), "torch.load"),
        (lambda p: save_file({"weight": torch.ones(1)}, p), "not written by tkernel_torch"),
        (lambda p: rewrite(p, format_version="99"), "version 99.*Upgrade"),
        (lambda p: rewrite(p, config="[1"), "description is damaged"),
        (lambda p: rewrite(p, config="{}"), "description is damaged"),
        (lambda p: rewrite(p, {"degree": torch.tensor(2**40)}), "damaged"),
    ],
)
def test_a_bad_file_is_named(tmp_path, spoil, message):
    path = tmp_path / "model.safetensors"
    trained().save(path)
    spoil(path)
    with pytest.raises(ValueError, match=f"model.safetensors.*{message}"):
        TKernelSGD.load(path)


def test_a_process_killed_while_saving_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "model"
    trained().save(path)
    before = path.read_bytes()
    code = (
        "import os, sys, safetensors.torch as st; from tkernel_torch import TKernelSGD\n"
        "def half(tensors, file, metadata):\n"
        "    open(file, 'wb', 0).write(st.save(tensors, metadata)[:500]); os.kill(os.getpid(), 9)\n"
        "st.save_file = half; TKernelSGD(3).save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", code, path]).returncode != 0
    assert sorted(p.stat().st_size for p in tmp_path.iterdir()) == [500, len(before)]
    assert path.read_bytes() == before


def test_a_diverged_model_is_not_saved_and_a_link_and_its_mode_are_kept(tmp_path):
    path, link = tmp_path / "model", tmp_path / "link"
    model = trained()
    path.touch(0o640)
    link.symlink_to(path)
    model.save(link)
    before = path.read_bytes()
    model.recent.view(-1)[0] = torch.inf
    with pytest.raises(RuntimeError, match="diverged"):
        model.save(path)
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (before, 0o640)
    assert sorted(os.listdir(tmp_path)) == ["link", "model"]

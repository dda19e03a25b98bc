"""Defaults give the right result or refuse, and store no training row."""

import pickle

import pytest
import torch
from helpers import close, fingerprint
from problems import QUICK, accuracy, fit
from safetensors.torch import load_file
from torch import nn
from torch.nn.functional import cross_entropy, normalize
from torch.utils.data import DataLoader, TensorDataset

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch._sgd import fitting
from tkernel_torch.maps import Stereographic

X = torch.randn(3000, 8, generator=torch.Generator().manual_seed(0))
Y, VALUES = X[:, :3].argmax(1), X[:, 0] + X[:, 1] * X[:, 2] / 2


def rows_in(content):
    return sum(row.numpy().tobytes() in content for row in X)


@pytest.mark.parametrize("rows", [300, 1000, 1500])
def test_a_file_holds_no_row_and_goes_on_learning(rows, tmp_path):
    head, y = TKernelHead(3, **QUICK), torch.cat([Y[:1000], (Y[1000:] + 1) % 3])
    head.update(X[:rows], y[:rows])
    head.teach(X[:3], head.predict(X[:3]))
    head.update(X[rows : rows + 20], y[rows : rows + 20])
    before = fingerprint(head)
    head.save(tmp_path / "plain")
    head.save(tmp_path / "whole", resumable=True)
    assert fingerprint(head) == before
    assert rows_in((tmp_path / "plain").read_bytes() + pickle.dumps(head.freeze())) == 0
    assert rows_in((tmp_path / "whole").read_bytes()) >= 3
    loaded = TKernelHead.load(tmp_path / "plain")
    close(loaded(X), head(X), 0)
    assert loaded.samples_seen == head.samples_seen
    loaded.update(X[rows:2600], y[rows:2600])
    assert accuracy(loaded, X[2600:], y[2600:]) > 0.88
    assert loaded.settings


def nearest(tensors, rows):
    """The least distance, in its largest cell, of any of these rows to a row of a tensor."""
    floats = [
        t.view(torch.float64) if t.dtype == torch.int64 and t.ndim == 2 else t for t in tensors
    ]
    alike = [
        t.double().reshape(-1, rows.shape[1]) for t in floats if t.shape[-1:] == rows.shape[1:]
    ]
    return torch.cdist(torch.cat(alike).nan_to_num(), rows.double(), torch.inf).min()


def test_no_checkpoint_holds_a_row_or_a_target_and_each_resumes():
    head, y = TKernelHead(task="regression", dtype=torch.float64), 60_000 + 9000 * VALUES.double()
    head.update(X[:40], y[:40])
    for row in [*range(40, 70), *range(1020, 1030)]:
        head.update(X[head.samples_seen : row + 1], y[head.samples_seen : row + 1])
        state = head.state_dict()
        assert nearest(state.values(), X) > 0.1
        numbers = torch.cat([t.flatten() for t in state.values() if t.is_floating_point()])
        standardised = (y[row] - head.offset) / head.gain
        assert min((numbers - y[row]).abs().min(), (numbers - standardised).abs().min()) > 1e-9
    twin = pickle.loads(pickle.dumps(head))
    close(twin.update(X[1030:], y[1030:]), head.update(X[1030:], y[1030:]), 0)


@pytest.mark.parametrize("way", ["fit", "update", "teach"])
@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_plain_file_blurs_a_tiny_class_that_stands_out(way, size, tmp_path):
    rows, labels = 5 + torch.rand(8) + 1e-3 * torch.randn(size, 8), torch.full((size,), 3)
    head = TKernelHead(effort=0.05)
    if way == "fit":
        fit(head, torch.cat([X[:400], rows]), torch.cat([Y[:400], labels]))
    else:
        getattr(fit(head, X[:450], Y[:450], 1), way)(rows, labels)
    assert nearest(head.state_dict().values(), rows) < 0.01
    head.save(tmp_path / "head")
    first = load_file(tmp_path / "head")
    assert nearest(first.values(), rows) > 0.1
    TKernelHead.load(tmp_path / "head").save(tmp_path / "head")
    close(load_file(tmp_path / "head")["class_means"], first["class_means"], 0)


@pytest.mark.parametrize("wild", [-9999, 40])
@pytest.mark.parametrize("way", ["fit", "update"])
def test_late_outliers_are_passed_over(way, wild):
    errors = []
    for y in VALUES, VALUES.index_fill(0, torch.tensor([1400, 1480]), wild):
        torch.manual_seed(0)
        head = TKernelHead(task="regression", **QUICK)
        for rows in slice(1000), slice(1000, 1500):
            getattr(head, way)(X[rows], y[rows])
        errors.append((head(X[2000:])[:, 0] - VALUES[2000:]).square().mean())
    assert errors[1] < 1.1 * errors[0]


@pytest.mark.parametrize("way", ["fit", "update"])
def test_a_lasting_jump_of_the_targets_is_followed(way):
    head = fit(TKernelHead(task="regression", **QUICK), X[:500], VALUES[:500])
    getattr(head, way)(X[:2500], VALUES[:2500] + 1000)
    assert (head(X[2500:])[:, 0] - VALUES[2500:] - 1000).square().mean() < 0.2


def test_targets_far_from_zero_are_covered_or_refused():
    noise = 10 * torch.randn(3000).double()
    with pytest.raises(ValueError, match=r"dtype=torch\.float64"):
        TKernelHead(task="regression").fit(X, 1.7e9 + 600 * X[:, 0].double() + noise)
    for spread, dtype in (600, torch.float64), (1e5, torch.float32):
        y = 1.7e9 + spread * X[:, 0].double() + noise
        head = fit(TKernelHead(task="regression", effort=0.03, dtype=dtype), X[:500], y[:500])
        low, high = (end[:, 0] for end in head.predict_interval(X[500:]))
        assert ((low <= y[500:]) & (y[500:] <= high)).double().mean() > 0.85


@pytest.mark.parametrize("kind", ["head", "plain"])
def test_a_loop_that_only_an_optimiser_drives_is_refused(kind):
    def loop(update):
        last = TKernelHead(3) if kind == "head" else TKernelSGD(8, 3, input_map=Stereographic(0.5))
        first = nn.Linear(8, 8)
        for x, y in zip(X[:200].split(10), Y[:200].split(10), strict=True):
            cross_entropy(last(first(x)), y).backward()
            if update:
                last.update(first(x), y)

    loop(update=True)
    with pytest.raises(RuntimeError, match="TKernelLayer"):
        loop(update=False)


@pytest.mark.parametrize("labels", [torch.arange(12_000), [f"id{i}" for i in range(12_000)]])
def test_ids_are_no_labels(labels):
    for learn in TKernelHead().fit, TKernelHead().update:
        with pytest.raises(ValueError, match="12,000 distinct labels"):
            learn(X.repeat(4, 1), labels)


def test_a_loaded_head_lets_go_of_its_file(tmp_path):
    fit(TKernelHead(**QUICK), X, Y).save(path := tmp_path / "head")
    head = TKernelHead.load(path)
    before = fingerprint(head)
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))
    assert fingerprint(head) == before


@pytest.mark.parametrize("strict", [False, True])
def test_an_export_stays_as_it_was(strict):
    for model in TKernelHead(**QUICK), TKernelSGD(8, 3, degree=2, input_map=Stereographic(0.4)):
        before = fit(model, X[:300], Y[:300])(X[:9])
        program = torch.export.export(model, (X[:9],), strict=strict)
        model.update(X, Y)
        close(program.module()(X[:9]), before, 1e-4)


@pytest.mark.parametrize(
    ("settings", "basis"),
    [
        ({"degree": 32}, "harmonic"),
        ({"theta": 1.0}, "harmonic"),
        ({"degree": lambda n: n // 10}, "harmonic"),
        ({"theta": 1.0, "max_degree": 6}, "monomial"),
        ({}, "monomial"),
    ],
)
def test_the_automatic_basis_does_not_cancel(settings, basis):
    model = TKernelSGD(5, **settings)
    model.update(normalize(X[:20, :5]), VALUES[:20])
    assert model.basis == basis


def test_the_plain_model_shuffles_a_loader_or_refuses_it(monkeypatch):
    order = Y.argsort()
    loader = DataLoader(TensorDataset(X[order], Y[order]), 50)
    model = TKernelSGD(8, 3, degree=2, input_map=Stereographic(0.4))
    assert accuracy(fit(model, loader), X, Y) > 0.93
    monkeypatch.setattr(fitting, "_SHUFFLED_NUMBERS", 1)
    monkeypatch.setattr(fitting.chains, "_FITTING_ROWS", 1000)
    before = fingerprint(model)
    with pytest.raises(ValueError, match="shuffle=False"):
        fit(model, loader)
    assert fingerprint(model) == before

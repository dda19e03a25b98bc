"""The contract of every basis, then what is particular to one. See test_exact.py too."""

import pickle
import weakref

import numpy as np
import pytest
import torch
from helpers import close, exact, fingerprint, stream
from oracle import Oracle, dimension, zonal
from scipy.special import sph_harm_y

from tkernel_torch import TKernelSGD
from tkernel_torch._bases import Shard, build
from tkernel_torch._math.kernel import Kernel


@pytest.mark.parametrize(("d", "degree", "outputs"), [(30, 2, 50), (30, 2, 250), (420, 1, 900)])
def test_many_outputs_equal_a_plain_loop(device, d, degree, outputs):
    x, y = stream(330, d, outputs)
    model = TKernelSGD(d, outputs, degree=degree, dtype=torch.float64, device=device)
    gram, amounts = Oracle(d).kernel(degree, (x @ x.T).clip(-1, 1)), np.zeros_like(y)
    for i in range(330):
        amounts[i] = (y[i] - gram[i] @ amounts) / gram[i, i]
    for rows in np.split(np.arange(330), [300, 301, 310]):
        model.update(x[rows], y[rows])
    mean = gram @ (amounts * np.arange(330, 0, -1)[:, None] / 331)
    close(model(x, average=False), gram @ amounts)
    for twin in model, model.freeze(), pickle.loads(pickle.dumps(model)):
        close(twin(x), mean)


def built(name, d, degree, x, outputs=2):
    """A basis with room for the sections at `x`, and its zero function."""
    kernel = Kernel.of(d, tuple(0.5**k for k in range(degree + 1)))
    basis = build(name, kernel, outputs, Shard(), x.is_cpu).over(x, (*[0] * degree, len(x)))
    return basis, basis.zeros(x)


@pytest.mark.parametrize(("d", "degree"), [(2, 5), (4, 0), (5, 1), (7, 3)])
@pytest.mark.parametrize("rows", [1, 9, 600])
def test_the_contract(basis, device, d, degree, rows):
    x, c = (torch.tensor(a, device=device) for a in stream(rows, d, 2))
    probe = stream(7, d, seed=1)[0]

    def kernel(a, b):
        return Oracle(d, component_weights=lambda k: 0.5**k).kernel(degree, (a @ b.T).clip(-1, 1))

    space, whole = built(basis, d, degree, x)
    doubled, by_blocks, covered = whole.clone(), whole.clone(), []
    space.at(x).add([(whole, c), (doubled, 2 * c)])
    for part, block in space.blocks(x):
        points = x[part].cpu().numpy()
        close(block.gram().tril(-1), np.tril(kernel(points, points), -1))
        close(block.evaluate(by_blocks), space.at(x[part]).evaluate(by_blocks))
        block.add([(by_blocks, c[part])])
        covered += range(rows)[part]
    assert covered == list(range(rows))
    expected = kernel(probe, x.cpu().numpy()) @ c.cpu().numpy()
    for coefficients in (whole, doubled / 2, by_blocks, space.pack(space.unpack(whole).clone())):
        close(space.at(torch.tensor(probe, device=device)).evaluate(coefficients), expected)
    assert space.unpack(whole).shape == (space.size, 2)
    assert space.size == (rows if space.keeps_points else space.count(d, degree))
    space.at(x).add([(whole, c * torch.nan)])
    assert space.sentinel(whole).isnan().any()


@pytest.mark.parametrize(("d", "degree", "linear"), [(40, 2, 0), (14, 3, 0), (40, 2, 5)])
def test_blocks_in_turn_leave_earlier_results_alone(device, d, degree, linear):
    kernel = Kernel.of(d, (1.0, 0.5, 0.25, 0.1)[: degree + 1]).plus_linear(linear, 0.3 * linear)
    space = build("monomial", kernel, 30, Shard(), device == "cpu")
    x, c = (torch.tensor(a, device=device) for a in stream(1000, d + linear, 30))
    function, at = space.zeros(x), space.block_factory()
    space.at(x).add([(function, c)])
    parts = x.split([1, 1, 9, 9, 400, 400, 1, 179])
    found = [(block.evaluate(function), block.gram()) for block in map(at, parts)]
    for part, (values, gram) in zip(parts, found, strict=True):
        close(values, kernel.between(part, x) @ c)
        close(gram.tril(-1), kernel.between(part, part).tril(-1))


def test_canonical_rows_keep_their_places_as_the_degree_grows(basis):
    x, c = map(torch.tensor, stream(30, 5, 2))
    low, function = built(basis, 5, 2, x)
    low.at(x).add([(function, c)])
    high = built(basis, 5, 3, x)[0].over(x, (0, 0, 30, 0))
    rows = torch.nn.functional.pad(low.unpack(function), (0, 0, 0, high.size - low.size))
    close(high.at(x).evaluate(high.pack(rows)), low.at(x).evaluate(function))


@pytest.mark.parametrize(("degree", "outputs"), [(20, 1), (33, 3)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 5e-5), (torch.float64, 1e-11)])
def test_the_fourier_route_equals_a_plain_loop(device, degree, outputs, dtype, tolerance):
    x = with_poles(300, 3)
    y, settings = (
        stream(len(x), 3, outputs)[1],
        {"degree": degree, "component_weights": lambda k: 1.0},
    )
    oracle, model = (
        Oracle(3, **settings),
        TKernelSGD(3, outputs, dtype=dtype, device=device, **settings),
    )
    close(model.update(x, y), oracle.update(x, y), tolerance)
    assert model._engine.space.basis._fourier
    close(model(x), oracle.mean(x), tolerance)
    close(model(x[:5], average=False), oracle.last(x[:5]), tolerance)
    close(model(torch.tensor(x, requires_grad=True)), oracle.mean(x), tolerance)


def harmonics(x, degree, dtype=torch.float64):
    model = TKernelSGD(x.shape[1], degree=degree, basis="harmonic", dtype=dtype)
    return model._engine.space.basis.all_features(torch.tensor(x, dtype=dtype)).double().numpy()


def with_poles(n, d, seed=0):
    """Random points, every pole, and points at a range of small angles from them."""
    x, poles = stream(n, d, seed=seed)[0], np.r_[np.eye(d), -np.eye(d)]
    near = [poles + size * x[: 2 * d] for size in (0, 1e-4, 1e-2)]
    x = np.concatenate([x[: n // 2], *near, x[n // 2 :]])
    return x / np.linalg.norm(x, axis=1, keepdims=True)


@pytest.mark.parametrize("name", ["harmonic", "kernel"])
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(("d", "degree"), [(2, 200), (3, 48), (3, 90), (4, 25)])
def test_float32_at_high_degree(device, name, flat, d, degree):
    x = with_poles(40, d)
    y = stream(len(x), d)[1]
    settings = {"degree": degree, "s": 0.6, "component_weights": (lambda k: 1.0) if flat else None}
    oracle, model = Oracle(d, **settings), TKernelSGD(d, basis=name, device=device, **settings)
    close(model.update(x, y), oracle.update(x, y), 3e-4)
    close(model(x), oracle.mean(x), 3e-4)
    close(model(x, average=False), oracle.last(x), 3e-4)


@pytest.mark.parametrize(
    ("d", "degree", "dtype", "tolerance"),
    [
        (3, 360, torch.float32, 1e-4),
        (3, 360, torch.float64, 1e-9),
        (2, 50, torch.float64, 1e-11),
        (6, 7, torch.float64, 1e-12),
    ],
)
def test_the_addition_theorem(d, degree, dtype, tolerance):
    x = with_poles(12, d)
    values = harmonics(x, degree, dtype)
    assert len(values) == dimension(d, degree)
    assert np.isfinite(values).all()
    for k in range(1, degree + 1):
        part = values[dimension(d, k - 1) : dimension(d, k)]
        close(part.T @ part / len(part), zonal(d, k, (x @ x.T).clip(-1, 1)) / len(part), tolerance)


def test_signs_and_normalisation_match_scipy():
    x = with_poles(12, 3)
    colatitude, longitude = np.arctan2(np.hypot(*x.T[:2]), x[:, 2]), np.arctan2(x[:, 1], x[:, 0])
    values = harmonics(x, 60)
    for k in (0, 1, 2, 7, 60):
        for m in range(k + 1):
            y = (
                (-1) ** m
                * np.sqrt(4 * np.pi * (2 if m else 1))
                * sph_harm_y(k, m, colatitude, longitude)
            )
            close(values[k * k + max(2 * m - 1, 0)], y.real)
            if m:
                close(values[k * k + 2 * m], y.imag)


def test_auto_picks_harmonics_up_to_four_dimensions():
    assert [TKernelSGD(d).basis for d in (2, 4, 5)] == ["harmonic", "harmonic", "monomial"]


def test_monomials_warn_when_they_cancel():
    x, y = stream(300, 2)
    TKernelSGD(2, degree=10, basis="monomial").update(x, y)
    exact(2, degree=25, basis="monomial").update(x, y)
    for settings in ({"degree": 20}, {"theta": 0.65}):
        with pytest.warns(UserWarning, match='cancel.*basis="harmonic"'):
            TKernelSGD(2, s=0.6, basis="monomial", **settings).update(x, y)


def test_the_kernel_form_takes_any_width_and_counts_its_samples_against_max_bytes():
    x, y = stream(60, 785, 10)
    model = exact(785, 10, degree=5, basis="kernel", max_bytes=4 * 50 * (785 + 20))
    close(model.update(x[:45], y[:45]), Oracle(785, degree=5).update(x[:45], y[:45]))
    before = fingerprint(model)
    with pytest.raises(ValueError, match=r"51 samples.*164 kB.*max_bytes"):
        model.update(x[45:51], y[45:51])
    assert fingerprint(model) == before
    model.update(x[45:50], y[45:50])


def test_no_basis_keeps_the_callers_memory_alive(basis):
    x, y = stream(300, 7)
    model, source = exact(7, degree=2, basis=basis), weakref.ref(x)
    model.update(x[:9], y[:9])
    model(x[:9])
    del x
    assert source() is None

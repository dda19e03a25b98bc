"""Bad input names its cause and remedy, and leaves the model as it was."""

import numpy as np
import pytest
import torch
from helpers import close, exact, fingerprint, stream
from torch import nn

from tkernel_torch import TKernelSGD
from tkernel_torch._data import batch
from tkernel_torch._torch import checks
from tkernel_torch.maps import Normalize, Stereographic, Whiten

N = 40_000  # more than one chunk


def spoil(array, value):
    array = np.array(array)
    array[-1] = value
    return array


X, Y = stream(N, 5, 3)
LABELS = np.arange(N) % 3
BAD_BATCHES = {
    "nan": ((spoil(X, np.nan), Y), f"Row {N - 1} of x holds NaN.*Drop"),
    "overflow": ((spoil(X, 1e300), Y), f"Row {N - 1} of x.*overflows"),
    "infinite target": ((X, spoil(Y, np.inf)), f"Row {N - 1} of y"),
    "off the sphere": ((spoil(X, 1.0), Y), f"Row {N - 1} of x has norm 2.236.*Stereographic"),
    "width": ((X[:, :4], Y), "4 features.*takes 5"),
    "length": ((X, Y[1:]), "one target per row"),
    "outputs": ((X, Y[:, :2]), "out_features=3"),
    "high label": ((X, spoil(LABELS, 3)), "label 3.*0 to 2"),
    "negative label": ((X, spoil(LABELS, -1)), "label -1"),
    "float labels": ((X, LABELS.astype(float)), r"y\.long\(\)"),
    "integer matrix": ((X, Y.astype(int)), r"y\.float\(\)"),
    "integer x": ((X.astype(np.uint8), Y), "float and scale"),
    "one row": ((X[0], Y[0]), r"x\[None\]"),
    "images": ((X.reshape(N, 1, 5), Y), "nn.Flatten"),
    "strings": ((X, LABELS.astype(str)), "real numbers"),
    "complex": ((torch.tensor(X) * 1j, Y), "real"),
    "negative weight": ((X, Y, spoil(np.ones(N), -1)), f"Row {N - 1} of weight"),
    "nan weight": ((X, Y, spoil(np.ones(N), np.nan)), "finite"),
    "weight length": ((X, Y, np.ones(3)), "one weight per row"),
}


@pytest.mark.parametrize("case", BAD_BATCHES)
@pytest.mark.parametrize("deferred", [False, True])
def test_bad_batch(monkeypatch, device, case, deferred):
    if deferred:  # the path that an accelerator takes, here with real values
        monkeypatch.setattr(checks, "_needs_host_sync", lambda _: True)
    (x, y, *weight), message = BAD_BATCHES[case]
    model = TKernelSGD(5, 3, device=device)
    model.update(X[:30], Y[:30])
    before = fingerprint(model)
    with pytest.raises((ValueError, TypeError), match=message):
        model.update(x, y, *weight)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(x, y, weight=weight[0] if weight else None, progress=False)
    assert fingerprint(model) == before


@pytest.mark.parametrize("case", ["nan", "off the sphere", "width", "integer x"])
def test_bad_input_to_forward(case):
    (x, _), message = BAD_BATCHES[case]
    with pytest.raises((ValueError, TypeError), match=message):
        TKernelSGD(5, 3)(x)


def test_a_bad_first_batch_fixes_no_width_and_fits_no_map():
    model = TKernelSGD(None, 3, degree=2, input_map=nn.Sequential(Whiten(), Stereographic()))
    before = fingerprint(model)
    with pytest.raises(ValueError, match="label 7"):
        model.fit(X, spoil(LABELS, 7), progress=False)
    with pytest.raises(ValueError, match=f"Row {N - 1} of x"):
        model.fit(spoil(X, np.nan), LABELS, progress=False)
    with pytest.raises(ValueError, match=r"not been fitted.*fit"):
        model.update(X, LABELS)
    assert fingerprint(model) == before


def test_a_bad_last_batch_of_a_loader_undoes_the_fit():
    model = TKernelSGD(5, 3)
    model.update(X[:30], Y[:30])
    before = fingerprint(model)
    with pytest.raises(ValueError, match="NaN"):
        model.fit([(X, Y), (X, Y), (spoil(X, np.nan), Y)], progress=False)
    assert fingerprint(model) == before


def test_rows_too_large_to_keep_are_mapped_again(monkeypatch):
    kept, again = (exact(5, 3, degree=1, input_map=Stereographic()) for _ in range(2))
    expected = kept.update(X, Y)
    monkeypatch.setattr(batch, "_KEPT_BYTES", 0)
    close(again.update(X, Y), expected)


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        (Normalize(), f"Row {N - 1} is the zero vector.*Stereographic"),
        (nn.Identity(), "End input_map"),
    ],
)
def test_maps_that_miss_the_sphere(chain, message):
    model = TKernelSGD(5, 3, input_map=chain)
    with pytest.raises(ValueError, match=message):
        model.update(spoil(X, 0), Y)
    assert model.samples_seen == 0


def test_integer_targets_with_one_output_name_both_remedies():
    with pytest.raises(TypeError, match=r"out_features.*y\.float"):
        TKernelSGD().update(X, LABELS)


@pytest.mark.parametrize(
    "settings",
    [
        {"in_features": 1}, {"in_features": 2.5}, {"out_features": 0}, {"s": 0.5}, {"s": "1"},
        {"theta": 0}, {"theta": float("nan")}, {"gamma0": -1}, {"gamma0": float("inf")},
        {"t": -0.1},
        {"degree": -1}, {"degree": 2.0}, {"degree": True}, {"degree": 2, "theta": 0.5},
        {"degree": 2, "max_degree": 3}, {"max_degree": -1}, {"loss": "hinge"}, {"basis": "fourier"},
        {"max_bytes": 0}, {"component_weights": [1.0]}, {"component_weights": lambda k: 0.0},
        {"dtype": torch.float16}, {"input_map": Stereographic}, {"validate": None},
    ],
    ids=lambda settings: "-".join(settings),
)  # fmt: skip
def test_impossible_settings(settings):
    name = next(iter(settings))
    with pytest.raises((ValueError, TypeError), match=f"{name}|Stereographic"):
        TKernelSGD(**{"in_features": 3} | settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"degree": lambda n: 2 if n < 90 else 1},
        {"degree": lambda n: n / 50},
        {"theta": 1, "component_weights": lambda k: 2.5 - k},
    ],
)
def test_a_bad_function_is_caught_before_the_first_step(settings):
    model = TKernelSGD(5, 3, **settings)
    with pytest.raises((ValueError, TypeError), match=r"(degree|component_weights)\(\d+\)"):
        model.update(X[:100], Y[:100])
    assert model.samples_seen == 0


def test_too_large_a_model_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"Degree 5 at d=785.*203 TB.*max_bytes"):
        TKernelSGD(784, 10, degree=5, input_map=Stereographic(0.1))
    with pytest.raises(ValueError, match=r"10\^\d+ bytes"):
        TKernelSGD(785, degree=10**6)
    lazy = TKernelSGD(degree=5)
    with pytest.raises(ValueError, match="TB"):
        lazy.update(*stream(2, 785))
    assert lazy.in_features is None
    with pytest.raises(ValueError, match="max_bytes"):
        TKernelSGD(785, degree=2).add_outputs(1000)


def test_divergence_warns_and_is_then_reported(basis):
    model = TKernelSGD(5, 3, degree=2, gamma0=5.0, basis=basis)
    with pytest.warns(UserWarning, match="Lower gamma0"):
        model.update(X[:2000], Y[:2000])
    for call in (lambda: model.update(X[:1], Y[:1]), lambda: model(X[:1])):
        with pytest.raises(RuntimeError, match=r"diverged.*reset"):
            call()
    model.reset()
    close(model(X[:1]), torch.zeros(1, 3))


@pytest.mark.parametrize("deferred", [False, True])
def test_heavy_weights_warn_and_zero_weights_are_no_steps(monkeypatch, deferred):
    monkeypatch.setattr(checks, "_needs_host_sync", lambda _: deferred)
    model = TKernelSGD(5, 3)
    with pytest.warns(UserWarning, match="weights"):
        model.update(X[:300], Y[:300], 2.5 * (np.arange(300) % 2))
    assert model.samples_seen == 150


def test_without_validation_only_shapes_are_checked():
    model = TKernelSGD(5, 3, validate=False, input_map=Normalize())
    assert model.update(spoil(X[:9], 0), Y[:9]).isnan().any()
    with pytest.raises(ValueError, match="features"):
        model.update(X[:9, :4], Y[:9])

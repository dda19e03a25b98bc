import copy

import pytest
import torch
from helpers import close, stream
from rounding import rounded_products

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch._math import products
from tkernel_torch.estimators import TKernelRegressor


@pytest.mark.parametrize(("precision", "error"), [("high", 0.01), ("medium", 0.07)])
@pytest.mark.parametrize("shape", [(120, 2, 10), (450, 1, 200), (60, 2, 100)])
def test_only_training_rounds_and_only_a_little(precision, error, shape):
    d, degree, outputs = shape
    x, y = stream(1500, d, outputs)
    exact, model = (
        TKernelSGD(d, outputs, degree=degree, precision=p) for p in ("highest", precision)
    )
    with rounded_products() as shapes:
        exact.update(x, y)
        assert not shapes
        model.update(x, y)
        count, values, frozen = len(shapes), model(x), model.freeze()(x)
        assert len(shapes) == count > 0
    assert not any(rows == columns for rows, columns in shapes if degree == 2)  # no Gram matrix
    assert 1e-6 < (values - exact(x)).abs().max() < error
    close(frozen, values, 1e-5)
    assert {buffer.dtype for buffer in model.buffers()} == {torch.float32}


@pytest.mark.parametrize("precision", products.PRECISIONS)
def test_the_hardware_decides(precision, device):
    x, y = stream(1500, 120, 10)
    exact, model = (
        TKernelSGD(120, 10, degree=2, precision=p, device=device) for p in ("highest", precision)
    )
    lowered = products.faster_product(precision, torch.zeros(0, device=device)) is not None
    close(model.update(x, y), exact.update(x, y), 0.05 * lowered)
    assert not torch.backends.cuda.matmul.allow_tf32


def test_bfloat16_sums_in_float32(device):
    ones = torch.ones(2, 4096, device=device)
    if ones.is_cuda and products.faster_product("medium", ones) is None:
        pytest.skip("cards before Ampere never use bfloat16")
    close(products._in_bfloat16(ones, ones.T), torch.full((2, 2), 4096), 0)


def test_it_is_an_argument_and_no_saved_state(tmp_path):
    def precision(module):
        return getattr(module, "model", module)._engine.settings.precision

    x, y = stream(40, 3)
    for model in TKernelSGD(precision="high"), TKernelHead(1, task="regression", precision="high"):
        model.update(x, y)
        model.save(tmp_path / "model")
        assert precision(copy.deepcopy(model)) == "high"
        assert precision(type(model).load(tmp_path / "model")) == "highest"
        assert precision(type(model).load(tmp_path / "model", precision="medium")) == "medium"
    assert precision(TKernelRegressor(precision="medium").partial_fit(x, y).head_) == "medium"
    with pytest.raises(ValueError, match=r"precision='low' is unknown.*'medium'"):
        TKernelHead(2, precision="low")

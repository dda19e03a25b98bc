import re
import subprocess
import sys

import pytest
import simulated_device
import torch
from helpers import ROOT
from simulated_cuda import simulated_cuda

from tkernel_torch import TKernelSGD
from tkernel_torch.maps import Normalize, Stereographic


def batch(n, d, where):
    return torch.empty(n, d, device=where), torch.empty(n, dtype=torch.int64, device=where)


@pytest.mark.parametrize(
    ("where", "width", "chain"),
    [("cuda", 3, None), ("cpu", 16, Stereographic), ("cuda", 9, Normalize)],
)
def test_growth_and_prediction_stay_on_the_device_and_never_wait(basis, where, width, chain):
    with simulated_cuda() as meter:
        settings = {"input_map": chain and chain(), "basis": basis, "validate": False}
        model = TKernelSGD(width, 4, theta=0.6, t=0.1, device="cuda", **settings)
        x, y = batch(1100, width, where)
        results = [
            model.update(x, y),
            model.update(x[:1], y[:1], x[:1, 0]),
            model(x),
            model(x, False),
        ]
        model.add_outputs(1)
        model.restart_average()
        model.fit(x, y, 2, progress=False)
        assert model.degree >= 2
        assert all(t.is_cuda for t in (*results, *model.buffers()))
    assert meter.waits == meter.pageable == 0


def test_validation_waits_once_per_call(basis):
    with simulated_cuda() as meter:
        model = TKernelSGD(20, 10, degree=1, basis=basis, input_map=Stereographic(), device="cuda")
        x, y = batch(34_000, 20, "cuda")
        model.update(x, y, x[:, 0])
        assert meter.waits == 1
        model(x)
        assert meter.waits == 2


def test_moving_a_trained_model_to_the_device(basis):
    with simulated_cuda() as meter:
        model = TKernelSGD(30, 4, degree=2, basis=basis, validate=False)
        model.update(*batch(10, 30, "cpu"))
        x, y = batch(10, 30, "cuda")
        assert model.to("cuda").update(x, y).is_cuda
    assert meter.waits == 0


def test_the_simulation_notices_faults():
    with simulated_cuda():
        x = torch.empty(3, device="cuda")
        for fault in (lambda: x + torch.empty(3), x.cpu):
            with pytest.raises(Exception, match="device"):
                fault()


@pytest.mark.parametrize(("d", "degree", "outputs"), [(785, 2, 10), (41, 3, 10), (257, 2, 100)])
@pytest.mark.parametrize("validate", [False, True])
def test_launches_and_waits_per_thousand_samples(d, degree, outputs, validate):
    with simulated_cuda() as meter:
        model = TKernelSGD(d, outputs, degree=degree, validate=validate, device="cuda")
        x, y = batch(10_000, d, "cpu")
        meter.launches = meter.pageable = 0
        model.update(x, y)
    print(f"d = {d}, validate = {validate}: {meter.launches / 10} launches per 1,000 samples")
    assert meter.launches / 10 < 150
    assert (meter.waits, meter.pageable) == (validate, 0)


@pytest.mark.parametrize("outputs", [1, pytest.param(10, marks=pytest.mark.slow)])
def test_harmonics_of_high_degree_take_few_launches(outputs):
    with simulated_cuda() as meter:
        model = TKernelSGD(3, outputs, degree=360, validate=False, device="cuda")
        x, y = torch.empty(2048, 3, device="cuda"), torch.empty(2048, outputs, device="cuda")
        meter.launches = 0
        model.update(x, y)
    print(f"degree 360, C = {outputs}: {meter.launches / 2.048:.0f} launches per 1,000 samples")
    assert meter.launches / 2.048 < 2000


@pytest.mark.skipif(not simulated_device.AVAILABLE, reason="this torch has no Python backend")
@pytest.mark.parametrize("counted", [False, True])
def test_heads_fields_estimators_and_the_command_on_a_device_with_values(counted):
    script = ROOT / "tests/on_device.py"
    checks = re.findall(r"^def (\w+)\(\)", script.read_text(), re.M)
    chosen = [name for name in checks[1:] if name.startswith("mnist") == counted]
    done = subprocess.run([sys.executable, script, *chosen], capture_output=True, text=True)
    print(done.stdout)
    assert done.returncode == 0, done.stderr[-3000:]

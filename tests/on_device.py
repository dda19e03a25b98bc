"""What test_cuda_placement.py runs on the simulated device that carries values."""

import contextlib
import io
import json
import sys
from unittest.mock import patch

import numpy as np
import pytest
import torch
from helpers import close
from simulated_device import simulated_device

from tkernel_torch import TKernelHead
from tkernel_torch.__main__ import main
from tkernel_torch._apps import datasets
from tkernel_torch._torch.transfer import move
from tkernel_torch.estimators import TKernelClassifier, TKernelRegressor
from tkernel_torch.maps import Patches
from tkernel_torch.sphere import SphereField

X = torch.randn(5000, 64, generator=torch.Generator().manual_seed(0))
Y = (X[:, :10] * torch.linspace(1, 1.2, 10)).argmax(1)


def share_on_the_device():
    return METER.work[True] / sum(METER.work.values())


def a_head_fits_there():
    head = TKernelHead(10, effort=0.03, device=DEVICE).fit(X[:3000], Y[:3000], progress=False)
    assert share_on_the_device() > 0.99
    assert {trial["loss"] for trial in head.trials} == {"squared"}
    assert torch.float64 not in METER.dtypes
    print(f"fit: {share_on_the_device():.2%} of products on the device, {METER.waits} waits")
    torch.manual_seed(0)
    host = TKernelHead(10, effort=0.03, settings={"loss": "squared"})
    close(head(X), host.fit(X[:3000], Y[:3000], progress=False)(X), 0.02)
    close(head.freeze()(X[:9]), head(X[:9]), 1e-3)


def short_batches_wait_and_launch_little():
    x, y = torch.cat([X] * 8, 1).add(torch.randn(5000, 512)).to(DEVICE), Y.to(DEVICE)
    settings = {"components": 280, "degree": 2, "step": 1.0, "epochs": 1}
    cases = (True, 0, 1.5, 70), (False, 0, 0.35, 71), (True, 0.5, 1.5, 70)
    for validate, rest, waits, launches in cases:
        settings["rest_weight"] = rest
        head = TKernelHead(
            10, settings=settings, effort=0.01, warmup=512, validate=validate, device=DEVICE
        )
        head.fit(x[3200:], y[3200:], progress=False) if rest else head.update(x[:512], y[:512])
        METER.reset()
        for rows in range(512, 512 + 64 * 40, 64):
            head.update(x[rows : rows + 64], y[rows : rows + 64])
        print(f"{validate=}, {rest=}: {METER.waits / 40} waits, {METER.launches / 40} launches")
        assert METER.waits / 40 <= waits
        assert METER.launches / 40 <= launches


def streams_change_there():
    quick = {
        "effort": 0.01,
        "warmup": 512,
        "settings": {"degree": 1, "epochs": 1, "step": 0.3},
        "device": DEVICE,
    }
    x, order = X[:2600, :10], Y[:2600].argsort()
    shifted = (x[:, 0] > 0).long() ^ (torch.arange(2600) > 900)  # a rule that it learns, reversed
    for memory, rows, labels in (0, x, shifted), (300, x[order], Y[order]):
        head = TKernelHead(10, memory=memory, **quick)
        head.update(rows, labels)
        assert memory or head.renewals
        assert (head(rows[-1500:]).argmax(1).cpu() == labels[-1500:]).float().mean() > 0.6
    (head := TKernelHead(10, **quick)).update(x[order], Y[order])  # with draws in place of rows
    assert (head(x).argmax(1).cpu() == Y[:2600]).float().mean() > 0.6


def patches_learn_there():
    images = X[:600].view(-1, 1, 8, 8) * (1 + 2 * (Y[:600] % 2).view(-1, 1, 1, 1))
    head = TKernelHead(2, input_map=Patches(4, layers=2), effort=0.02, device=DEVICE)
    head.fit(images, Y[:600] % 2, progress=False)
    assert share_on_the_device() > 0.99
    assert (head(images).argmax(1).cpu() == Y[:600] % 2).float().mean() > 0.9


def the_field_equals_the_cpus():
    lat, lon = np.degrees(np.arcsin(X[:, 0].erf().numpy())), 180 * X[:, 1].erf().numpy()
    data = {"lat": lat, "lon": lon, "values": np.sin(lat / 9) * np.cos(np.radians(lon))}
    fields = [SphereField(20, device=device).update(**data) for device in ("cpu", DEVICE)]
    close(*(field.coefficients() for field in fields), 1e-4)
    field = SphereField(3, device=DEVICE).fit(lat=lat, lon=lon, values=lat, progress=False)
    assert abs(field.predict(lat=30, lon=0) - 30) < 3


def estimators_use_float32_and_no_swept_loss():
    x, y = X[:100, :8].double().numpy(), X[:100, 0].double().numpy()
    dirty = np.r_[1e6, y[1:]]
    regressor = TKernelRegressor(effort=0.01, device=DEVICE).fit(x, dirty)
    classifier = TKernelClassifier(effort=0.01, warmup=32, device=DEVICE).partial_fit(x, y > 0)
    assert min(regressor.score(x, y), classifier.score(x, y > 0)) > 0.85
    assert regressor.settings_["loss"] == "squared"
    assert torch.float64 not in METER.dtypes


def the_command_trains_there():
    with contextlib.redirect_stdout(io.StringIO()) as output:
        main(["train", "digits", "--effort=0.03", f"--device={DEVICE}", "--json"])
    assert json.loads(output.getvalue())["accuracy"] > 0.95
    assert share_on_the_device() > 0.99


def mnist_takes_few_launches_and_waits():
    """On images of MNIST's shape and number, for the steps that MNIST takes."""
    y = torch.arange(61_000) % 10
    x = torch.rand(10, 784)[y].add_(torch.rand(len(y), 784)).div_(2)
    data = datasets.DataSet("mnist", x[1000:], y[1000:], x[:1000], y[:1000])
    with (
        patch.object(datasets, "load", lambda *_: data),
        contextlib.redirect_stdout(io.StringIO()) as output,
    ):
        main(["train", "mnist", "--samples=120000", f"--device={DEVICE}", "--json"])
    print(f"tkernel train mnist: {METER.launches} launches, {METER.waits} waits")
    assert json.loads(output.getvalue())["samples"] >= 120_000
    assert METER.launches <= 2000
    assert METER.waits <= 50


def the_meter_counts_blocking_uploads_and_refuses_what_cuda_would():
    x = X[:9].to(DEVICE)
    move(X[:9], x.device)
    assert METER.waits == 1
    for fault in (lambda: x.median(0), lambda: x.cumsum(0), lambda: torch.linalg.qr(x)):
        with pytest.raises((RuntimeError, AssertionError), match=r"deterministic|on the host"):
            fault()


def all_of_it_works_as_the_default_device():
    x, y = X[:300, :8].numpy(), Y[:300].numpy() % 2
    with torch.device(DEVICE):
        for model in TKernelClassifier(effort=0.01, warmup=64), TKernelRegressor(effort=0.01):
            assert model.fit(x, x[:, 0] > 0).partial_fit(x, x[:, 0] > 0).score(x, x[:, 0] > 0) > 0.6
            assert not model.head_(x).is_cpu
        head = TKernelHead(2, input_map=Patches(2), effort=0.01, warmup=64, memory=20)
        head.update(X[:700].view(-1, 8, 8), Y[:700] % 2)
        head.fit([(X[:300].view(-1, 8, 8), y)], cache=False, progress=False)
        assert not head.freeze()(X[:3]).is_cpu
        head.fit(
            torch.utils.data.TensorDataset(X[:300].view(-1, 8, 8), Y[:300] % 2), progress=False
        )
        the_field_equals_the_cpus()
        for flags in ["--recipe=paper", "--samples=300"], ["--augment", "--effort=0.01"]:
            assert main(["train", "digits", *flags, f"--device={DEVICE}"]) == 0


if __name__ == "__main__":
    torch.use_deterministic_algorithms(True)
    with simulated_device() as (DEVICE, METER):
        for name in sys.argv[1:]:
            METER.reset()
            torch.manual_seed(0)
            globals()[name]()

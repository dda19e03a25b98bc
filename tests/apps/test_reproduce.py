import json
from itertools import product

import numpy as np
import pytest
import torch
from helpers import close, real_data
from matplotlib.figure import Figure

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch.__main__ import main
from tkernel_torch._apps import datasets
from tkernel_torch._apps.experiments import driver, problems
from tkernel_torch._apps.experiments.examples import EXAMPLES
from tkernel_torch.maps import Stereographic, Whiten
from tkernel_torch.plotting import learning_curve
from tkernel_torch.sphere import SphereField


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(driver, "QUICK", driver.Size(3162, 2, 1000, 1, 316))


@pytest.mark.parametrize("number", EXAMPLES)
def test_a_slice_of_every_example(capsys, tmp_path, number):
    if number in (12, 13):
        real_data("MNIST" if number == 12 else "FashionMNIST")
    assert main(["reproduce", str(number), "--quick", "--out", str(tmp_path), "--json"]) == 0
    (result,) = json.loads(capsys.readouterr().out)["examples"]
    assert result == json.loads((tmp_path / f"example-{number:02}.json").read_text())
    assert (tmp_path / f"example-{number:02}.png").stat().st_size > 10_000
    assert result["curves"][0]["method"].startswith("T-")
    for curve in result["curves"]:
        assert len(curve["n"]) == len(curve["error"]) == len(curve["seconds"]) >= 5
        # In example 2 the noise, of variance 0.25, hides the target for thousands of samples.
        assert min(curve["error"][1:]) < (0.01 if number == 2 else curve["error"][0])
        assert min(curve["seconds"]) > 0


@pytest.mark.slow
@pytest.mark.parametrize(("number", "tolerance"), [(1, 0.07), (2, 0.13), (14, 0.10), (15, 0.15)])
def test_the_theoretical_slopes(number, tolerance):
    example = EXAMPLES[number]()
    ours = example._replace(methods=example.methods[:1])
    result = driver.run_example(number, ours, driver.FULL._replace(repeats=60), 0, lambda _: None)
    assert result["curves"][0]["slope"] == pytest.approx(float(example.slope), abs=tolerance)


def test_a_failure_keeps_the_finished_examples(monkeypatch, tmp_path, capsys):
    def missing(*_):
        raise datasets.UnavailableError("no MNIST")

    monkeypatch.setattr(datasets, "load", missing)
    assert main(["reproduce", "3", "12", "--quick", "--out", str(tmp_path)]) == 1
    assert "no MNIST" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["example-03.json", "example-03.png"]


def test_the_polynomial_target():
    x = np.array([[0.6, -0.48, 0.64]])
    powers = [p for p in product(range(11), repeat=3) if sum(p) <= 10]
    close(
        problems.polynomial_p(torch.tensor(x)),
        [sum((sum(p) + 1) ** -1.5 * np.prod(x**p) for p in powers)],
    )


def test_a_learning_curve_in_one_call():
    x, axes = torch.randn(2000, 3), Figure().subplots()
    y = x[:, 0] * x[:, 1]
    model = TKernelSGD(input_map=torch.nn.Sequential(Whiten(), Stereographic()))
    curve = learning_curve(model, x[200:], y[200:], x[:200], y[:200], ax=axes, label="a")
    assert curve.n[-1] == model.samples_seen == 1800
    assert curve.error[-1] == pytest.approx((model(x[:200])[:, 0] - y[:200]).square().mean().item())
    close(axes.lines[0].get_ydata(), curve.error, 1e-6)
    labels = (y > 0).long()
    assert (
        learning_curve(TKernelHead(2), x[200:], labels[200:], x[:200], labels[:200], ax=axes).error[
            -1
        ]
        < 0.1
    )


def test_summaries_for_jupyter():
    model = TKernelSGD(3, 10, degree=20, basis="harmonic")
    assert "4,410" in model._repr_html_()
    assert "settings" in TKernelHead(3)._repr_html_()
    assert "lmax=7" in SphereField(7)._repr_html_()

"""What a model shows of itself, and the plots of that."""

import numpy as np
import pytest
import torch
from helpers import close
from matplotlib import pyplot as plt
from scipy.special import eval_legendre
from torch.nn.functional import normalize

from tkernel_torch import TKernelHead, TKernelSGD, plotting


def trained(d, basis, **settings):
    x = normalize(torch.randn(150, d, generator=torch.Generator().manual_seed(0)).double())
    model = TKernelSGD(d, 2, basis=basis, dtype=torch.float64, **settings)
    model.update(x, torch.stack([(4 * x[:, 0]).sin(), x[:, 1].abs()], 1))
    return model, x


@pytest.mark.parametrize("d", [2, 3, 7, 785])
def test_the_spectrum_of_a_known_polynomial(d):
    model = TKernelSGD(d, degree=3 if d < 100 else 2, basis="monomial", dtype=torch.float64)
    state, terms = model.state_dict(), model.terms()
    state["settled"][terms.index("1")], state["settled"][terms.index("x0 x1")] = 2, 3
    model.load_state_dict(state)
    close(model.spectrum()[:, 0], np.array([4, 0, 9 / (d * (d + 2)), 0])[: model.degree + 1])


@pytest.mark.parametrize("d", [2, 3, 5])
@pytest.mark.parametrize("average", [True, False])
def test_it_is_the_same_in_every_basis(basis, d, average):
    model, other = (trained(d, name, theta=1.0, max_degree=6)[0] for name in (basis, "harmonic"))
    close(model.spectrum(average), other.spectrum(average))
    assert len(model.terms()) == len(model.coefficients(average))


def test_it_sums_to_the_mean_square_with_a_linear_part_too():
    x = torch.randn(300, 6)
    settings = {"components": 3, "degree": 2, "rest_weight": 1.0, "columns": "unscaled"}
    model = TKernelHead(task="regression", settings=settings).fit(x, x.sum(1) + x[:, 0] ** 2).model
    points = torch.cat([normalize(torch.randn(200_000, n)) for n in (4, 7)], 1)
    close(model.spectrum().sum() / model._engine.values_at(points).square().mean(), 1, 0.02)


@pytest.mark.parametrize("average", [True, False])
def test_terms_and_coefficients_spell_the_function(basis, average):
    model, x = trained(5, basis, degree=3)
    if model.basis == "monomial":
        names = {f"x{j}": x[:, j] for j in range(5)}
        terms = (term.replace(" ", "*").replace("^", "**") for term in model.terms())
        features = torch.stack([eval(f"{term} + 0 * x0", names) for term in terms], 1)
        close(features @ model.coefficients(average), model(x, average))
    before = model(x, average)
    model.coefficients(average).zero_()
    close(model(x, average), before, 0)


def test_the_kernel_and_the_settings():
    model, u = trained(3, "auto", s=0.75, degree=5)[0], np.linspace(-1, 1, 9)
    kernel = sum((k + 1) ** -3.0 * (2 * k + 1) * eval_legendre(k, u) for k in range(6))
    close(model.kernel(u), kernel)
    assert (model.s, model.theta, model.t) == (0.75, None, 0)
    assert model.gamma0 == pytest.approx(1 / kernel[-1])
    assert (TKernelSGD(s=1).theta, TKernelSGD().gamma0) == (1 / 3, None)
    with pytest.raises(ValueError, match=r"fit\(\)"):
        TKernelSGD().spectrum()


def test_the_plots_draw_the_models_numbers():
    (model, x), (_, (left, right)) = trained(3, "auto", degree=4), plt.subplots(1, 2)
    close(plotting.spectrum(model, ax=left).lines[0].get_ydata(), model.spectrum().sum(1))
    y = x[:, :2]
    curve = plotting.learning_curve(model, x, y, x, y, ax=right, average=False, slope=-0.5)
    close(curve.error[-1], (model(x, average=False) - y).square().mean(), 1e-6)
    close(
        np.diff(np.log(right.lines[1].get_xydata()), axis=0) @ [0.5, 1],
        0 * np.diff(right.lines[1].get_xdata()),
    )

    images, labels = torch.randn(200, 1, 2, 2), np.array(["$a", "b"])
    names = labels[(images[:, 0, 0, 0] > 0).long()]
    head = TKernelHead(effort=0.02).fit(images, names)
    rows = images[:, 0, 0, 0].argsort()[:5]
    names[rows] = "b"
    axes = plotting.mistakes(head, images, names, count=3).axes
    assert [ax.get_title().split()[:2] for ax in axes] == [["b", "$a"]] * 3
    plt.close("all")

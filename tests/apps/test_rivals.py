import numpy as np
import pytest
import torch
from helpers import close, stream
from sklearn.gaussian_process.kernels import RBF, Matern

from tkernel_torch._apps.experiments.rivals import kernels
from tkernel_torch._apps.experiments.rivals.eigenpro import EigenPro
from tkernel_torch._apps.experiments.rivals.falkon import falkon
from tkernel_torch._apps.experiments.rivals.kernel_sgd import KernelSGD
from tkernel_torch._apps.experiments.rivals.sparse_gp import sparse_gp


def data(n, d, seed=0):
    return map(torch.tensor, stream(n, d, seed=seed))


@pytest.mark.parametrize("d", [2, 6])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (kernels.gaussian(0.7), RBF(0.7)),
        (kernels.laplace(0.7), Matern(0.7, nu=0.5)),
        (kernels.matern(1.5, 0.7), Matern(0.7, nu=1.5)),
        (kernels.matern(2.5, 0.7), Matern(0.7, nu=2.5)),
    ],
    ids=range(4),
)
def test_radial_kernels_equal_scikit_learns(d, ours, theirs):
    x, _ = data(20, d)
    close(ours(x[:8], x[8:]), theirs(x[:8].numpy(), x[8:].numpy()))


@pytest.mark.parametrize("s", [1, 2])
def test_the_spline_kernel_equals_its_fourier_series(s):
    x, _ = data(9, 2)
    angles, k = np.arccos((x @ x.T).clamp(-1, 1).numpy()), np.arange(1.0, 50_000)
    close(kernels.spline(s)(x, x), np.cos(angles[..., None] * k) @ (2 * k) ** (-2 * s), 1e-5)


def test_kernel_sgd_equals_a_plain_loop():
    x, y = data(600, 4)
    gram, c, total = Matern(1, nu=1.5)(x.numpy()), np.zeros(600), np.zeros(600)
    for i in range(600):
        c[i] = 0.8 * (i + 1) ** -0.3 * (y[i, 0].item() - gram[i] @ c)
        total += c
    model = KernelSGD(kernels.matern(1.5, 1), 0.8, 0.3, dtype=torch.float64)
    for rows in (slice(1), slice(1, 600)):
        model.update(x[rows], y[rows])
    close(model(x)[:, 0], gram @ total / 601)


def test_falkon_reaches_the_direct_solution_in_twenty_steps():
    (x, y), kernel = data(3000, 2), kernels.spline(2)
    across, among = kernel(x, x[:100]), kernel(x[:100], x[:100])
    direct = (
        across
        @ torch.linalg.lstsq(
            across.T @ across + 1e-4 * 3000 * among, across.T @ y, driver="gelsd"
        ).solution
    )
    errors = [(falkon(x, y, kernel, 100, 1e-4, steps)(x) - direct).abs().max() for steps in (2, 20)]
    assert errors[1] < 1e-5 < errors[0]


def test_the_sparse_gp_tends_to_the_dense_one():
    (x, y), (at, _), kernel = data(300, 2), data(50, 2, seed=1), kernels.matern(2.5, 1)
    dense = kernel(at, x) @ torch.linalg.solve(kernel(x, x) + 0.01 * torch.eye(300), y)
    errors = [(sparse_gp(x, y, at, kernel, rho, 0.01) - dense).abs().max() for rho in (2, 10, 1000)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-4


def test_the_sparse_gp_survives_crowded_points():
    (x, y), (at, truth) = data(4000, 2), data(200, 2, seed=1)
    assert (sparse_gp(x, y, at, kernels.matern(2.5, 1), 6, 0.01) - truth).square().mean() < 0.015


def test_eigenpro_recovers_a_target_in_its_span_sooner_with_the_correction():
    (x, _), kernel = data(1500, 5), kernels.laplace(1)
    y = kernel(x, x[:100]) @ torch.randn(100, 2, dtype=torch.float64)

    def epochs(top):
        model = EigenPro(kernel, x[:100], x[:600], top, 2)
        for epoch in range(1, 200):
            model.update(x, y)
            if (model(x) - y).square().mean() < 1e-5 * y.square().mean():
                return epoch
        return epoch

    assert epochs(30) < epochs(0) < 199

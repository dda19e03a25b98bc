import numpy as np
import pytest
import torch
from helpers import close
from sklearn.decomposition import PCA

from tkernel_torch.maps import Normalize, Stereographic, Whiten


def test_stereographic_is_undone_by_the_stereographic_projection(device):
    x = torch.randn(50, 4, dtype=torch.float64, device=device)
    points = Stereographic(0.5)(x)
    close(points.norm(dim=1), torch.ones(50))
    close(points[:, :-1] / (1 + points[:, -1:]), 0.5 * x)


def test_extreme_magnitudes_still_reach_the_sphere():
    x = torch.tensor([[3e-30, 4e-30], [3e30, 4e30]])
    close(Normalize()(x), [[0.6, 0.8]] * 2, 1e-6)
    close(Stereographic()(x), [[0, 0, 1], [0, 0, -1]], 1e-6)


@pytest.mark.parametrize("size", [1e-3, 100])
def test_stereographic_warns_once_about_scale(size):
    onto = Stereographic()
    with pytest.warns(UserWarning, match="far from 1") as caught:
        onto(size * torch.randn(100, 3)), onto(size * torch.randn(100, 3))
    assert len(caught) == 1


@pytest.mark.parametrize("power", [0, 0.4, 1])
@pytest.mark.parametrize("rows", [12, 500])
def test_whiten_equals_scikit_learns_pca(device, power, rows):
    x = np.random.default_rng(0).normal(size=(rows, 20)) * np.arange(1, 21) + 50
    pca = PCA(6, svd_solver="full")
    expected = pca.fit_transform(x) / pca.explained_variance_ ** (power / 2)
    expected /= np.sqrt((expected**2).sum(1).mean())
    x = torch.tensor(x, device=device)
    close(Whiten(6, power).to(device).fit(x)(x).abs(), np.abs(expected))


@pytest.mark.parametrize("offset", [0, 1e4])
def test_whiten_drops_null_directions(offset):
    x = torch.cat([torch.randn(400, 3) @ torch.randn(3, 30) + offset, torch.full((400, 1), 1e9)], 1)
    whiten = Whiten(10, power=1).fit(x)
    assert whiten(x).shape == (400, 3)
    assert whiten(x + 0.1).abs().max() < 5
    assert Whiten().fit(x[:1])(x).abs().max() == 0


def test_bad_arguments():
    for call, message in [
        (lambda: Stereographic(0), "scale"),
        (lambda: Whiten(0), "n_components"),
        (lambda: Whiten(power=2), "power"),
        (lambda: Whiten()(torch.ones(1, 2)), "not been fitted"),
        (lambda: Whiten().fit(torch.ones(0, 2)), "no rows"),
        (lambda: Whiten().fit(torch.full((2, 2), torch.nan)), "NaN"),
        (lambda: Whiten().fit(torch.randn(9, 2))(torch.ones(1, 3)), "fitted on 2"),
        (lambda: Normalize()(torch.zeros(1, 2)), "zero vector"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

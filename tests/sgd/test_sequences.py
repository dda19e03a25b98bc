import copy

import numpy as np
import pytest
import torch
from helpers import close, fingerprint

from tkernel_torch import TruncatedSGD
from tkernel_torch._math.schedules import floor_level
from tkernel_torch.optim import TSGD

RNG = np.random.default_rng(0)
X = RNG.normal(size=(1500, 30)) / np.arange(1, 31)
Y = X @ RNG.normal(size=(30, 2)) + 0.1 * RNG.normal(size=(1500, 2))


def loop(level, gamma0, t, slope=lambda p, y: p - y):
    f, total, online = np.zeros((30, 2)), np.zeros((30, 2)), []
    for n, (x, y) in enumerate(zip(X, Y, strict=True), start=1):
        online.append(x @ f)
        f[: level(n)] -= gamma0 * n**-t * np.outer(x[: level(n)], slope(x @ f, y))
        total += f
    return np.array(online), f, total / (len(X) + 1)


def square_root(n):
    return int(np.sqrt(n))


@pytest.mark.parametrize(
    ("settings", "level"),
    [
        ({"theta": 0.5}, square_root),
        ({"level": 30}, lambda n: 30),
        ({"level": lambda n: n // 400}, lambda n: n // 400),
    ],
)
def test_equals_a_plain_loop_across_a_checkpoint(device, settings, level):
    online, last, mean = loop(level, 0.3, 0.1)
    first, second = (
        TruncatedSGD(None, 2, gamma0=0.3, t=0.1, device=device, dtype=torch.float64, **settings)
        for _ in range(2)
    )
    parts = [first.update(X[rows], Y[rows]) for rows in (slice(0), slice(1), slice(1, 300))]
    second.load_state_dict(first.state_dict())
    close(torch.cat([*parts, second.update(X[300:], Y[300:])]), online)
    close(second.coefficients(), mean)
    close(second(X, average=False), X @ last)


def test_a_tie_rounds_up():
    assert int(16384 ** (1 / 7)) == floor_level(16383, 1 / 7) == 3
    assert floor_level(16384, 1 / 7) == 4


def test_bad_input_loses_nothing():
    model = TruncatedSGD(30, 2)
    model.update(X, Y)
    before = fingerprint(model)
    for call, message in [
        (lambda: model.update(np.r_[X[1:], X[:1] * np.inf], Y), "Row 1499"),
        (lambda: model.update(X[:, :3], Y), "3 features"),
        (lambda: model.load_state_dict(TruncatedSGD(30, 1).state_dict()), "out_features=1"),
        (lambda: TruncatedSGD(theta=0.5, level=3), "only one"),
        (lambda: TSGD([torch.zeros(2)], lr=-1), "lr"),
        (lambda: TSGD([torch.zeros(2)], dim=1), "axis"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert fingerprint(model) == before


def test_the_optimiser_equals_a_plain_loop_on_another_convex_loss(device):
    _, last, mean = loop(square_root, 0.3, 0.1, lambda p, y: np.tanh(p - y))
    weight = torch.zeros(2, 30, dtype=torch.float64, device=device, requires_grad=True)
    optimiser = TSGD([weight], 0.3, theta=0.5, t=0.1)
    for n, (x, y) in enumerate(
        zip(torch.tensor(X, device=device), torch.tensor(Y, device=device), strict=True)
    ):
        if n == 700:
            state, optimiser = copy.deepcopy(optimiser.state_dict()), TSGD([weight])
            optimiser.load_state_dict(state)
        optimiser.zero_grad()
        (weight @ x - y).cosh().log().sum().backward()
        optimiser.step()
    close(weight.T, last)
    close(optimiser.averaged(weight).T, mean)


def test_the_optimisers_float32_mean_keeps_moving():
    weight = torch.ones(1, requires_grad=True)
    optimiser, weight.grad = TSGD([weight]), torch.zeros(1)
    optimiser.step()
    optimiser.state[weight]["step"] = 10**8
    weight.data += 1
    for _ in range(1000):
        optimiser.step()
    close(optimiser.averaged(weight), [1 + 1e-5], 2e-7)

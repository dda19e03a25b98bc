import numpy as np
import pytest
from helpers import close, exact, matches, stream
from oracle import Oracle
from scipy.special import expit, softmax

from tkernel_torch import TKernelSGD

SLOPES = {
    "logistic": ({}, lambda p, y: expit(p) - y, 4),
    "cross_entropy": ({}, lambda p, y: softmax(p) - y, 2),
    "huber": ({"huber_delta": 0.3}, lambda p, y: np.clip(p - y, -0.3, 0.3), 1),
}


@pytest.mark.parametrize("loss", SLOPES)
@pytest.mark.parametrize("cuts", [[], [1, 34, 35, 300]])
def test_each_loss_equals_its_own_loop(basis, device, loss, cuts):
    extra, slope, factor = SLOPES[loss]
    x, y = stream(400, 6, 3)
    y = y if loss == "huber" else np.eye(3)[y.argmax(1)]
    weight = np.arange(400) % 4 / 2
    oracle = Oracle(6, theta=0.7, slope=lambda p, y: factor * slope(p, y))
    model = exact(6, 3, theta=0.7, loss=loss, basis=basis, device=device, **extra)
    online = [model.update(x[i], y[i], weight[i]).cpu() for i in np.split(np.arange(400), cuts)]
    close(np.concatenate(online), oracle.update(x, y, weight))
    matches(model, oracle, x[:20])


def test_huber_halves_the_error_under_gross_outliers():
    x, _ = stream(21_000, 3)
    rng, truth = np.random.default_rng(0), np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2]
    y = (
        truth
        + 0.1 * rng.normal(size=len(x))
        + (rng.random(len(x)) < 0.1) * rng.normal(0, 20, len(x))
    )

    def error(loss):
        model = TKernelSGD(3, loss=loss).fit(x[1000:], y[1000:], progress=False)
        return np.sqrt(np.mean((model(x[:1000])[:, 0].numpy() - truth[:1000]) ** 2))

    assert error("huber") <= 0.5 * error("squared")


def test_targets_and_settings_must_suit_the_loss():
    x = stream(2, 3)[0]
    for call, message in [
        (lambda: TKernelSGD(loss="logistic").update(x, [1.0, -1.0]), "Row 1.*0/1"),
        (lambda: TKernelSGD(3, 2, loss="cross_entropy").update(x, np.ones((2, 2))), "sum 1"),
        (lambda: TKernelSGD(loss="cross_entropy"), "at least 2"),
        (lambda: TKernelSGD(huber_delta=2), 'loss="huber"'),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

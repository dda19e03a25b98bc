"""Every basis, on every device, against the one-sample loop in oracle.py."""

import numpy as np
import pytest
import torch
from helpers import agree, close, exact, fingerprint, matches, stream
from oracle import Oracle, paper_degree

from tkernel_torch import TKernelSGD
from tkernel_torch._math import products


def feed(model, x, y, cuts, weight=None):
    parts = np.split(np.arange(len(x)), cuts)
    return torch.cat(
        [model.update(x[i], y[i], None if weight is None else weight[i]) for i in parts]
    )


@pytest.mark.parametrize(("d", "theta"), [(2, 0.4), (3, 0.62), (7, 0.8), (33, 1.0)])
def test_equals_the_loop_however_the_stream_is_cut(basis, device, d, theta):
    x, y = stream(700, d, 3)
    settings = {"s": 0.6, "theta": theta, "gamma0": 0.4, "t": 0.1}
    oracle = Oracle(d, **settings)
    online = oracle.update(x, y)
    assert len(set(oracle.degrees)) >= 4
    for cuts in ([], [1, 2, 2, 35, 600, 699], range(1, 700), range(7, 700, 7)):
        model = exact(d, 3, basis=basis, device=device, **settings)
        close(feed(model, x, y, list(cuts)), online)
        matches(model, oracle, stream(20, d, seed=1)[0])


@pytest.mark.parametrize("seed", range(12))
def test_random_settings_equal_the_loop(basis, device, seed):
    rng = np.random.default_rng(seed)
    d, outputs, n = int(rng.integers(2, 12)), int(rng.integers(1, 5)), int(rng.integers(2, 300))
    settings = [
        {"degree": int(rng.integers(0, 5))},
        {"theta": rng.uniform(0.2, 0.5), "t": rng.uniform(0, 0.5)},
        {"degree": lambda n: 2 * (n // 110), "component_weights": lambda k: 0.3**k},
    ][seed % 3] | {"s": rng.uniform(0.51, 1.5)}
    x, y = stream(n, d, outputs, seed)
    weight = rng.uniform(0, 1.5, n) * (rng.random(n) < 0.7) if seed % 2 else None
    oracle, model = (
        Oracle(d, **settings),
        exact(None, outputs, basis=basis, device=device, **settings),
    )
    close(feed(model, x, y, np.sort(rng.integers(0, n, 6)), weight), oracle.update(x, y, weight))
    matches(model, oracle, x[:20])


def test_a_stream_of_many_blocks_and_both_levels_of_the_mean(basis, device):
    x, y = stream(2600, 12, 2)
    oracle, model = Oracle(12, degree=3), exact(12, 2, degree=3, basis=basis, device=device)
    close(feed(model, x, y, [1500, 1501, 2590]), oracle.update(x, y))
    matches(model, oracle, x[:10])


@pytest.mark.parametrize(("d", "degree", "outputs"), [(450, 1, 3), (28, 2, 700)])
def test_monomials_that_are_built_whole(device, d, degree, outputs):
    x, y = stream(500, d, outputs)
    oracle, model = Oracle(d, degree=degree), exact(d, outputs, degree=degree, device=device)
    assert type(model._engine.space.basis).__name__ == "WholeMonomials"
    close(feed(model, x, y, [490, 491, 495]), oracle.update(x, y))
    matches(model, oracle, x[:3])


@pytest.mark.parametrize("onednn", {False, torch.backends.mkldnn.is_available()})
def test_float32_products_of_either_library(monkeypatch, device, onednn):
    monkeypatch.setattr(products, "_ONEDNN", onednn)
    monkeypatch.setattr(products, "_LARGE", 2**16)
    x, y = stream(900, 150, 10)
    oracle, model = Oracle(150, degree=2), TKernelSGD(150, 10, degree=2, device=device)
    close(feed(model, x, y, [700, 828]), oracle.update(x, y), 2e-5)
    matches(model, oracle, x[:300], 2e-5)


def test_a_tie_in_the_degree_rule_stays_at_the_lower_degree():
    x, y = stream(244, 3)
    model = exact(3, theta=0.4)
    model.update(x[:243], y[:243])
    assert 243**0.4 > 9
    assert model.degree == paper_degree(3, 0.4, 243) == 2
    model.update(x[243:], y[243:])
    assert model.degree == 3


def test_restart_average_begins_at_the_current_iterate(basis):
    x, y = stream(120, 4)
    oracle, model = Oracle(4), exact(4, basis=basis)
    oracle.update(x, y)
    oracle.mean_from = 50
    model.update(x[:50], y[:50])
    model.restart_average()
    close(model(x), model(x, average=False))
    model.update(x[50:], y[50:])
    matches(model, oracle, x)


def test_an_added_output_is_one_whose_targets_were_zero(basis):
    x, _ = stream(200, 40)
    labels = np.r_[np.arange(100) % 2, np.arange(100) % 5]
    whole, grown = exact(40, 5, degree=2, basis=basis), exact(40, 2, degree=2, basis=basis)
    whole.update(x, np.eye(5)[labels])
    grown.update(x[:100], labels[:100])
    grown.add_outputs(3)
    grown.update(x[100:], labels[100:])
    agree(grown, whole, x)


def test_reset_gives_a_new_model(basis):
    x, y = stream(100, 3)
    used, new = exact(3, basis=basis), exact(3, basis=basis)
    used.update(x, -y)
    used.reset()
    agree(used, new, x)
    close(used.update(x, y), new.update(x, y), 0)
    agree(used, new, x)


def test_growth_stops_at_max_degree_or_max_bytes():
    x, y = stream(400, 5, 2)
    oracle = Oracle(5, degree=lambda n: min(paper_degree(5, 1, n), 2))
    oracle.update(x, y)
    capped, held = exact(5, 2, theta=1, max_degree=2), exact(5, 2, theta=1, max_bytes=8 * 2 * 21)
    capped.update(x, y)
    with pytest.warns(UserWarning, match="stays at 2.*896 bytes.*max_bytes") as caught:
        feed(held, x, y, [100, 200])
    assert len(caught) == 1
    matches(capped, oracle, x)
    matches(held, oracle, x)


def test_gradients_match_finite_differences(basis):
    from tkernel_torch.maps import Stereographic

    model = exact(4, 2, degree=3, basis=basis, input_map=Stereographic())
    model.update(*stream(50, 4, 2))
    assert torch.autograd.gradcheck(
        model, torch.randn(3, 4, dtype=torch.float64, requires_grad=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["monomial", "harmonic"])
def test_float32_holds_over_ten_million_samples(device, name):
    def part(n, offset=0.0):
        x = torch.nn.functional.normalize(torch.randn(n, 3, dtype=torch.float64))
        return x, torch.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.2 * torch.randn(n) + offset

    pair = [
        TKernelSGD(3, degree=5, basis=name, device=device, dtype=t)
        for t in (torch.float32, torch.float64)
    ]
    for _ in range(10):
        batch = part(10**6)
        for model in pair:
            model.update(*batch)
    probe = part(200)[0]
    agree(*pair, probe, 1e-4)

    before = [model(probe).double() for model in pair]
    x, y = part(2000, offset=1.0)
    for i in range(len(x)):
        pair[0].update(x[i : i + 1], y[i : i + 1])
    pair[1].update(x, y)
    single, double = (model(probe) - old for model, old in zip(pair, before, strict=True))
    assert double.min() > 1.5e-4
    close(single, double, 2e-6)


def test_single_steps_still_move_a_float32_mean_of_ten_million():
    x, y = stream(300, 3)
    pair = [TKernelSGD(3, degree=2, dtype=dtype) for dtype in (torch.float32, torch.float64)]
    for model in pair:
        model.update(x, y)
        model.restart_average()
        counts = {"steps": 10**7, "mean_count": 10**7, "settled_count": 10**7}
        model.load_state_dict(model.state_dict() | {k: torch.tensor(n) for k, n in counts.items()})
    before = [model(x).double() for model in pair]
    feed(pair[0], x, y + 1, range(1, 300))
    pair[1].update(x, y + 1)
    single, double = (model(x) - old for model, old in zip(pair, before, strict=True))
    assert double.mean() > 2e-5
    close(single, double, 2e-6)


@pytest.mark.parametrize(
    ("settings", "labels"),
    [
        ({"degree": 3}, True),
        ({"theta": 0.6, "t": 0.2}, False),
        ({"degree": 1, "gamma0": 0.3}, False),
    ],
)
def test_the_short_way_for_a_few_plain_rows(basis, settings, labels):
    x, y = stream(700, 5, 3)
    y = np.eye(3)[y.argmax(1)] if labels else y
    model, oracle = exact(5, 3, basis=basis, **settings), Oracle(5, **settings)
    given = torch.tensor(x), torch.tensor(y.argmax(1) if labels else y)
    cuts = [1] * 150 + [2, 17, 128, 1, 1, 129, 100, 100, 72]
    online = [model.update(*batch) for batch in zip(*(t.split(cuts) for t in given), strict=True)]
    close(torch.cat(online), oracle.update(x, y))
    matches(model, oracle, x)
    before = fingerprint(model)
    for bad in (
        (2 * given[0][:1], given[1][:1]),
        (given[0][:1], torch.tensor([3])),
        (given[0][:1] / 0, given[1][:1]),
    ):
        with pytest.raises(ValueError, match="Row 0"):
            model.update(*bad)
    assert fingerprint(model) == before

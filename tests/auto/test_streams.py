"""Streams that change, on small data. `benchmarks/streams.py` has them at full size."""

import copy
import logging
import pickle
import signal

import numpy as np
import pytest
import torch
from helpers import close, fingerprint
from problems import accuracy, bars, feed, problem

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch._auto.online import review, steps
from tkernel_torch.estimators import TKernelClassifier, TKernelRegressor
from tkernel_torch.maps import Patches

X, Y = problem(6000, width=8)
TEST = problem(1000, width=8, seed=1)
QUICK = {"effort": 0.02, "warmup": 1024, "settings": {"degree": 2, "step": 1.0, "epochs": 1}}
TURN = torch.linalg.qr(torch.randn(8, 8, generator=torch.Generator().manual_seed(1)))[0]
CHANGES = {
    "labels": lambda x, y: (x, (y + 1) % 4),
    "turned": lambda x, y: ((x - 3) @ TURN + 3, y),
    "larger": lambda x, y: (255 * x, y),
    "smaller": lambda x, y: (3 + (x - 3) / 100, y),
}


def changed(name, at=2300):
    later = CHANGES[name](X[at:], Y[at:])
    return torch.cat([X[:at], later[0]]), torch.cat([Y[:at], later[1]])


def in_turn(x, y):
    return x[y.argsort(stable=True)], y[y.argsort(stable=True)]


@pytest.mark.parametrize("memory", [0, 600])
@pytest.mark.parametrize("name", CHANGES)
def test_a_head_follows_a_change_and_says_so(name, memory, caplog, device):
    x, y = changed(name)
    head, new = (TKernelHead(4, memory=rows, device=device, **QUICK) for rows in (memory, 0))
    with caplog.at_level(logging.INFO, "tkernel_torch"):
        for batch in zip(x.split(500), y.split(500), strict=True):
            head.update(*batch)
            assert head.settings
    new.update(x[2300:], y[2300:])
    test = CHANGES[name](*TEST)
    assert accuracy(head, *test) > accuracy(new, *test) - (0.04 if memory else 0.025)
    assert head.samples_seen == 6000
    first = head.renewals[0]
    assert 2300 < first["sample"] <= 4096
    assert f"{first['sample']:,}: {first['reason']}" in caplog.messages[0]
    assert "renewed" in repr(head)


@pytest.mark.parametrize("task", ["multilabel", "regression"])
@pytest.mark.parametrize("start", ["update", "fit"])
def test_every_task_follows_however_it_began(task, start):
    z = X[:, :2] - X[:, :2].mean(0)
    y = z > 0 if task == "multilabel" else 100 * z
    head = TKernelHead(2, task=task, **QUICK)
    (head.update if start == "update" else head.fit)(X[:2000], y[:2000])
    head.update(X[2000:5000], y[2000:5000].flip(1))
    assert ((head(X[5000:]) > 0) == (z[5000:].flip(1) > 0)).float().mean() > 0.93
    assert head.renewals


def test_a_column_that_wakes_up():
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=(5000, 2)), rng.integers(2, size=5000) * (np.arange(5000) >= 700)]
    model = TKernelRegressor(effort=0.02, warmup=512).partial_fit(x[:4000], x[:4000] @ [1, -0.5, 4])
    assert model.score(x[4000:], x[4000:] @ [1, -0.5, 4]) > 0.95
    assert "renewed" in repr(model)


def test_a_column_that_runs_away_does_no_harm():
    x = np.c_[np.random.default_rng(0).normal(size=7000), np.arange(7000.0)]
    model = TKernelRegressor(warmup=512).partial_fit(x[:6900], x[:6900, 0])
    assert model.score(x[6900:], x[6900:, 0]) > 0.95


@pytest.mark.parametrize("size", [1000, 30])
def test_a_stream_fits_patches_and_follows_their_scale(size, tmp_path):
    (images, y), test = bars(3000), bars(500, 1)
    head = TKernelHead(3, input_map=(patches := Patches(8, 4, 2)), effort=0.1)
    for batch in zip(images[:1000].split(size), y[:1000].split(size), strict=True):
        head.update(*batch)
        if size < 1000:
            head.save(tmp_path / "head")
            head = TKernelHead.load(tmp_path / "head")
    assert head.input_map.fitted
    assert patches.fitted == (size == 1000)
    assert accuracy(head, *test) > 0.95
    head.update(255 * images[1000:].flatten(1), y[1000:])
    assert accuracy(head, 255 * test[0], test[1]) > 0.95


STREAMS = {
    "labels": (changed("labels", 1200), 0),
    "larger": (changed("larger", 1200), 0),
    "memory": (changed("labels", 1200), 300),
    "sorted": (in_turn(X[:3300], Y[:3300]), 300),
    "sorted, with draws": (in_turn(X[:3300], Y[:3300]), 0),
}


@pytest.mark.parametrize("name", STREAMS)
def test_neither_batches_nor_saving_change_what_is_learned(name, tmp_path):
    (x, y), memory = STREAMS[name]
    x, y, weight = x[:3300], y[:3300], (torch.arange(3300) % 17 > 0).double()
    whole, head = (TKernelHead(4, memory=memory, dtype=torch.float64, **QUICK) for _ in range(2))
    expected, parts = whole.update(x, y, weight), []
    for turn, rows in enumerate(torch.arange(3300).split([1, 2, 7, 290] * 11)):
        parts.append(head.update(x[rows], y[rows], weight[rows]))
        if turn % 8 == 3:
            head.save(tmp_path / "head", resumable=True)
            head = TKernelHead.load(tmp_path / "head")
        elif turn % 8 == 6:
            head = pickle.loads(pickle.dumps(head))
    assert head.renewals == whole.renewals
    assert head.samples_seen == whole.samples_seen == weight.sum()
    close(torch.cat(parts), expected, 1e-4)
    close(head(x), whole(x), 1e-4)


def test_ctrl_c_waits_for_the_end_of_a_review(monkeypatch):
    x, y = (part[:3000] for part in changed("larger", 1200))
    whole, head = (TKernelHead(4, dtype=torch.float64, **QUICK) for _ in range(2))
    whole.update(x, y)

    def interrupted(engine, **options):
        if engine.samples_seen > 1200:
            signal.raise_signal(signal.SIGINT)
        review.review(engine, **options)

    with monkeypatch.context() as patch:
        patch.setattr(steps, "review", interrupted)
        with pytest.raises(KeyboardInterrupt):
            head.update(x, y)
    head = copy.deepcopy(head)
    assert 1200 < head.samples_seen < 3000
    head.update(x[head.samples_seen :], y[head.samples_seen :])
    close(head(x), whole(x), 1e-6)


def test_a_memory_keeps_what_no_gaussian_describes():
    x, y = in_turn(X, Y)
    model = TKernelClassifier(effort=0.02, warmup=512, memory=1000)
    for rows in np.array_split(np.arange(6000), 30):
        model.partial_fit(x[rows], y[rows])
    assert model.score(*TEST) > 0.9


@pytest.mark.parametrize("cache", [True, False])
def test_fit_fills_the_memory_which_keeps_the_old_classes(cache):
    old, new = ((X[rows][:count], Y[rows][:count]) for rows, count in ((Y < 3, 300), (Y == 3, 600)))
    heads = [TKernelHead(3, memory=rows, **QUICK) for rows in (0, 150)]
    for head in heads:
        head.fit([old], cache=cache, generator=torch.Generator().manual_seed(0), progress=False)
    close(heads[0](X), heads[1](X), 1e-3)
    assert heads[1].state_dict()["replay_y"].bincount().tolist() == [50] * 3
    for head in heads:
        head.update(*new)
    assert heads[0].samples_seen == heads[1].samples_seen == 900
    assert accuracy(heads[1], *TEST) > 0.85


@pytest.mark.parametrize("memory", [0, 100])
def test_a_late_new_class_is_learned_whatever_the_cuts(memory):
    x, y = (torch.cat([part[Y < 3][:2400], part[:1200]]) for part in (X, Y))
    heads = [TKernelHead(memory=memory, dtype=torch.float64, **QUICK) for _ in range(2)]
    close(feed(heads[0], x, y, 3600), feed(heads[1], x, y, 70), 1e-4)
    assert accuracy(heads[0], TEST[0][TEST[1] == 3], 3) > 0.8


def test_the_memory_is_fair_and_balanced():
    y = torch.cat([torch.zeros(8000), torch.ones(50), torch.full((4000,), 2)]).long()
    x, kept = torch.stack([torch.arange(12_050.0), torch.randn(12_050)], 1), []
    for size in 700, 12_050:
        head = TKernelHead(3, memory=1050, input_map=torch.nn.Hardtanh(-5, 0), **QUICK)
        feed(head, x, y, size)
        kept.append(head.state_dict())
    rows, labels = kept[0]["replay_x"][:, 0], kept[0]["replay_y"]
    assert labels.bincount().tolist() == [500, 50, 500]
    assert torch.equal(y[rows.long()], labels)
    assert ((rows[labels == 0] // 2000).long().bincount() - 125).abs().max() < 35
    assert torch.equal(kept[0]["replay_keys"], kept[1]["replay_keys"])


def test_rows_are_scored_by_the_mean_that_the_window_began_with():
    head = TKernelHead(task="regression", dtype=torch.float64)
    head.update(X[:2048], X[:2048, 0].sin())
    before = copy.deepcopy(head)
    head.update(X[2048:2300], X[2048:2300, 0].sin())  # the window ends at 2,304
    errors = (before(X[2240:2300])[:, 0] - X[2240:2300, 0].sin()).abs() / before.gain
    close(head.state_dict()["profile_errors"][-60:, 0], errors, 1e-6)


@pytest.mark.parametrize("noise", ["normal", "heavy", "rare", "none"])
def test_steady_noise_brings_no_renewal(noise):
    x, draws = torch.randn(30_000, 3), torch.randn(30_000)
    draws = {"normal": draws, "heavy": draws.exp(), "rare": draws > 2.7, "none": draws / 1e4}[noise]
    head = TKernelHead(task="regression", **QUICK)
    head.update(x, x[:, 0] + draws)
    assert head.renewals == []
    head.update(x[:1000], draws[:1000].float() - 6 * x[:1000, 0])
    assert head.renewals != []


@pytest.mark.parametrize("rows", [30_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("task", ["multiclass", "regression"])
def test_a_steady_stream_is_never_renewed_and_its_state_stays_small(task, rows):
    x, y = problem(rows, width=8)
    head = TKernelHead(4, task=task, memory=100, **QUICK)
    head.update(x, y if task == "multiclass" else x[:, :4].sin())
    assert head.renewals == []
    assert head.model.samples_seen == rows
    assert sum(t.nbytes for t in head.state_dict().values()) < 250_000


def test_a_rare_class_does_not_cost_the_mean_its_weight():
    x = torch.randn(30_000, 4)
    head = TKernelHead(2, **QUICK)
    head.update(x, (x[:, 0] > 2.6).long())
    assert head.model._engine.space.averaged > 5000


@pytest.mark.parametrize("start", ["update", "fit"])
def test_a_slow_change_is_followed(start):
    x, angle = torch.randn(24_000, 6), torch.linspace(0, 2.5, 24_000)
    y = (x[:, 0] * angle.cos() + x[:, 1] * angle.sin() > 0).long()
    head, scores = TKernelHead(2, **QUICK), []
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        getattr(head, start)(x[:8000], y[:8000])
    for batch in zip(x[8000:].split(1000), y[8000:].split(1000), strict=True):
        scores.append(accuracy(head, *batch))
        head.update(*batch)
    assert np.mean(scores) > {"update": 0.89, "fit": 0.87}[start]


def test_a_stored_head_in_kernel_form_goes_on_learning():
    pinned = TKernelHead(4, effort=0.02, settings={"basis": "kernel", "degree": 2})
    head = TKernelHead(4, effort=0.02)
    head.load_state_dict(pinned.fit(X[:30], Y[:30], progress=False).state_dict())
    before = accuracy(head, *TEST)
    head.update(X[:1500], Y[:1500])
    assert accuracy(head, *TEST) > max(before, 0.85)


def test_the_plain_model_never_renews_itself():
    x = torch.nn.functional.normalize(X - 3)
    model = TKernelSGD(8, 4, degree=2)
    model.update(x, torch.cat([Y[:4500], (Y[4500:] + 1) % 4]))
    assert accuracy(model, x, Y) > 0.8


def test_an_impossible_memory_is_refused_at_once():
    head = TKernelHead(4, memory=10**12)
    before = fingerprint(head)
    for call in (head.update, head.fit):
        with pytest.raises(ValueError, match="memory=1,000,000,000,000 would take 64 TB"):
            call(X, Y)
    assert fingerprint(head) == before
    with pytest.raises(ValueError, match="memory must be at least 0"):
        TKernelHead(4, memory=-1)


def test_a_stream_has_settings_and_learns_from_its_first_row():
    head = TKernelHead(4, settings={"step": 0.9})
    head.update(X[:1], Y[:1])
    assert (head.settings["step"], head.trials) == (0.9, [])
    assert head.predict(X[:1]) == Y[0]
    settings = head.settings
    head.update(X[1:300], Y[1:300])
    assert head.settings == settings
    assert accuracy(head, *TEST) > 0.8
    assert TKernelHead(settings=settings).fit(X[:300], Y[:300]).settings == settings


@pytest.mark.parametrize("name", ["precise", "noisy", "classes", "wide"])
def test_a_steady_stream_loses_none_of_a_fits_accuracy(name):
    x = torch.randn(9000, 200 if name == "wide" else 4)
    clean = (2 * x[:, 0]).sin() + x[:, 1] * (x[:, 2] if name != "wide" else 1)
    y = clean + torch.randn(9000) * (name == "noisy")
    task, y = ("multiclass", (y > 0).long()) if name in ("classes", "wide") else ("regression", y)
    head = TKernelHead(task=task, effort=0.3).fit(x[:2000], y[:2000], progress=False)

    def error():
        if task == "multiclass":
            return 1 - accuracy(head, x[6000:], y[6000:])
        return (head(x[6000:])[:, 0] - clean[6000:]).square().mean()

    before = error()
    for rows in slice(2000, 2100), slice(2100, 2600), slice(2600, 6000):
        head.update(x[rows], y[rows])
        assert error() < 1.1 * before
    assert head.renewals == []


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("start", ["update", "fit"])
def test_a_head_that_is_saved_after_each_batch_follows_a_change(name, start, tmp_path):
    (x, y), head = changed(name), TKernelHead(effort=0.1)
    getattr(head, start)(x[:2300], y[:2300])
    for batch in zip(x[2300:].split(100), y[2300:].split(100), strict=True):
        head.update(*batch)
        head.save(tmp_path / "head")
        head = TKernelHead.load(tmp_path / "head")
    assert accuracy(head, *CHANGES[name](*TEST)) > 0.88


@pytest.mark.filterwarnings("ignore:1 of the 10 taught rows")
@pytest.mark.parametrize("way", ["update", "fit", "teach"])
@pytest.mark.parametrize("constant", [False, True])
def test_a_class_in_a_column_that_the_search_ignored_is_learned(way, constant):
    x = torch.randn(5000, 6)
    x[:, 3] *= not constant
    y = (x[:, 0] > 0).long()
    y[1000:][torch.rand(4000) < 0.3] = 2
    x[:, 3] += 6 * (y == 2)
    head = TKernelHead(effort=0.3).fit(x[:1000], y[:1000], progress=False)
    rows = (y == 2).nonzero()[:10, 0] if way == "teach" else slice(1000, 4000)
    getattr(head, way)(x[rows], y[rows])
    for tested in y[4000:] < 2, y[4000:] == 2:
        assert accuracy(head, x[4000:][tested], y[4000:][tested]) > (
            0.75 if way == "teach" else 0.85
        )


@pytest.mark.parametrize("place", [0, 1, 5, 40, 1000, slice(3, None, 50)])
@pytest.mark.parametrize("wild", [-9999, 1e20])
def test_wild_cells_do_not_set_a_columns_scale(place, wild):
    x, y = X[:3000].clone(), (X[:, 0] > 3).long()
    x[place, 0] = wild
    head = TKernelHead(2)
    head.update(x, y[:3000])
    assert accuracy(head, X[3000:], y[3000:]) > 0.95


def test_the_unit_of_the_weights_does_not_matter_and_may_change():
    heads, weight = (
        [TKernelHead(4, dtype=torch.float64) for _ in range(3)],
        0.5 + torch.rand(6000).double(),
    )
    for head, units in zip(heads, ((1, 1), (1e4, 1e4), (1e4, 1e-2)), strict=True):
        head.update(X[:200], Y[:200], units[0] * weight[:200])
        head.update(X[200:], Y[200:], units[1] * weight[200:])
    close(heads[0](X), heads[1](X), 1e-6)
    assert accuracy(heads[2], *TEST) > accuracy(heads[0], *TEST) - 0.015


@pytest.mark.parametrize("wild", [1e20, 3e38, -3e38])
@pytest.mark.parametrize("place", [0, 1, 6, 1000, 1400])
def test_a_stream_recovers_from_any_one_target(wild, place):
    y = 0.01 * X[:, 0]
    head = TKernelHead(1, task="regression", **QUICK | {"warmup": 512})
    head.update(X[:5000], y[:5000].index_fill(0, torch.tensor([place]), wild))
    assert (head(X[5000:])[:, 0] - y[5000:]).square().mean() < 0.05 * y.var()

"""Streams that change, on small data. `benchmarks/streams.py` has them at full size."""

import copy
import logging
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, fingerprint
from problems import accuracy, feed, problem

from tkernel_torch import TKernelHead, TKernelSGD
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
            assert head.settings or head.samples_seen < 1024
    new.update(x[2300:], y[2300:])
    test = CHANGES[name](*TEST)
    assert accuracy(head, *test) > accuracy(new, *test) - (0.04 if memory else 0.025)
    assert head.samples_seen == 6000
    first = head.renewals[0]
    assert 2300 < first["sample"] <= 4096
    assert f"{first['sample']:,}: {first['reason']}" in caplog.messages[0]
    assert "renewed" in repr(head)


@pytest.mark.parametrize("task", ["multilabel", "regression"])
@pytest.mark.parametrize("start", ["update", "fit", "version 1"])
def test_every_task_follows_however_it_began(task, start):
    z = X[:, :2] - X[:, :2].mean(0)
    y = z > 0 if task == "multilabel" else 100 * z
    head = TKernelHead(2, task=task, **QUICK)
    (head.update if start == "update" else head.fit)(X[:2000], y[:2000])
    if start == "version 1":  # it knew nothing of its errors or its inputs
        engine = head._engine
        engine.stream = engine.stream._replace(drift=stream.Stream.empty(X).drift)
    head.update(X[2000:5000], y[2000:5000].flip(1))
    assert ((head(X[5000:]) > 0) == (z[5000:].flip(1) > 0)).float().mean() > 0.93
    assert head.renewals


def test_a_column_that_wakes_up():
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=(5000, 2)), rng.integers(2, size=5000) * (np.arange(5000) >= 700)]
    model = TKernelRegressor(effort=0.02, warmup=512).partial_fit(x[:4000], x[:4000] @ [1, -0.5, 4])
    assert model.score(x[4000:], x[4000:] @ [1, -0.5, 4]) > 0.95
    assert "the inputs moved" in repr(model)
    assert model.renewals_[0]["action"] == "new model"


def test_a_column_that_runs_away_is_named_once():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"size": rng.normal(size=7000), "time": np.arange(7000.0)})
    with pytest.warns(UserWarning, match="cannot keep up with column 'time',") as caught:
        TKernelRegressor(effort=0.01, warmup=512).partial_fit(frame, frame["size"])
    assert len(caught) == 1


def test_a_renewal_refits_the_map_on_flat_rows_too():
    images, y = torch.randn(3000, 1, 6, 6), torch.arange(3000) % 2
    images[y == 1, :, :3] *= 4
    head = TKernelHead(2, input_map=(patches := Patches(2, 3, 2)), **QUICK | {"warmup": 512})
    head.update(images[:1000], y[:1000])
    before = patches.weight.clone()
    images = 255 * images + 9000  # the old filters can make nothing of these
    head.update(images[1000:].flatten(1), y[1000:])
    assert head.input_map is patches
    assert patches.weight.abs().mean() < before.abs().mean() / 100
    assert accuracy(head, images[:1000], y[:1000]) > 0.9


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
    assert head.renewals == whole.renewals != []
    assert head.samples_seen == whole.samples_seen == weight.sum()
    close(torch.cat(parts), expected, 1e-4)
    close(head(x), whole(x), 1e-4)


def test_ctrl_c_in_a_renewal_leaves_it_due(monkeypatch):
    x, y = (part[:3000] for part in changed("larger", 1200))
    whole, head = (TKernelHead(4, **QUICK) for _ in range(2))
    whole.update(x, y)
    with monkeypatch.context() as patch:
        patch.setattr(
            renewal, "challenge", lambda *_, **__: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        with pytest.raises(KeyboardInterrupt):
            head.update(x, y)
    head = copy.deepcopy(head)
    head.update(x[head.samples_seen :], y[head.samples_seen :])
    close(head(x), whole(x), 1e-3)


def test_a_memory_keeps_what_no_gaussian_describes():
    x, y = in_turn(X, Y)
    model = TKernelClassifier(effort=0.02, warmup=512, memory=1000)
    for rows in np.array_split(np.arange(6000), 30):
        model.partial_fit(x[rows], y[rows])
    assert model.score(*TEST) > 0.9


@pytest.mark.parametrize("cache", [True, False])
def test_fit_fills_the_memory_and_a_new_class_starts_the_replay(cache):
    old, new = ((X[rows][:count], Y[rows][:count]) for rows, count in ((Y < 3, 300), (Y == 3, 200)))
    heads = [TKernelHead(3, memory=rows, **QUICK) for rows in (0, 150)]
    for head in heads:
        head.fit([old], cache=cache, generator=torch.Generator().manual_seed(0), progress=False)
    close(heads[0](X), heads[1](X), 1e-3)
    assert heads[1].state_dict()["replay_y"].bincount().tolist() == [50] * 3
    for head in heads:
        head.update(*new)
    assert heads[0].samples_seen == heads[1].samples_seen == 500
    assert heads[1].model.samples_seen == 300 + 4 * 200
    assert accuracy(heads[1], *TEST) > 0.85


def test_a_late_new_class_starts_the_replay_whatever_the_cuts(monkeypatch):
    monkeypatch.setattr(stream, "_QUIET_STEPS", 512)  # so that windows grow
    x, y = (torch.cat([part[Y < 3][:2400], part[:600]]) for part in (X, Y))
    heads = [TKernelHead(4, memory=100, dtype=torch.float64, **QUICK) for _ in range(2)]
    close(feed(heads[0], x, y, 3000), feed(heads[1], x, y, 70), 1e-4)
    assert heads[0].model.samples_seen > 3000


def test_the_memory_is_fair_and_balanced():
    y = torch.cat([torch.zeros(8000), torch.ones(50), torch.full((4000,), 2)]).long()
    x, kept = torch.stack([torch.arange(12_050.0), torch.randn(12_050)], 1), []
    for size in 700, 12_050:
        head = TKernelHead(3, memory=1050, input_map=torch.nn.Hardtanh(-5, 0), **QUICK)
        with warnings.catch_warnings(action="ignore"):  # that the map leaves nothing to learn
            for batch in zip(x.split(size), y.split(size), strict=True):
                head.fit(*batch, progress=False)
        kept.append(head.state_dict())
    rows, labels = kept[0]["replay_x"][:, 0], kept[0]["replay_y"]
    assert labels.bincount().tolist() == [500, 50, 500]
    assert torch.equal(y[rows.long()], labels)
    assert ((rows[labels == 0] // 2000).long().bincount() - 125).abs().max() < 35
    assert torch.equal(kept[0]["replay_keys"], kept[1]["replay_keys"])


def test_window_scores_are_what_the_model_said_before_those_rows():
    head = TKernelHead(4, dtype=torch.float64, **QUICK)
    head.update(X[:1408], Y[:1408])
    twin, rows = copy.deepcopy(head), slice(1408, 1500)
    head.update(X[rows], Y[rows])
    early = copy.deepcopy(twin)
    engine, means = head._engine, []
    window, _ = score_window(engine.predictor, engine.stream.window, 92, held_out=True)
    close(window.last_values, twin.model(X[rows], average=False))
    window, _ = score_window(engine.predictor, engine.stream.window, 92)
    for row in torch.arange(1408, 1500).split(1):
        means.append(twin.model(X[row]))
        twin.update(X[row], Y[row])
    close(window.scores.values, torch.cat(means))
    close(early(X[:1], average=False), early.update(X[:1], Y[:1]))


@pytest.mark.parametrize("noise", ["normal", "heavy", "rare", "none"])
def test_steady_errors_raise_no_alarm_in_a_million_rows(noise):
    history, draws = ErrorHistory([]), torch.randn(2000, 128)
    draws = {"normal": draws, "heavy": draws.exp(), "rare": draws > 2.7, "none": draws / 1e4}[noise]
    for squares in draws.float().clamp(-3, 3).square():
        history = history.appended(squares)
        assert history.risen_from(1.0) is None
    assert history.appended(squares + 3).risen_from(1.0) is not None


@pytest.mark.parametrize("classes", [2, 10, 1000, 20_000])
def test_mixed_classes_never_seem_to_come_in_turn(classes):
    for shares in torch.ones(classes), 1 / torch.arange(1.0, classes + 1) ** 2:
        counts = torch.multinomial(shares, 256, True).bincount(minlength=classes)
        probes = torch.multinomial(shares, 300 * 128, True).view(-1, 128)
        come_in_turn = ClassCounts.of(counts.float()).seem_sorted
        assert not any(come_in_turn(labels) for labels in probes)
        assert come_in_turn(torch.full((128,), classes - 1))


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
    assert head.model._engine.space.averaged > 15_000


def test_a_slow_change_shortens_the_mean(monkeypatch):
    x, angle = torch.randn(24_000, 6), torch.linspace(0, 2.5, 24_000)
    y = (x[:, 0] * angle.cos() + x[:, 1] * angle.sin() > 0).long()

    def followed():
        # A metric would drop the second column, which only a renewal could bring back.
        plain = {"columns": "deviation", "power": 0.5, "scale": 1.0, "constant_weight": 1.0}
        head, scores = TKernelHead(2, **QUICK | {"settings": QUICK["settings"] | plain}), []
        with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
            head.update(x[:8000], y[:8000])
        for batch in zip(x[8000:].split(1000), y[8000:].split(1000), strict=True):
            scores.append(accuracy(head, *batch))
            head.update(*batch)
        return np.mean(scores)

    monkeypatch.setattr(
        errors, "_MIN_RISE_RATIO", 1e9
    )  # or renewals would stand in for a lighter mean
    ours = followed()
    monkeypatch.setattr(errors, "MAX_DISCOUNT", 0)
    assert ours > max(followed() + 0.03, 0.9)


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


def test_a_noisy_stream_takes_a_larger_step_than_its_trials_of_many_epochs():
    torch.manual_seed(0)
    x = torch.randn(1024, 6)
    y = (x[:, 0] + x[:, 1] * x[:, 2] + torch.randn(1024) > 0).long()
    head = TKernelHead(2, warmup=1024, effort=0.1)
    head.update(x, y)
    best = min(head.trials, key=lambda trial: trial["held_out_loss"])
    assert best["step"] < head.settings["step"] <= 1


@pytest.mark.parametrize("wild", [1e20, 3e38, -3e38])
@pytest.mark.parametrize("place", [1000, 1400])
def test_a_stream_recovers_from_any_one_target(wild, place):
    y = 0.01 * X[:, 0]
    head = TKernelHead(1, task="regression", **QUICK | {"warmup": 512})
    head.update(X[:5000], y[:5000].index_fill(0, torch.tensor([place]), wild))
    assert (head(X[5000:])[:, 0] - y[5000:]).square().mean() < 0.05 * y.var()

"""Ways in which a head could go wrong in silence, or without bound."""

import copy
import threading
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import close, fingerprint
from test_head import accuracy, problem
from test_patches import TEST_X as IMAGES
from test_patches import TEST_Y as BARS
from test_storing import beside
from torch import nn

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch._apps.cli import main
from tkernel_torch._auto.online import policy
from tkernel_torch._sgd.engine import Engine
from tkernel_torch.estimators import TKernelClassifier
from tkernel_torch.maps import Normalize, Patches

X, Y = problem(6000, width=8)
TEST = problem(3000, width=8, seed=1)
QUICK = {"effort": 0.02, "warmup": 512, "settings": {"degree": 2, "step": 1.0, "epochs": 1}}


def fit(head, *data, **options):
    return head.fit(*data, progress=False, **options)


@pytest.mark.parametrize("other", ["built before", "built after", "a plain model"])
@pytest.mark.parametrize("change", ["fit", "reset", "load"])
def test_a_head_never_changes_a_map_that_another_model_uses(other, change):
    patches = Patches(6, grid=2)
    first, second = (TKernelHead(3, input_map=patches, effort=0.01) for _ in range(2))
    fit(first, IMAGES, BARS)
    assert patches.fitted
    assert first.input_map is patches
    user, changer = first, second
    if other == "built after":
        user, changer = fit(TKernelHead(3, input_map=patches, effort=0.01), IMAGES, BARS), first
    elif other == "a plain model":
        user, changer = (
            TKernelSGD(None, 3, degree=1, input_map=nn.Sequential(patches, Normalize())),
            first,
        )
        fit(user, IMAGES, BARS)
    before, expected = fingerprint(patches), user(IMAGES)
    changer.reset()
    if change == "fit":
        assert accuracy(fit(changer, 9 - 200 * IMAGES, BARS), 9 - 200 * IMAGES, BARS) > 0.9
        assert changer.input_map.fitted
    elif change == "load":
        donor = TKernelHead(3, input_map=Patches(6, grid=2), effort=0.01)
        changer.load_state_dict(fit(donor, 50 * IMAGES, BARS).state_dict())
    assert fingerprint(patches) == before
    close(user(IMAGES), expected, 0)


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm1d(8)

    def features(self, x):
        return nn.functional.dropout(self.norm(x), 0.9, self.training)

    def forward(self, x):
        return self.features(x)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda net: net.features,
        lambda net: lambda v: net(v),
        lambda net: lambda v: net.features(v),
        lambda net: partial(Net.features, net),
        lambda net: partial(lambda hidden, v: hidden[0].net(v), [SimpleNamespace(net=net)]),
    ],
)
def test_modules_that_a_callable_backbone_reaches_run_in_eval_mode(wrap):
    net = Net()
    before = fingerprint(net)
    head = fit(TKernelHead(4, **QUICK), X[:1000], Y[:1000], backbone=wrap(net))
    assert fingerprint(net) == before
    assert all(module.training for module in net.modules())
    assert not nn.modules.module._global_forward_pre_hooks
    assert accuracy(nn.Sequential(net.eval(), head), *TEST) > 0.85


def confidence(head, x):
    return head.predict_proba(x).amax(1).mean().item()


def noisy(y, seed):
    flipped = torch.rand(len(y), generator=torch.Generator().manual_seed(seed)) < 0.4
    return torch.where(flipped, torch.arange(len(y)) % 4, y)


@pytest.mark.parametrize("cache", [True, False])
@pytest.mark.parametrize("change", ["a class was rare", "noisier", "cleaner"])
def test_a_further_fit_calibrates_anew(change, cache):
    (x, y), later, truth = (X[:3000], Y[:3000]), Y[3000:], TEST[1]
    if change == "a class was rare":
        kept = (y > 0) | (torch.arange(3000) % 40 == 0)
        x, y = x[kept], y[kept]
    elif change == "noisier":
        later, truth = noisy(later, 0), noisy(truth, 1)
    else:
        y = noisy(y, 0)
    head = fit(TKernelHead(4, **QUICK), x, y)
    fit(head, [(X[3000:], later)], epochs=3, cache=cache)
    assert accuracy(head, TEST[0], truth) > accuracy(head.model, TEST[0], truth) - 0.01
    assert confidence(head, TEST[0]) == pytest.approx(accuracy(head, TEST[0], truth), abs=0.06)


def test_a_further_fit_on_rows_that_it_knows_by_heart_gains_no_confidence():
    settings = {"degree": 6, "step": 1.0, "basis": "kernel", "epochs": 8, "loss": "squared"}
    head = fit(TKernelHead(4, effort=0.05, settings=settings), X[:400], noisy(Y[:400], 0))
    gain = head.gain.clone()
    close(fit(head, X[:400], noisy(Y[:400], 0)).gain, gain, 0)


@pytest.mark.parametrize("first", [False, True])
def test_a_loader_that_is_read_anew_counts_its_classes(first):
    head = TKernelHead(3, memory=100, **QUICK)
    early = X[Y < 3][:500], Y[Y < 3][:500]
    fit(head, *early) if not first else None
    fit(head, [early, (X[:2000], Y[:2000])], cache=False)
    steps = head.model.samples_seen
    head.update(X[3000:3400], Y[3000:3400])
    assert head.model.samples_seen == steps + 400  # nothing is replayed


@pytest.mark.parametrize(("step", "weight", "factor"), [(1.5, 2, 1.9 / 1.5), (0.03, 10, 10)])
@pytest.mark.parametrize("rows", [1, 300])
def test_weights_scale_a_step_until_it_would_overshoot(step, weight, factor, rows):
    settings = {"degree": 2, "step": step, "epochs": 1, "loss": "squared"}
    head = fit(
        TKernelHead(4, effort=0.02, settings=settings, dtype=torch.float64), X[:500], Y[:500]
    )
    model, x, y = copy.deepcopy(head.model), X[500 : 500 + rows], Y[500 : 500 + rows]
    head.update(x, y, torch.full((rows,), weight))
    model.update(x, y, torch.full((rows,), factor, dtype=torch.float64))
    close(head.model(X, average=False), model(X, average=False))


@pytest.mark.parametrize("method", ["fit", "update"])
def test_one_huge_weight_leaves_the_other_rows_their_steps(method):
    head, weight = TKernelHead(4, **QUICK), torch.ones(5001).index_fill_(0, torch.tensor([7]), 1e4)
    getattr(head, method)(X[:5001], Y[:5001], weight=weight)
    assert accuracy(head, *TEST) > accuracy(fit(TKernelHead(4, **QUICK), X, Y), *TEST) - 0.015


def test_weights_that_leave_few_rows_warn():
    weight = torch.where(torch.arange(6000) % 300 == 0, 1e6, 1.0)
    with pytest.warns(UserWarning, match="6,000 rows count as about 20"):
        fit(TKernelHead(1, task="regression", **QUICK), X, X[:, 0], weight=weight)


@pytest.mark.filterwarnings(
    "error::pytest.PytestUnhandledThreadExceptionWarning", "ignore:The best"
)
def test_forward_in_another_thread_sees_only_whole_heads():
    """Each answer must be one that the head gave between two calls."""
    settings = {"degree": 1, "step": 1.0, "epochs": 1, "loss": "squared"}
    head = TKernelHead(3, input_map=Patches(3, 3, 2), effort=0.005, warmup=64, settings=settings)
    head.update(IMAGES[:64], BARS[:64].masked_fill(torch.arange(64) % 16 > 0, 0))
    probe, answers = IMAGES[:200], []
    whole, done = [head(probe)], threading.Event()

    def learn():
        for turn in range(12):
            if turn % 3 == 0:
                head.reset()
                whole.append(head(probe))
                fit(head, (1 + turn) * IMAGES, BARS.masked_fill(torch.arange(300) % 9 > 0, 0))
            else:
                head.add_outputs(1)
            whole.append(head(probe))
        done.set()

    with torch.no_grad():
        beside([learn], lambda: answers.append(head(probe)))
    assert done.is_set()
    for answer in answers:
        assert any(w.shape == answer.shape and torch.allclose(w, answer, atol=1e-3) for w in whole)


def test_alarms_do_not_put_off_the_end_of_a_kernel_form(monkeypatch):
    monkeypatch.setattr(policy, "_KERNEL_FORM_ROWS", 3500)
    monkeypatch.setattr(policy, "_MOST_WARMUPS", 1)
    pinned = TKernelHead(4, effort=0.02, settings={"basis": "kernel", "degree": 2, "epochs": 1})
    head = TKernelHead(4, effort=0.02, warmup=2048)
    head.load_state_dict(fit(pinned, X[:600], Y[:600]).state_dict())
    x, y = problem(7200, width=8, seed=2)
    bursts = torch.arange(7200) % 2048 // 128 == 7
    head.update(x, torch.where(bursts, torch.arange(7200) % 4, y))
    assert head.model.basis != "kernel"


@pytest.mark.parametrize("basis", ["monomial", "kernel"])
def test_each_epochs_order_is_drawn_when_it_is_needed(basis, monkeypatch):
    calls, randperm, take_span = [], torch.randperm, Engine.take_span

    def counted(function, *arguments, **options):
        calls.append(function)
        if len(calls) == 60:
            raise KeyboardInterrupt
        return function(*arguments, **options)

    monkeypatch.setattr(torch, "randperm", partial(counted, randperm))
    monkeypatch.setattr(Engine, "take_span", lambda *a: counted(take_span, *a))
    with pytest.raises(KeyboardInterrupt):
        fit(TKernelHead(4, effort=0.02, settings={"basis": basis}), X[:600], Y[:600], 10**7)
    assert calls.count(take_span) >= 25


@pytest.mark.parametrize("wild", [1e20, 3e38, -3e38])
@pytest.mark.parametrize("place", [1000, 1400])
def test_a_stream_recovers_from_any_one_target(wild, place):
    y = 0.01 * X[:, 0]
    head = TKernelHead(1, task="regression", **QUICK)
    with pytest.warns(UserWarning, match="A target lies"):
        head.update(X[:5000], y[:5000].index_fill(0, torch.tensor([place]), wild))
    assert (head(X[5000:])[:, 0] - y[5000:]).square().mean() < 0.05 * y.var()


def test_clip_does_nothing_to_classes():
    heads = [TKernelHead(4, effort=0.02, settings=QUICK["settings"] | {"clip": c}) for c in (0, 3)]
    close(
        *(fit(h, X[:300], Y[:300], generator=torch.Generator().manual_seed(0))(X) for h in heads), 0
    )


@pytest.mark.parametrize("case", ["anew", "map", "map, streamed", "plain model"])
def test_an_error_counts_rows_as_the_caller_does(case, monkeypatch):
    class Root(nn.Module):
        def forward(self, x):
            return (x + 50).sqrt()

    x, y = problem(10_000, width=8)
    x[9995, 0] = -100 if "map" in case else torch.nan
    head = TKernelHead(4, input_map=Root() if "map" in case else None, **QUICK)
    monkeypatch.setattr("tkernel_torch._data.batch._CHUNK_BYTES", 2**14)
    loader = list(zip(x.split(100), y.split(100), strict=True))
    calls = {
        "anew": lambda: fit(head, loader, cache=False),
        "map": lambda: fit(head, x, y),
        "map, streamed": lambda: head.update(x, y),
        "plain model": lambda: fit(TKernelSGD(8, 4, degree=1, input_map=Normalize()), loader),
    }
    with pytest.raises(ValueError, match="Row 9995 "):
        calls[case]()


def test_a_heads_errors_advise_only_what_a_head_takes():
    large = TKernelHead(3, settings={"degree": 9, "components": 200, "basis": "monomial"})
    spoilt = fit(TKernelHead(4, validate=False, **QUICK), X[:300], Y[:300])
    spoilt.update(X[:1] * torch.nan, Y[:1])
    for call in (
        lambda: large.update(torch.randn(9, 200), Y[:9] % 3),
        lambda: spoilt.add_outputs(10**9),
        lambda: spoilt.update(X[:600], Y[:600]),
        lambda: spoilt.save("never written"),
        spoilt.freeze,
    ):
        with pytest.raises((ValueError, RuntimeError), match=r"settings|reset") as caught:
            call()
        assert not {"gamma0", "max_bytes"} & set(str(caught.value).replace("=", " ").split())


def test_partial_fit_refuses_a_bad_random_state():
    with pytest.raises(ValueError, match="junk"):
        TKernelClassifier(random_state="junk").partial_fit(np.eye(3), [0, 1, 2])


def test_the_command_refuses_files_that_it_would_lose(tmp_path, capsys):
    assert main(["train", "digits", f"--save={tmp_path}/a.png", f"--plot={tmp_path}/./a.png"]) == 1
    assert "same file" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main(["train", "digits", f"--save={tmp_path}/{'a' * 300}"])
    assert "too long" in capsys.readouterr().err

"""A head changes nothing that it shares: maps, backbones, and what other threads see."""

import threading
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from helpers import beside, close, fingerprint
from problems import QUICK, accuracy, bars, fit, problem
from torch import nn

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch.maps import Normalize, Patches

X, Y = problem(6000, width=8)
TEST = problem(3000, width=8, seed=1)
IMAGES, BARS = bars(300, 1)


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


@pytest.mark.filterwarnings(
    "error::pytest.PytestUnhandledThreadExceptionWarning", "ignore:The best"
)
def test_forward_in_another_thread_sees_only_whole_heads():
    """Each answer must be one that the head gave between two calls."""
    settings = {"degree": 1, "step": 1.0, "epochs": 1, "loss": "squared"}
    options = {"effort": 0.005, "warmup": 64, "validate": False}  # the scale changes on purpose
    head = TKernelHead(3, input_map=Patches(3, 3, 2), settings=settings, **options)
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

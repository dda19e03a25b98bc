"""How `head.fit` reads a loader."""

import sys

import pytest
import torch
from helpers import fingerprint, in_a_new_process
from problems import accuracy
from torch import nn

from tkernel_torch import TKernelHead
from tkernel_torch._auto import fitting
from tkernel_torch._torch import memory

CENTRES = torch.randn(4, 6, generator=torch.Generator().manual_seed(0))


def rows(n, noise=0.5):
    y = torch.randint(4, (n,))
    return CENTRES[y] + noise * torch.randn(n, 6), y


class Loader:
    def __init__(self, x, y, change=lambda x, epoch: x):
        self.x, self.y, self.change, self.reads = x, y, change, 0

    def __iter__(self):
        self.reads += 1
        for x, y in zip(self.x.split(100), self.y.split(100), strict=True):
            yield self.change(x, self.reads), y


def fit(data, head=None, **options):
    return (head or TKernelHead(4, effort=0.001)).fit(data, progress=False, **options)


@pytest.fixture
def _small_buffers(monkeypatch):
    monkeypatch.setattr(fitting, "_GROUP_ROWS", (200, 200))


@pytest.mark.usefixtures("_small_buffers")
@pytest.mark.parametrize(
    ("options", "reads"),
    [
        ({}, 1),
        ({"epochs": 3}, 3),
        ({"epochs": 3, "cache": True}, 1),
        ({"epochs": 3, "backbone": nn.Identity()}, 1),
        ({"epochs": 3, "backbone": nn.Identity(), "cache": False}, 3),
    ],
)
def test_reads_and_steps(device, options, reads):
    loader = Loader(*rows(1500))
    head = fit(loader, TKernelHead(2, effort=0.001, device=device), **options)
    steps = 1500 * head.settings["epochs"]
    assert (loader.reads, head.samples_seen, head.out_features) == (reads, steps, 4)
    fit(loader, head, **options)
    assert (loader.reads, head.samples_seen) == (2 * reads, 2 * steps)
    assert accuracy(head, *rows(500)) > 0.9


def test_each_epochs_draw_is_learned():
    def loader():
        return Loader(*data, lambda x, epoch: x * (-1) ** epoch)

    data, (x, y) = rows(600), rows(500)
    anew, cached = fit(loader(), epochs=6), fit(loader(), epochs=6, cache=True)
    assert accuracy(anew, x, y) > accuracy(cached, x, y) + 0.3


@pytest.mark.parametrize("kind", [lambda loader: loader, iter])
def test_rows_sorted_by_class_are_reshuffled(kind):
    x, y = rows(2000)
    head = fit(kind(Loader(x[y.argsort()], y.sort().values)), epochs=2)
    assert head.samples_seen == 4000
    assert accuracy(head, *rows(500)) > 0.95


@pytest.mark.usefixtures("_small_buffers")
def test_without_a_cache_a_sorted_loader_is_refused_and_an_iterator_has_one_epoch():
    x, y = rows(3000)
    with pytest.raises(ValueError, match="Shuffle the loader"):
        fit(Loader(x[y.argsort()], y.sort().values), epochs=2, cache=False)
    assert fit(iter(Loader(x, y)), cache=False).samples_seen == 3000
    with pytest.raises(ValueError, match="only one epoch"):
        fit(iter(Loader(x, y)), epochs=2, cache=False)


@pytest.mark.usefixtures("_small_buffers")
def test_features_that_do_not_fit_are_read_anew(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 50_000)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    loader = Loader(*rows(3000))
    head = fit(loader, epochs=2, backbone=nn.Identity())
    assert (loader.reads, head.samples_seen) == (2, 6000)


@pytest.mark.parametrize("cache", [None, False])
def test_logits_are_calibrated(cache):
    head, (x, y) = fit(Loader(*rows(8000, 1.5)), epochs=3, cache=cache), rows(8000, 1.5)
    assert head.predict_proba(x).amax(1).mean().item() == pytest.approx(
        accuracy(head, x, y), abs=0.04
    )


@pytest.mark.parametrize("trained", [False, True])
def test_a_bad_later_epoch_loses_nothing(trained):
    head = fit(Loader(*rows(300))) if trained else TKernelHead(4, effort=0.001)
    before = fingerprint(head)
    with pytest.raises(ValueError, match="NaN"):
        fit(Loader(*rows(300), lambda x, epoch: x / (epoch < 3)), head, epochs=3)
    assert fingerprint(head) == before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_without_a_cache_memory_does_not_grow_with_the_rows():
    code = """
        import sys, torch
        from tkernel_torch import TKernelHead
        batches = (torch.randn(500, 512) for _ in range(int(sys.argv[1])))
        loader = ((x, (x[:, 0] > 0).long()) for x in batches)
        TKernelHead(2, effort=0.1).fit(loader, cache=False, progress=False)
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    """
    few, many = (int(in_a_new_process(code, batches)) for batches in (60, 600))
    assert many < 1.2 * few

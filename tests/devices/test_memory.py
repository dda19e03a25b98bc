"""Which memory a request is checked against."""

from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch

from tkernel_torch.__main__ import main
from tkernel_torch._apps import datasets
from tkernel_torch._torch.memory import cgroup_limits, fits, require_memory
from tkernel_torch.maps import Patches


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes"),
        ("0::/", "memory.max"),
    ],
)
def test_the_limit_of_a_job_is_found(tmp_path, line, file):
    texts = {"proc/self/cgroup": line, "sys/fs/cgroup/slurm/memory.max": "max"}
    for name, text in (texts | {f"sys/fs/cgroup/{file}": "4096\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_limits(tmp_path)) == [4096]


def test_a_request_for_a_card_is_checked_against_the_card(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (0, device))
    require_memory(10**14, "It", "", SimpleNamespace(is_cuda=True, device=10**15))
    with pytest.raises(ValueError, match="only 300 MB"):
        require_memory(10**9, "It", "", SimpleNamespace(is_cuda=True, device=3 * 10**8))


def test_a_full_card_gets_a_message(monkeypatch, capsys):
    def load(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(datasets, "load", load)
    assert main(["train"]) == 1
    assert "--device cpu" in capsys.readouterr().err


def test_traced_patches_use_no_convolution():
    x = torch.rand(20, 1, 8, 8)
    assert "conv" not in str(torch.export.export(Patches(4, layers=2).fit(x), (x,)).graph)


def test_what_pytorch_has_cached_on_a_card_is_free():
    card = SimpleNamespace(is_cpu=False, is_cuda=True, device=0)
    for allocated, room in (0, True), (22e9, False):
        with patch.multiple(
            torch.cuda,
            is_available=lambda: True,
            mem_get_info=lambda _: (1e9, 24e9),
            memory_reserved=lambda _: 22e9,
            memory_allocated=lambda _, allocated=allocated: allocated,
        ):
            assert fits(1e9, 0.25, card) == room

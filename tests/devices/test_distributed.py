import os
import subprocess
import sys

import pytest
import torch
from helpers import LOOPBACK, ROOT

from tkernel_torch import TKernelSGD
from tkernel_torch.distributed import gather_batch, shard


@pytest.mark.parametrize("world", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_gloo_ranks(world, tmp_path):
    command = [sys.executable, ROOT / "tests/ranks.py"]
    ranks = [
        subprocess.Popen([*command, str(r), str(world), tmp_path], env=os.environ | LOOPBACK)
        for r in range(world)
    ]
    try:
        assert [rank.wait(240) for rank in ranks] == [0] * world
    finally:
        for rank in ranks:
            rank.kill()


def test_without_a_process_group():
    with pytest.raises(RuntimeError, match="torchrun"):
        shard(TKernelSGD(3))
    (x,) = gather_batch(torch.ones(2, requires_grad=True))
    assert (x.tolist(), x.requires_grad) == ([1, 1], False)

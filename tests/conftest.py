import os
import signal

import pytest
import torch
from helpers import DEVICES

from tkernel_torch._bases import BASES, monomial
from tkernel_torch._sgd import pending

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers, and what they start, share the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


@pytest.fixture(params=[*BASES, "tiled"])
def basis(request, monkeypatch):
    """Each basis, and the monomials again with the tiles and delayed steps of large models."""
    if request.param != "tiled":
        return request.param
    monkeypatch.setattr(monomial, "_DENSE_SIZE", 6)
    monkeypatch.setattr(pending, "_LEAST_COEFFICIENTS", 0)
    return "monomial"


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_works():
    """A run in the background inherits an ignored Ctrl-C."""
    signal.signal(signal.SIGINT, signal.default_int_handler)

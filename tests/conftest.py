import pytest
import torch
from helpers import DEVICES

from tkernel_torch._bases import BASES


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


@pytest.fixture(params=list(BASES))
def basis(request):
    return request.param


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)

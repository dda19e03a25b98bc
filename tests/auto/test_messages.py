"""What errors say, and that they lose nothing."""

import pytest
import torch
from problems import QUICK, fit, problem
from torch import nn

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch.maps import Normalize

X, Y = problem(6000, width=8)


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


def test_a_heads_errors_name_a_remedy_that_a_head_has():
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
        with pytest.raises((ValueError, RuntimeError), match=r"settings|reset"):
            call()

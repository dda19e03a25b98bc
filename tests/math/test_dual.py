"""Epochs on a known Gram matrix equal single steps in a plain loop."""

import pytest
import torch
from helpers import close, stream

from tkernel_torch._math import dual
from tkernel_torch._math.kernel import Kernel
from tkernel_torch._math.losses import LOSSES


@pytest.mark.parametrize("name", LOSSES)
def test_each_stage_gives_the_mean_of_its_iterates(name, monkeypatch):
    monkeypatch.setattr(dual, "_GRAM_NUMBERS", 500)
    x, y = map(torch.tensor, stream(120, 4, 3))
    x, y, loss = x.view(2, 60, 4), (5 * y).softmax(1).view(2, 60, 3), LOSSES[name]()
    kernel, stages = Kernel.of(4, (1.0, 0.2, 0.05)), [1, 0, 2, 3]
    gamma = (0.2 + 1.5 * torch.rand(2, 60, 1, dtype=torch.float64)) / kernel.peak
    gram = dual.gram_matrices(kernel, x) + torch.full((60, 60), torch.nan).triu(1)
    found = list(dual.averaged_coefficients(gram, kernel.peak, y, gamma, loss, stages))
    for fold in range(2):
        whole, c, done = kernel(x[fold] @ x[fold].T), torch.zeros_like(y[0]), 0
        for epochs, means in zip(stages, found, strict=True):
            iterates = [c.clone()]
            for epoch in range(done, done := done + epochs):
                for i in range(60)[:: -1 if name == "squared" and epoch % 2 else 1]:
                    c[i] += gamma[fold, i] * loss.residual(whole[i] @ c, y[fold, i])
                    iterates.append(c.clone())
            close(means[fold], torch.stack(iterates).mean(0))

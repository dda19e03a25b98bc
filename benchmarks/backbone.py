"""A small CNN trained through the head with no refit, against `nn.Linear`, on Fashion-MNIST.

python benchmarks/backbone.py

Three epochs on 20,000 images, as in examples/train_backbone.py. Figures are means of three seeds.
"""

import numpy as np
import torch
from common import accuracy, describe_machine, report
from torch import nn

from tkernel_torch import TKernelHead
from tkernel_torch._apps.datasets import load


def trained(data, last, make_head, temperature, seed):
    torch.manual_seed(seed)
    backbone = nn.Sequential(
        *(nn.Conv2d(1, 16, 5, 2, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, 64), last()),
    )
    net = nn.Sequential(backbone, head := make_head())
    optimiser = torch.optim.AdamW(net.parameters(), 1e-3)
    for _ in range(3):
        for rows in torch.randperm(20_000).split(128):
            features, y = backbone(data.train_x[rows].view(-1, 1, 28, 28)), data.train_y[rows]
            loss = nn.functional.cross_entropy(head(features) / temperature, y)
            if isinstance(head, TKernelHead):
                head.update(features, y)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
    with torch.no_grad():
        return accuracy(net.eval()(data.test_x.view(-1, 1, 28, 28)).argmax(1), data.test_y)


if __name__ == "__main__":
    describe_machine()
    data = load("fashion")
    for name, last in {"batch norm": lambda: nn.BatchNorm1d(64), "ReLU": nn.ReLU}.items():

        def score(make_head, temperature, last=last):
            return np.mean([trained(data, last, make_head, temperature, seed) for seed in range(3)])

        linear = score(lambda: nn.Linear(64, 10), 1)
        for temperature in (1, 2)[: 1 + (name == "batch norm")]:
            what = f"ending in {name}, logits / {temperature}: the head, against nn.Linear"
            report(what, score(lambda: TKernelHead(10), temperature), ".2%", least=linear)

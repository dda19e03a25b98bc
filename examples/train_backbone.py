"""Train a small CNN that ends in TKernelLayer, beside nn.Linear in the same loop.

python examples/train_backbone.py [data folder] [training images]
"""

import os
import sys

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import FashionMNIST

from tkernel_torch import TKernelLayer

root = sys.argv[1] if len(sys.argv) > 1 else os.environ.get("TKERNEL_DATA", "data")
count = int(sys.argv[2]) if len(sys.argv) > 2 else 20_000
device = "cuda" if torch.cuda.is_available() else "cpu"
train, test = (FashionMNIST(root, part, download=True) for part in (True, False))
loader = DataLoader(
    TensorDataset(train.data[:count, None] / 255, train.targets[:count]), 128, shuffle=True
)


def run(last_layer):
    torch.manual_seed(0)
    backbone = nn.Sequential(
        *(nn.Conv2d(1, 16, 5, 2, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.BatchNorm1d(64)),
    )
    net = nn.Sequential(backbone, last_layer(64, 10)).to(device)
    optimiser = torch.optim.AdamW(net.parameters(), 1e-3)
    for _ in range(3):
        for x, y in loader:
            loss = nn.functional.cross_entropy(net(x.to(device)), y.to(device))
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
    with torch.no_grad():
        guesses = [net.eval()(x.to(device) / 255).argmax(1) for x in test.data[:, None].split(500)]
    return (torch.cat(guesses).cpu() == test.targets).float().mean()


for last_layer in nn.Linear, TKernelLayer:
    print(f"{last_layer.__name__} accuracy: {run(last_layer):.2%}")

"""98% on MNIST from a torchvision DataLoader. Usage: python examples/mnist.py [data folder]"""

import os
import sys

import torch
from torch import nn
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from tkernel_torch import TKernelSGD
from tkernel_torch.maps import Stereographic, Whiten

root = sys.argv[1] if len(sys.argv) > 1 else os.environ.get("TKERNEL_DATA", "data")
train = datasets.MNIST(root, train=True, download=True, transform=transforms.ToTensor())
test = datasets.MNIST(root, train=False, download=True, transform=transforms.ToTensor())

torch.manual_seed(0)
model = TKernelSGD(
    out_features=10,
    degree=3,  # affordable because Whiten leaves only 40 of the 784 dimensions
    input_map=nn.Sequential(nn.Flatten(), Whiten(40), Stereographic()),
    device="cuda" if torch.cuda.is_available() else "cpu",
)
model.fit(DataLoader(train, batch_size=256, shuffle=True), epochs=2)
print(model)

correct = 0
for images, labels in DataLoader(test, batch_size=1000):
    correct += (model(images).argmax(dim=1).cpu() == labels).sum().item()
print(f"test accuracy: {correct / len(test):.2%}")

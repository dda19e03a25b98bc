"""Above 99.4% on MNIST, and about 93% on Fashion-MNIST, with nothing to tune.

python examples/mnist.py [data folder] [--fashion]
"""

import argparse
import os

import torch
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from tkernel_torch import TKernelHead
from tkernel_torch.maps import Patches

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", default=os.environ.get("TKERNEL_DATA", "data"))
parser.add_argument("--fashion", action="store_true", help="use Fashion-MNIST")
options = parser.parse_args()

source = datasets.FashionMNIST if options.fashion else datasets.MNIST
train = source(options.folder, train=True, download=True, transform=transforms.ToTensor())
test = source(options.folder, train=False, download=True, transform=transforms.ToTensor())

torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
model = TKernelHead(10, input_map=Patches()).to(device)
model.fit(DataLoader(train, batch_size=256, shuffle=True))
print(model.settings)

correct = 0
for images, labels in DataLoader(test, batch_size=1000):
    correct += (model(images).argmax(dim=1).cpu() == labels).sum().item()
print(f"test accuracy: {correct / len(test):.2%}")

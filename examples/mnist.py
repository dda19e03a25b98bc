"""Above 99.4% on MNIST, and about 94% on Fashion-MNIST, with nothing to tune.

python examples/mnist.py [data folder] [--fashion]
"""

import argparse
import os

import torch
from PIL import Image
from torchvision import datasets
from torchvision.transforms.functional import pil_to_tensor

from tkernel_torch import TKernelHead
from tkernel_torch.maps import Patches

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", default=os.environ.get("TKERNEL_DATA", "data"))
parser.add_argument("--fashion", action="store_true", help="use Fashion-MNIST")
options = parser.parse_args()

source = datasets.FashionMNIST if options.fashion else datasets.MNIST
train = source(options.folder, train=True, download=True)
test = source(options.folder, train=False, download=True)

torch.manual_seed(0)
head = TKernelHead(input_map=Patches(), device="cuda" if torch.cuda.is_available() else "cpu")
head.fit(train)  # which also gives it the set's class names
print(f"test accuracy: {(head(test.data).argmax(1).cpu() == test.targets).float().mean():.2%}")

head.save("mnist.safetensors")
test[0][0].save("picture.png")
pixels = pil_to_tensor(Image.open("picture.png"))[None]
print("picture.png:", TKernelHead.load("mnist.safetensors").predict(pixels)[0])

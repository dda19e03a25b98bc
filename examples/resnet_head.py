"""A head on a pretrained ResNet-18, with no settings.

python examples/resnet_head.py [data folder] [training images]     (needs `pip install timm`)
"""

import os
import sys

import timm
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset
from torchvision import datasets, transforms

from tkernel_torch import TKernelHead

root = sys.argv[1] if len(sys.argv) > 1 else os.environ.get("TKERNEL_DATA", "data")
count = int(sys.argv[2]) if len(sys.argv) > 2 else 20_000
device = "cuda" if torch.cuda.is_available() else "cpu"

backbone = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0)
normalise = transforms.Normalize(backbone.pretrained_cfg["mean"], backbone.pretrained_cfg["std"])
prepare = transforms.Compose(
    [transforms.Resize(96), transforms.Grayscale(3), transforms.ToTensor(), normalise]
)
train = Subset(datasets.FashionMNIST(root, True, prepare, download=True), range(count))
test = Subset(
    datasets.FashionMNIST(root, False, prepare, download=True), range(min(count // 2, 10_000))
)

torch.manual_seed(0)
net = nn.Sequential(backbone, TKernelHead(10)).to(device)
net[1].fit(DataLoader(train, batch_size=128), backbone=backbone)
print(net[1].settings)

net.eval()
with torch.no_grad():
    right = [net(x.to(device)).argmax(1).cpu() == y for x, y in DataLoader(test, batch_size=128)]
print(f"test accuracy: {torch.cat(right).float().mean():.2%}")

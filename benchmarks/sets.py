"""Embeddings and made-up sets for the benchmarks, as (x, y, test x, test y)."""

import csv
import os
from pathlib import Path

import torch
from torch import nn

from tkernel_torch._apps.datasets import cache_folder, load


def _cached(name, make):
    path = cache_folder() / f"{name}.pt"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(make(), path)
    return torch.load(path)


def resnet_features(rows=20_000, test_rows=10_000):
    """ResNet-18's, of Fashion-MNIST at 96 pixels."""

    def make():
        import timm

        _, x, y, test_x, test_y = load("fashion")[:5]
        net = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
        mean, deviation = (
            torch.tensor(net.pretrained_cfg[k]).view(3, 1, 1) for k in ("mean", "std")
        )

        @torch.no_grad()
        def embed(pixels):
            parts = pixels.view(-1, 1, 28, 28).split(128)
            large = (nn.functional.interpolate(part, 96, mode="bilinear") for part in parts)
            return torch.cat([net((batch - mean) / deviation) for batch in large])

        return embed(x[:rows]), y[:rows], embed(test_x[:test_rows]), test_y[:test_rows]

    return _cached(f"fashion-resnet18-{rows}-{test_rows}", make)


def banking77():
    """Embedded by all-MiniLM-L6-v2, from the folder `TKERNEL_DATA`."""

    def make():
        from sentence_transformers import SentenceTransformer

        encoder = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
        classes = {}
        parts = []
        for name in ("train.csv", "test.csv"):
            with (Path(os.environ["TKERNEL_DATA"]) / "banking77" / name).open(newline="") as file:
                _, *rows = csv.reader(file)
            parts.append(torch.from_numpy(encoder.encode([row[0] for row in rows], batch_size=64)))
            parts.append(torch.tensor([classes.setdefault(row[1], len(classes)) for row in rows]))
        return parts

    return _cached("banking77-minilm", make)


def gaussian_classes(seed=0):
    """1,000 classes of 20 rows in 512 dimensions."""
    generator = torch.Generator().manual_seed(seed)
    centres, y = 0.23 * torch.randn(1000, 512, generator=generator), torch.arange(30_000) % 1000
    x = (centres[y] + torch.randn(len(y), 512, generator=generator)) * torch.arange(1, 513) ** -0.25
    return x[:20_000], y[:20_000], x[20_000:], y[20_000:]


def three_digits():
    """Three MNIST digits side by side, as 1,000 classes. Each digit is used once."""
    _, *parts = load("mnist")[:5]
    x, y, test_x, test_y = (part[: len(part) // 3 * 3] for part in parts)
    places = torch.tensor([100, 10, 1])
    return (
        x.view(-1, 2352),
        y.view(-1, 3) @ places,
        test_x.view(-1, 2352),
        test_y.view(-1, 3) @ places,
    )


def coloured_garments(rows, test_rows=20_000):
    """Tinted Fashion-MNIST on crops of two photographs, as 32 x 32 JPEG files give them back."""
    from sklearn.datasets import load_sample_images
    from torchvision.io import decode_jpeg, encode_jpeg

    _, x, y, *_ = load("fashion")
    count, generator = rows + test_rows, torch.Generator().manual_seed(0)
    photos = torch.stack([torch.tensor(photo) for photo in load_sample_images().images]) / 255
    crops = photos[:, ::2, ::2].unfold(1, 32, 1).unfold(2, 32, 1)
    places = (torch.randint(length, (count,), generator=generator) for length in crops.shape[:3])
    ink = nn.functional.pad(x[:count].view(-1, 1, 28, 28), (2, 2, 2, 2))
    tint = 0.3 + 0.7 * torch.rand(count, 3, 1, 1, generator=generator)
    images = torch.lerp(crops[tuple(places)], ink * tint, (8 * ink).clamp(max=1))
    images = torch.stack(decode_jpeg(encode_jpeg(list((255 * images).byte()), 85))) / 255
    return images[:rows], y[:rows], images[rows:], y[rows:count]


def wide_features(seed=0):
    """5,000 rows of 4,096 features in ten classes, whose centres are faint beside the noise."""
    generator = torch.Generator().manual_seed(seed)
    centres, y = 0.07 * torch.randn(10, 4096, generator=generator), torch.arange(7000) % 10
    x = centres[y] + torch.randn(7000, 4096, generator=generator)
    return x[:5000], y[:5000], x[5000:], y[5000:]

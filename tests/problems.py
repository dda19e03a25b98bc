"""Small synthetic problems, and shorthands for training and scoring a head on them."""

import torch
from torch.nn.functional import pad

# Arguments that skip most of the search, for tests of what comes after it.
QUICK = {"effort": 0.02, "warmup": 512, "settings": {"degree": 2, "step": 1.0, "epochs": 1}}


def fit(model, *data, **options):
    return model.fit(*data, progress=False, **options)


def accuracy(model, x, y):
    return (model(x).argmax(1).cpu() == y).float().mean().item()


def feed(head, x, y, size):
    """Stream the rows in batches of `size`, and return what `update` gave."""
    logits = [head.update(*batch) for batch in zip(x.split(size), y.split(size), strict=True)]
    return torch.cat([pad(p, (0, head.out_features - p.shape[1])) for p in logits])


def problem(n, width=12, classes=4, noise=0.8, seed=0):
    """Two clusters a class, so that no linear model is enough."""
    generator = torch.Generator().manual_seed(seed)
    centres = torch.randn(classes, width, generator=torch.Generator().manual_seed(99))
    y = torch.randint(classes, (n,), generator=generator)
    sign = 2 * torch.randint(2, (n, 1), generator=generator) - 1
    return sign * centres[y] + noise * torch.randn(n, width, generator=generator) + 3, y


def bars(n, seed=0, side=12):
    """A short bar anywhere in a noisy image; its direction is the class."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.randint(3, (n,), generator=generator)
    row, column = torch.randint(side - 4, (2, n), generator=generator)
    x = 0.3 * torch.rand(n, 1, side, side, generator=generator)
    for i in range(5):
        x[torch.arange(n), 0, row + i * (y != 0), column + i * (y != 1)] = 1
    return x, y

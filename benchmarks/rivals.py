"""The rivals of the head, at their best settings."""

import time

import torch
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits
from torch import nn

from tkernel_torch._apps.datasets import load


def train_mlp(x, y, epochs, seed):
    """784-512-256-10 on standardised pixels: fused AdamW, one cycle to 3e-3, label smoothing."""
    torch.manual_seed(seed)
    mean, deviation = x.mean(), x.std()
    x = (x - mean) / deviation
    layers = [nn.Linear(x.shape[1], 512), nn.ReLU(), nn.Linear(512, 256), nn.ReLU()]
    net = nn.Sequential(*layers, nn.Linear(256, 10)).to(x.device)
    optimiser = torch.optim.AdamW(net.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, epochs * -(-len(x) // 256))
    for _ in range(epochs):
        for rows in torch.randperm(len(x), device=x.device).split(256):
            optimiser.zero_grad()
            nn.functional.cross_entropy(net(x[rows]), y[rows], label_smoothing=0.1).backward()
            optimiser.step()
            schedule.step()
    net.requires_grad_(False)
    return lambda images: net((images - mean) / deviation).argmax(1)


def ridge(x, y, strengths=(1e-4, 1e-3, 1e-2, 1e-1, 1, 10, 100)):
    """One-vs-rest ridge regression, with its strength chosen on a tenth of the training rows."""
    mean, targets, held = x.mean(0), nn.functional.one_hot(y).to(x), len(x) // 10
    x, prior = x - mean, targets.mean(0)
    parts = [
        (a.T @ a, a.T @ (b - prior))
        for a, b in zip(x.tensor_split([held]), targets.tensor_split([held]), strict=True)
    ]
    unit = parts[1][0].diagonal().mean() * torch.eye(x.shape[1]).to(x)

    def solve(moments, right, strength):
        return torch.cholesky_solve(right, torch.linalg.cholesky(moments + strength * unit))

    def right(strength):
        return ((x[:held] @ solve(*parts[1], strength) + prior).argmax(1) == y[:held]).sum()

    weights = solve(parts[0][0] + parts[1][0], parts[0][1] + parts[1][1], max(strengths, key=right))
    return lambda rows: (rows - mean) @ weights + prior


def run_svc(name, components):
    """Training time and accuracy of an RBF SVC with C = 10."""
    x, y, test_x, test_y = (tensor.numpy() for tensor in load(name)[1:5])
    model = make_pipeline(*[PCA(components)] * bool(components), SVC(C=10, cache_size=4000))
    start = time.perf_counter()
    model.fit(x, y)
    return time.perf_counter() - start, model.score(test_x, test_y)


def logistic_regression(x, y):
    """A function that fits it, with C and the thread count chosen on held-out training rows."""

    def fit(strength, threads, rows=slice(None)):
        with threadpool_limits(threads):
            model = make_pipeline(StandardScaler(), LogisticRegression(C=strength, max_iter=1000))
            return model.fit(x[rows], y[rows])

    def duration(threads):
        start = time.perf_counter()
        fit(0.01, threads)
        return time.perf_counter() - start

    threads, held = min((1, None), key=duration), len(x) // 5
    strength = max(
        (0.001, 0.003, 0.01, 0.03, 0.1),
        key=lambda c: fit(c, threads, slice(held, None)).score(x[:held], y[:held]),
    )
    return lambda: fit(strength, threads), strength


def train_linear(x, y, rate, epochs=20):
    """`nn.Linear` on standardised features: fused Adam, a cosine decay, batches of 256."""
    torch.manual_seed(0)
    mean = x.mean(0)
    x = x - mean
    deviation, layer = x.std(), nn.Linear(x.shape[1], int(y.max()) + 1)
    x /= deviation
    optimiser = torch.optim.Adam(layer.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs * -(-len(x) // 256))
    for _ in range(epochs):
        for rows in torch.randperm(len(x)).split(256):
            optimiser.zero_grad()
            nn.functional.cross_entropy(layer(x[rows]), y[rows]).backward()
            optimiser.step()
            schedule.step()
    layer.requires_grad_(False)
    return lambda rows: layer((rows - mean) / deviation)


def nearest_mean(x, y):
    targets = nn.functional.one_hot(y).to(x)
    means = targets.T @ x / targets.sum(0)[:, None]
    return lambda rows: -torch.cdist(rows, means)

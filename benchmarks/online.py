"""Online learners. Each takes a batch, and returns what it predicted before learning it."""

import torch
from torch import nn

from tkernel_torch import TKernelHead


def outputs_for(y):
    return 1 if y.is_floating_point() else int(y.max()) + 1


def answers(values, y):
    return values[:, 0] if y.is_floating_point() else values.argmax(1)


class Head:
    def __init__(self, x, y):
        task = "regression" if y.is_floating_point() else "multiclass"
        self.head = TKernelHead(outputs_for(y), task=task)

    def __call__(self, x, y):
        guesses = answers(self.head(x), y)
        self.head.update(x, y)
        return guesses


class RunningScaler:
    def __init__(self):
        self.count, self.mean, self.squares = 0, 0, 0

    def learn(self, x):
        self.count += len(x)
        before, self.mean = self.mean, self.mean + (x - self.mean).sum(0) / self.count
        self.squares = self.squares + ((x - before) * (x - self.mean)).sum(0)
        self.deviation = (self.squares / self.count).clamp(min=0).sqrt()
        self.deviation = self.deviation.clamp(min=1e-30) + (self.deviation == 0)
        return ((x - self.mean) / self.deviation).clamp(-10, 10)


class LinearAdam:
    """On running standard scores of x, and of y if that is a number."""

    def __init__(self, x, y, rate):
        self.layer = nn.Linear(x.shape[1], outputs_for(y), dtype=x.dtype)
        self.optimiser = torch.optim.Adam(self.layer.parameters(), rate, fused=True)
        self.inputs, self.targets = RunningScaler(), RunningScaler()

    def __call__(self, x, y):
        values = self.layer(self.inputs.learn(x))
        guesses = answers(values.detach(), y)
        if y.is_floating_point():
            guesses = guesses * getattr(self.targets, "deviation", 0) + self.targets.mean
            loss = nn.functional.mse_loss(values[:, 0], self.targets.learn(y))
        else:
            loss = nn.functional.cross_entropy(values, y)
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()
        return guesses


class River:
    """It learns and predicts row by row, so it always knows more than the others."""

    def __init__(self, x, y, kind):
        from river import forest, linear_model, preprocessing

        if y.is_floating_point():
            trees = forest.ARFRegressor(seed=0)
            linear = preprocessing.TargetStandardScaler(linear_model.LinearRegression())
        else:
            trees, linear = forest.ARFClassifier(seed=0), linear_model.SoftmaxRegression()
        self.model = trees if kind == "forest" else preprocessing.StandardScaler() | linear

    def __call__(self, x, y):
        guesses = []
        for values, target in zip(x.tolist(), y.tolist(), strict=True):
            row = dict(enumerate(values))
            guesses.append(self.model.predict_one(row) or 0)
            self.model.learn_one(row, target)
        return torch.tensor(guesses, dtype=y.dtype)


def accumulated_ridge(x, y, features=4000):
    """Ridge on random ReLU features, from two running sums. It keeps no rows, and order is nothing
    to it. Its strength is chosen on every tenth row."""
    mix = torch.randn(x.shape[1], features, generator=torch.Generator().manual_seed(0))
    centre = x[:2048].mean(0)

    def lifted(rows):
        return ((rows - centre) @ mix).relu_()

    moments, right = torch.zeros(features, features), torch.zeros(features, outputs_for(y))
    held = torch.arange(len(x)) % 10 == 0

    def add(rows):
        for part in rows.nonzero()[:, 0].split(2048):
            z = lifted(x[part])
            moments.addmm_(z.T, z)
            right.addmm_(z.T, nn.functional.one_hot(y[part], right.shape[1]).float())

    def solve(strength):
        ridge = strength * moments.diagonal().mean() * torch.eye(features)
        return torch.cholesky_solve(right, torch.linalg.cholesky(moments + ridge))

    add(~held)
    z = lifted(x[held])
    best = max((1e-3, 1e-2, 1e-1, 1), key=lambda s: ((z @ solve(s)).argmax(1) == y[held]).sum())
    add(held)
    weights = solve(best)
    return lambda rows: lifted(rows) @ weights

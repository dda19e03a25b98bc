"""The small convolutional network that people who write MNIST scripts compare with."""

import torch
from torch import nn

BATCH = 128


def train_cnn(images, labels, epochs, seed, autocast=False):
    """Three blocks of 16, 32 and 64 channels: channels-last, fused AdamW, one cycle to 1e-2.

    With `autocast` it trains in bfloat16.
    Returns a function that predicts.
    """
    torch.manual_seed(seed)
    mean, deviation, layers = images.mean(), images.std(), []
    for given, made in ((images.shape[1], 16), (16, 32), (32, 64)):
        convolution = nn.Conv2d(given, made, 3, padding=1, bias=False)
        layers += [convolution, nn.MaxPool2d(2), nn.BatchNorm2d(made), nn.ReLU(inplace=True)]
    width = 64 * (images.shape[2] // 8) * (images.shape[3] // 8)
    net = nn.Sequential(*layers, nn.Flatten(), nn.Linear(width, int(labels.max()) + 1))
    net = net.to(images.device, memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(net.parameters(), weight_decay=0.05, fused=True)
    steps = epochs * -(-len(images) // BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, steps)

    def prepared(x):
        return ((x - mean) / deviation).to(memory_format=torch.channels_last)

    for _ in range(epochs):
        for rows in torch.randperm(len(images), device=images.device).split(16 * BATCH):
            drawn = prepared(images[rows])
            for x, y in zip(drawn.split(BATCH), labels[rows].split(BATCH), strict=True):
                optimiser.zero_grad()
                with torch.autocast(x.device.type, torch.bfloat16, enabled=autocast):
                    loss = nn.functional.cross_entropy(net(x), y, label_smoothing=0.1)
                loss.backward()
                optimiser.step()
                schedule.step()
    net.eval().requires_grad_(False)
    return lambda x: torch.cat([net(prepared(part)) for part in x.split(500)]).argmax(1)

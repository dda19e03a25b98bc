"""Random draws from a `torch.Generator` that may be on any device."""

import torch
from torch import Tensor


def shuffled(count: int, generator: torch.Generator | None) -> Tensor:
    device = "cpu" if generator is None else generator.device
    return torch.randperm(count, generator=generator, device=device)


def seeded_on_cpu(generator: torch.Generator | None) -> torch.Generator:
    """A generator on the CPU, seeded from one on any device."""
    device = "cpu" if generator is None else generator.device
    seed = torch.randint(2**62, (), generator=generator, device=device)
    return torch.Generator().manual_seed(int(seed))

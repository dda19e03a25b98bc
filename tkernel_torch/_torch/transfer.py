"""Copies between the host and a device. A plain `.to(device)` would wait for the device's queue."""

import torch
from torch import Tensor

from .guards import is_tracing


def move(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`tensor.to(device, dtype)`, where an upload leaves the host free."""
    if (dtype := dtype or tensor.dtype) == tensor.dtype and tensor.device == device:
        return tensor
    if not tensor.is_cpu or device.type == "cpu":
        return tensor.to(device, dtype)
    if device.type in ("mps", "meta") or is_tracing() or tensor.requires_grad:
        return tensor.to(dtype).to(device)  # cast first, for devices without float64
    staged = torch.empty(tensor.shape, dtype=dtype, device="cpu", pin_memory=device.type == "cuda")
    return staged.copy_(tensor).to(device, non_blocking=True)


def to_host(*tensors: Tensor) -> list[Tensor]:
    """On the CPU and in the first one's dtype, at one wait for their device."""
    device, dtype = tensors[0].device, tensors[0].dtype
    if tensors[0].is_cpu:
        return [tensor.to("cpu", dtype) for tensor in tensors]
    joined = torch.cat([move(tensor, device, dtype).flatten() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]

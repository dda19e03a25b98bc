"""Finding a device that works."""

import shutil
import sys
import warnings

import torch
from torch import Tensor

from .._torch.memory import fits
from .._torch.transfer import move

_DATA_SHARE = 0.3  # of a card's free memory


def why_unusable(device: str) -> str | None:
    """Why `device` cannot be used, if it cannot. A card may have no kernels in this torch."""
    try:
        with warnings.catch_warnings(action="ignore"):
            square = torch.ones(2, 2, device=device)
            (square @ square).sum().item()
    except Exception as error:  # each backend fails in its own way
        return (str(error).strip().splitlines() or [type(error).__name__])[0]
    return None


def uploaded(x: Tensor, device: torch.device, *, are_bytes: bool) -> Tensor:
    """`x` on `device` if it fits there with room to work; else models read it from the host.

    If `are_bytes`, it holds multiples of 1 / 255, which travel in a quarter of the size.
    """
    if device.type == "cpu" or not fits(x.nbytes, _DATA_SHARE, torch.empty(0, device=device)):
        return x
    return move((255 * x).round_().byte(), device) / 255 if are_bytes else move(x, device)


def default_device() -> torch.device:
    """CUDA if it works. If there is a card and it does not, this says why."""
    if not (torch.cuda.is_available() or shutil.which("nvidia-smi")):
        return torch.device("cpu")
    if (reason := why_unusable("cuda")) is None:
        return torch.device("cuda")
    print(
        f"There seems to be a GPU, but torch {torch.__version__} cannot use it: {reason}. Using "
        "the CPU. Install a build of torch that suits the card and its driver.",
        file=sys.stderr,
    )
    return torch.device("cpu")

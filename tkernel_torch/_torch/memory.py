"""How much memory a request may take."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import numpy as np
import torch

# The most that one temporary may take. A block has only a few alive at a time.
_SCRATCH_BYTES = 30 * 2**20  # on a CPU, where glibc keeps no larger ones
_ACCELERATOR_SCRATCH = (2**29, 1 / 32)  # elsewhere: bytes, and their largest share of a card
_ALWAYS_FITS = 2**28


def format_bytes(count: float) -> str:
    """
    >>> format_bytes(24_743_280), format_bytes(10**400)
    ('24.7 MB', 'about 10^400 bytes')
    """
    for power, unit in enumerate(("bytes", "kB", "MB", "GB", "TB", "PB")):
        if count < 999.5 * 1000**power:
            return f"{count / 1000**power:.3g} {unit}"
    return f"about 10^{math.log10(count):.0f} bytes"


@cache
def host_memory() -> float:
    """The bytes of the machine, or of a container or a cluster's job if that has fewer."""
    import psutil

    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control groups, and of those that they lie in."""
    groups = [PurePosixPath("/")]
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        groups += [PurePosixPath(line.split(":", 2)[2]) for line in lines]
    for group in {place for own in groups for place in (own, *own.parents)}:
        for name in f"{group}/memory.max", f"/memory{group}/memory.limit_in_bytes":
            with suppress(OSError, ValueError):
                yield int((root / f"sys/fs/cgroup{name}").read_text())


def _capacity(like: torch.Tensor | None) -> float:
    if like is not None and like.is_cuda and torch.cuda.is_available():
        return torch.cuda.mem_get_info(like.device)[1]
    return host_memory()


def fits(size: float, share: float = 1.0, like: torch.Tensor | None = None) -> bool:
    """Whether `size` bytes are within this `share` of the memory: the host's, or `like`'s."""
    if size <= share * _ALWAYS_FITS:
        return True
    if like is None or like.is_cpu:
        return size <= share * host_memory()
    if not (like.is_cuda and torch.cuda.is_available()):
        return False
    cached = torch.cuda.memory_reserved(like.device) - torch.cuda.memory_allocated(like.device)
    return size <= share * (torch.cuda.mem_get_info(like.device)[0] + cached)


def scratch_bytes(like: torch.Tensor) -> int:
    most, share = _ACCELERATOR_SCRATCH
    if like.is_cuda and torch.cuda.is_available():
        return min(most, int(share * torch.cuda.get_device_properties(like.device).total_memory))
    return _SCRATCH_BYTES if like.is_cpu else most


def require_memory(size: int, what: str, remedy: str, like: torch.Tensor | None = None) -> None:
    """Refuse work that needs `size` bytes, if the host or `like`'s card does not have them."""
    if size > _ALWAYS_FITS and size > (capacity := _capacity(like)):
        raise ValueError(
            f"{what} would take {format_bytes(size)}, but there are only "
            f"{format_bytes(capacity)} of memory. {remedy}"
        )


@cache
def keep_scratch() -> None:
    """Make glibc keep freed scratch memory, which it would fault in again for every block.

    It does so once it has seen a larger allocation freed. No page of this one is touched.
    """
    np.empty(_SCRATCH_BYTES + 2**20, np.uint8)

"""Timing and reporting shared by the benchmarks."""

import platform
import sys
from pathlib import Path

import torch

from tkernel_torch._torch.display import clock


def timed(job, *arguments, device="cpu", **options):
    """`job`'s result and how long it took, including the device's queued work."""
    start = clock(torch.device(device))
    return job(*arguments, **options), clock(torch.device(device)) - start


def seconds(job, device="cpu"):
    return timed(job, device=device)[1]


def accuracy(guesses, y):
    return (torch.as_tensor(guesses).cpu() == y).double().mean().item()


def race(jobs, rounds=5, device="cpu"):
    """Each job's best time. They take turns, so that a busy spell slows all of them."""
    times = [{name: seconds(job, device) for name, job in jobs.items()} for _ in range(rounds + 1)]
    return {name: min(row[name] for row in times[1:]) for name in jobs}


def peak_bytes():
    """This process's peak resident memory so far."""
    if sys.platform == "linux":  # getrusage would also count the parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def machine(device="cpu"):
    name = platform.processor() or platform.machine()
    if torch.device(device).type == "cuda":
        name = torch.cuda.get_device_name(device)
    elif sys.platform == "linux" and "model name" in (info := Path("/proc/cpuinfo").read_text()):
        name = info.split("model name")[1].split(":")[1].splitlines()[0].strip()
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def describe_machine(device="cpu"):
    print(machine(device))


def report(what, value, form, *, least=None, most=None):
    """Print a figure beside its target."""
    line = f"{what:<66}{format(value, form):>10}"
    if least is not None or most is not None:
        met = value >= least if most is None else value <= most
        target = f">= {least:{form}}" if most is None else f"<= {most:{form}}"
        line += f"   target {target}: {'met' if met else 'MISSED'}"
    print(line, flush=True)

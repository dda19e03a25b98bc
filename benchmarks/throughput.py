"""Speed against a large matrix product and a one-sample loop; memory; import time.

python benchmarks/throughput.py [--device cuda]
"""

import argparse
import multiprocessing
import subprocess
import sys

import torch
from common import describe_machine, peak_bytes, race, report, seconds

from tkernel_torch import TKernelSGD
from tkernel_torch._math import products
from tkernel_torch._math.kernel import space_dimension

# d, L, C, rows on a CPU, and the targets for update and forward
CASES = [(785, 2, 10, 4096, 0.8, 0.8), (41, 3, 10, 65536, 0.55, 0.5), (257, 2, 100, 4096, 0.8, 0.8)]


def samples(n, d, outputs, device):
    x = torch.randn(n, d, device=device)
    return x.div_(x.norm(dim=1, keepdim=True)), torch.randint(outputs, (n,), device=device)


def without_onednn(job):
    def run():
        torch.backends.mkldnn.enabled = False
        job()
        torch.backends.mkldnn.enabled = True

    return run


def rates(d, degree, outputs, n, update_target, forward_target, device):
    x, y = samples(n if device == "cpu" else 16 * n, d, outputs, device)
    model = TKernelSGD(d, outputs, degree=degree, device=device)
    a, b, out = torch.randn(3, 3000, 3000, device=device)
    jobs = {"update": lambda: model.update(x, y), "forward": lambda: model(x)}
    two_libraries = products._ONEDNN and device == "cpu"
    if two_libraries:
        jobs |= {f"{name}, MKL": without_onednn(job) for name, job in jobs.items()}
        jobs["oneDNN"] = lambda: products.product(a, b)
    best = race(jobs | {"mm": lambda: torch.mm(a, b, out=out)}, device=device)
    product = 2 * 3000**3 / best["mm"]
    print(f"\nd = {d}, L = {degree}, C = {outputs}; torch.mm runs at {product / 1e9:.0f} GFLOP/s")
    for name, factor, target in (("update", 6, update_target), ("forward", 2, forward_target)):
        work = factor * outputs * space_dimension(d, degree) * len(x)
        share = work / best[name] / product
        report(
            f"{name}, {len(x) / best[name]:,.0f} samples/s: share of torch.mm's rate",
            share,
            ".0%",
            least=target,
        )
        if two_libraries:
            report("  of oneDNN's own rate", share * best["oneDNN"] / best["mm"], ".0%")
            report(
                "  with oneDNN off, of torch.mm's rate",
                work / best[f"{name}, MKL"] / product,
                ".0%",
            )


def gather_loops(d, outputs, device):
    """Degree 2, one sample at a time: as the formulas read, and tuned to allocate nothing large."""
    first, second = torch.triu_indices(d + 1, d + 1, device=device).int()
    weights = torch.full((len(first),), 0.1, device=device)
    iterate, mean = torch.zeros(2, outputs, len(first), device=device)
    targets = torch.eye(outputs, device=device)

    def steps(x, y):
        return enumerate(zip(torch.nn.functional.pad(x, (1, 0), value=1), y.tolist(), strict=True))

    def plain(x, y):
        for n, (row, label) in steps(x, y):
            features = row[first] * row[second]
            iterate.add_(torch.outer(targets[label] - iterate @ features, weights * features))
            mean.add_((iterate - mean) / (n + 2))

    def tuned(x, y):
        for n, (row, label) in steps(x, y):
            features = row.index_select(0, first).mul_(row.index_select(0, second))
            iterate.addr_(targets[label] - iterate @ features, features.mul_(weights))
            mean.lerp_(iterate, 1 / (n + 2))

    return plain, tuned


def single_samples(device):
    x, y = samples(4096, 785, 10, device)
    plain, tuned = gather_loops(785, 10, device)
    model = TKernelSGD(785, 10, degree=2, device=device)
    jobs = {
        "plain": lambda: plain(x[:128], y[:128]),
        "tuned": lambda: tuned(x[:128], y[:128]),
        "single": lambda: [model.update(x[i : i + 1], y[i : i + 1]) for i in range(128)],
        "blocked": lambda: model.update(x, y),
    }
    best = race(jobs, rounds=10, device=device)
    for loop in ("plain", "tuned"):
        print(f"\nd = 785, L = 2, C = 10; {loop} gather loop: {128 / best[loop]:.0f} samples/s")
        report("a batch, times its speed", 32 * best[loop] / best["blocked"], ".1f", least=20)
        report("one sample a call, times its speed", best[loop] / best["single"], ".2f", least=1)


def memory(job):
    """Time and peak memory of a stream that arrives in `calls` batches of `n` rows."""
    n, calls, device = job
    x, y = samples(n, 785, 10, device)
    model = TKernelSGD(785, 10, degree=2, device=device)
    peak = torch.cuda.max_memory_allocated if device.startswith("cuda") else peak_bytes
    before = peak()
    model.update(x[:1024], y[:1024])
    time = seconds(lambda: [len(model.update(x, y)) for _ in range(calls)], device)
    model(x)
    return time, peak(), peak() - before


def scaling(device):
    jobs = [(32768, 1, device), (32768, 10, device), (60_000, 1, device), (240_000, 1, device)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        short, long, *large = pool.map(memory, jobs, chunksize=1)
    print()
    report("ten times the stream: times the time", long[0] / short[0], ".1f", most=12)
    report("ten times the stream: times the peak memory", long[1] / short[1], ".2f", most=1.1)
    for (n, *_), (*_, scratch) in zip(jobs[2:], large, strict=True):
        report(f"scratch memory for {n:,} rows in one call, MB", scratch / 1e6, ".0f", most=512)


def import_time():
    code = "import torch, time; t = time.time(); import tkernel_torch; print(time.time() - t)"
    best = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))
    report("import tkernel_torch after torch, seconds", best, ".3f", most=0.2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    device = parser.parse_args().device
    describe_machine(device)
    for case in CASES:
        rates(*case, device)
    single_samples(device)
    scaling(device)
    import_time()

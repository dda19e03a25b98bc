"""Speed in every shape, against the machine's fastest product or a step of Adam; memory; import.

python benchmarks/throughput.py [large] [small] [serving] [scaling] [--device cuda]
"""

import argparse
import multiprocessing
import subprocess
import sys
import time
from functools import partial

import numpy as np
import torch
from common import describe_machine, peak_bytes, race, report, seconds
from torch import nn

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch._math.kernel import space_dimension
from tkernel_torch._math.products import faster_product
from tkernel_torch._torch.guards import in_full_precision
from tkernel_torch._torch.precision import full_precision

# d, L, C, and the target for update's share of the fastest product's rate
SHAPES = [
    (785, 2, 10, 0.85),
    (281, 2, 10, 0.75),
    (61, 3, 10, 0.6),
    (281, 2, 1, 0.4),
    (101, 2, 150, 0.6),
    (513, 1, 1000, 0.5),
    (61, 2, 1000, 0.5),
]


def samples(n, d, outputs, device):
    x = torch.randn(n, d, device=device)
    x /= x.norm(dim=1, keepdim=True)  # in place, or the copy would hide the peak memory
    return x, torch.randint(outputs, (n,), device=device) if outputs > 1 else x[:, 0].clone()


def large_products(side, device, precision):
    """A square product of float32 matrices by each library that has one, at that precision."""
    a, b, out = torch.randn(3, side, side, device=device)
    jobs = {"torch.mm": lambda: torch.mm(a, b, out=out)}
    if faster_product(precision, a) is not None and precision == "medium":
        return {"bfloat16": partial(torch.mm, a.bfloat16(), b.bfloat16())}
    if faster_product(precision, a) is not None:
        return {"TF32": lambda: in_full_precision(a.device, lambda: full_precision.in_tf32(a, b))}
    if a.is_cpu and hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        jobs["oneDNN"] = lambda: torch.ops.mkldnn._linear_pointwise(a, b, None, "none", [], "")
    if a.is_cpu:  # its threads spin for a while afterwards, which would slow the next job
        jobs["NumPy"] = lambda: np.matmul(a.numpy(), b.numpy(), out=out.numpy())
        jobs["rest"] = partial(time.sleep, min(side / 5000, 0.3))
    return jobs


def large(device, precision="highest", work=2e10, rounds=5):
    """Each job is about `work` operations long, so that a busy spell meets all of them alike."""
    work *= 1 if device == "cpu" else 50
    side = round((work / 2) ** (1 / 3) / 16) * 16
    products = large_products(side, device, precision)
    for d, degree, outputs, target in SHAPES:
        each = 2 * outputs * space_dimension(d, degree)
        x, y = samples(max(int(work / each / 3), min(2048, int(work // 1e6))), d, outputs, device)
        model = TKernelSGD(d, outputs, degree=degree, precision=precision, device=device)
        jobs = {"forward": partial(model, x), "update": partial(model.update, x, y)}
        best = race(jobs | products, rounds, device)
        fastest = min(products.keys() - {"rest"}, key=best.get)
        rate = 2 * side**3 / best[fastest]
        print(f"d = {d}, L = {degree}, C = {outputs}; {fastest} runs at {rate / 1e9:.0f} GFLOP/s")
        for name, factor, least in (
            ("update", 3, target if precision == "highest" else None),
            ("forward", 1, None),
        ):
            what = f"  {name}, {len(x) / best[name]:,.0f} samples/s: share of that rate"
            report(what, factor * each * len(x) / best[name] / rate, ".0%", least=least)


def trained_head(device, effort=1.0):
    """280 components of 512 features, and more of them to learn."""
    x = torch.randn(2048 + 8192, 512, device=device) * torch.arange(1, 513, device=device) ** -0.7
    y = (x[:, :10] / x[:, :10].std(0)).argmax(1)
    settings = {"components": 280, "degree": 2, "rest_weight": 0.0}
    head = TKernelHead(10, settings=settings, effort=effort, device=device)
    head.update(x[:2048], y[:2048])
    return head, x[2048:], y[2048:]


def feeding(learn, x, y, size):
    batches = list(zip(x.split(size), y.split(size), strict=True))

    def job():
        for batch in batches:
            learn(*batch)

    return job


def adam(device, **options):
    layer = nn.Linear(512, 10, device=device)
    optimiser = torch.optim.Adam(layer.parameters(), **options)

    def step(x, y):
        optimiser.zero_grad()
        nn.functional.cross_entropy(layer(x), y).backward()
        optimiser.step()

    return step


def small(device, rounds=7, count=512):
    (head, x, y), model = trained_head(device, 0.05), TKernelSGD(11, 10, degree=3, device=device)
    rows, x, y = (x[:count], y[:count], 1), x[: 16 * count], y[: 16 * count]
    jobs = {
        "Adam": feeding(adam(device), *rows),
        "fused": feeding(adam(device, fused=True), *rows),
        "d = 11, L = 3, C = 10": feeding(model.update, *samples(count, 11, 10, device), 1),
        "a head on 512 features": feeding(head.update, *rows),
    }
    best = race(jobs, rounds, device)
    print(f"a step of Linear(512, 10) + Adam takes {best['Adam'] / count * 1e6:.0f} microseconds")
    for name, target in zip(list(jobs)[2:], (2, 0.6), strict=True):
        report(
            f"one row a call, {name}: times its rate",
            best["Adam"] / best[name],
            ".2f",
            least=target,
        )
        report("  times that of fused Adam", best["fused"] / best[name], ".2f")
    best = race({size: feeding(head.update, x, y, size) for size in (64, 4096)}, rounds, device)
    what = f"that head in batches of 64, {len(x) / best[64]:,.0f} rows/s: share of batches of 4,096"
    report(what, best[4096] / best[64], ".0%", least=0.75)


def serving(device, rounds=15):
    head, x, _ = trained_head(device, 0.05)
    mlp = nn.Sequential(nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 10)).to(device)
    models = {"frozen": head.freeze(), "head": head, "MLP": mlp}
    with torch.inference_mode():
        rows = x[:200].split(1)
        best = race(
            {name: lambda m=m: [m(row) for row in rows] for name, m in models.items()},
            rounds,
            device,
        )
    what = f"one row, frozen, {best['frozen'] / 200e-6:.0f} microseconds: times a 512-512-10 MLP's"
    report(what, best["frozen"] / best["MLP"], ".1f", most=4)
    report("  the head itself", best["head"] / best["MLP"], ".1f")
    report("  frozen, MB", sum(t.nbytes for t in models["frozen"].buffers()) / 1e6, ".2f", most=3)


def memory(job):
    """Time and peak memory of a stream that arrives in `calls` batches of `n` rows."""
    n, calls, device = job
    x, y = samples(n, 785, 10, device)
    model = TKernelSGD(785, 10, degree=2, device=device)
    peak = torch.cuda.max_memory_allocated if device.startswith("cuda") else peak_bytes
    before = peak()
    model.update(x[:1024], y[:1024])
    took = seconds(lambda: [len(model.update(x, y)) for _ in range(calls)], device)
    model(x)
    return took, peak(), peak() - before


def scaling(device):
    jobs = [(32768, 1, device), (32768, 10, device), (60_000, 1, device), (240_000, 1, device)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        short, long, *large = pool.map(memory, jobs, chunksize=1)
    print()
    report("ten times the stream: times the time", long[0] / short[0], ".1f", most=12)
    report("ten times the stream: times the peak memory", long[1] / short[1], ".2f", most=1.1)
    for (n, *_), (*_, scratch) in zip(jobs[2:], large, strict=True):
        report(f"scratch memory for {n:,} rows in one call, MB", scratch / 1e6, ".0f", most=512)
    code = "import torch, time; t = time.time(); import tkernel_torch; print(time.time() - t)"
    best = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))
    report("import tkernel_torch after torch, seconds", best, ".3f", most=0.2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--precision", default="highest")
    options = parser.parse_args()
    describe_machine(options.device)
    for part in (large, small, serving, scaling):
        if part.__name__ in options.parts or not options.parts:
            part(options.device, *[options.precision] * (part is large))

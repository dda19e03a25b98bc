"""EGM96 against ducc0's least squares, and a small basis against a NumPy loop.

TKERNEL_DATA=folder python benchmarks/globe.py [--million]
"""

import argparse
import multiprocessing
import os
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from common import describe_machine, peak_bytes, race, report, seconds

from tkernel_torch import TKernelSGD
from tkernel_torch._bases import fourier
from tkernel_torch.sphere import SphereField


def heights(n, seed):
    """The grid nodes nearest to `n` uniform points."""
    path = Path(os.environ.get("TKERNEL_DATA", "/usr/share/proj")) / "egm96_15.gtx"
    grid = np.fromfile(path, ">f4", offset=40).reshape(721, 1440).astype(float)
    rng = np.random.default_rng(seed)
    row = np.round(4 * np.degrees(np.arcsin(rng.uniform(-1, 1, n)))).astype(int) + 360
    column = rng.integers(0, 1440, n)
    return {"lat": row / 4 - 90, "lon": column / 4 - 180, "values": grid[row, column]}


def test_error(predict):
    test = heights(10_000, seed=1)
    return np.sqrt(np.mean((predict(lat=test["lat"], lon=test["lon"]) - test["values"]) ** 2))


def ducc(data, lmax, iterations):
    """Least squares by ducc0's iterative solver, as a function that predicts."""
    from ducc0 import sht

    def places(lat, lon):
        return np.c_[np.radians(90 - lat), np.radians(lon % 360)]

    common = {"lmax": lmax, "spin": 0, "epsilon": 1e-5, "nthreads": torch.get_num_threads()}
    values, where = data["values"][None], places(data["lat"], data["lon"])
    found = sht.pseudo_analysis_general(map=values, loc=where, maxiter=iterations, **common)[0]
    return lambda lat, lon: sht.synthesis_general(alm=found, loc=places(lat, lon), **common)[0]


def by_recurrence(fit):
    """Ours without the Fourier route, which is how degrees above 400 are learned."""
    with mock.patch.object(fourier, "DEGREES", ()):
        return fit()


def against_least_squares(rows, lmax):
    data = heights(rows, seed=0)
    least = test_error(ducc(data, lmax, 100))
    enough = next(n for n in range(2, 100) if test_error(ducc(data, lmax, n)) < 1.002 * least)

    def fit():
        return SphereField(lmax).fit(**data, progress=False)

    best = race({"ours": fit, "ducc0": lambda: ducc(data, lmax, enough)}, 2)
    ours = test_error(fit().predict)
    print(f"{rows:,} points, lmax = {lmax}: ours {ours:.3f} m in {best['ours']:.2f} s")
    print(f"  ducc0, {enough} iterations: {least:.3f} m in {best['ducc0']:.2f} s")
    report("  error, times least squares'", ours / least, ".3f", most=1.05)
    report("  time, times ducc0's", best["ours"] / best["ducc0"], ".1f")
    slow = seconds(lambda: by_recurrence(fit))
    report(
        f"  time, share of the recurrence's {slow:.1f} s",
        best["ours"] / slow,
        ".2f",
        most=1 / 3 if lmax > 40 else None,
    )
    return least


def million():
    data, field = heights(1_000_000, seed=0), SphereField(120)
    time = seconds(lambda: field.fit(**data, progress=False))
    return time, test_error(field.predict), peak_bytes()


def against_a_loop():
    x = torch.nn.functional.normalize(torch.randn(2**18, 3))
    y, model = x[:, 0] * x[:, 1], TKernelSGD(3, degree=5)
    features = model._engine.space.basis.all_features(x[: 2**15]).T.double().contiguous().numpy()
    sections, targets = features / 36, y[: 2**15].tolist()

    def loop():
        iterate, total = np.zeros((2, 36))
        for phi, psi, target in zip(features, sections, targets, strict=True):
            iterate += (target - phi.dot(iterate)) * psi
            total += iterate

    best = race({"loop": loop, "ours": lambda: model.update(x, y)}, rounds=15)
    what = f"d = 3, degree 5, {len(x) / best['ours']:,.0f} samples/s: times a NumPy loop"
    report(what, 8 * best["loop"] / best["ours"], ".1f", least=5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", action="store_true", help="also fit 10^6 points at lmax=120")
    wanted = parser.parse_args().million
    describe_machine()
    against_a_loop()
    error = against_least_squares(50_000, 40)
    against_least_squares(200_000, 90)
    if wanted:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            time, fine_error, peak = pool.apply(million)
        report("1,000,000 points, lmax = 120: seconds", time, ".0f", most=360)
        report("peak process memory, GB", peak / 1e9, ".2f", most=2)
        report(
            f"error, {fine_error:.3f} m: share of that at lmax = 40",
            fine_error / error,
            ".0%",
            most=0.5,
        )

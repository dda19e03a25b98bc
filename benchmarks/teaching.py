"""Teaching and doubt: lessons beside a refit, familiarity beside two rivals, and intervals.

TKERNEL_DATA=folder python benchmarks/teaching.py [classes] [mistakes] [many] [strangers] [tables]
"""

import copy
import sys
import warnings

import numpy as np
import sets
import tables
import torch
from common import accuracy, describe_machine, report, timed
from sklearn.metrics import roc_auc_score

from tkernel_torch import TKernelHead
from tkernel_torch._apps.datasets import load
from tkernel_torch.maps import Patches


def fitted(x, y, **arguments):
    generator = torch.Generator().manual_seed(0)
    return timed(TKernelHead(**arguments).fit, x, y, generator=generator, progress=False)


def teach(head, x, y):
    """The seconds that it takes; NaN if the head refuses."""
    try:
        return timed(head.teach, x, y)[1]
    except ValueError as error:
        print(error)
        return np.nan


def images(name, rows=20_000):
    _, x, y, test_x, test_y = load(name)[:5]
    return x[:rows].view(-1, 28, 28), y[:rows], test_x.view(-1, 28, 28), test_y


def table(name, seed=0):
    return [torch.from_numpy(part) for part in tables.split(name, seed)]


def sources():
    yield "Banking77", sets.banking77(), dict
    yield "ResNet features", sets.resnet_features(), dict
    yield "Patches", images("fashion"), lambda: {"input_map": Patches()}
    yield "a table", table("hpc_data"), dict


def classes():
    for name, (x, y, test_x, test_y), arguments in sources():
        count = int(y.max()) + 1
        old, shots = (count - 10, 5) if count > 10 else (count - 1, 30)
        head, _ = fitted(x[y < old], y[y < old], **arguments())
        lessons = [(y == label).nonzero()[:shots, 0] for label in range(old, count)]

        def scores(head, old=old, x=test_x, y=test_y):
            return [accuracy(head.predict(x[rows]), y[rows]) for rows in (y < old, y >= old)]

        before = scores(head)[0]
        took = np.mean([teach(head, x[rows], y[rows]) for rows in lessons])
        rows = torch.cat([(y < old).nonzero()[:, 0], *lessons])
        refit, refit_time = fitted(x[rows], y[rows], **arguments())
        (kept, new), theirs = scores(head), scores(refit)
        print(
            f"{name}, {count - old} new of {shots} rows; a refit: {theirs[0]:.1%} and "
            f"{theirs[1]:.1%}"
        )
        report("  the new classes", new, ".1%", least=0.7 if count > 10 else None)
        report(
            f"  points that the old lose from {before:.1%}",
            100 * (before - kept),
            ".2f",
            most=0.7 if count > 10 else None,
        )
        report("  share of the refit's time", took / refit_time, ".2f", most=0.2)
        generator = torch.Generator().manual_seed(0)
        order = torch.randperm(int((y < old).sum()), generator=generator)[:3000]
        head.update(x[y < old][order], y[y < old][order])
        report("  the new classes, after 3,000 more rows of the old", scores(head)[1], ".1%")


def mistakes():
    for name, (x, y, test_x, test_y), arguments in sources():
        head, refit_time = fitted(x, y, **arguments())
        order = torch.randperm(len(test_y), generator=torch.Generator().manual_seed(0))
        wrong = order[head.predict(test_x[order]) != test_y[order]][:30]
        rest = order[~torch.isin(order, wrong)]
        before = accuracy(head.predict(test_x[rest]), test_y[rest])
        took = teach(head, test_x[wrong], test_y[wrong])
        refit, _ = fitted(
            torch.cat([x, test_x[wrong]]), torch.cat([y, test_y[wrong]]), **arguments()
        )
        (mended, kept), theirs = (
            [accuracy(h.predict(test_x[r]), test_y[r]) for r in (wrong, rest)]
            for h in (head, refit)
        )
        print(
            f"{name}, 30 mistakes; a refit mends {theirs[0]:.0%}, with {theirs[1]:.1%} on the rest"
        )
        report("  mended", mended, ".0%", least=0.95)
        report(
            f"  points that the rest lose from {before:.1%}", 100 * (before - kept), ".2f", most=0.3
        )
        report("  share of a fit's time", took / refit_time, ".2f", most=0.2)


def many():
    x, y, test_x, test_y = sets.banking77()
    head, order = (
        fitted(x, y)[0],
        torch.randperm(len(test_y), generator=torch.Generator().manual_seed(0)),
    )
    pool, rest, first = order[:1500], order[1500:], copy.deepcopy(head)
    for row in (lessons := pool[head.predict(test_x[pool]) != test_y[pool]][:100]):
        head.teach(test_x[row][None], test_y[row][None])
    then, now = (accuracy(h.predict(test_x[rest]), test_y[rest]) for h in (first, head))
    report(f"Banking77, {len(lessons)} lessons in a row: points lost", 100 * (then - now), ".2f")
    report(
        "  still answered rightly", accuracy(head.predict(test_x[lessons]), test_y[lessons]), ".0%"
    )


def strangers():
    x, y, test_x, test_y = sets.banking77()
    known, digits = y % 4 > 0, images("mnist", None)
    cases = {
        "Banking77": (
            (x[known], y[known].unique(return_inverse=True)[1]),
            test_x[test_y % 4 > 0],
            test_x[test_y % 4 == 0],
            {},
        ),
        "garments for MNIST": (
            digits[:2],
            digits[2][:3000],
            images("fashion")[2][:3000],
            {"input_map": Patches()},
        ),
    }
    for name, ((x, y), normal, strange, arguments) in cases.items():
        head, rows = fitted(x, y, **arguments)[0], torch.cat([normal, strange])
        truth, ours = torch.arange(len(rows)) < len(normal), head.familiarity(rows)
        nearest = torch.cat(
            [torch.cdist(part, x.flatten(1)).amin(1) for part in rows.flatten(1).split(500)]
        )
        signs = ours, head(rows).softmax(1).amax(1), -nearest
        area, probability, distance = (100 * roc_auc_score(truth, sign) for sign in signs)
        report(f"{name}: normal rows below 0.05", (ours[truth] < 0.05).float().mean(), ".1%")
        report(
            f"  area under the ROC curve; probability {probability:.1f}, distance {distance:.1f}",
            area,
            ".1f",
            least=max(probability, distance - 1),
        )


def on_tables():
    below, covered = [], []
    for name in tables.GROUPS["developed-on"]:
        for seed in range(2):
            x, y, test_x, test_y = table(name, seed)
            task = "regression" if y.is_floating_point() else "multiclass"
            head, _ = fitted(x, y, task=task)
            below.append((head.familiarity(test_x) < 0.05).float().mean().item())
            if task == "regression":
                low, high = (bound[:, 0] for bound in head.predict_interval(test_x))
                covered.append(((low <= test_y) & (test_y <= high)).float().mean().item())
            else:
                head.predict(test_x)
            for row in test_x[:60].split(1):
                head.predict(row)
    for what, shares in ("normal rows below 0.05", below), ("intervals' coverage at 0.9", covered):
        report(
            f"tables, {what}, from {min(shares):.1%} to {max(shares):.1%}", np.mean(shares), ".1%"
        )


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("always")
    for name, part in {
        "classes": classes,
        "mistakes": mistakes,
        "many": many,
        "strangers": strangers,
        "tables": on_tables,
    }.items():
        if name in sys.argv or len(sys.argv) == 1:
            part()

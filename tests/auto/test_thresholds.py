"""One more row, column or class changes where the search starts, and hardly what it reaches."""

import numpy as np
import pytest
import torch
from helpers import close

from tkernel_torch import TKernelHead
from tkernel_torch._auto import holdout
from tkernel_torch._auto.search import budget, columns, metric, presets, search


def regions(rows, width, classes, used=3):
    """The label is the nearest of some centres, in the first few of many columns."""
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(200, used, generator=generator)[:classes]
    x = torch.randn(1500 + rows, 1100, generator=generator)[:, :width]
    return x, torch.cdist(x[:, :used], centres).argmin(1)


def clusters(rows, width, classes):
    generator, y = torch.Generator().manual_seed(0), torch.arange(1500 + rows) % classes
    centres = torch.randn(200, 1100, generator=generator)[y]
    noise = torch.randn(1500 + rows, 1100, generator=generator)
    return (centres * 6 / width**0.5 + noise)[:, :width], y


def accuracy(x, y):
    head = TKernelHead(int(y.max()) + 1, effort=0.05)
    head.fit(x[1500:], y[1500:], generator=torch.Generator().manual_seed(0), progress=False)
    return (head.predict(x[:1500]) == y[:1500]).float().mean().item()


# The data, the rows, columns and classes just below the threshold, and which of these crosses it.
THRESHOLDS = {
    "a search": (clusters, [search._MIN_ROWS_FOR_SEARCH - 1, 8, 2], 0),
    "one shot": (clusters, [int(10 * search._MIN_ROWS_PER_CLASS) - 1, 80, 10], 0),
    "a validation set": (regions, [holdout.MIN_ROWS_FOR_HOLDOUT - 1, 6, 4], 0),
    "a wave": (regions, [300, presets._WAVE_WIDTH, 4], 1),
    "an embedding": (regions, [400, columns._MIN_EMBEDDING_WIDTH - 1, 4], 1),
    "a full metric": (regions, [400, metric.MAX_FULL_WIDTH, 4], 1),
    "any metric": (clusters, [1600, presets._METRIC_NUMBERS // 16, 16], 1),
    "a smaller basis": (regions, [500, 16, budget._FULL_SIZE_OUTPUTS], 2),
    "some of the classes": (clusters, [1300, 64, budget.TRIAL_CLASSES], 2),
}


@pytest.mark.parametrize("name", THRESHOLDS)
def test_no_threshold_is_a_cliff(name):
    data, below, axis = THRESHOLDS[name]
    above = [size + (place == axis) for place, size in enumerate(below)]
    scores = accuracy(*data(*below)), accuracy(*data(*above))
    assert min(scores) > 0.6
    assert abs(scores[0] - scores[1]) < 0.07


def test_columns_in_a_small_unit_count_on_few_rows():
    x = torch.randn(1560, 40)
    y = (x[:, :4].sum(1) > 0).long()
    x[:, :4] *= 0.001
    assert accuracy(x, y) > 0.68


@pytest.mark.parametrize("rows", [3, 40, 300])
def test_every_model_of_a_head_is_in_coefficients(rows):
    x, y = (part[:rows] for part in regions(0, 12, 3))
    fitted, streamed = TKernelHead(3, effort=0.05).fit(x, y), TKernelHead(3, effort=0.05)
    streamed.update(x, y)
    for head in fitted, streamed:
        assert head.model.basis != "kernel"
        assert len(head.model.points) == len(head.freeze().points) == 0


def test_training_in_kernel_form_converts_exactly(monkeypatch):
    x, y = regions(0, 12, 3)
    settings = {"degree": 3, "components": 12, "epochs": 1, "step": 1.0, "columns": "range"}
    heads = []
    for form in True, False:
        monkeypatch.setattr(budget.Budget, "trains_in_kernel_form", lambda *_, form=form: form)
        head = TKernelHead(3, settings=settings | {"loss": "squared"}, dtype=torch.float64)
        heads.append(head.fit(x[:200], y[:200], generator=torch.Generator().manual_seed(0)))
    assert [head.model.basis for head in heads] == ["monomial"] * 2
    points, rows = heads[0].model.input_map(x[:200].double()), x[200:400].double()
    kernel = heads[0].model._engine.space.expansion().kernel
    sections = kernel.between(heads[0].model.input_map(rows), points)
    amounts = torch.linalg.lstsq(kernel.between(points, points), heads[0].model(x[:200])).solution
    close(sections @ amounts, heads[0].model(rows), 1e-7)  # it lies in the span of its rows
    assert (heads[0].predict(rows) == heads[1].predict(rows)).float().mean() > 0.85


def test_near_copies_are_held_out_together():
    x = torch.randn(1300, 10)
    y = x[:, 0] + x[:, 1] + torch.randn(1300)
    readings = x[:300].repeat(5, 1) + 0.01 * torch.randn(1500, 10)
    head = TKernelHead(task="regression", effort=0.05).fit(readings, y[:300].repeat(5))
    low, high = (end[:, 0] for end in head.predict_interval(x[300:]))
    assert 0.8 < ((low < y[300:]) & (y[300:] < high)).float().mean() < 0.98
    assert (head.familiarity(x[300:]) < 0.05).float().mean() < 0.2


def test_a_low_loss_and_a_low_effort_each_buy_a_smaller_model():
    def size(loss, effort):
        return budget.Budget(60_000, 10, effort).for_loss(loss, 1000).functions

    sizes = np.array([[size(loss, effort) for loss in (0.01, 0.1, 0.5)] for effort in (0.3, 1)])
    assert (np.diff(sizes, axis=0) > 0).all()
    assert (np.diff(sizes, axis=1) > 0).all()

"""Input that carries names is read by them."""

import enum

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from helpers import close
from PIL import Image
from problems import QUICK, fit
from torch.utils.data import ConcatDataset, DataLoader, Subset, TensorDataset

from tkernel_torch import TKernelHead
from tkernel_torch._data.datasets import as_fit_arguments
from tkernel_torch.estimators import TKernelClassifier

X = torch.randn(200, 4, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > 0).long()
Pet = enum.Enum("Pet", {"CAT": "cat", "DOG": "dog"}, type=str)


def named(*classes):
    y = torch.arange(200) % 2
    data = TensorDataset(X + 6 * torch.eye(4)[[len(name) - 3 for name in classes]][y], y)
    data.classes = list(classes)
    return data


@pytest.mark.parametrize("columns", [[3, 1, 2, 0], [2020, 2021, "a", ("b", 1)], range(4)])
def test_columns_of_any_type(columns):
    frame = pd.DataFrame(X.numpy(), columns=pd.Index(columns, tupleize_cols=False))
    models = [fit(TKernelHead(**QUICK), frame, Y)]
    if "a" not in columns:  # scikit-learn refuses a mix of types
        models.append(TKernelClassifier(effort=0.01).fit(frame, Y))
    for model in models:
        close(model.predict_proba(frame.iloc[:, ::-1]), model.predict_proba(frame), 1e-5)


def test_dimensions(tmp_path):
    x = xarray.DataArray(X.view(-1, 2, 2), dims=("row", "y", "x"))
    fit(TKernelHead(**QUICK), x, Y).save(tmp_path / "head")
    head = TKernelHead.load(tmp_path / "head")
    close(head(x.transpose("x", "row", "y")), head(X), 1e-6)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda data: DataLoader(data, 50),
        lambda data: DataLoader(Subset(data, range(150)), 50),
        lambda data: ConcatDataset([data, data]),
    ],
)
def test_classes_whatever_wraps_them(wrap):
    head = fit(TKernelHead(**QUICK), wrap(named("cat", "mouse")))
    fit(head, wrap(named("bird", "cat")))
    assert head.classes == ("cat", "mouse", "bird")
    x, y = named("cat", "mouse").tensors
    assert (head.predict(x) == np.array(["cat", "mouse"])[y]).mean() > 0.95


def test_parts_with_other_classes_are_refused():
    with pytest.raises(ValueError, match="different classes"):
        TKernelHead().fit(named("cat", "mouse") + named("bird", "cat"))


def test_string_enums_are_names():
    labels, words = [list(Pet)[i] for i in Y], np.array(["cat", "dog"])[Y]
    for model in TKernelHead(**QUICK), TKernelHead(classes=Pet), TKernelClassifier(effort=0.01):
        assert (model.fit(X, labels).predict(X) == words).mean() > 0.9


@pytest.mark.parametrize("third", [str, int])
def test_a_third_item_that_is_no_weight(third):
    with pytest.raises((TypeError, ValueError), match="third item"):
        TKernelHead().fit(DataLoader([(X[i], Y[i], third(i)) for i in range(200)], 8))


def test_a_data_set_of_palette_images_gives_their_colours():
    pixels = np.random.default_rng(0).integers(4, size=(3, 3, 3)).astype("u1") * 80
    loader, _ = as_fit_arguments([(Image.fromarray(pixels).quantize(), 0)], None)
    close(next(iter(loader))[0][0].permute(1, 2, 0), pixels / 255, 1e-6)


def test_class_to_idx_decides_which_name_a_label_has():
    data = TensorDataset(X, Y)
    data.classes, data.class_to_idx = ["cat", "dog"], {"cat": 1, "dog": 0}
    assert fit(TKernelHead(**QUICK), data).classes == ("dog", "cat")
    data.class_to_idx = {"cat": 0, "dog": 0}
    assert fit(TKernelHead(**QUICK), data).classes is None


@pytest.mark.parametrize("method", ["predict", "predict_proba", "familiarity"])
@pytest.mark.parametrize("gap", [torch.nan, torch.inf])
def test_a_frozen_head_refuses_gaps(method, gap):
    frozen, rows = fit(TKernelHead(**QUICK), X, Y).freeze(), X[:3].clone()
    rows[2, 1] = gap
    with pytest.raises(ValueError, match="Row 2 of x"):
        getattr(frozen, method)(rows)

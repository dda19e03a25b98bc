"""Familiarity, intervals, and input that is unlike the training input."""

import copy
import warnings

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score

from tkernel_torch import TKernelHead, maps

X, Y = map(torch.tensor, load_digits(return_X_y=True))
ORDER = np.random.default_rng(0).permutation(len(X))
X, Y = X[ORDER].float().view(-1, 1, 8, 8) / 16, Y[ORDER]


def noisy(n, seed):
    generator = torch.Generator().manual_seed(seed)
    x, noise = torch.randn(n, 6, generator=generator), torch.randn(n, 2, generator=generator)
    return x, (x[:, :2] * x[:, 2:3] + 0.5 * noise) * torch.tensor([1.0, 1000.0])


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    return TKernelHead(input_map=maps.Patches(16), effort=0.2).fit(X[:1200], Y[:1200])


def test_unknown_classes_are_unfamiliar():
    torch.manual_seed(0)
    known = Y[:1200] < 7
    head = TKernelHead(effort=0.2).fit(X[:1200][known], Y[:1200][known])
    shares, usual = head.familiarity(X[1200:]), Y[1200:] < 7
    assert 0.02 < (shares[usual] < 0.05).float().mean() < 0.09
    rival = roc_auc_score(usual, head.predict_proba(X[1200:]).amax(1))
    assert roc_auc_score(usual, shares) > max(rival - 0.01, 0.93)


@pytest.mark.parametrize("streamed", [False, True])
def test_regression_knows_its_errors_and_its_inputs(streamed):
    torch.manual_seed(0)
    head = TKernelHead(task="regression", effort=0.05, warmup=512)
    head.update(*noisy(20_000, 0)) if streamed else head.fit(*noisy(1500, 0))
    x, y = noisy(3000, 1)
    low, high = head.predict_interval(x)
    covered = ((low <= y) & (y <= high)).float().mean(0)
    assert ((covered > 0.87) & (covered < 0.94)).all()
    ideal = 2 * 1.645 * 0.5 * torch.tensor([1.0, 1000.0])
    assert ((high - low)[0] < 1.3 * ideal).all()
    assert 0.03 < (head.familiarity(x) < 0.05).float().mean() < 0.07
    assert (head.familiarity(x + 5) < 0.05).float().mean() > 0.99


def test_what_cannot_be_known_is_refused(trained):
    x, _y = noisy(60, 0)
    head = TKernelHead(task="regression", effort=0.05).fit(x, x[:, 0])
    with pytest.raises(ValueError, match="at least 99 held-out rows"):
        head.predict_interval(x, coverage=0.99)
    with pytest.raises(ValueError, match="coverage"):
        head.predict_interval(x, coverage=90)
    with pytest.raises(TypeError, match="predict_proba"):
        trained.predict_interval(X)
    with pytest.raises(ValueError, match="no held-out rows"):
        TKernelHead(3).familiarity(x)


@pytest.mark.parametrize("rows", [1, 100])
@pytest.mark.parametrize("scale", [(255, 0), (1 / 255, 0), (2.7, -0.8), (2, -1)])
def test_pixels_of_another_scale_are_refused_with_both_ranges(trained, scale, rows):
    x = scale[0] * X[1200 : 1200 + rows] + scale[1]
    for head in trained, trained.freeze():
        for call in head, head.predict, head.predict_proba:
            with pytest.raises(ValueError, match=f"from {x.min():.3g} to .* from 0 to 1"):
                call(x)
        assert head.familiarity(x).shape == (rows,)
        assert head(0 * x).isfinite().all()


@pytest.mark.parametrize("rows", [1, 100])
def test_unlike_input_warns_once_at_each_place(trained, rows):
    for head in (copy.deepcopy(trained), trained.freeze()):
        with warnings.catch_warnings(record=True, action="default") as caught:
            for _ in range(3):
                head.predict(1 - X[1200 : 1200 + rows])
        assert ["inverted" in str(warning.message) for warning in caught] == [True]


def test_usual_input_never_warns(trained, recwarn):
    answers = torch.cat([trained.predict(rows) for rows in X[1200:].split(1)])
    assert (answers == Y[1200:]).float().mean() > 0.97
    assert len(recwarn) == 0


def test_shapes_are_spoken_of_as_given():
    torch.manual_seed(0)
    x = torch.randn(300, 3, 4, 5)
    head = TKernelHead(effort=0.05).fit(x, (x[:, 0, 0, 0] > 0).long())
    with pytest.raises(ValueError, match=r"\(4, 5, 3\).*\(3, 4, 5\)"):
        head(x.permute(0, 2, 3, 1))
    with pytest.raises(ValueError, match=r"x\[None\]"):
        head(x[0])
    with pytest.raises(ValueError, match=r"\(300, 3, 4, 4\).*\(3, 4, 5\)"):
        head(x[..., :4])
    assert torch.equal(head(x.flatten(1)), head(x))


def test_one_row_a_class_claims_no_accuracy_and_no_familiarity():
    torch.manual_seed(0)
    head = TKernelHead().fit(x := torch.randn(80, 200), torch.arange(80))
    assert "held-out" not in repr(head)
    with pytest.raises(ValueError, match="more than one of each class"):
        head.familiarity(x)


def test_the_scale_check_spares_a_survey_and_clean_images_after_noisy_ones():
    answers = torch.randint(1, 6, (300, 100)).float()
    survey = TKernelHead(effort=0.01).fit(answers, (answers[:, 0] > 2).long(), progress=False)
    assert survey(torch.randint(3, 6, (1, 100)).float()).isfinite().all()
    images, y = torch.rand(300, 1, 10, 10).round(), torch.arange(300) % 2
    for noise in torch.rand_like(images) - 0.5, 0.05 * torch.randn_like(images):
        head = TKernelHead(effort=0.01).fit(
            (images + noise + y.view(-1, 1, 1, 1) / 9), y, progress=False
        )
        assert head(images).isfinite().all()
        with pytest.raises(ValueError, match="Scale and normalise"):
            head(255 * images)

"""The patch map, and the head and `TKernelSGD` behind it."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import close, fingerprint
from problems import bars
from scipy.signal import correlate
from torch import nn

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch._apps.augment import Augmentation
from tkernel_torch._data import batch
from tkernel_torch._math.principal import principal_axes
from tkernel_torch._sgd.engine import PreparedBatch
from tkernel_torch.maps import Normalize, Patches, Stereographic, Whiten

X, Y = bars(600)
TEST_X, TEST_Y = bars(300, 1)


def small():
    return Patches(6, grid=2)


def accuracy(model):
    return (model(TEST_X).argmax(1).cpu() == TEST_Y).float().mean().item()


@pytest.mark.parametrize("shape", [(8, 8), (1, 9, 20), (3, 32, 32), (2, 64, 17)])
def test_equals_a_plain_loop(device, shape):
    x = torch.rand(20, *shape, dtype=torch.float64, device=device)
    patches = Patches(3).to(device).fit(x)
    weight, bias = patches.weight.cpu().numpy(), patches.bias.cpu().numpy()
    image = x[0].cpu().numpy().reshape(-1, *shape[-2:])
    responses = np.stack(
        [correlate(image, w, "valid")[0] + b for w, b in zip(weight, bias, strict=True)]
    )

    def window(length, cells, cell):
        distance = (np.arange(length) + 0.5 - (cell + 0.5) * length / cells) / (
            0.5 * length / cells
        )
        return np.exp(-(distance**2) / 2) / np.exp(-(distance**2) / 2).sum()

    (_, height, width), rows, columns = responses.shape, len(patches.down), len(patches.across)
    expected = [
        window(height, rows, i) @ np.maximum(sign * response, 0) @ window(width, columns, j)
        for i in range(rows)
        for j in range(columns)
        for sign in (1, -1)
        for response in responses
    ]
    close(patches(x)[0], np.sqrt(np.array(expected) + 1e-3))
    close(patches(x.flatten(1)), patches(x), 0)
    assert (rows < columns) == (height < width)


def test_filters_repeat_find_the_bars_and_ignore_the_pixels_units():
    state = torch.get_rng_state()
    features = Patches(8).fit(X)(X)
    assert torch.equal(state, torch.get_rng_state())
    close(Patches(8).fit(X)(X), features, 0)
    for units in (255 * X, (X - 0.13) / 0.31):
        close(Patches(8).fit(units)(units), features, 2e-3)
    windows = X.unfold(2, 3, 1).unfold(3, 3, 1).reshape(-1, 9)
    patches = Patches(8, 3).fit(X)
    responses = windows @ patches.weight.flatten(1).T + patches.bias
    close(responses.mean(0), torch.zeros(8), 0.05)
    assert responses.var(0).min() > 0.3


@pytest.mark.parametrize("fitted_on", [X, X[:1], 0 * X, torch.cat([X, 0 * X + 7, 0 * X], 1)])
def test_blank_images_and_constant_channels_have_finite_values_and_gradients(fitted_on):
    x = torch.cat([fitted_on[:2], 0 * fitted_on[:1]]).requires_grad_()
    features = small().fit(fitted_on)(x)
    features.sum().backward()
    assert features.isfinite().all()
    assert x.grad.abs().max() < 1e3


def test_gradients_match_finite_differences():
    x = torch.rand(2, 2, 8, 9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        Patches(2, grid=2).fit(torch.rand(50, 2, 8, 9).double()), x, fast_mode=True
    )


def test_mistakes_name_their_remedy():
    fitted = small().fit(X)
    for call, message in [
        (lambda: Patches().fit(X.flatten(1)), "Reshape flat rows"),
        (lambda: Patches().fit(torch.rand(9, 32, 32, 3)), "channels seem to come last.*permute"),
        (lambda: Patches().fit(torch.rand(2, 3, 224, 224)), "Resize.*backbone"),
        (lambda: Patches().fit((255 * X).long()), "float and scale"),
        (lambda: Patches().fit(X[:0]), "no images"),
        (lambda: Patches().fit(X / 0), "NaN"),
        (lambda: Patches(size=13).fit(X), "does not fit"),
        (lambda: Patches(10**9).fit(X), "TB|PB"),
        (lambda: Patches(0), "filters"),
        (lambda: Patches()(X), "not been fitted"),
        (lambda: fitted(X.view(-1, 1, 6, 24)), r"fitted on.*\(1, 12, 12\)"),
        (lambda: Patches(7).load_state_dict(fitted.state_dict()), "filters=6"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    head = TKernelHead(3, input_map=Patches())
    for learn in (head.fit, head.update):
        with pytest.raises(ValueError, match="Reshape flat rows"):
            learn(X.flatten(1), Y)
    assert fingerprint(head) == fingerprint(TKernelHead(3, input_map=Patches()))


def test_the_head_fits_moves_saves_exports_and_resets_the_callers_map(device, tmp_path):
    patches = small()
    head = TKernelHead(3, input_map=patches, effort=0.01).to(device).fit(X, Y, progress=False)
    assert head.input_map is patches
    assert patches.fitted
    assert accuracy(head) > 0.95
    head.save(tmp_path / "head")
    head.model.save(tmp_path / "model")
    close(TKernelSGD.load(tmp_path / "model")(TEST_X.flatten(1)), head.model(TEST_X), 1e-4)
    blank = TKernelHead(3, input_map=small())
    blank.load_state_dict(head.state_dict())
    shapes = ({0: torch.export.Dim("n")},)
    exported = torch.export.export(
        copy.deepcopy(head).cpu(), (X[:4].clone(),), dynamic_shapes=shapes
    )
    twins = [TKernelHead.load(tmp_path / "head"), blank, pickle.loads(pickle.dumps(head))]
    for twin in (*twins, exported.module()):
        close(twin(TEST_X), head(TEST_X), 1e-3)
    x = TEST_X[:3].clone().requires_grad_()
    head(x)[:, 0].sum().backward()
    assert x.grad.abs().sum() > 0
    for twin in twins:
        twin.reset()
        assert not twin.input_map.fitted


@pytest.mark.parametrize("shape", [(8, 8), (3, 20, 9)])
def test_a_second_layer_adds_features_of_the_same_variance(tmp_path, shape):
    x = torch.rand(200, *shape)
    one, two = (Patches(4, layers=layers).fit(x) for layers in (1, 2))
    first, second = two(x).tensor_split([one(x).shape[1]], 1)
    close(first, one(x), 0)
    close(second.var(0).sum() / first.var(0).sum(), 1, 1e-3)
    model = TKernelSGD(x[0].numel(), degree=1, input_map=nn.Sequential(two, Normalize()))
    model.fit(x, x.flatten(1)[:, 0], progress=False).save(tmp_path / "model")
    close(TKernelSGD.load(tmp_path / "model")(x), model(x), 0)


def test_a_fitted_or_custom_map_is_left_as_it_is(tmp_path):
    def custom():
        return nn.Sequential(nn.Conv2d(1, 1, 1), small())

    patches = small().fit(TEST_X)
    before = fingerprint(patches)
    head = TKernelHead(3, input_map=patches, effort=0.01).fit(X, Y, progress=False)
    head.reset()
    assert fingerprint(patches) == before
    head = TKernelHead(3, input_map=custom(), effort=0.01).fit(X, Y, progress=False)
    head.save(tmp_path / "head")
    with pytest.raises(ValueError, match=r"Conv2d.*input_map="):
        TKernelHead.load(tmp_path / "head")
    close(TKernelHead.load(tmp_path / "head", input_map=custom())(X), head(X), 0)


def test_a_stream_fits_the_map_whatever_the_cuts(tmp_path):
    whole, cut = (
        TKernelHead(3, input_map=small(), warmup=200, effort=0.01, dtype=torch.float64)
        for _ in range(2)
    )
    whole.update(X, Y)
    for x, y in zip(X.split(70), Y.split(70), strict=True):
        cut.update(x.flatten(1) if cut.samples_seen else x, y)
        cut.save(tmp_path / "head", resumable=True)
        cut = TKernelHead.load(tmp_path / "head")
    close(cut(TEST_X), whole(TEST_X), 1e-5)
    assert whole.input_map.fitted
    assert accuracy(whole) > 0.9


def test_the_map_runs_once_per_image_in_fit(monkeypatch):
    seen, features = [], Patches._features
    monkeypatch.setattr(Patches, "_features", lambda *a: seen.append(len(a[1])) or features(*a))
    x, y = bars(9000)
    TKernelHead(3, input_map=small(), effort=0.001).fit(x, y, 3, progress=False)
    assert sum(seen) == 9000
    monkeypatch.setattr(batch, "_KEPT_BYTES", 0)
    monkeypatch.setattr(batch, "_CHUNK_BYTES", 2**16)
    chain = nn.Sequential(small(), Whiten(20), Stereographic())
    model, seen[:] = TKernelSGD(None, 3, degree=2, input_map=chain), []
    model.fit(X, Y, 3, progress=False).fit(X, Y, 3, progress=False)
    assert sum(seen) == 3 * len(X)  # once to fit the whitening, and once for each call
    assert accuracy(model) > 0.9


def test_the_leading_axes_of_wide_rows_are_nearly_exact():
    x = torch.randn(700, 600) * torch.arange(1, 601) ** -0.7 + 5
    exact, found = principal_axes(x), principal_axes(x, 40)
    assert len(found.variances) == 40 < len(exact.variances)
    assert found.variances.sum() > 0.99 * exact.variances[:40].sum()
    whitened = (x.double() - found.mean) @ found.directions / found.variances.sqrt()
    close(whitened.T @ whitened / 700, torch.eye(40), 1e-3)


def test_augmentation_moves_images_a_little_and_mirrors_half(device):
    x = torch.zeros(400, 1, 28, 28, device=device)
    x[:, :, 10:18, 4:10] = 1
    columns = torch.arange(28.0, device=device)

    def centres(images):
        return (images.sum((1, 2)) @ columns / images.sum((1, 2, 3))).cpu()

    moved = centres(Augmentation(0.5, False).extended(x, x[:, 0, 0, 0], 0)[0][400:]) - 6.5
    assert 1 < moved.abs().max() < 3.5
    assert (moved == 0).float().mean() == pytest.approx(0.5, abs=0.1)
    mirrored = centres(Augmentation(0, True).extended(x, x[:, 0, 0, 0], 0)[0])
    assert mirrored.tolist() == [6.5] * 400 + [20.5] * 400


def orders_of_learning(monkeypatch, x, y, epochs, input_map):
    """The fitted head, and the rows of its final training in the order of their steps."""
    taken, learn = {}, PreparedBatch.learn

    def recorded(prepared, order, *, average):
        if len(prepared.batch) == len(x):
            taken.setdefault(prepared, []).append(order)
        return learn(prepared, order, average=average)

    monkeypatch.setattr(PreparedBatch, "learn", recorded)
    head = TKernelHead(input_map=input_map, effort=0.2, settings={"basis": "monomial"})
    head.fit(x, y, epochs, progress=False)
    return head, torch.cat(list(taken.values())[-1])


def test_steps_go_to_doubtful_images_and_not_to_wrong_labels(monkeypatch):
    x, y = bars(40_000)
    blended, wrong = slice(0, 4000), slice(4000, 4800)
    x[blended] = torch.maximum(x[blended], bars(4000, 2)[0])  # two bars, so often two classes
    y[wrong] = (y[wrong] + 1) % 3
    y[-300:], x[-300:] = 3, x[-300:] + 1  # a rare class
    head, order = orders_of_learning(monkeypatch, x, y, None, small())
    hard = (order.bincount(minlength=len(x)) > 1).float()
    assert len(order) == head.samples_seen
    assert 0.2 < hard.mean() < 0.7
    assert hard[blended].mean() > 1.5 * hard[4800:].mean()
    assert hard[wrong].mean() < 1.3 * hard[4800:].mean()
    assert hard[-300:].mean() > 0.9
    assert accuracy(head) > 0.95
    chances = head.predict_proba(x)  # the calibration stands for all rows
    assert abs(chances.amax(1).mean() - (chances.argmax(1) == y).float().mean()) < 0.02


@pytest.mark.parametrize(("rows", "epochs"), [(3000, 2), (6000, 4)])
def test_few_images_and_long_training_visit_all_rows_alike(monkeypatch, rows, epochs):
    x, y = bars(rows)
    visits = orders_of_learning(monkeypatch, x, y, epochs, small())[1].bincount()
    assert visits.median() == epochs
    assert visits.max() <= epochs + 3
    assert (visits >= epochs).float().mean() > 0.7


def test_pooling_twice_over_gives_no_subnormal_weight():
    patches = Patches(4, layers=2).fit(torch.rand(50, 1, 28, 28))
    windows = [
        table for name, table in patches.named_buffers() if "down" in name or "across" in name
    ]
    least = min(table[table > 0].min() for table in windows)
    assert least**2 > torch.finfo(torch.float32).tiny


def test_contrast_can_be_forced_either_way():
    images = torch.rand(200, 1, 16, 16)
    for contrast in True, False:
        patches = Patches(8, 3, 2, contrast=contrast).fit(images)
        assert bool(patches.state_dict()["floor"]) == contrast
    with pytest.raises(ValueError, match="contrast"):
        Patches(contrast="yes")

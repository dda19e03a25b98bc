import numpy as np
import pytest
import torch
from helpers import agree, close, exact, fingerprint, stream
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tkernel_torch import TKernelSGD
from tkernel_torch.maps import Stereographic, Whiten


def whitened():
    return nn.Sequential(nn.Flatten(), Whiten(5), Stereographic())


def test_fit_is_shuffled_updates_with_the_mean_over_the_last_epoch(basis, device):
    x, y = stream(300, 4, 2)
    fitted, by_hand = (exact(4, 2, basis=basis, device=device) for _ in range(2))
    assert fitted.fit(x, y, 3, generator=torch.Generator().manual_seed(5), progress=False) is fitted
    generator = torch.Generator().manual_seed(5)
    for _ in range(3):
        order = torch.randperm(300, generator=generator).numpy()
        by_hand.restart_average()
        by_hand.update(x[order], y[order])
    agree(fitted, by_hand, x)


def test_one_epoch_continues_the_mean_and_passes_over_zero_weights():
    x, y = stream(300, 4)
    weight = np.arange(300) % 3 / 2
    fitted, by_hand = exact(4), exact(4)
    for rows in (slice(100), slice(100, None)):
        fitted.fit(x[rows], y[rows], weight=weight[rows], shuffle=False, progress=False)
    by_hand.update(x, y, weight)
    agree(fitted, by_hand, x)


@pytest.mark.parametrize("batch_size", [7, 1000, 30_000])
def test_a_loader_of_images_equals_tensors(device, batch_size):
    images, labels = torch.rand(20_000, 1, 3, 3, dtype=torch.float64), torch.arange(20_000) % 3
    loaded = exact(None, 3, degree=2, input_map=whitened(), device=device)
    loaded.fit(
        DataLoader(TensorDataset(images, labels), batch_size),
        epochs=2,
        shuffle=False,
        progress=False,
    )
    direct = exact(None, 3, degree=2, input_map=whitened(), device=device)
    direct.input_map[1].fit(images[:16384].flatten(1))
    agree(loaded, direct.fit(images, labels, 2, shuffle=False, progress=False), images[:50])
    assert loaded.in_features == 9


def test_a_map_is_fitted_once():
    model = TKernelSGD(degree=2, input_map=whitened())
    model.fit(torch.rand(100, 8), torch.rand(100), progress=False)
    before = fingerprint(model.input_map)
    model.fit(torch.rand(100, 8), torch.rand(100), progress=False)
    assert fingerprint(model.input_map) == before


def test_the_naive_script_is_warned_twice(capsys):
    model = TKernelSGD(784, 10, input_map=Stereographic())
    with pytest.warns(UserWarning, match="scale=|degree=") as caught:
        model.fit(torch.rand(300, 784), torch.arange(300) % 10).fit(
            torch.rand(9, 784), torch.arange(9)
        )
    assert ["scale=0.06" in str(w.message) for w in caught] == [True, False]
    assert "degree=2" in str(caught[1].message)
    assert {w.filename for w in caught} == {__file__}
    assert "300/300" in capsys.readouterr().err


def test_misuse_of_loaders():
    x, y = stream(10, 3)
    model = exact(3)
    for call, message in [
        (lambda: model.fit(x), "y is missing"),
        (lambda: model.fit(iter([(x, y)]), epochs=2), "only one epoch"),
        (lambda: model.fit([{"x": x}]), "not \\(x, y\\)"),
        (lambda: model.fit([(x, y[1:]), (x[1:], y)]), "one target per row"),
        (lambda: model.fit([(x, y), (x[:, :2], y)]), "rows changed"),
        (lambda: model.fit([(x, y)], 3), "epochs="),
        (lambda: model.fit(x, y, epochs=0), "epochs"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert model.samples_seen == 0


def test_shapes_and_conversions(basis):
    x, y = stream(24, 3)
    model = TKernelSGD(basis=basis)
    assert model(x).abs().sum() == 0
    assert model.update(x[:0], y[:0]).shape == (0, 1)
    assert model.in_features is None
    backwards = x[::-1]
    backwards.flags.writeable = False
    model.update(backwards, y[:, 0].tolist())
    assert model(x).dtype == torch.float32
    close(model(x.reshape(2, 3, 4, 3)), model(x).reshape(2, 3, 4, 1))
    close(model(x[0]), model(x)[0], 1e-6)
    assert model(x[:0]).shape == model.update(x[:0], y[:0]).shape == (0, 1)
    assert f"degree={model.degree}, samples_seen=24" in repr(model)

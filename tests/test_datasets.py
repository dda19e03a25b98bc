import gzip
import hashlib
import socket
import struct
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import torch
from helpers import close
from torchvision.datasets import MNIST

from tkernel_torch import _datasets as datasets

PIXELS = np.random.default_rng(0).integers(0, 256, (8, 28, 28), dtype=np.uint8)
LABELS = np.array([5, 0, 4, 1, 9, 2, 1, 3], np.uint8)  # MNIST's first eight


def idx(array):
    return (
        bytes([0, 0, 8, array.ndim])
        + struct.pack(f">{array.ndim}I", *array.shape)
        + array.tobytes()
    )


def write_set(folder, zipped=False, mark="-"):
    folder.mkdir(parents=True, exist_ok=True)
    for part in ("train", "t10k"):
        for kind, array in ((f"images{mark}idx3", PIXELS), (f"labels{mark}idx1", LABELS)):
            path = folder / f"{part}-{kind}-ubyte{'.gz' * zipped}"
            path.write_bytes(gzip.compress(idx(array)) if zipped else idx(array))


@pytest.fixture(autouse=True)
def _offline(monkeypatch, tmp_path):
    monkeypatch.setattr(MNIST, "mirrors", [])
    monkeypatch.setattr("torchvision.datasets.FashionMNIST.mirrors", [])
    monkeypatch.setattr(datasets, "cache_folder", lambda: tmp_path / "cache")
    monkeypatch.delenv("TKERNEL_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def mirror(monkeypatch, tmp_path):
    folder = tmp_path / "served"
    write_set(folder, zipped=True)
    files = [(p.name, hashlib.md5(p.read_bytes()).hexdigest()) for p in sorted(folder.iterdir())]
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setattr(MNIST, "mirrors", [url + "gone/", url])
        monkeypatch.setattr(MNIST, "resources", files)
        yield folder
        server.shutdown()


@pytest.mark.parametrize("layout", ["MNIST/raw", "mnist", "."])
@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("mark", "-.")
def test_files_as_people_have_them(tmp_path, layout, zipped, mark):
    write_set(tmp_path / layout, zipped, mark)
    data = datasets.load("mnist", tmp_path)
    close(data.test_x, PIXELS.reshape(8, -1) / 255, 1e-7)
    assert data.train_y.tolist() == LABELS.tolist()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("train-images-idx3-ubyte", idx(PIXELS)[:-1]),
        ("train-images-idx3-ubyte", gzip.compress(idx(PIXELS))[:500]),
        ("train-images-idx3-ubyte", idx(PIXELS[:, :14])),
        ("t10k-images-idx3-ubyte", idx(LABELS)),
        ("t10k-images-idx3-ubyte", b"<html>404</html>"),
        ("t10k-labels-idx1-ubyte", b""),
        ("t10k-labels-idx1-ubyte", idx(LABELS[1:])),
        ("t10k-labels-idx1-ubyte", idx(LABELS + 10)),
    ],
    ids=range(8),
)
def test_a_wrong_file_is_named_and_never_replaced_by_digits(tmp_path, name, content):
    write_set(tmp_path)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=name):
        datasets.load(None, tmp_path)


def test_loose_mnist_files_are_not_taken_for_fashion(tmp_path):
    write_set(tmp_path)
    with pytest.raises(ValueError, match="FashionMNIST is not in"):
        datasets.load("fashion", tmp_path)


def test_download_goes_to_the_cache_when_the_folder_is_read_only(tmp_path, mirror, capsys):
    (tmp_path / "data").mkdir(0o555)
    assert datasets.load(None, tmp_path / "data").name == "mnist"
    assert len(list((tmp_path / "cache/MNIST/raw").iterdir())) == 4
    assert capsys.readouterr().out == ""


def test_a_corrupt_download_is_not_kept(tmp_path, mirror):
    (mirror / "train-images-idx3-ubyte.gz").write_bytes(b"cut short")
    with pytest.raises(ValueError, match=r"missing: train-images.*could not be downloaded"):
        datasets.load("mnist", tmp_path / "data")


def test_a_silent_server_means_digits_unless_mnist_was_named(monkeypatch, tmp_path, capsys):
    with pytest.raises(ValueError, match="--data-dir"):
        datasets.load("mnist", tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr(MNIST, "mirrors", [f"http://127.0.0.1:{silent.getsockname()[1]}/"])
        monkeypatch.setattr(datasets, "_PROBE_SECONDS", 0.1)
        data = datasets.load(None, tmp_path)
    assert "digits instead of MNIST" in capsys.readouterr().err
    assert (data.name, len(data.train_x), len(data.test_x), data.train_x.max()) == (
        "digits",
        1437,
        360,
        1,
    )
    assert set(torch.bincount(data.test_y).tolist()) <= {35, 36, 37}

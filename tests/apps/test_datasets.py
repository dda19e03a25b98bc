import gzip
import hashlib
import socket
import struct
import sys
import threading
import tracemalloc
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import torch
from helpers import close, mutated
from torchvision.datasets import MNIST

from tkernel_torch._apps import datasets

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


def zeros_after(start, megabytes):
    """A gzip file that is far smaller than its content."""
    return gzip.compress(start) + gzip.compress(bytes(2**20)) * megabytes


def peak_of_loading(folder):
    """What loading gives or raises, and the most memory that it took."""
    tracemalloc.start()
    try:
        outcome = datasets.load("mnist", folder)
    except datasets.DataError as error:
        outcome = error
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return outcome, peak


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("train-images-idx3-ubyte", idx(PIXELS)),
        ("train-images-idx3-ubyte", idx(PIXELS)[:4] + struct.pack(">3I", 1_300_000, 28, 28)),
        ("train-images-idx3-ubyte", idx(PIXELS)[:4] + struct.pack(">3I", 8, 2**14, 2**13)),
        ("train-labels-idx1-ubyte", idx(LABELS)),
        ("train-labels-idx1-ubyte", idx(LABELS)[:4] + struct.pack(">I", 2**30)),
    ],
    ids=range(5),
)
def test_a_gigabyte_of_zeros_is_never_unpacked(tmp_path, name, start):
    write_set(tmp_path)
    (tmp_path / name).write_bytes(zeros_after(start, 1024))
    outcome, peak = peak_of_loading(tmp_path)
    assert name in str(outcome)
    assert peak < 2**24


def test_fuzzed_files_give_what_they_hold_or_an_error(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    write_set(tmp_path)
    for turn in range(600):
        name, array = [("t10k-images-idx3-ubyte", PIXELS), ("t10k-labels-idx1-ubyte", LABELS)][
            turn % 2
        ]
        zipped = turn % 4 > 1
        content = mutated(gzip.compress(idx(array), mtime=0) if zipped else idx(array), rng, 24)
        (tmp_path / name).write_bytes(content)
        outcome, peak = peak_of_loading(tmp_path)
        (tmp_path / name).write_bytes(idx(array))
        assert peak < 2**24
        if isinstance(outcome, Exception):
            refused += 1
            assert name in str(outcome)
            continue
        plain = gzip.decompress(content) if zipped else content
        read = outcome.test_y if turn % 2 else (255 * outcome.test_x).round()
        assert idx(read.byte().numpy().reshape(array.shape)) == plain
    assert 300 < refused < 600


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "HOME"])
@pytest.mark.skipif(sys.platform != "linux", reason="the places on Linux")
def test_the_cache_is_where_the_first_release_had_it(monkeypatch, tmp_path, variable):
    monkeypatch.undo()
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv(variable, str(tmp_path))
    assert datasets.cache_folder() == tmp_path / (".cache" * (variable == "HOME")) / "tkernel_torch"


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

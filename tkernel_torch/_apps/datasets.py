"""MNIST, Fashion-MNIST and scikit-learn's digits, as rows of pixels in [0, 1]."""

import math
import os
import sys
import tempfile
import threading
import urllib.request
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import idx
from .idx import DataError
from .pictures import Preprocessing

NAMES = ("mnist", "fashion", "digits")
_FOLDERS = {"mnist": "MNIST", "fashion": "FashionMNIST"}
_FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
# Both sets use the same file names, so loose files are told apart by their first labels.
_FIRST_LABELS = {"mnist": [5, 0, 4, 1, 9, 2, 1, 3], "fashion": [9, 0, 0, 3, 0, 2, 7, 2]}
_GARMENTS = "T-shirt Trouser Pullover Dress Coat Sandal Shirt Sneaker Bag Boot"
_PROBE_SECONDS = 4.0
_DOWNLOAD_SECONDS = 20.0  # when nobody asked for the set by name
_STALL_SECONDS = 600.0


class UnavailableError(DataError):
    """A data set is neither on disk nor within reach."""


class DataSet(NamedTuple):
    name: str
    train_x: Tensor
    train_y: Tensor
    test_x: Tensor
    test_y: Tensor

    @property
    def image_shape(self) -> tuple[int, int, int]:
        side = math.isqrt(self.train_x.shape[1])
        return 1, side, side

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing(self.image_shape)

    @property
    def class_names(self) -> list[str]:
        return _GARMENTS.split() if self.name == "fashion" else list("0123456789")


def cache_folder() -> Path:
    """The user's cache. On Windows, `opinion` would add a folder, and hide what is there."""
    import platformdirs

    return platformdirs.user_cache_path("tkernel_torch", appauthor=False, opinion=False)


def _find(folder: Path, file: str) -> Path | None:
    for stem in (file, file.replace("-idx", ".idx")):
        # Some archives unpack each file into a folder of its own name.
        for path in (folder / stem, folder / f"{stem}.gz", folder / file / stem):
            if path.is_file():
                return path
    return None


def _read_pair(images_path: Path, labels_path: Path) -> tuple[Tensor, Tensor]:
    (count, *size), (labelled,) = idx.peek(images_path, 3)[0], idx.peek(labels_path, 1)[0]
    if size != [28, 28]:
        raise DataError(f"{images_path} holds images of {tuple(size)}, not 28 x 28. Replace it.")
    if count != labelled:
        raise DataError(
            f"{images_path} holds {count:,} images, but {labels_path} holds "
            f"{labelled:,} labels. Replace the one that is from another set."
        )
    labels, images = idx.read(labels_path, 1), idx.read(images_path, 3)
    if labels.max() > 9:
        raise DataError(
            f"{labels_path} holds the label {labels.max()}, not just 0 to 9. Replace it."
        )
    pixels = torch.from_numpy(images.reshape(len(images), -1).astype(np.float32)).div_(255)
    return pixels, torch.from_numpy(labels.astype(np.int64))


def _places(name: str, root: Path) -> list[Path]:
    own = root / _FOLDERS[name]
    return [own / "raw", own, root / name, root / "raw", root]


def _read(name: str, root: Path) -> DataSet | None:
    for folder in _places(name, root):
        paths = [path for file in _FILES if (path := _find(folder, file))]
        if len(paths) < len(_FILES):
            continue
        first = idx.peek(paths[1], 1, 8)[1]
        if any(first == labels for other, labels in _FIRST_LABELS.items() if other != name):
            if folder in (root, root / "raw"):
                continue
            raise DataError(f"{paths[1]} is not from {_FOLDERS[name]}, but from its twin. Move it.")
        return DataSet(name, *_read_pair(*paths[:2]), *_read_pair(*paths[2:]))
    return None


def _within(seconds: float, job: Any) -> None:
    """Run `job`, but stop waiting after `seconds`: name look-ups and torchvision set no limit."""
    outcome: list[BaseException | None] = []

    def run() -> None:
        try:
            job()
            outcome.append(None)
        except Exception as error:
            outcome.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(seconds)
    if not outcome:
        raise TimeoutError(f"no answer within {seconds:g} s")
    if outcome[0] is not None:
        raise outcome[0]


def _download(name: str, root: Path, patient: bool) -> None:
    """Fetch the files that torchvision lists. Only whole, checked files reach `root`."""
    from torchvision import datasets
    from torchvision.datasets.utils import download_url

    source = getattr(datasets, _FOLDERS[name])
    target = root / _FOLDERS[name] / "raw"

    def probe(url: str) -> None:
        urllib.request.urlopen(url, timeout=30).close()

    def fetch(mirror: str) -> None:
        target.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target) as partial:
            for file, md5 in source.resources:
                download_url(mirror + file, partial, md5=md5)
                os.replace(Path(partial) / file, target / file)

    reasons = []
    for mirror in source.mirrors:
        try:
            url = mirror + source.resources[-1][0]
            _within(30 if patient else _PROBE_SECONDS, lambda url=url: probe(url))
            print(f"Downloading {_FOLDERS[name]} to {target}", file=sys.stderr)
            with redirect_stdout(sys.stderr):
                _within(_STALL_SECONDS if patient else _DOWNLOAD_SECONDS, lambda m=mirror: fetch(m))
            return
        except (OSError, RuntimeError, HTTPException) as error:
            reasons.append(str(error))
    raise OSError("; ".join(dict.fromkeys(reasons)))


def _digits() -> DataSet:
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    x, y = load_digits(return_X_y=True)
    parts = train_test_split(
        (x / 16).astype(np.float32), y.astype(np.int64), test_size=0.2, stratify=y, random_state=0
    )
    train_x, test_x, train_y, test_y = map(torch.from_numpy, parts)
    return DataSet("digits", train_x, train_y, test_x, test_y)


def _writable(folder: Path) -> bool:
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    return (
        existing.is_dir() and os.access(existing, os.W_OK) and bool(existing.stat().st_mode & 0o222)
    )


def load(name: str | None, folder: str | Path | None = None) -> DataSet:
    """The named set, from `folder`, `TKERNEL_DATA` or the cache, or else downloaded.

    With no name: MNIST if it can be had within seconds, and otherwise `digits`.
    """
    if name is None:
        try:
            return _load_idx("mnist", folder, patient=False)
        except UnavailableError as error:
            print(f"{error}\nUsing scikit-learn's 8 x 8 digits instead of MNIST.", file=sys.stderr)
            return _digits()
    return _digits() if name == "digits" else _load_idx(name, folder, patient=True)


def _roots(folder: str | Path | None) -> Iterator[Path]:
    """Where to look, in turn. Downloads go to the last."""
    root = Path(folder or os.environ.get("TKERNEL_DATA") or cache_folder()).expanduser().absolute()
    yield root
    if not _writable(root):
        yield cache_folder()


def is_local(name: str) -> bool:
    """Whether `load` needs no download."""
    with suppress(ModuleNotFoundError):  # without platformdirs there is no cache to look in
        return name == "digits" or any(_read(name, root) for root in _roots(None))
    return False


def _load_idx(name: str, folder: str | Path | None, patient: bool) -> DataSet:
    roots = []
    try:
        for root in _roots(folder):
            roots.append(root)
            if data := _read(name, root):
                return data
        root, home = roots[0], roots[-1]
        _download(name, home, patient)
    except ModuleNotFoundError as error:
        raise UnavailableError(
            f"{_FOLDERS[name]} was not found, and fetching it needs the package {error.name}. "
            "Install that, or put the set's four files in a folder and pass it as --data-dir."
        ) from error
    except OSError as error:
        places = _places(name, root)
        missing = min(
            ([f for f in _FILES if not _find(p, f)] or list(_FILES) for p in places), key=len
        )
        raise UnavailableError(
            f"{_FOLDERS[name]} is not in {root} (missing: {', '.join(missing)}) and could not be "
            f"downloaded ({error}). Put its four files in a folder and pass that as --data-dir."
        ) from error
    data = _read(name, home)
    assert data is not None
    return data

"""MNIST, Fashion-MNIST and scikit-learn's digits, as rows of pixels in [0, 1]."""

import os
import sys
import tempfile
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stdout
from http.client import HTTPException
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from . import idx
from .idx import DataError
from .pictures import Preprocessing

NAMES = ("mnist", "fashion", "digits")
_FOLDERS = {"mnist": "MNIST", "fashion": "FashionMNIST"}
_CONTENTS = "images-idx3-ubyte", "labels-idx1-ubyte"
_FILES = [f"{part}-{content}" for part in ("train", "t10k") for content in _CONTENTS]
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
    train_x: Tensor  # (n, width) pixels from 0 to 1, or a backbone's features
    train_y: Tensor
    test_x: Tensor
    test_y: Tensor
    class_names: Sequence[str] = tuple("0123456789")
    preprocessing: Preprocessing = Preprocessing((1, 28, 28))
    files: Sequence[Path] = ()  # of the test images, if they were pictures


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
    if (size := idx.peek(images_path, 3)[0][1:]) != (28, 28):
        raise DataError(f"{images_path} holds images of {size}, not 28 x 28. Replace it.")
    images, labels = idx.read_pair(images_path, labels_path)
    if (label := labels.max()) > 9:
        raise DataError(f"{labels_path} holds the label {label}, not just 0 to 9. Replace it.")
    return images.flatten(1), labels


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
        data = DataSet(name, *_read_pair(*paths[:2]), *_read_pair(*paths[2:]))
        return data._replace(class_names=_GARMENTS.split()) if name == "fashion" else data
    return None


def _within(seconds: float, job: Callable[[str], None], url: str) -> None:
    """Run `job(url)`, but stop waiting in time: name look-ups and torchvision set no limit."""
    with ThreadPool(1) as pool:  # whose thread, unlike an executor's, does not delay the exit
        (result := pool.apply_async(job, [url])).wait(seconds)
    if not result.ready():
        raise TimeoutError(f"no answer within {seconds:g} s")
    result.get()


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
            _within(30 if patient else _PROBE_SECONDS, probe, mirror + source.resources[-1][0])
            print(f"Downloading {_FOLDERS[name]} to {target}", file=sys.stderr)
            with redirect_stdout(sys.stderr):
                _within(_STALL_SECONDS if patient else _DOWNLOAD_SECONDS, fetch, mirror)
            return
        except (OSError, RuntimeError, HTTPException) as error:
            reasons.append(str(error))
    raise OSError("; ".join(dict.fromkeys(reasons)))


def _digits() -> DataSet:
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    x, y = load_digits(return_X_y=True)
    parts = train_test_split(x / 16, y, test_size=0.2, stratify=y, random_state=0)
    x, test_x, y, test_y = map(torch.from_numpy, parts)
    data = DataSet("digits", x.float(), y.long(), test_x.float(), test_y.long())
    return data._replace(preprocessing=Preprocessing((1, 8, 8)))


def _writable(folder: Path) -> bool:
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    is_allowed = os.access(existing, os.W_OK) and existing.stat().st_mode & 0o222
    return existing.is_dir() and bool(is_allowed)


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
        lacking = ([f for f in _FILES if not _find(p, f)] or _FILES for p in _places(name, root))
        missing = min(lacking, key=len)
        raise UnavailableError(
            f"{_FOLDERS[name]} is not in {root} (missing: {', '.join(missing)}) and could not be "
            f"downloaded ({error}). Put its four files in a folder and pass that as --data-dir."
        ) from error
    data = _read(name, home)
    assert data is not None
    return data

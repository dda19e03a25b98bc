"""A user's own image set: a folder for each class, or four IDX files."""

import re
import sys
from collections import defaultdict
from itertools import compress
from pathlib import Path
from textwrap import shorten

import torch
from torch import Tensor

from . import idx, pictures
from .datasets import DataSet
from .idx import DataError
from .pictures import Preprocessing, name_of, visible_entries

_IDX = re.compile(r"(.*?)(train|t10k|test)-(images|labels)[-.]idx[13]-ubyte(\.gz)?", re.IGNORECASE)
_PART = r"(\w+[_-])?({})([_ -]?(set|data|images))?"  # such as "seg_train" or "training_set"
_TRAIN_PARTS = "train", "training"
_TEST_PARTS = "test", "testing", "val", "valid", "validation", "dev", "eval", "holdout"
_ROWS_PER_HELD_ROW = 5


def load(folder: Path, backbone: str | None, device: torch.device, seed: int) -> DataSet:
    if files := _idx_files(folder):
        if backbone is not None:
            raise ValueError("--backbone is for folders of pictures, not for IDX files. Drop it.")
        data = _read_idx(folder, files)
    else:
        data = _read_pictures(folder, backbone, device)
    return data if len(data.test_y) else _with_held_out_share(data, seed)


def _idx_files(folder: Path) -> dict[tuple[str, str], Path]:
    """By part and content. They may lie in sub-folders, as torchvision and archives leave them."""
    inner = [p for p in visible_entries(folder) if p.name == "raw" or _IDX.fullmatch(p.name)]
    places = filter(Path.is_dir, [folder, *inner])
    sets: dict[str, dict[tuple[str, str], Path]] = defaultdict(dict)
    for path in (path for place in places for path in visible_entries(place)):
        if (match := _IDX.fullmatch(path.name.lower())) and path.is_file():
            sets[match[1]].setdefault((match[2].replace("t10k", "test"), match[3]), path)
    if len(sets) > 1:
        names = ", ".join(repr(prefix.rstrip("-")) for prefix in sets)
        raise DataError(f"{folder} holds the IDX files of {names}. Give each its own folder.")
    return next(iter(sets.values()), {})


def _read_idx(folder: Path, files: dict[tuple[str, str], Path]) -> DataSet:
    def read(part: str) -> tuple[Tensor, Tensor]:
        for content in "images", "labels":
            if (part, content) not in files:
                raise DataError(f"{folder} lacks the IDX file of {part} {content}. Add it.")
        images, labels = idx.read_pair(path := files[part, "images"], files[part, "labels"])
        is_turned = path.name.lower().startswith("emnist")  # whose files run column by column
        return images.mT if is_turned else images, labels

    x, y = read("train")
    test_x, test_y = read("test") if any(part == "test" for part, _ in files) else (x[:0], y[:0])
    if test_x.shape[1:] != x.shape[1:] or not torch.isin(test_y, labels := y.unique()).all():
        raise DataError(
            f"The test files in {folder} have another image size than the training files, or "
            "labels that those lack. Replace the files that are from another set."
        )
    y, test_y = (torch.searchsorted(labels, part) for part in (y, test_y))
    rows, names = (x.flatten(1), y, test_x.flatten(1), test_y), list(map(str, labels.tolist()))
    return DataSet(name_of(folder.resolve()), *rows, names, Preprocessing((1, *x.shape[1:])))


def _classes(folder: Path) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = defaultdict(list)
    for own in filter(Path.is_dir, visible_entries(folder)):
        if not (paths := pictures.pictures_in(own)):
            raise DataError(f"The class {own} has no pictures. Add some, or move it away.")
        found[name_of(own)] += paths
        pictures.require_few(sum(map(len, found.values())), folder)
    if found and (loose := sum(map(pictures.is_picture, visible_entries(folder)))):
        print(f"Passed over {loose:,} picture(s) in {folder} itself.", file=sys.stderr)
    return found


def _splits(folder: Path) -> tuple[Path, list[Path]]:
    """The folder that has the training classes, and those that may have test classes."""
    inside = [path for path in visible_entries(folder) if path.is_dir()]

    def named(names: tuple[str, ...]) -> list[Path]:
        return [p for n in names for p in inside if re.fullmatch(_PART.format(n), p.name.lower())]

    trains, tests = named(_TRAIN_PARTS), named(_TEST_PARTS)
    others = [path for path in inside if path not in trains[:1] + tests]
    others = [path for path in others if any(map(pictures.is_picture, path.rglob("*")))]
    has_classes = bool(trains) and any(map(Path.is_dir, visible_entries(trains[0])))
    if has_classes and len(others) <= bool(tests):
        for other in others:
            print(f"Passed over {other}, which is no training or test part.", file=sys.stderr)
        return trains[0], tests
    if (has_classes and (tests or len(others) == 1)) or (trains and tests and not others):
        raise DataError(
            f"It is unclear whether the folders in {folder} are classes, or parts with classes "
            f"inside: {shorten(', '.join(map(name_of, inside)), 70)}. Keep only train and test "
            f"there, each with its classes; or, if {name_of(trains[0])} is a class, rename it."
        )
    return folder, []


def _read_pictures(folder: Path, backbone: str | None, device: torch.device) -> DataSet:
    home, test_parts = _splits(folder)
    train = _classes(home)
    test: dict[str, list[Path]] = {}
    if len(train) < 2:
        raise DataError(
            f"{home} needs one sub-folder of pictures for each of at least two classes, but has "
            f"{len(train)}. Sort the pictures into such folders."
        )
    for place in test_parts:  # one without classes has no labels
        test = test or _classes(place)
    if unknown := test.keys() - train.keys():
        raise DataError(f"The test class {min(unknown)!r} is not in {home}. Rename it, or add it.")
    names, paths = sorted(train), []
    counts = ", ".join(f"{name} ({len(train[name]):,})" for name in names)
    print(f"Found {len(names)} classes in {home}: {shorten(counts, 1000)}", file=sys.stderr)
    labels = []
    for part in train, test:
        paths += [path for name in names for path in part.get(name, ())]
        labels.append([i for i, name in enumerate(names) for _ in part.get(name, ())])
    y, test_y = (torch.tensor(part, dtype=torch.int64) for part in labels)
    shape, large, white = pictures.measure(paths[: len(y)])
    preprocessing = Preprocessing(() if backbone else shape, backbone, white)
    if large and not backbone:
        print(
            f"These pictures are shrunk to {shape[2]} x {shape[1]}. For photographs, "
            "--backbone resnet18.a1_in1k does far better.",
            file=sys.stderr,
        )
    x = preprocessing.reader(device)(paths)
    if backbone is None and all(torch.equal(x[:, 0], x[:, channel]) for channel in (1, 2)):
        x, preprocessing = x[:, :1].contiguous(), preprocessing._replace(shape=(1, *x.shape[2:]))
    x, test_x = x.flatten(1).tensor_split([len(y)])
    files = paths[len(y) :] or paths  # of all, until some are held out
    return DataSet(name_of(folder.resolve()), x, y, test_x, test_y, names, preprocessing, files)


def _with_held_out_share(data: DataSet, seed: int) -> DataSet:
    """A fifth of each class, which keeps at least one image."""
    x, y = data.train_x, data.train_y
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))
    held = torch.zeros(len(y), dtype=torch.bool)
    for rows in order[y[order].argsort(stable=True)].split(y.bincount().tolist()):
        held[rows[1::_ROWS_PER_HELD_ROW]] = True
    if not held.any():
        raise DataError("Each class has one image, which leaves none to test on. Add more.")
    print(f"There is no test part, so {int(held.sum()):,} images are held out.", file=sys.stderr)
    data = data._replace(files=[*compress(data.files, held.tolist())])
    return data._replace(train_x=x[~held], train_y=y[~held], test_x=x[held], test_y=y[held])

"""A torch `Dataset` of single samples, as tensors or as a loader."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Sampler, Subset, default_collate

from .._torch.generators import shuffled

_BATCH_ROWS = 256
# Pillow's modes whose numbers `to_tensor` would misread, such as a palette's indices.
_PLAIN_MODES = dict.fromkeys(["P", "PA", "CMYK", "YCbCr", "HSV"], "RGB") | {"I": "F", "I;16": "F"}
# torchvision's transforms from a Pillow image, and those that do to a batch what they do to each.
_CONVERTERS = "ToTensor", "PILToTensor", "ToImage"
_BATCH_TRANSFORMS = "Normalize", "ToDtype", "ConvertImageDtype", "Resize", "Pad", "CenterCrop"


def is_dataset(x: Any) -> bool:
    """Whether `x` is a map-style `Dataset`. An iterable one counts as a loader of batches."""
    return isinstance(x, Dataset) and not isinstance(x, Iterable)


def classes_of(dataset: Any) -> tuple[str, ...] | None:
    """The `classes` of a data set or a loader, in the order of their labels, if that is known."""
    if isinstance(dataset, Subset | DataLoader):
        return classes_of(dataset.dataset)
    if isinstance(dataset, ConcatDataset):
        if len(found := {*map(classes_of, dataset.datasets)} - {None}) > 1:
            raise ValueError(
                "The parts of this ConcatDataset list different classes, so one label stands for "
                "several. Give them the same classes, or fit on one after the other."
            )
        return next(iter(found), None)
    names = getattr(dataset, "classes", None)
    is_relabelled = getattr(dataset, "target_transform", None)
    if is_relabelled or not isinstance(names, list | tuple | np.ndarray):
        return None
    usable = all(isinstance(name, str) for name in names) and len(set(names)) == len(names) > 1
    if usable and isinstance(numbers := getattr(dataset, "class_to_idx", None), Mapping):
        usable = {numbers.get(name) for name in names} == set(range(len(names)))
        names = sorted(names, key=numbers.__getitem__) if usable else names
    return tuple(map(str.__str__, names)) if usable else None


def _is(thing: Any, *names: str) -> bool:
    is_theirs = getattr(thing, "__module__", "").startswith("torchvision.")
    return is_theirs and thing.__qualname__ in names


def read_at_once(dataset: Any) -> tuple[torch.Tensor, torch.Tensor] | None:
    """All of a torchvision set like MNIST, if its transform can take all images at once.

    One by one, through Pillow, they take longer to read than to learn.
    """
    rows: Any = slice(None)
    if type(dataset) is Subset:
        rows = torch.as_tensor(dataset.indices, dtype=torch.int64, device="cpu")
        dataset = dataset.dataset
    if not _is(type(dataset).__getitem__, "MNIST.__getitem__") or dataset.target_transform:
        return None
    transform = dataset.transform
    steps = transform.transforms if _is(type(transform), "Compose") else [transform]
    converts = transform is None or (len(steps) > 0 and _is(type(steps[0]), *_CONVERTERS))
    if not converts or not all(_is(type(step), *_BATCH_TRANSFORMS) for step in steps[1:]):
        return None
    images = torch.as_tensor(dataset.data, device="cpu")[rows, None]
    if transform is None or _is(type(steps[0]), "ToTensor"):
        images = images.float().div_(255)
    elif _is(type(steps[0]), "ToImage"):
        images = steps[0](images)
    for step in steps[1:]:
        images = step(images)
    labels = torch.as_tensor(dataset.targets, device="cpu")[rows]
    return images.as_subclass(torch.Tensor), labels.long()


def _collated(samples: list[Any]) -> Any:
    if type(samples[0]) in (tuple, list) and type(samples[0][0]).__module__.startswith("PIL."):
        from torchvision.transforms.functional import to_tensor

        images = (image.convert(_PLAIN_MODES.get(image.mode, image.mode)) for image, *_ in samples)
        samples = [(to_tensor(image), *old[1:]) for image, old in zip(images, samples, strict=True)]
    try:
        return default_collate(samples)
    except RuntimeError as error:
        raise ValueError(
            f"The data set's samples differ in size ({error}). Give it a transform that "
            "resizes them."
        ) from None


class _Shuffled(Sampler[int]):
    """PyTorch's own sampler fails if the default device or the generator's is a GPU."""

    def __init__(self, rows: int, generator: torch.Generator | None) -> None:
        self._rows, self._generator = rows, generator

    def __len__(self) -> int:
        return self._rows

    def __iter__(self) -> Iterator[int]:
        return iter(shuffled(self._rows, self._generator).tolist())


def as_fit_arguments(dataset: Any, generator: Any, shuffle: bool = True) -> tuple[Any, Any]:
    """What `fit` takes in its place: x and y, or a loader and None."""
    sampler = _Shuffled(len(dataset), generator) if shuffle else None
    loader = DataLoader(dataset, _BATCH_ROWS, sampler=sampler, collate_fn=_collated)
    return read_at_once(dataset) or (loader, None)

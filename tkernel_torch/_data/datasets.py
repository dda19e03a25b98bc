"""A torch `Dataset` of single samples, as tensors or as a loader."""

from collections.abc import Iterable
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, Subset, default_collate

_BATCH_ROWS = 256
# torchvision's transforms from a Pillow image, and those that do to a batch what they do to each.
_CONVERTERS = "ToTensor", "PILToTensor", "ToImage"
_BATCH_TRANSFORMS = "Normalize", "ToDtype", "ConvertImageDtype", "Resize", "Pad", "CenterCrop"


def is_dataset(x: Any) -> bool:
    """Whether `x` is a map-style `Dataset`. An iterable one counts as a loader of batches."""
    return isinstance(x, Dataset) and not isinstance(x, Iterable)


def classes_of(dataset: Any) -> tuple[str, ...] | None:
    """Its `classes`, if they are names that tell its labels apart."""
    if isinstance(dataset, Subset):
        return classes_of(dataset.dataset)
    names = getattr(dataset, "classes", None)
    if not isinstance(names, list | tuple) or getattr(dataset, "target_transform", None):
        return None
    usable = all(isinstance(name, str) for name in names) and len(set(names)) == len(names) > 1
    return tuple(names) if usable else None


def _is(thing: Any, *names: str) -> bool:
    return thing.__module__.startswith("torchvision.") and thing.__qualname__ in names


def read_at_once(dataset: Any) -> tuple[torch.Tensor, torch.Tensor] | None:
    """All of a torchvision set like MNIST, if its transform can take all images at once.

    One by one, through Pillow, they take longer to read than to learn.
    """
    rows: Any = slice(None)
    if type(dataset) is Subset:
        dataset, rows = dataset.dataset, torch.as_tensor(dataset.indices, dtype=torch.int64)
    if not _is(type(dataset).__getitem__, "MNIST.__getitem__") or dataset.target_transform:
        return None
    transform = dataset.transform
    steps = transform.transforms if _is(type(transform), "Compose") else [transform]
    converts = transform is None or (len(steps) > 0 and _is(type(steps[0]), *_CONVERTERS))
    if not converts or not all(_is(type(step), *_BATCH_TRANSFORMS) for step in steps[1:]):
        return None
    images = torch.as_tensor(dataset.data)[rows, None]
    if transform is None or _is(type(steps[0]), "ToTensor"):
        images = images.float().div_(255)
    elif _is(type(steps[0]), "ToImage"):
        images = steps[0](images)
    for step in steps[1:]:
        images = step(images)
    return images.as_subclass(torch.Tensor), torch.as_tensor(dataset.targets)[rows].long()


def _collated(samples: list[Any]) -> Any:
    if type(samples[0]) in (tuple, list) and type(samples[0][0]).__module__.startswith("PIL."):
        from torchvision.transforms.functional import to_tensor

        samples = [(to_tensor(image), *rest) for image, *rest in samples]
    try:
        return default_collate(samples)
    except RuntimeError as error:
        raise ValueError(
            f"The data set's samples differ in size ({error}). Give it a transform that "
            "resizes them."
        ) from None


def as_fit_arguments(
    dataset: Any, generator: torch.Generator | None, shuffle: bool = True
) -> tuple[Any, Any]:
    """What `fit` takes in its place: x and y, or a loader and None."""
    return read_at_once(dataset) or (
        DataLoader(dataset, _BATCH_ROWS, shuffle, generator=generator, collate_fn=_collated),
        None,
    )

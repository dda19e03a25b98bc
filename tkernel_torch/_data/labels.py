"""Class labels that are names, and their indices."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

L = TypeVar("L", bound=Hashable)


class EncodedLabels(NamedTuple):
    """Integer labels from `encode_labels`. A head takes them as y, however high they are."""

    indices: np.ndarray
    num_classes: int


def encode_labels(labels: np.ndarray, order: Iterable[L]) -> tuple[EncodedLabels, tuple[L, ...]]:
    """Number the classes by their first place in `order`, which must list every label.

    Returns the indices in the shape of `labels`, and the class that each index stands for.
    """
    index = {label: i for i, label in enumerate(dict.fromkeys(order))}
    indices = np.array([index[label] for label in labels.ravel().tolist()], np.int64)
    return EncodedLabels(indices=indices.reshape(labels.shape), num_classes=len(index)), (*index,)


def string_labels(y: Any) -> np.ndarray | None:
    """`y` as an array of strings, or None if it holds none."""
    if isinstance(y, Tensor) or getattr(getattr(y, "dtype", None), "kind", "O") in "fiub":
        return None
    array = np.asarray(y, dtype=object) if not isinstance(y, np.ndarray) else y.astype(object)
    is_text = [isinstance(label, str) for label in array.flat]
    if not any(is_text):
        return None
    if not all(is_text):
        row = is_text.index(False)
        raise ValueError(
            f"y holds names, but also {array.flat[row]!r} at place {row}. Give that row a "
            "name, or drop it."
        )
    # An enum's `str` is its member's name, and not the string that it is.
    return np.frompyfunc(str.__str__, 1, 1)(array) if array.ndim else array


def checked_classes(classes: Any) -> tuple[str, ...]:
    if isinstance(classes, str | set | frozenset) or not isinstance(classes, Iterable):
        raise TypeError(f"classes must be a list of names in their order, but is {classes!r}.")
    names = list(classes)
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError("classes must be one or more strings. For numbers, pass out_features.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"classes holds {str(twice)!r} twice. Give each class its own name.")
    return tuple(map(str.__str__, names))


def output_indices(which: Any, classes: Sequence[str] | None, outputs: int) -> set[int]:
    """The indices of one or more outputs that are given by name or by index."""
    which = which.tolist() if hasattr(which, "tolist") else which
    found = set()
    for item in [which] if isinstance(which, str) or not isinstance(which, Iterable) else which:
        is_integer = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if classes and isinstance(item, str) and item in classes:
            found.add(classes.index(item))
        elif is_integer and item in range(outputs):
            found.add(int(item))
        else:
            names = ", or the names in head.classes" * (classes is not None)
            raise ValueError(
                f"The head has no output {item!r}. Pass indices from 0 to {outputs - 1}{names}."
            )
    return found

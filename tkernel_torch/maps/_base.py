"""The base classes of maps. `Traits` describe a map, so that other code needs no `isinstance`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from .._data.inputs import as_inputs
from .._storage.module import Restorable, adopt, placed
from .._torch.guards import atomic_no_grad
from .._torch.module import FULL_PRECISION_DTYPES, FullPrecisionModule
from .._torch.transfer import move

S = TypeVar("S")


class Traits(NamedTuple):
    arguments: dict[str, Any]  # JSON values that build the map again
    output_width: Callable[[int], int | None]  # for rows of this width; None until it is fitted
    takes_images: bool = False
    takes_pixels: bool = False  # whether uint8 values are pixels out of 255
    costly: bool = False  # whether it is slow enough for its outputs to be cached
    linear: tuple[int, float] = (0, 0.0)  # last outputs that get a linear kernel, and its weight
    on_sphere: bool = False  # whether it gives unit vectors, whatever it is given
    common_scale: bool = False  # whether its outputs' sizes can be compared, and need no scaling


# The maps that a file can hold, by name.
SAVED: dict[str, type["Map"]] = {}


class Map(FullPrecisionModule, ABC):
    _KIND: ClassVar[str]  # its name in files, which outlasts any renaming of the class

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith(f"{__package__}.") and cls.__module__ != __name__:
            SAVED[cls._KIND] = cls

    @abstractmethod
    def __traits__(self) -> Traits: ...


class TensorMap(Map, Restorable[S]):
    """A map whose state is tensors, each of which it holds as a buffer of the same name."""

    def __init__(self) -> None:
        super().__init__()
        for name in self._STATE.__annotations__:
            self.register_buffer(name, atomic_no_grad(lambda: torch.zeros(0)), persistent=False)

    def _state(self) -> S:
        return self._STATE(**self._buffers)

    def _restore(self, state: S, *, assign: bool) -> None:
        for name, saved in vars(state).items():
            self._buffers[name] = adopt(saved, placed(getattr(self, name), saved, assign=assign))


class FittedMap(Map):
    """A map that is fitted once, without labels. A model's `fit` does that."""

    @property
    @abstractmethod
    def fitted(self) -> bool: ...

    @abstractmethod
    def fit(self, x: Tensor) -> Self: ...


def as_full_precision(x: Any) -> Tensor:
    x = as_inputs(x)
    return x if x.dtype in FULL_PRECISION_DTYPES else x.float()


def sample_rows(x: Tensor, limit: int) -> Tensor:
    """At most `limit` of `x`'s rows, in a choice that depends only on their number."""
    if len(x) <= limit:
        return x
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0), device="cpu")
    return x.index_select(0, move(order[:limit].sort().values, x.device))

"""The head's map for a table's columns. It is saved, but not public."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._storage.module import Restorable, adopt, placed
from .._storage.records import damaged
from .._torch.guards import atomic_no_grad
from ._base import Map, Traits, as_full_precision


@dataclass
class _Columns:
    centre: Tensor  # (width,)
    spread: Tensor


class AsinhScaler(Map, Restorable[_Columns]):
    """x -> asinh((x - centre) / spread), which leaves the middle alone and draws long tails in."""

    centre: Tensor
    spread: Tensor
    _KIND, _STATE = "Tame", _Columns

    def __init__(self) -> None:
        super().__init__()
        for name in _Columns.__annotations__:
            self.register_buffer(name, atomic_no_grad(lambda: torch.zeros(0)), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return ((as_full_precision(x) - self.centre) / self.spread).asinh()

    def __traits__(self) -> Traits:
        return Traits({}, lambda width: width)

    def _state(self) -> _Columns:
        return _Columns(self.centre, self.spread)

    def _restore(self, state: _Columns, *, assign: bool) -> None:
        if (
            state.centre.ndim != 1
            or state.centre.shape != state.spread.shape
            or (state.spread <= 0).any()
        ):
            raise damaged("the centres and spreads of its columns are impossible")
        like = placed(self.centre, state.centre, assign=assign)
        self._buffers.update({name: adopt(tensor, like) for name, tensor in vars(state).items()})

"""The head's map for a table's columns. It is saved, but not public."""

from dataclasses import dataclass

from torch import Tensor

from .._storage.records import damaged
from ._base import TensorMap, Traits, as_full_precision


@dataclass
class _Columns:
    centre: Tensor  # (width,)
    spread: Tensor


class AsinhScaler(TensorMap[_Columns]):
    """x -> asinh((x - centre) / spread), which leaves the middle alone and draws long tails in."""

    centre: Tensor
    spread: Tensor
    _KIND, _STATE = "Tame", _Columns

    def forward(self, x: Tensor) -> Tensor:
        return ((as_full_precision(x) - self.centre) / self.spread).asinh()

    def __traits__(self) -> Traits:
        return Traits({}, lambda width: width)

    def _restore(self, state: _Columns, *, assign: bool) -> None:
        centre, spread = state.centre, state.spread
        if centre.ndim != 1 or centre.shape != spread.shape or (spread <= 0).any():
            raise damaged("the centres and spreads of its columns are impossible")
        super()._restore(state, assign=assign)

"""The other processes that hold parts of a model. By default there are none."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor, nn

from .._bases import Basis, Shard
from .._math.recursion import AllReduce

T = TypeVar("T")
Summary = list[Tensor | float | None]
Summarise = Callable[[T], Summary] | None


class Peers:
    """A process on its own; `distributed` overrides each method with a collective."""

    shard = Shard()
    # An asynchronous `all_reduce` without gradients. None if there is no other process.
    start_all_reduce: AllReduce | None = None

    def run_on_all(
        self, prepare: Callable[[], T], summary: Summarise[T] = None, always: bool = False
    ) -> T:
        """Run `prepare`; fail everywhere if it fails anywhere or if the summaries differ.

        A model that must not wait for its device skips this, unless it is `always` needed.
        """
        return prepare()

    def broadcast(self, value: T) -> T:
        """The first process's `value`."""
        return value

    def broadcast_state(self, module: nn.Module) -> None:
        """Give `module` the state that it has in the first process."""

    def replicate(self, x: Tensor) -> Tensor:
        """`x`, about to be used by every process; its gradient is the sum of theirs."""
        return x

    def all_reduce(self, partial: Tensor) -> Tensor:
        """The sum of all processes' partial values."""
        return partial

    def why_unsupported(self, basis: type[Basis]) -> str | None:
        """Why these processes cannot hold such a basis, if they cannot."""
        return None

    def gather_rows(self, basis: Basis, mine: Tensor) -> Tensor:
        """All canonical rows, from each process's own."""
        return mine

    def own_rows(self, basis: Basis, whole: Tensor) -> Tensor:
        """This process's own canonical rows."""
        return whole

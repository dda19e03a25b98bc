"""The other processes that hold parts of a model. By default there are none."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor, nn

from .._bases import Basis, Shard
from .._math.recursion import Join

T = TypeVar("T")
Summary = list[Tensor | float | None]


class Peers:
    """A process on its own; `distributed` overrides each method with a collective."""

    shard = Shard()
    start_join: Join | None = None  # `join` without gradients, if there is anything to wait for

    def together(
        self,
        prepare: Callable[[], T],
        summary: Callable[[T], Summary] | None = None,
        always: bool = False,
    ) -> T:
        """Run `prepare`; fail everywhere if it fails anywhere or if the summaries differ.

        A model that must not wait for its device skips this, unless it is `always` needed.
        """
        return prepare()

    def from_first(self, value: T) -> T:
        """The first process's `value`."""
        return value

    def equalise(self, module: nn.Module) -> None:
        """Give `module` the state that it has in the first process."""

    def spread(self, x: Tensor) -> Tensor:
        """`x`, about to be used by every process; its gradient is the sum of theirs."""
        return x

    def join(self, partial: Tensor) -> Tensor:
        """The sum of all processes' partial values."""
        return partial

    def obstacle(self, basis: type[Basis]) -> str | None:
        """Why these processes cannot hold such a basis, if they cannot."""
        return None

    def whole(self, basis: Basis, mine: Tensor) -> Tensor:
        """All canonical rows, from each process's own."""
        return mine

    def part(self, basis: Basis, whole: Tensor) -> Tensor:
        """This process's own canonical rows."""
        return whole

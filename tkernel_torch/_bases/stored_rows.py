"""The kernel form for rows that are learned again and again. Each is stored once."""

from collections.abc import Iterator

from torch import Tensor

from .._math.products import product
from .._math.recursion import Block, Updates
from .._torch.transfer import move
from .sections import Sections

KEPT_PAIRS = 2**25  # up to so many, the rows' Gram matrix is kept from epoch to epoch


class StoredRows:
    """The last `count` of a kernel form's points, whose coefficients every visit adds to."""

    def __init__(self, form: Sections, count: int) -> None:
        self.form, self.first, self.gram = form, form.size - count, None
        self.step = 2 * form.block_rows(form.points)
        if count**2 <= KEPT_PAIRS:
            points, self.gram = form.points[self.first :], form.points.new_empty(count, count)
            step = max(2**17 // count, points.shape[1]) if points.is_cpu else count
            for rows, part in zip(points.split(step), self.gram.split(step), strict=True):
                part.copy_(form.current(rows, points))

    def at(self, places: Tensor) -> "_Selection":
        """An expansion for the rows at these `places` among them, which are on the CPU."""
        return _Selection(self, places)


class _Selection:
    def __init__(self, stored: StoredRows, places: Tensor) -> None:
        self._stored, self._places = stored, places

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Block]]:
        step, consecutive = self._stored.step, bool((self._places.diff() == 1).all())
        places, start = move(self._places, x.device), int(self._places[0])
        for first in range(0, len(x), step):
            rows = slice(first, end := min(first + step, len(x)))
            index = slice(start + first, start + end) if consecutive else places[rows]
            yield rows, _StoredBlock(self._stored, x[rows], index)


class _StoredBlock:
    def __init__(self, stored: StoredRows, x: Tensor, index: slice | Tensor) -> None:
        self._form, self._first, self._x, self._index = stored.form, stored.first, x, index
        self._sections = None if stored.gram is None else stored.gram[index]

    def evaluate(self, coefficients: Tensor) -> Tensor:
        if self._sections is None:
            return self._form.at(self._x).evaluate(coefficients)
        values = product(self._sections, coefficients[self._first :])
        return (
            values + self._form.at(self._x, self._first).evaluate(coefficients)
            if self._first
            else values
        )

    def add(self, updates: Updates) -> None:
        for coefficients, c in updates:
            if isinstance(self._index, slice):
                coefficients[self._first :][self._index].add_(c)
            else:
                coefficients[self._first :].index_add_(0, self._index, c)

    def gram(self) -> Tensor:
        if self._sections is None or not isinstance(self._index, slice):
            return self._form.current(self._x, self._x)
        return self._sections[:, self._index].clone()

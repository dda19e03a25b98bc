"""The kernel form for rows that are learned again and again. Each is stored once."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.products import product
from .._math.recursion import Block, Updates
from .._torch.transfer import move
from .sections import Sections

_KEPT_PAIRS = 2**25  # up to so many, the rows' Gram matrix is kept from epoch to epoch


class StoredRows:
    """The last `count` of a kernel form's points, whose coefficients every visit adds to."""

    def __init__(self, form: Sections, count: int) -> None:
        self.form, self.first, self.gram = form, form.size - count, None
        if count**2 <= _KEPT_PAIRS:
            points = form.points[self.first :]
            self.gram = torch.cat([form.current(rows, points) for rows in points.split(128)])

    def at(self, places: Tensor) -> "_Selection":
        """An expansion for the rows at these `places` among them."""
        return _Selection(self, move(places, self.form.points.device))


class _Selection(NamedTuple):
    stored: StoredRows
    places: Tensor

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Block]]:
        step = 2 * self.stored.form.block_rows(x)
        for rows in (slice(first, first + step) for first in range(0, len(x), step)):
            yield rows, _StoredBlock(self.stored, x[rows], self.places[rows])


class _StoredBlock(NamedTuple):
    stored: StoredRows
    x: Tensor
    places: Tensor

    def evaluate(self, coefficients: Tensor) -> Tensor:
        form, first, gram = self.stored.form, self.stored.first, self.stored.gram
        if gram is None:
            return form.at(self.x).evaluate(coefficients)
        earlier = form.at(self.x, first).evaluate(coefficients)
        return earlier + product(gram.index_select(0, self.places), coefficients[first:])

    def add(self, updates: Updates) -> None:
        for coefficients, c in updates:
            coefficients[self.stored.first :].index_add_(0, self.places, c)

    def gram(self) -> Tensor:
        return self.stored.form.current(self.x, self.x)

"""Rows that arrive a few at a time."""

from torch import Tensor

from .._data.samples import Samples
from .._torch.module import Buffer, Home, Part


class Shelf(Part):
    """Its buffers have room to spare, so that a new row does not copy all the earlier ones."""

    kept_x, kept_y, kept_weight = Buffer(), Buffer(), Buffer()

    def __init__(self, home: Home, rows: Samples) -> None:
        super().__init__(home)
        self.kept_x, self.kept_y, self.kept_weight = rows
        self._count = len(rows.x)

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> Samples:
        """Views, which later rows leave alone."""
        return Samples(self.kept_x, self.kept_y, self.kept_weight).pick(slice(self._count))

    def clear(self, row_shape: tuple[int, ...] | None = None) -> None:
        """The shape of a row is remembered, since images may later come flat."""
        x = self.kept_x
        self.kept_x = x.new_zeros(0, *(x.shape[1:] if row_shape is None else row_shape))
        self.kept_y, self.kept_weight, self._count = x.new_zeros(0), x.new_zeros(0), 0

    def append(self, samples: Samples) -> None:
        x, y, first = self.kept_x, self.kept_y, self._count
        end = first + len(samples.x)
        if x.ndim > 1:
            samples = samples._replace(x=samples.x.reshape(-1, *x.shape[1:]))
        if end <= len(x) and samples.y.shape[1:] == y.shape[1:]:
            for buffer, part in zip((x, y, self.kept_weight), samples, strict=True):
                buffer[first:end] = part
        else:
            rows = samples.to(x).after(self.rows)
            self.kept_x, self.kept_y, self.kept_weight = (_roomy(part) for part in rows)
        self._count = end


def _roomy(rows: Tensor) -> Tensor:
    larger = rows.new_zeros(1 << (len(rows) - 1).bit_length(), *rows.shape[1:])
    larger[: len(rows)] = rows
    return larger

"""The latest rows of a stream: a warm-up, rows for a new model, or those that will be probed."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._data.samples import Samples
from ..._storage.records import require_shapes
from ..._torch.transfer import move
from ..state import HeadState, read_rows

WINDOW = 512  # steps between two reviews of a stream


class Window(NamedTuple):
    store: Samples  # with room to spare, so that a new row does not copy all the earlier ones
    size: int
    online: Tensor  # (n, C), the values that the last few got before their steps

    @classmethod
    def empty(cls, like: Tensor, row_shape: tuple[int, ...] = ()) -> "Window":
        """The shape of a row is remembered, since images may later come flat."""
        nothing = like.new_empty(0)
        return cls(Samples(like.new_empty(0, *row_shape), nothing, nothing), 0, nothing)

    @property
    def rows(self) -> Samples:
        """Views, which later rows leave alone."""
        return self.store.take(slice(self.size))

    def latest(self, count: int) -> Samples:
        return self.store.take(slice(max(self.size - count, 0), self.size))

    def cleared(self) -> "Window":
        return Window.empty(self.store.x, self.store.x.shape[1:])

    def appended(self, samples: Samples, online: Tensor | None = None) -> "Window":
        store, first, end = self.store, self.size, self.size + len(samples.x)
        if store.x.ndim > 1:
            samples = samples._replace(x=samples.x.reshape(-1, *store.x.shape[1:]))
        if end <= len(store.x) and samples.y.shape[1:] == store.y.shape[1:]:
            for kept, part in zip(store, samples, strict=True):
                kept[first:end] = part
        else:
            store = Samples(*map(_roomy, samples.after(self.rows)))
        online = self.online if online is None else torch.cat([self.online, online])[-WINDOW:]
        return Window(store, end, online)

    def widened(self, more: int) -> "Window":
        y, online = (pad(t, (0, more)) if t.ndim == 2 else t for t in (self.store.y, self.online))
        return Window(self.store._replace(y=y), self.size, online)

    def saved(self) -> dict[str, Any]:
        rows = {f"window_{name}": part.clone() for name, part in self.rows._asdict().items()}
        return rows | {"window_online": self.online}

    @classmethod
    def read(cls, state: HeadState, like: Tensor, width: int | None, outputs: int) -> "Window":
        rows, online = read_rows(state, "window", like, width, outputs), state.window_online
        require_shapes(state, window_online=(*online.shape[:1], outputs))
        return cls(rows, len(rows.x), move(online, like.device, like.dtype))


def _roomy(rows: Tensor) -> Tensor:
    larger = rows.new_zeros(1 << (len(rows) - 1).bit_length(), *rows.shape[1:])
    larger[: len(rows)] = rows
    return larger

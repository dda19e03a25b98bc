"""Running a user's input map, which may be slow, only once for each row."""

import torch
from torch import Tensor, nn

from ..._data.batch import chunk_rows
from ..._data.samples import Samples
from ..._torch import checks
from ..._torch.memory import require_memory
from ..._torch.transfer import move
from ...maps import _chain as chains
from ..holdout import Split
from ..predictor import Predictor
from ..search.budget import search_rows

_PROBE_ROWS = 512  # are mapped first, to see how wide the features are


class FeatureCache:
    """Keeps the features that the search needed, for training to use again."""

    def __init__(self, input_map: nn.Module | None, like: Tensor) -> None:
        self.input_map, self._like = input_map, like
        self._cached: tuple[Tensor, Tensor] | None = None  # row indices, and their features

    def _chunk_rows(self, features: Tensor) -> int:
        return chunk_rows(features.shape[1], self._like) * (1 if self._like.is_cpu else 4)

    def for_search(self, samples: Samples, split: Split, classes: int) -> tuple[Samples, Tensor]:
        """The first rows of the split with flat features as x, and the validation rows' features.

        Features are on the model's device.
        """
        like, order = self._like, split.order
        first = samples.x
        if self.input_map is not None:
            first = chains.apply_in_chunks(
                self.input_map, samples.take(order[:_PROBE_ROWS]).x, like
            )
        count = min(search_rows(first[0].numel(), classes), len(order))
        index = torch.cat([order[:count], order[max(count, len(order) - split.validation_rows) :]])
        rows = samples.take(index)
        x = rows.x.flatten(1)
        if self.input_map is not None:
            x, step = first.new_empty(len(index), first.shape[1]), self._chunk_rows(first)
            x[: len(first)] = first
            for start in range(len(first), len(x), step):
                part = slice(start, start + step)
                x[part] = chains.apply_in_chunks(self.input_map, rows.x[part], like)
            checks.checked(lambda: checks.require_finite(x, "input_map(x)", index), validate=True)
            self._cached = index, x
        dtype = torch.promote_types(x.dtype, torch.float32) if like.is_cpu else like.dtype
        x = move(x, like.device, dtype)
        return rows._replace(x=x).take(slice(count)), x[len(x) - split.validation_rows :]

    def points(self, predictor: Predictor, samples: Samples) -> Tensor:
        """The rows that `for_search` was given, on the sphere."""
        if self._cached is None:
            remedy = "Pass a loader, with cache=False."
            size = len(samples.x) * predictor.params.make_kernel(samples.x[0].numel()).width
            require_memory(size * self._like.element_size(), "The mapped rows", remedy, self._like)
            return chains.apply_in_chunks(predictor.chain, samples.x, self._like)
        (index, features), self._cached = self._cached, None
        like, chain, count = self._like, predictor.chain, len(samples.x)
        step, known = self._chunk_rows(features), chains.apply_in_chunks(chain[1:], features, like)
        del features
        remedy = "Pass a loader, with cache=False."
        require_memory(count * known[0].nbytes, "The mapped rows", remedy, like)
        points = known.new_empty(count, known.shape[1])
        points.index_copy_(0, move(index, like.device), known)
        missing = torch.ones(count, dtype=torch.bool, device="cpu").index_fill_(0, index, False)
        for rows in missing.nonzero()[:, 0].split(step) if count > len(known) else ():
            x = samples.x.index_select(0, move(rows, samples.x.device))
            points.index_copy_(0, move(rows, like.device), chains.apply_in_chunks(chain, x, like))
        checks.checked(lambda: checks.require_finite(points, "input_map(x)"), validate=True)
        return points

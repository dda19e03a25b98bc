"""Expansions whose features are few enough to be built whole."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._math.products import product
from .._math.small import Explicit
from .base import Basis, Expansion, rows_within, table

# Features of this many numbers are built at a time: enough to hide the cost of each call.
_FEATURE_NUMBERS = 2**21


class DenseExpansion(Expansion, Explicit):
    """Explicit features, with a plain (size, outputs) matrix of coefficients."""

    full_size: int  # `size`, over all shards

    def own(self, features: Tensor) -> Tensor:
        """This shard's rows."""
        return features

    def features(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.own(self.all_features(x)), None

    def evaluate(self, features: Any, coefficients: Tensor) -> Tensor:
        return product(coefficients.T, features[0]).T

    def add(self, features: Any, updates: Sequence[tuple[Tensor, Tensor]]) -> None:
        for coefficients, c in updates:
            coefficients.addmm_(features[1], c)

    def block_rows(self, like: Tensor) -> int:
        # Rows of features that lie a power of two apart would evict each other from the cache.
        on_cpu = min(max(_FEATURE_NUMBERS // max(self.full_size, 1), 384), 8064)
        return rows_within(self.full_size, like, on_cpu, 8192)

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Any, Tensor | None]]:
        # A Gram matrix costs B * size per sample here, so blocks are much shorter than chunks.
        chunk = self.block_rows(x)
        step = 1024 if not x.is_cpu else 128 if self.full_size <= 512 else 64
        for start in range(0, len(x), chunk):
            features = self.all_features(x[start : start + chunk])
            for i, phi in enumerate(features.split(step, dim=1)):
                first, psi = start + i * step, self.weigh(phi)
                gram = product(phi.T, psi) if phi.shape[1] > 1 else None
                yield slice(first, first + phi.shape[1]), (self.own(phi), self.own(psi)), gram


class DenseBasis(DenseExpansion, Basis):
    """A dense expansion of the truncated kernel."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.full_size = self.count(self.kernel.d, self.kernel.degree)
        self.size = len(self._own_rows()) if self.shard.world > 1 else self.full_size

    @abstractmethod
    def _weights(self) -> np.ndarray:
        """The w_j, in canonical order."""

    @abstractmethod
    def _feature_tables(self, like: Tensor) -> Any:
        """What `all_features` needs on the device; it finds this in `tables(x)[2]`."""

    def _own_rows(self) -> np.ndarray:
        return np.flatnonzero(self.owners() == self.shard.rank)

    def _make_tables(self, like: Tensor) -> tuple[Tensor, Tensor | None, Any]:
        rows = table(self._own_rows(), like) if self.shard.world > 1 else None
        return table(self._weights()[:, None], like), rows, self._feature_tables(like)

    def weigh(self, features: Tensor) -> Tensor:
        return features * self.tables(features)[0]

    def own(self, features: Tensor) -> Tensor:
        rows = self.tables(features)[1]
        return features if rows is None else torch.index_select(features, 0, rows)

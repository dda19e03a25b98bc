"""Expansions whose features are few enough to be built whole."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.batched import Explicit
from .._math.kernel import Kernel
from .._math.products import add_product, product, wide_product
from .._math.recursion import Block, Updates
from .base import Basis, Shard, Tables, rows_within, table

# Features of this many numbers are built at a time: enough to hide the cost of each call.
_FEATURE_NUMBERS = 2**21


class DenseBlock:
    def __init__(self, basis: "DenseExpansion", features: Tensor) -> None:
        self._basis, self._features = basis, features  # (D, B), over all shards
        self._weighted: Tensor | None = None

    def _sections(self) -> Tensor:
        if self._weighted is None:
            self._weighted = self._basis.weigh(self._features)
        return self._weighted

    def evaluate(self, coefficients: Tensor) -> Tensor:
        return wide_product(self._basis.own(self._features).T, coefficients)

    def add(self, updates: Updates) -> None:
        sections = self._basis.own(self._sections())
        for coefficients, c in updates:
            add_product(coefficients, sections, c)

    def gram(self) -> Tensor:
        return product(self._features.T, self._sections())


class DenseExpansion(Explicit):
    """Explicit features, with a plain (size, outputs) matrix of coefficients."""

    full_size: int  # over all shards

    def own(self, features: Tensor) -> Tensor:
        """This shard's rows."""
        return features

    def at(self, x: Tensor) -> Block:
        return DenseBlock(self, self.all_features(x))

    def block_rows(self, like: Tensor) -> int:
        # Rows of features that lie a power of two apart would evict each other from the cache.
        on_cpu = min(max(_FEATURE_NUMBERS // max(self.full_size, 1), 384), 8064)
        return rows_within(self.full_size, like, on_cpu, 8192)

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Block]]:
        # A Gram matrix costs B * size per sample here, so blocks are much shorter than chunks.
        step = 1024 if not x.is_cpu else 128 if self.full_size <= 512 else 64
        if x.shape[0] <= min(step, 64):
            yield slice(x.shape[0]), self.at(x)
            return
        chunk = self.block_rows(x)
        for start in range(0, len(x), chunk):
            features = self.all_features(x[start : start + chunk])
            for i, phi in enumerate(features.split(step, dim=1)):
                first = start + i * step
                yield slice(first, first + phi.shape[1]), DenseBlock(self, phi)


class _DenseTables(NamedTuple, Generic[Tables]):
    weights: Tensor
    own_rows: Tensor | None
    features: Tables


class DenseBasis(DenseExpansion, Basis[_DenseTables[Tables]]):
    """A dense expansion of the truncated kernel."""

    def __init__(self, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> None:
        super().__init__(kernel, outputs, shard, on_cpu)
        self.full_size = self.count(kernel.d, kernel.degree)
        self.size = len(self._own_rows()) if shard.world > 1 else self.full_size

    @abstractmethod
    def _weights(self) -> np.ndarray:
        """The w_j, in canonical order."""

    @abstractmethod
    def _feature_tables(self, like: Tensor) -> Tables:
        """What `all_features` needs on the device; it finds this in `tables(x).features`."""

    def _own_rows(self) -> np.ndarray:
        return np.flatnonzero(self.owners() == self.shard.rank)

    def _make_tables(self, like: Tensor) -> _DenseTables[Tables]:
        rows = table(self._own_rows(), like) if self.shard.world > 1 else None
        return _DenseTables(table(self._weights()[:, None], like), rows, self._feature_tables(like))

    def weigh(self, features: Tensor) -> Tensor:
        return features * self.tables(features).weights

    def own(self, features: Tensor) -> Tensor:
        rows = self.tables(features).own_rows if self.shard.world > 1 else None
        return features if rows is None else torch.index_select(features, 0, rows)

"""`TKernelSGD.fit`, on tensors or a loader. Bad data leave the model as it was."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._data.batch import chunk_rows
from .._data.loaders import MixedClasses, loader_rows, regroup, require_loader
from .._torch import checks
from .._torch.display import progress_bar
from .._torch.generators import shuffled
from .._torch.module import rollback_on_error
from ..maps import _chain as chains
from .engine import Engine, PreparedBatch
from .epochs import Averaging, Segment, run_epochs

_SHUFFLED_NUMBERS = 2**24  # of a loader's inputs, which are held and shuffled at a time


def _prepare(engine: Engine, data: tuple[Any, Any, Any], epochs: int) -> PreparedBatch:
    """`engine.prepare`, after fitting the maps that need it."""
    peers, chain = engine.space.peers, engine.chain
    batch = peers.run_on_all(lambda: engine.batch(*data), lambda b: [b.x, b.y, b.weight])
    if chain is not None and len(batch) and (links := chains.unfitted(chain)):
        with engine.module_state.state_lock():
            peers.run_on_all(
                lambda: chains.fit(chain, batch.positive_weight_rows(), engine.space.like)
            )
            for link in links:
                peers.broadcast_state(link)
    costly = chains.costly(chain)
    return peers.run_on_all(lambda: engine.prepare(batch, epochs, cache_mapped=costly))


def _reporter(engine: Engine, bar: Any) -> Callable[[int], None]:
    def report(rows: int) -> None:
        if engine.space.basis is not None and not bar.disable:
            bar.set_postfix_str(f"degree {engine.space.basis.kernel.degree}", refresh=False)
        bar.update(rows)

    return report


def _order(
    engine: Engine, prepared: PreparedBatch, shuffle: bool, generator: torch.Generator | None
) -> Tensor | None:
    is_step = prepared.batch.is_step
    steps = None if is_step is None else torch.from_numpy(is_step.nonzero()[0])
    if not shuffle:
        return steps
    rows = engine.space.peers.broadcast(shuffled(prepared.steps, generator).cpu())
    return rows if steps is None else steps[rows]


def fit_tensors(
    model: nn.Module,
    engine: Engine,
    data: tuple[Any, Any, Any],
    epochs: int,
    shuffle: bool,
    generator: torch.Generator | None,
    progress: bool,
) -> None:
    with rollback_on_error(model, engine.module_state):
        prepared = _prepare(engine, data, epochs)

    with progress_bar(prepared.steps * epochs, "fit", show=progress and prepared.steps > 0) as bar:
        segments = (
            [(prepared, _order(engine, prepared, shuffle, generator))] for _ in range(epochs)
        )
        run_epochs(segments, Averaging.last_epoch(epochs), _reporter(engine, bar))


def fit_loader(
    model: nn.Module,
    engine: Engine,
    loader: Any,
    epochs: int,
    shuffle: bool,
    generator: torch.Generator | None,
    progress: bool,
) -> None:
    require_loader(loader, epochs)

    def size(x: Tensor) -> int:
        width = max(x[0].numel(), 1)
        if shuffle:
            return max(_SHUFFLED_NUMBERS // max(width, 64), chains.fitting_rows(width))
        if chains.unfitted(engine.chain):
            return chains.fitting_rows(width)
        return chunk_rows(width // 4 + 1, engine.space.like)

    def epoch() -> Iterator[Segment]:
        check_mixed = MixedClasses("Shuffle the loader, or pass shuffle=False to keep its order.")
        take, before = partial(next, regroup(loader, size), None), 0
        while group := engine.space.peers.run_on_all(take, lambda group: [group is None]):
            prepared = checks.with_row_offset(before, partial(_prepare, engine, group, 1))
            if shuffle:
                check_mixed(group[1])
            yield prepared, _order(engine, prepared, shuffle, generator) if shuffle else None
            before += len(group[0])

    rows = loader_rows(loader)
    # A loader cannot be checked ahead, so a copy is kept in case a late batch is bad.
    with (
        rollback_on_error(model, engine.module_state, model.buffers()),
        progress_bar(rows and rows * epochs, "fit", show=progress) as bar,
    ):
        segments = (epoch() for _ in range(epochs))
        run_epochs(segments, Averaging.last_epoch(epochs), _reporter(engine, bar))


def check_result(engine: Engine) -> None:
    """Report a divergence, or a default degree that never got past a linear model."""
    basis, settings, steps = engine.space.basis, engine.settings, engine.space.steps
    if basis is None or steps == 0:
        return
    if settings.validate:
        engine.space.peers.run_on_all(lambda: checks.checked(engine.require_finite, validate=True))
    by_default = (
        settings.degree is None and settings.theta is None and settings.max_degree not in (0, 1)
    )
    if by_default and basis.kernel.degree <= 1 and "held" not in engine.warned:
        engine.warn_once(
            "linear",
            f"After {steps:,} samples in d={basis.kernel.d}, the default rule is "
            f"still at degree {basis.kernel.degree}, so the model is at most linear. Pass "
            "degree=2 or degree=3; maps.Whiten(n_components) makes higher degrees affordable.",
        )

"""`TKernelSGD.fit`, on tensors or a loader. Bad data leave the model as it was."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._data.batch import chunk_rows
from .._data.loaders import loader_rows, regroup, require_loader
from .._torch import checks
from .._torch.display import progress_bar
from .._torch.module import rollback_on_error
from ..maps import _chain as chains
from .engine import Engine, PreparedBatch
from .epochs import Averaging, Segment, run_epochs, shuffled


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
    is_step = prepared.batch.is_step
    steps = None if is_step is None else torch.from_numpy(is_step.nonzero()[0])

    def order() -> Tensor | None:
        if not shuffle:
            return steps
        rows = engine.space.peers.broadcast(shuffled(prepared.steps, generator).cpu())
        return rows if steps is None else steps[rows]

    with progress_bar(prepared.steps * epochs, "fit", show=progress and prepared.steps > 0) as bar:
        segments = ([(prepared, order())] for _ in range(epochs))
        run_epochs(segments, Averaging.last_epoch(epochs), _reporter(engine, bar))


def fit_loader(model: nn.Module, engine: Engine, loader: Any, epochs: int, progress: bool) -> None:
    require_loader(loader, epochs)

    def size(x: Tensor) -> int:
        width = max(x[0].numel(), 1)
        if chains.unfitted(engine.chain):
            return chains.fitting_rows(width)
        return chunk_rows(width // 4 + 1, engine.space.like)

    def epoch() -> Iterator[Segment]:
        take, before = partial(next, regroup(loader, size), None), 0
        while group := engine.space.peers.run_on_all(take, lambda group: [group is None]):
            yield checks.with_row_offset(before, partial(_prepare, engine, group, 1)), None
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

"""`TKernelSGD.fit`, on tensors or a loader. Bad data leave the model as it was."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._data.batch import chunk_rows
from .._data.loaders import Loader
from .._torch import checks
from .._torch.display import progress_bar
from .._torch.generators import shuffled
from .._torch.module import rollback_on_error
from ..maps import _chain as chains
from .engine import Engine, PreparedBatch

_SHUFFLED_NUMBERS = 2**24  # of a loader's inputs, which are held and shuffled at a time


def _prepare(engine: Engine, data: tuple[Any, Any, Any], epochs: int) -> PreparedBatch:
    """`engine.prepare`, after fitting the maps that need it."""
    peers, chain, like = engine.space.peers, engine.chain, engine.space.like
    batch = peers.run_on_all(lambda: engine.batch(*data), lambda b: [b.x, b.y, b.weight])
    if chain is not None and len(batch) and (links := chains.unfitted(chain)):
        with engine.module_state.state_lock():
            peers.run_on_all(lambda: chains.fit(chain, batch.positive_weight_rows(), like))
            for link in links:
                peers.broadcast_state(link)
    return peers.run_on_all(lambda: engine.prepare(batch, epochs))


def _learn(
    engine: Engine, prepared: PreparedBatch, generator: Any, bar: Any, *, shuffle: bool, last: bool
) -> None:
    """One pass over the rows. Only the `last` epoch's steps enter the mean."""
    is_step = prepared.batch.is_step
    order = None if is_step is None else torch.from_numpy(is_step.nonzero()[0])
    if shuffle:
        rows = engine.space.peers.broadcast(shuffled(prepared.batch.steps, generator).cpu())
        order = rows if order is None else order[rows]
    for span in prepared.learn(order, average=last):
        bar.set_postfix_str(f"degree {engine.space.expansion().kernel.degree}", refresh=False)
        bar.update(len(span))


def fit(
    model: nn.Module,
    engine: Engine,
    data: Loader | tuple[Any, Any, Any],
    epochs: int,
    generator: torch.Generator | None,
    *,
    shuffle: bool,
    progress: bool,
) -> None:
    """`data` is a loader, or x, y and weight."""
    if not isinstance(data, Loader):
        with rollback_on_error(model, engine.module_state):
            prepared = _prepare(engine, data, epochs)
        steps = prepared.batch.steps * epochs
        with progress_bar(steps, "fit", show=progress and steps > 0) as bar:
            for epoch in range(epochs):
                _learn(engine, prepared, generator, bar, shuffle=shuffle, last=epoch == epochs - 1)
        return
    data.require_epochs(epochs)
    size = partial(_group_rows, engine, shuffle)
    remedy = "Shuffle the loader, or pass shuffle=False to keep its order." if shuffle else None
    # A loader cannot be checked ahead, so a copy is kept in case a late batch is bad.
    undo = rollback_on_error(model, engine.module_state, model.buffers())
    with undo, progress_bar(data.rows and data.rows * epochs, "fit", show=progress) as bar:
        for epoch in range(epochs):
            take, before = partial(next, data.epoch(size, remedy), None), 0
            while group := engine.space.peers.run_on_all(take, lambda group: [group is None]):
                prepared = checks.with_row_offset(before, partial(_prepare, engine, group, 1))
                _learn(engine, prepared, generator, bar, shuffle=shuffle, last=epoch == epochs - 1)
                before += len(group.x)


def _group_rows(engine: Engine, shuffle: bool, x: Tensor) -> int:
    """How many of a loader's rows, which are like `x`, to take at a time."""
    width = max(x[0].numel(), 1)
    if shuffle:
        return max(_SHUFFLED_NUMBERS // max(width, 64), chains.fitting_rows(width))
    if chains.unfitted(engine.chain):
        return chains.fitting_rows(width)
    return chunk_rows(width // 4 + 1, engine.space.like)


def check_result(engine: Engine) -> None:
    """Report a divergence, or a default degree that never got past a linear model."""
    basis, settings, steps = engine.space.basis, engine.settings, engine.space.steps
    if basis is None or steps == 0:
        return
    if settings.validate:
        engine.space.peers.run_on_all(lambda: checks.checked(engine.require_finite, validate=True))
    is_default = settings.degree is None and settings.theta is None
    is_held = settings.max_degree in (0, 1) or "held" in engine.warned
    if is_default and basis.kernel.degree <= 1 and not is_held:
        engine.warn_once(
            "linear",
            f"After {steps:,} samples in d={basis.kernel.d}, the default rule is "
            f"still at degree {basis.kernel.degree}, so the model is at most linear. Pass "
            "degree=2 or degree=3; maps.Whiten(n_components) makes higher degrees affordable.",
        )

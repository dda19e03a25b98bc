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
from .._torch.module import undone_on_error
from ..maps import _chain as chains
from .engine import Course, Engine
from .epochs import Averaging, Stretch, run_epochs, shuffled


def _prepare(engine: Engine, data: tuple[Any, Any, Any], epochs: int) -> Course:
    """`engine.prepare`, after fitting the maps that need it."""
    peers, chain = engine.space.peers, engine.chain
    batch = peers.together(lambda: engine.batch(*data), lambda b: [b.x, b.y, b.weight])
    if chain is not None and len(batch) and (links := chains.unfitted(chain)):
        with engine.home.still():
            peers.together(lambda: chains.fit(chain, batch.weighty_rows(), engine.space.like))
            for link in links:
                peers.equalise(link)
    costly = chains.costly(chain)
    return peers.together(lambda: engine.prepare(batch, epochs, roomy=costly))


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
    with undone_on_error(model, engine.home):
        course = _prepare(engine, data, epochs)
    counted = course.batch.counted
    steps = None if counted is None else torch.from_numpy(counted.nonzero()[0])

    def order() -> Tensor | None:
        if not shuffle:
            return steps
        rows = engine.space.peers.from_first(shuffled(course.steps, generator).cpu())
        return rows if steps is None else steps[rows]

    with progress_bar(progress and course.steps > 0, course.steps * epochs, "fit") as bar:
        stretches = ([(course, order())] for _ in range(epochs))
        run_epochs(stretches, Averaging.last_epoch(epochs), _reporter(engine, bar))


def fit_loader(model: nn.Module, engine: Engine, loader: Any, epochs: int, progress: bool) -> None:
    require_loader(loader, epochs)

    def size(x: Tensor) -> int:
        width = max(x[0].numel(), 1)
        if chains.unfitted(engine.chain):
            return chains.fitting_rows(width)
        return chunk_rows(width // 4 + 1, engine.space.like)

    def epoch() -> Iterator[Stretch]:
        take, before = partial(next, regroup(loader, size), None), 0
        while group := engine.space.peers.together(take, lambda group: [group is None]):
            yield checks.counting_from(before, partial(_prepare, engine, group, 1)), None
            before += len(group[0])

    rows = loader_rows(loader)
    # A loader cannot be checked ahead, so a copy is kept in case a late batch is bad.
    with (
        undone_on_error(model, engine.home, model.buffers()),
        progress_bar(progress, rows and rows * epochs, "fit") as bar,
    ):
        stretches = (epoch() for _ in range(epochs))
        run_epochs(stretches, Averaging.last_epoch(epochs), _reporter(engine, bar))


def conclude(engine: Engine) -> None:
    """Report a divergence, or a default degree that never got past a linear model."""
    basis, settings, steps = engine.space.basis, engine.settings, engine.space.steps
    if basis is None or steps == 0:
        return
    if settings.validate:
        engine.space.peers.together(lambda: checks.checked(engine.require_finite, True))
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

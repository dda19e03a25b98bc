"""`fit`: epochs over tensors or over a loader, leaving the model as it was if the data are bad."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import _chains as chains
from . import _checks as checks
from ._batch import Batch, chunk_rows
from ._guards import lasting
from ._loaders import loader_rows, regroup, require_loader
from ._online import OnlineModel, summarise
from ._progress import progress_bar
from ._settings import Plan


def _attributes(module: torch.nn.Module, copy_buffers: bool) -> dict[str, Any]:
    state: dict[str, Any] = {
        k: copy.copy(v) if isinstance(v, dict | set) else v for k, v in vars(module).items()
    }
    if copy_buffers:  # otherwise they may be replaced, but not written to
        for name, buffer in module.named_buffers(recurse=False):
            state["_buffers"][name] = lasting(buffer.clone)
    return state


@contextmanager
def undone_on_error(model: torch.nn.Module, copy_buffers: bool) -> Iterator[None]:
    """Put `model` back if the block raises. Ctrl-C is no error: what was learned stays."""
    saved = [(module, _attributes(module, copy_buffers)) for module in model.modules()]
    try:
        yield
    except Exception:
        for module, state in saved:
            vars(module).clear()
            vars(module).update(state)
        raise


def prepare(
    model: OnlineModel, x: Any, y: Any, weight: Any, epochs: int
) -> tuple[Batch, Plan | None]:
    peers, chain = model._peers, model.input_map
    batch = peers.together(
        lambda: model._batch(x, y, weight), lambda b: summarise(b.x, b.y, b.weight)
    )
    if chain is not None and len(batch) and (links := chains.unfitted(chain)):
        peers.together(lambda: chains.fit(chain, batch.weighty_rows(), model.iterate))
        for link in links:
            link._set(*peers.from_first((link.mean.cpu(), link.projection.cpu())))
    return batch, peers.together(lambda: model._inspect(batch, epochs))


def _begin_epoch(model: OnlineModel, epoch: int, epochs: int) -> bool:
    """Whether to average in this epoch: only in the last, and only that if there are several."""
    if epochs > 1 and epoch == epochs - 1:
        model.restart_average()
    return epoch == epochs - 1


def fit_tensors(
    model: OnlineModel,
    x: Any,
    y: Any,
    weight: Any,
    epochs: int,
    shuffle: bool,
    generator: torch.Generator | None,
    progress: bool,
) -> None:
    with undone_on_error(model, copy_buffers=False):
        batch, plan = prepare(model, x, y, weight, epochs)
    if plan is None:
        return
    steps = None if batch.counted is None else torch.from_numpy(batch.counted.nonzero()[0])
    with progress_bar(progress, batch.steps * epochs, "fit") as bar:
        for epoch in range(epochs):
            order = steps
            if shuffle:
                device = "cpu" if generator is None else generator.device
                order = torch.randperm(batch.steps, generator=generator, device=device)
                order = model._peers.from_first(order)
                order = order if steps is None else steps[order.cpu()]
            for span in model._learn(batch, plan, order, _begin_epoch(model, epoch, epochs)):
                _advance(bar, len(span), model)


def fit_loader(model: OnlineModel, loader: Any, epochs: int, progress: bool) -> None:
    require_loader(loader, epochs)

    def size(x: Tensor) -> int:
        width = max(x[0].numel(), 1)
        if chains.unfitted(model.input_map):
            return chains.fitting_rows(width)
        return chunk_rows(width // 4 + 1, model.iterate)

    rows = loader_rows(loader)
    # A loader cannot be checked ahead, so a copy is kept in case a late batch is bad.
    with (
        undone_on_error(model, copy_buffers=True),
        progress_bar(progress, rows and rows * epochs, "fit") as bar,
    ):
        for epoch in range(epochs):
            groups = regroup(loader, size)
            average = _begin_epoch(model, epoch, epochs)
            while group := model._peers.together(
                partial(next, groups, None), lambda g: [g is None]
            ):
                batch, plan = prepare(model, group[0], group[1], group[2], 1)
                for span in model._learn(batch, plan, None, average) if plan else ():
                    _advance(bar, len(span), model)


def _advance(bar: Any, rows: int, model: OnlineModel) -> None:
    if model._basis is not None and not bar.disable:
        bar.set_postfix_str(f"degree {model._basis.kernel.degree}", refresh=False)
    bar.update(rows)


def conclude(model: OnlineModel) -> None:
    """Report a divergence, or a default degree that never got past a linear model."""
    basis, settings = model._basis, model._settings
    if basis is None or model.samples_seen == 0:
        return
    if settings.validate:
        model._peers.together(lambda: checks.checked(lambda: model._require_finite(basis), True))
    by_default = (
        settings.degree is None and settings.theta is None and settings.max_degree not in (0, 1)
    )
    if by_default and basis.kernel.degree <= 1 and "held" not in model._warned:
        model._warn_once(
            "linear",
            f"After {model.samples_seen:,} samples in d={basis.kernel.d}, the default rule is "
            f"still at degree {basis.kernel.degree}, so the model is at most linear. Pass "
            "degree=2 or degree=3; maps.Whiten(n_components) makes higher degrees affordable.",
        )

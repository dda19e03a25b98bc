"""A loader's batches as features, through a backbone if there is one."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from torch import Tensor, nn

from .._torch.guards import restoring, without_grad
from .loaders import columns

Backbone = Callable[[Tensor], Tensor]


def frozen(backbone: Backbone, x: Tensor) -> Tensor:
    """`backbone(x)` in eval mode and without gradients. Its modes are then put back."""
    modules = list(backbone.modules()) if isinstance(backbone, nn.Module) else []
    modes = [module.training for module in modules]
    if modules and (parameter := next(modules[0].parameters(), None)) is not None:
        x = x.to(parameter.device, parameter.dtype if x.is_floating_point() else None)

    def run() -> Tensor:
        if modules:
            modules[0].eval()
        return backbone(x)

    def restore() -> None:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode

    features = restoring(partial(without_grad, run), restore)
    if not isinstance(features, Tensor):
        raise TypeError(
            f"The backbone returned a {type(features).__name__}. Wrap it to return one tensor."
        )
    return features


def feature_batches(batches: Iterable[Any], backbone: Backbone | None) -> Iterator[list[Tensor]]:
    """Each batch that has rows, as [features, y] or [features, y, weight]."""
    for batch in batches:
        x, *rest = columns(batch)
        if len(x):
            yield [x if backbone is None else backbone(x), *rest]

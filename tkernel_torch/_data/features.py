"""Running a backbone once over a loader or a tensor of images."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .._torch.display import progress_bar
from .._torch.guards import restoring, without_grad
from .._torch.memory import require_memory
from .loaders import Group, columns, regroup


def collect(
    batches: Iterable[Any],
    rows: int | None,
    backbone: Callable[[Tensor], Tensor] | None,
    progress: bool,
) -> Group:
    """All (features, y, weight) on the CPU. A backbone runs in eval mode, and is then put back."""
    modules = list(backbone.modules()) if isinstance(backbone, nn.Module) else []
    modes = [module.training for module in modules]
    parameter = next(modules[0].parameters(), None) if modules else None

    def extract(bar: Any) -> Iterable[list[Tensor]]:
        seen = 0
        for batch in batches:
            x, *rest = columns(batch)
            if backbone is not None and len(x):
                if parameter is not None:
                    x = x.to(parameter.device, parameter.dtype if x.is_floating_point() else None)
                x = backbone(x)
                if not isinstance(x, Tensor):
                    raise TypeError(
                        f"The backbone returned a {type(x).__name__}. Wrap it to return one tensor."
                    )
            seen += len(x)
            size = max(rows or 0, seen) * x[:1].numel() * x.element_size()
            remedy = "Pool them, or stream them through update()."
            require_memory(5 * size // 2, "Collecting the features", remedy)  # joining copies them
            bar.update(len(x))
            yield [part.cpu() for part in (x, *rest)]

    def run() -> Group | None:
        if modules:
            modules[0].eval()
        with progress_bar(progress, rows, "features") as bar:
            return next(regroup(extract(bar), lambda _: 2**62), None)

    def restore() -> None:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode

    return restoring(lambda: without_grad(run), restore) or (
        torch.zeros(0, 1),
        torch.zeros(0, dtype=torch.int64),
        None,
    )

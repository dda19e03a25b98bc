"""What a model needs to know about its input map, which may be a chain of any modules."""

from typing import Any

import torch
from torch import Tensor, nn

from . import _checks as checks
from ._files import CheckpointError
from ._guards import no_autocast, without_grad
from ._inputs import move, on_sphere
from .maps import Normalize, Stereographic, Whiten

_DESCRIBED: dict[type[nn.Module], tuple[str, ...]] = {
    nn.Flatten: ("start_dim", "end_dim"),
    Normalize: (),
    Stereographic: ("scale",),
    Whiten: ("n_components", "power"),
}
_FITTING_ROWS = 16384
_FITTING_NUMBERS = 2**25


def links(chain: nn.Module | None) -> list[nn.Module]:
    if type(chain) is nn.Sequential:
        return [link for part in chain for link in links(part)]
    return [] if chain is None else [chain]


def takes_images(chain: nn.Module | None) -> bool:
    """Whether the chain starts with `nn.Flatten` or with a module that may do the same."""
    return any(not isinstance(x, Normalize | Stereographic | Whiten) for x in links(chain)[:1])


def output_width(chain: nn.Module | None, width: int) -> int | None:
    """The width of mapped rows, if it can be told without data."""
    for link in links(chain):
        if type(link) is Whiten and link.fitted:
            width = link.projection.shape[1]
        elif type(link) is Stereographic:
            width += 1
        elif type(link) not in (Normalize, nn.Flatten):
            return None
    return width


def describe(chain: nn.Module | None) -> Any:
    """The chain as JSON values, with {"type": "custom"} for a module that a file cannot hold."""
    if chain is None:
        return None
    if type(chain) is nn.Sequential:
        parts = [[name, describe(link)] for name, link in chain._modules.items()]
        return {"type": "Sequential", "links": parts}
    for kind, arguments in _DESCRIBED.items():
        if type(chain) is kind:
            return {"type": kind.__name__} | {name: getattr(chain, name) for name in arguments}
    return {"type": "custom", "name": type(chain).__name__}


def rebuild(description: Any) -> nn.Module | None:
    """The unfitted chain that `describe` described."""
    if description is None:
        return None
    if description["type"] == "Sequential":
        chain = nn.Sequential()
        for name, link in description["links"]:
            chain.add_module(name, rebuild(link))
        return chain
    for kind, arguments in _DESCRIBED.items():
        if description["type"] == kind.__name__:
            return kind(**{name: description[name] for name in arguments})
    raise CheckpointError(
        f"Its input map includes a {description['name']}, whose code a file cannot hold. "
        "Build the whole map again and pass it to load() as input_map=...; its state is restored."
    )


def unfitted(chain: nn.Module | None) -> list[Whiten]:
    modules = () if chain is None else chain.modules()
    return [module for module in modules if isinstance(module, Whiten) and not module.fitted]


def fitting_rows(width: int) -> int:
    """The most rows that a map is fitted on."""
    return max(min(_FITTING_ROWS, _FITTING_NUMBERS // width), 256)


def fit(chain: nn.Module, x: Tensor, like: Tensor) -> None:
    """Fit each unfitted link on what reaches it from a bounded, fixed choice of `x`'s rows."""
    limit = fitting_rows(x[0].numel())
    sample = x
    if len(x) > limit:
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0), device="cpu")
        sample = x.index_select(0, order[:limit].sort().values.to(x.device))
    sample = move(sample, like.device, like.dtype)
    if not sample.flatten(1).sum(1).isfinite().all():  # name the row as the caller counts it
        checks.checked(lambda: checks.require_finite(x, "x"), True)

    def fit_link(link: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if isinstance(link, Whiten) and not link.fitted:
            link.fit(inputs[0])

    hooks = [link.register_forward_pre_hook(fit_link) for link in unfitted(chain)]
    try:
        without_grad(lambda: checks.checked(lambda: chain(sample), False))
    finally:
        for hook in hooks:
            hook.remove()


def to_sphere(chain: nn.Module | None, x: Tensor, like: Tensor) -> Tensor:
    """The rows of `x` as unit vectors with `like`'s device and dtype."""
    given = x.dtype
    x = move(x, like.device, like.dtype)
    if checks.enabled():
        checks.require_finite(x, "x")
    if chain is None:
        return on_sphere(x, given, mapped=False)
    with no_autocast(x.device):
        points = chain(x)
    if points.ndim != 2 or points.shape[0] != x.shape[0]:
        raise ValueError(
            f"input_map turned shape {tuple(x.shape)} into {tuple(points.shape)}, but must give "
            "one unit vector per row. Put nn.Flatten() before the map onto the sphere."
        )
    return on_sphere(points.to(like.dtype), points.dtype, mapped=True)

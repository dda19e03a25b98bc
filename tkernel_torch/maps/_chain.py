"""What a model needs to know about its input map, which may be a chain of any modules."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from .._data.batch import chunk_rows, in_chunks
from .._data.inputs import as_inputs, as_pixels
from .._storage.records import CheckpointError
from .._torch import checks
from .._torch.guards import no_autocast, without_grad
from .._torch.transfer import move
from ._base import SAVED, FittedMap, Map, Traits, sample_rows

_FITTING_ROWS = 16384
_FITTING_NUMBERS = 2**25


def checked(chain: Any) -> nn.Module | None:
    if chain is not None and not isinstance(chain, nn.Module):
        raise TypeError(f"input_map must be a module, such as Stereographic(), but is {chain!r}.")
    return chain


def links(chain: nn.Module | None) -> list[nn.Module]:
    if type(chain) is nn.Sequential:
        return [link for part in chain for link in links(part)]
    return [] if chain is None else [chain]


def _traits(link: nn.Module) -> Traits | None:
    """What `link` says of itself, if it is one of ours and no subclass, which may differ."""
    if type(link) is nn.Flatten:
        arguments = {"start_dim": link.start_dim, "end_dim": link.end_dim}
        return Traits(arguments, lambda width: width, takes_images=True)
    ours = isinstance(link, Map) and type(link) in SAVED.values()
    return link.__traits__() if ours else None  # type: ignore[operator]


def takes_images(chain: nn.Module | None) -> bool:
    """Whether the chain starts with a link that takes images, or with a custom one that may."""
    return any(not isinstance(x, Map) or x.__traits__().takes_images for x in links(chain)[:1])


def takes_pixels(chain: nn.Module | None) -> bool:
    return any(isinstance(m, Map) and m.__traits__().takes_pixels for m in links(chain)[:1])


def as_inputs_of(chain: nn.Module | None, x: Any) -> Tensor:
    """`as_inputs`, or `as_pixels` if the chain's first map takes those."""
    if isinstance(x, Tensor) and x.is_floating_point():
        return as_inputs(x)
    return as_pixels(x) if takes_pixels(chain) else as_inputs(x)


def has_custom_modules(chain: nn.Module | None) -> bool:
    """Whether it has modules other than ours, which may turn finite rows into NaN."""
    return any(_traits(link) is None for link in links(chain))


def ends_on_the_sphere(chain: nn.Module | None) -> bool:
    while type(chain) is nn.Sequential and len(chain):
        chain = chain[-1]
    return bool(chain is not None and (traits := _traits(chain)) and traits.on_sphere)


def costly(chain: nn.Module | None) -> bool:
    return any((traits := _traits(link)) is None or traits.costly for link in links(chain))


def has_common_scale(chain: nn.Module | None) -> bool:
    last = [link for link in links(chain) if type(link) is not nn.Flatten][-1:]
    return any(isinstance(link, Map) and link.__traits__().common_scale for link in last)


def linear_part(chain: nn.Module | None) -> tuple[int, float]:
    """How many of the last coordinates are a second unit vector, and its linear kernel's weight."""
    last = links(chain)[-1:]
    return last[0].__traits__().linear if last and isinstance(last[0], Map) else (0, 0.0)


def output_width(chain: nn.Module | None, width: int | None) -> int | None:
    """The width of mapped rows, if it can be told without data."""
    for link in links(chain):
        traits = _traits(link)
        width = None if traits is None or width is None else traits.output_width(width)
    return width


def describe(chain: nn.Module | None) -> Any:
    """The chain as JSON values, with {"type": "custom"} for a module that a file cannot hold."""
    if chain is None:
        return None
    if type(chain) is nn.Sequential:
        names = (name for name, _ in chain.named_modules(remove_duplicate=False))
        own = [name for name in names if name and "." not in name]
        return {"type": "Sequential", "links": [[n, describe(getattr(chain, n))] for n in own]}
    if traits := _traits(chain):
        return {"type": getattr(chain, "_KIND", "Flatten")} | traits.arguments
    return {"type": "custom", "name": type(chain).__name__}


def rebuild(description: Any) -> nn.Module | None:
    """The unfitted chain that `describe` described."""
    if description is None:
        return None
    arguments = dict(description)
    kind = arguments.pop("type")
    if kind == "custom":
        raise CheckpointError(
            f"Its input map includes a {arguments['name']}, whose code a file cannot hold. Build "
            "the whole map again and pass it to load() as input_map=...; its state is restored."
        )
    if kind != "Sequential":
        return (nn.Flatten if kind == "Flatten" else SAVED[kind])(**arguments)
    chain = nn.Sequential()
    for name, link in arguments["links"]:
        chain.add_module(name, rebuild(link))
    return chain


def unfitted(chain: nn.Module | None) -> list[FittedMap]:
    modules = () if chain is None else chain.modules()
    return [module for module in modules if isinstance(module, FittedMap) and not module.fitted]


def unfitted_names(chain: nn.Module | None) -> list[str]:
    waiting, named = unfitted(chain), () if chain is None else chain.named_modules()
    return [name for name, link in named if link in waiting]


def forget(chain: nn.Module, names: list[str]) -> None:
    """Make the links of these `names` unfitted again."""
    for link in map(chain.get_submodule, names):
        kind = next(kind for kind in type(link).__mro__ if kind in SAVED.values())
        link.load_state_dict(kind(**link.__traits__().arguments).state_dict())  # type: ignore[operator]


def fitting_rows(width: int) -> int:
    """The most rows that a map is fitted on."""
    return max(min(_FITTING_ROWS, _FITTING_NUMBERS // width), 256)


def fit(chain: nn.Module, x: Tensor, like: Tensor) -> None:
    """Fit each unfitted link on what reaches it from a bounded, fixed choice of `x`'s rows."""
    sample = move(sample_rows(x, fitting_rows(x[0].numel())), like.device, like.dtype)
    if not sample.flatten(1).sum(1).isfinite().all():  # name the row as the caller counts it
        checks.checked(lambda: checks.require_finite(x, "x"), validate=True)

    def fit_link(link: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if isinstance(link, FittedMap) and not link.fitted:
            link.fit(inputs[0])
            if not unfitted(chain):
                raise StopIteration  # the rest of the chain has nothing to learn from these rows

    hooks = [link.register_forward_pre_hook(fit_link, prepend=True) for link in unfitted(chain)]
    try:
        with suppress(StopIteration), no_autocast(like.device):
            without_grad(lambda: checks.checked(lambda: chain(sample), validate=False))
    finally:
        for hook in hooks:
            hook.remove()


def apply_in_chunks(chain: nn.Module, x: Tensor, like: Tensor) -> Tensor:
    """`chain(x)` as flat rows on `like`'s device, in chunks and with no value checked."""

    def run() -> Tensor:
        with no_autocast(like.device):
            step = chunk_rows(x[0].numel(), like)
            return in_chunks(lambda part: chain(move(part, like.device, like.dtype)), x, step)

    rows = without_grad(lambda: checks.checked(run, validate=False))
    if rows.ndim < 2 or len(rows) != len(x):
        raise ValueError(
            f"input_map turned shape {tuple(x.shape)} into {tuple(rows.shape)}, but must give "
            "features for each row. Make it keep the first axis."
        )
    return rows.flatten(1).to(like.dtype)


def to_sphere(chain: nn.Module | None, x: Tensor, given: torch.dtype) -> Tensor:
    """The rows of `x`, which came as dtype `given`, as unit vectors."""
    points = x
    if chain is not None:
        with no_autocast(x.device):
            points = chain(x)
        if points.ndim != 2 or points.shape[0] != x.shape[0]:
            raise ValueError(
                f"input_map turned shape {tuple(x.shape)} into {tuple(points.shape)}, but must "
                "give one unit vector per row. Put nn.Flatten() before the map onto the sphere."
            )
        points, given = points.to(x.dtype), points.dtype
    coarse = torch.finfo(given).eps > 1e-6  # such rows are made unit vectors exactly
    if checks.enabled() and ends_on_the_sphere(chain):
        checks.require_finite(points, "input_map(x)")
    elif checks.enabled():
        _require_unit_norms(points, max(1e-4, 2 * torch.finfo(given).eps), mapped=chain is not None)
    return points / torch.linalg.vector_norm(points, dim=1, keepdim=True) if coarse else points


def _require_unit_norms(points: Tensor, slack: float, *, mapped: bool) -> None:
    norms, subject = torch.linalg.vector_norm(points, dim=1), "input_map(x)" if mapped else "x"
    fault = f"Row {{row}} of {subject} has norm {{value:.6g}}, but must lie on the unit sphere."
    remedy = "End input_map with " if mapped else "Normalise x, or pass input_map="
    message = f"{fault} {remedy}maps.Stereographic() or maps.Normalize()."
    checks.require_rows((norms - 1).abs() <= slack, message, norms)

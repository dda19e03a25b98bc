"""A batch for a head's `update`. Most need only one look at their values, and some none."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._data.inputs import row_width
from .._data.samples import Samples
from .._torch.transfer import fetch, move
from . import constants as k
from .engine import HeadEngine

_LOOKED_AT_NUMBERS = 2**24  # a larger batch is checked and moved in chunks
_TAME = 1e15  # up to here nothing overflows on its way to the sphere


class Arrival(NamedTuple):
    samples: Samples
    plain: bool = False  # whether they are on the model's device, all steps, and of known classes
    unweighted: bool = False

    def pick(self, rows: slice) -> "Arrival":
        return self._replace(samples=self.samples.pick(rows))


def read(head: HeadEngine, parts: list[Tensor], outputs: int = 0) -> Arrival:
    """What `Options.flat` gave. Labels below `outputs` are known to be meant."""
    options, like, (x, y, *given) = head.options, head.like, parts
    if x.shape[0] == 0 or (options.validate and x.numel() > _LOOKED_AT_NUMBERS):
        return Arrival(head.checked(parts, outputs))
    row_width(x, head.model.in_features, takes_images=True)
    device, dtype = like.device, like.dtype
    x, y = move(x, device, dtype), move(y, device, dtype if y.is_floating_point() else torch.int64)
    weight = move(given[0], device, dtype) if given else None
    if not options.validate:
        return Arrival(_on_trust(head, x, y, weight), True)
    if _all_is_well(head, x, y, weight):
        return Arrival(
            Samples(x, y, x.new_ones(x.shape[0]) if weight is None else weight), True, not given
        )
    return Arrival(head.checked(parts, outputs))


def _on_trust(head: HeadEngine, x: Tensor, y: Tensor, weight: Tensor | None) -> Samples:
    """Rows to pass over, and labels beyond the outputs, become steps of next to no weight."""
    outputs, ignored = head.model.out_features, head.options.ignore_index
    weight = x.new_ones(x.shape[0]) if weight is None else weight.clamp(min=k.NO_WEIGHT)
    if y.is_floating_point():
        return Samples(x, y, weight)
    known = y.clamp(0, outputs - 1)
    passed = (y != known) | (y == ignored) if 0 <= ignored < outputs else y != known
    return Samples(x, known, weight.masked_fill_(passed, k.NO_WEIGHT))


def _all_is_well(head: HeadEngine, x: Tensor, y: Tensor, weight: Tensor | None) -> bool:
    """At one wait for the device. If not, the full check says what is wrong or special."""
    task, ignored, outputs = head.options.task, head.options.ignore_index, head.model.out_features
    ranges: list[tuple[Tensor, float, float]] = [(x, -_TAME, _TAME)]
    if task.calibrates:
        ranges.append(task.limits(y, outputs))
    elif head.calibrated:
        most = k.WILD_TARGET if head.heeds_wild_targets else _TAME
        ranges.append((task.for_model(y, head.readout), -most, most))
    else:  # what is wild is not known yet
        return False
    if weight is not None:
        ranges.append((weight, 2 * k.NO_WEIGHT, _TAME))
    if 0 <= ignored < outputs and not y.is_floating_point():
        ranges.append(((y == ignored).long(), 0, 0))
    ends = [end for values, *_ in ranges for end in values.aminmax()]
    found = [end.item() for end in (ends if x.is_cpu else fetch(*ends))]
    return all(
        least <= low and high <= most  # which NaN fails
        for (_, least, most), low, high in zip(ranges, found[::2], found[1::2], strict=True)
    )

"""Noticing inputs that were prepared in another way than the training inputs, and saying how."""

import math

from torch import Tensor

from ..._torch import checks
from .input_stats import InputStats, ValueRange

_MANY = 16  # rows whose median, or columns whose span, says something
_MAX_DISTANCE_RATIO = 3.0  # of a few rows, to the farthest validation row; for many rows it is 1
_MAX_NARROWING = 8  # of the span of a row's values, against the narrowest training row
# Pixels have another scale if this share of them is out of range by a quarter of the range; if they
# span under this share of what each training image did; or if so many images have no dark pixel.
_MAX_OUTSIDE, _MIN_SPAN, _MANY_IMAGES = 0.02, 0.55, 64


def require_same_scale(pixels: Tensor, stats: InputStats) -> None:
    """Refuse images whose values plainly have another range than the training images had."""
    known = stats.value_range
    if known is None or not checks.enabled() or pixels.is_meta or pixels.numel() == 0:
        return
    low, high = (end.item() for end in pixels.detach().aminmax())
    span = known.high - known.low
    least, most = known.low - span / 4, known.high + span / 4
    too_wide = (low < least or high > most) and (
        (pixels < least) | (pixels > most)
    ).sum() > _MAX_OUTSIDE * pixels.numel()
    # Where training images differ in contrast, a few new ones may have less still.
    many = pixels.numel() >= _MANY_IMAGES * stats.bounds.shape[1]
    too_flat = 0 < high - low < _MIN_SPAN * known.min_row_span**2 / span
    too_flat |= many and high > low > known.low + span / 4
    if (too_wide or too_flat) and math.isfinite(high - low):
        raise ValueError(
            f"The values of x run from {low:.3g} to {high:.3g}, but the training images' ran from "
            f"{known.low:.3g} to {known.high:.3g}. Scale and normalise x as those were. To skip "
            "this check, build the head with validate=False."
        )


def is_mismatch(rows: Tensor, distances: Tensor, stats: InputStats) -> bool:
    """Whether most of these (n, width) inputs, with (n,) `distances`, are far out or too flat."""
    assert stats.value_range is not None
    excess = distances.median().item() - stats.reference[:, 1].max().item()
    ratio = 1.0 if len(rows) >= _MANY else _MAX_DISTANCE_RATIO
    # The farthest of few validation rows is not very far, so the limit is higher then.
    too_far = excess > 2 * math.log(ratio) + _MANY / len(stats.reference)
    low, high = rows.aminmax(dim=1)
    too_flat = (high - low).max().item() * _MAX_NARROWING < stats.value_range.min_row_span
    return too_far or (too_flat and rows.shape[1] >= _MANY)


def is_inverted(rows: Tensor, stats: InputStats) -> bool:
    """Whether most values lie at the other end of the range than the training values did."""
    known = stats.value_range
    assert known is not None
    return abs(ValueRange.of(rows).median - known.median) > 0.6 * (known.high - known.low)


def likely_cause(rows: Tensor, stats: InputStats) -> str:
    """A sentence on why these (n, width) inputs may differ from the training inputs."""
    new, known = ValueRange.of(rows), stats.value_range
    assert known is not None
    span = known.high - known.low
    similar_span = 1 / 4 < (new.high - new.low) / (span or 1) < 2
    if not similar_span or new.low < known.low - span / 4 or new.high > known.high + span / 4:
        return (
            f"Its values run from {new.low:.3g} to {new.high:.3g}, where the training values ran "
            f"from {known.low:.3g} to {known.high:.3g}: it is probably scaled or normalised in "
            "another way."
        )
    if is_inverted(rows, stats):
        return (
            f"Most of its values lie near {new.median:.3g}, and not near {known.median:.3g}: it is "
            "probably inverted."
        )
    return (
        "Its columns may be in another order or in other units, or it may come from another source."
    )

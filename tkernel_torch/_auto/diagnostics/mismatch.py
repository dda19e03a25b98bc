"""Noticing inputs that were prepared in another way than the training inputs, and saying how."""

import math

from torch import Tensor

from .input_stats import InputStats, ValueRange

_MANY = 16  # rows whose median, or columns whose span, says something
_MAX_DISTANCE_RATIO = 3.0  # of a few rows, to the farthest validation row; for many rows it is 1
_MAX_NARROWING = 8  # of the span of a row's values, against the narrowest training row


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

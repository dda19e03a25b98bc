"""What a head and its frozen snapshot can say of rows, beyond their outputs."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._data.batch import chunk_rows
from .._data.inputs import as_rows
from .._torch import checks
from .._torch.guards import is_tracing, without_grad
from ..maps import _chain as chains
from .calibration import FEWEST_SCORES, Calibration
from .input_stats import InputStats, extent
from .messages import UsageWarnings
from .predictor import feature_links
from .validation.schema import Schema, naming_gaps
from .validation.tasks import Task

_GLANCED_ROWS = 64  # of a batch, which stand for it
# Rows are plainly unlike the training rows if most lie this many times as far out as the farthest
# held-out row: for one row, and for many, of which no chance can put so many there.
_FARTHER = (3.0, 1.0)
_NARROWER = 8  # or if each one's values span this many times less than any training row's did
_WIDE_ROWS = 16  # columns, from which a row's span says something


class InferenceState(NamedTuple):
    task: Task
    readout: Calibration
    profile: InputStats
    names: Schema
    chain: nn.Module | None  # from inputs to the sphere
    in_features: int | None  # if rows are x's last axis
    notices: UsageWarnings


class InferenceMixin(ABC):
    @abstractmethod
    def _knowledge(self) -> InferenceState: ...

    @abstractmethod
    def _answered(self, x: Tensor) -> tuple[Tensor, InferenceState]:
        """What `forward` gives for inputs that have been read, and what was known just then."""

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The names of the outputs, in order, or None if they are only numbered."""
        return self._knowledge().names.classes

    def _as_inputs(self, x: Any) -> Tensor:
        """A caller's x as a tensor, with all checked that its names and its shape can show."""
        known = self._knowledge()
        if hasattr(x, "columns"):
            x, complaint = known.names.in_order(x)
            if x.dtype.kind != "f" and not (
                x.dtype == np.uint8 and chains.takes_pixels(known.chain)
            ):
                x = x.astype(float)
            if complaint:
                known.notices.warn_once(
                    "names", f"{complaint} Its columns are taken in their order."
                )
        x = chains.as_inputs_of(known.chain, x)
        if known.in_features is None and not is_tracing() and (shape := known.names.row):
            _check_shape(tuple(x.shape), shape, known.notices)
        return x

    def _looked_at(self, x: Any) -> tuple[Tensor, InferenceState]:
        rows = self._as_inputs(x)
        try:
            outputs, known = self._answered(rows)
        except ValueError as error:
            raise naming_gaps(x, error) from None
        if (
            checks.enabled()
            and len(known.profile.signs)
            and outputs.numel()
            and not known.notices.said("unlike")
        ):
            _check_values(_flat(rows, known), known)
        return outputs, known

    def predict_proba(self, x: Any) -> Tensor:
        """The (..., C) probabilities of the classes, or of each label."""
        outputs, known = self._looked_at(x)
        return known.task.probabilities(outputs)

    def predict(self, x: Any) -> Any:
        """The (...,) likeliest classes, or the (..., C) labels as booleans, or values.

        Names come as a NumPy array, and all else as a tensor.
        """
        outputs, (task, _, _, (classes, *_), *_) = without_grad(lambda: self._looked_at(x))
        if not task.has_classes:
            return outputs > 0 if task.calibrates else outputs
        if classes is None:
            return outputs.argmax(-1)
        return np.asarray(np.array(classes)[outputs[..., : len(classes)].argmax(-1).cpu().numpy()])

    def predict_interval(self, x: Any, coverage: float = 0.9) -> tuple[Tensor, Tensor]:
        """In regression, (..., C) bounds between which about this share of targets will lie.

        They are conformal, from held-out errors, and equally wide for all rows.
        """
        coverage = checks.real_number("coverage", coverage, 0, 1)
        if self._knowledge().task.calibrates:
            raise TypeError('predict_interval is for task="regression". Call predict_proba(x).')
        outputs, known = without_grad(lambda: self._looked_at(x))
        margins = known.profile.margins(coverage).to(outputs) * known.readout.gain.to(outputs)
        return outputs - margins, outputs + margins

    def familiarity(self, x: Any) -> Tensor:
        """For each row, the (...,) share of normal rows that look stranger, from 0 to 1.

        One normal row in twenty falls below 0.05, and most rows that the head knows nothing of.
        """
        rows = self._as_inputs(x)
        outputs, known = without_grad(lambda: self._answered(rows))
        if len(known.profile.signs) < FEWEST_SCORES:
            raise ValueError(
                "The head has no held-out rows to compare with: it is untrained or warming up, had "
                f"under {4 * FEWEST_SCORES} rows or one a class, or is from an earlier release. "
                "Call fit() on rows that it has not learned."
            )
        gain, offset = known.readout.to(outputs)
        largest = ((outputs - offset) / gain).amax(-1).flatten()
        distances = _distances(_flat(rows, known), known).to(largest)
        return known.profile.familiarity(largest, distances).view(outputs.shape[:-1])


def _flat(x: Tensor, known: InferenceState) -> Tensor:
    width = known.in_features or known.profile.inputs.shape[1]
    return as_rows(x.detach(), width, known.in_features is None)[0]


def _distances(rows: Tensor, known: InferenceState) -> Tensor:
    like, links = known.readout.gain, feature_links(known.chain)[0]
    parts = rows.split(chunk_rows(len(known.profile.cloud.mean), like)) if len(rows) else ()
    found = [
        known.profile.cloud.distances(chains.apply_in_chunks(links, part, like)) for part in parts
    ]
    return torch.cat([like.new_empty(0), *found])


def _check_shape(given: tuple[int, ...], row: tuple[int, ...], notices: UsageWarnings) -> None:
    width = math.prod(row)
    if math.prod(given[1:]) != width and given[-1] != width and (len(row) > 1 or len(given) > 2):
        remedy = (
            "Use x[None] for one row."
            if math.prod(given) == width
            else "Resize or reshape them to that."
        )
        raise ValueError(
            f"x has shape {given}, but the head learned from rows of shape {row}. {remedy}"
        )
    mine, theirs = ([size for size in shape if size > 1] for shape in (row, given[1:]))
    if mine != theirs and min(len(mine), len(theirs)) > 1 and math.prod(theirs) == width:
        notices.warn_once(
            "layout",
            f"The rows of x have shape {given[1:]}, but the head learned from rows of shape {row}. "
            "They are read as if only reshaped; if axes were swapped, permute them back.",
        )


def _check_values(rows: Tensor, known: InferenceState) -> None:
    profile, rows = known.profile, rows[:: -(-len(rows) // _GLANCED_ROWS)]
    # The farthest of few held-out rows is itself not far.
    excess = _distances(rows, known).cpu().median().item() - profile.signs[:, 1].max().item()
    allowed = 2 * math.log(_FARTHER[len(rows) >= _WIDE_ROWS]) + _WIDE_ROWS / len(profile.signs)
    rows = rows.flatten(1).cpu().double()
    low, high = rows.aminmax(dim=1)
    narrow = rows.shape[1] >= _WIDE_ROWS and (high - low).max() * _NARROWER < profile.extent[3]
    if excess > allowed or narrow:
        cause = likely_cause(rows, profile)
        known.notices.warn_once(
            "unlike", f"x is plainly unlike the training input, so the answers mean little. {cause}"
        )


def is_inverted(rows: Tensor, profile: InputStats) -> bool:
    """Whether most values lie at the other end of the training values' range."""
    least, centre, most, _ = profile.extent
    return abs(extent(rows)[1] - centre) > 0.6 * (most - least)


def likely_cause(rows: Tensor, profile: InputStats) -> str:
    """Why these flat rows on the CPU might differ from the training rows."""
    (low, middle, high, _), (least, centre, most, _) = extent(rows), profile.extent
    ranges = (
        f"Its values run from {low:.3g} to {high:.3g}, where the training values ran from "
        f"{least:.3g} to {most:.3g}"
    )
    span, before = high - low, most - least
    if not 1 / 4 < span / (before or 1) < 2 or low < least - before / 4 or high > most + before / 4:
        return f"{ranges}: it is probably scaled or normalised in another way."
    if is_inverted(rows, profile):
        return (
            f"Most of its values lie near {middle:.3g}, and not near {centre:.3g}: it is "
            "probably inverted."
        )
    return (
        "Its columns may be in another order or in other units, or it may come from another source."
    )

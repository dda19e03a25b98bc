"""The prediction methods that a head and its frozen snapshot share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._data.batch import chunk_rows
from .._data.frames import with_column_named
from .._data.inputs import as_rows
from .._torch import checks
from .._torch.guards import without_grad
from ..maps import _chain as chains
from .calibration import MIN_VALIDATION_ROWS, Calibration
from .diagnostics.input_stats import InputStats, require_same_scale, warn_of_mismatch
from .predictor import split_map
from .validation.schema import Schema
from .validation.tasks import Task

_CHECKED_ROWS = 64  # of a batch, which are compared with the training inputs


class InferenceState(NamedTuple):
    """A consistent snapshot of all that prediction needs."""

    task: Task
    stats: InputStats
    schema: Schema
    in_features: int | None  # the head's argument
    checks_scale: bool  # whether inputs of another scale are refused
    calibration: Calibration
    chain: nn.Module | None  # from inputs to the sphere
    forward: Callable[[Tensor], Tensor]  # from what `read_inputs` gives, to outputs

    def read_inputs(self, x: Any) -> Tensor:
        x = self.schema.read_inputs(x, self.chain, self.in_features)
        if self.checks_scale:
            require_same_scale(x, self.stats)
        return x

    def distances(self, x: Tensor, most: int | None = None) -> Tensor:
        """From the class means: of all rows in the inputs `x`, or of at `most` so many."""
        width, like = self.in_features or self.stats.moments.shape[1], self.calibration.gain
        rows = as_rows(x.detach(), width, takes_images=self.in_features is None)[0]
        rows = rows[:: -(-len(rows) // most)] if most else rows
        classes, to_features = self.stats.measured_classes(), split_map(self.chain)[0]
        chunks = rows.split(chunk_rows(max(classes.means.shape), like)) if len(rows) else ()
        features = (chains.apply_in_chunks(to_features, chunk, like) for chunk in chunks)
        return torch.cat([like.new_empty(0), *map(classes.distances, features)])

    def checked_outputs(self, x: Any) -> Tensor:
        """With a warning if the user's `x` is unlike the training inputs."""
        try:
            outputs = self.forward(inputs := self.read_inputs(x))
        except ValueError as error:
            raise with_column_named(error, x) from None
        if checks.enabled() and len(self.stats.reference) and outputs.numel():
            warn_of_mismatch(self.distances(inputs, _CHECKED_ROWS).cpu(), self.stats)
        return outputs


class InferenceMixin(ABC):
    @abstractmethod
    def _inference_state(self) -> InferenceState: ...

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The names of the outputs, in order, or None if they are only numbered."""
        return self._inference_state().schema.classes

    def predict_proba(self, x: Any) -> Tensor:
        """Calibrated probabilities, for the two classification tasks.

        Args:
            x: Inputs, as for `forward`.

        Returns:
            The (..., C) probabilities of the classes, or of each label.
        """
        state = self._inference_state()
        return state.task.probabilities(state.checked_outputs(x))

    def predict(self, x: Any) -> Any:
        """The likeliest targets.

        Args:
            x: Inputs, as for `forward`.

        Returns:
            (...,) classes, as a NumPy array of names if they have names and else as indices; or
            (..., C) booleans for labels; or (..., C) values.
        """
        state = self._inference_state()
        outputs = without_grad(lambda: state.checked_outputs(x))
        if not state.task.is_multiclass:
            return outputs > 0 if state.task.is_classification else outputs
        if (classes := state.schema.classes) is None:
            return outputs.argmax(-1)
        return np.asarray(np.array(classes)[outputs[..., : len(classes)].argmax(-1).cpu().numpy()])

    def predict_interval(self, x: Any, coverage: float = 0.9) -> tuple[Tensor, Tensor]:
        """Conformal prediction intervals, for regression. They are equally wide for all rows.

        Args:
            x: Inputs, as for `forward`.
            coverage: The share of targets that should lie inside, between 0 and 1.

        Returns:
            The lower and the upper bounds, each (..., C).
        """
        coverage = checks.real_number("coverage", coverage, 0, 1)
        if (state := self._inference_state()).task.is_classification:
            raise TypeError('predict_interval is for task="regression". Call predict_proba(x).')
        outputs = without_grad(lambda: state.checked_outputs(x))
        half = state.stats.half_widths(coverage).to(outputs) * state.calibration.gain.to(outputs)
        half = half + torch.finfo(outputs.dtype).eps * outputs.abs()  # the outputs' own rounding
        return outputs - half, outputs + half

    def familiarity(self, x: Any) -> Tensor:
        """An out-of-distribution score: the share of validation rows that look stranger.

        Args:
            x: Inputs, as for `forward`.

        Returns:
            (...,) numbers from 0 to 1. One normal row in twenty falls below 0.05, as do most rows
            that are unlike the training data.
        """
        state = self._inference_state()._replace(checks_scale=False)
        inputs = state.read_inputs(x)
        outputs = without_grad(lambda: state.forward(inputs))
        if len(state.stats.reference) < MIN_VALIDATION_ROWS:
            raise ValueError(
                "The head has no held-out rows to compare with, which takes at least "
                f"{4 * MIN_VALIDATION_ROWS} rows and more than one of each class. Call fit() on "
                "more rows, or update()."
            )
        gain, offset = state.calibration.to(outputs)
        largest = ((outputs - offset) / gain).amax(-1).flatten()
        return state.stats.familiarity(largest, state.distances(inputs)).view(outputs.shape[:-1])

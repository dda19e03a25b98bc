"""The prediction methods that a head and its frozen snapshot share, and feature importances."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._data.batch import chunk_rows
from .._data.frames import with_column_named
from .._data.inputs import as_rows
from .._torch import checks
from .._torch.guards import without_grad
from .._torch.transfer import move
from ..maps import _chain as chains
from .calibration import MIN_VALIDATION_ROWS, Calibration
from .diagnostics.input_stats import InputStats, require_same_scale, warn_of_mismatch
from .predictor import Predictor, split_map
from .validation.schema import Schema
from .validation.tasks import Task

_CHECKED_ROWS = 64  # of a batch, which are compared with the training inputs
_IMPORTANCE_ROWS = 1024
_INPUT_SPREAD = 0.5  # deviations around the mean input, where a user's map is differentiated


class InferenceState(NamedTuple):
    """A consistent snapshot of what prediction needs, besides the model."""

    task: Task
    stats: InputStats
    schema: Schema
    in_features: int | None  # the head's argument
    checks_scale: bool  # whether inputs of another scale are refused
    calibration: Calibration
    chain: nn.Module | None  # from inputs to the sphere

    def read_inputs(self, x: Any) -> Tensor:
        x = self.schema.read_inputs(x, self.chain, self.in_features)
        if self.checks_scale:
            require_same_scale(x, self.stats)
        return x

    def rows_of(self, x: Tensor) -> Tensor:
        """Inputs with a single axis of rows."""
        width = self.in_features or self.stats.moments.shape[1]
        return as_rows(x.detach(), width, takes_images=self.in_features is None)[0]

    def distances(self, rows: Tensor) -> Tensor:
        like, to_features = self.calibration.gain, split_map(self.chain)[0]
        classes = self.stats.measured_classes()
        chunks = rows.split(chunk_rows(max(classes.means.shape), like)) if len(rows) else ()
        features = (chains.apply_in_chunks(to_features, chunk, like) for chunk in chunks)
        return torch.cat([like.new_empty(0), *map(classes.distances, features)])


class InferenceMixin(ABC):
    @abstractmethod
    def _inference_state(self) -> InferenceState: ...

    @abstractmethod
    def _outputs_and_state(self, x: Tensor) -> tuple[Tensor, InferenceState]:
        """What `forward` gives for `x`, and the state that it was computed with."""

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The names of the outputs, in order, or None if they are only numbered."""
        return self._inference_state().schema.classes

    def _checked_outputs(self, x: Any) -> tuple[Tensor, InferenceState]:
        """`_outputs_and_state`, with a warning if `x` is unlike the training inputs."""
        inputs = self._inference_state().read_inputs(x)
        try:
            outputs, state = self._outputs_and_state(inputs)
        except ValueError as error:
            raise with_column_named(error, x) from None
        if checks.enabled() and len(state.stats.reference) and outputs.numel():
            rows = state.rows_of(inputs)
            distances = state.distances(rows[:: -(-len(rows) // _CHECKED_ROWS)])
            warn_of_mismatch(distances.cpu(), state.stats)
        return outputs, state

    def predict_proba(self, x: Any) -> Tensor:
        """Calibrated probabilities, for the two classification tasks.

        Args:
            x: Inputs, as for `forward`.

        Returns:
            The (..., C) probabilities of the classes, or of each label.
        """
        outputs, state = self._checked_outputs(x)
        return state.task.probabilities(outputs)

    def predict(self, x: Any) -> Any:
        """The likeliest targets.

        Args:
            x: Inputs, as for `forward`.

        Returns:
            (...,) classes, as a NumPy array of names if they have names and else as indices; or
            (..., C) booleans for labels; or (..., C) values.
        """
        outputs, state = without_grad(lambda: self._checked_outputs(x))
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
        if self._inference_state().task.is_classification:
            raise TypeError('predict_interval is for task="regression". Call predict_proba(x).')
        outputs, state = without_grad(lambda: self._checked_outputs(x))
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
        inputs = self._inference_state()._replace(checks_scale=False).read_inputs(x)
        outputs, state = without_grad(lambda: self._outputs_and_state(inputs))
        if len(state.stats.reference) < MIN_VALIDATION_ROWS:
            raise ValueError(
                "The head has no held-out rows to compare with, which takes at least "
                f"{4 * MIN_VALIDATION_ROWS} rows and more than one of each class. Call fit() on "
                "more rows, or update()."
            )
        gain, offset = state.calibration.to(outputs)
        largest = ((outputs - offset) / gain).amax(-1).flatten()
        distances = state.distances(state.rows_of(inputs)).to(largest)
        return state.stats.familiarity(largest, distances).view(outputs.shape[:-1])


def _evaluation_points(predictor: Predictor, generator: torch.Generator) -> Tensor:
    """Draws from the class statistics. Those say nothing of what goes into a user's map, so for
    such a map they lie around the mean input."""
    stats, classes = predictor.stats, predictor.stats.measured_classes()
    if not predictor.has_map:
        return classes.sample(_IMPORTANCE_ROWS, generator)[0]
    mean, std = stats.moments
    noise = torch.randn(_IMPORTANCE_ROWS // 4, len(mean), generator=generator, device="cpu")
    return (mean + _INPUT_SPREAD * std * noise).view(-1, *stats.row_shape)


def importances(predictor: Predictor) -> Tensor:
    """Each input column's mean squared gradient times its variance, as shares that sum to 1."""
    like, generator = predictor.like, torch.Generator().manual_seed(0)
    rows = _evaluation_points(predictor, generator)
    chain = predictor.chain if predictor.has_map else split_map(predictor.chain)[1]
    # With random signs, one backward pass estimates the sum of squares over all outputs.
    signs = 2 * torch.randint(2, (len(rows), predictor.outputs), generator=generator, device="cpu")
    with torch.inference_mode(False), torch.enable_grad():
        x = move(rows, like.device, like.dtype).clone().requires_grad_()
        values = predictor.engine.values_at(chain(x))
        values = values - values.mean(1, keepdim=True) if predictor.task.is_multiclass else values
        total = (values * move(signs - 1, like.device, like.dtype)).sum()
        gradients = total.requires_grad and torch.autograd.grad(total, x, allow_unused=True)[0]
    if not isinstance(gradients, Tensor):
        raise ValueError(
            "No gradient passes through input_map. Use sklearn.inspection.permutation_importance."
        )
    scaled = gradients.flatten(1).cpu().double() * rows.flatten(1).double().std(0)
    effects = scaled.square().mean(0).nan_to_num(0, 0)
    effects = effects if effects.any() else torch.ones_like(effects)
    return move(effects / effects.sum(), like.device, like.dtype)

"""The one step from a call's x, y and weight to checked rows."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._data.batch import checked_samples
from ..._data.frames import column_names, with_column_named
from ..._data.inputs import as_tensor, as_weights, row_width
from ..._data.labels import EncodedLabels, encode_labels, string_labels
from ..._data.samples import PADDING_WEIGHT, Samples
from ..._math.robust import constant_up_to_rounding
from ..._sgd.engine import Engine
from ..._torch.transfer import move, to_host
from .options import Options
from .schema import Schema, dimension_names

_MIN_ROWS_FOR_SPREAD, _MAX_ROUNDING = 8, 0.01  # the second is a share of the targets' deviation
_SAFE_VALUES, _SAFE_WEIGHTS = (-1e15, 1e15), (2 * PADDING_WEIGHT, 1e15)  # nothing overflows


class BatchValidator:
    """Checks the batches of one call, and changes nothing in the head.

    New class names and the layout of the first inputs collect in `schema`. The caller commits that
    together with what it learns from the rows.
    """

    def __init__(
        self, options: Options, schema: Schema, engine: Engine, input_map: Any, classes: Any
    ) -> None:
        """`classes` are the names that integer labels stand for, if their source says."""
        self.options, self.schema = options, schema
        self._engine, self._input_map = engine, input_map
        self.outputs = engine.space.outputs  # grows with the classes that have been read
        self._untrained = engine.width is None
        self._may_name_classes = options.task.is_multiclass and self._untrained
        self._may_sort_classes = classes is None and schema.classes is None
        if self._may_name_classes and schema.classes is None:
            self.schema = schema._replace(classes=classes)
        differ = options.task.is_multiclass and self.schema.classes not in (None, classes)
        self._foreign_classes = classes if differ else None

    def validate(self, x: Any, y: Any, weight: Any) -> Samples:
        """A whole data set, left on its device. Rows that are to be ignored get weight 0."""
        return self.check_values(self.flatten(x, y, weight), x)

    def validate_update(self, x: Any, y: Any, weight: Any) -> Samples:
        """A batch for `update`. Most take one look at the values."""
        known, rows = self.outputs, self.flatten(x, y, weight)
        if rows.x.shape[0] and self.outputs == known:
            if not self.options.validate:
                return self._mask_ignored_rows(rows)
            if self._in_routine_range(rows):
                return rows
        return self.check_values(rows, x)

    def _encode(self, y: Any) -> Tensor:
        """`y` as a tensor, with the head's output indices in place of class names."""
        if isinstance(y, EncodedLabels):
            self.outputs = max(self.outputs, y.num_classes)
            return torch.from_numpy(y.indices)
        if (names := string_labels(y)) is not None:
            return self._encode_names(names)
        if self._foreign_classes is not None:
            return self._translate(as_tensor(y, "y").cpu(), self._foreign_classes)
        y, known = as_tensor(y, "y"), self.schema.classes
        if known is None or not self.options.task.is_multiclass:
            return y
        self.outputs = max(self.outputs, len(known))
        is_checked = self.options.validate and y.numel() and not y.is_floating_point()
        label = y.long().masked_fill(y == self.options.ignore_index, 0).max() if is_checked else 0
        if label >= self.outputs:
            raise ValueError(
                f"y holds the label {label}, but the head has only {len(known)} named classes. "
                "Pass a new class by its name."
            )
        return y

    def _encode_names(self, names: np.ndarray) -> Tensor:
        if self.schema.classes is None and not self._may_name_classes:
            raise ValueError(
                "y holds names, but this head's targets are numbers. Pass those; or build a head "
                'with classes=[...] and task="multiclass".'
            )
        order = *(self.schema.classes or ()), *sorted(set(map(str, names.flat)))
        labels, classes = encode_labels(names, order)
        self.schema = self.schema._replace(classes=classes)
        return self._encode(labels)

    def _translate(self, labels: Tensor, classes: tuple[str, ...]) -> Tensor:
        """From the indices of a data set that lists other `classes`, to the head's."""
        if labels.is_floating_point() or (labels >= len(classes)).any():
            raise ValueError(
                "The data set's classes differ from the head's, and its labels are no indices of "
                "them. Give both the same classes."
            )
        indices = self._encode_names(np.array(classes, dtype=object))
        return torch.where(labels < 0, labels, indices[labels.clamp(min=0).long()])

    def sort_classes(self, samples: Samples) -> Samples:
        """Renumber classes that were named batch by batch, once `samples` holds all the rows."""
        if not self._may_sort_classes or not (met := self.schema.classes):
            return samples
        labels, classes = encode_labels(np.array(met, dtype=object), sorted(met))
        self.schema = self.schema._replace(classes=classes)
        return samples._replace(y=torch.from_numpy(labels.indices)[samples.y])

    def _infer_outputs(self, y: Tensor, rows: tuple[int, ...]) -> int:
        """For a head without `out_features`, from its first targets."""
        multiclass = self.options.task.is_multiclass
        if y.ndim > len(rows) and (y.shape[-1] > 1 or not multiclass):
            return y.shape[-1]
        if not multiclass or y.is_floating_point() or y.numel() == 0:
            return self.outputs
        # A high label is plausible if there are at least as many rows.
        return max(self.outputs, min(int(y.max()) + 1, y.numel()))

    def flatten(self, x: Any, y: Any, weight: Any = None) -> Samples:
        """Read a caller's batch and check its shapes. The result has a single axis of rows."""
        options, given = self.options, x
        x = self.schema.read_inputs(x, self._input_map, options.in_features)
        if self._untrained:
            columns, dims = column_names(given), self.schema.dims or dimension_names(given)
            self.schema = Schema(self.schema.classes, columns, tuple(x.shape[1:]), dims)
        rows = self.leading_shape = options.leading_shape(x)
        x, y = (t.detach() if t.requires_grad else t for t in (x, self._encode(y)))
        if options.open_outputs and self._untrained:
            self.outputs = self._infer_outputs(y, rows)
        if y.shape[: len(rows)] != rows:
            raise ValueError(
                f"x has rows of shape {rows}, but y has shape {tuple(y.shape)}. "
                "Pass one target per row."
            )
        per_position = x.ndim > 2 and y.shape[: x.ndim - 1] == x.shape[:-1] and y[:1].numel() > 1
        if options.in_features is None and per_position and y.shape[1:] != (self.outputs,):
            raise ValueError(
                f"x has shape {tuple(x.shape)} and y {tuple(y.shape)}, but this head flattens each "
                f"row. For a target at each position, build it with in_features={x.shape[-1]}."
            )
        map_needs_shape = options.in_features is None and options.refitted is not None
        if (x.ndim, len(rows)) != (2, 1) and not map_needs_shape:
            x = x.reshape(math.prod(rows), math.prod(x.shape[len(rows) :]))
        y = options.task.flatten_targets(y, rows, self.outputs)
        row_width(x, self._engine.width, takes_images=True)
        if self._untrained and not options.task.is_classification:
            _require_digits(y, self._engine.space.like.dtype)
        return Samples(x, y, as_weights(weight, rows))

    def check_values(self, rows: Samples, frame: Any = None) -> Samples:
        """Check every value that `flatten` gave. `frame` is the user's x, for messages.

        Labels and weights come back on the CPU. Ignored rows may hold anything, and get weight 0.
        """
        x, y, task = rows.x, rows.y, self.options.task
        weight = None if rows.weight is None else rows.weight.cpu()
        y = y if y.is_floating_point() else y.cpu()
        if not y.is_floating_point() and (ignored := y == self.options.ignore_index).any():
            weight = rows.weights().cpu().masked_fill(ignored, 0)
        if weight is not None and (ignored := weight == 0).any():
            y = _zero_rows(y, ignored)
            huge = ~(x.flatten(1).abs().amax(1) < torch.finfo(torch.float32).max ** 0.25)
            if (unusable := huge.cpu() & ignored).any():
                x = _zero_rows(x, unusable)
        if len(y):
            task.check_targets(y, weight, self.outputs)
        self.outputs = task.num_outputs(y, self.outputs)
        try:
            return checked_samples(Samples(x, y, weight), self.outputs, self._engine.space.like)
        except ValueError as error:
            raise with_column_named(error, frame) from None

    def _mask_ignored_rows(self, rows: Samples) -> Samples:
        """Turn ignored rows and unknown labels into padding, without waiting for the device."""
        like = self._engine.space.like
        x, y = move(rows.x, like.device), move(rows.y, like.device)
        weight = None if rows.weight is None else move(rows.weight, like.device, like.dtype)
        ignored, marker = None if weight is None else weight <= 0, self.options.ignore_index
        if not y.is_floating_point():
            known = y.clamp(0, self.outputs - 1)
            unknown = (y != known) | (y == marker) if 0 <= marker < self.outputs else y != known
            y, ignored = known, unknown if ignored is None else ignored | unknown
        if ignored is not None:
            x, y = _zero_rows(x, ignored), _zero_rows(y, ignored) if y.is_floating_point() else y
            weight = like.new_ones(x.shape[0]) if weight is None else weight
            weight = weight.masked_fill(ignored, PADDING_WEIGHT)
        return Samples(x, y, weight)

    def _in_routine_range(self, rows: Samples) -> bool:
        """Whether the extremes of all values are ordinary. NaN is not. This waits once."""
        task, is_float = self.options.task, rows.y.is_floating_point()
        if task.is_multiclass and (is_float or 0 <= self.options.ignore_index < self.outputs):
            return False
        targets = task.plain_range if is_float else (0, self.outputs - 1)
        ranges, parts = (_SAFE_VALUES, targets, _SAFE_WEIGHTS), [t for t in rows if t is not None]
        ends = [end for t in parts for end in (t if t.is_cpu else t.float()).aminmax()]
        ends = ends if rows.x.is_cpu else to_host(*ends)
        return all(ranges[i // 2][0] <= v.item() <= ranges[i // 2][1] for i, v in enumerate(ends))


def _require_digits(y: Tensor, dtype: torch.dtype) -> None:
    """Refuse (n, C) regression targets whose differences would be lost in the model's `dtype`."""
    if y.element_size() > dtype.itemsize and len(y) >= _MIN_ROWS_FOR_SPREAD:
        lost, spread = (y - y.to(dtype)).abs().amax(0), y.std(0)
        if ((lost > _MAX_ROUNDING * spread) & ~constant_up_to_rounding(*y.aminmax(dim=0))).any():
            raise ValueError(
                f"y lies too far from 0 for its spread: {dtype} would round it by up to "
                f"{lost.max():.3g}. Subtract an origin, or build the head with dtype=torch.float64."
            )


def _zero_rows(rows: Tensor, which: Tensor) -> Tensor:
    return rows.masked_fill(move(which, rows.device).view(-1, *[1] * (rows.ndim - 1)), 0)

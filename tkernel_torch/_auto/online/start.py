"""Getting a head ready for a stream's steps, whether it is new, fitted or stored long ago."""

import copy

import numpy as np
from torch import Tensor, nn

from ..._torch.guards import atomic_no_grad
from ...maps import _chain as chains
from ..engine import HeadEngine, with_outputs
from ..predictor import Predictor, split_map
from ..search.presets import stream_settings
from .columns import ColumnStats
from .maps import with_linear_part
from .review import begin_window
from .shares import ClassShares
from .statistics import flush
from .stream import Stream


def begun(head: HeadEngine, x: Tensor, outputs: int) -> tuple[Predictor, Stream]:
    """The head's predictor and stream, ready for rows like `x`. The head itself is unchanged."""
    flush(head)
    predictor, stream, options = head.predictor, copy.deepcopy(head.stream), head.options
    if predictor.model.in_features is None:
        head.require_room(x)
        input_map = head.builder.fitted_map(x)  # one that needs fitting is only tried on them
        predictor = first_model(head, x, None if options.refitted else input_map)
    predictor = with_outputs(predictor, stream, outputs)
    if not stream.progress.window:
        predictor = atomic_no_grad(lambda: start_statistics(predictor, stream, options.warmup))
    return predictor, stream


def first_model(head: HeadEngine, x: Tensor, input_map: nn.Module | None) -> Predictor:
    """A model of zeros, whose settings follow from the shape of the rows `x`."""
    options, like, outputs = head.options, head.like, head.predictor.outputs
    width = chains.apply_in_chunks(input_map or nn.Flatten(), x[:1], like).shape[1]
    params = stream_settings(width, outputs, options.effort, options.settings)
    links = {"input_map": input_map, "asinh": False, "linear": True}
    predictor = head.builder.untrained(outputs, params, **links)
    engine, shapes = predictor.engine, (width, (width, params.components), width, (0, width))
    atomic_no_grad(lambda: predictor.chain[-1].replace(*map(like.new_zeros, shapes)))
    kind, kernel = engine.kernel_for(params.components + width + 2)
    engine.write(lambda: engine.space.start(kind.name, kernel))
    engine.width = x[0].numel()
    return predictor._replace(calibration=options.task.default_calibration.to(like))


def start_statistics(predictor: Predictor, stream: Stream, warmup: int) -> Predictor:
    """Let the running statistics go on from what a `fit` has measured, if there was one."""
    progress, classes, outputs = stream.progress, predictor.stats.classes, predictor.outputs
    width, rows = len(split_map(predictor.chain)[1][0].mean), min(progress.rows, warmup)
    stream.inputs, stream.metric = ColumnStats.empty(width), np.outer([1.0, 0.0], np.ones(width))
    if classes is not None:
        mean, std = classes.moments()
        far = (classes.bounds - mean).abs().amax(0)
        stream.inputs = ColumnStats.of(rows, mean.numpy(), std.numpy(), far.numpy())
    if predictor.task.is_multiclass and not stream.shares.table.size:
        stream.shares = ClassShares.empty(outputs)
    if not predictor.task.is_classification:
        gain, offset = (t.cpu().double().expand(outputs).numpy() for t in predictor.calibration)
        far = gain * predictor.target_limit / 2
        stream.targets = ColumnStats.of(rows, offset, gain * (rows > 0), far)
    progress.age = predictor.model.samples_seen
    begin_window(stream, progress.age + progress.uncounted, progress.age / 4)
    if not progress.age:
        return predictor
    progress.next_axes = progress.age + rows
    return with_linear_part(predictor, stream.inputs.spread)

"""A head around a `TKernelSGD` that was trained without one, to name and calibrate its outputs."""

from collections.abc import Sequence

from torch import Tensor

from .._auto.calibration import for_softmax
from .._auto.diagnostics.class_stats import ClassStats
from .._auto.diagnostics.input_stats import InputStats
from .._auto.fitting import adopt_fit
from .._auto.head import TKernelHead
from .._auto.hyperparameters import Hyperparameters
from .._auto.training.build import EXAMPLE_ROWS
from .._data.samples import Samples
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of


def _equivalent_params(model: TKernelSGD, scale: float, rows: Tensor) -> Hyperparameters:
    epochs = -(-model.samples_seen // len(rows))
    params = Hyperparameters(rows[0].numel(), max(model.degree, 1), model.basis, epochs)
    step = min((model.gamma0 or 1) / params.gamma(), 2.0)
    return params._replace(columns="unscaled", power=0.0, scale=scale, step=step)


def head_around(
    model: TKernelSGD,
    scale: float,
    classes: Sequence[str],
    training: Samples,
    validation: Samples,
    scored: TKernelSGD,
) -> TKernelHead:
    """A head with a copy of `model`, whose map must be `Flatten` and `Stereographic(scale)`.

    `scored` is this model or one trained in the same way, without the `validation` rows.
    """
    head = TKernelHead(classes=classes, device=model.get_buffer("iterate").device)
    engine, params = engine_of(head), _equivalent_params(model, scale, training.x)
    like, width = engine.like, params.components
    identity = {"mean": like.new_zeros(width), "projection": like.new_ones(width)}
    copy = params.model(len(classes), like, identity)
    if model.degree:
        own = {k: v for k, v in model.state_dict().items() if not k.startswith("input_map.")}
        copy.load_state_dict(copy.state_dict() | own)
    else:  # after one step it is a constant, and a head has at least degree 1
        copy.update(training.x[:1], training.y[:1], like.new_full((1,), 1e-6))

    predictor = engine.predictor._replace(model=copy, params=params)
    some = training.subsample(4 * EXAMPLE_ROWS)
    normal = ClassStats.of(predictor.features(some.x), some.y.cpu(), one_unit=True)
    stats = InputStats(normal).including(some.x.cpu(), len(some.x))
    predictor = predictor._replace(stats=stats.to(like.dtype))
    if len(validation.x):
        distances = normal.distances(predictor.features(validation.x)).cpu()
        scores = predictor.scores_of(scored(validation.x), validation)
        calibration = for_softmax(scores, training.y.cpu().bincount(minlength=len(classes)))
        predictor = predictor.evaluated(scores, distances, calibration)
    adopt_fit(engine, predictor, 0.0, training, engine.schema)
    engine.stream.progress.uncounted = model.samples_seen - copy.samples_seen
    return head

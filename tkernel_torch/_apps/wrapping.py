"""A head around a `TKernelSGD` that was trained without one, to name and calibrate its outputs."""

from torch import Tensor

from .._auto.calibration import for_softmax
from .._auto.diagnostics.class_stats import ClassStats
from .._auto.diagnostics.input_stats import InputStats
from .._auto.fitting import adopt_fit
from .._auto.head import TKernelHead
from .._auto.hyperparameters import Hyperparameters, checked_settings
from .._auto.training.build import EXAMPLE_ROWS
from .._data.samples import Samples
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of


def _equivalent_params(model: TKernelSGD, scale: float, rows: Tensor) -> Hyperparameters:
    params = Hyperparameters(
        components=rows[0].numel(),
        degree=max(model.degree, 1),
        basis=model.basis,
        epochs=-(-model.samples_seen // len(rows)),
        columns="unscaled",
        power=0.0,
        scale=scale,
    )
    kernel = params.make_kernel()
    params = params._replace(
        step=min(engine_of(model).settings.step_size(kernel) * kernel.peak, 2.0)
    )
    checked_settings(params._asdict(), [params.loss])
    return params


def head_around(
    model: TKernelSGD,
    scale: float,
    classes: list[str],
    training: Samples,
    validation: Samples,
    values: Tensor,
) -> TKernelHead:
    """A head with a copy of `model`, whose map must be `Flatten` and `Stereographic(scale)`.

    `values` are (n, C), at the `validation` rows, of this model or of one trained in the same way.
    """
    head = TKernelHead(classes=classes, device=values.device)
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
        scores = predictor.scores_of(values, validation)
        calibration = for_softmax(scores, training.y.cpu().bincount(minlength=len(classes)))
        predictor = predictor.evaluated(scores, distances, calibration)
    adopt_fit(engine, predictor, 0.0, training, engine.schema)
    engine.stream.progress.uncounted = model.samples_seen - copy.samples_seen
    return head

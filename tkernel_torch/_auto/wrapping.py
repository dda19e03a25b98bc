"""A head around a model that was trained without one, to name and calibrate its outputs."""

import torch
from torch import Tensor

from .._data.samples import Samples
from .._math.robust import row_hashes
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of
from .build import Built
from .engine import HeadEngine
from .fitting import profile_of
from .hyperparameters import Hyperparameters, checked_settings
from .measures import radii
from .training import Scored

_EXAMPLES = 1024


def wrap(
    head: HeadEngine,
    model: TKernelSGD,
    scale: float,
    learned: Samples,
    unseen: Samples,
    values: Tensor,
) -> None:
    """Give a new `head` a copy of `model`, whose map flattens rows and projects them at `scale`.

    `values` are those at the `unseen` rows, of this model or of one made in the same way.
    """
    like, width, outputs = head.like, learned.x[0].numel(), model.out_features
    epochs = -(-model.samples_seen // len(learned.x))
    choice = Hyperparameters(
        width, max(model.degree, 1), model.basis, epochs, "unscaled", 0.0, scale
    )
    step = engine_of(model).settings.step_size(kernel := choice.make_kernel()) * kernel.peak
    choice = choice._replace(step=min(step, 2.0))
    checked_settings(choice._asdict(), [choice.loss])
    unchanged = {"mean": like.new_zeros(width), "projection": like.new_ones(width)}
    copy = choice.model(outputs, like, unchanged, None, **head.options.of_model)
    own = {k: v for k, v in model.state_dict().items() if not k.startswith("input_map.")}
    if model.degree:
        copy.load_state_dict(copy.state_dict() | own)
    else:  # the constant of a single step, which no head can hold
        copy.update(learned.x[:1], learned.y[:1], like.new_full((1,), 1e-6))

    predictor = head.predictor._replace(model=copy, choice=choice)
    predictor = predictor._replace(profile=profile_of(predictor, learned))
    counts = predictor.task.counts(learned, outputs).cpu()
    if len(unseen.x):
        values, truth = Scored(values, unseen).on_host(predictor)
        distances = predictor.distances(unseen.x).cpu()
        predictor = predictor.calibrated(values, truth, counts).profiled(values, truth, distances)
    examples = learned.subsample(_EXAMPLES)
    squares = radii(predictor.points(examples), choice).cpu()
    built = Built(predictor, counts, examples.x.cpu(), squares, None, None)
    stream = head.stream.begun(built, model.samples_seen, True)
    fitted = stream.calibrator.having_fitted(row_hashes(torch.cat([learned.x, unseen.x])))
    head.write(lambda: head.adopt(predictor, stream._replace(calibrator=fitted)))

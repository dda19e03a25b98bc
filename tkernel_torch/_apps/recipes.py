"""Ways to train on an image set that a caller can watch."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._auto.fitting import fit
from .._auto.head import TKernelHead
from .._auto.holdout import validation_size
from .._auto.training.train import TrainingPlan
from .._data.samples import Samples
from .._math.schedules import log_steps
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of
from .._torch.display import progress_bar
from .._torch.generators import shuffled
from ..maps import Patches, Stereographic
from .augment import Augmentation
from .wrapping import head_around

_PAPER_STEPS = 100_000
_PAPER_SETTINGS: dict[str, Any] = {"s": 0.505, "theta": 0.68, "gamma0": 0.3}
_DRAW_ROWS = 4096
_FILTERS, _FILTERS_BY_EFFORT, _FEWEST_FILTERS = 32, 0.45, 8
_SECOND_LAYER_EFFORT = 3
_MANY_IMAGES = 20_000  # on fewer, the map takes too little time to be worth a search
_FILTERS_ON_MANY, _MIN_SIDE = 24, 24
_TRIAL_IMAGES = 1200
_SMALL_MAP = 16, 6, 4  # filters, their size, and the grid
_EASY_ERROR = 0.08  # below it, the small map has enough features


class Run(NamedTuple):
    """What the command's options say of one training."""

    steps: int | None = None  # None leaves them to the recipe
    effort: float = 1.0
    seed: int = 0
    precision: str = "highest"
    device: torch.device = torch.device("cpu")
    callback: Callable[[TKernelSGD], object] = lambda _: None  # sees the model as it trains


def _calibration_rows(rows: int) -> int:
    """How many rows to hold out. Unlike a plain `fit`, this takes some from a small set too."""
    return max(validation_size(rows, 1), min(400, rows // 4))


def paper_scale(width: int) -> float:
    """The authors' 1/10 for 784 pixels, and the same norm per pixel at other sizes."""
    return 0.1 * math.sqrt(784 / width)


def paper_model(width: int, classes: int, device: torch.device, **more: Any) -> TKernelSGD:
    """Examples 12 and 13 of the paper, for pixels in [0, 1]."""
    chain = nn.Sequential(nn.Flatten(), Stereographic(paper_scale(width)))
    return TKernelSGD(width, classes, input_map=chain, device=device, **_PAPER_SETTINGS, **more)


def _draws(rows: int, run: Run) -> Iterator[Tensor]:
    """The indices of the paper's steps, which are drawn with replacement, a batch at a time."""
    steps, generator = run.steps or _PAPER_STEPS, torch.Generator().manual_seed(run.seed)
    for first in range(0, steps, _DRAW_ROWS):
        index = torch.randint(rows, (_DRAW_ROWS,), generator=generator, device="cpu")
        pauses = [n - first for n in log_steps(steps) if first < n < first + _DRAW_ROWS]
        yield from filter(len, index[: steps - first].tensor_split(pauses))


def train_paper(rows: Samples, classes: int, run: Run) -> TKernelSGD:
    model = paper_model(rows.x.shape[1], classes, run.device, precision=run.precision)
    with progress_bar(run.steps or _PAPER_STEPS, "paper") as bar:
        for index in _draws(len(rows.x), run):
            bar.update(len(model.update(*rows.take(index))))
            bar.set_postfix_str(f"degree {model.degree}", refresh=False)
            run.callback(model)
    return model


def paper_head(model: TKernelSGD, rows: Samples, classes: Sequence[str], run: Run) -> TKernelHead:
    """A head with the values of `train_paper`'s model, calibrated on rows that were never drawn.

    If those are few, a second model learns in the same way without some rows, and is scored there.
    """
    order = shuffled(len(rows.x), torch.Generator().manual_seed(run.seed))
    seen = torch.isin(order, torch.cat([*_draws(len(order), run)]))
    order, count = order[seen.byte().argsort(stable=True)], _calibration_rows(len(order))
    validation, training, scored = rows.take(order[:count]), rows.take(order[count:]), model
    if count > (~seen).sum():
        print("A second model learns without some images, to calibrate on them.", file=sys.stderr)
        scored = train_paper(training, len(classes), run._replace(callback=lambda _: None))
    scale = paper_scale(rows.x.shape[1])
    return head_around(model, scale, classes, training, validation, scored)


def _are_easy(images: Tensor, labels: Tensor) -> bool:
    """By the leave-one-out error of ridge regression, on some of them behind the small map."""
    order = shuffled(len(images), torch.Generator().manual_seed(0))
    x, y, _ = Samples(images, labels.cpu()).take(order[:_TRIAL_IMAGES])
    features = Patches(*_SMALL_MAP).to(x.device).fit(x[:64])(x).cpu()
    features, targets = features - features.mean(0), nn.functional.one_hot(y).to(features)
    moments = features.T @ features
    moments.diagonal().add_(0.5 * moments.trace() / len(moments) + 1e-9)
    solved = torch.linalg.solve(moments, features.T)
    leverage = (features * solved.T).sum(1, keepdim=True)
    guesses = (features @ (solved @ targets) - leverage * targets).argmax(1)
    return bool((guesses != y).float().mean() < _EASY_ERROR)


def patches_for(effort: float, images: Tensor, labels: Tensor) -> Patches:
    """Fewer filters below an effort of 1, and a second layer well above it.

    On many grey images the map takes half of the time, so easy ones get a smaller one.
    """
    channels, *sides = images.shape[1:]
    filters, shape = _FILTERS * min(channels, 2), list[int]()
    if effort <= 1 and channels == 1 and len(images) >= _MANY_IMAGES and min(sides) >= _MIN_SIDE:
        filters, *shape = _SMALL_MAP if _are_easy(images, labels) else (_FILTERS_ON_MANY,)
    filters = max(4 * round(filters * min(effort, 1) ** _FILTERS_BY_EFFORT / 4), _FEWEST_FILTERS)
    layers = 1 + (effort >= _SECOND_LAYER_EFFORT and min(sides) >= 5)
    return Patches(filters, *shape, layers=layers)


def train_head(
    rows: Samples, classes: Sequence[str], chain: Any, run: Run, copies: Augmentation | None = None
) -> TKernelHead:
    """`TKernelHead.fit` behind the map `chain`, with any steps in place of the search's."""
    x, y, generator = rows.x, rows.y, torch.Generator().manual_seed(run.seed)
    plan = TrainingPlan(steps=run.steps, generator=generator, callback=run.callback)
    if copies is not None:
        plan = plan._replace(validation_rows=_calibration_rows(min(len(x), run.steps or len(x))))
        x, y = copies.extended(x, y, run.seed, plan.validation_rows)
    options: Any = {"effort": run.effort, "precision": run.precision, "device": run.device}
    engine = engine_of(head := TKernelHead(classes=classes, input_map=chain, **options))
    validator = engine.validator()
    fit(engine, validator.validate(x, y, None), validator, plan)
    return head

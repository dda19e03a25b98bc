"""Ways to train on an image set that a caller can watch."""

import math
import sys
from collections.abc import Callable, Iterator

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
from .._torch.transfer import move
from ..maps import Patches, Stereographic
from .augment import Augmentation
from .wrapping import head_around

PAPER_STEPS = 100_000
_DRAW_ROWS = 4096
_FILTERS, _FILTERS_BY_EFFORT, _FEWEST_FILTERS = 32, 0.45, 8
_SECOND_LAYER_EFFORT = 3
_MANY_IMAGES = 20_000  # on fewer, the map takes too little time to be worth a search
_FILTERS_ON_MANY, _MIN_SIDE = 24, 24
_TRIAL_IMAGES = 1200
_SMALL_MAP = 16, 6, 4  # filters, their size, and the grid
_EASY_ERROR = 0.08  # below it, the small map has enough features

Callback = Callable[[TKernelSGD], None]


def _calibration_rows(rows: int) -> int:
    """How many rows to hold out. Unlike a plain `fit`, this takes some from a small set too."""
    return max(validation_size(rows, 1), min(400, rows // 4))


def paper_scale(width: int) -> float:
    """The authors' 1/10 for 784 pixels, and the same norm per pixel at other sizes."""
    return 0.1 * math.sqrt(784 / width)


def paper_model(
    width: int, classes: int, device: torch.device, precision: str = "highest"
) -> TKernelSGD:
    """Examples 12 and 13 of the paper, for pixels in [0, 1]."""
    chain = nn.Sequential(nn.Flatten(), Stereographic(paper_scale(width)))
    return TKernelSGD(
        width,
        classes,
        s=0.505,
        theta=0.68,
        gamma0=0.3,
        input_map=chain,
        precision=precision,
        device=device,
    )


def draws(
    x: Tensor, y: Tensor, steps: int, seed: int, pauses: list[int]
) -> Iterator[tuple[Tensor, Tensor]]:
    """`steps` rows drawn with replacement, in batches that also end at each of `pauses`."""
    generator = torch.Generator().manual_seed(seed)
    for first in range(0, steps, _DRAW_ROWS):
        index = torch.randint(len(x), (_DRAW_ROWS,), generator=generator, device="cpu")
        index = index[: steps - first]
        cuts = [n - first for n in pauses if first < n < first + len(index)]
        for part in index.tensor_split(cuts):
            yield x[move(part, x.device)], y[move(part, y.device)]


def train_paper(
    x: Tensor,
    y: Tensor,
    steps: int,
    seed: int,
    callback: Callback,
    precision: str,
    classes: int = 10,
    device: torch.device | None = None,
) -> TKernelSGD:
    """The paper's recipe on labels. `callback` sees the model at each of `log_steps(steps)`."""
    model = paper_model(x.shape[1], classes, device or x.device, precision)
    pauses = log_steps(steps)
    with progress_bar(steps, "paper") as bar:
        for batch in draws(x, y, steps, seed, pauses):
            bar.update(len(model.update(*batch)))
            bar.set_postfix_str(f"degree {model.degree}", refresh=False)
            if model.samples_seen in pauses:
                callback(model)
    return model


def paper_head(
    model: TKernelSGD, x: Tensor, y: Tensor, classes: list[str], seed: int
) -> TKernelHead:
    """A head with the values of `train_paper`'s model, calibrated on rows that were never drawn.

    If those are few, a second model learns in the same way without some rows, and is scored there.
    """
    steps, scored_model, numbers = model.samples_seen, model, torch.arange(len(x), device="cpu")
    drawn = torch.cat([rows for rows, _ in draws(numbers, numbers, steps, seed, [])])
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed), device="cpu")
    seen = torch.isin(order, drawn)
    order, count = order[seen.byte().argsort(stable=True)], _calibration_rows(len(x))
    rows = Samples(x=x, y=y)
    validation, training = rows.take(order[:count]), rows.take(order[count:])
    if count > (~seen).sum():
        print("A second model learns without some images, to calibrate on them.", file=sys.stderr)
        scored_model = train_paper(
            training.x, training.y, steps, seed, lambda _: None, "highest", len(classes)
        )
    scale, values = paper_scale(x.shape[1]), scored_model(validation.x)
    return head_around(model, scale, classes, training, validation, values)


def _are_easy(images: Tensor, labels: Tensor) -> bool:
    """By the leave-one-out error of ridge regression, on some of them behind the small map."""
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0), device="cpu")
    x, y = images[move(order[:_TRIAL_IMAGES], images.device)], labels.cpu()[order[:_TRIAL_IMAGES]]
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
    x: Tensor,
    y: Tensor,
    classes: list[str],
    input_map: nn.Module | None,
    steps: int | None,
    effort: float,
    seed: int,
    callback: Callback,
    precision: str,
    augmentation: Augmentation | None,
    device: torch.device | None = None,
) -> TKernelHead:
    """`TKernelHead.fit`, with a number of steps in place of the search's if that is given."""
    validation_rows = 0
    if augmentation is not None:
        validation_rows = _calibration_rows(min(len(x), steps or len(x)))
        x, y = augmentation.extended(x, y, seed, validation_rows)
    head = TKernelHead(
        classes=classes,
        input_map=input_map,
        effort=effort,
        precision=precision,
        device=device or x.device,
    )
    generator = torch.Generator().manual_seed(seed)
    plan = TrainingPlan(
        steps=steps, validation_rows=validation_rows, generator=generator, callback=callback
    )
    validator = engine_of(head).validator()
    fit(engine_of(head), validator.validate(x, y, None), validator, plan)
    return head

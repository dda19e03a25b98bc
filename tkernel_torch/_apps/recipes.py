"""Ways to train on an image set that a caller can watch."""

import math
import sys
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, normalize

from .._auto.fitting import Schedule
from .._auto.head import TKernelHead
from .._auto.training.holdout import validation_size_without_trials
from .._auto.wrapping import head_around
from .._data.samples import Samples
from .._math.products import product
from .._math.schedules import log_steps
from .._sgd.model import TKernelSGD
from .._torch.display import progress_bar
from .._torch.transfer import move
from ..maps import Patches, Stereographic
from .augment import Augmentation

PAPER_STEPS = 100_000
_DRAW_ROWS = 4096
_FILTERS, _FILTERS_BY_EFFORT, _FEWEST_FILTERS = 32, 0.45, 8
_SECOND_LAYER_EFFORT = 3
_MANY_IMAGES = 20_000  # on fewer, the map takes too little time to save any
_FILTERS_ON_MANY = (24.0, 16.0)  # the second for plain ones
_QUERIES_AND_REFERENCES, _EASY_ACCURACY = (1000, 4000), 0.9  # of a nearest-neighbour test
_MIN_SIDE, _EASY_SIZE_AND_GRID = 24, (6, 4)

Callback = Callable[[TKernelSGD], None]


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
) -> TKernelSGD:
    """The paper's recipe on labels. `callback` sees the model at each of `log_steps(steps)`."""
    model, pauses = paper_model(x.shape[1], classes, x.device, precision), log_steps(steps)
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
    order, count = order[seen.byte().argsort(stable=True)], validation_size_without_trials(len(x))
    rows = Samples(x=x, y=y, weight=torch.ones(len(x), device="cpu"))
    validation, training = rows.take(order[:count]), rows.take(order[count:])
    if count > (~seen).sum():
        print("A second model learns without some images, to calibrate on them.", file=sys.stderr)
        scored_model = train_paper(
            training.x, training.y, steps, seed, lambda _: None, "highest", len(classes)
        )
    scale, values = paper_scale(x.shape[1]), scored_model(validation.x)
    return head_around(model, scale, classes, training, validation, values)


def _are_easy(images: Tensor, labels: Tensor) -> bool:
    """Whether the nearest image in raw pixels nearly always has the right class."""
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0), device="cpu")
    parts = order[: sum(_QUERIES_AND_REFERENCES)].split(_QUERIES_AND_REFERENCES)
    halved = (avg_pool2d(images[move(part, images.device)], 2) for part in parts)
    new, known = (normalize(part.flatten(1)) for part in halved)
    nearest = parts[1][product(new, known.T).argmax(1).cpu()]
    return (labels[parts[0]] == labels[nearest]).double().mean().item() > _EASY_ACCURACY


def patches_for(effort: float, images: Tensor, labels: Tensor) -> Patches:
    """Fewer filters below an effort of 1, and a second layer well above it.

    On many grey images the map takes half of the time, and so gets fewer filters. These and its
    cells gain in proportion to the errors left, so plain images get fewest.
    """
    channels, *sides = images.shape[1:]
    many = effort <= 1 and channels == 1 and len(images) >= _MANY_IMAGES
    many = many and min(sides) >= _MIN_SIDE
    easy = many and _are_easy(images, labels.cpu())
    filters = _FILTERS_ON_MANY[easy] if many else _FILTERS * min(channels, 2)
    filters *= min(effort, 1) ** _FILTERS_BY_EFFORT
    return Patches(
        max(4 * round(filters / 4), _FEWEST_FILTERS),
        *(_EASY_SIZE_AND_GRID if easy else ()),
        layers=1 + (effort >= _SECOND_LAYER_EFFORT and min(sides) >= 5),
    )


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
) -> TKernelHead:
    """`TKernelHead.fit`, with a number of steps in place of the search's if that is given."""
    validation_rows = 0
    if augmentation is not None:
        validation_rows = validation_size_without_trials(min(len(x), steps or len(x)))
        x, y = augmentation.extended(x, y, seed, validation_rows)
    head = TKernelHead(
        classes=classes, input_map=input_map, effort=effort, precision=precision, device=x.device
    )
    schedule = Schedule(steps=steps, validation_rows=validation_rows, callback=callback)
    return head.fit(x, y, schedule, generator=torch.Generator().manual_seed(seed))

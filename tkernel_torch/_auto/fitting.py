"""A head's `fit`."""

from collections.abc import Callable

import torch

from .._data.samples import Samples
from .._sgd.epochs import Averaging, run_epochs, shuffled
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of
from .._torch import checks
from .._torch.display import progress_bar
from . import constants as k
from .budget import Budget
from .engine import HeadEngine
from .setup import Setup
from .source import NOTHING_TO_FIT, Source
from .training import Rereading, train_on_samples

Watch = Callable[[TKernelSGD], object]  # sees the model after each span


def fit(
    head: HeadEngine,
    data: Samples | Source,
    epochs: int | None,
    generator: torch.Generator | None,
    progress: bool,
    steps: int | None = None,
    watch: Watch | None = None,
) -> None:
    """Learn `data`. `steps` may stand for `epochs`, if the rows are all at hand."""
    source = data if isinstance(data, Source) and data.whole is None else None
    samples = data.weighty() if isinstance(data, Samples) else data.first
    if samples is None or len(samples.x) == 0:
        raise ValueError(NOTHING_TO_FIT)
    if source is not None and not source.repeats:
        epochs = 1
    outputs = head.options.task.outputs(samples.y, head.model.out_features)
    head.require_room(0 if head.calibrated else len(samples.x), samples.x, outputs)
    memory = head.memory

    def remember(rows: Samples) -> None:
        nonlocal memory
        memory = head.remembering(rows, memory)[0]

    if head.progress.position:  # a stream's rows since its last event
        remember(head.latest(head.progress.position))
    if source is None:
        remember(samples)
    else:
        source.tap = remember
    if head.calibrated:
        head.watch_features(samples)
        head.watch_targets(samples)
        _go_on(head, source or samples, epochs or head.choice.epochs, generator, progress)
        head.write(lambda: head.start_window(memory))
        return
    earlier = head.samples_seen - len(head.kept)
    samples = samples.after(head.kept.rows) if len(head.kept) else samples
    samples = samples if source else samples.merged()  # or held-out rows would have been learned
    setup, samples = _first(head, samples, source, epochs, generator, progress, steps, watch)

    def adopt() -> None:
        head.adopt(setup, samples, earlier + setup.model.samples_seen)
        head.start_window(memory)

    head.write(adopt)


def _first(
    head: HeadEngine,
    samples: Samples,
    source: Source | None,
    epochs: int | None,
    generator: torch.Generator | None,
    progress: bool,
    steps: int | None,
    watch: Watch | None,
) -> tuple[Setup, Samples]:
    """Choose settings from `samples` and train a model; returns it with the rows that it suits."""
    outputs = head.options.task.outputs(samples.y, head.model.out_features)
    rows = len(samples.x) if source is None or not source.bounded else source.rows
    device = "cpu" if generator is None else generator.device
    own = torch.Generator().manual_seed(
        int(torch.randint(2**62, (), generator=generator, device=device))
    )
    budget = Budget(rows, outputs, head.options.effort)

    def report(taken: int) -> None:
        bar.update(taken)
        if watch is not None:
            watch(setup.model)

    with progress_bar(progress, None, "choosing settings") as bar:
        pinned = head.options.settings | ({"epochs": epochs} if epochs else {})
        blank = head.blank._replace(options=head.options._replace(settings=pinned))
        setup, known = blank.set_up(samples, budget, own)
        epochs = -(-steps // budget.rows) if steps else epochs or setup.choice.epochs
        choice, steps = setup.choice._replace(epochs=epochs), steps or epochs * budget.rows
        bar.set_description(f"degree {choice.degree}, {choice.components} components", False)
        bar.reset(rows and steps)
        glance = Samples(*(part.clone() for part in samples.thinned(k.GLANCED_ROWS)))
        if source is None:
            learner, samples = setup, setup.without_errors(samples)
            if known is not None:
                learner = setup._replace(width=samples.x[0].numel())
                samples = setup.points(samples, known)
            held = train_on_samples(learner, samples, steps, own, report)
        else:
            source.first = samples
            training = Rereading(setup, source, known, own, setup.model.add_outputs)
            del known, samples
            held = training.begin(epochs, report)
    return (setup if held is None else setup.calibrated_on(*held))._replace(choice=choice), glance


def _go_on(
    head: HeadEngine,
    data: Samples | Source,
    epochs: int,
    generator: torch.Generator | None,
    progress: bool,
) -> None:
    def widen(count: int) -> None:
        head.write(lambda: head.add_outputs(count))

    rows, outputs = data.rows if isinstance(data, Source) else len(data.x), head.model.out_features
    with progress_bar(progress, rows and rows * epochs, "fit") as bar:
        if isinstance(data, Source):
            Rereading(head.setup, data, None, generator, widen).go_on(epochs, bar.update)
        else:
            widen(head.options.task.outputs(data.y, outputs) - outputs)
            course = head.setup.course(data, epochs)
            head.write(lambda: head.count(data))
            stretches = ([(course, shuffled(course.steps, generator))] for _ in range(epochs))
            run_epochs(stretches, Averaging.last_epoch(epochs), bar.update)
    checks.checked(engine_of(head.model).require_finite, True)

"""A head's `fit`."""

from collections.abc import Callable

import torch

from .._data.samples import Samples
from .._sgd.epochs import Averaging, run_epochs, shuffled
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of
from .._torch import checks
from .._torch.display import progress_bar
from .budget import Budget
from .drift import thinned
from .engine import HeadEngine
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
    if head.calibrated:
        head.drift.watch(thinned(samples.x).flatten(1))
        head.watch_targets(samples)
        _go_on(head, source or samples, epochs or head.choice.epochs, generator, progress)
        return
    samples = samples.after(head.kept) if len(head.kept_x) else samples
    samples = samples if source else samples.merged()  # or held-out rows would have been learned
    outputs = head.options.task.outputs(samples.y, head.model.out_features)
    rows = len(samples.x) if source is None or not source.bounded else source.rows
    head.require_trials(len(samples.x), outputs)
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
        if source is None:
            held = train_on_samples(setup, setup.without_errors(samples), known, steps, own, report)
        else:
            source.first, samples = samples, samples._replace(x=thinned(samples.x).clone())
            training = Rereading(setup, source, known, own, setup.model.add_outputs)
            del known
            held = training.begin(epochs, report)
    finished = (setup if held is None else setup.calibrated_on(*held))._replace(choice=choice)
    head.write(lambda: head.adopt(finished, samples))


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

"""From rows to a trained predictor. Every model that a head has is made here."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._bases import resolve
from .._data.batch import chunk_rows
from .._data.samples import Samples
from .._sgd.epochs import shuffled
from .._torch import checks
from .._torch.memory import require_memory
from .._torch.transfer import move
from ..maps import _chain as chains
from ..maps._copies import private_copy
from .calibration import FEWEST_SCORES, Calibration, held_out_rows, with_rates
from .hyperparameters import Hyperparameters
from .input_stats import InputStats
from .measures import squared_errors
from .predictor import Predictor, feature_links
from .search.budget import Budget, sample_rows, trial_bytes
from .search.search import SearchResult, choose
from .training import Report, Rereading, Scored, train
from .validation.loader import Source
from .validation.options import Options
from .weights import scale_of, tempered

_FIRST_ROWS = 512  # go through a map to show how wide its features are
_EXTREME_ROWS = 1024  # of a large set, whose extremes stand for it


class Plan(NamedTuple):
    rows: int | None  # that the model is planned for; None means a stream without end
    epochs: int | None = None  # None leaves them to the rule
    steps: int | None = None  # in place of whole epochs
    search: bool = True  # without one, the model is provisional
    latest: int | None = None  # if given, rows are learned in order and so many are scored last
    aside: int = 0  # so many last rows are to be held out, since the others have near copies


class Built(NamedTuple):
    """A new predictor, and what its rows were like."""

    predictor: Predictor
    counts: Tensor  # of the classes' rows
    examples: Tensor  # inputs that stand for all
    radii: Tensor | None  # of rows like those to come
    errors: Tensor | None  # squared, on held-out rows
    scored: Scored | None


class Builder(NamedTuple):
    options: Options
    like: Tensor
    input_map: nn.Module | None  # the caller's, which is only copied

    def untrained(self, outputs: int, choice: Hyperparameters | None = None) -> Predictor:
        """One that predicts zeros, or that saved state is about to be loaded into."""
        choice, input_map = (
            choice or Hyperparameters(),
            private_copy(self.input_map, self.options.refitted),
        )
        model = choice.model(outputs, self.like, None, input_map, **self.options.of_model)
        readout = Calibration(self.like.new_ones(()), self.like.new_zeros(()))
        return Predictor(model, readout, self.options.task, choice, input_map is not None)

    def require_room(self, rows: int, outputs: int) -> None:
        """Refuse at once what `build` would refuse on so many rows."""
        what, pinned = f"Choosing settings for {outputs:,} outputs", self.options.settings
        require_memory(trial_bytes(rows, outputs), what, "Use fewer outputs or classes.")
        if {"components", "degree"} <= pinned.keys() and pinned.get("basis") != "kernel":
            d, settings = pinned["components"] + 1, self.untrained(outputs).engine.settings
            settings.require_room(
                resolve(pinned.get("basis", "auto"), d), d, pinned["degree"], outputs
            )

    def build(
        self,
        data: Samples | Source,
        outputs: int,
        plan: Plan,
        generator: torch.Generator,
        announce: Callable[[Predictor, int], Report] = lambda *_: lambda _: None,
    ) -> Built:
        """Choose settings for rows of positive weight, or for a source's first, and learn them all.

        `announce` gets the untrained predictor and its steps.
        """
        samples = data if isinstance(data, Samples) else data.first
        assert samples is not None
        task, count, width = self.options.task, len(samples.x), samples.x[0].numel()
        held = 0
        if plan.latest is None:
            held = held_out_rows(min(max(count, plan.rows or 0), plan.steps or 2**62), outputs)
            if isinstance(data, Source):  # whose rows cannot be scored at all once they are learned
                held = min(held if plan.rows else count, count // 4)
        fixed = plan.aside if plan.latest is None else plan.latest
        held, order = fixed or held, torch.arange(count, device="cpu")
        order[: count - fixed] = shuffled(count - fixed, generator)
        predictor, verdict, counts, mapper = self._set_up(samples, outputs, plan, order, held)
        rows = plan.rows or count
        epochs = -(-plan.steps // rows) if plan.steps else plan.epochs or verdict.choice.epochs
        predictor = predictor._replace(choice=predictor.choice._replace(epochs=epochs))
        report = announce(predictor, plan.steps or epochs * rows)
        examples = samples.subsample(_EXTREME_ROWS).x.to("cpu", copy=True)
        compared = mapper.held if held else mapper.features_at(verdict.compared)
        mapper.release()
        last = order[count - held :]
        if isinstance(data, Samples):
            samples = predictor.without_wild_targets(samples)
            if predictor.has_map:
                samples = samples._replace(x=mapper(predictor, samples))
            steps, reshuffles = plan.steps or epochs * count, plan.latest is None
            if reshuffles and predictor.choice.basis == "kernel":  # to read its Gram matrix in turn
                samples, reshuffles = samples.take(order), False
                last = torch.arange(count - held, count, device="cpu")
            arguments = width if predictor.has_map else None, steps, last, generator, report
            focuses = reshuffles and len(counts) > 1 and chains.has_common_scale(self.input_map)
            scored = train(
                predictor, samples, *arguments, None, reshuffles, plan.latest is not None, focuses
            )
        else:
            del samples
            training = Rereading(predictor, data, mapper, generator)
            scored, predictor = training.train(epochs, last, report), training.predictor
            counts = data.counts / predictor.weight_scale if len(counts) else counts
        errors = verdict.errors
        if verdict.explains_nothing and plan.rows is not None:
            checks.warn(
                "The best model explains nothing: on held-out rows it does no better than a "
                "constant. Check that x and y belong together row by row; if they do, the features "
                "hold no signal that these rows can show."
            )
        if verdict.cloud is not None:
            predictor = predictor._replace(
                profile=InputStats.of(verdict.cloud, examples, self.like.dtype)
            )
            links = feature_links(predictor.model.input_map)[0][predictor.has_map :]  # type: ignore[index]
            distances = (
                predictor.profile.cloud.distances(
                    chains.apply_in_chunks(links, compared, self.like)
                ).cpu()
                if len(compared)
                else examples.new_empty(0)
            )
        else:
            distances = examples.new_empty(0)
        fair = plan.aside or not verdict.copies
        if scored is not None and len(scored.values) >= FEWEST_SCORES and fair:
            values, truth = scored.on_host(predictor)
            predictor = predictor.calibrated(values, truth, counts).profiled(
                values, truth, distances
            )
            if plan.latest is not None:  # scored at the end, and so as good as the model is
                errors = squared_errors(predictor.engine.loss, values, truth)
        elif verdict.held_out is not None:
            if task.calibrates:
                predictor = predictor.scored(verdict.readout, *verdict.held_out)
            if task.calibrates and not task.has_classes and isinstance(data, Samples):
                predictor = _with_label_rates(predictor, samples.subsample(_EXTREME_ROWS * 2))
            predictor = predictor.profiled(*verdict.held_out, distances[: len(verdict.compared)])
        return Built(predictor, counts, examples, verdict.radii, errors, scored)

    def _set_up(
        self, samples: Samples, outputs: int, plan: Plan, order: Tensor, held: int
    ) -> tuple[Predictor, SearchResult, Tensor, "_Mapper"]:
        """The rule sees the first rows in `order`, and never the targets of the `held` last."""
        (options, like, _), task, count = self, self.options.task, len(order)
        weight = samples.weight.cpu().double()
        classes = samples.classes().cpu() if task.has_classes else torch.zeros_like(order)
        weight = tempered(weight, classes)
        scale = scale_of(weight)
        samples = samples._replace(weight=weight / scale)
        survey = task.survey(samples, outputs)
        input_map = private_copy(self.input_map, options.refitted)
        if input_map is not None and options.refitted:
            chains.fit(input_map, samples.x, like)
        mapper = _Mapper(input_map, like)
        rows = mapper.sample(samples, order, len(survey.counts), held)
        rows = rows._replace(y=task.for_model(rows.y, survey.readout), weight=rows.weight.float())
        pinned = options.settings | (
            {"epochs": plan.epochs} if plan.epochs and plan.latest is None else {}
        )
        budget = Budget(plan.rows, outputs, options.effort)
        common_scale = chains.has_common_scale(input_map)
        verdict = choose(
            rows, count - held, task, survey, budget, pinned, plan.search, common_scale
        )
        choice = verdict.choice
        model = choice.model(outputs, like, verdict.maps, input_map, **options.of_model)
        parts = verdict.readout.to(like), task, choice, input_map is not None, scale
        return Predictor(model, *parts, tuple(verdict.trials)), verdict, survey.counts, mapper


def _with_label_rates(predictor: Predictor, rows: Samples) -> Predictor:
    """`rows` have been through the map, if there is one."""
    values = predictor.engine.values_at(rows.x if predictor.has_map else predictor.points(rows))
    values, (_, y, weight) = Scored(values, rows).on_host(predictor)
    return predictor._replace(
        readout=with_rates(predictor.readout, values, y, weight).to(predictor.like)
    )


class _Mapper:
    """Takes rows through a costly map once: what the rule has seen is kept for the training."""

    def __init__(self, input_map: nn.Module | None, like: Tensor) -> None:
        self._map, self._like = input_map, like
        self._known: tuple[Tensor, Tensor] | None = None  # row numbers, and their features

    def sample(self, samples: Samples, order: Tensor, classes: int, held: int) -> Samples:
        """The first rows in `order`, as flat features on the model's device.

        The features of its last rows are then `held`.
        """
        like, done = self._like, []
        if self._map is not None:  # a few rows show how wide the features are
            done = [chains.apply_in_chunks(self._map, samples.take(order[:_FIRST_ROWS]).x, like)]
        count = min(sample_rows((done[0] if done else samples.x)[0].numel(), classes), len(order))
        wanted = torch.cat([order[:count], order[max(count, len(order) - held) :]])
        rows = samples.take(wanted)
        x = rows.x.flatten(1)
        if self._map is not None:
            first, step = done[0], self._chunk(done[0])
            x = first.new_empty(len(wanted), first.shape[1])
            x[: len(first)] = first
            for start in range(len(first), len(x), step):
                part = slice(start, start + step)
                x[part] = chains.apply_in_chunks(self._map, rows.x[part], like)
            checks.checked(lambda: checks.require_finite(x, "input_map(x)", wanted), True)
            self._known = wanted, x
        dtype = torch.promote_types(x.dtype, torch.float32) if like.is_cpu else like.dtype
        self._features = move(x, like.device, dtype)
        self.held = self._features[len(x) - held :].clone()
        return rows._replace(x=self._features).take(slice(count))

    def _chunk(self, features: Tensor) -> int:
        return chunk_rows(features.shape[1], self._like) * (1 if self._like.is_cpu else 4)

    def features_at(self, places: Tensor) -> Tensor:
        return self._features.index_select(0, move(places, self._like.device))

    def release(self) -> None:
        del self._features

    def __call__(self, predictor: Predictor, samples: Samples) -> Tensor:
        """`predictor.points`. The first call must be for the rows that `sample` drew from."""
        if self._known is None:
            return predictor.points(samples, check=True)
        (known, features), self._known, like = self._known, None, self._like
        chain, count = predictor.model.input_map, len(samples.x)
        assert isinstance(chain, nn.Sequential)
        step, done = self._chunk(features), chains.apply_in_chunks(chain[1:], features, like)
        del features
        require_memory(
            count * done[0].nbytes, "The mapped rows", "Pass a loader, with cache=False."
        )
        points = done.new_empty(count, done.shape[1]).index_copy_(0, move(known, like.device), done)
        unknown = torch.ones(count, dtype=torch.bool, device="cpu").index_fill_(0, known, False)
        for rows in unknown.nonzero()[:, 0].split(step) if count > len(done) else ():
            x = samples.x.index_select(0, move(rows, samples.x.device))
            points.index_copy_(0, move(rows, like.device), chains.apply_in_chunks(chain, x, like))
        checks.checked(lambda: checks.require_finite(points, "input_map(x)"), True)
        return points

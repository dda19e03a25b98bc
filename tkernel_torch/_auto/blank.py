"""What a head is before any data, and how it sets a model up from some."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._data.samples import Samples
from .._sgd.epochs import shuffled
from .._torch.transfer import move
from ..maps import _chain as chains
from . import constants as k
from .budget import Budget, within
from .options import Options
from .rule import choose
from .setup import Mapped, Setup, scaled, through


class Blank(NamedTuple):
    options: Options
    like: Tensor
    input_map: nn.Module | None

    def _fitted_map(self, x: Tensor) -> nn.Module | None:
        """The map itself, or a copy that is fitted on `x` if it needs that."""
        if self.input_map is None or not self.options.refitted:
            return self.input_map
        twin = copy.deepcopy(self.input_map)
        chains.forget(twin, self.options.refitted)
        chains.fit(twin, x, self.like)
        return twin

    def _sample(
        self, samples: Samples, order: Tensor, input_map: nn.Module | None, classes: int
    ) -> tuple[Samples, Mapped | None]:
        """The first rows in `order`, as flat features on the model's device."""
        like, known = self.like, None

        def first(width: int) -> Samples:
            count = within(k.SAMPLE_ROWS, k.SAMPLE_NUMBERS // width)
            if classes > k.MANY_CLASSES:
                count = max(count, min(k.LONG_ROWS, k.LONG_NUMBERS // width))
            return samples.pick(order[:count])

        if input_map is None:
            rows = first(samples.x[0].numel())
            x = rows.x.flatten(1)
        else:  # the fewest rows that any sample has show how wide the features are
            x = through(input_map, samples.pick(order[: k.SAMPLE_ROWS[0]]).x, like)
            rows = first(x.shape[1])
            if len(rows.x) > len(x):
                x = torch.cat([x, through(input_map, rows.x[len(x) :], like)])
            known = Mapped(order[: len(x)], x)
        dtype = torch.promote_types(x.dtype, torch.float32) if like.is_cpu else like.dtype
        return rows._replace(x=move(x, like.device, dtype)), known

    def set_up(
        self, samples: Samples, budget: Budget, generator: torch.Generator, search: bool = True
    ) -> tuple[Setup, Mapped | None]:
        """An untrained model for `samples` of positive weight."""
        (options, like, _), weight = self, samples.weight.cpu().double()
        task, unit = options.task, weight / weight.max()
        weight_scale = (weight.max() * unit.square().sum() / unit.sum()).item()
        survey = task.survey(samples._replace(weight=weight / weight_scale), budget.outputs)
        order, input_map = shuffled(len(weight), generator), self._fitted_map(samples.x)
        rows, known = self._sample(samples, order, input_map, len(survey.counts))
        rows = scaled(rows, weight_scale, task, survey.readout.to(like))
        one_unit = chains.gives_one_unit(input_map)
        verdict = choose(rows, task, survey, budget, options.settings, search, one_unit)
        choice, whitening = verdict.choice, verdict.whitening
        model = choice.model(budget.outputs, like, whitening, input_map, **options.of_model)
        readout, counts = verdict.readout.to(like), move(survey.counts, like.device, like.dtype)
        found = verdict.trials, task, input_map, verdict.copies, verdict.errors, verdict.radii
        return Setup(model, choice, weight_scale, readout, counts, *found), known

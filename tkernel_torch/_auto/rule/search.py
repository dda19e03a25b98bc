"""The order in which settings are tried, and when one counts as better.

Dimensions and degree compete for one budget. The search climbs the degrees, each with as many
principal components as it can pay for, and then varies one setting at a time while its budget
for trials lasts.
"""

import math
from collections.abc import Iterable
from itertools import takewhile
from typing import Any

import torch

from ..settings import Choice
from . import constants as k
from .budget import Budget
from .columns import Columns
from .trials import Outcome, Trials


def completed(choice: Choice, pinned: dict[str, Any], columns: Columns, budget: Budget) -> Choice:
    """`choice` with the `pinned` settings, and as many components as there are and are paid for."""
    choice = choice._replace(**pinned)
    if "components" not in pinned:
        most = budget.most_components(choice, columns.rank(choice.columns))
        choice = choice._replace(components=max(most, 1))
    if choice.rest_weight and "rest_weight" not in pinned:
        choice = choice._replace(rest_weight=columns.rest_weight(choice))
    return choice


class Search:
    def __init__(self, trials: Trials, pinned: dict[str, Any], rest: bool, cautious: bool) -> None:
        """With `rest`, what components leave out gets a linear kernel. If `cautious`, held-out rows
        are so few that a change must also win by more than chance."""
        self.trials, self.budget = trials, trials.budget
        self._pinned, self._rest, self._cautious = pinned, rest, cautious
        self._seen: dict[Choice, Outcome] = {}
        # More rows than a trial sees will make better use of both dimensions and degrees, so a
        # trial's verdict against either must win by this much more.
        self._allowance = 1 + k.ALLOWANCE * max(math.log(self.budget.rows / trials.fitted), 0)
        self._ignorance = trials.judge(Choice(), torch.zeros_like(trials.truth.y)).loss

    def run(self, start: Choice) -> Outcome:
        best = self._best_degree(self.attempt(start))
        if start.columns == "range" and self.trials.columns.scalings_differ():
            new = self.attempt(best.choice, columns="deviation")
            if self._wins(new, best, 1):
                best = self._best_degree(new) if self._wins(new, best, k.WORTH_A_NEW_CLIMB) else new
        best = self._vary(self._with_the_rest(best))
        # Sharp class boundaries suit cross-entropy, which only a small set can pay for.
        sharp = best.choice._replace(loss="cross_entropy", step=1.0)
        possible = (
            self.trials.sweeps
            and sharp.loss in self.trials.task.losses
            and self.budget.outputs <= k.MANY_CLASSES
        )
        if possible and self.budget.most_epochs(sharp) >= k.LEAST_SHARP_EPOCHS:
            new = self._trial(sharp._replace(**self._pinned))
            best = new if self._wins(new, best, k.WORTH_A_CHANGE) else best
        return best

    def run_briefly(self, start: Choice) -> Outcome:
        """For many rows of a map's features, on which so small a trial shows only a clear gain.

        A larger model gains in proportion to the loss, so an easy problem gets a smaller one.
        """
        best = self._follow(self.attempt(start), "degree", k.DEGREES[1:])
        best = self._follow(best, *k.VARIATIONS[0])
        share, choice = k.EASY_SHARE if best.loss < k.EASY_LOSS else 1.0, best.choice
        choice = choice._replace(**k.EASY_WEIGHTS) if share < 1 else choice
        epochs = share * k.MAPPED_STEPS * self.budget.steps / self.budget.rows
        components = math.ceil(choice.components * share ** (1 / choice.degree))
        choice = choice._replace(components=components, epochs=max(math.ceil(epochs - 0.01), 2))
        return best._replace(choice=choice)

    def run_long(self, start: Choice) -> Outcome:
        """For very many classes, where the step matters most and a linear trial is far cheaper."""
        best = self._best_step(self.attempt(start, degree=1))
        best = self._follow(best, "power", k.LONG_POWERS, 1)
        # Classes that share their parts are told apart far better by cross-entropy.
        changes = {"degree": 2, "loss": "cross_entropy", "step": k.LONG_SHARP_STEP}
        possible = self.trials.sweeps and not self.budget.streaming
        sharp = self.attempt(best.choice, **changes) if possible else best
        if self._wins(sharp, best, 1):
            bare = self.attempt(sharp.choice, rest_weight=0.0)
            self._rest = not self._wins(bare, sharp, 1)
            return self._follow(sharp if self._rest else bare, "power", k.LONG_POWERS)
        for degree in k.DEGREES:
            step = next((s for s in reversed(k.STEPS) if s > best.choice.step), k.STEPS[0])
            new = self.attempt(best.choice, degree=degree, step=step)
            new = self._best_step(new) if new.loss < best.loss else new
            if not self._wins(new, best, k.WORTH_A_CHANGE):
                break
            best = new
            if self.trials.columns.left_out_share(best.choice) > k.LEAST_LEFT_OUT:
                break  # a higher degree would leave out more still
        choice = best.choice  # the same way, in more and smaller steps
        if choice.epochs < k.LONG_EPOCHS and self._pinned.keys().isdisjoint(("epochs", "step")):
            step = round(choice.step * choice.epochs / k.LONG_EPOCHS, 6)
            choice = choice._replace(step=step, epochs=k.LONG_EPOCHS)
        return best._replace(choice=choice)

    def _trial(self, choice: Choice) -> Outcome:
        key = choice._replace(epochs=1)
        if key not in self._seen:
            self._seen[key] = self.trials(key, self._pinned.get("epochs"))
        return self._seen[key]

    def attempt(self, choice: Choice, **changes: Any) -> Outcome:
        choice = choice._replace(rest_weight=float(self._rest))._replace(**changes)
        choice = completed(choice, self._pinned, self.trials.columns, self.budget)
        fewest = min(self.trials.columns.rank(choice.columns), k.FEWEST_COMPONENTS)
        enough = choice.degree == 1 or choice.components >= fewest or "components" in self._pinned
        if "degree" not in self._pinned and not (enough and self.budget.affords(choice)):
            return Outcome(math.inf, choice)
        return self._trial(choice)

    def _wins(self, new: Outcome, best: Outcome, ratio: float) -> bool:
        """Whether `new` is better by this `ratio`, of the loss or of what there is to explain.

        With noisy targets most of the loss is beyond any model, and must not hide a gain.
        """
        if new.losses is None or best.losses is None or new is best:
            return new.loss < best.loss
        stake = min(new.loss, max(self._ignorance - new.loss, k.LEAST_STAKE * new.loss))
        margin = (ratio - 1) * stake
        chance = (new.losses - best.losses).std().item() / math.sqrt(len(new.losses))
        noisy = new.loss > (1 - k.NOISY_SHARE) * self._ignorance
        smoother = any(
            getattr(new.choice, n) < getattr(best.choice, n) for n in ("degree", "step", "scale")
        )
        if noisy and smoother and not self._cautious:
            margin = -k.SMOOTHER_CREDIT * chance
        elif noisy or self._cautious:
            margin = max(margin, k.BEYOND_CHANCE * chance)
        return new.loss + margin < best.loss

    def _follow(
        self, best: Outcome, name: str, values: Iterable[Any], ratio: float | None = None
    ) -> Outcome:
        """Move one setting through `values` for as long as that clearly helps."""
        for value in values:
            if value != getattr(best.choice, name):
                new = self.attempt(best.choice, **{name: value})
                if not self._wins(new, best, ratio or k.WORTH_A_CHANGE * self._allowance):
                    break
                best = new
        return best

    def _best_step(self, start: Outcome) -> Outcome:
        best = self._follow(start, "step", (s for s in k.STEPS if s < start.choice.step), 1)
        larger = (s for s in reversed(k.STEPS) if s > start.choice.step)
        return self._follow(start, "step", larger) if best is start else best

    def _best_degree(self, start: Outcome) -> Outcome:
        best, first, stale = start, start.choice.degree, 0
        for degree in (higher for higher in k.DEGREES if higher > first):
            new = self.attempt(best.choice, degree=degree)
            fewer = new.choice.components < best.choice.components
            if self._wins(
                new, best, self._allowance if fewer else k.WORTH_A_CHANGE / self._allowance
            ):
                best, stale = new, 0
                continue
            # A near tie may mean that only a higher degree still will find the signal.
            stale, few = stale + 1, new.choice.components <= k.WAVY_COMPONENTS
            hopeful = stale <= k.WAVY_PATIENCE if few else best is start and degree <= 2 * first
            if fewer or not hopeful or new.loss > (k.WAVY_TIE if few else k.NEAR_TIE) * best.loss:
                break
        if best is not start:
            return best
        return self._follow(
            best, "degree", (low for low in reversed((1, *k.DEGREES)) if low < first)
        )

    def _with_the_rest(self, best: Outcome) -> Outcome:
        if self._rest or self.trials.spent > self.budget.trials:
            return best
        new = self.attempt(best.choice, rest_weight=1.0)
        self._rest = self._wins(new, best, k.WORTH_A_CHANGE * self._allowance)
        return new if self._rest else best

    def _vary(self, start: Outcome) -> Outcome:
        def affordable(_: Any = None) -> bool:
            return self.trials.spent <= self.budget.trials

        best = start
        for name, values in k.VARIATIONS:
            if not affordable():
                return best
            best = self._follow(best, name, takewhile(affordable, values))
        return best if best is start else self._best_degree(best)

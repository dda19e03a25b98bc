"""`TKernelHead`."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .. import _checks as checks
from .._guards import lasting, no_autocast
from .._inputs import as_tensor
from .._loaders import columns, is_loader, loader_rows, require_loader
from .._restorable import damaged
from .features import collect
from .learner import Learner
from .samples import Samples
from .temperature import DEFAULT_GAIN, fit_gain

# The mean has barely felt a stream's latest rows, so they serve as held-out rows for the gain:
# the last _PROBED of every _WINDOW are scored, and the latest _SCORED scores are kept.
_WINDOW, _PROBED, _SCORED = 512, 128, 2048
_DRIFT_ROWS = 64
_BACKBONE_ROWS = 256


class TKernelHead(Learner):
    """A classifier on a backbone's features that needs no settings.

    It learns through `fit` or `update`, never through an optimiser. `forward` gives calibrated
    logits and passes gradients back to the features, which it flattens.

    Args:
        out_features: The number of classes so far. A higher label adds classes.
        effort: The training time to spend, relative to the default. More buys accuracy.
        warmup: How many samples of a stream the settings are chosen from.

    >>> x = torch.randn(1200, 8)
    >>> y = (x[:, 0] * x[:, 1] > 0).long()
    >>> head = TKernelHead(2).fit(x[200:], y[200:], progress=False)
    >>> bool((head(x[:200]).argmax(1) == y[:200]).float().mean() > 0.85)
    True
    """

    _KIND = "TKernelHead"
    _BUFFERS: ClassVar[tuple[str, ...]] = (
        *Learner._BUFFERS,
        "gain",
        "scores",
        "scored",
        "centre",
        "spread",
    )
    _ENTRIES: ClassVar[list[str]] = [*Learner._ENTRIES, *_BUFFERS[-5:]]

    gain: Tensor  # from scores to logits
    scores: Tensor  # (n, C), of a stream's recent rows
    scored: Tensor  # (n, 2), those rows' labels and weights
    centre: Tensor  # the features' mean at calibration
    spread: Tensor  # and their mean squared distance from it

    def _reset(self) -> None:
        super()._reset()
        checks.whole_number("out_features (the number of classes)", self.out_features, 2)
        self.gain = self.gain.new_full((), DEFAULT_GAIN)
        self._drift: tuple[Any, Any, int] | None = (0, 0, 0)

    def forward(self, x: Tensor) -> Tensor:
        """The (B, C) logits. They are zero before the first sample."""
        return self._present(self.model(x))

    def predict_proba(self, x: Tensor) -> Tensor:
        """The (B, C) class probabilities."""
        return self(x).softmax(-1)

    def update(self, x: Any, y: Any, weight: Any = None) -> Tensor:
        """Learn features `x` with integer labels `y`, in order; classes should come mixed.

        `x` is detached. Only the ratios of `weight` matter. Returns the logits that each row got
        just before its step, which are noisier than those of `forward`.
        """
        samples = self._read_labelled(x, y, weight)
        self._watch_drift(samples.x)
        return self._update(samples)

    def fit(
        self,
        x: Any,
        y: Any = None,
        epochs: int | None = None,
        *,
        backbone: Callable[[Tensor], Tensor] | None = None,
        weight: Any = None,
        generator: torch.Generator | None = None,
        progress: bool = True,
    ) -> Self:
        """Learn from tensors, or from a loader of (x, y) or (x, y, weight) batches.

        The first call chooses the settings; later ones go on with them, unless you `reset`.
        A `backbone` turns x into features, once per row, in eval mode and without gradients.
        """
        epochs = None if epochs is None else checks.whole_number("epochs", epochs, 1)
        if is_loader(x, y, weight):
            require_loader(x, 1)
            x, y, weight = collect(x, loader_rows(x), backbone, progress)
        elif backbone is not None:
            parts = columns([x, y] if weight is None else [x, y, weight])
            batches = zip(*(part.split(_BACKBONE_ROWS) for part in parts), strict=True)
            x, y, weight = collect(batches, len(parts[0]), backbone, progress)
        samples = self._read_labelled(x, y, weight)
        self._watch_drift(samples.x[:: max(len(samples.x) // 4096, 1)])
        self._fit(samples, epochs, generator, progress)
        return self

    def add_outputs(self, k: int) -> None:
        """Append `k` classes that have not been seen yet."""
        lasting(lambda: self._add_outputs(k))

    def _add_outputs(self, k: int) -> None:
        self.model.add_outputs(k)
        if len(self.scores):
            self.scores = torch.nn.functional.pad(self.scores, (0, k))

    def _read_labelled(self, x: Any, y: Any, weight: Any) -> Samples:
        y = as_tensor(y, "y")
        if y.is_floating_point() and y.numel():
            raise TypeError(
                f"The head takes integer class labels, but y holds {y.dtype}. Pass y.long() or "
                "y.argmax(1); to regress, use TKernelRegressor or TKernelSGD."
            )
        needed = max(int(y.max()) + 1 if y.numel() else 0, self.out_features)
        if needed > 2 * self.out_features + 100:
            raise ValueError(
                f"y holds the label {needed - 1}, far past the head's {self.out_features} classes. "
                "Number the classes from 0, or call add_outputs() if there really are so many."
            )
        self.model._require_room(needed)
        return self._read(x, y.long(), weight, needed)

    def _widen(self, samples: Samples) -> None:
        if len(samples.y) and (missing := int(samples.y.max()) + 1 - self.out_features) > 0:
            self.add_outputs(missing)

    def _present(self, values: Tensor) -> Tensor:
        return values * self.gain

    def _calibrate(self, samples: Samples, gain: float) -> None:
        rows = samples.x[:: max(len(samples.x) // 4096, 1)].to(self.gain)
        self.gain = self.gain.new_full((), gain)
        if len(rows) >= _DRIFT_ROWS:
            self.centre = rows.mean(0)
            self.spread = (rows - self.centre).square().sum(1).mean()
        super()._calibrate(samples, gain)

    def _score(self, scores: Tensor, samples: Samples) -> None:
        self._set_gain(scores, samples.y, samples.weight)

    def _set_gain(self, scores: Tensor, labels: Tensor, weight: Tensor) -> None:
        with no_autocast(torch.device("cpu")):
            self.gain = self.gain.new_full(
                (), fit_gain(scores.cpu(), labels.cpu(), weight.cpu())[0]
            )

    def _steps_to_event(self) -> int:
        return (
            _WINDOW - self.samples_seen % _WINDOW if self._calibrated else super()._steps_to_event()
        )

    def _follow(self, samples: Samples, event: bool) -> None:
        probed = _PROBED if event else self.samples_seen % _WINDOW - (_WINDOW - _PROBED)
        if probed > 0 and len(samples.x):
            self._keep(samples.pick(slice(-probed, None)))
        if not event:
            return
        x, labels, weight = self._kept().pick(slice(-_PROBED, None))
        self._release()
        self.scores = torch.cat([self.scores, self.model(x)])[-_SCORED:]
        self.scored = torch.cat([self.scored, torch.stack([labels.to(weight), weight], 1)])[
            -_SCORED:
        ]
        if len(self.scores) >= _SCORED // 4:
            self._set_gain(self.scores, self.scored[:, 0].long(), self.scored[:, 1])

    def _watch_drift(self, x: Tensor) -> None:
        if self._drift is None or len(self.centre) == 0 or self.spread == 0:
            return
        total, squares, count = self._drift
        for rows in x.split(4096):
            moved = rows.to(self.centre) - self.centre
            total, squares = total + moved.sum(0).cpu(), squares + moved.square().sum().item()
        count += len(x)
        self._drift = (total, squares, count) if count < _DRIFT_ROWS else (0, 0, 0)
        if count < _DRIFT_ROWS:
            return
        shift = (total / count).square().sum().item() / self.spread.item()
        ratio = max(squares / count / self.spread.item() - shift, 0)
        if shift > 1 or not 0.2 < ratio < 5:
            checks.warn(
                f"The features have drifted from the head's calibration: their mean has moved by "
                f"{shift**0.5:.2g} times their old spread, and the spread is {ratio**0.5:.2g} "
                "times what it was. If the backbone has changed, call reset() and fit() again; "
                "if the rows come sorted by class, shuffle them."
            )
            self._drift = None

    def _check_entries(self, entries: dict[str, Tensor], model: Any) -> None:
        super()._check_entries(entries, model)
        rows = entries["scores"].shape[:1]
        shapes = {
            "gain": (),
            "centre": model.input_map[1].mean.shape,
            "spread": (),
            "scores": (*rows, model.out_features),
            "scored": (*rows, 2),
        }
        for name, shape in shapes.items():
            if entries[name].shape != shape and (name == "gain" or entries[name].numel()):
                raise damaged(f"its {name} has the wrong shape")

    def _restore_entries(self, entries: dict[str, Tensor], assign: bool) -> None:
        super()._restore_entries(entries, assign)
        self._drift = (0, 0, 0)

"""`TKernelClassifier`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets, unique_labels

from .._auto.head import TKernelHead
from .._auto.validation.tasks import require_repeated_labels
from .._data.labels import EncodedLabels, encode_labels
from .._torch.checks import real_number
from ._base import Estimator


@dataclass(kw_only=True, repr=False, eq=False)
class TKernelClassifier(ClassifierMixin, Estimator):
    """T-kernel SGD as a classifier, with calibrated probabilities.

    X may be a data frame with text, categories, booleans and gaps.

    Args:
        effort: The training time to spend, relative to the default. More buys accuracy.
        warmup: About how many rows the running statistics of `partial_fit` cover.
        device: Where to compute, such as "cuda".
        random_state: Seeds the trials and the shuffling of `fit`. `partial_fit` does not use it:
            a stream's draws follow from its sample counts.
        verbose: Whether `fit` shows progress.
        memory: How many real rows to keep for replay, as in `TKernelHead`.
        precision: As in `TKernelSGD`. Small fits and streams on a CPU are in float64 all the same.
        settings: All or part of another model's `settings_`. A search chooses the rest.
        input_map: A module that runs first, as in `TKernelHead`. A copy of it is fitted.
        class_weight: A dict of each label's weight, or for `fit` "balanced". As in scikit-learn's
            own classifiers, the probabilities then follow the weighted classes.

    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> TKernelClassifier(random_state=0).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.9
    True
    """

    class_weight: dict[Any, float] | str | None = None
    classes_: np.ndarray = field(init=False)  # sorted
    _outputs: np.ndarray = field(init=False)  # the head's output for each of them

    def _class_weights(self, y: np.ndarray, weight: np.ndarray, *, online: bool) -> np.ndarray:
        """The weight of each of `classes_`."""
        given, classes = self.class_weight, self.classes_
        if isinstance(given, str) and given == "balanced" and not online:
            present, factors = np.isin(classes, y[weight > 0]), np.zeros(len(classes))
            factors[present] = compute_class_weight(
                given, classes=classes[present], y=y[weight > 0], sample_weight=weight[weight > 0]
            )
            return factors
        if not isinstance(given, Mapping):
            raise ValueError(
                f"class_weight must be a dict of each label's weight, but is {given!r}. Only fit, "
                'which sees all rows, takes "balanced"; see sklearn.utils.compute_class_weight.'
            )
        given = {key: real_number("class_weight", w, 0, closed=True) for key, w in given.items()}
        if online:  # a label that it names may still come
            given = {label: given.get(label, 1.0) for label in classes.tolist()}
        return compute_class_weight(given, classes=classes, y=y)

    def _encode_targets(
        self, y: np.ndarray, weight: np.ndarray, classes: Any, *, first: bool, online: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        check_classification_targets(y)
        known = [] if first else [self.classes_[self._outputs.argsort()]]
        declared = [] if classes is None else [np.asarray(classes)]
        self.classes_ = unique_labels(y, *known, *declared)
        require_repeated_labels(y)
        # New classes take the next outputs as they appear, so batch sizes do not matter.
        order = (label for part in (*known, *declared, y[weight > 0], y) for label in part.tolist())
        self._outputs = encode_labels(self.classes_, order)[0].indices
        places = np.searchsorted(self.classes_, y)
        if self.class_weight is not None:
            weight = weight * self._class_weights(y, weight, online=online)[places]
        return self._outputs[places], weight

    def _for_head(self, targets: np.ndarray) -> EncodedLabels:
        return EncodedLabels(indices=targets, num_classes=len(self.classes_))

    def _new_head(self, targets: np.ndarray, **arguments: Any) -> TKernelHead:
        return TKernelHead(2, **arguments)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn these rows in order, as part of a stream.

        Args:
            X: (n, columns) array or data frame.
            y: (n,) labels.
            classes: Optional, since a label may first appear in a later call.
            sample_weight: (n,) weights, of which only the ratios matter.

        Returns:
            The estimator itself.
        """
        return self._learn(X, y, sample_weight, classes, online=True)

    def _logits(self, x: Any) -> np.ndarray:
        logits = self._outputs_at(x)
        # A class without a row so far has no output, and gets the logit of a value of 0.
        lowest = self._learner.get_buffer("offset").min().item()
        logits = np.pad(logits, ((0, 0), (0, len(self.classes_))), constant_values=lowest)
        return logits[:, self._outputs]

    def decision_function(self, X: Any) -> np.ndarray:
        """The (n, classes) logits; with two classes, the (n,) log-odds of the second."""
        logits = self._logits(X)
        return logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits

    def predict_proba(self, X: Any) -> np.ndarray:
        """The (n, classes) calibrated probabilities, in the order of `classes_`."""
        return torch.from_numpy(self._logits(X)).softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """The (n,) likeliest labels."""
        best = self._logits(X).argmax(1)
        return self.classes_[best]

"""`TKernelSGD`, the public face of the learner."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from . import _chains as chains
from . import _checks as checks
from . import _files as files
from . import _fitting as fitting
from ._batch import Batch
from ._display import html_table
from ._guards import writing
from ._loaders import is_loader
from ._online import summarise
from ._persistent import PersistentModel
from ._settings import NotSaved, Plan, Settings


class TKernelSGD(PersistentModel):
    """Truncated kernel SGD on the unit sphere (Bai and Shi, arXiv 2410.01570).

    Sample n takes the step f += gamma0 n^-t (y_n - f(x_n)) K_L(x_n, .), where K_L is the sum of
    a_k K_k over the degrees k <= L, and L rises with n. The model predicts with the mean of all
    its iterates. Its state lies in buffers: it has no parameters and needs no optimiser.

    Args:
        in_features: The width of x before `input_map`. None takes it from the first batch.
        out_features: C, the number of outputs, or of classes.
        s: Smoothness, above 1/2. It sets a_k = D_k^(-2s), where D_k is the dimension of the
            polynomials of degree at most k on the sphere.
        theta: L_n is the least k with D_k >= n^theta. None means 1 / (2s + 1).
        gamma0: The step size. None means 1 / K_L(1), divided by the loss's curvature.
        t: The step size's rate of decay, from 0 to 1.
        degree: A fixed degree, or a non-decreasing function of n = 1, 2, ..., in place of `theta`.
        max_degree: Where a growing degree stops.
        component_weights: A function k -> a_k > 0, in place of the weights that `s` gives.
        loss: "squared", "huber", or on logits "logistic" or "cross_entropy".
        huber_delta: The error, in y's units, beyond which the Huber loss is linear. None means 1.
        input_map: A module that ends on the sphere; see `maps`. None: x must be unit vectors.
        basis: "monomial", "harmonic", "kernel" (which keeps the samples), or "auto": harmonic
            for d <= 4, else monomial.
        max_bytes: A bound on 8 C times the number of basis functions. Growth stops there.
        validate: If False, only shapes are checked, and the host never waits for the device.

    >>> x = nn.functional.normalize(torch.randn(5000, 3))
    >>> model = TKernelSGD(3).fit(x, x[:, 0] * x[:, 1], progress=False)
    >>> model.degree, round(model(torch.tensor([0.6, 0.8, 0.0])).item(), 1)
    (8, 0.5)
    """

    def __init__(
        self,
        in_features: int | None = None,
        out_features: int = 1,
        *,
        s: float = 0.505,
        theta: float | None = None,
        gamma0: float | None = None,
        t: float = 0.0,
        degree: int | Callable[[int], int] | None = None,
        max_degree: int | None = None,
        component_weights: Callable[[int], float] | None = None,
        loss: str = "squared",
        huber_delta: float | None = None,
        input_map: nn.Module | None = None,
        basis: str = "auto",
        max_bytes: int = 2**31,
        validate: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        settings = Settings(
            s,
            theta,
            gamma0,
            t,
            degree,
            max_degree,
            component_weights,
            loss,
            basis,
            max_bytes,
            validate,
            huber_delta,
        )
        super().__init__(in_features, out_features, settings, input_map, device, dtype)

    @property
    def in_features(self) -> int | None:
        """The width of x, or None until the first batch."""
        return self._width

    @property
    def out_features(self) -> int:
        return self._outputs

    @property
    def degree(self) -> int:
        """The current degree L."""
        return self._settings.first_degree if self._basis is None else self._basis.kernel.degree

    @property
    def basis(self) -> str:
        """The basis in use; "auto" until the dimension is known."""
        return self._settings.basis if self._basis is None else self._basis.name

    def forward(self, x: Tensor, average: bool = True) -> Tensor:
        """The (..., C) predictions at (..., in_features) of the mean, or of the last iterate.

        This never learns, and is differentiable in `x`.
        """
        return self._forward(x, average)

    def update(self, x: Any, y: Any, weight: Any = None) -> Tensor:
        """Take one exact step for each row, in order, however the stream is cut into batches.

        Order matters: rows sorted by class give a poor model, so shuffle them or use `fit`.

        Args:
            x: (B, in_features) floats, as a tensor on any device or as an array.
            y: (B, C) floats, (B,) floats when C = 1, or (B,) integer labels when C > 1.
            weight: (B,) factors on the step size. With `validate`, weight 0 is not a step.

        Returns:
            The last iterate's (B, C) predictions, each made just before that row's step.
        """

        def prepare() -> tuple[Batch, Plan | None]:
            batch = self._batch(x, y, weight)
            return batch, self._inspect(batch)

        batch, plan = self._peers.together(
            prepare, lambda p: summarise(p[0].x, p[0].y, p[0].weight)
        )
        if plan is None:
            return self._forward(batch.x, average=False).detach().reshape(len(batch), self._outputs)
        predictions, first = self.iterate.new_empty(len(batch), self._outputs), 0
        for span in self._learn(batch, plan):
            predictions[first : first + len(span)] = span
            first += len(span)
        return predictions

    def fit(
        self,
        x: Any,
        y: Any = None,
        epochs: int = 1,
        *,
        weight: Any = None,
        shuffle: bool = True,
        generator: torch.Generator | None = None,
        progress: bool = True,
    ) -> Self:
        """Go on learning from tensors, or from a loader of (x, y) or (x, y, weight) batches.

        An unfitted `Whiten` in `input_map` is fitted first. With several epochs, the mean covers
        only the last. Tensors are reshuffled for each epoch; a loader keeps its own order.
        """
        epochs = checks.whole_number("epochs", epochs, 1)
        progress = progress and self._peers.shard.rank == 0
        if is_loader(x, y, weight):
            fitting.fit_loader(self, x, epochs, progress)
        else:
            fitting.fit_tensors(self, x, y, weight, epochs, shuffle, generator, progress)
        fitting.conclude(self)
        return self

    def add_outputs(self, k: int) -> None:
        """Append `k` zero outputs: for the squared loss, as if their targets had always been 0."""
        outputs, basis = self._outputs + checks.whole_number("k", k, 0), self._basis
        self._require_room(outputs)

        def widen() -> None:
            if basis is not None:
                self._rearrange(basis.kernel, outputs)
            self._outputs = outputs

        writing(self.iterate.device, widen)

    def _require_room(self, outputs: int) -> None:
        if self._basis is not None:
            kind, kernel = self._space(self._basis.kernel.d)
            if reason := self._settings.obstacle(
                kind, kernel.d, kernel.degree, outputs, self._steps
            ):
                raise ValueError(reason)

    def reset(self) -> None:
        """Forget every sample. The widths and a fitted input map stay."""
        basis = self._basis

        def forget() -> None:
            if basis is not None:
                kernel = basis.kernel.truncated(self._settings.first_degree)
                self._start(basis.name, kernel, self._outputs)
            self._warned, self._unstable_steps = set(), 0

        writing(self.iterate.device, forget)

    def save(self, path: files.PathLike) -> None:
        """Write the model, its settings and its maps to a safetensors file, atomically."""
        state = self.state_dict()

        def write() -> None:
            if self._peers.shard.rank == 0:
                files.write(path, "TKernelSGD", self._describe(), state)

        self._peers.together(write)

    def _describe(self) -> dict[str, Any]:
        return self._settings.describe() | {"input_map": chains.describe(self.input_map)}

    @classmethod
    def load(
        cls,
        path: files.PathLike,
        *,
        device: torch.device | str | None = None,
        input_map: nn.Module | None = None,
        degree: Callable[[int], int] | None = None,
        component_weights: Callable[[int], float] | None = None,
    ) -> Self:
        """Read what `save` wrote. No code from the file is run.

        So a custom `input_map` must be passed again. So must a function that was given as
        `degree` or `component_weights`, if the model is to go on learning.
        """
        functions = {"degree": degree, "component_weights": component_weights}

        def build(config: dict[str, Any], state: dict[str, Tensor]) -> Any:
            for name, function in functions.items():
                if config[name] == "function" and (function is None or callable(function)):
                    config[name] = function or NotSaved(name)
                elif function is not None and function != config[name]:
                    raise files.CheckpointError(
                        f"It has {name}={config[name]!r}. Call load() without {name}."
                    )
            config["input_map"] = (
                chains.rebuild(config["input_map"]) if input_map is None else input_map
            )
            model = cls(**config, device=device, dtype=state["iterate"].dtype)
            model.load_state_dict(state)
            return model

        return files.read(path, "TKernelSGD", build)

    def _coefficient_count(self) -> int:
        return 0 if self._basis is None else self._expansion().size * self._outputs

    def _size(self) -> str:
        return checks.format_bytes(sum(buffer.nbytes for buffer in self.buffers(recurse=False)))

    def _summary(self) -> dict[str, Any]:
        rows = {
            "inputs": self.in_features or "not yet known",
            "input map": " > ".join(map(repr, chains.links(self.input_map))) or "none",
            "outputs": self.out_features,
            "loss": self._settings.loss,
            "basis": self.basis,
            "degree": f"{self.degree}{' (fixed)' * isinstance(self._settings.degree, int)}",
            "samples seen": self.samples_seen,
            "iterates in the mean": self._averaged + self._waiting_steps,
            "coefficients": self._coefficient_count(),
            "memory": f"{self._size()} of {self.iterate.dtype} on {self.iterate.device}",
        }
        if self._basis is not None:
            stiffness = self._settings.stiffness(self._basis.kernel, self._steps + 1)
            rows["next step"] = f"{stiffness:.3g} times the exact fit (stable up to 2)"
        return rows

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, self._summary())

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"basis={self.basis!r}, degree={self.degree}, samples_seen={self.samples_seen}, "
            f"coefficients={self._coefficient_count()}, "
            f"size={self._size()}"
        )

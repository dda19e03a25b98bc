"""`TKernelSGD`, the public face of the learner."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._bases import BASES, Basis
from .._data import datasets
from .._data.inputs import as_tensor
from .._data.loaders import Loader, is_loader
from .._data.samples import appending
from .._math.products import PRECISIONS
from .._storage import files
from .._storage.model import Model, engine_of
from .._storage.module import placed
from .._storage.records import CheckpointError
from .._torch import checks
from .._torch.display import html_table
from .._torch.memory import format_bytes
from .._torch.module import empty_on
from ..maps import _chain as chains
from ..maps._copies import register_user
from . import fitting, inspection, iterates, quick
from .engine import Engine
from .peers import Peers
from .settings import NotSaved, Settings
from .state import BASIS_CODES, State, mismatch


class TKernelSGD(Model[State, Engine]):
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
        component_weights: A function k -> a_k > 0, in place of the weights that `s` gives; or,
            with a fixed degree or `max_degree`, their list, which a file can hold.
        loss: "squared", "huber", or on logits "logistic" or "cross_entropy".
        huber_delta: The error, in y's units, beyond which the Huber loss is linear. None means 1.
        input_map: A module that ends on the sphere; see `maps`. None: x must be unit vectors.
        basis: "monomial", "harmonic", "kernel" (which keeps the samples), or "auto": harmonic
            for d <= 4 or where monomials would cancel, else monomial.
        max_bytes: A bound on 8 C times the number of basis functions. Growth stops there.
        validate: If False, only shapes are checked, and the host never waits for the device.
        precision: "high" lets training round its large products to TF32, and "medium" to bfloat16,
            where the hardware is faster with them. Predictions stay at full precision.

    >>> import torch
    >>> x = torch.nn.functional.normalize(torch.randn(5000, 3))
    >>> model = TKernelSGD(3).fit(x, x[:, 0] * x[:, 1], progress=False)
    >>> model.degree, round(model(torch.tensor([0.6, 0.8, 0.0])).item(), 1)
    (8, 0.5)
    """

    _KIND, _STATE, _BUFFERS = "TKernelSGD", State, (*iterates.BUFFERS, "points")
    input_map: nn.Module | None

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
        component_weights: Callable[[int], float] | Sequence[float] | None = None,
        loss: str = "squared",
        huber_delta: float | None = None,
        input_map: nn.Module | None = None,
        basis: str = "auto",
        max_bytes: int = 2**31,
        validate: bool = True,
        precision: str = "highest",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        settings = Settings(
            s=s,
            theta=theta,
            gamma0=gamma0,
            t=t,
            degree=degree,
            max_degree=max_degree,
            component_weights=component_weights,
            loss=loss,
            basis=basis,
            max_bytes=max_bytes,
            validate=validate,
            huber_delta=huber_delta,
            precision=precision,
        )
        super().__init__()
        like = empty_on(device, dtype)
        outputs = checks.whole_number("out_features", out_features, 1)
        engine = self._engine = Engine(self._module_state, settings, outputs, like, Peers())
        engine.width = checks.optional_number("in_features", in_features, 1)
        if engine.loss.joint and outputs == 1:
            raise ValueError(
                "cross_entropy needs out_features of at least 2. Set it to the number of classes, "
                'or use loss="logistic".'
            )
        if (d := chains.output_width(chains.checked(input_map), engine.width)) is not None:
            kind, kernel = engine.kernel_for(d)
            engine.warn_once("basis", kind.accuracy_warning(kernel, like.dtype))
            engine.write(lambda: engine.space.start(kind.name, kernel))
        self.input_map = None if input_map is None else input_map.to(like.device, like.dtype)
        register_user(input_map, self)

    @property
    def in_features(self) -> int | None:
        """The width of x, or None until the first batch."""
        return self._engine.width

    @property
    def out_features(self) -> int:
        return self._engine.space.outputs

    @property
    def samples_seen(self) -> int:
        """The number of steps taken."""
        return self._engine.space.steps

    @property
    def degree(self) -> int:
        """The current degree L."""
        basis = self._engine.space.basis
        return self._engine.settings.first_degree if basis is None else basis.kernel.degree

    @property
    def basis(self) -> str:
        """The basis in use; "auto" until the dimension is known."""
        basis = self._engine.space.basis
        return self._engine.settings.basis if basis is None else basis.name

    @property
    def s(self) -> float:
        return self._engine.settings.s

    @property
    def theta(self) -> float | None:
        """The exponent of the degree's growth; None if `degree` was given."""
        settings = self._engine.settings
        return settings.growth if settings.degree is None else None

    @property
    def gamma0(self) -> float | None:
        """The step size. Its default follows the degree, and is None until there is a kernel."""
        settings, basis = self._engine.settings, self._engine.space.basis
        return settings.gamma0 if basis is None else settings.step_size(basis.kernel)

    @property
    def t(self) -> float:
        return self._engine.settings.t

    def _started_basis(self) -> Basis:
        if (basis := self._engine.space.basis) is None:
            raise ValueError("The dimension is not known yet. Call fit() or update() first.")
        return basis

    def _snapshot(self) -> State:
        with self._module_state.state_lock():
            self._started_basis()
            return self._state()

    def coefficients(self, average: bool = True) -> Tensor:
        """A copy of the model's coefficients.

        Args:
            average: Whether of the mean of the iterates, or else of the last one.

        Returns:
            A (basis functions, C) matrix, whose rows `terms` names.
        """
        return self._snapshot().coefficients(average)

    def terms(self) -> list[str]:
        """The names of the basis functions, in the coordinates after `input_map`.

        Returns:
            Monomials such as "1", "x0", "x0 x1" or "x2^3"; harmonics such as "Y(2, 0)", by their
            degree and their index in it; or "K(7)" for the kernel at stored sample 7.
        """
        return inspection.terms(self._snapshot())

    def spectrum(self, average: bool = True) -> Tensor:
        """The mean square on the sphere of the model's part in each harmonic degree.

        Args:
            average: Whether of the mean of the iterates, or else of the last one.

        Returns:
            An (L + 1, C) matrix. It is exact, and the same in every basis.
        """
        return inspection.spectrum(self._snapshot(), average)

    def kernel(self, u: Any) -> Tensor:
        """The truncated kernel K_L at the current degree.

        Args:
            u: Dot products of unit vectors, in any shape.

        Returns:
            Its values, in that shape.
        """
        like = self._engine.space.like
        return self._started_basis().kernel(as_tensor(u, "u").to(like))

    def forward(self, x: Tensor, average: bool = True) -> Tensor:
        """Predict. This never learns, and is differentiable in `x`.

        Args:
            x: (..., in_features) inputs.
            average: Whether to use the mean of the iterates, or else the last one.

        Returns:
            The (..., C) predictions.
        """
        return self._engine.forward(x, average)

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
        engine = self._engine
        with self._module_state.training_lock:
            if weight is None and (predictions := quick.update(engine, x, y)) is not None:
                return predictions
            prepared = engine.space.peers.run_on_all(
                lambda: engine.prepare(engine.batch(x, y, weight)),
                lambda prepared: [prepared.batch.x, prepared.batch.y, prepared.batch.weight],
            )
            return engine.update(prepared)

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
        """Go on learning, in epochs. An unfitted map in `input_map` is fitted first.

        Args:
            x: Inputs, a `Dataset`, or a loader of (x, y) or (x, y, weight) batches.
            y: Targets for inputs, as for `update`.
            epochs: With several, the mean covers only the last.
            weight: As for `update`.
            shuffle: Whether to reshuffle for each epoch. A loader's rows are shuffled in large
                groups.
            generator: Seeds the shuffling.
            progress: Whether to show a progress bar.

        Returns:
            The model itself.
        """
        engine, epochs = self._engine, checks.whole_number("epochs", epochs, 1)
        progress = progress and engine.space.peers.shard.rank == 0
        if is_loader(x, y, weight) and datasets.is_dataset(x):
            x, y = datasets.as_fit_arguments(x, generator, shuffle)
        data = Loader(x) if y is None else (chains.as_inputs_of(self.input_map, x), y, weight)
        with self._module_state.training_lock:
            fitting.fit(self, engine, data, epochs, generator, shuffle=shuffle, progress=progress)
            fitting.check_result(engine)
        return self

    def restart_average(self) -> None:
        """Start the mean afresh from the current iterate, leaving the earlier ones out."""
        self._engine.write(self._engine.space.restart_average)

    def add_outputs(self, k: int) -> None:
        """Append zero outputs: for the squared loss, as if their targets had always been 0.

        Args:
            k: How many.
        """
        engine, k = self._engine, checks.whole_number("k", k, 0)

        def widen() -> None:
            if k:
                engine.require_room(self.out_features + k)
                engine.space.rearrange(outputs=appending(self.out_features, k))

        engine.write(widen)

    def reset(self) -> None:
        """Forget every sample. The widths and a fitted input map stay."""
        engine = self._engine

        def forget() -> None:
            if (basis := engine.space.basis) is not None:
                engine.space.start(basis.name, basis.kernel.truncated(engine.settings.first_degree))
            engine.warned, engine.unstable_steps = set(), 0

        engine.write(forget)

    def freeze(self) -> nn.Module:
        """Take a snapshot for serving or export.

        Returns:
            A small, independent module that predicts as the mean does now, and cannot learn.
        """
        return self._engine.frozen()

    def _description(self) -> dict[str, Any]:
        return self._engine.settings.describe() | {"input_map": chains.describe(self.input_map)}

    def save(self, path: files.PathLike) -> None:
        """Write the model, its settings and its maps to a safetensors file, atomically.

        Args:
            path: A file in a folder that exists.
        """
        peers, write = self._engine.space.peers, self._file_writer(path)
        peers.run_on_all(write if peers.shard.rank == 0 else lambda: None, always=True)

    @classmethod
    def load(
        cls,
        path: files.PathLike,
        *,
        device: torch.device | str | None = None,
        input_map: nn.Module | None = None,
        degree: Callable[[int], int] | None = None,
        component_weights: Callable[[int], float] | None = None,
        precision: str = "highest",
    ) -> Self:
        """Read what `save` wrote. No code from the file is run.

        Args:
            path: The file.
            device: Where to put the model.
            input_map: Its map again, if that has custom modules. Their state is restored.
            degree: The function that it was built with, if any, to go on learning.
            component_weights: Likewise.
            precision: As in the constructor; a file does not record it.

        Returns:
            The model.
        """
        checks.one_of("precision", precision, PRECISIONS)
        functions = {"degree": degree, "component_weights": component_weights}

        def build(config: dict[str, Any], state: dict[str, Tensor]) -> Any:
            for name, function in functions.items():
                if config[name] == "function" and (function is None or callable(function)):
                    config[name] = function or NotSaved(name)
                elif function is not None and function != config[name]:
                    raise CheckpointError(f"It has {name}={config[name]!r}. Leave {name} out.")
            chain = chains.rebuild(config["input_map"]) if input_map is None else input_map
            # The widths come from the tensors, so a corrupt description allocates nothing.
            rows, config = state["iterate"], config | {"input_map": chain, "precision": precision}
            model = cls(None, rows.shape[1], **config, device=device, dtype=rows.dtype)
            model.load_state_dict(state)
            return model

        return files.read(path, cls._KIND, build)

    def _state(self) -> State:
        return self._engine.space.state(self.in_features, self._engine.space.peers)

    def _restore(self, state: State, *, assign: bool) -> None:
        engine, space = self._engine, self._engine.space
        state.check()
        if state.outputs < space.outputs:  # more are adopted: add_outputs() may have made them
            raise mismatch("out_features", state.outputs, space.outputs)
        if state.in_features and engine.width not in (None, state.in_features):
            raise mismatch("in_features", state.in_features, engine.width)
        if state.dimension:
            state.require_kernel(engine.settings)
            if reason := space.peers.why_unsupported(BASES[BASIS_CODES[state.basis]]):
                raise CheckpointError(reason)
        space.restore(state, placed(space.like, state.iterate, assign=assign), space.peers)
        engine.width, engine.last_written = state.in_features or engine.width, None

    def _verify(self, state: State) -> None:
        mapped = chains.output_width(self.input_map, state.in_features)
        linear = chains.linear_part(self.input_map)
        if state.dimension and linear != (state.linear, state.linear_weight):
            raise mismatch("linear coordinates", (state.linear, state.linear_weight), linear)
        if state.dimension and mapped not in (None, state.dimension + state.linear):
            mine = f"an input_map that gives {mapped}"
            raise mismatch("a sphere of dimension", state.dimension, mine)

    def _pickled(self) -> tuple[dict[str, Any], State]:
        engine, peers = self._engine, self._engine.space.peers
        arguments: Any = {"settings": vars(engine.settings), "warned": set(engine.warned)}
        arguments["unstable_steps"] = engine.unstable_steps
        shared = {"peers": peers} if peers.shard.world > 1 else {}  # only a copy can hold these
        return arguments | shared, engine.space.state(engine.width, Peers())

    def _unpickle(self, state: State, **arguments: Any) -> None:
        settings, peers = Settings(**arguments["settings"]), arguments.get("peers", Peers())
        like = state.iterate
        engine = self._engine = Engine(self._module_state, settings, state.outputs, like, peers)
        engine.space.restore(state, like, Peers())
        engine.width = state.in_features or None
        engine.warned, engine.unstable_steps = arguments["warned"], arguments["unstable_steps"]
        register_user(self.input_map, self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._module_state.training_lock, self._module_state.state_lock():
            self._engine.space.flush()
            super()._apply(fn, recurse)
            self._engine.write(self._engine.space.follow_buffers)
        return self

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, summary(self))

    def extra_repr(self) -> str:
        rows = summary(self)
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"basis={self.basis!r}, degree={self.degree}, samples_seen={self.samples_seen}, "
            f"coefficients={rows['coefficients']}, size={rows['memory'].split(' of ')[0]}"
        )


def summary(model: TKernelSGD) -> dict[str, Any]:
    """What there is to know about `model`, for display."""
    settings, space = engine_of(model).settings, engine_of(model).space
    size = format_bytes(sum(buffer.nbytes for buffer in model.buffers(recurse=False)))
    rows = {
        "inputs": model.in_features or "not yet known",
        "input map": " > ".join(map(repr, chains.links(model.input_map))) or "none",
        "outputs": model.out_features,
        "loss": settings.loss,
        "basis": model.basis,
        "degree": f"{model.degree}{' (fixed)' * isinstance(settings.degree, int)}",
        "samples seen": model.samples_seen,
        "iterates in the mean": space.averaged,
        "coefficients": 0 if space.basis is None else space.expansion().size * space.outputs,
        "memory": f"{size} of {space.like.dtype} on {space.like.device}",
    }
    if space.basis is not None:
        relative_step = settings.relative_step(space.basis.kernel, space.steps + 1)
        rows["next step"] = f"{relative_step:.3g} times the exact fit (stable up to 2)"
    return rows

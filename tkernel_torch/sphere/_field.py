"""`SphereField`."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from .._bases.harmonic import Harmonics
from .._data.samples import Samples
from .._sgd.model import TKernelSGD, summary
from .._storage import files
from .._storage.model import Model, engine_of, read_file
from .._storage.records import CheckpointError, damaged
from .._torch import checks
from .._torch.display import html_table, progress_bar
from .._torch.guards import atomic_no_grad
from .._torch.memory import format_bytes
from .._torch.module import Component, empty_on
from ._coordinates import observations, outliers, unit_vectors
from ._search import new_model, search, train

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MAX_STEP = 1.5  # times the step that fits a point exactly
_USUAL_VALUES = 64  # stand for those learned so far, when new ones are checked for outliers
_JUMP_VALUES = 32  # so many different outliers in a row are a lasting jump


@dataclass(frozen=True)
class _FieldState:
    fixed_degree: int  # lmax + 1, or 0 if it grows
    epochs: int = 0
    decay: float = 1.0  # of the kernel's weights
    offset: float = 0.0  # values are offset + scale * the model's
    scale: float = 1.0
    weight_scale: float = 1.0  # the mean of the weights so far
    weighted: int = 0  # points that have come with a weight
    reach: float = 0.0  # the largest distance of a learned value from `offset`
    outliers: int = 0  # different values in the latest unbroken run of outliers
    outlier: float = 0.0  # the last of them


class SphereField(Model[_FieldState, Component]):
    """A scalar field on the globe, as spherical harmonics fitted by T-kernel SGD.

    Latitudes and longitudes are in degrees, the latter from -180 to 180 or from 0 to 360. They
    and the values may be numbers, arrays, tensors or pandas columns.

    Args:
        lmax: The highest degree, inclusive. None: `fit` chooses it, and `update` lets it grow.

    >>> import numpy as np
    >>> lat, lon = np.meshgrid(np.linspace(-90, 90, 37), np.arange(0, 360, 5))
    >>> kelvin = 270 + 30 * np.sin(np.radians(lat))
    >>> field = SphereField().fit(lat=lat, lon=lon, values=kelvin, progress=False)
    >>> round(float(field.predict(lat=30, lon=-75)), 2)
    285.0
    """

    _KIND, _STATE = "SphereField", _FieldState
    model: TKernelSGD
    _units: _FieldState

    def __init__(
        self,
        lmax: int | None = None,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._asked = checks.optional_number("lmax", lmax, 0)
        if (self._asked or 0) > (highest := Harmonics.max_degree(3)):
            raise ValueError(
                f"lmax={lmax} has {(self._asked or 0) + 1:,}^2 coefficients, and harmonics that "
                f"float64 cannot hold. Use lmax={highest} at most."
            )
        self._unpickle(_FieldState(0 if self._asked is None else self._asked + 1), lmax=self._asked)
        self.model = new_model(self._asked, self._units.decay, empty_on(device, dtype))

    @property
    def _like(self) -> Tensor:
        return engine_of(self.model).space.like

    @property
    def lmax(self) -> int:
        """The current degree."""
        return self.model.degree

    def fit(
        self, *, lat: Any, lon: Any, values: Any, weight: Any = None, progress: bool = True
    ) -> Self:
        """Fit afresh, choosing the degree (unless given), the kernel's weights and the epochs.

        Args:
            lat: Latitudes.
            lon: Longitudes.
            values: In the shape that `lat` and `lon` broadcast to, or the grid on these axes.
            weight: One for each value. Only their ratios matter.
            progress: Whether to show a progress bar.

        Returns:
            The field itself.
        """
        data = observations(lat, lon, values, weight)
        points, values, weight = data.take(~outliers(data.y, data.y[:0]))
        if len(values) == 0:
            raise ValueError("There is nothing to fit. Pass at least one point of positive weight.")
        weight_scale = 1.0 if weight is None else weight.mean().item()
        weight = None if weight is None else weight / weight_scale
        shares = 1.0 if weight is None else weight
        offset = (shares * values).mean().item()
        scale = (shares * (values - offset).square()).mean().sqrt().item() or 1.0
        data = Samples(points, (values - offset) / scale, weight)
        with progress_bar(None, "choosing settings", show=progress) as bar:
            params = search(data, self._asked, self._like)
            bar.set_description(f"lmax {params.lmax}", refresh=False)
            bar.reset(params.epochs * len(values))
            model = train(params, data, self._like, bar)
        units = _FieldState(
            fixed_degree=params.lmax + 1,
            epochs=params.epochs,
            decay=params.decay,
            offset=offset,
            scale=scale,
            weight_scale=weight_scale,
            weighted=0 if weight is None else len(weight),
            reach=(values - offset).abs().max().item(),
        )

        def adopt() -> None:
            self.model, self._units = model, units

        with self._module_state.training_lock, self._module_state.state_lock():
            atomic_no_grad(adopt)
        return self

    def update(self, *, lat: Any, lon: Any, values: Any, weight: Any = None) -> Self:
        """Take one step for each point, in order; a stream should not sweep the globe row by row.

        As in `fit`, only the ratios of weights matter, and fill values are passed over. A
        lasting jump is learned, from a few dozen points after it on.
        """
        data = observations(lat, lon, values, weight)
        with self._module_state.training_lock:
            units, seen = self._units, self.model.samples_seen
            usual = torch.linspace(-1, 1, _USUAL_VALUES, dtype=torch.float64, device="cpu")
            usual = units.offset + units.reach * usual[: len(usual) * (seen >= _USUAL_VALUES)]
            is_outlier = outliers(data.y, usual[: len(usual) * (units.outliers < _JUMP_VALUES)])
            points, values, weight = data.take(~is_outlier)
            if len(values) == 0:
                for value in data.y.unique().tolist():  # a fill value counts only once
                    count = units.outliers + (value != units.outlier)
                    self._units = units = replace(units, outliers=count, outlier=value)
                return self
            # The first value, unlike a batch's mean, does not depend on how the stream is cut.
            offset = units.offset if seen else values[0].item()
            reach = max(units.reach, (values - offset).abs().max().item())
            units = replace(units, offset=offset, reach=reach, outliers=0)
            if weight is not None:  # each is divided by the mean of all weights up to its own
                counts = units.weighted + torch.arange(1, len(weight) + 1, device="cpu")
                means = (units.weighted * units.weight_scale + weight.cumsum(0)) / counts
                units = replace(units, weight_scale=means[-1].item(), weighted=int(counts[-1]))
                weight = (weight / means).clamp(max=_MAX_STEP)
            try:
                self.model.update(points, (values - offset) / units.scale, weight)
            finally:
                self._units = units if self.model.samples_seen > seen else self._units
        return self

    def predict(self, *, lat: Any, lon: Any) -> Any:
        """The field where `lat` and `lon` broadcast: a float64 array, or a tensor for tensors."""
        model, units = self._trained()
        values = model(unit_vectors(lat, lon))[..., 0].cpu().double() * units.scale + units.offset
        given = lat if isinstance(lat, Tensor) else lon
        if isinstance(given, Tensor):
            return values.to(given.device, torch.promote_types(given.dtype, torch.float32))
        return values.numpy()[()]

    def forward(self, *, lat: Any, lon: Any) -> Any:
        return self.predict(lat=lat, lon=lon)

    def predict_grid(self, step: float = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Latitudes, longitudes and (lat, lon) values at the centres of cells of `step` degrees."""
        rows = round(180 / checks.real_number("step", step, 0, 181))
        if (size := 2 * rows**2 * 100) > 2**33:
            raise ValueError(
                f"A grid of step={step} needs {format_bytes(size)}. Use a larger step, "
                "or predict() on the region that you need."
            )
        lat = (np.arange(rows) + 0.5) * 180 / rows - 90
        lon = (np.arange(2 * rows) + 0.5) * 180 / rows - 180
        return lat, lon, self.predict(lat=lat[:, None], lon=lon)

    def coefficients(self) -> np.ndarray:
        """The (2, lmax + 1, lmax + 1) cosine and sine coefficients, indexed by degree and order.

        They are 4-pi normalised, without the Condon-Shortley phase, as pyshtools reads by default.
        """
        model, units = self._trained()
        rows = model.coefficients()[:, 0].cpu().double().numpy()
        index = np.arange(len(rows))
        degree = np.sqrt(index).astype(np.int64)
        place = index - degree**2  # m = 0, then the cosine and sine of m = 1, 2, ...
        result = np.zeros((2, degree[-1] + 1, degree[-1] + 1))
        is_sine = ((place > 0) & (place % 2 == 0)).astype(int)
        result[is_sine, degree, (place + 1) // 2] = rows * units.scale
        result[0, 0, 0] += units.offset
        return result

    def spectrum(self) -> np.ndarray:
        """The power in each degree. It sums to the field's mean square."""
        model, units = self._trained()
        power = model.spectrum()[:, 0].cpu().double().numpy() * units.scale**2
        mean = model.coefficients()[0, 0].item() * units.scale + units.offset
        return np.r_[mean**2, power[1:]]

    def plot_map(self, ax: "Axes | None" = None, *, label: str = "value") -> "Axes":
        """Draw the field, with `label` on its colour bar."""
        lat, lon, values = self.predict_grid(min(1.0, 120 / (self.lmax + 1)))
        ax = ax or _new_axes(9, 4.2)
        limit = np.abs(values).max()
        signed = min(-values.min(), values.max()) > 0.2 * limit
        colours: Any = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if signed else {}
        mesh = ax.pcolormesh(lon, lat, values, rasterized=True, **colours)
        ax.figure.colorbar(mesh, ax=ax, label=label, shrink=0.8)
        ax.set(xlabel="longitude (degrees)", ylabel="latitude (degrees)", aspect="equal")
        ax.set(title=f"lmax = {self.lmax}", xticks=range(-180, 181, 60), yticks=range(-90, 91, 30))
        return ax

    def plot_spectrum(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the power in each degree from 1 up."""
        power = self.spectrum()
        ax = ax or _new_axes(6, 4.2)
        ax.semilogy(range(1, len(power)), power[1:], ".-")
        ax.set(xlabel="degree", ylabel="power (squared units)", title="power spectrum")
        ax.grid(alpha=0.3)
        return ax

    def save(self, path: files.PathLike) -> None:
        """Write the field to a safetensors file, atomically."""
        self._file_writer(path)()

    @classmethod
    def load(cls, path: files.PathLike, *, device: torch.device | str | None = None) -> Self:
        """Read what `save` wrote. No code from the file is run."""
        return read_file(cls._KIND, path, cls, device)

    def extra_repr(self) -> str:
        units = self._units
        return f"lmax={self.lmax}, weights=(k+1)^-{units.decay:g}, epochs={units.epochs}"

    def _trained(self) -> tuple[TKernelSGD, _FieldState]:
        with self._module_state.state_lock():
            if self.model.samples_seen == 0:
                raise ValueError("The field has seen no data. Call fit() or update() first.")
            return self.model, self._units

    def _repr_html_(self) -> str:
        return html_table("SphereField", {"settings": self.extra_repr()} | summary(self.model))

    def _description(self) -> dict[str, Any]:
        return {"lmax": self._asked}

    def _pickled(self) -> tuple[dict[str, Any], _FieldState]:
        return self._description(), self._units

    def _state(self) -> _FieldState:
        return self._units

    def _restore(self, state: _FieldState, *, assign: bool) -> None:
        if not all(map(math.isfinite, vars(state).values())) or state.weight_scale <= 0:
            raise damaged("the field's units are impossible")
        lmax = state.fixed_degree - 1 if state.fixed_degree else None
        if self._asked not in (None, lmax):
            raise CheckpointError(
                f"The saved field does not have lmax={self._asked}. Load it into SphereField()."
            )
        self.model, self._units = new_model(lmax, state.decay, self._like), state

    def _unpickle(self, state: _FieldState, **arguments: Any) -> None:
        self._asked = arguments["lmax"]
        self._units = state
        self._engine = Component(self._module_state)


def _new_axes(width: float, height: float) -> "Axes":
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(width, height), layout="constrained")[1]

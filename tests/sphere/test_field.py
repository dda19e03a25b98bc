import copy

import numpy as np
import pandas as pd
import pyshtools
import pytest
import torch
from helpers import close, fingerprint
from matplotlib.figure import Figure

from tkernel_torch.sphere import SphereField

_random = np.random.default_rng(0)
COEFFICIENTS = np.tril(_random.normal(size=(2, 13, 13))) / np.arange(1, 14)[:, None] ** 1.5
COEFFICIENTS[1, :, 0] = 0
TRUTH = pyshtools.SHCoeffs.from_array(COEFFICIENTS)


def scattered(n, seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, n))), rng.uniform(-180, 180, n)
    return {
        "lat": lat,
        "lon": lon,
        "values": TRUTH.expand(lat=lat, lon=lon) + noise * rng.normal(size=n),
    }


def part(data, rows):
    return {name: column[rows] for name, column in data.items()}


def fit(data, lmax=None, **settings):
    return SphereField(lmax, **settings).fit(**data, progress=False)


def error(field):
    test = scattered(2000, seed=9)
    return np.sqrt(np.mean((field.predict(lat=test["lat"], lon=test["lon"]) - test["values"]) ** 2))


def test_coefficients_are_those_of_pyshtools(device):
    field = fit(scattered(5000), 12, device=device)
    close(field.coefficients(), COEFFICIENTS, 1e-3)
    close(field.spectrum(), TRUTH.spectrum(), 1e-3)
    lat, lon, values = field.predict_grid(30)
    lon, lat = np.meshgrid(lon, lat)
    close(
        values, pyshtools.SHCoeffs.from_array(field.coefficients()).expand(lat=lat, lon=lon), 1e-5
    )


@pytest.mark.parametrize(
    ("n", "noise", "most"), [(5, 0, 3), (600, 0, 0.06), (4000, 0, 0.01), (4000, 0.5, 0.14)]
)
def test_no_settings_are_needed(n, noise, most):
    assert error(fit(scattered(n, noise=noise))) < most


@pytest.mark.parametrize(("offset", "scale"), [(101_325, 1e-3), (0, 1e-50), (-5, 0)])
def test_values_keep_their_own_units(offset, scale):
    data = scattered(3000)
    field = fit(data | {"values": offset + scale * data["values"]}, 12)
    close(
        (field.predict(lat=data["lat"], lon=data["lon"]) - offset) / (scale or 1),
        data["values"] * bool(scale),
        0.01,
    )


def test_pandas_tensors_and_both_longitude_conventions():
    data = scattered(3000)
    frame = pd.DataFrame(data, index=range(3000, 0, -1))
    field = fit(
        {"lat": frame.lat, "lon": frame.lon % 360, "values": torch.tensor(data["values"])}, 12
    )
    close(field.coefficients(), fit(data, 12).coefficients(), 1e-5)
    assert isinstance(field.predict(lat=1, lon=2), float)
    assert field.predict(lat=torch.zeros(4, 1), lon=torch.zeros(5)).shape == (4, 5)
    close(field.predict(lat=90, lon=[0, 77, -180]), [float(TRUTH.expand(lat=90, lon=0))] * 3, 0.01)


def test_a_grid_in_row_order_fits_as_well_as_a_shuffled_one():
    lat, lon = np.arange(0, 180, 3) - 88.5, np.arange(0, 360, 3) + 0.5
    lons, lats = np.meshgrid(lon, lat)
    values = TRUTH.expand(lat=lats, lon=lons)
    rows = {"lat": lats.ravel(), "lon": lons.ravel(), "values": values.ravel()}
    ordered = error(fit(rows, 9))
    assert ordered == pytest.approx(error(fit(part(rows, _random.permutation(7200)), 9)), abs=1e-3)
    assert ordered == error(fit({"lat": lat, "lon": lon, "values": values}, 9))


@pytest.mark.parametrize("lmax", [pytest.param(None, marks=pytest.mark.slow), 30])
def test_an_empty_hemisphere_stays_within_the_datas_range(lmax):
    data = scattered(4000, noise=0.05)
    data = part(data, data["lat"] > 0)
    values = fit(data, lmax).predict_grid(3)[2]
    assert np.abs(values - data["values"].mean()).max() < np.ptp(data["values"])


def test_weights_of_any_size_favour_the_good_points():
    data, noise = scattered(6000), np.where(np.arange(6000) % 3, 3.0, 0.03)
    data["values"] += noise * np.random.default_rng(1).normal(size=6000)
    assert error(fit(data | {"weight": noise**-2}, 12)) < 0.2 * error(fit(data, 12))


@pytest.mark.parametrize("lmax", [None, 12])
def test_a_stream_does_not_depend_on_its_cuts_and_resumes_from_a_file(tmp_path, lmax):
    data = scattered(3000)
    whole = SphereField(lmax, dtype=torch.float64).update(**data)
    cut = (
        SphereField(lmax, dtype=torch.float64)
        .update(**part(data, 0))
        .update(**part(data, slice(1, 50)))
    )
    cut.save(tmp_path / "field")
    cut = SphereField.load(tmp_path / "field").update(**part(data, slice(50, None)))
    close(cut.coefficients(), whole.coefficients())
    assert error(whole) < 0.15


def test_a_fitted_field_copies_and_goes_on(tmp_path):
    field, other = fit(scattered(300)), SphereField()
    other.load_state_dict(field.state_dict())
    for twin in (other, copy.deepcopy(field)):
        close(
            twin.update(**scattered(50, 3)).coefficients(),
            copy.deepcopy(field).update(**scattered(50, 3)).coefficients(),
            0,
        )
    with pytest.raises(ValueError, match="lmax=1"):
        SphereField(1).load_state_dict(field.state_dict())


def test_plots_show_the_field():
    field, (left, right) = fit(scattered(3000), 12), Figure().subplots(1, 2)
    close(field.plot_map(left).collections[0].get_array().data, field.predict_grid()[2])
    close(field.plot_spectrum(right).lines[0].get_ydata(), field.spectrum()[1:])


def test_bad_input():
    data = scattered(200)
    field = fit(data, 3)
    before = fingerprint(field)
    for change, message in [
        ({"lat": data["lon"], "lon": data["lat"]}, "swapped"),
        ({"values": data["values"][1:]}, "one value per point"),
        ({"lon": data["lon"][1:]}, "one of each per point"),
        ({"values": np.r_[data["values"][1:], np.nan]}, "Row 199 of values"),
        ({"values": np.ma.masked_less(data["values"], 0)}, "masked"),
        ({"weight": -np.ones(200)}, "negative"),
        ({"weight": np.ones(3)}, "one weight per value"),
    ]:
        for call in (field.fit, field.update):
            with pytest.raises(ValueError, match=message):
                call(**data | change)
    assert fingerprint(field) == before
    with pytest.raises(ValueError, match="lmax=1800 at most"):
        SphereField(100_000)
    with pytest.raises(ValueError, match="no data"):
        SphereField().predict(lat=0, lon=0)
    with pytest.raises(ValueError, match="TB"):
        field.predict_grid(0.001)
    with pytest.raises(ValueError, match="radians"):
        field.update(**data | {"lat": np.radians(data["lat"]), "lon": np.radians(data["lon"])})


def stations(count=3000):
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
    return (
        lat,
        lon,
        280 + np.sin(np.radians(lat)) * np.cos(np.radians(lon - 20)) ** 2 * (90 - abs(lat)) / 90,
    )


@pytest.mark.parametrize("fill", [-9999.0, 1e30])
@pytest.mark.parametrize("every", [3, 500])
def test_fill_values_are_passed_over(fill, every):
    lat, lon, values = stations()
    good = np.arange(3000) % every > 0
    dirty = {"lat": lat, "lon": lon, "values": np.where(good, values, fill)}
    clean = {name: column[good] for name, column in dirty.items()}
    for learn in SphereField.fit, SphereField.update:
        found, wanted = (learn(SphereField(4), **data) for data in (dirty, clean))
        found.update(lat=[0], lon=[0], values=[fill])
        close(found.coefficients(), wanted.coefficients(), 0)


def test_a_sharp_peak_is_no_outlier():
    lat, lon, _ = stations()
    field = SphereField(4).update(lat=lat, lon=lon, values=np.exp(-(((lat - 90) / 6) ** 2)))
    assert field.model.samples_seen == 3000


@pytest.mark.parametrize("unit", [1e-4, 25])
def test_update_takes_weights_as_ratios_whatever_the_cuts(unit):
    lat, lon, values = stations()
    weight, fields = 1 + np.arange(3000) % 3, [SphereField(6), SphereField(6)]
    fields[0].update(lat=lat, lon=lon, values=values, weight=weight)
    for i in np.array_split(np.arange(3000), 7):
        fields[1].update(lat=lat[i], lon=lon[i], values=values[i], weight=unit * weight[i])
    close(*(field.coefficients() for field in fields), 1e-5)
    assert np.std(fields[1].predict(lat=lat, lon=lon) - values) < 0.3 * np.std(values)


def test_a_labelled_grid_is_read_by_its_dimensions():
    import xarray

    axes = {"lat": np.linspace(-80, 80, 20), "lon": np.arange(20) * 18.0}
    grid = xarray.DataArray(np.add.outer(axes["lat"], 0 * axes["lon"]), axes).T
    for lat, lon in (grid.lat, grid.lon), axes.values():
        field = SphereField(3).fit(lat=lat, lon=lon, values=grid, progress=False)
        assert abs(field.predict(lat=40, lon=10) - 40) < 3
    assert field.predict(lat=grid.lat, lon=grid.lon).shape == (20, 20)


@pytest.mark.parametrize("batch", [1, 10, 500])
def test_a_lasting_jump_is_learned_and_a_run_of_fill_values_is_not(batch):
    lat, lon, _ = stations()
    values = np.sin(np.radians(lat)) + 100 * (np.arange(3000) >= 1500)
    values[1000:1500] = -9999
    field = SphereField(4).fit(lat=lat[:1000], lon=lon[:1000], values=values[:1000], progress=False)
    before = field.model.samples_seen
    for rows in np.arange(1000, 3000).reshape(-1, batch):
        field.update(lat=lat[rows], lon=lon[rows], values=values[rows])
    assert 1450 < field.model.samples_seen - before <= 1500


def test_a_fill_value_on_a_field_of_two_levels():
    lat, lon, _ = stations()
    values = np.where(np.arange(3000) % 50, lat > 0, -9999.0)
    field = SphereField(6).fit(lat=lat, lon=lon, values=values, progress=False)
    close(field.predict(lat=[60, -60], lon=0), np.array([1.0, 0.0]), 0.15)

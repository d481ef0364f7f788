import copy
import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.convolution import Kernel2D, convolve
from astropy.modeling import fitting, models
from astropy.table import MaskedColumn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RectBivariateSpline, RegularGridInterpolator

from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.model import EPSFGrid

Y, X = np.mgrid[15:24, 36:46].astype(float)
TRUTH = (900, 40.3, 18.8)


def gaussian(sigma, oversampling=4, radius=4):
    """A table of unit total flux."""
    n = radius * oversampling
    dy, dx = np.mgrid[-n : n + 1, -n : n + 1] / oversampling
    return np.exp(-(dx**2 + dy**2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


def star(epsf, parameters):
    model = epsf.copy()
    model.parameters = parameters
    return model


@given(
    st.tuples(st.integers(4, 12), st.integers(4, 12)),
    st.integers(1, 5),
    st.floats(-20, 120),
    st.floats(-20, 120),
)
def test_values_are_bicubic_within_tables_and_bilinear_between(shape, oversampling, x_0, y_0):
    rng = np.random.default_rng(0)
    data, nodes = rng.random((2, 3, *shape)), ([10, 90], [0, 30, 100])
    epsf = EPSFGrid(
        data,
        y_fiducials=nodes[0],
        x_fiducials=nodes[1],
        oversampling=oversampling,
        normalization="unknown",
        flux=3,
        x_0=x_0,
        y_0=y_0,
    )
    table = RegularGridInterpolator(nodes, data)([np.clip(y_0, 10, 90), np.clip(x_0, 0, 100)])[0]
    rows, columns = ((np.arange(n) - (n - 1) / 2) / oversampling for n in shape)
    dy, dx = (rng.uniform(axis[0], axis[-1], 20) for axis in (rows, columns))
    expected = 3 * RectBivariateSpline(rows, columns, table).ev(dy, dx)
    assert_allclose(epsf(x_0 + dx, y_0 + dy), expected, atol=1e-11)
    assert_allclose(epsf.local_table(x_0, y_0), table, atol=1e-14)


def test_inputs_of_any_shape_and_type(epsf):
    model = star(epsf, TRUTH)
    image = model(X, Y)
    assert model(40, 19) == image[4, 4]
    assert_array_equal(model(X[:1].astype(">i2"), Y[:, :1].astype("f4")), image)
    assert_array_equal(model(X[None], Y[None]), image[None])
    assert model(np.empty(0), np.empty(0)).shape == (0,)
    assert_array_equal(model([np.nan, 1e300, 44.4], [19, 19, 19]), [np.nan, 0, 0])


def test_a_model_set_gives_a_star_for_each_member():
    table = gaussian(0.6)
    pair = EPSFGrid(table, flux=[1, 2], x_0=[40, 41], y_0=[18, 19], n_models=2)
    second = EPSFGrid(table, flux=2, x_0=41, y_0=19)
    assert_array_equal(pair(X, Y, model_set_axis=False)[1], second(X, Y))


def test_derivatives_include_the_change_of_the_local_epsf(epsf):
    for derivative, step in zip(epsf.fit_deriv(X, Y, *TRUTH), 1e-6 * np.eye(3), strict=True):
        change = epsf.evaluate(X, Y, *(TRUTH + step)) - epsf.evaluate(X, Y, *(TRUTH - step))
        assert_allclose(derivative, change / 2e-6, atol=1e-5)


def test_the_bounding_box_holds_the_whole_star(epsf):
    model = star(epsf, TRUTH)
    assert_allclose(model.bounding_box.bounding_box(), [(15.175, 22.425), (36.175, 44.425)])
    y, x = np.mgrid[:50, :80]
    assert_allclose(model.render(np.zeros((50, 80))), model(x, y), atol=1e-12)
    assert epsf.radius == 3.5


@pytest.mark.parametrize(
    "fitter", ["TRFLSQFitter", "LMLSQFitter", "DogBoxLSQFitter", "LevMarLSQFitter"]
)
def test_astropy_fitters_find_the_star(epsf, fitter):
    start = star(epsf, (600, 41, 18.2))
    weights = np.linspace(1, 2, X.size).reshape(X.shape)
    fit = getattr(fitting, fitter)()(start, X, Y, epsf.evaluate(X, Y, *TRUTH), weights=weights)
    assert_allclose(fit.parameters, TRUTH, rtol=1e-7)
    assert_array_equal(start.parameters, (600, 41, 18.2))


def test_a_compound_of_two_stars_and_a_sky_is_fitted(epsf):
    other = (400, 42.4, 20.1)
    image = epsf.evaluate(X, Y, *TRUTH) + epsf.evaluate(X, Y, *other) + 7
    start = star(epsf, (700, 40, 19)) + star(epsf, (500, 42, 20)) + models.Const2D(0)
    fit = fitting.TRFLSQFitter()(start, X, Y, image)
    assert_allclose(fit.parameters, [*TRUTH, *other, 7], rtol=1e-6)
    assert fit[1].data is epsf.data


@pytest.mark.parametrize(
    "duplicate",
    [EPSFGrid.copy, EPSFGrid.deepcopy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))],
)
def test_constraints_survive_a_copy_and_hold_in_a_fit(epsf, duplicate):
    start = star(epsf, (600, 40.1, 18.5))
    start.x_0.fixed, start.y_0.bounds = True, (18, 18.6)
    fit = fitting.TRFLSQFitter()(duplicate(start), X, Y, epsf.evaluate(X, Y, *TRUTH))
    assert fit.x_0 == 40.1
    assert fit.y_0.value == pytest.approx(18.6)
    assert not fit.data.flags.writeable


def test_copies_share_the_tables_and_nothing_else(epsf):
    other = epsf.copy()
    other.x_0, other.flux.fixed = 3, True
    other.meta["sky"][0] = 0
    assert (epsf.x_0, epsf.flux.fixed, epsf.meta) == (0, False, {"sky": [4, 7]})
    assert other.data is epsf.data
    with pytest.raises(ValueError, match="read-only"):
        other.data[0, 0, 0, 0] = 1


def test_the_given_array_is_neither_kept_nor_locked():
    table, nodes = gaussian(0.6), np.array([5.0])
    epsf = EPSFGrid(table, x_fiducials=nodes)
    table[:] = nodes[:] = 0
    assert epsf.data.max() > 0
    assert epsf.x_fiducials == 5


@pytest.mark.parametrize("pixel", [1, u.pix])
def test_units_pass_through_a_fit(pixel):
    def model(flux, x, y):
        return EPSFGrid(gaussian(0.6), flux=flux, x_0=x * pixel, y_0=y * pixel)

    truth = model(900 * u.mJy, 40.3, 18.8)
    image = truth(X * pixel, Y * pixel, with_bounding_box=True, fill_value=0)
    assert image.unit == u.mJy
    fit = fitting.TRFLSQFitter()(model(0.5 * u.Jy, 40, 19), X * pixel, Y * pixel, image)
    assert u.allclose(fit.flux.quantity, 900 * u.mJy)
    assert fit.x_0.value == pytest.approx(40.3)


def test_positions_in_other_units_are_refused(epsf):
    with pytest.raises(u.UnitsError):
        epsf(1 * u.arcsec, 1 * u.arcsec)


@pytest.mark.parametrize("oversampling", [2, 3, 4, 5])
def test_a_table_that_sums_to_one_is_warned_of(oversampling):
    table = gaussian(0.6, oversampling)
    with pytest.warns(EPSFWarning, match=rf"normalization.*multiply.* = {oversampling**2}"):
        epsf = EPSFGrid(table / table.sum(), oversampling=oversampling)
    assert epsf.data.sum() == pytest.approx(1)


@pytest.mark.parametrize("peak", [1, 5000, 0, -0.4])
def test_a_table_scaled_to_its_peak_is_warned_of(peak):
    table = gaussian(0.6)
    with pytest.warns(EPSFWarning, match="whole pixel"):
        EPSFGrid(peak * table / table.max())


@pytest.mark.parametrize("oversampling", [1, 2, 3, 4])
@pytest.mark.parametrize("sigma", [0.5, 2, 6])
def test_sound_normalizations_pass_however_broad_the_epsf(sigma, oversampling, recwarn):
    table = gaussian(sigma, oversampling, radius=15)
    central = table[::oversampling, ::oversampling][13:18, 13:18].sum()
    EPSFGrid(table, oversampling=oversampling)
    EPSFGrid(table / central, oversampling=oversampling)
    assert not recwarn.list


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((9, 8, 8)), {}, "must have the shape"),
        (np.ones((3, 8)), {}, "at least 4x4"),
        (np.full((8, 8), np.nan), {}, "must be finite"),
        (np.ma.masked_equal(np.eye(8), 1), {}, "8 values"),
        (np.ones((8, 8), complex), {}, "real numbers"),
        ([[1, 2], [3]], {}, "array of numbers"),
        (np.ones((1, 2, 8, 8)), {}, "x_fiducials is needed"),
        (np.ones((2, 1, 8, 8)), {"x_fiducials": [0, 1]}, "x_fiducials has shape"),
        (np.ones((2, 1, 8, 8)), {"y_fiducials": [1, 1]}, "increasing"),
        (np.ones((8, 8)), {"x_fiducials": "left"}, "must be numbers"),
        (np.ones((8, 8)), {"oversampling": 2.5}, "oversampling"),
        (np.ones((8, 8)), {"oversampling": 1000}, "oversampling"),
        (np.ones((8, 8)), {"normalization": "peak"}, "normalization"),
        (np.broadcast_to(1.0, (65, 1, 8, 8)), {}, "from 1 to 64 fiducials"),
        (np.broadcast_to(1.0, (4, 10**6)), {}, "too large"),
        (np.broadcast_to(1.0, (60, 60, 4000, 4000)), {}, "too large"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        EPSFGrid(data, **options)


@pytest.mark.parametrize("factor", [1, 2, 3, 7])
def test_a_kernel_samples_the_epsf_at_any_oversampling(factor):
    kernel = EPSFGrid(gaussian(1.0, 5, radius=5), oversampling=5).to_kernel(0, 0, factor)
    assert isinstance(kernel, Kernel2D)
    assert_allclose(kernel.array * factor**2, gaussian(1.0, factor, radius=5), atol=1e-5)
    assert kernel.array.sum() == pytest.approx(1, abs=1e-4)


def test_convolving_a_point_with_the_kernel_gives_the_local_star(epsf):
    point = np.where((X == 40) & (Y == 19), 900.0, 0)
    image = convolve(point, epsf.to_kernel(40, 19), normalize_kernel=False)
    assert_allclose(image, epsf.evaluate(X, Y, 900, 40, 19), atol=1e-9)


@pytest.mark.parametrize("arguments", [(np.nan, 0), ([1, 2], 0), ("1", 0), (0, 0, 1.5), (0, 0, 0)])
def test_a_kernel_needs_a_place_and_a_whole_oversampling(epsf, arguments):
    with pytest.raises(InputError, match="must be"):
        epsf.to_kernel(*arguments)


def test_printing_describes_the_grid(epsf):
    assert "shape=(2, 3, 29, 33), oversampling=4" in repr(epsf)
    assert "Fiducials in x: [0.0, 25.0, 79.0]" in str(epsf)


def test_the_total_flux_is_the_integral_at_each_place():
    dy, dx = np.mgrid[-24:25, -20:21] / 4
    totals = np.array([[1.0, 1.1, 1.4], [1.2, 1.0, 1.3]])
    tables = totals[..., None, None] * np.exp(-(dx**2 + dy**2)) / np.pi
    epsf = EPSFGrid(tables, x_fiducials=[0, 10, 30], y_fiducials=[0, 8])
    x, y = [5, 30, 99, np.nan] * u.pix, [[0], [4]]
    expected = [[1.05, 1.4, 1.4, np.nan], [1.075, 1.35, 1.35, np.nan]]
    assert_allclose(epsf.total_flux(x, y), expected)
    assert np.isnan(EPSFGrid(tables[0, 0]).total_flux(np.nan, 0))
    assert_allclose(epsf.total_flux(MaskedColumn([5, 30], mask=[0, 1]), 0), [1.05, np.nan])
    for bad in ([1, 2, 3], "here", 1 * u.deg, MaskedColumn([1], unit="deg")):
        with pytest.raises(InputError, match="x and y must be pixels"):
            epsf.total_flux(bad, [1, 2])

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import Fittable2DModel
from astropy.nddata import NDData
from astropy.table import QTable
from astropy.utils import minversion
from numpy.testing import assert_allclose, assert_array_equal
from photutils.datasets import make_model_image
from photutils.detection import DAOStarFinder
from photutils.psf import (
    CircularGaussianPRF,
    GriddedPSFModel,
    ImagePSF,
    IterativePSFPhotometry,
    PSFPhotometry,
    SourceGrouper,
)

from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.model import EPSFGrid

SHAPE = (50, 80)
Y, X = np.indices(SHAPE)
STARS = QTable(
    {
        "flux": [900.0, 700, 500, 800],
        "x_0": [10.3, 62.5, 65.1, 30.0],
        "y_0": [8.8, 35.2, 36.6, 40.5],
    }
)
STARTS = QTable({"x": STARS["x_0"] + 0.3, "y": STARS["y_0"] - 0.2})


def scene(epsf, stars=STARS):
    return sum(epsf.evaluate(X, Y, *row) for row in stars)


def assert_found(table, stars=STARS):
    for fitted, true in (("flux_fit", "flux"), ("x_fit", "x_0"), ("y_fit", "y_0")):
        assert_allclose(np.asarray(table[fitted]), stars[true], rtol=1e-6)


def assert_same_stars(first, second):
    for row in [*STARS, (1, -0.3, 49.2)]:
        assert_allclose(first.evaluate(X, Y, *row), second.evaluate(X, Y, *row), atol=1e-9)


def test_make_model_image_draws_whole_stars(epsf):
    assert_allclose(make_model_image(SHAPE, epsf, STARS), scene(epsf), atol=1e-12)


@pytest.mark.parametrize("unit", [1, u.electron])
def test_psf_photometry_fits_single_and_grouped_stars(epsf, unit):
    image = scene(epsf) * unit
    photometry = PSFPhotometry(epsf, 5, aperture_radius=3, grouper=SourceGrouper(6))
    table = photometry(image, error=np.ones(SHAPE) * unit, init_params=STARTS)
    assert list(table["group_size"]) == [1, 2, 2, 1]
    assert_found(table)
    assert_allclose(np.asarray(photometry.make_residual_image(image)), 0, atol=1e-3)
    assert_array_equal(epsf.parameters, [1, 0, 0])


def test_grouped_fits_of_a_second_epsf_do_not_use_the_first(epsf):
    other = EPSFGrid(epsf.data[1, 0].T)
    runs = [PSFPhotometry(e, 5, aperture_radius=3, grouper=SourceGrouper(6)) for e in (epsf, other)]
    # A group's model that is still alive is what photutils 3.0 would use again.
    alive = []
    for photometry, model in zip(runs, (epsf, other), strict=True):
        assert_found(photometry(scene(model), init_params=STARTS))
        alive += Fittable2DModel.__subclasses__()


def test_forced_photometry_keeps_the_positions(epsf):
    epsf.x_0.fixed = epsf.y_0.fixed = True
    # photutils 3.0 reports a fixed parameter of a grouped star wrongly, whatever the model.
    grouper = SourceGrouper(6) if minversion("photutils", "3.1") else None
    photometry = PSFPhotometry(epsf, 5, aperture_radius=3, grouper=grouper)
    table = photometry(scene(epsf), init_params=STARTS)
    assert_array_equal(table["x_fit"], STARTS["x"])


def test_position_bounds_of_one_star_do_not_reach_the_model(epsf):
    photometry = PSFPhotometry(epsf, 5, aperture_radius=3, xy_bounds=0.1)
    table = photometry(scene(epsf), init_params=STARTS[[0, 3]])
    assert_allclose(table["x_fit"], STARTS["x"][[0, 3]] - 0.1, atol=1e-6)
    assert epsf.x_0.bounds == (None, None)


def test_iterative_photometry_finds_a_hidden_companion(epsf):
    stars = QTable({"flux": [900.0, 300], "x_0": [30.2, 32.6], "y_0": [20.1, 21.4]})
    photometry = IterativePSFPhotometry(
        epsf,
        5,
        DAOStarFinder(30, 1.5),
        grouper=SourceGrouper(6),
        aperture_radius=3,
        mode="all",
        maxiters=2,
    )
    table = photometry(scene(epsf, stars), init_params=QTable({"x": [30], "y": [20]}))
    assert list(table["iter_detected"]) == [1, 2]
    assert_found(table, stars)


@pytest.mark.parametrize(("ny", "nx"), [(2, 3), (1, 3), (2, 1), (1, 1)])
def test_photutils_gives_the_same_stars_and_hands_them_back(epsf, ny, nx):
    grid = EPSFGrid(
        epsf.data[:ny, :nx],
        x_fiducials=epsf.x_fiducials[:nx],
        y_fiducials=epsf.y_fiducials[:ny],
        meta={"filter": "V"},
        flux=5 * u.Jy,
        y_0=7,
        fixed={"x_0": True},
        bounds={"y_0": (6, 8)},
    )
    model = grid.to_photutils()
    assert type(model) is (ImagePSF if nx == ny == 1 else GriddedPSFModel)
    assert_same_stars(model, grid)
    back = EPSFGrid.from_photutils(model)
    assert_same_stars(back, grid)
    assert (back.meta, back.normalization) == ({"filter": "V"}, "5x5")
    assert (back.flux.quantity, back.y_0, back.x_0.fixed) == (5 * u.Jy, 7, True)
    assert back.y_0.bounds == (6, 8)


def test_planes_in_any_order_land_on_their_fiducials(epsf):
    order = [(1, 2), (0, 0), (1, 0), (0, 2), (0, 1), (1, 1)]
    positions = [(epsf.x_fiducials[i], epsf.y_fiducials[j]) for j, i in order]
    planes = np.array([epsf.data[index] for index in order])
    model = GriddedPSFModel(NDData(planes, meta={"grid_xypos": positions, "oversampling": 4}))
    grid = EPSFGrid.from_photutils(model)
    assert_array_equal(grid.data, epsf.data)
    assert grid.normalization == "unknown"


@pytest.mark.parametrize(
    ("origin", "tolerance"), [((14, 15), 1e-5), ((17.5, 12), 1e-5), ((15.3, 14.4), 1e-4)]
)
def test_an_image_psf_keeps_its_origin(epsf, origin, tolerance):
    model = ImagePSF(epsf.data[1, 0], oversampling=4, origin=origin, x_0=20.2, y_0=10.7)
    assert_allclose(EPSFGrid.from_photutils(model)(X, Y), model(X, Y), atol=tolerance)


def test_an_image_psf_that_sums_to_one_is_warned_of(epsf):
    table = epsf.data[0, 0] / epsf.data[0, 0].sum()
    with pytest.warns(EPSFWarning, match="multiply it by"):
        EPSFGrid.from_photutils(ImagePSF(table, oversampling=4))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (CircularGaussianPRF(), "not CircularGaussianPRF"),
        (ImagePSF(np.ones((9, 9)), oversampling=(2, 4)), "not 4 and 2"),
        (ImagePSF(np.ones((9, 9)), origin=(1e9, 4)), "outside its table"),
    ],
)
def test_models_that_cannot_be_converted_are_refused(model, message):
    with pytest.raises(InputError, match=message):
        EPSFGrid.from_photutils(model)

import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal
from photutils.aperture import ApertureStats, CircularAperture, aperture_photometry
from photutils.detection import DAOStarFinder, IRAFStarFinder, find_peaks
from photutils.psf import CircularGaussianPRF, PSFPhotometry
from photutils.segmentation import SourceCatalog, detect_sources

from epsfastrom.exceptions import InputError
from epsfastrom.finding.columns import starting_positions

IMAGE = CircularGaussianPRF(flux=900, x_0=20, y_0=9, fwhm=2.5)(*np.indices((20, 30))[::-1])
APERTURE = CircularAperture([(20, 9)], 3)


@pytest.mark.parametrize(
    "find",
    [
        lambda: DAOStarFinder(10, 2.5)(IMAGE),
        lambda: IRAFStarFinder(10, 2.5)(IMAGE),
        lambda: find_peaks(IMAGE, 10),
        lambda: SourceCatalog(IMAGE, detect_sources(IMAGE, 10, 3)),
        lambda: ApertureStats(IMAGE, APERTURE),
        lambda: aperture_photometry(IMAGE, APERTURE),
    ],
)
def test_photutils_catalogues_are_taken_as_they_are(find):
    x, y, ids = starting_positions(find(), "sources")
    assert_allclose([x, y], [[20], [9]], atol=0.01)
    assert list(ids) == [1]


@pytest.mark.parametrize("first", range(6))
def test_precedence_is_that_of_photutils(first):
    suffixes = ["_init", "", "_0", "_centroid", "_peak", "_fit"][first:]
    table = Table(
        {a + s: [9 + k / 10] for k, s in reversed(list(enumerate(suffixes))) for a in "xy"}
    )
    fit = PSFPhotometry(CircularGaussianPRF(), 5, aperture_radius=3)(IMAGE + 1, init_params=table)
    assert starting_positions(table, "sources")[0] == fit["x_init"] == 9


@pytest.mark.parametrize(
    "table",
    [
        Table({"x": MaskedColumn([1, 7], mask=[0, 1]), "y": np.array([3, 4], ">f4")}),
        QTable({"x": Masked([1, 7] * u.pix, mask=[0, 1]), "y": [3, 4] * u.pix}),
        {"X_Centroid": [1, None], "Y_Centroid": [3, 4]},
        np.array([(1, 3), (np.nan, 4)], dtype=[("x", float), ("y", int)]),
    ],
)
def test_positions_become_plain_floats(table):
    x, y, ids = starting_positions(table, "sources")
    assert_array_equal([x, y], [[1, np.nan], [3, 4]])
    assert (type(x), x.dtype, y.dtype, ids) == (np.ndarray, float, float, None)


def test_the_table_is_not_shared():
    table = Table({"id": [5], "x": [1.0], "y": [2.0]})
    for column in starting_positions(table, "sources"):
        column[:] = 0
    assert tuple(table[0]) == (5, 1, 2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (Table({"ra": [1], "x": [2]}), "sources has no pair.*columns are ra, x"),
        (QTable({"x": [1] * u.deg, "y": [1] * u.deg}), "column x of sources must be in pixels"),
        (Table({"x": ["a"], "y": [1]}), "must hold numbers"),
        (Table({"x": [[1, 2]], "y": [1]}), "one number per row"),
        (Table({"id": MaskedColumn([1], mask=[1]), "x": [1], "y": [1]}), "column id"),
        ({"x": [1, 2], "y": [1, 2, 3]}, "cannot be made into a table"),
        (np.ones((4, 2)), "must be a table with x and y columns, not ndarray"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(InputError, match=message):
        starting_positions(table, "sources")

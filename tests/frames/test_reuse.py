"""A solved distortion, applied to other exposures and carried through files."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from astropy.wcs import WCS
from scipy.spatial import KDTree

from epsfastrom import (
    BuildResult,
    Distortion,
    InputError,
    IterativeEPSFBuilder,
    StarFitter,
    measure_exposures,
    proper_motions,
    tie_to_reference,
)
from epsfastrom._utils.robust import robust_rms
from epsfastrom.datasets import simulate_exposures
from epsfastrom.diagnostics import plot_distortion
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.exposure.polynomial import PolynomialMap
from epsfastrom.frames import FrameTransform
from epsfastrom.frames.detector import ChipShifts

SIZE, CORNER = 160, 2.0
NOISE = {"gain": 7, "read_noise": 5}
RNG = np.random.default_rng(0)
STARS = Table(RNG.uniform(-45, SIZE + 45, (450, 2)), names=["x", "y"])
STARS["flux"] = 2000 * 3 ** RNG.random(len(STARS))
PROBES = RNG.uniform(0, SIZE - 1, (2, 500))


def observe(dithers, stars=STARS, **settings):
    settings = {"distortion": CORNER, "cosmic_rays": 0} | settings
    return simulate_exposures(stars=stars, shape=(SIZE, SIZE), dithers=dithers, **settings)


def measure(sim, images=None, **settings):
    return measure_exposures(sim.true_epsf(), images or sim.images, **NOISE, **settings)


def true_correction(x, y):
    """The simulator's radial cubic."""
    z = (x + 1j * y) - (center := (SIZE - 1) / 2 * (1 + 1j))
    return z * (1 + CORNER * np.abs(z) ** 2 / abs(center) ** 3)


def misfit(x, y, true):
    """The robust rms against true positions x + iy, after a shift, turn and scale."""
    design, found = np.c_[true**0, true], np.asarray(x) + 1j * np.asarray(y)
    return robust_rms((found - design @ np.linalg.lstsq(design, found, rcond=None)[0]).view(float))


def sky_misfit(x, y):
    """The same for a table in about the sky frame, of its isolated stars."""
    distance, star = KDTree(np.c_[STARS["x"], STARS["y"]]).query(np.c_[x, y], 2)
    rows = (distance[:, 0] < 3) & (distance[:, 1] > 7)
    return misfit(x[rows], y[rows], np.array(STARS["x"] + 1j * STARS["y"])[star[rows, 0]])


@pytest.fixture(scope="module")
def wide():
    dithers = [(0, 0), (40.5, 9), (-8, 35.5), (-30.5, -20.5), (15.3, -38.7)]
    return measure(observe(dithers, rotations=[0, 90, 0, 90, 0]))


@pytest.fixture(scope="module")
def close():
    sim = observe("2x2", seed=1)
    return sim, measure(sim)


def test_the_solution_is_the_true_one_and_is_saved(wide, close, tmp_path):
    assert misfit(*wide.distortion(*PROBES), true_correction(*PROBES)) < 0.003
    assert np.allclose(wide.distortion.inverse(*wide.distortion(*PROBES)), PROBES, atol=1e-6)
    wide.write(path := tmp_path / "result.fits")
    copies = Distortion.read(path), BuildResult.read(path).distortion
    for copy in (*copies, pickle.loads(pickle.dumps(wide.distortion))):
        assert np.array_equal(copy(*PROBES), wide.distortion(*PROBES))
    assert close[1].distortion is None
    close[1].write(path, overwrite=True)
    with pytest.raises(InputError, match=r"result\.fits: it holds no distortion"):
        Distortion.read(path)


def test_its_plot_has_the_true_arrows_and_flat_residuals(wide, close):
    pytest.importorskip("matplotlib")
    whole, _, *trends = plot_distortion(wide).axes
    arrows = whole.collections[0]
    places, shifts = arrows.X + 1j * arrows.Y, arrows.U + 1j * arrows.V
    moved = places + shifts
    assert np.abs(shifts).max() > 0.2 * CORNER
    assert misfit(moved.real, moved.imag, true_correction(places.real, places.imag)) < 0.02
    for ax in trends:
        low, high, _ = (
            np.concatenate([bars.get_ydata() for bars in ax.lines[1::2]]).reshape(-1, 3).T
        )
        assert np.abs((high + low) / (high - low)).max() < 4  # Each mean over its error.
    assert not plot_distortion(close[1]).axes[0].collections


def test_close_dithers_borrow_it(wide, close):
    sim, plain = close
    result = measure(sim, distortion=wide.distortion)
    assert sky_misfit(plain.catalog["x"], plain.catalog["y"]) > 0.1
    assert sky_misfit(result.catalog["x"], result.catalog["y"]) < 0.006
    assert result.distortion is wide.distortion
    assert "Frame:" in str(plain)
    assert "Frame:" not in str(result)


def test_it_replaces_the_headers_distortion_and_is_not_added_to_it(wide, close):
    sim = close[0]
    image = NDData(sim.images[0], wcs=sim.wcs(0))
    stars = StarFitter(sim.true_epsf(), **NOISE, distortion=wide.distortion)(image)
    assert sky_misfit(stars["x_corrected"], stars["y_corrected"]) < 0.008
    assert sky_misfit(*sim.wcs().wcs_world2pix(stars["ra"], stars["dec"], 0)) < 0.008


def test_a_subarray_needs_its_place(wide, close):
    sim = close[0]
    fitter = StarFitter(sim.true_epsf(), **NOISE, distortion=wide.distortion)
    part = sim.images[0][30:, 50:]
    stars = fitter(NDData(part, meta={"detector_offset": (50, 30)}))
    assert sky_misfit(stars["x_corrected"], stars["y_corrected"]) < 0.008
    with pytest.raises(InputError, match="its place among them is unknown"):
        fitter(part)
    with pytest.raises(InputError, match="reaches beyond"):
        fitter(NDData(part, meta={"detector_offset": (70, 30)}))
    with pytest.raises(InputError, match="distortion must be a Distortion, not str"):
        IterativeEPSFBuilder(distortion="STDGDC.fits")


def test_it_knows_its_detector(tmp_path):
    def taken_with(image, detector):
        return NDData(image, meta={"instrument": "NIRCAM", "detector": detector})

    sim = observe([(0, 0), (40.5, 9), (-8, 35.5)], rotations=[0, 90, 0])
    measure(sim, [taken_with(image, "NRCA1") for image in sim.images]).write(tmp_path / "a.fits")
    fitter = StarFitter(sim.true_epsf(), **NOISE, distortion=Distortion.read(tmp_path / "a.fits"))
    assert "x_corrected" in fitter(taken_with(sim.images[0], "NRCA1")).colnames
    with pytest.raises(InputError, match="from NIRCAM NRCA2, but the distortion is that of NIRCAM"):
        fitter(taken_with(sim.images[0], "NRCA2"))


def test_motions_are_measured_in_the_true_frame(wide, close, tmp_path):
    moved = STARS.copy()
    moved["x"][::9] += 0.5
    later = measure(observe("2x2", moved, rotations=70, seed=2))
    motions = proper_motions(
        [close[1], later, wide], [2020, 2021, 2020], distortion=wide.distortion
    )
    motions = motions[motions["id"] > 0]
    assert sky_misfit(motions["x"], motions["y"]) < 0.006
    assert np.median(motions["pm_x"][motions["pm_x"] > 0.3]) == pytest.approx(0.5, abs=0.005)


def test_reference_stars_fix_what_close_dithers_leave_free(close):
    sim, result = close
    ra, dec = sim.wcs().pixel_to_world_values(STARS["x"], STARS["y"])
    distortion = tie_to_reference(result, Table({"ra": ra, "dec": dec})).distortion
    assert misfit(*distortion(*PROBES), true_correction(*PROBES)) < 0.003


@pytest.mark.filterwarnings("ignore:Only 6 reference stars")
def test_a_result_of_the_first_release_takes_a_distortion():
    old = BuildResult.read(Path(__file__).parents[1] / "data" / "result_v1.fits.gz")
    geometry = next(filter(None, old.transforms)).geometry
    skew = np.array([[1.01, 0], [0, 0.99]])
    distortion = Distortion({None: FrameTransform.linear(geometry, skew)})
    plain, skewed = (proper_motions([old, old], [0, 1], distortion=d) for d in (None, distortion))
    for axis, factor in zip("xy", np.diag(skew), strict=True):
        assert np.polyfit(plain[axis], skewed[axis], 1)[0] == pytest.approx(factor, abs=1e-3)


@pytest.mark.filterwarnings("ignore:Only . reference stars")
@pytest.mark.parametrize("order", [1, -1])
def test_a_result_of_the_first_release_serves_beside_a_new_one(order):
    old = BuildResult.read(Path(__file__).parents[1] / "data" / "result_v1.fits.gz")
    stars = Table(old.catalog["x", "y", "flux"])
    sim = simulate_exposures(stars=stars, shape=(220, 220), dithers="2x2", cosmic_rays=0)
    motions = proper_motions([old, measure(sim)][::order], [0, 1])
    assert len(motions) == len(stars)
    assert np.all(np.hypot(motions["pm_x"], motions["pm_y"]) < 4 * motions["pm_x_err"])


def rippled(shape, offset=(0, 0), matrix=((1, 0.01), (0.02, 1))):
    """A chip with three waves of 0.03 px across it."""
    coefficients = np.zeros((2, 6 + 8 * 8))
    coefficients[0, 6 + 7], coefficients[1, 6 + 7 * 8 + 2] = 0.03, 0.03
    half = np.array(shape[::-1])[:, None] / 2
    shifts = ChipShifts(coefficients, half - 0.5, half, 1.0)
    return replace(FrameTransform.linear(Geometry(shape), matrix, offset), shifts=shifts)


def test_astropy_reads_the_wcs_to_the_stated_error(tmp_path):
    distortion = Distortion({None: rippled((SIZE, SIZE))})
    rough = observe(1, distortion=0).wcs(0)
    wcs, error = distortion.to_wcs(rough)
    saved = wcs.to_fits(relax=True)
    saved[0].data = np.zeros((SIZE, SIZE))
    saved.writeto(tmp_path / "wcs.fits")
    with fits.open(tmp_path / "wcs.fits") as hdus:
        read = WCS(hdus[0].header, hdus, fix=False)
    x, y = rough.wcs_world2pix(*read.all_pix2world(*PROBES, 0), 0)
    design, found = np.c_[np.ones(500), [1, 1j] @ np.array(distortion(*PROBES))], x + 1j * y
    left = np.abs(found - design @ np.linalg.lstsq(design, found, rcond=None)[0])
    assert 0.5 * error < left.max() < 1.1 * error < 0.002
    assert np.abs(found - [1, 1j] @ PROBES).max() < 2


def test_stdgdc_is_read_as_the_format_describes_it(tmp_path):
    """Two chips, one above the other, whose maps count from 1 and state no unit."""
    y, x = np.mgrid[1:81, 1:61].astype(float)
    true = x + 1e-4 * x * y + 0.05 * (x > 33), y + 7.5 * (y > 40) + 1e-3 * x
    header = fits.Header({"NDIM_XGC": 60, "NDIM_YGC": 80})
    maps = [fits.ImageHDU(np.rint(1e5 * axis).astype(np.int32)) for axis in true]
    fits.HDUList([fits.PrimaryHDU(header=header), *maps]).writeto(path := tmp_path / "gdc.fits")
    distortion = Distortion.read(path)
    assert distortion.chips == [1, 2]
    for chip, rows in ((1, np.s_[:40]), (2, np.s_[40:])):
        found = distortion(x[:40] - 1, y[:40] - 1, chip=chip)
        assert np.allclose(np.add(found, 1), np.array(true)[:, rows], atol=2e-5, rtol=0)
    with pytest.raises(InputError, match="choose one with chip="):
        distortion(1, 1)
    fits.HDUList([fits.PrimaryHDU(header=header), maps[0]]).writeto(path, overwrite=True)
    with pytest.raises(InputError, match=r"gdc\.fits: it lacks the two maps"):
        Distortion.read(path)


@pytest.mark.parametrize("numbers", [[None], [2, 3, 4], [1, 2, 3, 4]])
def test_stdgdc_is_written_both_ways(numbers, tmp_path):
    turn = np.array([[0, -1], [1, 0]])
    turns = [np.linalg.matrix_power(turn, k) * (1 + 0.2 * k) for k in range(4)]
    chips = {n: rippled((50, 60), m @ (5, 5), m) for n, m in zip(numbers, turns, strict=False)}
    distortion, points = Distortion(chips), PROBES * 49 / SIZE
    distortion.write(path := tmp_path / "gdc.fits")
    read = Distortion.read(path)
    for chip in numbers:
        assert np.allclose(read(*points, chip=chip), distortion(*points, chip=chip), 0, 1e-3)
    with fits.open(path) as hdus:
        assert all(len(hdu.header.tostring()) == 2880 for hdu in hdus)
        (u, v, _, x, y), header = (hdu.data for hdu in hdus[1:]), hdus[0].header
        valid = x > -2e4 + 1
        row, column = (np.rint(axis[valid]).astype(int).clip(1, None) - 1 for axis in (y, x))
        j, i = np.nonzero(valid)
        there = np.array([i + header["XGC_0"], j + header["YGC_0"]])
        assert np.quantile(np.abs([u[row, column], v[row, column]] - there), 0.95) < 0.8
    with pytest.raises(FileExistsError):
        distortion.write(path)


def test_stdgdc_brightens_the_stars_on_large_pixels(tmp_path):
    points = np.mgrid[:41, :41].reshape(2, -1) * 1.0
    wider = PolynomialMap.fit(points, points + [[1e-3], [0]] * (points[0] - 20) ** 2, (41, 41), 2)
    Distortion({None: FrameTransform(Geometry((41, 41)), wider)}).write(tmp_path / "gdc.fits")
    term = fits.getdata(tmp_path / "gdc.fits", 3)[7, [10, 20, 30]]
    assert term == pytest.approx(-2.5 * np.log10([0.98, 1, 1.02]), abs=1e-4)


@pytest.mark.filterwarnings("ignore:only .* stars:epsfastrom.EPSFWarning")
def test_it_places_chips_that_nothing_else_ties():
    sim = observe("2x2", distortion=0, rotations=0, scales=1)
    halves = [[image[:, :70], image[:, 90:]] for image in sim.images]
    plain = Geometry((SIZE, 70))
    chips = {n: FrameTransform.linear(plain, offset=(x, 0)) for n, x in ((1, 0), (2, 90))}
    builder = IterativeEPSFBuilder(**NOISE, prior=sim.true_epsf(grid_shape=(1, 1)))
    result = replace(builder, distortion=Distortion(chips)).build_mosaic(halves)
    assert np.allclose(result.transforms[1](35, 80), (125, 80), atol=0.01)
    assert not [note for note in result.notes if "cross" in note or "WCS" in note]


def test_the_chips_of_an_stdgdc_file_share_the_unit_of_area(tmp_path):
    plain = Geometry((40, 50))
    larger = FrameTransform.linear(plain, 1.02 * np.eye(2), (0, 60))
    Distortion({1: FrameTransform.linear(plain), 2: larger}).write(tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits", checksum=True) as hdus:
        assert "CHECKSUM" in hdus[0].header
        assert np.ptp(hdus["MGC"].data) == pytest.approx(2.5 * np.log10(1.02**2), abs=2e-4)


@pytest.mark.parametrize("shape", [(40, 50), (24, 30), (36, 40), (21, 27)], ids=str)
def test_hst1pass_finds_each_map_of_an_stdgdc_file(tmp_path, shape):
    """The last three shapes fill the blocks of the forward, the area and the inverse maps."""
    path = tmp_path / "gdc.fits"
    # Without the shift, rounding errors would decide the size of the inverse maps.
    Distortion({None: FrameTransform.linear(Geometry(shape), np.eye(2), (0.5, 0.5))}).write(path)
    content = path.read_bytes()
    block = 1
    with fits.open(path, checksum=True, do_not_scale_image_data=True) as hdus:
        hdus.verify("exception")
        assert any(hdu.size % 2880 == 0 for hdu in hdus[1:5]) == (shape != (40, 50))
        for hdu in hdus[1:]:
            # hst1pass counts one block for the header, and always a partly filled one for the data.
            start = 2880 * (block + 1)
            assert content[start : start + hdu.size] == hdu.data.tobytes()
            block += 2 + hdu.size // 2880
    assert Distortion.read(path)(7.0, 9.0) == pytest.approx((7.5, 9.5), abs=1e-4)

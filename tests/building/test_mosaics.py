"""Several chips, subarrays and mirrored frames in one build."""

import cmath
import math

import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.table import Table
from scipy.spatial import KDTree

from epsfastrom import (
    BuildResult,
    EPSFWarning,
    InputError,
    IterativeEPSFBuilder,
    measure_exposures,
    score_dithers,
)
from epsfastrom._utils.robust import robust_rms
from epsfastrom.datasets import simulate_exposures

pytestmark = pytest.mark.slow

SIZE = 150
NOISE = {"gain": 7, "read_noise": 5}
SHIFTS = np.array([0, 40.3 + 6.6j, -37.6 - 9.3j, 12.8 + 21.1j, 55.5 - 19.8j])
TURNS = np.array([0, 0, 0, 0, 50])
CLOSE = SHIFTS / 15


def field(n=700):
    rng = np.random.default_rng(0)
    x, y = rng.uniform((-50, -30), (290, 180), (n, 2)).T
    return Table({"x": x, "y": y, "flux": 700 * 10 ** rng.random(n)})


def chip(stars, shifts, place=0, pixel=1, turns=0, **settings):
    """A chip whose centre lies at ``place``, and whose columns are ``pixel`` apart."""
    offsets = -(shifts * np.exp(1j * np.radians(turns)) + place) / pixel
    return simulate_exposures(
        stars=stars,
        shape=(SIZE, SIZE),
        dithers=np.c_[offsets.real, offsets.imag],
        rotations=turns - math.degrees(cmath.phase(pixel)),
        scales=1 / abs(pixel),
        **settings,
    )


def against_sky(catalog, stars, guess):
    """The rows of isolated stars, their errors after a similarity, and those stars' fluxes."""
    true, found = np.array(stars["x"] + 1j * stars["y"]), np.array(catalog["x"] + 1j * catalog["y"])
    tree = KDTree(np.c_[stars["x"], stars["y"]])
    distance, star = tree.query(np.c_[guess(found).real, guess(found).imag], 2)
    rows = (distance[:, 0] < 1) & (distance[:, 1] > 5)
    design = np.c_[true**0, true][star[rows, 0]]
    error = found[rows] - design @ np.linalg.lstsq(design, found[rows], rcond=None)[0]
    return catalog[rows], np.array([error.real, error.imag]), star[rows, 0]


@pytest.fixture(scope="module")
def wfpc2():
    """A PC, turned by a right angle, beside a WF."""
    stars = field()
    sims = (
        chip(stars, SHIFTS, 115, 0.457j, TURNS, psf="pc", seed=1),
        chip(stars, SHIFTS, 0, 1, TURNS),
    )
    exposures = list(zip(*(sim.images for sim in sims), strict=True))
    return stars, sims, IterativeEPSFBuilder(**NOISE).build_mosaic(exposures)


def test_chips_of_two_scales_give_one_true_catalogue(wfpc2):
    stars, sims, result = wfpc2
    assert [t.scale for t in result.transforms[:2]] == pytest.approx([0.457, 1], rel=1e-3)
    center = 74.5 * (1 + 1j)
    rows, error, star = against_sky(
        result.catalog, stars, lambda z: 1j * (z - 0.457 * center) + center + 115
    )
    points = np.c_[stars["x"], stars["y"]]
    alone = KDTree(points).query(points, 2)[0][:, 1] > 6
    places = np.array([sim.positions(k) for sim in sims for k in range(len(SHIFTS))])
    covered = np.sum(np.abs(places - 74.5).max(axis=1) < 70, axis=0) >= 2
    assert np.all(np.bincount(star, minlength=len(stars))[alone & covered] == 1)
    assert robust_rms(error / [rows["x_err"], rows["y_err"]]) == pytest.approx(1, abs=0.2)
    ratio = np.array(rows["flux"] / stars["flux"][star])
    assert robust_rms(ratio / np.median(ratio) - 1) < 0.015


def test_a_star_that_crosses_the_gap_is_one_star(wfpc2):
    table = wfpc2[2].measurements[wfpc2[2].measurements["used"]]
    crossing = np.intersect1d(*(table["id"][table["chip"] == n] for n in (1, 2)))
    assert len(crossing) > 40
    rows = table[np.isin(table["id"], crossing)]
    assert robust_rms(np.array(rows["x_residual"] / rows["x_err"])) < 1.1


def test_each_chip_has_its_own_epsf(wfpc2):
    _, sims, result = wfpc2
    for number, sim in enumerate(sims, 1):
        epsf = result.chip_epsfs[number]
        assert epsf.meta["chip"] == number
        peak = sim.true_epsf(grid_shape=(3, 3)).data.mean(axis=(0, 1)).max()
        assert epsf.data.mean(axis=(0, 1)).max() == pytest.approx(peak, rel=0.03)
    assert result.exposures["chip"].tolist() == [1, 2] * 5
    assert "Too few stars cross" not in str(result)
    assert "10 of 10 images of 2 chips" in str(result)
    assert np.allclose(
        score_dithers(result, chip=2).meta["offsets"][:4],
        -np.c_[SHIFTS.real, SHIFTS.imag][:4],
        atol=0.02,
    )


def test_a_mosaic_is_saved_whole(wfpc2, tmp_path):
    wfpc2[2].write(tmp_path / "result.fits")
    saved = BuildResult.read(tmp_path / "result.fits")
    assert str(saved) == str(wfpc2[2])
    assert np.array_equal(saved.chip_epsfs[2].data, wfpc2[2].chip_epsfs[2].data)


@pytest.fixture(scope="module")
def apart():
    """Two chips between which no star crosses, and whose places only the headers give.

    Dithers twice as wide would just reveal the chips' scales, whose noise then moves them.
    """
    stars = field(400)
    dithers = CLOSE[:4] / 2
    return stars, [chip(stars, dithers), chip(stars, dithers, 160, seed=1)]


def test_headers_place_the_chips_of_several_filters(apart, tmp_path):
    stars, sims = apart
    files = [sim.write(tmp_path, prefix=f"chip{n}", wcs=True) for n, sim in enumerate(sims)]
    exposures = list(zip(*files, strict=True))
    result = IterativeEPSFBuilder().build_mosaic(exposures, chips=[2, 1], filters=[*"VVII"])
    assert "No stars tie chip0_00.fits (chip 1) to chip1_00.fits (chip 2)" in str(result)
    rows, error, _ = against_sky(result.catalog, stars, lambda z: z + 160)
    assert rows["x"].min() < -100 < 100 < rows["x"].max()
    assert robust_rms(error) < 0.01
    result.write(tmp_path / "result.fits")
    epsfs = BuildResult.read(tmp_path / "result.fits").chip_epsfs
    assert list(epsfs) == [(2, "V"), (2, "I"), (1, "V"), (1, "I")]


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (list, {}, "chip . has no place in the mosaic"),
        (lambda good: [pair[0] for pair in good], {}, "exposure 0 must be a file, or a list"),
        (list, {"chips": [1, 3]}, "exposure 0 has 2 chip"),
        (list, {"chips": [1, 1]}, "each once"),
        (list, {"chips": 2}, "chips must be a sequence"),
        (list, {"catalogs": {1: []}}, "an entry for each of the chips"),
        (list, {"filters": ["V"]}, "each of the 4 exposures"),
    ],
)
def test_bad_mosaics_are_refused(apart, change, settings, message):
    exposures = list(zip(*(sim.images for sim in apart[1]), strict=True))
    with pytest.raises(InputError, match=message):
        IterativeEPSFBuilder(**NOISE).build_mosaic(change(exposures), **settings)


def test_subarrays_turns_and_mirrors_go_into_one_build():
    stars = field(900)
    dithers, rotations = np.c_[SHIFTS.real, SHIFTS.imag] / 3, [0, 0, 90, 0, 200]
    sim = simulate_exposures(stars=stars, shape=(200, 200), dithers=dithers, rotations=rotations)
    images = list(sim.images)
    images[1] = NDData(images[1][40:, 70:180], meta={"detector_offset": (70, 40)})
    images[3] = images[3][:, ::-1]
    result = IterativeEPSFBuilder(**NOISE)(images)
    assert result.transforms[3].flipped
    rows, error, _ = against_sky(result.catalog, stars, lambda z: z)
    assert robust_rms(error / [rows["x_err"], rows["y_err"]]) == pytest.approx(1, abs=0.2)
    assert robust_rms(error) < 0.005


def test_a_subarray_of_unknown_place_is_told_and_a_binned_image_refused():
    sim = chip(field(), CLOSE[:3])
    epsf, (first, second, third) = sim.true_epsf(grid_shape=(2, 2)), sim.images
    with pytest.warns(EPSFWarning, match="exposure 1: .* place on the chip is unknown"):
        measure_exposures(epsf, [first, second[:100], third], **NOISE)
    coarse = chip(sim.stars, CLOSE[:1], pixel=2).images[0][:120]
    with pytest.raises(InputError, match=r"exposure 1 has shape \(120, 150\) and pixels 2 times"):
        measure_exposures(epsf, [first, coarse], **NOISE)

"""Builds from what a real night gives: changing seeing, hot pixels and saturated stars."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.spatial import KDTree

from epsfastrom import EPSFWarning, InputError, StarFlag, measure_exposures
from epsfastrom._utils.robust import robust_rms
from epsfastrom.datasets import simulate_exposures

pytestmark = pytest.mark.slow


def bright_field(n_stars, brightest=3e4, size=300, **settings):
    x, y = np.random.default_rng(1).uniform(10, size - 10, (2, n_stars))
    stars = Table({"x": x, "y": y, "flux": np.geomspace(brightest, 300, n_stars)})
    return simulate_exposures(stars=stars, shape=(size, size), cosmic_rays=0, **settings)


def pulls(sim, result, nearest):
    """The unflagged stars' errors over their reported ones, less a quadratic for the centring."""
    x, y = sim.positions(0)
    found = nearest(result.catalog, x, y)
    clean = (found["flags"] == 0) & (np.hypot(found["x"] - x, found["y"] - y) < 0.7)
    weight = 1 / np.array(found["x_err"][clean])
    u, v = x / sim.shape[1], y / sim.shape[0]
    design = np.column_stack([u**0, u, v, u * u, u * v, v * v])[clean] * weight[:, None]
    pull = np.column_stack([found["x"] - x, found["y"] - y])[clean] * weight[:, None]
    return pull - design @ np.linalg.lstsq(design, pull)[0]


@pytest.mark.parametrize(
    "widths",
    [[1.6, 1, 1, 1, 1, 1], [0.8, 1.05, 1.15, 1.1, 0.85, 1.25], [1.1, 0.7, 1, 1.45, 0.75, 1.1]],
)
def test_changing_seeing_loses_neither_exposures_nor_accuracy(build, nearest, widths):
    sim = bright_field(120, psf=2.4, dithers=6, widths=widths)
    result = build(sim)
    assert result.converged
    assert result.exposures["n_stars"].min() > 0.85 * len(result.catalog)
    assert result.exposures["differs"][[np.argmax(widths)]].all()
    assert max(transform.degree for transform in result.transforms) == 1
    errors = pulls(sim, result, nearest)
    assert len(errors) > 80
    assert robust_rms(errors) < 1.5


def test_one_ruined_exposure_makes_no_star_move_or_vary(build):
    sim = bright_field(120, psf=2.0, dithers=6, widths=[2.4, 1, 1, 1, 1, 1])
    result = build(sim, per_exposure=False)
    assert np.mean(result.catalog["flags"] & (StarFlag.MOVING | StarFlag.VARIABLE) != 0) < 0.1
    assert any("exposure 0 is broader" in warning for warning in result.warnings)


def test_hot_pixels_that_outnumber_the_stars_stay_out(build, nearest):
    sim = bright_field(40, psf=3.0, dithers=12, hot_pixels=500)
    result = build(sim)
    catalog = result.catalog
    distance, _ = KDTree(np.transpose(sim.positions(0))).query(np.c_[catalog["x"], catalog["y"]])
    assert np.count_nonzero(distance > 1) <= 3
    assert max(transform.degree for transform in result.transforms) == 1
    assert robust_rms(pulls(sim, result, nearest)) < 1.5


@pytest.mark.parametrize("width", [1.3, 2.5])
def test_each_saturated_star_has_one_flagged_row_or_is_counted(build, tmp_path, width):
    sim = bright_field(120, brightest=4e5 * width, psf=width, dithers=6)
    paths = [tmp_path / f"{k}.fits" for k in range(6)]
    for path, image in zip(paths, sim.images, strict=True):
        fits.writeto(path, np.minimum(image, 4000), fits.Header({"SATURATE": 4000}))
    result = build(paths)
    catalog = result.catalog
    tree = KDTree(np.c_[catalog["x"], catalog["y"]])
    assert not tree.query_pairs(0.9)
    distance, row = tree.query(np.transpose(sim.positions(0))[:20])
    lost = sum(int(note.split()[0]) for note in result.notes if "too saturated to fit" in note)
    assert np.count_nonzero(distance < 1) + lost in (19, 20)
    assert (catalog["flags"][row[distance < 1]] & StarFlag.SATURATED).all()


def test_undithered_fluxes_and_positions_have_errors_of_the_right_order(build, nearest):
    jitter = np.random.default_rng(0).uniform(-0.01, 0.01, (6, 2))
    sim = bright_field(250, psf=1.1, dithers=jitter, rotations=0, scales=1)
    result = build(sim, per_exposure=True)
    # All stars share one draw of the bias, so neither pull is averaged down to 1.
    assert robust_rms(pulls(sim, result, nearest)) < 2.5
    found = nearest(result.catalog, *sim.positions(0))[:80]
    ratio = found["flux"] / sim.stars["flux"][:80]
    assert robust_rms(ratio - np.median(ratio)) < 0.015
    assert robust_rms((ratio - np.median(ratio)) * found["flux"] / found["flux_err"]) < 3


def test_files_of_one_name_are_told_apart_by_their_folders(build, small, tmp_path):
    paths = [tmp_path / night / "frame.fits" for night in ("monday", "tuesday")]
    for path, image in zip(paths, small.images, strict=False):
        path.parent.mkdir()
        fits.writeto(path, image, fits.Header({"BUNIT": "adu" if "monday" in path.parts else "Jy"}))
    with pytest.raises(InputError, match=r"tuesday/frame\.fits has unit .* monday/frame\.fits"):
        build(paths)


def test_one_warning_gives_the_range_of_the_estimated_saturation_levels(small):
    images = [image.clip(max=400 + 10 * k) for k, image in enumerate(small.images)]
    with pytest.warns(EPSFWarning):
        result = measure_exposures(small.true_epsf(), images, gain=7, read_noise=5, search=False)
    (warning,) = (text for text in result.warnings if "saturation level" in text)
    assert warning.endswith("the level is 400 to 430")

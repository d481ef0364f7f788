"""Magnitudes, against stars of known brightness and the handbooks' formulae."""

import warnings
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table, vstack
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial import KDTree
from scipy.special import erf

from epsfastrom import (
    BuildResult,
    EPSFGrid,
    EPSFWarning,
    InputError,
    IterativeEPSFBuilder,
    StarFitter,
    magnitudes,
    read_exposure,
)
from epsfastrom.cli import main
from epsfastrom.exposure.keywords import Keywords, header_unit
from epsfastrom.io import write_stars
from epsfastrom.model.wings import Wings
from epsfastrom.photometry.matching import match_reference
from epsfastrom.reading.zero_points import header_zero_point

SIDE = 130
RNG = np.random.default_rng(0)
PLACES = RNG.uniform(8, (220, 120), (500, 2))
X, Y = np.delete(PLACES, KDTree(PLACES).query_pairs(7, output_type="ndarray")[:, 1], 0)[:128].T
RATE = 10 ** RNG.uniform(2.3, 3.3, 128)
COLOR = RNG.uniform(-0.5, 1, 128)
SKY_CARDS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 0.0, "CRVAL2": 60.0}
SKY_CARDS |= {"CRPIX1": 60.0, "CRPIX2": 60.0, "CD1_1": -0.128 / 3600, "CD2_2": 0.128 / 3600}


def in_pixel(offset, sigma):
    return (erf((offset + 0.5) / sigma / 2**0.5) - erf((offset - 0.5) / sigma / 2**0.5)) / 2


def gaussian(sigma=0.9):
    """An ePSF whose flux is four fifths of the light, so that a lost correction would show."""
    profile = in_pixel(np.arange(-28, 29) / 4, sigma)
    return EPSFGrid(np.outer(profile, profile) / 0.8, normalization="unknown")


def draw(counts, dx=0.0, dy=0.0, sigma=0.9, seed=0):
    across, along = (in_pixel(np.arange(SIDE) - p[:, None], sigma) for p in (X + dx, Y + dy))
    light = along.T @ (counts[:, None] * across) + 100
    return np.random.default_rng(seed).normal(light, np.sqrt(light + 25))


def truth_of(x, y):
    distance, star = KDTree(np.column_stack([X, Y])).query(np.column_stack([x, y]))
    assert distance.max() < 0.5
    return star


def fit_file(tmp_path, cards, per_count=1.0):
    data = draw(100 * RATE)
    planes = {"SCI": data * per_count, "ERR": np.sqrt(data + 25) * per_count}
    hdus = [fits.ImageHDU(v, fits.Header(SKY_CARDS), name=name) for name, v in planes.items()]
    primary = fits.PrimaryHDU(header=fits.Header(cards | {"EXPTIME": 100.0}))
    fits.HDUList([primary, *hdus]).writeto(tmp_path / "a.fits")
    with warnings.catch_warnings(action="ignore", category=EPSFWarning):
        stars = StarFitter(gaussian())(tmp_path / "a.fits", Table({"x": X, "y": Y})[X < 120])
    return stars, RATE[X < 120]


def offset(stars, expected, name="mag"):
    return np.median(stars[name].value - expected)


IR = {"INSTRUME": "WFC3", "DETECTOR": "IR", "PHOTFLAM": 2e-20, "PHOTPLAM": 11000.0}


@pytest.mark.parametrize(("unit", "per_count"), [("ELECTRONS", 1), ("ELECTRONS/S", 0.01)])
def test_hubble_counts_and_rates(tmp_path, unit, per_count):
    stars, rate = fit_file(tmp_path, IR | {"BUNIT": unit}, per_count)
    # The radius of 0.4 arcsec holds 99.6 % of these stars' light, and 85 % of a real star's.
    inside = 1 - np.exp(-((0.4 / 0.128) ** 2) / 2 / (0.9**2 + 1 / 12))
    expected = -2.5 * np.log10(rate * inside / 0.850 * 2e-20) - 21.10
    calibrated = magnitudes(stars, "ST")
    assert "mag" not in stars.colnames
    assert abs(offset(calibrated, expected)) < 0.003
    pulls = (calibrated["mag"].value - expected) / calibrated["mag_err"].value
    assert np.std(pulls) == pytest.approx(1, abs=0.3)
    assert abs(offset(magnitudes(stars), expected - 5 * np.log10(11000) + 18.692)) < 0.003
    published = magnitudes(stars, zero_point=-2.5 * np.log10(2e-20) - 21.1, per_second=True)
    assert_allclose(published["mag"], calibrated["mag"], atol=1e-9)
    for name in ("stars.ecsv", "stars.fits"):
        write_stars(stars, tmp_path / name)
        with warnings.catch_warnings(action="ignore", category=u.UnitsWarning):
            saved = Table.read(tmp_path / name)
        assert_allclose(magnitudes(saved, "ST")["mag"], calibrated["mag"], atol=1e-9)


def test_webb_needs_the_light_beyond_the_epsf(tmp_path):
    stars, rate = fit_file(tmp_path, {"TELESCOP": "JWST", "BUNIT": "MJy/sr", "PIXAR_SR": 1e-13})
    expected = -6.10 - 2.5 * np.log10(100 * rate * 1e-13)
    with pytest.warns(EPSFWarning, match="within 7 px.*too faint"):
        assert abs(offset(magnitudes(stars), expected)) < 0.003
    whole = magnitudes(stars, encircled_energy=0.9)
    assert abs(offset(whole, expected + 2.5 * np.log10(0.9))) < 0.003
    with pytest.raises(InputError, match="pivot wavelength"):
        magnitudes(stars, "ST")


@pytest.mark.parametrize(
    ("name", "chip", "seconds", "st_and_ab"),
    [
        ("wfpc2_omegacen/u40x010hm_c0f.fits", 1, 100, (22.545, 22.558)),
        ("wfpc2_omegacen/u40x010hm_c0f.fits", 2, 100, (22.573, 22.585)),
        ("wfpc2_omegacen/u40x010hm_c0f.fits", 3, 100, (22.559, 22.573)),
        ("wfpc2_omegacen/u40x010hm_c0f.fits", 4, 100, (22.538, 22.551)),
        ("layouts/sample_flc_header.fits", None, 450, (26.775, 25.940)),
        ("layouts/sample_ipppssoot_flc.fits", 1, 1, (25.739, 25.806)),
        ("layouts/sample_ipppssoot_flc.fits", 2, 1, (25.739, 25.806)),
        ("layouts/sample_ipppssoot_flt.fits", 1, 1, (28.437, 26.819)),
        ("layouts/nircam_ngc346_f444w_cal_cutout.fits", 1, 1, (None, 26.478)),
    ],
)
def test_zero_points_of_real_headers(real_data, tmp_path, name, chip, seconds, st_and_ab):
    path = real_data / name
    with warnings.catch_warnings(action="ignore"):
        if chip is None:  # This file has no pixels.
            with fits.open(path) as hdus:
                image = fits.ImageHDU(draw(RATE), hdus[1].header)
                fits.HDUList([hdus[0], image]).writeto(path := tmp_path / "a.fits")
        stars = StarFitter(gaussian())(path, Table({"x": [5.0], "y": [5.0]}), chip=chip)
        for system, expected in zip(("ST", "AB"), st_and_ab, strict=True):
            if expected is not None:
                found = magnitudes(stars, system).meta["zero_point"] - 2.5 * np.log10(seconds)
                assert found == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("name", ["wfpc2_mef_test0.fits", "j94f05bgq_flt.fits.gz"])
def test_real_headers_without_a_zero_point(real_data, name):
    with fits.open(real_data / "layouts" / name) as hdus:
        header = Keywords(hdus[1].header, hdus[0].header)
        assert header_zero_point(header, header_unit(header) or u.DN, {"exptime": 1}) is None


UVIS = {"PHOTFLAM": 1e-19, "PHTFLAM2": 2e-19, "PHOTPLAM": 5475.4, "CCDCHIP": 2}


@pytest.mark.parametrize(
    ("cards", "unit", "janskys"),
    [
        (UVIS | {"FLUXCORR": "COMPLETE"}, "electron/s", 1e-7),
        (UVIS | {"FLUXCORR": "OMIT"}, "electron/s", 2e-7),
        (UVIS, "ct", None),
        ({"PHOTMJSR": 0.5, "PIXAR_A2": 0.0121}, "DN/s", 0.5e6 * 0.0121 / 206264.8**2),
        ({"PHOTMJSR": 0.5, "PIXAR_A2": 0.0121}, "MJy/sr", 1e6 * 0.0121 / 206264.8**2),
        ({"PXSCAL1": -1.2, "PXSCAL2": 1.2}, "MJy/sr", 1e6 * 1.44 / 206264.8**2),
        ({}, "nJy", 1e-9),
        ({}, "MJy/sr", None),
    ],
)
def test_each_kind_of_header(cards, unit, janskys):
    found = header_zero_point(Keywords(cards), u.Unit(unit), {"exptime": 10})
    expected = janskys and pytest.approx(8.90 - 2.5 * np.log10(janskys), abs=1e-3)
    assert (found and found["zero_point"]) == expected


def test_a_converted_image_loses_its_zero_point(tmp_path):
    fit_file(tmp_path, IR | {"BUNIT": "ELECTRONS"})
    with warnings.catch_warnings(action="ignore", category=EPSFWarning):
        image = read_exposure(tmp_path / "a.fits")
        rate = NDData(image.data / 100, unit="electron/s", meta=image.meta)
        stars = StarFitter(gaussian())(rate, Table({"x": X[:3], "y": Y[:3]}))
    with pytest.raises(InputError, match=r"give zero_point=.*or reference="):
        magnitudes(stars)


@given(sigma=st.floats(0.7, 2), radius=st.floats(2, 12))
def test_total_flux_within_a_radius(sigma, radius):
    def table(half):
        dy, dx = np.mgrid[-half : half + 1, -half : half + 1] / 4
        return np.exp(-(dx**2 + dy**2) / 2 / sigma**2) / (2 * np.pi * sigma**2)

    epsf = EPSFGrid(table(14), normalization="unknown")
    epsf._wings = Wings(table(48), 4, np.zeros(13))
    expected = 1 - np.exp(-(radius**2) / 2 / sigma**2)
    assert epsf.total_flux(0, 0, radius) == pytest.approx(expected, abs=2e-3)
    with pytest.raises(InputError, match=r"radius.*at most 12"):
        epsf.total_flux(0, 0, radius + 10.1)


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    """Two chips that differ in sensitivity and width, in two filters and with unequal exposures."""
    exposures = []
    for k, (band, seconds) in enumerate([("V", 40), ("I", 100), ("V", 100), ("I", 60)]):
        chips = []
        for sensitivity, sigma, left in ((1, 0.8, 0), (0.7, 1.15, 100)):
            counts = RATE * 10 ** (0.4 * COLOR * (band == "I")) * seconds * sensitivity
            data = draw(counts, 0.3 * k - left, 0.55 * k, sigma, seed=k + left)
            facts = {"zero_point": 25 + 2.5 * np.log10(seconds * sensitivity), "source": "a card"}
            facts |= {"unit": "electron", "ee_radius": 5.0, "ee_fraction": 1.0}
            meta = {"header_zero_point": facts, "exptime": seconds}
            wcs = WCS(SKY_CARDS | {"CRPIX1": 60.0 - left})
            chips.append(NDData(data, unit="electron", meta=meta, wcs=wcs))
        exposures.append(chips)
    builder = IterativeEPSFBuilder(read_noise=5, n_threads=1, grid_shape=(1, 1), maxiters=3)
    with warnings.catch_warnings(action="ignore", category=EPSFWarning):
        result = builder.build_mosaic(exposures, filters=list("VIVI"))
    result.write(path := tmp_path_factory.mktemp("mosaic") / "result.fits")
    return BuildResult.read(path)


def assert_true_on_both_chips(stars):
    stars = stars[np.isfinite(stars["mag_V"] + stars["mag_I"])]
    star = truth_of(stars["x"], stars["y"])
    true_v = 25 - 2.5 * np.log10(RATE[star])
    for chip in (X[star] < 100, X[star] > SIDE):
        assert chip.sum() > 40
        assert abs(offset(stars[chip], true_v[chip], "mag_V")) < 0.01
        assert abs(offset(stars[chip], (true_v - COLOR[star])[chip], "mag_I")) < 0.01


def test_a_mosaic_with_filters_from_its_file(mosaic):
    stars = magnitudes(mosaic)
    assert_true_on_both_chips(stars)
    assert_allclose(stars["mag"], stars["mag_V"])
    assert stars.meta["zero_point_I"] == pytest.approx(30, abs=0.01)
    assert stars.meta["zero_point_V_err"] < 0.025
    assert "mag" not in mosaic.catalog.colnames


def test_a_mosaic_without_zero_points_in_its_headers(mosaic):
    table = mosaic.exposures.copy()
    table.remove_column("zero_point")
    plain = replace(mosaic, exposures=table)
    assert_true_on_both_chips(magnitudes(plain, zero_point={"V": 25, "I": 25}, per_second=True))
    with pytest.raises(InputError, match="no zero point for I"):
        magnitudes(plain, zero_point={"V": 25})
    with pytest.raises(InputError, match="must be a dict by filter"):
        magnitudes(plain, zero_point=25)


def test_exposures_that_disagree_are_told(mosaic):
    table = mosaic.exposures.copy()
    table["zero_point"][0] += 0.5
    with pytest.warns(EPSFWarning, match="zero points for V to disagree"):
        magnitudes(replace(mosaic, exposures=table))


def test_a_colour_term_is_fitted_and_applied(mosaic):
    true_v = 20 - 2.5 * np.log10(RATE) + 0.15 * COLOR
    reference = Table({"x": X + 4, "y": Y - 3, "mag_V": true_v, "mag_I": true_v - 1.2 * COLOR})
    reference["mag_V"][:20:4] += 1
    stars = magnitudes(mosaic, reference=reference[::2])
    assert stars.meta["color_index_V"] == "V-I"
    assert stars.meta["color_term_V"] == pytest.approx(0.15, abs=0.01)
    stars = stars[np.isfinite(stars["mag_V"] + stars["mag_I"])]
    star = truth_of(stars["x"], stars["y"])
    for name, true in (("mag_V", true_v), ("mag_I", true_v - 1.2 * COLOR)):
        assert np.median(abs(stars[name].value - true[star])) < 0.01


def test_one_filter_against_a_reference_on_the_sky(tmp_path):
    stars, _ = fit_file(tmp_path, {})
    ra, dec = WCS(SKY_CARDS).pixel_to_world_values(X + 5, Y)
    mag = 20 - 2.5 * np.log10(100 * RATE) + 0.2 * COLOR
    reference = Table({"ra": ra, "dec": dec, "mag": mag, "color": COLOR})
    meta = magnitudes(stars, reference=reference).meta
    assert abs(meta["color_term"] - 0.2) < 4 * meta["color_term_err"] < 0.02
    expected = 20 + 0.2 * meta["color_zero"]
    assert abs(meta["zero_point"] - expected) < 4 * meta["zero_point_err"] < 0.01
    reference["mag"] = mag[::-1]
    with pytest.raises(InputError, match="not the same stars"):
        magnitudes(stars, reference=reference)
    reference["dec"] *= -1
    with pytest.raises(InputError, match="only 0 stars"):
        magnitudes(stars, reference=reference)


def test_a_dense_reference_beside_the_brightest_stars_is_matched():
    rng = np.random.default_rng(0)
    deep = rng.uniform(0, 100, (1500, 2))
    ours = np.vstack([deep[:25] + rng.normal(0, 0.1, (25, 2)), rng.uniform(100, 125, (275, 2))])
    ours[25:, 1] -= rng.uniform(25, 100, 275)
    stars = Table(ours, names=("x", "y"))
    reference = Table(deep + 3, names=("x", "y"))
    rows, theirs = match_reference(stars, np.ones(300), reference, np.arange(1500.0), 1.0)
    assert np.count_nonzero((rows == theirs) & (rows < 25)) >= 23


def test_bad_input(tmp_path, mosaic):
    stars, _ = fit_file(tmp_path, {})
    listed = Table({"x": X, "y": Y})
    for table, options, cause in [
        (mosaic.catalog, {}, "give the BuildResult itself"),
        (vstack([stars, stars], metadata_conflicts="silent"), {}, "joins the fits of 2"),
        ("a.fits", {}, "not str"),
        (stars, {"system": "Vega"}, "give its zero_point"),
        (stars, {"system": "ST", "zero_point": 25}, "brings its own"),
        (stars, {"zero_point": np.nan}, "finite"),
        (stars, {"per_second": True}, "none is given"),
        (stars, {"zero_point": 25, "encircled_energy": 90}, "at most 1"),
        (stars, {"reference": listed}, "needs a column mag"),
        (stars, {"reference": listed, "zero_point": 25}, "give no zero_point"),
        (stars, {"reference": Table({"mag": [1.0]})}, "x and y"),
        (mosaic, {"zero_point": {"B": 25}}, "names 'B'"),
        (replace(mosaic, filter_epsfs={}), {}, "build it with filters="),
    ]:
        with pytest.raises(InputError, match=cause):
            magnitudes(table, **options)
    stars["flux_fit"][0] *= -1
    assert np.isnan(magnitudes(stars, zero_point=25)["mag"][0])


def test_the_commands_write_magnitudes(tmp_path, capsys):
    stars, _ = fit_file(tmp_path, IR | {"BUNIT": "ELECTRONS"})
    expected = np.median(magnitudes(stars, "ST")["mag"].value)
    image = str(tmp_path / "a.fits")
    gaussian().write(epsf := str(tmp_path / "epsf.fits"))
    write_stars(stars["x_fit", "y_fit"], listed := str(tmp_path / "list.ecsv"))
    fit = ["fit", image, "--epsf", epsf, "--stars", listed, "-o", str(tmp_path / "fit")]
    assert main([*fit, "--system", "ST"]) == 0
    written = Table.read(tmp_path / "fit/a_stars.ecsv")
    assert np.median(written["mag"]) == pytest.approx(expected, abs=1e-3)
    assert main([*fit, "--magnitudes"]) == 1
    assert "made with another" in capsys.readouterr().err

    rows = [f"{x}\t{y}\t{20 - 2.5 * np.log10(100 * r)}" for x, y, r in zip(X, Y, RATE, strict=True)]
    (tmp_path / "known.TXT").write_text("\n".join(["X\tY\tMag", *rows]))
    assert main([*fit, "--overwrite", "--reference-magnitudes", str(tmp_path / "known.TXT")]) == 0
    written = Table.read(tmp_path / "fit/a_stars.ecsv")
    assert abs(offset(written, 20 - 2.5 * np.log10(100 * RATE[X < 120]))) < 0.003
    spreadsheet = "\n".join(["Standards", "x;y;mag", *rows]).replace("\t", ";").replace(".", ",")
    (tmp_path / "known.csv").write_text(spreadsheet)
    assert main([*fit, "--overwrite", "--reference-magnitudes", str(tmp_path / "known.csv")]) == 0
    assert np.array_equal(Table.read(tmp_path / "fit/a_stars.ecsv")["mag"], written["mag"])

    fits.delval(image, "PHOTFLAM")
    build = ["build", image, "--stars", listed, "--maxiters", "2", "-o", str(tmp_path / "build")]
    assert main([*build, "--magnitudes"]) == 1
    assert "give --zero-point or" in capsys.readouterr().err
    assert main([*build, "--zero-point", "25", "--per-second"]) == 0
    printed = capsys.readouterr()
    assert "has no wings" in printed.err
    catalog = Table.read(tmp_path / "build/catalog.ecsv")
    assert f"Column mag: system given, zero point {catalog.meta['zero_point']:.3f}" in printed.out
    true = 25 - 2.5 * np.log10(RATE[truth_of(catalog["x"], catalog["y"])])
    assert abs(offset(catalog, true)) < 0.02
    assert main([*build, "--overwrite", "--format", "csv"]) == 0
    assert "catalog.ecsv is from an earlier run" in capsys.readouterr().err

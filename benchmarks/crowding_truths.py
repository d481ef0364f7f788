"""Real fields whose stars a sharper telescope has measured: M2 by HST, and IRAC's by Gaia."""

import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from crowding_scenes import build_files, timed
from reporting import print_row, real_files
from scipy.spatial import KDTree

from epsfastrom import IterativeEPSFBuilder, StarFlag
from epsfastrom._utils.robust import robust_rms

# A row is true if it has an HST star of its own within this many pixels and magnitudes.
_RADIUS = 0.75
_MAGNITUDES = 0.5

# HST's list covers the middle 100 px and ends at 22.3 mag, so rows count well inside those limits.
_MIDDLE = 149.5
_HALF_SIDE = 47
_FAINTEST = 21.8

_IRAC_BUILDS = (
    ("irac_rich", "least_squares"),
    ("irac_rich", "anderson_king"),
    ("irac_sparse", "least_squares"),
)


def m2(options):
    """M2 against HST: true rows (at least 450), false ones (at most 20 %), beside crowdsource."""
    paths = real_files(options, "m2/m2_*.fits")[::-1]
    if not paths:
        return
    truth = Table.read(paths[0].with_name("hst_stars.csv"))

    def report(label, stars, flux, *more):
        n_true, false, found = score_against_hst(truth, stars["x"], stars["y"], stars[flux])
        print_row(label, n_true, f"{false:.1%}", f"{found:.2f}", *more)

    print_row("", "true rows", "false", "20 to 21 mag", "CPU seconds", "total_flux")
    result, seconds = build_files(paths[:1])
    total_flux = f"{result.epsf.total_flux(_MIDDLE, _MIDDLE):.3f}"
    report("r", result.catalog, "flux", f"{seconds:.1f}", total_flux)
    report("r, after the manual's cuts", good_stars(result.catalog), "flux")
    builder = IterativeEPSFBuilder(progress_bar=False)
    result, seconds = timed(partial(builder, filters=["r", "i"]), paths)
    report("r and i", result.catalog, "flux", f"{seconds:.1f}")
    if find_spec("crowdsource"):
        stars, seconds = timed(run_crowdsource, paths[0])
        report("crowdsource, given the SDSS PSF", stars, "flux", f"{seconds:.1f}")
    else:
        print("  crowdsource skipped: needs the package crowdsourcephoto")


def good_stars(stars):
    """Apply the cuts of the manual's page on crowded fields."""
    doubtful = StarFlag.POOR_FIT | StarFlag.EXTENDED | StarFlag.EDGE
    shaped = (abs(stars["sharpness"]) < 0.2) & (stars["flags"] & doubtful == 0)
    return stars[(stars["snr"] > 5) & (stars["crowding"] < 1) & shaped]


def score_against_hst(truth, x, y, flux):
    """Give the number of true rows, the false share, and the share found of 20 to 21 mag."""
    rows = np.column_stack([x, y, flux])
    rows = rows[np.isfinite(rows).all(axis=1) & (rows[:, 2] > 0)]
    rows[:, 2] = -2.5 * np.log10(rows[:, 2])
    stars = np.column_stack([truth["x"], truth["y"], truth["mag"]])

    # The bright stars give a shift and a zero point.
    bright = stars[_in_middle(stars) & (stars[:, 2] < 19)]
    for radius in (1.5, 0.7, 0.4):
        distance, nearest = KDTree(rows[:, :2]).query(bright[:, :2])
        rows += np.median((bright - rows[nearest])[distance < radius], axis=0)

    offsets = rows[:, None] - stars
    apart = np.hypot(offsets[..., 0], offsets[..., 1]) / _RADIUS
    unlike = np.abs(offsets[..., 2]) / _MAGNITUDES
    pairs = np.argwhere((apart < 1) & (unlike < 1))
    star_of = {}
    for row, star in pairs[np.argsort((apart + unlike)[tuple(pairs.T)])]:
        if row not in star_of and star not in star_of.values():
            star_of[row] = star

    counted = np.flatnonzero(_in_middle(rows) & (rows[:, 2] < _FAINTEST))
    is_true = np.isin(counted, [*star_of])
    wanted = np.flatnonzero(_in_middle(stars) & (np.abs(stars[:, 2] - 20.5) < 0.5))
    return is_true.sum(), 1 - is_true.mean(), np.isin(wanted, [*star_of.values()]).mean()


def _in_middle(points):
    return (np.abs(points[:, :2] - _MIDDLE) < _HALF_SIDE).all(axis=1)


def run_crowdsource(path):
    from crowdsource.crowdsource_base import fit_im
    from crowdsource.psf import SimplePSF

    image, header = fits.getdata(path, header=True)
    stamp = fits.getdata(path.with_name("sdss_psf_r.fits")).astype(float)
    stamp = np.pad(stamp, (59 - len(stamp)) // 2) / stamp.sum()
    weight = (np.maximum(image, 1) / header["GAIN"]) ** -0.5
    quality = np.zeros(image.shape, np.int64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It uses old SciPy names.
        stars = fit_im(image.astype(float), SimplePSF(stamp), weight=weight, dq=quality)[0]
    return Table({"x": stars["y"], "y": stars["x"], "flux": stars["flux"]})


def irac(options):
    """IRAC against Gaia: the rms of the pixel-phase bias (under 0.005 px), and MOVING rows."""
    print_row("", "rows", "MOVING", "Gaia stars", "scatter", "phase bias", "its noise")
    for name, method in _IRAC_BUILDS:
        paths = real_files(options, f"{name}/*.fits")
        if not paths:
            continue
        result = timed(IterativeEPSFBuilder(method=method, progress_bar=False), paths)[0]
        gaia = Table.read(next(paths[0].parent.glob("gaia*.csv")))
        moving = np.mean(result.catalog["flags"] & StarFlag.MOVING != 0)
        n_stars, *sizes = against_gaia(result, paths, gaia)
        sizes = (f"{size:.4f}" for size in sizes)
        print_row(f"{name}, {method}", len(result.catalog), f"{moving:.1%}", n_stars, *sizes)


def against_gaia(result, paths, gaia):
    """Give the number of Gaia stars, their scatter, and the phase bias and its noise.

    Each exposure's raw positions are tied to Gaia by a quadratic, so the build's frames play no
    part. Each star keeps an offset of its own, which takes up its motion. The bias has two
    harmonics on each axis. Its rms includes their noise, which is given too.
    """
    parts = [
        _gaia_offsets(result.measurements[result.measurements["exposure"] == k], path, gaia)
        for k, path in enumerate(paths)
    ]
    star, places, offsets, errors = (np.concatenate(each) for each in zip(*parts, strict=True))
    star = np.unique(star, return_inverse=True)[1]
    weight = 1 / (errors**2 + 0.01**2)

    def about_mean(values, axis):
        means = np.bincount(star, values * weight[:, axis]) / np.bincount(star, weight[:, axis])
        return values - means[star]

    powers = []
    for axis in range(2):
        angles = 2 * np.pi * np.outer([1, 2], (places - offsets)[:, axis])
        waves = np.transpose(
            [about_mean(wave, axis) for wave in (*np.sin(angles), *np.cos(angles))]
        )
        root = np.sqrt(weight[:, axis])
        pulls = about_mean(offsets[:, axis], axis) * root
        pulls = np.clip(pulls, -4 * robust_rms(pulls), 4 * robust_rms(pulls))
        design = waves * root[:, None]
        amplitudes, (chi2,), *_ = np.linalg.lstsq(design, pulls)
        freedom = len(star) - star.max() - 5
        covariance = np.linalg.inv(design.T @ design) * chi2 / freedom
        powers.append([amplitudes @ amplitudes / 2, np.trace(covariance) / 2])
    power, noise = np.mean(powers, axis=0)
    return star.max() + 1, robust_rms(offsets), np.sqrt(power), np.sqrt(noise)


def _gaia_offsets(rows, path, gaia):
    """Give one exposure's Gaia stars, their measured places, their offsets and their errors."""
    doubtful = StarFlag.FORCED | StarFlag.SATURATED | StarFlag.EDGE
    rows = rows[(rows["flags"] & doubtful == 0) & (rows["snr"] > 20)]
    places = np.column_stack([rows["x_fit"], rows["y_fit"]])
    errors = np.column_stack([rows["x_err"], rows["y_err"]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The WCS is inverted far off the image too.
        wcs = WCS(fits.getheader(path))
        true = np.transpose(wcs.all_world2pix(gaia["ra"], gaia["dec"], 0, quiet=True))
    distance, star = KDTree(np.nan_to_num(true, nan=-99)).query(places)
    places, errors, star = (each[distance < 1] for each in (places, errors, star))

    u, v = places.T / 128 - 1
    design = np.column_stack([u**0, u, v, u * u, u * v, v * v])
    kept = np.ones(len(star), bool)
    for _ in range(4):
        tie = np.linalg.lstsq(design[kept], (places - true[star])[kept])[0]
        offsets = places - true[star] - design @ tie
        kept = np.hypot(*offsets.T) < 4 * robust_rms(offsets)
    return star[kept], places[kept], offsets[kept], errors[kept]

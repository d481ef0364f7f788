"""Measure the light curves of two real series, beside aperture and forced photometry.

python benchmarks/light_curves.py --figure transit --data FOLDER
"""

import tempfile
import time
import warnings
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from astropy.table import Table
from crowding_scenes import build_files
from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture, aperture_photometry
from reporting import make_parser, print_row, real_files, run_figures

from epsfastrom import StarFitter, StarFlag

RADII = (1.5, 2, 2.5, 3, 3.5, 4.5)
RANKS = (0, 10, 30, 80, 200, 400, 800)
HAT_P_32 = (423, 291)
MID_TRANSIT = 58107.2132
SPOILT = StarFlag.SATURATED | StarFlag.EDGE


@cache
def built(paths):
    return build_files(list(paths))


def as_grid(result, curves, name):
    """A column of the light curves with shape (stars, exposures), and NaN for spoilt rows."""
    grid = np.full((len(result.catalog), len(result.exposures)), np.nan)
    good = curves[curves["flags"] & SPOILT == 0]
    grid[good["id"] - 1, good["exposure"]] = good[name]
    return grid


def well_covered(flux, count):
    """The rows of the brightest stars that most exposures show."""
    return np.flatnonzero(np.isfinite(flux).mean(axis=1) >= 0.7)[:count]


def scatter(flux):
    """Each star's rms over its median, in parts per thousand."""
    return 1e3 * np.nanstd(flux, axis=1, ddof=1) / np.nanmedian(flux, axis=1)


def by_rank(values, statistic=np.nanmedian):
    return [statistic(values[low:high]) for low, high in pairwise(RANKS)]


def aperture_fluxes(result, paths, rows):
    """photutils' sums at our positions, less a median sky: shape (radii, stars, exposures)."""
    stars = result.catalog[rows]
    flux = np.empty((len(RADII), len(rows), len(paths)))
    for k, path in enumerate(paths):
        image = fits.getdata(path).astype(float)
        places = np.transpose(result.transforms[k].inverse(stars["x"], stars["y"]))
        sky = ApertureStats(image, CircularAnnulus(places, 8, 14)).median
        for index, radius in enumerate(RADII):
            circles = CircularAperture(places, radius)
            sums = aperture_photometry(image, circles)["aperture_sum"]
            flux[index, :, k] = sums - circles.area * sky
    return flux


def against_brightest(flux, target):
    """Divide by the median light curve of the 30 brightest stars other than the target."""
    others = flux[np.delete(np.arange(31), min(target, 30))]
    trend = np.nanmedian(others / np.nanmedian(others, axis=1, keepdims=True), axis=0)
    # The stars drift off the chip, so their levels are found again without the trend.
    levels = np.nanmedian(others / trend, axis=1, keepdims=True)
    return flux / np.nanmedian(others / levels, axis=0)


def transit(options):
    """HAT-P-32: scatter in parts per thousand (below every aperture's), depth (20 to 27), pulls."""
    if not (paths := real_files(options, "hat_p_32/*.gz")):
        return
    result, seconds = built(tuple(paths))
    start = time.process_time()
    curves = result.light_curves()
    print_row(
        "CPU seconds: build, light_curves", f"{seconds:.0f}", f"{time.process_time() - start:.2f}"
    )
    flux = as_grid(result, curves, "flux")
    rows = well_covered(flux, RANKS[-1])
    flux = flux[rows]
    stars = result.catalog[rows]
    x, y = result.transforms[0](*HAT_P_32)
    target = np.argmin(np.hypot(stars["x"] - x, stars["y"] - y))
    hours = 24 * np.abs(np.array(result.exposures["mjd"]) - MID_TRANSIT)

    def print_method(label, values):
        outside = values[target, hours > 1.6]
        depth = 1e3 * (1 - np.nanmean(values[target, hours < 1.1]) / np.nanmean(outside))
        numbers = depth, scatter(outside[None])[0], *by_rank(scatter(values))
        print_row(label, *(f"{number:.1f}" for number in numbers))

    print_row("", "depth", "target", *(f"stars {a + 1}-{b}" for a, b in pairwise(RANKS)))
    print_method("epsfastrom", flux)
    for radius, sums in zip(RADII, aperture_fluxes(result, paths, rows), strict=True):
        sums[np.isnan(flux)] = np.nan
        print_method(f"aperture of {radius:g} px", against_brightest(sums, target))
    print_pulls(result, curves, rows, "", "")
    print_row("the target's flags", StarFlag(int(stars["flags"][target])).name)
    rank = np.count_nonzero(result.catalog["variability"] >= stars["variability"][target])
    print_row("its rank in variability", rank)


def print_pulls(result, curves, rows, *blanks):
    flux, error = (as_grid(result, curves, name)[rows] for name in ("flux", "flux_err"))
    count = np.isfinite(flux).sum(axis=1, keepdims=True)
    pulls = (flux - np.nanmean(flux, axis=1, keepdims=True)) / error / np.sqrt(1 - 1 / count)
    varies = result.catalog["flags"][rows] & StarFlag.VARIABLE != 0
    pulls[varies] = np.nan
    spreads = by_rank(pulls, lambda part: mad_std(part, ignore_nan=True))
    print_row("pulls of steady stars", *blanks, *(f"{each:.2f}" for each in spreads))
    print_row("VARIABLE", *blanks, *by_rank(varies, np.sum))


def forced_fluxes(result, paths):
    """StarFitter's fluxes at the catalogue's positions, on one scale: shape (stars, exposures)."""
    stars = result.catalog
    flux = np.empty((len(stars), len(paths)))
    for k, path in enumerate(paths):
        epsf = result.exposure_epsfs.get(k, result.epsf).copy()
        epsf.x_0.fixed = epsf.y_0.fixed = True
        x, y = result.transforms[k].inverse(stars["x"], stars["y"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = StarFitter(epsf)(path, init_params=Table({"x": x, "y": y}))
        flux[:, k] = table["flux_fit"] / result.exposures["flux_scale"][k]
    return flux


def bulge(options):
    """The bulge: bright stars that scatter by over 5 % and thrice the forced fits' (none)."""
    if not (paths := real_files(options, "bulge/*.fits")):
        return
    result, _ = built(tuple(paths))
    curves = result.light_curves()
    flux = as_grid(result, curves, "flux")
    rows = well_covered(flux, RANKS[-1])
    ours = scatter(flux[rows])
    forced = scatter(np.where(np.isnan(flux), np.nan, forced_fluxes(result, paths))[rows])
    print_row("parts per thousand", *(f"stars {a + 1}-{b}" for a, b in pairwise(RANKS)))
    print_row("epsfastrom", *(f"{each:.1f}" for each in by_rank(ours)))
    print_row("forced fits of single frames", *(f"{each:.1f}" for each in by_rank(forced)))
    print_pulls(result, curves, rows)
    print_row("over 5 % and thrice the forced", *by_rank((ours > 50) & (ours > 3 * forced), np.sum))


def event_shapes(n):
    """The light curves that are added, as fractions of the star's highest flux."""
    frames = np.arange(n)
    return {
        "transit of 5 %": np.where(np.abs(frames - n // 2) <= 2, 0.95, 1),
        "eclipse of 40 %, in two frames": np.where(np.isin(frames, [4, 5]), 0.6, 1),
        "total eclipse": np.where(np.isin(frames, [9, 10, 11]), 0.0, 1),
        "nova": np.where(frames >= n - 6, 0.5 ** (frames - n + 6.0), 0),
        "nova, in two frames": np.where(np.isin(frames, [6, 7]), 1.0, 0),
    }


def with_added_stars(result, paths, x, y, flux, folder):
    """Write the frames with stars of these fluxes (stars, exposures) and their photon noise."""
    rng = np.random.default_rng(0)
    for k, path in enumerate(paths):
        image, header = fits.getdata(path, header=True)
        epsf = result.exposure_epsfs.get(k, result.epsf)
        rows, columns = np.indices(image.shape)
        light = np.zeros(image.shape)
        own = flux[:, k] * result.exposures["flux_scale"][k]
        for each in zip(own, *result.transforms[k].inverse(x, y), strict=True):
            near = np.hypot(columns - each[1], rows - each[2]) < 1.5 * epsf.radius
            light[near] += epsf.evaluate(columns[near], rows[near], *each)
        light = rng.poisson(light.clip(0) * header["GAIN"]) / header["GAIN"]
        fits.writeto(folder / path.name, (image + light).astype("f4"), header, "ignore")
    return [folder / path.name for path in paths]


def events(options):
    """Changing stars added to the bulge: found, VARIABLE, and the amplitude over the true one."""
    if not (paths := real_files(options, "bulge/*.fits")):
        return
    result, _ = built(tuple(paths))
    shapes = event_shapes(len(paths))
    rng = np.random.default_rng(1)
    x, y = np.reshape(np.meshgrid(*[np.linspace(90, 420, 7)] * 2), (2, -1))[:, : 9 * len(shapes)]
    x, y = np.array([x, y]) + rng.uniform(-10, 10, (2, len(x)))
    kind = rng.permutation(len(x)) % len(shapes)
    # They are as bright as the field's 20th to 100th stars.
    peak = np.array(result.catalog["flux"])[rng.integers(20, 100, len(x))]
    truth = peak[:, None] * np.array([*shapes.values()])[kind]
    with tempfile.TemporaryDirectory() as folder:
        again, _ = build_files(with_added_stars(result, paths, x, y, truth, Path(folder)))

    x, y = again.transforms[0](*result.transforms[0].inverse(x, y))
    stars = again.catalog
    distance = np.hypot(stars["x"] - x[:, None], stars["y"] - y[:, None])
    nearest = np.argmax(np.where(distance < 1.5, stars["variability"], -1), axis=1)
    found = distance[np.arange(len(x)), nearest] < 1.5
    light = again.epsf.total_flux(x, y) / result.epsf.total_flux(x, y)
    flux = as_grid(again, again.light_curves(), "flux")[nearest] * light[:, None]
    print_row("", "added", "found", "VARIABLE", "MOVING", "amplitude", "its scatter")
    for index, name in enumerate(shapes):
        own = np.flatnonzero((kind == index) & found)
        good = np.isfinite(flux)
        slopes = [np.polyfit(truth[s, good[s]], flux[s, good[s]], 1)[0] for s in own]
        flags = stars["flags"][nearest[own]]
        counts = [np.count_nonzero(flags & flag) for flag in (StarFlag.VARIABLE, StarFlag.MOVING)]
        cells = f"{np.mean(slopes):.3f}", f"{np.std(slopes, ddof=1):.3f}"
        print_row(name, np.sum(kind == index), len(own), *counts, *cells)


FIGURES = {"transit": transit, "bulge": bulge, "events": events}

if __name__ == "__main__":
    run_figures(FIGURES, make_parser(__doc__, FIGURES, photutils_images=0).parse_args())

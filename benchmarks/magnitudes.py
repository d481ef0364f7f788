"""Calibrated magnitudes of real stars, against aperture photometry by the handbooks' recipes.

The apertures are photutils', and the zero points are taken from the headers here. The package gives
the comparison only the choice of stars, their positions, and WFPC2's mask and pixel areas.
"""

import warnings

import numpy as np
from astropy.io import fits
from astropy.stats import SigmaClip, mad_std
from astropy.table import Table
from astropy.wcs import WCS
from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture
from reporting import make_parser, print_row, real_files, run_figures
from scipy.spatial import KDTree

from epsfastrom import EPSFWarning, IterativeEPSFBuilder, StarFlag, magnitudes, read_exposure

SPOILT = StarFlag.SATURATED | StarFlag.POOR_FIT | StarFlag.MASKED_PIXELS | StarFlag.EDGE


def isolated(stars, radius, faintest):
    """Return the bright stars whose neighbours within ``radius`` have under 1 % of their flux."""
    points = np.column_stack([stars["x"], stars["y"]])
    flux = stars["flux"].value
    around = KDTree(points).query_ball_point(points, radius)
    bright = stars["mag"].value < faintest
    others = np.array([flux[near].sum() for near in around]) - flux
    return stars[(others < 0.01 * flux) & bright & (stars["flags"] & SPOILT == 0)]


def aperture_sums(data, mask, x, y, radius, annulus):
    """Return the light above the clipped median of the annulus; NaN if a pixel is masked."""
    places = np.column_stack([x, y])
    ring = CircularAnnulus(places, *annulus)
    sky = ApertureStats(data, ring, mask=mask, sigma_clip=SigmaClip(2.5, maxiters=10)).median
    circle = CircularAperture(places, radius)
    light = circle.do_photometry(np.where(mask, np.nan, data))[0] - sky * circle.area
    return np.where(light > 0, light, np.nan)


def print_difference(label, difference):
    """Print the number of stars, their median difference with its error, and their scatter."""
    difference = difference[np.isfinite(difference)]
    scatter = mad_std(difference)
    error = 1.253 * scatter / np.sqrt(len(difference))
    cells = f"{np.median(difference):+.3f} +- {error:.3f}", f"{scatter:.3f}"
    print_row(label, len(difference), *cells)


def omega_cen(options):
    """WFPC2: ST magnitudes less those of the handbook's 0.5 arcsec aperture (within 0.03)."""
    for path in real_files(options, "wfpc2_omegacen/*c0f.fits"):
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            exptime = hdus[0].header["EXPTIME"]
            chips = Table(hdus[1].data)
        print_row("", "stars", "median", "scatter")
        medians = []
        for number, cards in enumerate(chips, 1):
            result = IterativeEPSFBuilder(n_threads=1)(path, chip=number)
            stars = magnitudes(result, "ST")
            # The handbook's recipe corrects the pixels for their areas too.
            image = read_exposure(path, number)
            pixel = 3600 * np.sqrt(
                abs(cards["CD1_1"] * cards["CD2_2"] - cards["CD1_2"] * cards["CD2_1"])
            )
            # For fainter stars, the crowd in the sky annulus biases the aperture.
            chosen = isolated(stars, 0.5 / pixel + 2, 19)
            x, y = result.transforms[0].inverse(chosen["x"], chosen["y"])
            sums = aperture_sums(image.data, image.mask, x, y, 0.5 / pixel, (4 / pixel, 6 / pixel))
            handbook = -2.5 * np.log10(1.096 * sums * cards["PHOTFLAM"] / exptime) - 21.1
            print_difference(image.meta["detector"], chosen["mag"].value - handbook)
            medians.append(np.nanmedian(chosen["mag"].value - handbook))
        print_row("largest difference between two chips", "", f"{np.ptp(medians):.3f}")


def irac(options):
    """IRAC: AB magnitudes less those of a 3 px aperture with the published correction."""
    print_row("", "stars", "median", "scatter")
    # The Spitzer Science Center's corrections for an annulus from 3 to 7 px.
    for folder, correction in (("irac_sparse", 1.1233), ("irac_rich", 1.1336)):
        if not (paths := real_files(options, f"{folder}/*.fits")):
            continue
        result = IterativeEPSFBuilder(n_threads=1)(paths)
        stars = isolated(magnitudes(result), 7, 18)
        stars = stars[stars["flags"] & StarFlag.EXTENDED == 0]
        janskys = []
        for path, transform in zip(paths, result.transforms, strict=True):
            data, header = fits.getdata(path, header=True)
            x, y = transform.inverse(stars["x"], stars["y"])
            sums = aperture_sums(data, ~np.isfinite(data), x, y, 3, (3, 7))
            sums[np.maximum(abs(x - 127.5), abs(y - 127.5)) > 120] = np.nan
            janskys.append(1e6 * correction * sums * _solid_angles(header, x, y))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            recipe = -2.5 * np.log10(np.nanmedian(janskys, axis=0) / 3631)
        print_difference(f"{folder}, {result.exposures['filter'][0]}", stars["mag"].value - recipe)


def m2(options):
    """M2 from the ground: a zero point from half of Hubble's stars, tried on the other half."""
    for path in real_files(options, "m2/m2_r.fits"):
        hubble = Table.read(path.with_name("hst_stars.csv"))
        stars = magnitudes(IterativeEPSFBuilder(n_threads=1)(path), reference=hubble[::2])
        others = hubble[1::2][hubble["mag"][1::2] < 19]
        tree = KDTree(np.column_stack([stars["x"], stars["y"]]))
        distance, row = tree.query(np.column_stack([others["x"], others["y"]]))
        print_row("", "stars", "median", "scatter")
        print_difference("r < 19", (stars["mag"].value[row] - others["mag"].value)[distance < 1])
        cells = f"{stars.meta['zero_point']:.3f}", f"+- {stars.meta['zero_point_err']:.3f}"
        print_row(f"zero point from {stars.meta['zero_point_source']}", *cells)


def _solid_angles(header, x, y):
    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(header)
    here, right, above = (wcs.pixel_to_world(x + dx, y + dy) for dx, dy in ((0, 0), (1, 0), (0, 1)))
    turn = here.position_angle(right) - here.position_angle(above)
    return here.separation(right).radian * here.separation(above).radian * abs(np.sin(turn.radian))


FIGURES = {"omega_cen": omega_cen, "irac": irac, "m2": m2}

if __name__ == "__main__":
    warnings.simplefilter("ignore", EPSFWarning)
    run_figures(FIGURES, make_parser(__doc__, FIGURES, photutils_images=0).parse_args())

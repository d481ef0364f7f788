"""The simulated cases, and how they are built."""

import warnings
from typing import NamedTuple

import numpy as np
from reporting import PAPER_SIZE, real_files
from scipy.spatial import KDTree

import epsfastrom
from epsfastrom.datasets import simulate_exposures
from epsfastrom.exceptions import EPSFWarning

_LIBRARY_FILE = "stdpsf/PSFSTD_WFC3IR_F110W.fits"
_LIBRARY_SIZE = 1014


class Case(NamedTuple):
    label: str
    target: float
    """The pixel-phase error that the default method should stay within."""
    settings: dict


CASES = {
    "paper": Case("the paper's setting", 0.001, {}),
    "2x2": Case("2x2 dither", 0.001, {"dithers": "2x2"}),
    "f110w": Case("2x2, WFC3/IR F110W library", 0.002, {"dithers": "2x2"}),
    "pc": Case("2x2, PC, 2 px distortion", 0.002, {"dithers": "2x2", "psf": "pc", "distortion": 2}),
    "trailed": Case("2x2, trailed by 2 px", 0.002, {"dithers": "2x2", "trail": (2, 30)}),
    "broad": Case(
        "2x2, FWHM 3.7 px, 1000 stars", 0.002, {"dithers": "2x2", "psf": 3.7, "n_stars": 1000}
    ),
    "sparse": Case("2x2, 100 stars", 0.005, {"dithers": "2x2", "n_stars": 100}),
}


def simulate(options, seed, n_stars=3000, side=PAPER_SIZE, **settings):
    """A simulation on a chip that is scaled, with its number of stars, by ``--size``."""
    shrink = options.size / PAPER_SIZE
    if "stars" not in settings:
        settings["n_stars"] = max(round(n_stars * shrink**2), min(n_stars, 100))
    return simulate_exposures(shape=(round(side * shrink),) * 2, seed=seed, **settings)


def case_settings(name, options):
    """The keywords of `simulate` for a case, or None if a real file that it needs is missing."""
    settings = CASES[name].settings
    if name != "f110w":
        return settings
    for path in real_files(options, _LIBRARY_FILE):
        return settings | {"psf": epsfastrom.EPSFGrid.read(path), "side": _LIBRARY_SIZE}
    return None


def quietly(function, *args, **kwargs):
    """Call without the warnings that sparse, undithered or unfinished builds rightly give."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EPSFWarning)
        return function(*args, **kwargs)


def build(sim, images=None, filters=None, **settings):
    """Build from the images, the gain and the read noise, and nothing else unless given."""
    builder = epsfastrom.IterativeEPSFBuilder(
        gain=sim.gain, read_noise=sim.read_noise, progress_bar=False, **settings
    )
    return quietly(builder, sim.images if images is None else images, filters=filters)


def worst_error(sim, epsf, exposure=0):
    """The largest pixel-phase error against the truth, of nine regions and two axes."""
    return float(sim.pixel_phase_error(epsf, exposure).max())


def isolated(sim, distance):
    """Which stars have neither a neighbour nor, in any exposure, an edge within a distance."""
    points = np.column_stack(sim.positions(0))
    alone = KDTree(points).query(points, 2)[0][:, 1] > distance
    for k in range(len(sim.images)):
        points = np.column_stack(sim.positions(k))
        alone &= ((points > distance) & (points < np.array(sim.shape[::-1]) - 1 - distance)).all(1)
    return alone

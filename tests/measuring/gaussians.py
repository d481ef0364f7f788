"""Gaussian stars from their formula, which shares nothing with the model's splines."""

import numpy as np
from astropy.table import Table
from scipy.special import ndtr

from epsfastrom import EPSFGrid

SKY, READ_NOISE = 60.0, 4.0
NOISE = {"gain": 1, "read_noise": READ_NOISE}


def share(offset, fwhm):
    """The part of a star's light in a row or column of pixels at this offset."""
    sigma = fwhm / np.sqrt(8 * np.log(2))
    return ndtr((offset + 0.5) / sigma) - ndtr((offset - 0.5) / sigma)


def true_epsf(fwhm, **constraints):
    reach = 8 * int(2 * fwhm + 2)
    line = share(np.arange(-reach, reach + 1) / 8, fwhm)
    return EPSFGrid(np.outer(line, line), oversampling=8, **constraints)


def light(stars, shape, fwhm):
    """For stars in rows of (flux, x, y)."""
    flux, x, y = np.transpose(stars)
    across = share(np.arange(shape[1]) - x[:, None], fwhm)
    return (share(np.arange(shape[0]) - y[:, None], fwhm) * flux[:, None]).T @ across


def expose(stars, shape, fwhm, seed=0):
    """In electrons, with sky and noise."""
    rng = np.random.default_rng(seed)
    return rng.poisson(SKY + light(stars, shape, fwhm)) + rng.normal(0, READ_NOISE, shape)


def spread_out(side, flux, step=18, seed=0):
    """A square of isolated stars at random phases, and the shape of an image that holds them."""
    places = step * (np.indices((side, side)).reshape(2, -1).T + 1.0)
    places += np.random.default_rng(seed).random(places.shape)
    stars = np.column_stack([np.broadcast_to(flux, side * side), places])
    return stars, (step * (side + 1), step * (side + 1) + 3)


def as_starts(stars, **columns):
    return Table({"x": stars[:, 1], "y": stars[:, 2], **columns})


def values(table, kind="fit"):
    """A fit's values, or with "err" its errors, in rows of (flux, x, y)."""
    return np.transpose([np.asarray(table[f"{name}_{kind}"]) for name in ("flux", "x", "y")])

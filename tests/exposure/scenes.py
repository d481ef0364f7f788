"""Small images in electrons, whose noise and faults are known."""

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from scipy.special import ndtr

from epsfastrom.reading import load_image

SIDE, SKY, READ_NOISE = 200, 100.0, 5.0
SKY_VARIANCE = SKY + READ_NOISE**2
TRUE = {"gain": 1, "read_noise": READ_NOISE}
Y, X = np.indices((SIDE, SIDE))


def draw(x, y, flux, sigma=0.7):
    """Gaussian stars, integrated over the pixels."""
    edges = np.arange(SIDE + 1)[:, None] - 0.5
    columns, rows = (np.diff(ndtr((edges - at) / sigma), axis=0) for at in (x, y))
    return rows * flux @ columns.T


def lattice(flux, sigma=0.7, phase=None):
    """49 stars, at random pixel phases unless one is given."""
    nodes = 25.0 * np.mgrid[1:8, 1:8].reshape(2, -1)
    shifts = np.random.default_rng(3).random(nodes.shape) if phase is None else np.c_[list(phase)]
    return draw(*(nodes + shifts), flux, sigma)


def crowd(n_stars, sigma=0.7):
    x, y, rank = np.random.default_rng(4).random((3, n_stars))
    return draw(SIDE * x, SIDE * y, np.minimum(30 / rank**1.5, 1e5), sigma)


def observe(light, seed=5):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.poisson(light), READ_NOISE)


def load(data, cards=None, unit=None, **settings):
    image = data if cards is None else NDData(data, meta=fits.Header(cards), unit=unit)
    return load_image(image, name="frame", **settings)


def variance_at(exposure, value):
    """What the noise model gives for a pixel that expects ``value``."""
    if exposure.variance is None:
        return exposure.base_variance + exposure.poisson * max(value, 0)
    return np.median(exposure.variance + exposure.poisson * (value - exposure.data))


STARS = lattice(2e4)
IMAGE = observe(STARS + SKY)

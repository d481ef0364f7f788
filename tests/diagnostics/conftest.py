"""Synthetic residuals with a known bias, made with plain NumPy, and two small builds."""

import numpy as np
import pytest

from epsfastrom import EPSFWarning, IterativeEPSFBuilder
from epsfastrom.datasets import simulate_exposures
from epsfastrom.pixel_phase.error import Residuals

SIZE = 800
DITHERS = {
    "15": np.column_stack([np.arange(15) / 15, np.arange(15) * 4 % 15 / 15]),
    "2x2": np.array([[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]]),
    "uneven": np.array([[0, 0], [0.1, 0.3], [0.35, 0.05], [0.2, 0.2]]),
    "x only": np.array([[0, 0], [1 / 3, 0], [2 / 3, 0]]),
    "repeated": np.zeros((4, 2)),
    "none": np.zeros((1, 2)),
}


def harmonics(phase):
    angle = 2 * np.pi * phase
    return np.stack([np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)], -1)


def measure(bias, dithers="15", n_stars=300, *, seed=0, noise=0.02, angles=None, stars=None):
    """Residuals and the true worst amplitude, for a bias that broadcasts to (3, 3, 2, 4).

    As in a build, the means and a linear map per exposure are fitted to the biased positions.
    """
    rng = np.random.default_rng(seed)
    bias = np.broadcast_to(bias, (3, 3, 2, 4))
    shifts = DITHERS[dithers]
    stars = rng.uniform(0, SIZE, (n_stars, 2)) if stars is None else stars
    angles = np.zeros(len(shifts)) if angles is None else np.radians(angles)
    turn = np.array([[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles])
    true = (stars - SIZE / 2) @ turn.transpose(0, 2, 1) + SIZE / 2 + shifts[:, None]
    cell = np.clip(true // (SIZE / 3), 0, 2).astype(int)
    error = noise * np.exp(rng.normal(0, 0.4, len(stars)))[:, None]
    error = error * (1 + 0.08 * np.cos(2 * np.pi * true))
    fitted = true + (harmonics(true) * bias[cell[..., 1], cell[..., 0]]).sum(-1)
    fitted += error * rng.standard_normal(true.shape)

    weight = 1 / (error**2).mean(-1, keepdims=True)
    design = np.column_stack([np.ones(len(stars)), stars / SIZE])
    offset = fitted - true
    for _ in range(3):
        offset = offset - (weight * (offset @ turn)).sum(0) / weight.sum(0) @ turn.transpose(
            0, 2, 1
        )
        for k, root in enumerate(np.sqrt(weight)):
            offset[k] -= design @ np.linalg.lstsq(design * root, offset[k] * root)[0]

    exposure, star = np.indices(true.shape[:2]).reshape(2, -1)
    columns = [*fitted.reshape(-1, 2).T, *offset.reshape(-1, 2).T, *error.reshape(-1, 2).T]
    curves = bias @ harmonics(np.linspace(0, 1, 400)).T
    return Residuals(exposure, star, *columns, turn[exposure]), np.ptp(curves, axis=-1).max() / 2


@pytest.fixture(scope="session")
def synthetic():
    return measure


@pytest.fixture(scope="session")
def field():
    return simulate_exposures(shape=(200, 200), n_faint=50, dithers="2x2", seed=1)


@pytest.fixture(scope="session")
def dithered(field):
    return IterativeEPSFBuilder(gain=field.gain, read_noise=field.read_noise)(field.images)


@pytest.fixture(scope="session")
def undithered(field):
    """One exposure, with one ePSF for the whole field."""
    builder = IterativeEPSFBuilder(gain=field.gain, read_noise=field.read_noise, grid_shape=(1, 1))
    with pytest.warns(EPSFWarning):
        return builder(field.images[:1])

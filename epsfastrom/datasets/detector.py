"""From light to what the detector records."""

import numpy as np

from epsfastrom._utils.arrays import Floats


def with_noise(light: Floats, gain: float, read_noise: float, rng: np.random.Generator) -> Floats:
    """An image in DN, with Poisson noise and read noise."""
    electrons = rng.poisson(np.maximum(light, 0) * gain)
    return (electrons + rng.normal(0, read_noise, light.shape)) / gain


def with_repulsion(electrons: Floats, strength: float) -> Floats:
    """Apply the brighter-fatter effect, which moves charge and loses none.

    The border between two pixels moves towards the fuller one, by ``strength`` pixels for each
    electron of their difference. The charge on that strip is the mean of the two.
    """
    moved = electrons.copy()
    for before, after in ((electrons, moved), (electrons.T, moved.T)):
        flow = strength * np.diff(before, axis=0) * (before[1:] + before[:-1]) / 2
        after[1:] -= flow
        after[:-1] += flow
    return moved


def bled(image: Floats, full_well: float) -> Floats:
    """Half of the charge above the full well runs up its column, and half down.

    It fills each pixel on its way. Only what runs off the chip is lost.
    """
    kept = np.minimum(image, full_well)
    excess = image - kept
    for direction in (1, -1):
        running = np.zeros(image.shape[1])
        for row, spilt in zip(kept[::direction], excess[::direction], strict=True):
            offered = row + running + spilt / 2
            row[:] = np.minimum(offered, full_well)
            running = offered - row
    return kept

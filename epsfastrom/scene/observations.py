"""The measurements of stars on single images (the paper's stage 2)."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.rows import Rows
from epsfastrom.scene.flags import StarFlag

LOWEST_SNR = 4
"""Noise alone reaches this about once in 30,000 trials."""


@dataclass(frozen=True)
class Observations(Rows):
    """A row per star per exposure, in that exposure's pixels, sorted by exposure.

    The numbers are NaN where the star could not be fitted.
    """

    image: Ints
    """The index of the exposure."""
    star: Ints
    """The row of the scene's stars."""
    flux: Floats
    x: Floats
    y: Floats
    flux_err: Floats
    x_err: Floats
    y_err: Floats
    """The errors come from the noise of the pixels and of the sky, with the neighbours free."""
    qfit: Floats
    reduced_chi2: Floats
    sensitivity: Floats
    """``reduced_chi2`` gains this if each unit of the star's light adds one to the variance."""
    sharpness: Floats
    """The core's fractional excess over the model."""
    sky: Floats
    neighbor_light: Floats
    """The light of the neighbours in the aperture."""
    neighbor_power: Floats
    """The neighbours' sum of flux times light at the star, which sets the error of their models."""
    flags: Ints
    used: Bools
    """Whether the row counts in the star's mean."""

    @classmethod
    def blank(cls, n: int, flag: StarFlag = StarFlag.NO_SOURCE) -> "Observations":
        """Make rows that have not been fitted."""
        columns: dict[str, Any] = {each.name: np.full(n, np.nan) for each in fields(cls)}
        columns |= {
            "image": np.zeros(n, np.intp),
            "star": np.arange(n),
            "neighbor_light": np.zeros(n),
            "neighbor_power": np.zeros(n),
            "flags": np.full(n, flag, np.int32),
            "used": np.zeros(n, bool),
        }
        return cls(**columns)

    def has(self, flags: int) -> Bools:
        """Tell which rows have any of these flags."""
        return self.flags & flags != 0

    def flagged(self, flag: StarFlag, rows: Bools) -> "Observations":
        """Set the flag in just these rows."""
        return replace(self, flags=self.flags & ~np.int32(flag) | rows * np.int32(flag))

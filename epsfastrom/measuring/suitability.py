"""Whether an ePSF suits the stars of an image."""

import numpy as np

from epsfastrom._utils.arrays import Ints
from epsfastrom._utils.robust import robust_rms
from epsfastrom.exposure import ChipImage
from epsfastrom.measuring.apertures import FitSetup
from epsfastrom.measuring.centroids import measure_centroids
from epsfastrom.measuring.fits import Fits
from epsfastrom.measuring.flags import StarFlag

# Below this S/N, a source fits almost any ePSF.
_TELLING_SNR = 50
_FEWEST, _MOST = 5, 300


def shared_sharpness(setup: FitSetup, exposure: ChipImage, fits: Fits, flags: Ints) -> float:
    """The sharpness of the bright stars if most fit poorly, and all alike; otherwise 0.

    Cosmic rays and blends also fit poorly, but each in its own way. Hot pixels are all alike, but
    too thin.
    """
    bright = np.flatnonzero((fits["flux"] > _TELLING_SNR * fits["flux_err"]) & ~fits["saturated"])
    rows = bright[:: len(bright) // _MOST + 1]
    poor = flags[rows] & StarFlag.POOR_FIT != 0
    if np.count_nonzero(poor) < max(_FEWEST, 0.6 * len(rows)):
        return 0.0
    width = float(np.sqrt(np.prod(setup.fwhm)))
    stellar = ~measure_centroids(exposure, fits["x"][rows], fits["y"][rows], width).thin
    if np.count_nonzero(poor & stellar) < max(_FEWEST, 0.6 * stellar.sum()):
        return 0.0
    sharpness = fits["sharpness"][rows[stellar]]
    typical = float(np.median(sharpness))
    return typical if robust_rms(sharpness - typical) < 0.25 * abs(typical) else 0.0

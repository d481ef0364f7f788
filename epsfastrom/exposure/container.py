"""The checked form of an image, which everything downstream relies on."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
from astropy.units import UnitBase
from numpy.typing import NDArray

from epsfastrom._utils.arrays import Floats

BAD = 1
"""Mask bit of a pixel that is masked, or whose value or variance is unusable."""

SATURATED = 2
"""Mask bit of a saturated pixel."""

NoiseSource: TypeAlias = Literal["uncertainty", "settings", "header", "estimated"]


@dataclass(frozen=True, eq=False)
class ChipImage:
    """One image, checked, with its mask and noise model.

    A pixel whose expected value is ``m`` has the variance
    ``base_variance + poisson * max(m, 0)`` if ``variance`` is None, and otherwise
    ``variance + poisson * (m - data)``.

    Attributes
    ----------
    name : str
        What messages call the exposure.
    data : ndarray
        2-D, C-contiguous, native float32 or float64. It may be the caller's own array, so it is
        never written to. Values under the mask may be anything.
    mask : ndarray
        uint8, with the bits `BAD` and `SATURATED`.
    variance : ndarray or None
        float64, from the image's uncertainty array, or for an image that holds a bias level.
    base_variance : float
        The variance of a pixel without signal or, with ``variance``, of the background. Positive.
    poisson : float
        Variance added per unit of signal: 1 / gain, or 0 if that is unknown or disbelieved.
    noise_source : {"uncertainty", "settings", "header", "estimated"}
        Where the noise model comes from.
    unit : `~astropy.units.Unit` or None
        The unit of ``data``.
    wcs : `~astropy.wcs.WCS`, ``gwcs.WCS`` or None
        The image's own world coordinates.
    meta : dict
        Those of instrument, detector, chip, cube_frame, filter, exptime, mjd, observer_xyz,
        barycentric_delay, header_zero_point, gain, read_noise, saturation, detector_offset and
        row_shift that are known. The gain and read noise are those stated, whether or not the noise
        model uses them.
    notes : tuple of str
        What the user must be told. They omit the name, so that equal notes can be merged.
    """

    name: str
    data: Floats = field(repr=False)
    mask: NDArray[np.uint8] = field(repr=False)
    variance: Floats | None = field(repr=False)
    base_variance: float
    poisson: float
    noise_source: NoiseSource
    unit: UnitBase | None = None
    wcs: Any = field(default=None, repr=False)
    meta: dict[str, Any] = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()

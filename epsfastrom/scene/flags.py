"""The bits of the ``flags`` columns."""

from enum import IntFlag

import numpy as np

__all__ = ["StarFlag"]


class StarFlag(IntFlag):
    """What is doubtful about a measurement or a catalogue star; 0 means nothing.

    Notes
    -----
    Not every flag is a fault: the errors allow for ``CROWDED``, ``MASKED_PIXELS`` and ``EDGE``.
    The bits differ from photutils'.

    Examples
    --------
    >>> from epsfastrom import StarFlag
    >>> StarFlag(12).name
    'SATURATED|CROWDED'
    >>> import numpy as np
    >>> np.array([0, 4, 12]) & StarFlag.CROWDED != 0
    array([False, False,  True])
    """

    MASKED_PIXELS = 1
    """Masked or non-finite pixels lie in the aperture. The errors allow for their loss."""

    EDGE = 2
    """The aperture reaches beyond the image."""

    SATURATED = 4
    """Saturated pixels lie in the aperture, and were left out."""

    CROWDED = 8
    """Neighbours put over 3 % of the star's flux into its aperture, and were fitted with it."""

    POOR_FIT = 16
    """The source does not look like the ePSF: a cosmic ray, a blend or a galaxy."""

    LOW_SNR = 32
    """The flux is below 4 times its error, which noise alone can reach."""

    TOO_FEW_PIXELS = 64
    """Not fitted: the aperture has fewer than four good pixels, or they cannot fix a position."""

    NO_SOURCE = 128
    """Not fitted: the flux is not positive."""

    NOT_CONVERGED = 256
    """Not fitted: the steps did not settle."""

    WANDERED = 512
    """Not fitted: the fit moved too far from its start, probably towards another source."""

    NO_SKY = 1024
    """Not fitted: the sky annulus has too few good pixels."""

    OUTSIDE = 2048
    """Not fitted: the starting position is off the image, or is not a number."""

    OUTLIER = 4096
    """The measurement disagrees with the star's others, and is not in their mean."""

    VARIABLE = 8192
    """The star's flux changes between exposures."""

    MOVING = 16384
    """The star's position changes between exposures, steadily or by more than a blend's could."""

    DUPLICATE = 32768
    """The row cannot be told from another star's, whose values it repeats."""

    FORCED = 65536
    """The position was not fitted: it was fixed, or taken from all the exposures together."""

    AT_BOUND = 131072
    """The flux or the position ended on one of the model's bounds."""

    EXTENDED = 262144
    """The source is wider than a star: a galaxy, or a pair too close to be resolved."""


OF_THE_STAR = np.int32(StarFlag.MOVING | StarFlag.VARIABLE | StarFlag.EXTENDED)
"""The flags that describe a star itself, and not one measurement of it."""

"""The shapes by which the colour of a star, or its charge, may change the ePSF.

A star's flux and position are free, so no star can tell how much light such a shape adds or how
far it moves the centre. Physics has to say that:

- A longer wavelength dilates the PSF, and so sends some light beyond the table. It also makes
  each aberration a smaller part of a wave, so the lopsided part of the PSF fades in proportion.
  The two together give the same change whichever point is called the star's centre.
- The brighter-fatter effect moves charge between pixels, and loses none.
- A pixel that is not linear loses charge as the square of what it holds.
"""

from enum import IntEnum

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats
from epsfastrom.epsf.least_squares.basis import (
    Basis,
    blur_basis,
    edge_taper,
    gauge_basis,
    mode_basis,
)
from epsfastrom.model.conventions import table_offsets

# These follow what the physical shapes leave, such as the rings of an undersampled PSF.
_N_MODES = 40

# The field of a pixel's charge pushes on the borders of pixels out to about so many pixels.
_FIELD_RANGES = 1.0, 2.5


class Cause(IntEnum):
    """What a shape stands for."""

    DILATION = 0
    BLUR = 1
    NONLINEARITY = 2
    REPULSION = 3
    OTHER = 4


def term_basis(table: Floats, oversampling: int, *, tapered: bool) -> Basis:
    """Make the shapes for an ePSF. Their ``kind`` is a `Cause`, and each is about as high as it."""
    taper = edge_taper(len(table), oversampling) if tapered else 1
    modes = mode_basis(table, oversampling, tapered=tapered, most=_N_MODES)
    tables = _conserving(modes.tables, table * taper, oversampling)
    others = Basis(tables, np.full(len(modes), Cause.OTHER), modes.depth)
    return physical_basis(table, table.max(), oversampling, tapered=tapered) + others


def physical_basis(table: Floats, peak: float, oversampling: int, *, tapered: bool) -> Basis:
    """Make the first shapes of `term_basis`, for one fiducial of an ePSF with this mean peak."""
    taper = edge_taper(len(table), oversampling) if tapered else 1
    dilation, *blurs = blur_basis(table, oversampling, tapered=False).tables
    lopsided = (table - table[::-1, ::-1]) / 2
    groups = {
        Cause.DILATION: [-(dilation + lopsided)],
        Cause.BLUR: blurs,
        Cause.NONLINEARITY: [-(table**2) / peak],
        Cause.REPULSION: [*_repulsions(table, oversampling) / peak],
    }
    causes = np.repeat([*groups], [len(shapes) for shapes in groups.values()])
    return Basis(np.concatenate([*groups.values()]) * taper, causes, np.zeros(len(causes)))


def _conserving(shapes: Floats, table: Floats, oversampling: int) -> Floats:
    """Take from each shape the light that it adds, and its shift of the centre of light."""
    dx, dy = table_offsets(table.shape, oversampling)
    moments = np.array([np.ones_like(table), dx, dy]).reshape(3, -1).T
    movers = gauge_basis(table, oversampling).tables
    implied = shapes.reshape(len(shapes), -1) @ moments
    implied = implied @ np.linalg.inv(movers.reshape(3, -1) @ moments)
    return shapes - np.tensordot(implied, movers, 1)


def _repulsions(table: Floats, oversampling: int) -> Floats:
    """Give the changes if each border between two pixels moves towards the higher potential.

    This is the model of Antilogus et al. (2014). The nearest charges have a shape for each axis.
    """
    shapes = [_inflow(table, table, oversampling), _inflow(table.T, table.T, oversampling).T]
    for sigma in _FIELD_RANGES:
        potential = scipy.ndimage.gaussian_filter(table, sigma * oversampling, mode="constant")
        potential *= table.max() / potential.max()
        along_x = _inflow(table.T, potential.T, oversampling).T
        shapes.append(_inflow(table, potential, oversampling) + along_x)
    return np.array([*shapes, _returned_loss(table, oversampling)])


def _returned_loss(table: Floats, oversampling: int) -> Floats:
    """Give the change of a pixel that is not linear, if the lost charge went back into the star.

    A field of long range does much the same. With this rival, non-linearity must show itself by
    fluxes that change from one exposure to another, and not by its shape alone.
    """
    phase = np.arange(len(table)) % oversampling
    phase = phase[:, None] * oversampling + phase
    lost = np.bincount(phase.ravel(), table.ravel() ** 2)
    light = np.bincount(phase.ravel(), table.ravel())
    return table * (lost / light)[phase] - table**2


def _inflow(table: Floats, potential: Floats, step: int) -> Floats:
    """Give the charge that each pixel gains across its two borders along the first axis."""
    flow = (potential[step:] - potential[:-step]) * (table[step:] + table[:-step]) / 2
    gained = np.zeros_like(table)
    gained[step:] -= flow
    gained[:-step] += flow
    return gained

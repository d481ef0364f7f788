"""The means of the stars, carried back into every exposure."""

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.frames import FrameSolution, Means, Measurements


class Averages:
    """The outcome of stage 3, with a value for each row of the measurements."""

    def __init__(self, rows: Measurements, frames: FrameSolution, means: Means) -> None:
        self.frames, self.transforms, self.exposure = frames, frames.transforms, rows.exposure
        self.x, self.y, self.x_err, self.y_err, self.flux, self.flux_err = means[:6]
        self.n_used, self.moving, self.variable, self.used = means[6:]
        position, flux = frames.position_scatter, frames.flux_scatter
        self.error_scale, self.position_floor = position.scale, position.floor
        self.flux_error_scale, self.flux_floor = flux.scale, flux.floor
        self.flux_excess = flux.excess[rows.exposure]
        self.x_mean, self.y_mean, self.x_ref, self.y_ref = np.empty((4, len(rows.star)))
        self.flux_mean = means.flux[frames.bands[rows.exposure], rows.star]
        self.jacobian = np.empty((len(rows.star), 2, 2))
        for k, transform in enumerate(frames.transforms):
            if transform is not None:
                own = slice(*np.searchsorted(rows.exposure, [k, k + 1]))
                star, light = rows.star[own], self.flux_mean[own]
                light *= transform.flux_scale
                carried = frames.predict(k, means.x[star], means.y[star], light)
                self.x_mean[own], self.y_mean[own], self.jacobian[own] = carried
                placed = frames.to_reference(k, rows.x[own], rows.y[own], light)
                self.x_ref[own], self.y_ref[own] = placed

    def position_error(self, formal: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """The true error along an axis, from the formal one of these rows."""
        return self.frames.position_error(formal, self.exposure[rows])

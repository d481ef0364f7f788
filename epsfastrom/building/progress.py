"""The record of the iterations, and the test of when to stop."""

from typing import Any

import numpy as np
from astropy.table import QTable

from epsfastrom._utils.arrays import Bools
from epsfastrom.building.field import Field, State
from epsfastrom.building.methods import Method
from epsfastrom.building.options import Options
from epsfastrom.pixel_phase.error import PixelPhaseError, pixel_phase_error

# The default tolerance is the largest of a fraction of a typical position error, a fraction of the
# uncertainty of the pixel-phase error, and a number of pixels.
_ERROR_FRACTION = 0.02
_UNCERTAINTY_FRACTION = 0.15
_LEAST_TOLERANCE = 1e-4

# Within this many default tolerances of the end, weights and selection are left as they are.
_SETTLED = 20


class Progress:
    """Row 0 is for the centroids, and each iteration adds one."""

    pixel_phase: PixelPhaseError

    def __init__(self, field: Field, options: Options, state: State, stars: Bools) -> None:
        self.options = options
        self.rows: list[dict[str, Any]] = []
        self.change, self.natural_tolerance = np.inf, _LEAST_TOLERANCE
        self.previous = state
        self.record(field, state, stars, None)

    def record(self, field: Field, state: State, stars: Bools, method: Method | None) -> None:
        """Note the pixel-phase error of these stars, and how far their fits have moved."""
        residuals, rows = field.residuals(state, stars)
        unseen = method.unseen_bias(residuals, field.bounds()) if method else None
        self.pixel_phase = pixel_phase_error(residuals, field.bounds(), unseen)
        if self.rows:
            moves = np.abs([state.fits[k][rows] - self.previous.fits[k][rows] for k in "xy"])
            moves = moves[np.isfinite(moves)]
            # For Gaussian moves this is their rms, but a few bad fits cannot inflate it.
            self.change = float(np.quantile(moves, 0.9)) / 1.645 if moves.size else np.inf
            typical = float(np.median([residuals.x_err, residuals.y_err])) if len(rows) else 0
            self.natural_tolerance = max(
                _ERROR_FRACTION * typical,
                _UNCERTAINTY_FRACTION * np.nan_to_num(self.pixel_phase.uncertainty),
                _LEAST_TOLERANCE,
            )
        self.previous = state
        self.rows.append(
            {
                "iteration": len(self.rows),
                "n_stars": int(stars.sum()),
                "scatter": self.pixel_phase.scatter,
                "change": self.change if self.rows else np.nan,
                "pixel_phase_error": self.pixel_phase.amplitude,
                "pixel_phase_uncertainty": self.pixel_phase.uncertainty,
                "region_error": self.pixel_phase.region_error,
                "region_coefficients": self.pixel_phase.region_coefficients,
            }
        )

    @property
    def tolerance(self) -> float:
        """In pixels."""
        given = self.options.tolerance
        return self.natural_tolerance if given is None else float(given)

    @property
    def settled(self) -> bool:
        """Whether only small changes remain."""
        return len(self.rows) > 3 and self.change < _SETTLED * self.natural_tolerance

    @property
    def converged(self) -> bool:
        """Whether the last iteration moved the stars by less than the tolerance."""
        return self.change < self.tolerance

    def history(self) -> QTable:
        """A row per iteration."""
        return QTable(self.rows)

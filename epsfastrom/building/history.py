"""The record of the iterations, and the test of when to stop."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import QTable

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.building.identification import Start
from epsfastrom.epsf.methods import FixedEPSF
from epsfastrom.pixel_phase.error import PixelPhaseError, Residuals, pixel_phase_error
from epsfastrom.pixel_phase.stability import exposure_stability
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.scene import Scene

# The default tolerance is the largest of a fraction of a typical position error, a fraction of the
# uncertainty of the pixel-phase error, and a twentieth of the paper's systematic error.
_ERROR_FRACTION, _UNCERTAINTY_FRACTION, _LEAST_TOLERANCE = 0.02, 0.15, 1e-4

# Within this many default tolerances of the end, stars move by under half their errors.
_SETTLED = 20

# Iterations that gain nothing may end with moves of this many tolerances: a tenth of an error.
_STALLED = 5

# Least squares settles in four iterations and the paper's method in six.
_MOST_EXPLORING = 8

# The rms change of a star's light with its phase, which spans +/- 1.5 % in the paper.
_UNEVEN_PIXELS = 0.007


def position_residuals(scene: Scene, ids: Ints) -> Residuals:
    """Compare the averaged measurements of some stars with their means."""
    all_rows = scene.observations
    measured = all_rows.used & ~all_rows.has(StarFlag.FORCED)
    index = np.flatnonzero(measured & scene.stars.among(ids)[all_rows.star])
    rows, (x, y, _, jacobian) = all_rows[index], (values[index] for values in scene.expected)
    x_err, y_err = (scene.frames.position_error(e, rows.image) for e in (rows.x_err, rows.y_err))
    offsets = rows.x - x, rows.y - y
    return Residuals(rows.image, rows.star, rows.x, rows.y, *offsets, x_err, y_err, jacobian)


def _worst_chip(
    scene: Scene, residuals: Residuals, method: FixedEPSF | None = None
) -> tuple[int, PixelPhaseError]:
    """Find the index of the chip with the largest pixel-phase error, and that error."""
    errors = []
    for index, chip in enumerate(scene.chips()):
        own = residuals.subset(np.isin(residuals.exposure, [*chip.exposures]))
        unseen = method.of_chip(index).unseen_bias(chip, own) if method else None
        errors.append(pixel_phase_error(own, chip.lit_area(), unseen))
    worst = int(np.argmax(np.nan_to_num([error.amplitude for error in errors])))
    return worst, errors[worst]


@dataclass(frozen=True)
class Validation:
    """The state of things while the reserved stars were still out, and all shared one ePSF."""

    reserved: Ints
    pixel_phase: PixelPhaseError | None
    stability: dict[str, Any]


def validate(scene: Scene, selected: Ints, reserved: Ints, start: Start) -> Validation:
    """Test the ePSF on the reserved stars, and compare the exposures."""
    reserved = np.intersect1d(selected, reserved)
    held_out = None
    if reserved.size:
        held_out = _worst_chip(scene, position_residuals(scene, reserved))[1]
    # A forced fit has no position, but it still shows that its exposure is broader.
    rows = scene.observations
    rows = rows[scene.stars.among(selected)[rows.star]]
    sharpness = [rows.sharpness[rows.image == k] for k in range(len(start.found))]
    stability = exposure_stability(position_residuals(scene, selected), sharpness)
    return Validation(reserved, held_out, stability)


class History:
    """Row 0 is for the centroids, and each iteration adds one."""

    pixel_phase: PixelPhaseError

    def __init__(self, start: Start, scene: Scene, selected: Ints) -> None:
        self.start = start
        self.rows: list[dict[str, Any]] = []
        self.change = np.nan
        self.natural_tolerance = _LEAST_TOLERANCE
        self.at_test: dict[str, float] = {}
        self._keys: Ints = np.empty(0, int)
        self._positions: Floats = np.empty((2, 0))
        self.record(scene, selected)

    def record(self, scene: Scene, selected: Ints, method: FixedEPSF | None = None) -> None:
        """Note the pixel-phase error of these stars, and how far their fits have moved."""
        residuals = position_residuals(scene, selected)
        chip, error = _worst_chip(scene, residuals, method)
        self.pixel_phase = error
        keys = scene.stars.id[residuals.star] + residuals.exposure * 2**40
        positions = np.array([residuals.x, residuals.y])
        if self.rows:
            errors = np.array([residuals.x_err, residuals.y_err])
            errors = np.hypot(errors, scene.stars.sky_err[residuals.star, :2].T)
            typical = float(np.median(errors)) if len(residuals) else 0
            _, now, before = np.intersect1d(keys, self._keys, True, return_indices=True)
            moves = positions[:, now] - self._positions[:, before]
            # An exposure's frame takes up the part that all of its stars share.
            for own in np.split(
                moves, np.flatnonzero(np.diff(residuals.exposure[now])) + 1, axis=1
            ):
                own -= np.median(own, axis=1, keepdims=True) if own.size else 0
            moves = np.abs(moves)
            # The fits of a poor exposure may move as much more as their errors are larger.
            moves *= np.minimum(2 * typical / errors[:, now], 1)
            # For Gaussian moves this is their rms, but a few bad fits cannot inflate it.
            self.change = float(np.quantile(moves, 0.9)) / 1.645 if moves.size else np.inf
            self.natural_tolerance = self._natural_tolerance(typical)
        self._keys = keys
        self._positions = positions
        row = {
            "iteration": len(self.rows),
            "n_stars": int(scene.stars.among(selected).sum()),
            "scatter": error.scatter,
            "change": self.change,
            "pixel_phase_error": error.amplitude,
            "pixel_phase_uncertainty": error.uncertainty,
            "region_error": error.region_error,
            "region_coefficients": error.region_coefficients,
        }
        chips = self.start.inputs.chips
        self.rows.append(row | ({"chip": chips[chip]} if chips else {}))

    def note_test(self) -> None:
        """Keep the present error, which is the one to compare with that of the reserved stars."""
        names = "amplitude", "uncertainty", "field_amplitude", "field_uncertainty"
        values = {name: getattr(self.pixel_phase, name) for name in names}
        self.at_test = values if np.isfinite([*values.values()]).all() else {}

    def _natural_tolerance(self, typical_error: float) -> float:
        uncertainty = np.nan_to_num(self.pixel_phase.uncertainty)
        tolerance = max(
            _ERROR_FRACTION * typical_error, _UNCERTAINTY_FRACTION * uncertainty, _LEAST_TOLERANCE
        )
        # Stars in a crowd never quite rest, as they step to and fro between their neighbours.
        has_stalled = all(self.change > 0.95 * row["change"] for row in self.rows[-2:])
        return tolerance * _STALLED if has_stalled else tolerance

    @property
    def tolerance(self) -> float:
        """In pixels."""
        given = self.start.options.tolerance
        return self.natural_tolerance if given is None else float(given)

    @property
    def settled(self) -> bool:
        """Whether only small changes remain."""
        return len(self.rows) > 3 and self.change < _SETTLED * self.natural_tolerance

    @property
    def converged(self) -> bool:
        """Whether the last iteration moved the stars by less than the tolerance."""
        return self.change < self.tolerance

    @property
    def remaining(self) -> int:
        """The iterations that are still allowed."""
        return self.start.options.maxiters + 1 - len(self.rows)

    @property
    def may_continue(self) -> bool:
        """Whether there is another."""
        return self.remaining > 0

    @property
    def may_explore(self) -> bool:
        """Whether another is allowed that still leaves one for all the stars."""
        return len(self.rows) <= min(_MOST_EXPLORING, self.start.options.maxiters - 1)

    def table(self) -> QTable:
        """A row per iteration."""
        return QTable(self.rows, meta={"at_test": self.at_test})


def phase_errors(history: History, method: FixedEPSF) -> tuple[float, float, float]:
    """Give the rms bias of x, y and a relative flux that is left where there are no dithers."""
    error = history.pixel_phase
    coverage = method.conventions.coverage
    squares = np.nan_to_num(error.region_error**2 + error.region_uncertainty**2)
    x, y = ~coverage.dithered[:2] * np.sqrt(squares.mean(axis=(0, 1)) / 2)
    flux = 0 if coverage.fluxes_dithered else np.hypot(method.flux_bias, _UNEVEN_PIXELS)
    return float(x), float(y), float(flux)

"""The paper's flow chart (its figure 8): solve the ePSF, fit the stars, average the frames."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epsfastrom.building.calibration import find_allowances, with_gain
from epsfastrom.building.field import Field, State
from epsfastrom.building.methods import Method, make_method
from epsfastrom.building.options import FIXED, Options
from epsfastrom.building.progress import Progress
from epsfastrom.building.selection import Selection, first_selection, reselect
from epsfastrom.building.workers import with_progress
from epsfastrom.pixel_phase.error import PixelPhaseError, pixel_phase_error
from epsfastrom.pixel_phase.stability import exposure_stability

# Selection and calibration stop, and the reserved stars are let in, by this iteration at last.
_LAST_TRIAL = 8
_TRIALS_AFTER_CORRECTING = 2


@dataclass(frozen=True)
class Check:
    """The state of things while the reserved stars were still out, and all shared one ePSF."""

    reserved: Any
    pixel_phase: PixelPhaseError | None
    stability: dict[str, Any]


@dataclass(frozen=True)
class Solution:
    """Everything that the result is made from."""

    field: Field
    method: Method
    state: State
    selection: Selection
    progress: Progress
    check: Check
    converged: bool


def iterate(field: Field, options: Options) -> Solution:
    """Run the three stages until the stars stop moving."""
    method = make_method(field, options)
    state = field.centroid_state()
    selection = first_selection(
        field, state, reserve=options.method != FIXED and options.maxiters > 2
    )
    progress = Progress(field, options, state, selection.selected)
    check, converged, last_trial = None, False, _LAST_TRIAL

    for iteration in with_progress(
        range(1, options.maxiters + 1), "iterating", None, options.progress_bar
    ):
        adapting = iteration <= last_trial and (not progress.settled or check is not None)

        method.solve(field, state, selection.training, settled=progress.settled)  # Stage 1
        setups = method.setups()
        if adapting:
            field = with_gain(field, setups, state, selection.selected)
            method.allowances = find_allowances(field, setups, state, selection.selected)
            setups = method.setups()  # with the new allowances
        fits, flags = field.fit_stars(setups, state)  # Stage 2
        resolution = min(setup.resolution for setup in setups.values())
        state = field.average(fits, flags, state, resolution)  # Stage 3

        if adapting:
            selection = reselect(
                field, state, selection, by_uniformity=len(method.coverage.waves) > 0
            )
        progress.record(field, state, selection.selected, method)
        if check is not None and progress.converged:
            converged = True
            break
        if check is None and (
            progress.settled or iteration >= min(_LAST_TRIAL, options.maxiters - 1)
        ):
            check = _check(field, state, selection)
            if iteration < options.maxiters:
                method.consider_corrections(field, state, selection)
            # Corrections change what a good fit is, so the stars are then judged again.
            last_trial = iteration + (_TRIALS_AFTER_CORRECTING if method.corrections else 0)
            selection = selection.released()

    assert check is not None
    return Solution(field, method, state, selection, progress, check, converged)


def _check(field: Field, state: State, selection: Selection) -> Check:
    reserved = selection.selected & selection.reserved
    held_out = (
        pixel_phase_error(field.residuals(state, reserved)[0], field.bounds())
        if reserved.any()
        else None
    )
    residuals, rows = field.residuals(state, selection.selected)
    sharpness = np.ascontiguousarray(state.fits["sharpness"][rows])
    return Check(reserved, held_out, exposure_stability(residuals, len(field.surveys), sharpness))

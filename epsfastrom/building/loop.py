"""The paper's flow chart (its figure 8): solve the ePSF, fit the stars, average the frames."""

from dataclasses import dataclass

from epsfastrom._utils.arrays import Ints
from epsfastrom.building.first_epsf import first_epsf
from epsfastrom.building.history import History, Validation, validate
from epsfastrom.building.methods import FixedEPSF
from epsfastrom.building.mosaic import choose_method
from epsfastrom.building.recurrence import remove_spurious
from epsfastrom.building.selection import reserve_stars, select_stars
from epsfastrom.building.start import Start
from epsfastrom.measuring.calibration import (
    calibrate_noise,
    check_gain,
    estimate_gain,
    flag_poor_fits,
)
from epsfastrom.measuring.joint_fit import EXACT, QUICK, Precision
from epsfastrom.measuring.scene import Scene


@dataclass(frozen=True)
class Solution:
    """Everything that the result is made from."""

    start: Start
    scene: Scene
    method: FixedEPSF
    selected: Ints
    """The ids of the stars that shaped the ePSF."""
    history: History
    validation: Validation


def fit_and_average(scene: Scene, precision: Precision = QUICK, *, calibrate: bool = True) -> Scene:
    """Stages 2 and 3. Near the end the noise is left as it is, or the weights would never rest."""
    scene = scene.measure(precision)
    return remove_spurious(flag_poor_fits(calibrate_noise(scene) if calibrate else scene).average())


def iterate(start: Start, scene: Scene) -> Solution:
    """Run the three stages until the stars stop moving. Stars are named by their ids."""
    selected = select_stars(scene, start)
    reserved = reserve_stars(scene, selected, start)
    history = History(start, scene, selected)

    scene, conventions = first_epsf(scene, scene.catalog.among(selected, but=reserved), start)
    method = choose_method(start, conventions)
    scene = estimate_gain(fit_and_average(scene))
    selected = select_stars(scene, start, conventions.coverage)
    history.record(scene, selected)

    while history.may_explore and not history.settled:
        scene = method.solve(scene, scene.catalog.among(selected, but=reserved), settled=False)
        scene = estimate_gain(fit_and_average(scene))
        selected = select_stars(scene, start, conventions.coverage)
        history.record(scene, selected, method)

    validation = validate(scene, selected, reserved, start)
    if history.may_continue:
        training = scene.catalog.among(selected, but=reserved)
        scene = method.perturb(
            check_gain(scene), training, scene.catalog.among(validation.reserved)
        )
    if scene.psfs.perturbed:
        scene = estimate_gain(fit_and_average(scene))
        selected = select_stars(scene, start, conventions.coverage)

    while history.may_continue:
        scene = method.solve(scene, scene.catalog.among(selected), settled=history.settled)
        scene = fit_and_average(scene, calibrate=not history.settled)
        history.record(scene, selected, method)
        if history.converged:
            break
    history.close()
    return Solution(start, fit_and_average(scene, EXACT), method, selected, history, validation)

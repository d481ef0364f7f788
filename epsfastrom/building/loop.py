"""The paper's flow chart (its figure 8): solve the ePSF, fit the stars, average the frames."""

from dataclasses import dataclass

from epsfastrom._utils.arrays import Ints
from epsfastrom.building.first_epsf import choose_aperture, first_epsf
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
from epsfastrom.measuring.joint_fit import EXACT, QUICK
from epsfastrom.measuring.scene import Scene
from epsfastrom.measuring.search.waves import deepen, hides_stars
from epsfastrom.measuring.search.wings import learn_wings

# A search that adds a smaller share of stars leaves the ePSF as it was.
_FEW_NEW = 0.25
_MOST_SEARCHES = 2

# Each Gauss-Newton step removes about three quarters of the ePSF's error.
_STEPS_BETWEEN_SEARCHES = 2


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


def fit_and_average(scene: Scene, *, calibrate: bool = True) -> Scene:
    """Stages 2 and 3. Near the end the noise is left as it is, or the weights would never rest."""
    scene = scene.measure(QUICK)
    return remove_spurious(flag_poor_fits(calibrate_noise(scene) if calibrate else scene).average())


def measure_finally(scene: Scene) -> Scene:
    """The same to full precision, and with the charge that saturated stars have bled."""
    scene = calibrate_noise(scene.measure(EXACT)).count_bled_charge()
    return remove_spurious(flag_poor_fits(scene).average())


def iterate(start: Start, scene: Scene) -> Solution:
    """Run the three stages until the stars stop moving. Stars are named by their ids."""
    selected = select_stars(scene, start)
    reserved = reserve_stars(scene, selected, start)
    history = History(start, scene, selected)

    scene, conventions = first_epsf(scene, scene.catalog.among(selected, but=reserved), start)
    method = choose_method(start, conventions)

    def remeasure(scene: Scene) -> tuple[Scene, Ints]:
        scene = estimate_gain(fit_and_average(scene))
        return scene, select_stars(scene, start, conventions.coverage)

    scene, selected = remeasure(scene)
    history.record(scene, selected)

    # The ePSF from the stars that were detected, less some that are kept to test it.
    while history.may_explore and not history.settled:
        training = scene.catalog.among(selected, but=reserved)
        # The noise of the first table has made the aperture too wide.
        scene = choose_aperture(method.solve(scene, training, settled=False), start)
        scene, selected = remeasure(scene)
        history.record(scene, selected, method)
    validation = validate(scene, selected, reserved, start)
    if history.may_continue:
        training = scene.catalog.among(selected, but=reserved)
        tested = scene.catalog.among(validation.reserved)
        scene = method.perturb(check_gain(scene), training, tested)
    if scene.psfs.perturbed:
        scene, selected = remeasure(scene)

    # Hidden stars spoil the ePSF, and a better ePSF shows more of them.
    if start.searches and hides_stars(scene):
        # Unknown wings have raised the sky around every star, and so lowered the ePSF.
        if (scene := learn_wings(scene)).psfs.wings and history.remaining > 1:
            training = scene.catalog.among(selected)
            scene, selected = remeasure(method.solve(scene, training, settled=False))
            history.record(scene, selected, method)
        for remaining in reversed(range(_MOST_SEARCHES)):
            known = len(scene.catalog)
            scene, selected = remeasure(deepen(scene, start.listed))
            if not remaining or len(scene.catalog) < (1 + _FEW_NEW) * known:
                break
            for _ in range(min(_STEPS_BETWEEN_SEARCHES, history.remaining - 1)):
                training = scene.catalog.among(selected)
                scene, selected = remeasure(method.solve(scene, training, settled=False))
                history.record(scene, selected, method)

    # The same stars from here on, so that the iterations can converge.
    while history.may_continue:
        scene = method.solve(scene, scene.catalog.among(selected), settled=history.settled)
        scene = fit_and_average(scene, calibrate=not history.settled)
        history.record(scene, selected, method)
        if history.converged:
            break
    history.close()
    return Solution(start, measure_finally(scene), method, selected, history, validation)

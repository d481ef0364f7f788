"""The paper's flow chart (its figure 8): solve the ePSF, fit the stars, average the frames."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from epsfastrom._utils.arrays import Bools, Ints
from epsfastrom._utils.progress import announce
from epsfastrom.building.checkpoints import Checkpoint
from epsfastrom.building.history import History, Validation, validate
from epsfastrom.building.inputs import Inputs
from epsfastrom.building.options import Options
from epsfastrom.building.start import Start, first_scene
from epsfastrom.epsf.first_epsf import choose_aperture, first_epsf
from epsfastrom.epsf.methods import FixedEPSF
from epsfastrom.epsf.mosaic import choose_method
from epsfastrom.epsf.selection import reserve_stars, select_stars
from epsfastrom.epsf.wings import learn_wings
from epsfastrom.finding.search import deepen, hides_stars
from epsfastrom.finding.vetting import remove_spurious
from epsfastrom.fitting.calibration import (
    calibrate_noise,
    check_gain,
    estimate_gain,
    flag_poor_fits,
)
from epsfastrom.fitting.joint_fit import EXACT, QUICK
from epsfastrom.scene.scene import Scene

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


class _Build:
    """A build between two pieces of work. Stars are named by their ids.

    Each stage yields the name of a piece before doing it. The build may be saved then, and the
    stage be started anew, so all that a stage must remember is kept here.
    """

    method: FixedEPSF
    validation: Validation

    def __init__(self, start: Start, scene: Scene) -> None:
        self.start, self.scene, self.selected = start, scene, select_stars(scene, start)
        self.reserved = reserve_stars(scene, self.selected, start)
        self.history = History(start, scene, self.selected)
        self.stages_done, self.searches_left, self.steps_left = 0, 0, 0

    @property
    def training(self) -> Bools:
        return self.scene.catalog.among(self.selected, but=self.reserved)

    @property
    def iteration(self) -> str:
        return f"iteration {len(self.history.rows)}"

    def remeasure(self, scene: Scene) -> None:
        self.scene = estimate_gain(fit_and_average(scene))
        self.selected = select_stars(self.scene, self.start, self.method.conventions.coverage)

    def begin(self) -> Iterator[str]:
        yield self.iteration
        scene, conventions = first_epsf(self.scene, self.training, self.start)
        self.method = choose_method(self.start, conventions)
        self.remeasure(scene)
        self.history.record(self.scene, self.selected)

    def explore(self) -> Iterator[str]:
        """The ePSF from the stars that were detected, less some that are kept to test it."""
        while self.history.may_explore and not self.history.settled:
            yield self.iteration
            solved = self.method.solve(self.scene, self.training, settled=False, rough=True)
            # The noise of the first table has made the aperture too wide.
            self.remeasure(choose_aperture(solved, self.start))
            self.history.record(self.scene, self.selected, self.method)

    def test(self) -> Iterator[str]:
        yield "testing the ePSF"
        self.validation = validate(self.scene, self.selected, self.reserved, self.start)
        if self.history.may_continue:
            tested = self.scene.catalog.among(self.validation.reserved)
            self.scene = self.method.perturb(check_gain(self.scene), self.training, tested)
        if self.scene.psfs.perturbed:
            self.remeasure(self.scene)

    def prepare_search(self) -> Iterator[str]:
        if not self.start.searches:
            return
        yield "looking at the residuals"
        if hides_stars(self.scene):
            self.scene, self.searches_left = learn_wings(self.scene), _MOST_SEARCHES
            # Unknown wings have raised the sky around every star, and so lowered the ePSF.
            self.steps_left = 1 if self.scene.psfs.wings else 0

    def search(self) -> Iterator[str]:
        """Hidden stars spoil the ePSF, and a better ePSF shows more of them."""
        while self.searches_left:
            while self.steps_left and self.history.remaining > 1:
                yield self.iteration
                stars = self.scene.catalog.among(self.selected)
                self.remeasure(self.method.solve(self.scene, stars, settled=False, rough=True))
                self.history.record(self.scene, self.selected, self.method)
                self.steps_left -= 1
            yield "searching the residuals"
            known = len(self.scene.catalog)
            self.remeasure(deepen(self.scene, self.start.listed))
            grew = len(self.scene.catalog) >= (1 + _FEW_NEW) * known
            self.searches_left = self.searches_left - 1 if grew else 0
            self.steps_left = _STEPS_BETWEEN_SEARCHES

    def converge(self) -> Iterator[str]:
        """The same stars from here on, so that the iterations can converge."""
        while self.history.may_continue:
            yield self.iteration
            settled, stars = self.history.settled, self.scene.catalog.among(self.selected)
            self.scene = self.method.solve(self.scene, stars, settled=settled)
            self.scene = fit_and_average(self.scene, calibrate=not settled)
            self.history.record(self.scene, self.selected, self.method)
            stars = self.scene.catalog.among(self.selected)
            if self.history.converged and not self.method.needs_finer_grid(self.scene, stars):
                break

    def finish(self) -> Iterator[str]:
        yield "the final measurement"
        self.scene = measure_finally(self.scene)

    def report(self) -> Iterator[str]:
        yield "making the tables"

    def pieces(self) -> Iterator[str]:
        stages = self.begin, self.explore, self.test, self.prepare_search, self.search
        for stage in (*stages, self.converge, self.finish, self.report)[self.stages_done :]:
            yield from stage()
            self.stages_done += 1


def iterate(inputs: Inputs, options: Options) -> Solution:
    """Run the three stages until the stars stop moving."""
    (start, scene), folder = first_scene(inputs, options), options.checkpoint
    checkpoint = None if folder is None else Checkpoint(folder, start, scene)
    build = (checkpoint and checkpoint.load(_Build)) or _Build(start, scene)
    build.scene = replace(build.scene, n_threads=scene.n_threads)
    del scene  # Or its table of measurements would stay in memory to the end.
    for name in build.pieces():
        if checkpoint is not None:
            checkpoint.save(build)
        announce(name)
    return Solution(
        start, build.scene, build.method, build.selected, build.history, build.validation
    )

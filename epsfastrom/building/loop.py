"""The paper's flow chart (its figure 8), with a search for more stars in the middle.

Each stage does one piece of work on a `Build`, and names the stage that follows. A checkpoint may
be saved between any two.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from epsfastrom._utils.arrays import Bools, Ints
from epsfastrom._utils.progress import announce
from epsfastrom.building.checkpoints import Checkpoint
from epsfastrom.building.history import History, Validation, phase_errors, validate
from epsfastrom.building.identification import Start
from epsfastrom.building.inputs import Inputs
from epsfastrom.building.listed import with_color_indices
from epsfastrom.building.measuring import measure_catalog, measure_the_rest
from epsfastrom.building.options import Options
from epsfastrom.building.start import first_scene
from epsfastrom.epsf.first_epsf import choose_aperture, first_epsf
from epsfastrom.epsf.methods import FixedEPSF
from epsfastrom.epsf.mosaic import choose_method
from epsfastrom.epsf.plan import FIXED
from epsfastrom.epsf.samplings import some_stars
from epsfastrom.epsf.selection import reserve_stars, select_stars
from epsfastrom.epsf.star_terms import fit_terms
from epsfastrom.epsf.wings import equalize_light, learn_halos
from epsfastrom.finding.search import conclude, hides_stars, is_exhausted, join_skies, search
from epsfastrom.finding.vetting import NO_LIGHT, vet
from epsfastrom.fitting.averaging import average
from epsfastrom.fitting.calibration import (
    calibrate_noise,
    check_gain,
    estimate_gain,
    flag_poor_fits,
)
from epsfastrom.fitting.calibrators import calibrators
from epsfastrom.fitting.exposure_fit import measure_stars
from epsfastrom.fitting.joint_fit import QUICK
from epsfastrom.fitting.sky_fit import fit_sky
from epsfastrom.fitting.sky_gradient import fit_sky_gradients
from epsfastrom.scene.scene import Scene

# The first fit of the terms is held back by the scatter that they themselves cause. The second is
# nearly right, and the third has the ePSF and the noise that go with it.
_TERM_FITS = 3


@dataclass
class Build:
    """A build between two stages. Stars are named by their ids.

    Attributes
    ----------
    selected : ndarray
        The stars that shape the ePSF.
    reserved : ndarray
        Those that are kept out of it until it has been tested on them.
    n_term_fits : int
        How often the terms in colour and charge have been fitted.
    stage : str
        The key in `STAGES` of the next piece of work, or "" at the end.
    """

    start: Start
    scene: Scene
    method: FixedEPSF
    selected: Ints
    reserved: Ints
    history: History
    validation: Validation | None = None
    n_term_fits: int = 0
    stage: str = "explore"

    @property
    def epsf_stars(self) -> Bools:
        """The selected stars, less the reserved ones until they have served."""
        return self.scene.stars.among(self.selected, but=() if self.validation else self.reserved)


def iterate(inputs: Inputs, options: Options) -> Build:
    """Run the stages until the stars stop moving."""
    start, scene = first_scene(inputs, options)
    checkpoint = Checkpoint(options.checkpoint, start, scene) if options.checkpoint else None
    build = (checkpoint and checkpoint.load(Build)) or _begin(start, scene)
    build.scene = replace(build.scene, n_threads=scene.n_threads, executor=scene.executor)
    del scene  # Otherwise its table of measurements would stay in memory to the end.
    while True:
        if checkpoint is not None:
            checkpoint.save(replace(build, scene=replace(build.scene, executor=None)))
        if not build.stage:
            return build
        run, label = STAGES[build.stage]
        announce(label.format(len(build.history.rows)))
        build.stage = run(build)


def _begin(start: Start, scene: Scene) -> Build:
    """Make a first ePSF from the centroids, and fit the stars with it."""
    announce("iteration 1")
    selected = select_stars(scene)
    is_tested = start.plan.method != FIXED and start.options.maxiters > 2
    reserved = reserve_stars(scene, selected) if is_tested else selected[:0]
    history = History(start, scene, selected)
    scene, conventions = first_epsf(scene, scene.stars.among(selected, but=reserved), start.plan)
    method = choose_method(start.plan, conventions, len(scene.chips()))
    build = Build(start, scene, method, selected, reserved, history)
    _remeasure(build, scene)
    history.record(build.scene, build.selected)
    return replace(build, stage="explore" if history.may_explore else "test")


def _explore(build: Build) -> str:
    """Improve the ePSF from the stars that were detected, until it has settled."""
    scene = _rough_epsf(build, fit_sky_gradients(build.scene))
    # The noise of the first table has made the aperture too wide.
    _remeasure(build, choose_aperture(scene, build.start.plan))
    build.history.record(build.scene, build.selected, build.method)
    if build.history.may_explore and not build.history.settled:
        return "explore"
    return _after_exploring(build) if build.validation else "test"


def _test(build: Build) -> str:
    """Test the ePSF on the reserved stars, and let them decide on an ePSF for each exposure."""
    training = build.epsf_stars
    build.validation = validate(build.scene, build.selected, build.reserved, build.start)
    build.history.note_test()
    if build.history.may_continue:
        tested = build.scene.stars.among(build.validation.reserved)
        build.scene = build.method.perturb(check_gain(build.scene), training, tested)
    if build.scene.psfs.perturbed:
        _remeasure(build, build.scene)
        if build.history.may_explore:
            return "explore"
    return _after_exploring(build)


def _fit_halos_and_sky(build: Build) -> str:
    """Put the halos and a fitted sky into the model, in place of the annuli."""
    scene = fit_sky(learn_halos(build.scene))
    build.scene = replace(scene, uses_annulus=build.start.keeps_annulus)
    return "search" if hides_stars(build.scene) else _converge_or_finish(build)


def _search(build: Build) -> str:
    """Improve the ePSF and search for stars, since each of the two helps the other."""
    before = build.scene
    iterates = build.history.remaining > 1
    scene = search(_rough_epsf(build, before) if iterates else before)
    exhausted = is_exhausted(before, scene)
    _remeasure(build, conclude(scene) if exhausted else join_skies(scene))
    if iterates:
        build.history.record(build.scene, build.selected, build.method)
    return _converge_or_finish(build) if exhausted else "search"


def _converge(build: Build) -> str:
    """Iterate on the same stars. Near the end the sky and the noise rest, so that the stars can."""
    scene = build.scene
    if not build.history.settled:
        searches = build.start.searches
        scene = calibrate_noise(
            fit_sky(learn_halos(scene)) if searches else fit_sky_gradients(scene)
        )
    _iterate_once(build, scene)
    return _after_iterating(build)


def _fit_terms(build: Build) -> str:
    """Fit the terms in colour and charge, which the error of a rough ePSF would have hidden."""
    scene = with_color_indices(build.start, build.scene)
    # A part of the stars can show whether there is any term.
    stars = build.epsf_stars if build.n_term_fits else some_stars(scene, build.epsf_stars)
    scene = fit_terms(scene, stars, build.start.plan)
    build.n_term_fits += 1
    if not (scene.psfs.terms or build.scene.psfs.terms):
        return "finish"
    _iterate_once(build, scene)
    if scene.psfs.terms and build.n_term_fits < _TERM_FITS and build.history.may_continue:
        return "terms"
    return _after_iterating(build)


def _iterate_once(build: Build, scene: Scene) -> None:
    """Run the three stages on the same stars."""
    scene = _measure(build.method.solve(scene, build.epsf_stars))
    build.scene = vet(average(flag_poor_fits(scene)), NO_LIGHT)
    build.history.record(build.scene, build.selected, build.method)


def _after_iterating(build: Build) -> str:
    history = build.history
    if not history.converged or build.method.needs_finer_grid(build.scene, build.epsf_stars):
        return _converge_or_finish(build)
    is_untried = build.start.plan.learns_terms and not build.n_term_fits
    return "terms" if is_untried and history.remaining > _TERM_FITS else "finish"


def _finish(build: Build) -> str:
    """Put the fluxes on their final scale, and measure to full precision."""
    scene = equalize_light(build.scene)
    scene = replace(scene, phase_error=phase_errors(build.history, build.method))
    build.scene = measure_catalog(scene)
    return ""


STAGES: dict[str, tuple[Callable[[Build], str], str]] = {
    "explore": (_explore, "iteration {}"),
    "test": (_test, "testing the ePSF"),
    "wings": (_fit_halos_and_sky, "fitting the halos and the sky"),
    "search": (_search, "iteration {}"),
    "converge": (_converge, "iteration {}"),
    "terms": (_fit_terms, "colour and brightness"),
    "finish": (_finish, "the final measurement"),
}


def _after_exploring(build: Build) -> str:
    build.scene = measure_the_rest(build.scene)
    return "wings" if build.start.searches else _converge_or_finish(build)


def _converge_or_finish(build: Build) -> str:
    return "converge" if build.history.may_continue else "finish"


def _rough_epsf(build: Build, scene: Scene) -> Scene:
    """Run stage 1 on no more stars than it needs."""
    return build.method.solve(scene, build.epsf_stars, rough=True)


def _measure(scene: Scene) -> Scene:
    """Run stage 2 on the stars that the model learns from."""
    return measure_stars(scene, QUICK, calibrators(scene))


def _remeasure(build: Build, scene: Scene) -> None:
    """Run stages 2 and 3, and choose the ePSF's stars anew."""
    scene = flag_poor_fits(calibrate_noise(_measure(scene)))
    scene = estimate_gain(vet(average(scene), NO_LIGHT))
    build.scene = with_color_indices(build.start, scene)
    build.selected = select_stars(build.scene, build.method.conventions.coverage)

"""The public ways to run a build."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import astropy.units as u
from astropy.table import Table

from epsfastrom._utils.files import PathLike
from epsfastrom._utils.workers import run_tasks
from epsfastrom.building.assembly import build
from epsfastrom.building.inputs import (
    check_chip_catalogs,
    chip_numbers,
    gather_inputs,
    gather_mosaic,
)
from epsfastrom.building.options import METHODS, Options
from epsfastrom.epsf.plan import FIXED
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.finding.detection import Finder
from epsfastrom.fitting.images import as_list
from epsfastrom.frames import Distortion
from epsfastrom.model import EPSFGrid
from epsfastrom.reading import is_path
from epsfastrom.results.result import BuildResult
from epsfastrom.scene.psf import check_epsf

__all__ = ["IterativeEPSFBuilder", "measure_exposures"]


@dataclass(kw_only=True, eq=False)
class IterativeEPSFBuilder(Options):
    """Derive a spatially varying ePSF and a catalogue from exposures of one field.

    It repeats the three stages of Anderson & King (2000): solve for the ePSF, fit the stars, and
    average each star over the dithers. Every setting left at None follows the data, and
    ``result.settings`` records what was chosen.

    Parameters
    ----------
    method : {"least_squares", "anderson_king"}, optional
        How the ePSF is solved for. The second is the paper's own, kept as a reference.
    gain : float or `~astropy.units.Quantity`, optional
        Electrons per unit of the data.
    read_noise : float or `~astropy.units.Quantity`, optional
        In electrons. An uncertainty array wins over ``gain`` and ``read_noise``, which win over
        the header. With none of them the noise is estimated, with a warning.
    saturation : float, optional
        The level, in the unit of the data, from which pixels are left out. It wins over the header.
    finder : callable, optional
        A photutils finder, in place of the built-in detection. It gets each image less its median.
    search : bool, optional
        Whether to find further stars in the residuals of all exposures together, and to learn the
        wings; see :ref:`crowding`. By default it is done unless ``catalogs`` or ``finder`` gives
        the stars. With ``catalogs``, the further stars are fitted but not returned.
    grid_shape : (int, int), optional
        The number of fiducials, as (ny, nx).
    oversampling : int or (int, int), optional
        Table points per pixel.
    radius : float, optional
        The table's half-width in pixels; at least 2.5. By default it holds the stars' tails.
    aperture : float, optional
        The fitting radius in pixels, as for `~epsfastrom.StarFitter`.
    sky_annulus : (float, float), optional
        Its radii in pixels. If it is given, the stars keep their annuli in place of a fitted sky.
    prior : `~epsfastrom.EPSFGrid`, optional
        A library or earlier ePSF. Only the departure from it that the stars support is solved
        for, and its wings, centring and normalisation are kept. It serves every filter.
    distortion : `~epsfastrom.Distortion`, optional
        That of an earlier build or a library, in place of the headers'. Wide dithers refine it.
    per_exposure : bool, optional
        Whether each exposure gets its own small correction to the ePSF. By default it does if
        reserved stars show that this helps.
    maxiters : int, optional
        The most iterations.
    tolerance : float, optional
        The build has converged when an iteration moves the stars by less than this, in pixels rms.
        The default is 2 % of a typical position error, or more if the ePSF is uncertain. It is five
        times as much once the iterations have stopped gaining.
    n_threads : int, optional
        By default, the cores available. The result does not depend on it.
    executor : `concurrent.futures.Executor`, optional
        Its workers take the exposures and tiles of a field, or the chips of `build_chips`, and read
        the files themselves; see :ref:`dask`.
    progress_bar : bool, optional
        Whether to show the stage and its progress; by default once a build proves slow. A terminal
        gets one changing line if tqdm is installed, and a file gets plain lines.
    checkpoint : path, optional
        A folder in which to save the build after each stage. The same call then goes on from there
        after an interruption; see :ref:`long-builds`.

    Notes
    -----
    An ePSF and the positions that it gives can be wrong together, and dithers tell them apart [1]_.
    Without any, the builder relies on true pixel phases being uniform, and warns. Once the ePSF
    has settled, the residuals are searched for more stars. :doc:`/method` has the mathematics.

    References
    ----------
    .. [1] Anderson, J. & King, I. R. 2000, PASP 112, 1360, https://doi.org/10.1086/316632

    Examples
    --------
    >>> from epsfastrom import IterativeEPSFBuilder
    >>> from epsfastrom.datasets import simulate_exposures
    >>> sim = simulate_exposures(n_stars=150, shape=(250, 250), dithers="2x2")
    >>> builder = IterativeEPSFBuilder(gain=sim.gain, read_noise=sim.read_noise)
    >>> result = builder(sim.images)
    >>> print(f"{sim.pixel_phase_error(result.epsf).max():.4f} px")  # doctest: +FLOAT_CMP
    0.0021 px
    """

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(
                f"method must be {' or '.join(map(repr, METHODS))}, not {self.method!r}"
            )
        super().__post_init__()

    def _options(self) -> Options:
        """Check the settings again, and return them as they are now."""
        self.__post_init__()
        return Options(**{field.name: getattr(self, field.name) for field in fields(Options)})

    def __call__(
        self,
        images: Any,
        *,
        catalogs: Table | Sequence[Table] | None = None,
        filters: Sequence[str] | None = None,
        chip: int | None = None,
        mask: Any = None,
        error: Any = None,
    ) -> BuildResult:
        """Build from the exposures of one chip.

        Parameters
        ----------
        images : sequence of arrays, `~astropy.nddata.NDData` or paths
            Overlapping exposures, with their sky; or a single one. They may be subarrays of any
            shape, and turned or mirrored. A file that is a series counts as its frames.
        catalogs : `~astropy.table.Table` or a sequence of them, optional
            The stars of each exposure, under any of photutils' column names, in any order; or one
            table for all, in the pixels of the first. Without them the stars are found. The result
            numbers the stars anew, keeps their ids as ``input_id``, and leaves out entries that
            show no light or that it cannot tell from a brighter one. If the images have a WCS,
            :ref:`sky positions <sky-lists>` serve too, also as a `~astropy.coordinates.SkyCoord`.
        filters : sequence of str, optional
            A label for each exposure. Each label gets its own ePSF and fluxes, while the stars
            share their positions.
        chip : int, optional
            Which chip of the files to read.
        mask, error : array or a sequence of them, optional
            As for `~epsfastrom.StarFitter`: one for all the images, or one for each.

        Returns
        -------
        result : `~epsfastrom.BuildResult`
            Print it for the verdict.
        """
        options = self._options()
        inputs = gather_inputs(images, options, catalogs, filters, chip, mask, error)
        return _announced(build(inputs, options))

    def build_mosaic(
        self,
        images: Any,
        *,
        chips: Sequence[int] | None = None,
        catalogs: Mapping[int, Sequence[Table]] | None = None,
        filters: Sequence[str] | None = None,
    ) -> BuildResult:
        """Build one catalogue from all the chips of a camera.

        Each chip gets its own ePSF and distortion. The stars that cross between the chips fix their
        places; where none do, the WCS must. See :ref:`mosaics`.

        Parameters
        ----------
        images : sequence
            For each exposure, a file that holds its chips, or a list with a file or an image for
            each chip. The chips of a list are numbered from 1.
        chips : sequence of int, optional
            The chips to use; by default all. The first gives the frame its axes.
        catalogs : dict, optional
            For each chip, the stars of each exposure, or one list of sky positions for them all.
        filters : sequence of str, optional
            A label for each exposure.

        Returns
        -------
        result : `~epsfastrom.BuildResult`
            Its ``exposures`` and ``transforms`` have an entry for each chip of each exposure in
            turn, and ``chip_epsfs`` has the ePSFs.

        Examples
        --------
        >>> from epsfastrom import IterativeEPSFBuilder
        >>> from epsfastrom.datasets import simulate_exposures
        >>> dithers = [(0, 0), (30.5, 1.3), (-28.7, 2.6)]
        >>> sim = simulate_exposures(n_stars=250, n_faint=0, shape=(150, 310), dithers=dithers)
        >>> exposures = [[image[:, :150], image[:, 160:]] for image in sim.images]
        >>> result = IterativeEPSFBuilder(gain=7, read_noise=5).build_mosaic(exposures)
        >>> list(result.chip_epsfs), f"{result.transforms[1](0, 75)[0]:.0f}"
        ([1, 2], '160')
        """
        options = self._options()
        return _announced(build(gather_mosaic(images, options, chips, catalogs, filters), options))

    def build_chips(
        self,
        paths: Any,
        chips: Sequence[int],
        *,
        catalogs: Mapping[int, Sequence[Table]] | None = None,
        filters: Sequence[str] | None = None,
    ) -> dict[int, BuildResult]:
        """Build several chips of the same files, each as one task if there is an executor.

        Parameters
        ----------
        paths : sequence of paths
            The files.
        chips : sequence of int
            The chips; `epsfastrom.io.list_chips` gives all that a file has.
        catalogs : dict, optional
            For each chip, the stars of each exposure.
        filters : sequence of str, optional
            A label for each exposure.

        Returns
        -------
        results : dict
            A `~epsfastrom.BuildResult` for each chip.
        """
        paths = as_list(paths)
        executor = self.executor
        if not all(map(is_path, paths)):
            raise InputError("paths must name files, since only a file has chips")
        chips = chip_numbers(chips)
        if catalogs is not None:
            check_chip_catalogs(catalogs, chips)
        options = replace(self._options(), executor=None)
        calls = [
            (gather_inputs(paths, options, (catalogs or {}).get(chip), filters, chip), options)
            for chip in chips
        ]
        if executor is None:
            built: Iterator[BuildResult] = (build(*call) for call in calls)
        else:
            built = run_tasks(executor, (partial(build, *call) for call in calls))
        return {
            chip: _announced(result, f"chip {chip}: ")
            for chip, result in zip(chips, built, strict=True)
        }


def measure_exposures(
    epsf: EPSFGrid,
    images: Any,
    *,
    catalogs: Table | Sequence[Table] | None = None,
    filters: Sequence[str] | None = None,
    chip: int | None = None,
    mask: Any = None,
    error: Any = None,
    gain: float | u.Quantity | None = None,
    read_noise: float | u.Quantity | None = None,
    saturation: float | None = None,
    finder: Finder | None = None,
    search: bool | None = None,
    aperture: float | None = None,
    sky_annulus: tuple[float, float] | None = None,
    distortion: Distortion | None = None,
    n_threads: int | None = None,
    executor: Executor | None = None,
    progress_bar: bool | None = None,
    checkpoint: PathLike | None = None,
) -> BuildResult:
    """Measure and average the stars of a set of exposures with a fixed ePSF, and so test it.

    Parameters
    ----------
    epsf : `~epsfastrom.EPSFGrid`
        A library's, or another epoch's.
    images, catalogs, filters, chip, mask, error
        As when `IterativeEPSFBuilder` is called. The one ePSF serves every filter.
    gain, read_noise, saturation, finder, search, aperture, sky_annulus
        As for `IterativeEPSFBuilder`.
    n_threads, executor, progress_bar, checkpoint
        As for `IterativeEPSFBuilder`.
    distortion : `~epsfastrom.Distortion`, optional
        As for `IterativeEPSFBuilder`.

    Returns
    -------
    result : `~epsfastrom.BuildResult`
        Its ``pixel_phase`` tells how well the ePSF suits these exposures.

    Examples
    --------
    >>> from epsfastrom import measure_exposures
    >>> from epsfastrom.datasets import simulate_exposures
    >>> sim = simulate_exposures(n_stars=150, shape=(250, 250), dithers="2x2")
    >>> result = measure_exposures(sim.true_epsf(), sim.images, gain=7, read_noise=5)
    >>> print(f"{result.pixel_phase.amplitude:.3f} px")
    0.001 px
    """
    options = Options(
        method=FIXED,
        prior=check_epsf("epsf", epsf),
        gain=gain,
        read_noise=read_noise,
        saturation=saturation,
        finder=finder,
        search=search,
        aperture=aperture,
        sky_annulus=sky_annulus,
        distortion=distortion,
        n_threads=n_threads,
        executor=executor,
        progress_bar=progress_bar,
        checkpoint=checkpoint,
    )
    inputs = gather_inputs(images, options, catalogs, filters, chip, mask, error)
    return _announced(build(inputs, options))


def _announced(result: BuildResult, prefix: str = "") -> BuildResult:
    for message in result.warnings:
        warnings.warn(prefix + message, EPSFWarning, stacklevel=3)
    return result

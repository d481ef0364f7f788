"""The public star fitter."""

import warnings
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from epsfastrom._utils.allocator import reusing_memory
from epsfastrom._utils.checks import check_switch
from epsfastrom._utils.threads import thread_count
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.exposure import ChipImage, check_noise_settings
from epsfastrom.finding.detection import Finder, check_finder, find_peaks, run_finder
from epsfastrom.frames.distortion import Distortion, check_distortion
from epsfastrom.measuring.one_image import final_rows, fit_image, fit_notes, search_image
from epsfastrom.measuring.starts import constrained, read_starts, table_colors, unused_constraints
from epsfastrom.measuring.suitability import mismatches
from epsfastrom.model import EPSFGrid
from epsfastrom.model.terms import color_column, star_traits
from epsfastrom.reading import is_path, load_image
from epsfastrom.results.aperture_correction import StandardAperture, calibration_record
from epsfastrom.results.columns import (
    corrected_columns,
    fit_columns,
    provenance,
    quality_columns,
    with_unit,
)
from epsfastrom.scene.apertures import check_annulus, check_aperture
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.model_images import LearntWings, less_model, model_image
from epsfastrom.scene.psf import PSF, check_epsf, with_wings
from epsfastrom.scene.stamps import detector_offset

__all__ = ["StarFitter"]


@dataclass(eq=False)
class StarFitter:
    """Measure the positions and fluxes of stars with an ePSF.

    Stars that overlap are fitted together, by a chi-square within their tapered apertures. A
    search fits the sky together with the stars. Listed stars take theirs from an annulus, from
    which all the stars have been subtracted.

    Parameters
    ----------
    epsf : `~epsfastrom.EPSFGrid`
        The ePSF of the image's chip and filter. Its ``fixed`` and ``bounds`` hold for every star,
        so fixing ``x_0`` and ``y_0`` gives forced photometry.
    gain : float or `~astropy.units.Quantity`, optional
        Electrons per unit of the data.
    read_noise : float or `~astropy.units.Quantity`, optional
        In electrons. An uncertainty array wins over ``gain`` and ``read_noise``, which win over
        the header. With none of them the noise is estimated, with a warning.
    saturation : float, optional
        The level, in the unit of the data, from which pixels are left out. It wins over the header.
    finder : callable, optional
        A photutils finder, used when no stars are given. It gets the image less its median.
    search : bool, optional
        Whether to find further stars in the residuals; see :ref:`crowding`. By default it is done
        unless ``init_params`` or ``finder`` gives the stars. With ``init_params``, the further
        stars are fitted but not returned.
    aperture : float, optional
        The radius of full weight in pixels; the weight reaches 0 half a pixel farther out. The
        default follows the ePSF, and is at least 1.5.
    sky_annulus : (float, float), optional
        Its radii in pixels. The default follows the ePSF, and is (4, 7) for narrow ones. If it is
        given, a search uses it too.
    distortion : `~epsfastrom.Distortion`, optional
        It gives ``x_corrected``, ``y_corrected``, ``ra`` and ``dec``, in place of the header's.
    n_threads : int, optional
        By default, the cores available. The result does not depend on it.

    Notes
    -----
    For one star the fit is that of section 4.3 of [1]_, with weights from the model and not from
    the data. Its errors allow for the neighbours, the sky, and the ePSF's error as the bright stars
    show it. A flux is in the ePSF's normalisation; see :ref:`conventions` and :doc:`/method`.

    References
    ----------
    .. [1] Anderson, J. & King, I. R. 2000, PASP 112, 1360, https://doi.org/10.1086/316632

    Examples
    --------
    >>> from epsfastrom import StarFitter
    >>> from epsfastrom.datasets import simulate_exposures
    >>> sim = simulate_exposures(n_stars=40, shape=(150, 150), dithers=1)
    >>> fitter = StarFitter(sim.true_epsf(), gain=sim.gain, read_noise=sim.read_noise)
    >>> stars = fitter(sim.images[0])
    >>> stars.colnames[:7]
    ['id', 'x_fit', 'y_fit', 'flux_fit', 'x_err', 'y_err', 'flux_err']
    >>> fitter.make_residual_image(sim.images[0], stars).shape
    (150, 150)
    """

    epsf: EPSFGrid
    _: KW_ONLY
    gain: float | u.Quantity | None = None
    read_noise: float | u.Quantity | None = None
    saturation: float | None = None
    finder: Finder | None = None
    search: bool | None = None
    aperture: float | None = None
    sky_annulus: tuple[float, float] | None = None
    distortion: Distortion | None = None
    n_threads: int | None = None

    def __post_init__(self) -> None:
        self._checked_psf()

    def _checked_psf(self) -> PSF:
        check_noise_settings(self.gain, self.read_noise)
        check_finder(self.finder)
        check_distortion(self.distortion)
        check_switch("search", self.search)
        thread_count(self.n_threads)
        aperture = check_aperture(self.aperture)
        annulus = check_annulus(self.sky_annulus)
        return PSF.from_epsf(check_epsf("epsf", self.epsf), aperture, annulus)

    def _load(self, image: Any, chip: int | None, **arrays: Any) -> ChipImage:
        noise = {name: getattr(self, name) for name in ("gain", "read_noise", "saturation")}
        return load_image(image, name="the image", chip=chip, **noise, **arrays)

    def __call__(
        self,
        image: Any,
        init_params: Table | None = None,
        *,
        chip: int | None = None,
        mask: Any = None,
        error: Any = None,
    ) -> QTable:
        """Fit the stars of one image.

        Parameters
        ----------
        image : array, `~astropy.units.Quantity`, `~astropy.nddata.NDData` or path
            The image, with its sky. Masks and uncertainties are honoured.
        init_params : `~astropy.table.Table` or `~astropy.coordinates.SkyCoord`, optional
            Starting positions, good to about a pixel, under any of photutils' column names or,
            if the image has a WCS, as :ref:`sky positions <sky-lists>`.
            Without them the stars are found first. ``id`` is kept, ``local_bkg`` serves as the sky,
            and a flux is used only if the model's is fixed. An ePSF that :doc:`depends on colour
            </color>` takes the column ``color``.
        chip : int, optional
            Which chip of a file to read.
        mask : array of bool, optional
            True for bad pixels, besides the image's own.
        error : array or `~astropy.units.Quantity`, optional
            The standard deviation of each pixel, in place of the image's own uncertainty.

        Returns
        -------
        stars : `~astropy.table.QTable`
            A row for each row of ``init_params``, in order. A star that cannot be fitted has NaN
            and a `~epsfastrom.StarFlag`. :ref:`conventions` lists the columns.
        """
        psf = self._checked_psf()
        pixels = self._load(image, chip, mask=mask, error=error)
        if init_params is not None:
            starts = read_starts(init_params, self.epsf, pixels, psf.fwhm)
        else:
            x, y = run_finder(self.finder, pixels) if self.finder else find_peaks(pixels, psf.fwhm)
            starts = constrained(self.epsf, 1.0 * x, 1.0 * y, pixels.unit)
        chosen = init_params is not None or self.finder is not None
        scene = fit_image(pixels, psf, starts, chosen, thread_count(self.n_threads))
        if self.search or (self.search is None and not chosen):
            keeps_annulus = init_params is not None or self.sky_annulus is not None
            with reusing_memory():
                scene = search_image(scene, starts, keeps_annulus=keeps_annulus)
        rows, are_stars = final_rows(scene, starts)
        if init_params is not None:
            rows = rows[: len(starts.value)]
        elif not chosen:
            rows = rows[are_stars]
        notes = [*pixels.notes, *mismatches(self.epsf, pixels.meta), *fit_notes(scene, starts)]
        if psf.terms is not None:
            notes += psf.terms.doubts(starts.color, has_gain=pixels.poisson > 0)
        if init_params is None and not len(rows):
            notes.append("no stars were found")
        known = pixels.meta.get("chip", chip if self.distortion else None)
        if chip is not None and not is_path(image) and chip != known:
            notes.append(f"chip={chip} is not used, since only a file has chips to choose from")
        if tied := unused_constraints(self.epsf, ("tied",)):
            notes.append(f"the model's constraint {', '.join(tied)} is not used")
        for note in notes:
            warnings.warn(f"{pixels.name}: {note}", EPSFWarning, stacklevel=2)

        ids = np.arange(1, len(rows) + 1) if starts.ids is None else starts.ids
        epsf = with_wings(self.epsf, scene.psfs[0].wings)
        aperture = StandardAperture.choose(epsf, pixels.meta.get("header_zero_point", {}))
        left, low = detector_offset(pixels)
        columns = {
            "id": ids,
            **fit_columns(rows, pixels.unit),
            **corrected_columns(pixels, rows.x, rows.y, self.distortion, chip),
            **quality_columns(scene, rows),
            "aperture_correction": aperture.correction(epsf, rows.x + left, rows.y + low),
        }
        meta: dict[str, Any] = {
            "aperture": psf.aperture,
            "sky_annulus": list(psf.sky_annulus),
            "detector_offset": [left, low],
            "photcal": calibration_record(pixels.meta, aperture),
            "image_nx": pixels.data.shape[1],
            "image_ny": pixels.data.shape[0],
            **({} if pixels.meta.get("mjd") is None else {"mjd": float(pixels.meta["mjd"])}),
        }
        if psf.terms is not None and starts.color is not None:
            columns[color_column(psf.terms.color_name)] = starts.color
        if psf.terms is not None and pixels.poisson > 0:
            meta["gain"] = 1 / pixels.poisson
        if (wings := scene.psfs[0].wings) is not None:
            meta["total_flux"] = epsf.meta["total_flux"]
            if wings is not psf.wings:
                meta["wings"] = LearntWings(wings)
        return QTable(columns, meta=meta | provenance([pixels.name], self), copy=False)

    def make_model_image(self, stars: Table, shape: tuple[int, ...]) -> Any:
        """Draw the fitted stars, without sky, out to the ePSF's radius or that of its wings.

        Wings that the fit has learnt from the image stay with its table and the table's slices,
        but are not written to a file with it.

        Parameters
        ----------
        stars : `~astropy.table.Table`
            A fit, with ``x_fit``, ``y_fit`` and ``flux_fit``. Duplicates and NaN are skipped.
        shape : (int, int)
            The image's (ny, nx).

        Returns
        -------
        model : `~numpy.ndarray` or `~astropy.units.Quantity`
            In the unit of the fluxes.
        """
        names = ("x_fit", "y_fit", "flux_fit")
        if missing := [name for name in names if name not in getattr(stars, "colnames", ())]:
            raise InputError(f"stars must be a table from a fit, but lacks {', '.join(missing)}")
        if np.shape(shape) != (2,):
            raise InputError(f"shape must be (ny, nx), not {shape!r}")
        x, y, flux = np.ma.array([stars[name].value for name in names], float).filled(np.nan)
        good = np.isfinite(x + y + flux)
        if "flags" in stars.colnames:
            good &= np.asarray(stars["flags"]) & StarFlag.DUPLICATE == 0
        psf = self._checked_psf()
        learnt = stars.meta.get("wings")
        if isinstance(learnt, LearntWings):
            psf = replace(psf, wings=learnt.wings)
        elif learnt and psf.wings is None:
            note = "the wings that were learnt from the image are not saved with a table"
            warnings.warn(f"{note}, so the model has none", EPSFWarning, stacklevel=2)
        offset = stars.meta.get("detector_offset", (0, 0))
        colors = table_colors(stars, self.epsf)
        color = colors.values if colors else np.full(len(x), np.nan)
        # A FITS file returns the key in capitals.
        gain = stars.meta.get("gain", stars.meta.get("GAIN", np.inf))
        traits = star_traits(color[good], 1 / gain)
        model = model_image(psf, x[good], y[good], flux[good], offset, shape, traits)
        return with_unit(model, stars["flux_fit"].unit)

    def make_residual_image(
        self, image: Any, stars: Table, *, chip: int | None = None, mask: Any = None
    ) -> Any:
        """Subtract the fitted stars from the image. The sky stays, and masked pixels are NaN.

        Parameters
        ----------
        image : array, `~astropy.units.Quantity`, `~astropy.nddata.NDData` or path
            The image that was fitted.
        stars : `~astropy.table.Table`
            Its fit.
        chip : int, optional
            Which chip of a file to read.
        mask : array of bool, optional
            True for bad pixels, besides the image's own.

        Returns
        -------
        residual : `~numpy.ndarray` or `~astropy.units.Quantity`
            In the unit of the image.
        """
        exposure = self._load(image, chip, mask=mask)
        model = self.make_model_image(stars, exposure.data.shape)
        return less_model(exposure, model)

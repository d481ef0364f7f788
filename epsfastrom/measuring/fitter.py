"""The public star fitter."""

import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from epsfastrom import _kernels
from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.threads import thread_count, thread_map
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.exposure import ChipImage, check_noise_settings
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.measuring.apertures import (
    FitSetup,
    check_annulus,
    check_aperture,
    check_epsf,
    mismatches,
)
from epsfastrom.measuring.columns import starting_positions
from epsfastrom.measuring.detection import (
    Finder,
    check_finder,
    duplicates,
    find_peaks,
    run_finder,
)
from epsfastrom.measuring.fits import FIT_DTYPE, Fits, blank_fits, fit_columns, flag_fits
from epsfastrom.measuring.flags import StarFlag
from epsfastrom.measuring.image_fit import ImageFit
from epsfastrom.measuring.noise import lacks_gain
from epsfastrom.measuring.stamps import detector_offset, on_image
from epsfastrom.measuring.suitability import shared_sharpness
from epsfastrom.model import EPSFGrid
from epsfastrom.reading import load_image

__all__ = ["StarFitter"]

# A detection whose core exceeds the fitted ePSF by this fraction, and fits poorly, is no star.
_TOO_SHARP = 0.2


class StarFitter:
    """Measure the positions and fluxes of stars with an ePSF.

    Each star's sky is the mode of an annulus. Its flux and position minimise a chi-square within
    a tapered aperture, after the models of its listed neighbours have been subtracted.

    Parameters
    ----------
    epsf : `~epsfastrom.EPSFGrid`
        The ePSF of the image's chip and filter.
    gain : float or `~astropy.units.Quantity`, optional
        Electrons per unit of the data.
    read_noise : float or `~astropy.units.Quantity`, optional
        In electrons. An uncertainty array wins over ``gain`` and ``read_noise``, which win over
        the header. With none of them the noise is estimated, with a warning.
    saturation : float, optional
        The level, in the unit of the data, from which pixels are left out. It wins over the header.
    finder : callable, optional
        A photutils finder, used when no stars are given. It gets the image less its median.
    aperture : float, optional
        The radius of full weight in pixels; the weight reaches 0 half a pixel farther out. The
        default follows the ePSF, and is at least 1.5.
    sky_annulus : (float, float), optional
        Its radii in pixels. The default follows the ePSF, and is (4, 7) for narrow ones.
    n_threads : int, optional
        By default, the cores available. The result does not depend on it.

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

    def __init__(
        self,
        epsf: EPSFGrid,
        *,
        gain: float | u.Quantity | None = None,
        read_noise: float | u.Quantity | None = None,
        saturation: float | None = None,
        finder: Finder | None = None,
        aperture: float | None = None,
        sky_annulus: tuple[float, float] | None = None,
        n_threads: int | None = None,
    ) -> None:
        check_noise_settings(gain, read_noise)
        self._noise: dict[str, Any] = {
            "gain": gain,
            "read_noise": read_noise,
            "saturation": saturation,
        }
        self._finder = check_finder(finder)
        self._n_threads = thread_count(n_threads)
        self._setup = FitSetup.from_epsf(
            check_epsf("epsf", epsf), check_aperture(aperture), check_annulus(sky_annulus)
        )

    def __call__(
        self, image: Any, init_params: Table | None = None, *, chip: int | None = None
    ) -> QTable:
        """Fit the stars of one image.

        Parameters
        ----------
        image : array, `~astropy.units.Quantity`, `~astropy.nddata.NDData` or path
            The image, with its sky. Masks and uncertainties are honoured.
        init_params : `~astropy.table.Table`, optional
            Starting positions, good to about a pixel, under any of photutils' column names.
            Without them the stars are found first.
        chip : int, optional
            Which chip of a file to read.

        Returns
        -------
        stars : `~astropy.table.QTable`
            A row for each row of ``init_params``, in order. A star that cannot be fitted has NaN
            and a `~epsfastrom.StarFlag`. :ref:`conventions` lists the columns.
        """
        exposure = load_image(image, name="the image", chip=chip, **self._noise)
        notes = [*exposure.notes, *mismatches(self._setup.epsf, exposure.meta)]
        ids = None
        if init_params is not None:
            x, y, ids = starting_positions(init_params, "init_params")
            fits, flags = self._measure(exposure, x, y)
        elif self._finder is not None:
            fits, flags = self._measure(exposure, *run_finder(self._finder, exposure))
        else:
            peaks = find_peaks(exposure, np.sqrt(np.prod(self._setup.fwhm)))
            fits, flags = self._measure(exposure, *np.array(peaks, float))
        if sharpness := shared_sharpness(self._setup, exposure, fits, flags):
            notes.append(
                f"its stars are {'sharper' if sharpness > 0 else 'broader'} than the ePSF, which "
                "biases their fits; build from this image, with that ePSF as prior"
            )
        if init_params is None and self._finder is None:
            fits, flags = self._only_stars(fits, flags, max(sharpness, 0))
        if init_params is None and not len(fits):
            notes.append("no stars were found")
        for note in notes:
            warnings.warn(f"{exposure.name}: {note}", EPSFWarning, stacklevel=2)

        columns: dict[str, Any] = {
            "id": np.arange(1, len(fits) + 1) if ids is None else np.array(ids)
        }
        columns |= fit_columns(fits, self._setup.pedestal, flags, exposure.unit)
        columns |= _corrected_positions(exposure, columns["x_fit"], columns["y_fit"])
        meta = {
            "aperture": self._setup.aperture,
            "sky_annulus": list(self._setup.sky_annulus),
            "detector_offset": list(detector_offset(exposure)),
        }
        return QTable(columns, meta=meta, copy=False)

    def _measure(self, exposure: ChipImage, x: Floats, y: Floats) -> tuple[Fits, Any]:
        inside = on_image(x, y, exposure.data.shape)
        order = np.flatnonzero(inside)
        order = order[np.argsort(y[order])]
        job = ImageFit(self._setup, exposure, x[order], y[order], self._n_threads)
        if lacks_gain(exposure) and order.size:
            job = job.with_estimated_gain()
        fits, flags = np.empty(len(x), FIT_DTYPE), np.full(len(x), StarFlag.OUTSIDE, np.int32)
        fits[~inside] = blank_fits(1)

        def store(part: tuple[slice, Fits]) -> None:
            fits.put(order[part[0]], part[1])
            flags[order[part[0]]] = flag_fits(self._setup, part[1], exposure.data.shape)

        list(thread_map(store, job.run(), self._n_threads))
        return fits, flags

    def _only_stars(self, fits: Fits, flags: Any, sharpness: float) -> tuple[Fits, Any]:
        """Stars are told from other peaks by the fit, which, unlike a shape cut, knows phases."""
        poor = (flags & StarFlag.POOR_FIT != 0) & ~fits["saturated"]
        keep = np.isfinite(fits["x"]) & ~(
            poor & (fits["sharpness"] > 1.25 * sharpness + _TOO_SHARP)
        )
        keep &= flags & StarFlag.LOW_SNR == 0
        fits, flags = fits[keep], flags[keep]
        keep = ~duplicates(fits["x"], fits["y"], fits["flux"], self._setup.resolution)
        return fits[keep], flags[keep]

    def make_model_image(self, stars: Table, shape: tuple[int, int]) -> Any:
        """The fitted stars, without sky, out to the ePSF's radius.

        Parameters
        ----------
        stars : `~astropy.table.Table`
            A fit, with ``x_fit``, ``y_fit`` and ``flux_fit``. Rows with NaN are skipped.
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
        corner = np.array(stars.meta.get("detector_offset", (0, 0)), float)
        model = np.zeros(shape)
        x, y = x[good] + corner[0], y[good] + corner[1]
        _kernels.add_stars(self._setup.epsf._spline, x, y, flux[good], corner, model)
        unit = stars["flux_fit"].unit
        return model if unit is None else model << unit

    def make_residual_image(self, image: Any, stars: Table, *, chip: int | None = None) -> Any:
        """The image less the fitted stars. The sky stays, and masked pixels are NaN.

        Parameters
        ----------
        image : array, `~astropy.units.Quantity`, `~astropy.nddata.NDData` or path
            The image that was fitted.
        stars : `~astropy.table.Table`
            Its fit.
        chip : int, optional
            Which chip of a file to read.

        Returns
        -------
        residual : `~numpy.ndarray` or `~astropy.units.Quantity`
            In the unit of the image.
        """
        exposure = load_image(image, name="the image", chip=chip, **self._noise)
        model = self.make_model_image(stars, (exposure.data.shape[0], exposure.data.shape[1]))
        data = np.where(exposure.mask == 0, exposure.data, np.nan)
        if exposure.unit is None:
            return data - getattr(model, "value", model)
        return (data << exposure.unit) - (model << exposure.unit)


def _corrected_positions(exposure: ChipImage, x: Floats, y: Floats) -> dict[str, Any]:
    """Positions free of known distortion, and on the sky, where the exposure gives them."""
    if exposure.wcs is None and "row_shift" not in exposure.meta:
        return {}
    geometry = Geometry.from_exposure(exposure)
    columns: dict[str, Any] = {}
    if geometry.has_distortion:
        columns["x_corrected"], columns["y_corrected"] = geometry.undistort(x, y)
    if geometry.has_sky:
        columns["ra"], columns["dec"] = (angle << u.deg for angle in geometry.to_sky(x, y))
    return columns

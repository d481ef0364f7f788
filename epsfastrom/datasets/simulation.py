"""Simulated exposures together with their truth."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.checks import check_integer, check_number
from epsfastrom._utils.files import PathLike, atomic_path
from epsfastrom._utils.limits import MAX_FIDUCIALS_PER_AXIS, MAX_OVERSAMPLING
from epsfastrom.datasets.pointing import Pointing
from epsfastrom.datasets.scoring import cramer_rao_bounds, fit_isolated_stars, regional_amplitudes
from epsfastrom.datasets.sources import BRIGHT_FLUXES
from epsfastrom.datasets.truth import lagrange_weights, table_offsets
from epsfastrom.datasets.wings import AnyPSF
from epsfastrom.exceptions import InputError

if TYPE_CHECKING:
    from astropy.wcs import WCS

    from epsfastrom.model import EPSFGrid

_DAYS_BETWEEN_EXPOSURES = 0.01
_STARS_PER_BATCH = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What `simulate_exposures` and `simulate_scene` return: images, and the truth.

    Attributes
    ----------
    images : list of `~numpy.ndarray`
        The exposures, in DN; of a mosaic, each exposure's chips in turn. The ``exposure`` that
        the methods take is an index into this list.
    gain, read_noise, sky : float
        In electrons per DN, electrons, and DN per pixel.
    saturation : float or None
        The DN above which charge bleeds, if it does.

    Notes
    -----
    The truth shares no interpolation code with `~epsfastrom.EPSFGrid`, so that it can test it.

    Examples
    --------
    >>> from epsfastrom.datasets import simulate_exposures
    >>> stars = {"x": [20.0], "y": [30.0], "flux": [1000.0]}
    >>> sim = simulate_exposures(stars=stars, shape=(64, 64), dithers=[(0, 0), (2.5, 1)], sky=0,
    ...                          rotations=0, scales=1, noise=False)
    >>> sim.positions(1)
    (array([22.5]), array([31.]))
    >>> print(f"{sim.images[0][28:33, 18:23].sum():.1f}")
    1000.0
    """

    images: list[Floats]
    gain: float
    read_noise: float
    sky: float
    psf: AnyPSF
    _star_tables: list[Table]
    _pointings: list[Pointing]
    _widths: Floats
    saturation: float | None = None
    _n_chips: int = 1
    _charge_loss: float = 0.0
    """Pixels by which the faintest field star moves away from the readout, in the last row."""
    _color_psfs: tuple[AnyPSF, AnyPSF] | None = None
    """The truths for the colours -1 and 1, if they differ from ``psf``."""
    _refraction: Floats | None = None
    """For each exposure, the (dx, dy) of a star of colour 1."""

    def __repr__(self) -> str:
        ny, nx = self.shape
        return f"<Simulation: {len(self.images)} x ({ny}, {nx}) pixels, {len(self.stars)} stars>"

    @property
    def shape(self) -> tuple[int, int]:
        """The (ny, nx) of each image."""
        return self._pointings[0].shape

    @property
    def stars(self) -> Table:
        """True ``x, y, flux`` in the sky frame at the first exposure, and any ``color``."""
        return self._star_tables[0]

    def positions(self, exposure: int = 0) -> tuple[Floats, Floats]:
        """True (x, y) of every star in an exposure, also of those that fall outside it.

        They are where the light is recorded, so they include any refraction or charge loss.
        """
        stars = self._star_tables[self._index(exposure)]
        x, y = self._pointings[exposure].to_pixels(np.asarray(stars["x"]), np.asarray(stars["y"]))
        if self._refraction is not None:
            x, y = np.array([x, y]) + np.outer(self._refraction[exposure], stars["color"])
        if self._charge_loss:
            faintness = np.sqrt(BRIGHT_FLUXES[0] / np.asarray(stars["flux"]))
            y = y + self._charge_loss * faintness * y / (self.shape[0] - 1)
        return x, y

    def wcs(self, exposure: int | None = None, *, pixel_scale: float = 0.0996) -> "WCS":
        """The exact WCS of an exposure, distortion included, or by default of the sky frame.

        ``pixel_scale`` is that of the sky frame, in arcseconds.
        """
        pointing = (
            Pointing(self.shape) if exposure is None else self._pointings[self._index(exposure)]
        )
        return pointing.wcs(check_number("pixel_scale", pixel_scale, high=3600))

    def true_epsf(
        self,
        exposure: int = 0,
        *,
        grid_shape: tuple[int, int] = (5, 5),
        oversampling: int = 4,
        radius: int | None = None,
    ) -> "EPSFGrid":
        """Tabulate the true ePSF of an exposure, as a library would hold it.

        Parameters
        ----------
        exposure : int
            Matters only if the widths differ between exposures.
        grid_shape : (int, int)
            Fiducials along y and x, from edge to edge; a single one lies in the middle.
        oversampling : int
            Table points per pixel.
        radius : int, optional
            Half-width of the tables in pixels; by default all of the wings.

        Returns
        -------
        `~epsfastrom.EPSFGrid`
            Normalised to 1 in the central 5 x 5 pixels at each fiducial.
        """
        from epsfastrom.model import EPSFGrid

        psf = self._psf_of(exposure)
        radius = psf.radius if radius is None else check_integer("radius", radius, high=200)
        oversampling = check_integer("oversampling", oversampling, high=MAX_OVERSAMPLING)
        if np.shape(grid_shape) != (2,):
            raise InputError(f"grid_shape must be (ny, nx), not {grid_shape!r}")
        counts = [check_integer("grid_shape", n, high=MAX_FIDUCIALS_PER_AXIS) for n in grid_shape]
        rows, columns = (
            np.linspace(0, side - 1, n) if n > 1 else np.array([(side - 1) / 2])
            for n, side in zip(counts, self.shape, strict=True)
        )
        offsets, core = table_offsets(radius, oversampling), table_offsets(2, 1)
        tables = [
            [psf.tabulate(offsets, x, y) / psf.tabulate(core, x, y).sum() for x in columns]
            for y in rows
        ]
        return EPSFGrid(
            np.array(tables), x_fiducials=columns, y_fiducials=rows, oversampling=oversampling
        )

    def pixel_phase_error(
        self, epsf: "EPSFGrid | Callable[..., Any]", exposure: int = 0, *, n_stars: int = 4000
    ) -> Floats:
        """The systematic error of positions measured with an ePSF, against the truth.

        Noise-free, isolated stars at random phases are fitted. In each of 3 x 3 regions, the
        error along each axis is modelled as two harmonics of the pixel phase plus a quadratic
        in position. The amplitude is half the range of the harmonic part.

        Parameters
        ----------
        epsf : `~epsfastrom.EPSFGrid` or callable
            The ePSF, or any fitter that is called as ``fitter(image, init_params=table)`` and
            returns ``x_fit, y_fit, flux_fit``, such as `~photutils.psf.PSFPhotometry`.
        exposure : int
            Whose true ePSF draws the stars.
        n_stars : int
            The least number of stars to fit.

        Returns
        -------
        `~numpy.ndarray`
            Amplitudes in pixels, indexed [region's row, region's column, axis]. NaN where more
            than a tenth of the fits fail.
        """
        from astropy.modeling import Model

        fitter: Any = epsf
        if isinstance(epsf, Model):
            from epsfastrom.measuring import StarFitter

            fitter = StarFitter(epsf, gain=self.gain, read_noise=self.read_noise)
        n_stars = check_integer("n_stars", n_stars, low=500)
        fitted = fit_isolated_stars(fitter, self._psf_of(exposure), self.shape, self.sky, n_stars)
        return regional_amplitudes(fitted, self.shape)

    def cramer_rao(self, exposure: int = 0) -> Table:
        """The least possible ``x_err, y_err, flux_err`` of each star in an exposure.

        The bounds take each star to be alone, on a known sky, with all its pixels on the chip.
        """
        psf = self._psf_of(exposure)
        stars = np.array([*self.positions(exposure), self._star_tables[exposure]["flux"]])
        base_variance = self.sky / self.gain + (self.read_noise / self.gain) ** 2
        n_batches = max(1, math.ceil(stars.shape[1] / _STARS_PER_BATCH))
        bounds = [
            cramer_rao_bounds(psf, x, y, flux, base_variance, self.gain)
            for x, y, flux in np.array_split(stars, n_batches, axis=1)
        ]
        return Table(np.vstack(bounds), names=("x_err", "y_err", "flux_err"))

    def write(
        self,
        directory: PathLike,
        *,
        prefix: str = "sim",
        wcs: bool = False,
        pixel_scale: float = 0.0996,
        mjd: float = 50000.0,
        filter_name: str = "F555W",
        overwrite: bool = False,
    ) -> list[Path]:
        """Write one FITS file per exposure, with its gain, read noise, date and filter.

        ``SATURATE`` gives any saturation level. A mosaic has a ``SCI`` extension for each chip.

        Parameters
        ----------
        directory : path
            Created if need be.
        prefix : str
            The files are named ``{prefix}_00.fits`` and so on.
        wcs : bool
            Whether the headers hold the exact WCS.
        pixel_scale : float
            Arcseconds per pixel of the sky frame.
        mjd : float
            Date of the first exposure. The others follow at steps of 0.01 days.
        filter_name : str
            The ``FILTER`` keyword.
        overwrite : bool
            Whether existing files may be replaced.

        Returns
        -------
        list of `~pathlib.Path`
        """
        mjd = check_number("mjd", mjd)
        folder = Path(directory).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        n_files = len(self.images) // self._n_chips
        digits = max(2, len(str(n_files - 1)))
        paths = [folder / f"{prefix}_{k:0{digits}}.fits" for k in range(n_files)]
        if not overwrite and (taken := next(filter(Path.exists, paths), None)):
            raise FileExistsError(f"{taken} already exists; pass overwrite=True to replace it")
        for k, path in enumerate(paths):
            header = fits.Header()
            if wcs:
                header = self.wcs(k, pixel_scale=pixel_scale).to_header(relax=True)
            header["ORIGIN"] = ("epsfastrom", "a simulated exposure")
            header["GAIN"] = (self.gain, "electrons per DN")
            header["RDNOISE"] = (self.read_noise, "electrons")
            header["MJD-OBS"] = mjd + k * _DAYS_BETWEEN_EXPOSURES, "middle of the exposure"
            header["FILTER"] = filter_name
            if self.saturation is not None:
                header["SATURATE"] = (self.saturation, "DN")
            with atomic_path(path, overwrite=overwrite) as draft:
                self._hdus(k, header).writeto(draft)
        return paths

    def _hdus(self, file: int, header: fits.Header) -> fits.HDUList:
        if self._n_chips == 1:
            return fits.HDUList(fits.PrimaryHDU(self.images[file], header))
        images = self.images[file * self._n_chips : (file + 1) * self._n_chips]
        chips = [fits.ImageHDU(image, name="SCI", ver=n) for n, image in enumerate(images, 1)]
        return fits.HDUList([fits.PrimaryHDU(header=header), *chips])

    def _starlight(self, exposure: int) -> Floats:
        flux = np.asarray(self._star_tables[exposure]["flux"])
        x, y = self.positions(exposure)
        if self._color_psfs is None:
            return self._psf_of(exposure).draw(self.shape, x, y, flux)
        # A star's ePSF is the parabola through those of the colours -1, 0 and 1.
        color = np.asarray(self._star_tables[exposure]["color"])
        shares = lagrange_weights(np.array([-1, 0, 1]), color)
        blue, red = (psf.stretched(float(self._widths[exposure])) for psf in self._color_psfs)
        pairs = zip((blue, self._psf_of(exposure), red), shares.T, strict=True)
        return np.sum([psf.draw(self.shape, x, y, flux * share) for psf, share in pairs], axis=0)

    def _psf_of(self, exposure: int) -> AnyPSF:
        return self.psf.stretched(float(self._widths[self._index(exposure)]))

    def _index(self, exposure: int) -> int:
        return check_integer("exposure", exposure, low=0, high=len(self._pointings) - 1)

"""Reading exposures from FITS and ASDF files."""

import warnings
from pathlib import Path
from typing import Literal, Never

import astropy.units as u
import numpy as np
from astropy.nddata import NDData, StdDevUncertainty
from astropy.wcs.wcsapi import BaseLowLevelWCS

from epsfastrom._utils.files import PathLike
from epsfastrom.exceptions import EPSFWarning
from epsfastrom.exposure import SATURATED
from epsfastrom.exposure.noise import model_errors
from epsfastrom.reading import load_image
from epsfastrom.reading.fits_image.overrides import Overrides
from epsfastrom.reading.fits_image.reading import opened, read_image
from epsfastrom.reading.instruments import find_instrument

__all__ = ["list_chips", "read_exposure"]


def read_exposure(
    path: PathLike,
    chip: int | None = None,
    *,
    instrument: str | None = None,
    unit: str | u.UnitBase | None = None,
    gain: float | u.Quantity | None = None,
    read_noise: float | u.Quantity | None = None,
    saturation: float | None = None,
    exptime: float | u.Quantity | None = None,
    mjd: float | None = None,
    filter: str | None = None,
    detector_offset: tuple[float, float] | None = None,
    use_errors: bool | None = None,
    quality: PathLike | Literal[False] | None = None,
    bad_bits: int | None = None,
    saturated_bits: int | None = None,
    mask_border: bool | None = None,
    wcs: BaseLowLevelWCS | Literal["header", False] | None = None,
    pixel_area: bool | None = None,
    row_correction: bool | None = None,
    cte_ramp: tuple[float, float] | None = None,
    bayer: bool | None = None,
    **unknown: Never,
) -> NDData:
    """Read one chip of an image file, ready for measuring.

    Files of Hubble's cameras, JWST, Roman, Euclid VIS, Kepler, TESS, IRAC and LORRI are recognised
    from their headers; see :ref:`instruments`. Any other FITS image is read by the usual keywords.
    A keyword that is left out, or None, leaves its choice to the file.

    Parameters
    ----------
    path : str or path-like
        A FITS file, which may be packed with gzip, bzip2 or xz, or tile-compressed; or a Roman
        ASDF file, which needs the ``roman`` extra.
    chip : int, optional
        The version of the ``SCI`` extension or, failing that, the number of the image or of the
        cube's frame, from 1. Needed if there are several.
    instrument : str, optional
        Read the file as this camera's: "WFPC2", "ACS/WFC", "WFC3/UVIS", "WFC3/IR", "NICMOS",
        "STIS", "JWST", "Roman/WFI", "Euclid/VIS", "Kepler", "TESS", "LORRI", "IRAC" or "generic".
    unit : str or `~astropy.units.Unit`, optional
        The unit of the pixel values, which are not converted.
    gain, read_noise : float or `~astropy.units.Quantity`, optional
        Electrons per unit of the data, and electrons. Add ``use_errors=False`` to use them in
        place of an error extension.
    saturation : float, optional
        The level, in the file's values, from which pixels count as saturated besides those
        flagged. ``numpy.inf`` turns off the level and its estimate.
    exptime : float or `~astropy.units.Quantity`, optional
        The exposure time, in seconds.
    mjd : float, optional
        The modified Julian date of the middle of the exposure, in UTC.
    filter : str, optional
        The name of the filter.
    detector_offset : tuple of float, optional
        The (x, y) of the first pixel on the full chip, from 0.
    use_errors : bool, optional
        Whether to use the error extension.
    quality : path-like or False, optional
        A file of quality flags that is laid out like the image's, or False to ignore the flags.
    bad_bits, saturated_bits : int, optional
        The sums of the flags that mark bad and saturated pixels.
    mask_border : bool, optional
        False keeps the unlit border of a WFPC2, Kepler or TESS chip, or an overscan.
    wcs : `~astropy.wcs.WCS`, "header" or False, optional
        A WCS of two axes, the FITS header's as it stands, or none.
    pixel_area : bool, optional
        Whether to multiply each pixel by its relative area.
    row_correction : bool, optional
        Whether to correct for WFPC2's narrow 34th rows.
    cte_ramp : tuple of float, optional
        The fractions of the charge that are lost in 800 transfers along x and y, to be restored.
    bayer : bool, optional
        False reads a colour mosaic whole.
    **unknown
        Any other keyword raises a `TypeError` that lists the right ones.

    Returns
    -------
    `~astropy.nddata.NDData`
        With an uncertainty, a mask that is True for bad and saturated pixels, and the unit and
        WCS where known. ``meta`` holds what is known of ``instrument``, ``detector``, ``chip``,
        ``filter``, ``exptime``, ``mjd``, ``gain``, ``read_noise``, ``saturation`` and
        ``detector_offset``; ``meta["saturated_pixels"]`` is the saturated part of the mask.

    Raises
    ------
    InputError
        If the file is not an image, is truncated or damaged, or leaves the chip open.

    Warns
    -----
    EPSFWarning
        For each thing that had to be estimated or assumed, and for a drizzled image.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from epsfastrom import read_exposure
    >>> sky = np.random.default_rng(0).normal(100, 7.5, (64, 64))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fits.writeto(f"{folder}/sky.fits", sky, fits.Header({"GAIN": 2, "RDNOISE": 5}))
    ...     image = read_exposure(f"{folder}/sky.fits", saturation=60000)
    >>> image.meta["gain"], round(float(np.median(image.uncertainty.array)), 1)
    (2.0, 7.5)
    """
    Overrides.refuse_unknown(unknown)
    overrides = Overrides(
        instrument=instrument,
        unit=unit,
        gain=gain,
        read_noise=read_noise,
        saturation=saturation,
        exptime=exptime,
        mjd=mjd,
        filter=filter,
        detector_offset=detector_offset,
        use_errors=use_errors,
        quality=quality,
        bad_bits=bad_bits,
        saturated_bits=saturated_bits,
        mask_border=mask_border,
        wcs=wcs,
        pixel_area=pixel_area,
        row_correction=row_correction,
        cte_ramp=cte_ramp,
        bayer=bayer,
    )
    image = read_image(path, chip, overrides)
    exposure = load_image(image, name=Path(path).name)
    image.mask = exposure.mask != 0
    image.meta |= exposure.meta | {"saturated_pixels": exposure.mask & SATURATED != 0}
    if image.uncertainty is None:
        # Other tools need an array. The terms are kept so that this package can tell that the
        # array is not a measurement, and let a gain given later take its place.
        terms = image.meta["noise_model"] = exposure.base_variance, exposure.poisson
        known = exposure.variance
        errors = model_errors(image.data, *terms) if known is None else np.sqrt(known)
        image.uncertainty = StdDevUncertainty(errors, copy=False)
    for note in exposure.notes:
        warnings.warn(f"{exposure.name}: {note}", EPSFWarning, stacklevel=2)
    return image


def list_chips(path: PathLike) -> list[int]:
    """The chip numbers that `read_exposure` takes for a file.

    Parameters
    ----------
    path : str or path-like
        The file. Only its headers are read.

    Returns
    -------
    list of int
        ``[1]`` for a single image.

    Raises
    ------
    InputError
        As `read_exposure` does, and if the file's images need not be chips of one camera (a
        colour cube, a Bayer mosaic, unrelated extensions). The message names the choices.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from epsfastrom.io import list_chips
    >>> chips = [fits.ImageHDU(np.zeros((9, 9)), name="SCI", ver=ver) for ver in (1, 2)]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(f"{folder}/mosaic.fits")
    ...     list_chips(f"{folder}/mosaic.fits")
    [1, 2]
    """
    with opened(path, asdf=True) as (_, hdus):
        return find_instrument(hdus, None).layout(hdus).chips()

"""Reading exposures from FITS files."""

import warnings
from pathlib import Path
from typing import Any

from astropy.io import registry
from astropy.nddata import NDData, StdDevUncertainty

from epsfastrom._utils.files import PathLike
from epsfastrom.exceptions import EPSFWarning
from epsfastrom.exposure import SATURATED, Exposure, load_exposure
from epsfastrom.exposure.noise import model_errors
from epsfastrom.io.fits_image.overrides import Overrides
from epsfastrom.io.fits_image.reading import opened, read_image
from epsfastrom.io.instruments import find_instrument

__all__ = ["list_chips", "read_exposure"]


def read_exposure(path: PathLike, chip: int | None = None, **overrides: Any) -> NDData:
    """Read one chip of a FITS file, ready for measuring.

    WFPC2, ACS/WFC, WFC3, JWST and LORRI files are recognised from their headers, and their
    pixels are corrected for their areas. Any other FITS image is read by the usual keywords.

    Parameters
    ----------
    path : str or path-like
        The file, which may be packed with gzip, bzip2 or xz, or tile-compressed.
    chip : int, optional
        The version of the ``SCI`` extension or, failing that, the number of the image in the
        file, from 1. Needed if there are several.
    **overrides
        Choices to make instead of the header: ``instrument``, ``unit``, ``gain``,
        ``read_noise``, ``saturation``, ``exptime``, ``mjd``, ``filter``, ``detector_offset``,
        ``use_errors``, ``quality``, ``bad_bits``, ``saturated_bits``, ``mask_border``, ``wcs``,
        ``pixel_area``, ``row_correction``, ``cte_ramp`` and ``bayer``. The manual's page on
        instruments describes each.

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
    image = read_image(path, chip, Overrides.from_keywords(overrides))
    exposure = load_exposure(image, name=Path(path).name)
    image.mask = exposure.mask != 0
    image.meta |= exposure.meta | {"saturated_pixels": exposure.mask & SATURATED != 0}
    if image.uncertainty is None:
        # Other tools need an array. The terms are kept so that this package can tell that the
        # array is not a measurement, and let a gain given later take its place.
        terms = image.meta["noise_model"] = exposure.base_variance, exposure.poisson
        image.uncertainty = StdDevUncertainty(model_errors(image.data, *terms), copy=False)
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
    with opened(path) as (_, hdus):
        return find_instrument(hdus, None).layout(hdus).chips()


def _read_quietly(path: PathLike, chip: int | None) -> NDData:
    return read_image(path, chip, Overrides())


registry.register_reader("fits", Exposure, _read_quietly, force=True)

"""Model and residual images as FITS files."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from epsfastrom.exceptions import EPSFWarning
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.celestial import unsliced
from epsfastrom.scene.model_images import less_model

PRODUCTS = ("model", "residual")

# In pixels: no more than the accuracy of the distortion that such a WCS holds.
_SIP_ERROR = 0.01


def write_product(product: str, model: Any, image: ChipImage, path: Path) -> None:
    """Write one of `PRODUCTS` in single precision, with the image's unit and WCS."""
    from astropy.wcs import WCS

    pixels = model if product == "model" else less_model(image, model)
    wcs, corner = unsliced(image.wcs)
    if isinstance(wcs, WCS) and not corner.any():
        hdus = wcs.to_fits(relax=True)
    elif hasattr(wcs, "to_fits_sip") and not corner.any():
        # A gWCS has no exact FITS form.
        box = tuple((-0.5, n - 0.5) for n in image.data.shape[::-1])
        header = wcs.to_fits_sip(box, max_pix_error=_SIP_ERROR, max_inv_pix_error=None)
        hdus = fits.HDUList([fits.PrimaryHDU(header=header)])
    else:
        hdus = fits.HDUList([fits.PrimaryHDU()])
        if wcs is not None:
            note = f"{image.name}: its WCS has no FITS form, so the {product} image has none"
            warnings.warn(note, EPSFWarning, stacklevel=2)
    hdus[0].data = np.asarray(getattr(pixels, "value", pixels), np.float32)
    if image.unit is not None:
        hdus[0].header["BUNIT"] = str(image.unit)
    hdus[0].header["CONTENT"] = "stars, without sky" if product == "model" else "data less stars"
    hdus.writeto(path)

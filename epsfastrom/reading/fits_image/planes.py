"""Finding the images in a FITS file, and reading their pixels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from epsfastrom.exceptions import InputError
from epsfastrom.exposure.bayer import bayer_pattern
from epsfastrom.exposure.keywords import Keywords
from epsfastrom.reading.fits_image.extensions import is_auxiliary
from epsfastrom.reading.fits_image.opening import damage_reported, is_image
from epsfastrom.reading.fits_image.series import is_series

_MAX_PLANES = 10_000
_MAX_LISTED = 8


@dataclass(frozen=True)
class Plane:
    """Where one 2-D image lies in a file."""

    hdu: int
    label: str
    layer: tuple[int, ...] = ()
    """Indices along the axes before y and x."""
    phase: tuple[int, int] | None = None
    """The first (y, x) of every second pixel, for one colour of a Bayer mosaic."""
    frame: int | None = None
    """Its number from 1, if it is a frame of a series."""


@dataclass(frozen=True)
class ChipLayout:
    """A file's images by chip number."""

    planes: dict[int, Plane]
    doubt: str = ""
    """Why they may not all be chips of one camera, in which case the user must choose."""

    @property
    def is_series(self) -> bool:
        """Whether the images are frames that one chip took in turn."""
        return next(iter(self.planes.values())).frame is not None

    def as_series(self) -> "ChipLayout":
        """The same images as a series, if they are the planes of one cube of three axes."""
        places = {(plane.hdu, len(plane.layer)) for plane in self.planes.values()}
        if len(places) > 1 or places.pop()[1] != 1:
            return self
        return _series_layout(self.planes)

    def choose(self, chip: int | None) -> int:
        """The chip asked for, or the only one."""
        if chip is None and len(self.planes) == 1:
            return next(iter(self.planes))
        if chip in self.planes:
            return chip
        choices = [f"{number} ({plane.label})" for number, plane in self.planes.items()]
        if len(choices) > _MAX_LISTED:
            choices[_MAX_LISTED - 2 : -1] = ["..."]
        kind = "frames of a series" if self.is_series else "chips"
        problem = self.doubt or f"the file holds {len(self.planes)} {kind}"
        if chip is not None:
            problem = f"there is no chip {chip}"
        raise InputError(f"{problem}; choose chip {', '.join(choices)}")

    def chips(self) -> list[int]:
        """All the chips, unless the user must choose."""
        return [self.choose(None)] if self.doubt else list(self.planes)


def find_layout(hdus: fits.HDUList, *, bayer: bool) -> ChipLayout:
    """The science images: the SCI extensions, or else those not named as errors or masks."""
    _refuse_epsf_file(hdus)
    images = [index for index, hdu in enumerate(hdus) if is_image(hdu)]
    science = [index for index in images if name_of(hdus[index]).split(".")[-1] == "SCI"]
    if not science:
        images = [index for index in images if len(hdus[index].shape) >= 2]
        science = [i for i in images if not is_auxiliary(name_of(hdus[i]))] or images
    science = [index for index in science if _has_pixels(hdus[index])]
    if not science:
        raise InputError(_why_no_image(hdus))

    planes = [plane for index in science for plane in _planes_of(hdus, index)]
    numbered = dict(enumerate(planes, 1))
    if len(science) == 1 and is_series(hdus[science[0]]):
        return _series_layout(numbered)
    if len(planes) > len(science):
        return ChipLayout(
            numbered, f"the file is a cube of {len(planes)} images (colours or frames)"
        )
    header = Keywords(hdus[science[0]].header, hdus[0].header)
    if len(planes) == 1 and bayer and (pattern := bayer_pattern(header)):
        return _bayer_layout(planes[0], pattern)
    names = [name_of(hdus[index]) for index in science]
    versions = [version_of(hdus[index]) for index in science]
    if set(names) == {"SCI"} and len(set(versions)) == len(versions):
        return ChipLayout(dict(zip(versions, planes, strict=True)))
    # Names such as CCD1 and CCD2, or A.SCI and B.SCI, show a mosaic camera.
    stems = {"SCI" if name.endswith(".SCI") else name.rstrip("0123456789") for name in names}
    if len(planes) == 1 or (len(stems) == 1 and stems != {""}):
        return ChipLayout(numbered)
    return ChipLayout(numbered, f"the file holds {len(planes)} images")


def name_of(hdu: Any) -> str:
    """The extension's name in capitals, or an empty string."""
    return Keywords(hdu.header).text("EXTNAME").upper()


def version_of(hdu: Any) -> int:
    """The extension's version, which is 1 unless stated."""
    return int(Keywords(hdu.header).number("EXTVER") or 1)


def shape_of(hdu: Any) -> tuple[int, ...]:
    """The array's shape, also where HST's pipeline stores a constant as three keywords."""
    header = Keywords(hdu.header)
    if not hdu.shape and header.get("PIXVALUE") is not None:
        return int(header.number("NPIX2") or 0), int(header.number("NPIX1") or 0)
    return tuple(hdu.shape)


def read_plane(hdu: Any, plane: Plane) -> np.ndarray:
    """One image of an HDU in native byte order, scaled, with NaN for BLANK."""
    header = Keywords(hdu.header)
    if not hdu.shape:
        return np.full(shape_of(hdu), header.number("PIXVALUE") or 0.0)
    with damage_reported("pixel data (is it truncated?)"):
        # A mask or a map of pixel areas with two axes serves every plane of a cube.
        layer = plane.layer if len(hdu.shape) > 2 else ()
        stored = np.asarray(hdu.section[(*layer, slice(None), slice(None))])
    if plane.phase is not None:
        stored = stored[plane.phase[0] :: 2, plane.phase[1] :: 2]
    values = stored.astype(stored.dtype.newbyteorder("="))
    scale, zero = header.number("BSCALE") or 1.0, header.number("BZERO") or 0.0
    blank = header.number("BLANK") if stored.dtype.kind in "iu" else None
    if scale == 1 and zero == 2.0 ** (8 * stored.itemsize - 1) and stored.dtype.kind == "i":
        # FITS stores unsigned integers with the top bit flipped. This is exact also for 64 bits.
        values = values.view(f"u{stored.itemsize}")
        values ^= values.dtype.type(int(zero))
    elif scale != 1 or zero != 0:
        values = values.astype(float) * scale + zero
    if blank is not None and (is_blank := stored == int(blank)).any():
        values = np.where(is_blank, np.float32(np.nan), values)
    return values


def _has_pixels(hdu: Any) -> bool:
    return len(hdu.shape) >= 2 and min(hdu.shape) > 0


def _planes_of(hdus: fits.HDUList, index: int) -> list[Plane]:
    hdu = hdus[index]
    label = name_of(hdu) or ("primary HDU" if index == 0 else f"extension {index}")
    if Keywords(hdu.header).get("EXTVER") is not None:
        label += f",{version_of(hdu)}"
    layers = hdu.shape[:-2]
    if len(layers) == 1 and hdu.shape[-1] in (3, 4) and layers[0] > 4:
        raise InputError(
            f"the file is a colour cube of shape {hdu.shape} with its colours along the last "
            f"axis; pass one colour as an array, data[:, :, k] with k from 0 to {hdu.shape[-1] - 1}"
        )
    if np.prod(layers, dtype=float) > _MAX_PLANES:
        raise InputError(f"the file is too large: a cube of more than {_MAX_PLANES:,} images")
    indices = list(np.ndindex(*layers))
    return [
        Plane(index, f"plane {number} of {label}" if indices[1:] else label, layer)
        for number, layer in enumerate(indices, 1)
    ]


def _series_layout(planes: dict[int, Plane]) -> ChipLayout:
    return ChipLayout({number: replace(plane, frame=number) for number, plane in planes.items()})


def _bayer_layout(whole: Plane, pattern: str) -> ChipLayout:
    if len(pattern) != 4:
        raise InputError(
            "the image is a colour mosaic whose cell is larger than 2x2 pixels, so no colour lies "
            "on a regular grid (read_exposure with bayer=False reads it whole)"
        )
    planes = {
        number + 1: Plane(whole.hdu, f"the {colour} pixels", whole.layer, divmod(number, 2))
        for number, colour in enumerate(pattern)
    }
    doubt = (
        f"the image is a Bayer mosaic ({pattern}), whose colours have different ePSFs "
        "(read_exposure with bayer=False reads it whole)"
    )
    return ChipLayout(planes, doubt)


def _refuse_epsf_file(hdus: fits.HDUList) -> None:
    header = Keywords(hdus[0].header)
    if header.text("EPSFVER"):
        raise InputError(
            "this is a saved ePSF or result, not an exposure; open it with EPSFGrid.read or "
            "BuildResult.read"
        )
    if header.text("NXPSFS") or (header.text("OVERSAMP") and header.text("DET_YX0")):
        raise InputError("this is an ePSF library, not an exposure; open it with EPSFGrid.read")


def _why_no_image(hdus: fits.HDUList) -> str:
    if any(name_of(hdu) == "SCI" and is_image(hdu) and len(hdu.shape) != 1 for hdu in hdus):
        return "the file has no pixels: its SCI extensions hold headers only"
    if any(is_image(hdu) and len(hdu.shape) == 1 for hdu in hdus):
        return "the file has no image: its array has 1 dimension, not 2"
    if any(isinstance(hdu, fits.BinTableHDU | fits.TableHDU) for hdu in hdus):
        return "the file has no image: it holds tables only, as a star list does"
    return "the file has no pixels: it holds headers only"

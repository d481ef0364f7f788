"""Reading the ePSF grids that STPSF, formerly WebbPSF, saves."""

import itertools
import re
import warnings
from typing import Any

from astropy.io import fits

from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.limits import MAX_OVERSAMPLING
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.exposure.cameras import camera_name
from epsfastrom.io.epsf_files.planes import check_single_chip, read_planes
from epsfastrom.io.sources import opened_source
from epsfastrom.model import EPSFGrid
from epsfastrom.model.photutils_models import arrange_planes
from epsfastrom.model.tables import warn_if_misnormalized
from epsfastrom.reading.fits_image.opening import damage_reported

Places = list[tuple[float, float]]

_META_KEYS = {"instrument": "INSTRUME", "detector": "DETECTOR", "filter": "FILTER"}


def is_stpsf(header: fits.Header) -> bool:
    """Whether a primary header is that of an STPSF grid."""
    return "DET_YX0" in header


def read_stpsf(source: Any, *, chip: Any = None) -> EPSFGrid:
    """Read a grid that ``psf_grid(save=True)`` of STPSF or WebbPSF wrote."""
    with opened_source(source) as hdus:
        with damage_reported("content"):
            header = hdus[0].header
            if not is_stpsf(header):
                raise InputError("this is not an STPSF grid: it has no DET_YX0 keyword")
            meta = {name: str(header[key]) for name, key in _META_KEYS.items() if key in header}
            if "instrument" in meta:
                meta["instrument"] = camera_name(meta)
            check_single_chip(chip, meta.get("detector"))
            positions = _positions(header)
            nx, ny = (len(set(along)) for along in zip(*positions, strict=True))
            if nx * ny != len(positions):
                raise InputError("the DET_YX positions do not form a rectangular grid")
            planes = read_planes(hdus[0], ny, nx)
            oversampling = _oversampling(header, planes.shape[-1])
            version = str(header.get("VERSION", ""))
        order, is_certain = _in_plane_order(positions, version)
        tables, x, y = arrange_planes(planes, order)
        epsf = EPSFGrid(
            tables,
            x_fiducials=x,
            y_fiducials=y,
            oversampling=oversampling,
            normalization="unknown",
            meta=meta,
        )
    if not is_certain:
        warnings.warn(
            "the order of an STPSF grid's planes depends on its release, which VERSION = "
            f"{version!r} does not tell; they are taken to follow the DET_YX keywords",
            EPSFWarning,
            stacklevel=2,
        )
    warn_if_misnormalized(epsf._tables, stacklevel=2)
    return epsf


def _positions(header: fits.Header) -> Places:
    """The 0-based (x, y) of each keyword. Its text is a tuple (y, x), perhaps of NumPy scalars."""
    positions = []
    for key in itertools.takewhile(header.__contains__, (f"DET_YX{k}" for k in itertools.count())):
        try:
            y, x = map(float, re.sub(r"np\.\w+|[()]", "", str(header[key])).split(","))
        except ValueError:
            raise InputError(f"{key} must be a position '(y, x)', not {header[key]!r}") from None
        positions.append((x, y))
    return positions


def _in_plane_order(positions: Places, version: str) -> tuple[Places, bool]:
    """The positions in the planes' order, and whether that order is certain.

    From release 1.3 on the planes are sorted by y and then x, but the keywords need not be. An
    untagged build calls itself 0.0 or 0.1.
    """
    by_row = sorted(positions, key=lambda position: position[::-1])
    release = tuple(int(number) for number in re.findall(r"\d+", version)[:2])
    is_certain = by_row == positions or not version or release >= (0, 2)
    return by_row if release >= (1, 3) else positions, is_certain


def _oversampling(header: fits.Header, width: int) -> int:
    """OVERSAMP is that of the Fourier transforms, which is usually that of the planes too."""
    detector = header.get("DET_SAMP", 0)
    key = "DET_SAMP" if detector * header.get("FOVPIXEL", 0) == width else "OVERSAMP"
    return check_integer(key, header.get(key), high=MAX_OVERSAMPLING)

"""Level-2 images of Roman's Wide Field Instrument, which are ASDF files.

The tree is that of STScI's schemas (rad), and the flags those of roman_datamodels. A file is
presented as FITS extensions, so that every override and correction applies as to any other.
"""

import math
import mmap
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.time import Time

from epsfastrom._utils.ephemeris import convert_scale
from epsfastrom._utils.optional import require
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.arrays import check_shape
from epsfastrom.exposure.keywords import Keywords
from epsfastrom.reading.fits_image.chip import Chip
from epsfastrom.reading.fits_image.opening import damage_reported
from epsfastrom.reading.instruments.base import Instrument, Offset

_SIGNATURE = b"#ASDF"
_ARRAYS = {"SCI": "data", "ERR": "err", "DQ": "dq"}

_WRITER = re.compile(rb"asdf_library:[^}]*?version: '?(\d+)\.(\d+)")
# A block's magic, the length of its header, its flags, and the start of its compression's name.
_COMPRESSED_BLOCK = re.compile(rb"\xd3BLK\x00\x30\x00{3}[\x00\x01][a-z]")
_NEW_CHECKSUMS = (5, 3)


class RomanWfi(Instrument):
    """One of the 18 detectors, without its reference pixels."""

    name = "Roman/WFI"
    aliases = ("ROMAN",)
    signature = (("TELESCOP", "ROMAN"), ("INSTRUME", "WFI"))
    error_names = ("ERR",)
    quality_names = ("DQ",)
    bad_bits = 1 | 512
    saturated_bits = 2

    def facts(self, chip: Chip) -> dict[str, Any]:
        number = chip.header.text("DETECTOR")[3:]  # WFI01 to WFI18.
        return {"chip": int(number)} if number.isdecimal() else {}

    def is_flat_fielded(self, chip: Chip) -> bool:
        return chip.header.text("S_FLAT").upper() == "COMPLETE"

    def wcs(self, chip: Chip, offset: Offset | None) -> tuple[Any, Offset | None]:
        if not isinstance(chip.hdu, _AsdfImage):
            return super().wcs(chip, offset)
        try:
            return chip.hdu.read_gwcs(), offset
        except InputError as error:
            chip.notes.append(f"the WCS is not used, because {error}")
            return None, offset


class _AsdfImage(fits.ImageHDU):
    """An extension whose pixels stay in the ASDF file until they are asked for."""

    def __init__(self, tree: Mapping[str, Any], name: str) -> None:
        self._tree, self._array = tree, tree[_ARRAYS[name]]
        super().__init__(np.broadcast_to(np.float32(0), self._array.shape), name=name)

    @property
    def section(self) -> np.ndarray:
        return load_array(self._array)

    def read_gwcs(self) -> Any:
        """The exposure's gWCS, or None if it has none."""
        with damage_reported("gWCS"):
            wcs = tree_entry(self._tree, "meta.wcs")
            if wcs is None:
                return None
            if not isinstance(wcs, _required("gwcs").WCS) or wcs.pixel_n_dim != 2:
                raise InputError("it is not the gWCS of an image, or is too new for gwcs")
            # Outside its bounding box a gWCS gives NaN, also to stars at the edge.
            wcs.bounding_box = None
            wcs.array_shape = self.shape
        return wcs


def is_asdf(path: Path) -> bool:
    """Whether a file begins as ASDF does."""
    with path.open("rb") as stream:
        return stream.read(len(_SIGNATURE)) == _SIGNATURE


@contextmanager
def open_tree(path: Path) -> Iterator[Any]:
    """Yield the ``roman`` branch of an ASDF file, or None. Its arrays are not yet loaded."""
    asdf = _required("asdf")
    with ExitStack() as stack:
        # Only plain entries are read, so Roman's own schemas and classes are not needed.
        stack.enter_context(asdf.config_context()).validate_on_read = False
        stream = stack.enter_context(path.open("rb"))
        with damage_reported("ASDF tree"):
            settings = {"ignore_unrecognized_tag": True, "ignore_missing_extensions": True}
            settings["validate_checksums"] = _can_check_sums(stream, asdf.__version__)
            file = stack.enter_context(asdf.open(stream, lazy_tree=True, memmap=False, **settings))
            tree = file.tree.get("roman")
        yield tree


def _can_check_sums(stream: IO[bytes], version: str) -> bool:
    """Whether this version of asdf computes the file's checksums as its writer did.

    Before 5.3, asdf took the checksum of a compressed block from the unpacked bytes, and since
    then from the packed ones. Each kind of release takes the other's sound files for damaged.
    """
    reader = tuple(int(number) for number in re.findall(r"\d+", version)[:2])
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        found = _WRITER.search(content[:4096])
        writer = tuple(map(int, found.groups())) if found else _NEW_CHECKSUMS
        if (writer < _NEW_CHECKSUMS) == (reader < _NEW_CHECKSUMS):
            return True
        return _COMPRESSED_BLOCK.search(content) is None


def load_array(array: Any) -> np.ndarray:
    """Read an array of an open tree from its file."""
    try:
        return np.asarray(array)
    except ImportError:
        _required("lz4")  # The pipeline's compression.
        raise


@contextmanager
def open_roman(path: Path) -> Iterator[fits.HDUList]:
    """Yield a level-2 file as a primary header with SCI, ERR and DQ extensions."""
    with open_tree(path) as tree:
        with damage_reported("ASDF tree"):
            hdus = _as_hdus(tree)
        yield hdus


def _as_hdus(tree: Any) -> fits.HDUList:
    if tree_entry(tree, "meta.reftype") == "EPSF":
        raise InputError("this is an ePSF library, not an exposure; open it with EPSFGrid.read")
    data = tree_entry(tree, "data")
    if data is None:
        raise InputError("this is an ASDF file, but no Roman image: it has no roman.data")
    if len(data.shape) != 2:
        raise InputError(f"this is a ramp of shape {tuple(data.shape)}; give the level-2 file")
    if kind := tree_entry(tree, "meta.reftype"):
        raise InputError(f"this is a reference file ({kind}), and no exposure; give a level-2 file")
    if np.dtype(data.dtype).kind != "f":
        raise InputError(
            "this is no exposure: it holds whole numbers, as a segmentation map does; give a "
            "level-2 file"
        )
    if "context" in tree or "weight" in tree:
        raise InputError(
            "this is a resampled mosaic, which no ePSF describes; give the level-2 files"
        )
    check_shape(tuple(data.shape))
    images = [_AsdfImage(tree, name) for name, key in _ARRAYS.items() if tree.get(key) is not None]
    return fits.HDUList([fits.PrimaryHDU(header=_header(tree)), *images])


def _header(tree: Mapping[str, Any]) -> fits.Header:
    paths = {
        "DETECTOR": "instrument.detector",
        "FILTER": "instrument.optical_element",
        "EFFEXPTM": "exposure.effective_exposure_time",
        "XPOSURE": "exposure.exposure_time",
        "S_FLAT": "cal_step.flat_field",
        "PIXAR_SR": "photometry.pixel_area",
        "PHOTMJSR": "photometry.conversion_megajanskys",
        **{f"ROMAN_{axis.upper()}": f"ephemeris.spatial_{axis}" for axis in "xyz"},
    }
    found = {key: tree_entry(tree, f"meta.{path}") for key, path in paths.items()}
    # Early files hold quantities, in the units that later files imply.
    entries = Keywords({key: getattr(value, "value", value) for key, value in found.items()})
    cards: dict[str, Any] = dict(RomanWfi.signature)
    cards |= {key: entries.text(key) for key in ("DETECTOR", "FILTER", "S_FLAT")}
    cards["EXPTIME"] = entries.positive("EFFEXPTM XPOSURE")[0]
    cards["PHOTMJSR"] = entries.positive("PHOTMJSR")[0]
    if area := entries.positive("PIXAR_SR")[0]:
        cards["PIXAR_A2"] = area * (math.degrees(1) * 3600) ** 2
    cards |= {f"ROMAN_{axis}": entries.number(f"ROMAN_{axis}") for axis in "XYZ"}
    for key, name in (("MJD-BEG", "start_time"), ("MJD-END", "end_time")):
        if (time := tree_entry(tree, f"meta.exposure.{name}")) is not None:
            time = Time(time)
            cards[key] = float(convert_scale(time.mjd, time.scale, "utc"))
    # Early files hold quantities. In later ones, only the flux step tells the unit.
    is_converted = tree_entry(tree, "meta.cal_step.flux") == "COMPLETE"
    cards["BUNIT"] = str(getattr(tree["data"], "unit", u.MJy / u.sr if is_converted else "DN/s"))
    return fits.Header({key: value for key, value in cards.items() if value})


def tree_entry(tree: Any, path: str) -> Any:
    """The value at a dotted path, or None."""
    for key in path.split("."):
        tree = tree.get(key) if isinstance(tree, Mapping) else None
    return tree


def _required(module: str) -> Any:
    try:
        return require(module, extra="roman", purpose="reading an ASDF file")
    except ImportError as error:
        raise InputError(str(error)) from None

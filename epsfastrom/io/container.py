"""The package's own FITS files: arrays in HDUs, and a JSON manifest that describes them.

The primary HDU is always an ePSF, so a saved result is also an ePSF file.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from epsfastrom._utils.files import PathLike, atomic_path
from epsfastrom.exceptions import InputError
from epsfastrom.io.sources import opened_source
from epsfastrom.reading.fits_image.opening import damage_reported

VERSION = 3
"""Raised whenever an older reader would misread a new file. A file has the lowest that suits it."""

_MANIFEST = "MANIFEST"


def is_container(header: fits.Header) -> bool:
    """Whether a primary header is that of one of these files."""
    return "EPSFTYPE" in header


def write_container(
    path: PathLike,
    kind: str,
    hdus: list[Any],
    manifest: dict[str, Any],
    *,
    overwrite: bool,
    version: int = 1,
) -> None:
    """Write the HDUs, of which the first is the primary, and the manifest, with checksums."""
    try:
        text = json.dumps(manifest, default=_plain)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot write {path}: the metadata cannot be saved: {error}") from None
    hdus[0].header["EPSFTYPE"] = kind, "what this epsfastrom file holds"
    hdus[0].header["EPSFVER"] = version, "version of the file format"
    # Last, so that a file cut between two HDUs lacks it.
    last = fits.ImageHDU(np.frombuffer(text.encode("ascii"), np.uint8), name=_MANIFEST)
    whole = fits.HDUList([*hdus, last])
    whole.verify("exception")
    for hdu in whole:
        # A fixed comment in place of the time: equal content gives equal bytes.
        hdu.add_checksum(when="checksum")
    with atomic_path(path, overwrite=overwrite) as draft:
        whole.writeto(draft)


class Container:
    """An open file, whose HDUs are checked against their checksums as they are used."""

    def __init__(self, hdus: fits.HDUList) -> None:
        self._hdus = {hdu.name: hdu for hdu in reversed(hdus)}
        header = hdus[0].header
        if not is_container(header):
            raise InputError("this file was not written by epsfastrom")
        self.kind, version = header["EPSFTYPE"], header["EPSFVER"]
        if type(version) is int and version > VERSION:
            raise InputError(
                f"the file has format version {version}, but this release of epsfastrom reads "
                f"versions up to {VERSION}; upgrade the package"
            )
        self.manifest = json.loads(self.data(_MANIFEST).tobytes())

    def data(self, name: str) -> Any:
        """The data of one HDU."""
        if name not in self._hdus:
            raise InputError(f"the file is truncated or damaged: it has no {name} extension")
        hdu = self._hdus[name]
        if hdu.verify_checksum() == 0 or hdu.verify_datasum() == 0:
            raise InputError(f"the file is damaged: its {name} HDU does not match its checksum")
        return hdu.data

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of an image HDU, from its header alone."""
        return tuple(self._hdus[name].shape)


@contextmanager
def opened_container(source: Any) -> Iterator[Container]:
    """Yield the open file. Any failure to make sense of it is reported as damage."""
    with opened_source(source) as hdus, damage_reported("content"):
        yield Container(hdus)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, u.Quantity):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{value!r} is not a number, string, list or dict")

"""One image of an open file, with the extensions that belong to it."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from epsfastrom.exposure.keywords import Keywords
from epsfastrom.reading.fits_image.opening import is_image
from epsfastrom.reading.fits_image.planes import Plane, name_of, read_plane, shape_of, version_of


@dataclass
class Chip:
    """What an instrument's description needs to know of the image that is being read."""

    path: Path
    hdus: fits.HDUList
    number: int
    plane: Plane
    own_header: fits.Header
    """The image's own keywords, among them its WCS."""
    is_alone: bool
    """Whether the file has no other science extension."""
    notes: list[str] = field(default_factory=list)
    consulted: set[str] = field(default_factory=set)
    """The names of the extensions that have been used, or named in a note."""

    @property
    def header(self) -> Keywords:
        """The image's keywords, then the primary header's."""
        return Keywords(self.own_header, self.hdus[0].header)

    @property
    def hdu(self) -> Any:
        """The HDU with the science pixels."""
        return self.hdus[self.plane.hdu]

    @property
    def shape(self) -> tuple[int, int]:
        """The (ny, nx) of the image as it is read."""
        n_y, n_x = self.hdu.shape[-2:]
        if self.plane.phase is None:
            return n_y, n_x
        return (n_y - self.plane.phase[0] + 1) // 2, (n_x - self.plane.phase[1] + 1) // 2

    @cached_property
    def companions(self) -> list[tuple[str, Any]]:
        """The other image extensions that may belong to this chip, each with its plain name."""
        # Beside an extension such as 1-1.E.SCI, its own have the same prefix, and any version.
        prefix = name_of(self.hdu).removesuffix("SCI") if name_of(self.hdu).endswith(".SCI") else ""
        is_numbered = name_of(self.hdu) == "SCI" or Keywords(self.hdu.header).get("EXTVER")
        version = version_of(self.hdu) if is_numbered else self.number
        return [
            (name.removeprefix(prefix), hdu)
            for hdu in self.hdus
            if is_image(hdu) and hdu is not self.hdu and (name := name_of(hdu)).startswith(prefix)
            if prefix or self.is_alone or version_of(hdu) == version
        ]

    def companion(self, names: tuple[str, ...]) -> Any:
        """The image extension with one of the names that matches this chip, or None."""
        named = [(names.index(name), hdu) for name, hdu in self.companions if name in names]
        for _, hdu in sorted(named, key=lambda pair: pair[0]):
            self.consulted.add(name_of(hdu))
            if shape_of(hdu) in (self.hdu.shape, self.hdu.shape[-2:]):
                return hdu
            self.notes.append(
                f"the {name_of(hdu)} extension is not used: its shape is {shape_of(hdu)}, but "
                f"the image's is {self.hdu.shape}"
            )
        return None

    def read_companion(self, names: tuple[str, ...]) -> np.ndarray | None:
        """The pixels of `companion`, or None."""
        hdu = self.companion(names)
        return None if hdu is None else read_plane(hdu, self.plane)

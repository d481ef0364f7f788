"""One image of an open file, with the extensions that belong to it."""

from dataclasses import dataclass, field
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

    def companion(self, names: tuple[str, ...]) -> Any:
        """The image extension with one of the names that matches this chip, or None."""
        # Beside an extension such as 1-1.E.SCI, its own have the same prefix, and any version.
        prefix = name_of(self.hdu).removesuffix("SCI") if name_of(self.hdu).endswith(".SCI") else ""
        names = tuple(prefix + name for name in names)
        named = [hdu for hdu in self.hdus if is_image(hdu) and name_of(hdu) in names]
        named.sort(key=lambda hdu: names.index(name_of(hdu)))
        is_numbered = name_of(self.hdu) == "SCI" or Keywords(self.hdu.header).get("EXTVER")
        version = version_of(self.hdu) if is_numbered else self.number
        for hdu in named:
            if hdu is self.hdu or not (prefix or self.is_alone or version_of(hdu) == version):
                continue
            if shape_of(hdu) == self.hdu.shape:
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

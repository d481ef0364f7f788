"""Reading Jay Anderson's STDPSF library files."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.files import PathLike
from epsfastrom._utils.limits import MAX_FIDUCIALS_PER_AXIS
from epsfastrom.exceptions import InputError
from epsfastrom.io.epsf_files.planes import check_single_chip, read_planes
from epsfastrom.io.sources import opened_source
from epsfastrom.io.stacking import STACKS, Stack, find_stack
from epsfastrom.model import EPSFGrid
from epsfastrom.reading.fits_image.opening import damage_reported
from epsfastrom.reading.instruments.roman import is_asdf

OVERSAMPLING = 4
UNUSED = 9999
"""The position in a slot that has no fiducial."""

_NO_DATA = -0.1


def is_stdpsf(header: fits.Header) -> bool:
    """Whether a primary header is that of an STDPSF file."""
    return "NXPSFS" in header or "NYPSFS" in header


def library_chips(path: PathLike) -> list[int]:
    """The chips to choose from in an ePSF file: none, unless it is a library of several."""
    if is_asdf(Path(path).expanduser()):
        return []  # Roman has a file for each detector.
    with opened_source(path) as hdus, damage_reported("header"):
        stack = _stack_of(hdus[0].header) if is_stdpsf(hdus[0].header) else None
    return list(range(1, len(stack.chips) + 1)) if stack else []


def read_stdpsf(source: Any, *, chip: Any = None) -> EPSFGrid:
    """Read one chip of an STDPSF file. The chips' layout is told from its header."""
    with opened_source(source) as hdus, damage_reported("content"):
        header = hdus[0].header
        if not is_stdpsf(header):
            raise InputError("this is not an STDPSF file: it has no NXPSFS keyword")
        if len(hdus[0].shape) == 4:
            raise InputError(
                f"this is a focus-diverse (STDPBF) file with {hdus[0].shape[0]} focus levels; "
                "save the level that suits the exposure as an STDPSF file"
            )
        x, y = _nodes(header)
        planes = read_planes(hdus[0], len(y), len(x))
        planes[np.abs(planes - _NO_DATA) < 1e-7] = 0
        tables = planes.reshape(len(y), len(x), *planes.shape[1:])
        meta: dict[str, Any] = _filter(header)
        if stack := _stack_of(header):
            number = stack.choose(chip)
            columns, rows, corner = chip_part(stack, number, len(x), len(y))
            meta |= {"instrument": stack.instrument} if stack.instrument else {}
            meta["chip"] = number
        else:
            check_single_chip(chip)
            corner = np.zeros(2)
            # The fiducials that `write_stdpsf` added for photutils' sake say nothing new.
            columns, rows = (
                np.flatnonzero(np.arange(1, len(nodes) + 1) != header.get(key, 0))
                for nodes, key in ((x, "EXTRAX"), (y, "EXTRAY"))
            )
        return EPSFGrid(
            tables[np.ix_(rows, columns)],
            x_fiducials=np.array(x)[columns] - corner[0] - 1,
            y_fiducials=np.array(y)[rows] - corner[1] - 1,
            oversampling=OVERSAMPLING,
            normalization=header.get("EPSFNORM", "r5.5"),
            meta=meta,
        )


def chip_part(stack: Stack, number: int, nx: int, ny: int) -> tuple[Any, Any, Floats]:
    """The columns and rows of a stacked grid that belong to a chip, and its (x, y) offset."""
    place = stack.place(number)
    columns, rows = (
        np.arange(n).reshape(count, -1)[index]
        for n, count, index in zip((nx, ny), stack.counts, place, strict=True)
    )
    return columns, rows, np.array(place, dtype=float) * stack.step


def _stack_of(header: fits.Header) -> Stack | None:
    """The camera that `write_stdpsf` named or, in other files, that the fiducials belong to."""
    x, y = _nodes(header)
    if "STACKED" not in header:
        return find_stack(x, y)
    stack = next((stack for stack in STACKS if stack.instrument == header["STACKED"]), None)
    if stack is None or len(x) % stack.counts[0] or len(y) % stack.counts[1]:
        raise InputError(f"{len(x)}x{len(y)} ePSFs cannot be the chips of {header['STACKED']!r}")
    return stack


def _nodes(header: fits.Header) -> tuple[list[float], list[float]]:
    return _positions(header, "NXPSFS", "IPSFX"), _positions(header, "NYPSFS", "JPSFY")


def _positions(header: fits.Header, count_key: str, prefix: str) -> list[float]:
    """1-based positions in the stacked frame: one to a card or, in mosaics, five."""
    count = check_integer(count_key, header.get(count_key), high=MAX_FIDUCIALS_PER_AXIS)
    if f"{prefix}A5" in header:
        values = [word for part in "ABCD" for word in header.get(f"{prefix}{part}5", "").split()]
    else:
        values = [header.get(f"{prefix}{slot:02d}", UNUSED) for slot in range(1, count + 1)]
    positions = [float(value) for value in values if value != UNUSED]
    if len(positions) != count:
        raise InputError(
            f"{count_key} is {count}, but the {prefix} keywords give {len(positions)} positions"
        )
    return positions


def _filter(header: fits.Header) -> dict[str, Any]:
    """The filter, which library files name only in their comments, if that is unambiguous."""
    if header.get("FILTER"):
        return {"filter": str(header["FILTER"])}
    comments = " ".join(map(str, header.get("COMMENT", [])))
    names = set(re.findall(r"(?<![A-Z0-9])F\d{3,4}(?:W2|LP|[WMN])(?![A-Z0-9])", comments))
    return {"filter": names.pop()} if len(names) == 1 else {}

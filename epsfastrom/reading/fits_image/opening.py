"""Opening a FITS file, or saying why it cannot be opened."""

import itertools
import math
import os
import re
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from astropy.io import fits

from epsfastrom._utils.limits import MAX_IMAGE_PIXELS
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.arrays import check_shape
from epsfastrom.reading.packing import Packer, packer_of

MAX_HDUS = 10_000
MAX_UNPACKED_BYTES = 32 * MAX_IMAGE_PIXELS

_BLOCK = 2880
_EXTEND = b"EXTEND  =                    T"
# The standard's limit. astropy would loop over any number of axes or columns.
_EXCESSIVE_COUNT = re.compile(rb"(Z?NAXIS|TFIELDS) *= *\+?0*[1-9]\d{3}")
_OTHER_FORMATS = {
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"II*\0": "a TIFF picture",
    b"MM\0*": "a TIFF picture",
    b"PK\x03\x04": "a zip archive",
    b"\x1f\x9d": "packed with Unix compress",
    b"\x93NUMPY": "a NumPy array file",
    b"#ASDF": "an ASDF file",
    b"version https://git-lfs": "a Git LFS pointer whose content was not fetched",
}
# Warning filters belong to the process, so threads must take turns at changing them.
_FILTERS_LOCK = threading.RLock()


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Yield a file whose headers are read and whose length is checked, with pixels unscaled.

    While it is open, astropy's remarks on non-standard cards are silenced. The faults that
    matter are found by the checks here.
    """
    with _FILTERS_LOCK, warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", module=r"(astropy|asdf|asdf_astropy|gwcs)\b")
        stream = stack.enter_context(path.open("rb"))
        start = stream.read(_BLOCK)
        if packer := packer_of(start):
            # Unpacked once, because each step back in a packed stream would unpack it anew.
            path = _scratch_file(stack)
            stream.seek(0)
            _unpack(stream, packer, path)
            stream = stack.enter_context(path.open("rb"))
            start = stream.read(_BLOCK)
        _check_signature(start)
        with damage_reported("header"):
            if end := _start_of_filler(stream, start):
                path = shutil.copyfile(path, _scratch_file(stack))
                os.truncate(path, end)
                stream = stack.enter_context(path.open("rb"))
            hdus = stack.enter_context(_open_hdus(stream))
            checked = list(_whole_hdus(hdus, stream, path.stat().st_size))
        # A new list, or each failed look-up would have astropy parse any trailing bytes.
        yield fits.HDUList(checked)


@contextmanager
def damage_reported(part: str) -> Iterator[None]:
    """Report a parser's failure as damage; astropy and the codecs raise errors of any type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            f"the file is damaged: its {part} cannot be read ({type(error).__name__}: {reason})"
        ) from error


def is_image(hdu: Any) -> bool:
    """Whether an HDU is of a kind that holds pixels."""
    kinds = fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU
    return isinstance(hdu, kinds) and not isinstance(hdu, fits.GroupsHDU)


def _scratch_file(stack: ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory()), "copy.fits")


def _unpack(stream: IO[bytes], packer: Packer, target: Path) -> None:
    with target.open("wb") as unpacked:
        for chunk in packer.unpack(stream):
            if unpacked.tell() == 0 and len(chunk) >= _BLOCK:
                _check_signature(chunk[:_BLOCK])
            unpacked.write(chunk)
            if unpacked.tell() > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"the file is too large: it unpacks to over {MAX_UNPACKED_BYTES:,} bytes"
                )


def _start_of_filler(stream: IO[bytes], start: bytes) -> int | None:
    """Where filler follows a primary HDU without EXTEND, which astropy would parse unasked."""
    if _EXTEND in start or not _header_is_whole(stream, 0):
        return None
    stream.seek(0)
    header = fits.Header.fromfile(stream)
    if header.get("GROUPS") or header.data_size < 0:
        return None
    end = stream.tell() + header.data_size_padded
    if end >= os.fstat(stream.fileno()).st_size:
        return None
    if not _continues(stream, end):
        return end
    if not _header_is_whole(stream, end):
        raise InputError("the file is truncated: it ends within header 1")
    return None


def _continues(stream: IO[bytes], position: int) -> bool:
    """Whether an extension starts here, and not the end of the file or filler."""
    stream.seek(position)
    block = stream.read(_BLOCK)
    if block and b"XTENSION".startswith(block[:8]):
        return True
    while block and not block.strip(b" \0"):
        block = stream.read(_BLOCK)
    if block.startswith(b"XTENSION="):
        raise InputError(
            f"the file is damaged: a blank gap at byte {position:,} lies before an extension"
        )
    return False


def _check_signature(start: bytes) -> None:
    if start.startswith(b"SIMPLE"):
        return
    if not start:
        raise InputError("the file is empty")
    if b"SIMPLE".startswith(start):
        raise InputError("the file is truncated: it ends within its first header")
    kind = next((kind for magic, kind in _OTHER_FORMATS.items() if start.startswith(magic)), "")
    if not kind and b"\0" not in start and (b"\n" in start or start.isascii()):
        kind = "text, such as a star list"
    raise InputError(
        f"this is not a FITS image: it is {kind}" if kind else "this is not a FITS file"
    )


def _open_hdus(stream: IO[bytes]) -> fits.HDUList:
    if not _header_is_whole(stream, 0):
        raise InputError("the file is truncated: it ends within its first header")
    stream.seek(0)
    return fits.open(stream, memmap=False, do_not_scale_image_data=True, ignore_missing_simple=True)


def _header_is_whole(stream: IO[bytes], position: int) -> bool:
    stream.seek(position)
    while len(block := stream.read(_BLOCK)) == _BLOCK:
        for card in range(0, _BLOCK, 80):
            if block.startswith(b"END     ", card):
                return True
            if count := _EXCESSIVE_COUNT.match(block, card, card + 80):
                raise InputError(f"the file is damaged: its {count[1].decode()} is above 999")
    return False


def _whole_hdus(hdus: fits.HDUList, stream: IO[bytes], length: int) -> Iterator[Any]:
    """Read the headers one by one, and check that the file holds what each promises."""
    for index in itertools.count():
        if index == MAX_HDUS:
            raise InputError(f"the file has more than {MAX_HDUS:,} extensions")
        try:
            hdu = hdus[index]
        except IndexError:
            raise InputError(f"the file is damaged: header {index} cannot be read") from None
        _ = hdu.header  # Before astropy 7, a compressed image's is parsed only on first use.
        shape = tuple(hdu.shape) if is_image(hdu) else ()
        place = hdu.fileinfo()
        if place["datSpan"] < 0 or any(side < 0 for side in shape):
            raise InputError(f"the file is damaged: header {index} gives a negative size")
        if len(shape) >= 2 and math.prod(shape[-2:]) > MAX_IMAGE_PIXELS:
            check_shape(shape[-2:])
        end = place["datLoc"] + place["datSpan"]
        if end > length:
            # The last block's padding is often left off. A compressed HDU's size is that unpacked.
            is_packed = isinstance(hdu, fits.CompImageHDU)
            if (end - _BLOCK + 1 if is_packed else place["datLoc"] + hdu.size) > length:
                raise InputError(
                    f"the file is truncated: it has {length:,} bytes, but its headers "
                    f"promise {end:,}"
                )
        yield hdu
        if not _continues(stream, end):
            return
        if not _header_is_whole(stream, end):
            raise InputError(f"the file is truncated: it ends within header {index + 1}")

"""FITS files as astropy's I/O registry hands them over: by name, or already open."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from astropy.io import fits

from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.reading.fits_image.opening import damage_reported
from epsfastrom.reading.fits_image.reading import opened


@contextmanager
def opened_source(source: Any) -> Iterator[fits.HDUList]:
    """Yield a checked FITS file, from a path or a binary stream. Complaints carry its name."""
    try:
        with as_path(source) as path, opened(path) as (_, hdus):
            yield hdus
    except InputError as error:
        # A warning that the user has made an error is no sign of damage.
        if isinstance(error.__cause__, EPSFWarning):
            raise error.__cause__ from None
        raise


@contextmanager
def as_path(source: Any) -> Iterator[Any]:
    """Yield a path as it is, or that of a temporary copy of a binary stream."""
    if not hasattr(source, "read"):
        yield source
        return
    name = getattr(source, "name", None)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, Path(name).name if isinstance(name, str) else "the stream")
        source.seek(0)
        with copy.open("wb") as stream:
            shutil.copyfileobj(source, stream)
        source.seek(0)
        yield copy


def identifier(recognizes: Callable[[fits.Header], bool]) -> Callable[..., bool]:
    """An identifier for the registry that judges a file by its primary header alone.

    A FITS file that is truncated or damaged raises its error here, or the cause would be lost.
    """

    def identify(origin: str, path: Any, stream: Any, *args: Any, **kwargs: Any) -> bool:
        source = stream if stream is not None else path
        if origin != "read" or not (
            hasattr(source, "read") or isinstance(source, str | os.PathLike)
        ):
            return False
        try:
            with opened_source(source) as hdus, damage_reported("header"):
                return recognizes(hdus[0].header)
        except InputError as error:
            # Another package may have registered a format that is not FITS.
            if "this is not a FITS" in str(error):
                return False
            raise

    return identify

"""The ``read`` and ``write`` methods that lead to astropy's I/O registry."""

import os
from typing import Any

from astropy.io import registry

from epsfastrom.exceptions import InputError


def read_registered(cls: type, path: Any, format: str | None, **options: Any) -> Any:
    """Read with the registered reader that the file's content calls for.

    Left to itself, the registry would raise an error that names neither the file nor the cause.
    """
    known = _formats(cls, "Read")
    if format is None:
        is_path = isinstance(path, str | os.PathLike)
        name, stream = (os.fspath(path), None) if is_path else (None, path)
        found = registry.identify_format("read", cls, name, stream, [path], options)
        if not found:
            raise InputError(
                f"{name or getattr(path, 'name', path)}: this is not a file that "
                f"{cls.__name__}.read takes; the formats are {', '.join(known)}"
            )
        format = found[0]
    return registry.read(cls, path, format=_checked(format, known), **options)


def write_registered(instance: Any, path: Any, format: str, **options: Any) -> None:
    """Write with the registered writer of a format."""
    known = _formats(type(instance), "Write")
    registry.write(instance, path, format=_checked(format, known), **options)


def _formats(cls: type, direction: str) -> list[str]:
    return [str(name) for name in registry.get_formats(cls, direction)["Format"]]


def _checked(format: str, known: list[str]) -> str:
    if format not in known:
        raise InputError(f"format must be one of {', '.join(known)}, not {format!r}")
    return format


class EPSFGridRead(registry.UnifiedReadWrite):
    """Read an ePSF from a file, whose format is told from its content.

    Parameters
    ----------
    path : str or path-like
        An ePSF or a result saved by this package, an STDPSF library file, an STPSF grid, or an
        ``epsf`` reference file of Roman, which needs the ``roman`` extra.
    chip : int or str, optional
        Needed if a library file holds several chips: the version of the chip's ``SCI``
        extension, as for `~epsfastrom.read_exposure`, or its name, such as ``"PC"``.
    format : {"epsfastrom", "roman", "stdpsf", "stpsf"}, optional
        The format, to skip its detection.
    spectral_type : str, optional
        For Roman's files only: the star's type, among those in the file. The default is "G2V",
        which Roman's pipeline uses.
    defocus : int, optional
        For Roman's files only: the waves of defocus, among those in the file. The default is 0.

    Returns
    -------
    `~epsfastrom.EPSFGrid`
        With the file's own normalization, and fiducials in the chip's 0-based pixels.

    Notes
    -----
    With a file of Roman, a flux is all the light of a star, and the file's ``extended_psf``
    gives the wings beyond the stamps. Older files, whose stamps sum to 1, are integrated over the
    pixel. Where they have the interpixel capacitance between samples, it is put between whole
    pixels, with a warning. The file's jitter is not changed to that of an exposure.
    """

    def __init__(self, instance: Any, cls: type) -> None:
        super().__init__(instance, cls, "read", registry=None)

    def __call__(self, path: Any, *, format: str | None = None, **options: Any) -> Any:
        return read_registered(self._cls, path, format, **options)


class EPSFGridWrite(registry.UnifiedReadWrite):
    """Write the ePSF to a FITS file. A failure leaves an earlier file as it was.

    Parameters
    ----------
    path : str or path-like
        Where to write. A name that ends in ``.gz`` gives a packed file.
    format : {"epsfastrom", "stdpsf"}, optional
        The default keeps everything. ``"stdpsf"`` is for hst1pass and photutils.
    overwrite : bool, optional
        Whether an existing file may be replaced.
    """

    def __init__(self, instance: Any, cls: type) -> None:
        super().__init__(instance, cls, "write", registry=None)

    def __call__(self, path: Any, *, format: str | None = None, **options: Any) -> None:
        write_registered(self._instance, path, format or "epsfastrom", **options)

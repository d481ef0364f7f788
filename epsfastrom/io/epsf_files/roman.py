"""Reading the ePSF reference files of Roman's Wide Field Instrument (CRDS type ``epsf``).

STScI's schema (rad) gives ``psf`` the axes (defocus, spectral type, place, y, x). The star is at
the middle of a stamp. As in the pipeline (romancal), ``pixel_x`` and ``pixel_y`` are taken as
0-based pixels of a level-2 image. If they count the 4 reference pixels at its edge, that moves the
blend of two neighbouring stamps by 0.2 % of their difference.

No entry says which of two conventions a file follows, so the stamps' sums must tell:

- Newer stamps are ePSFs, and sum to about ``oversample**2``.
- Older ones sample the optical PSF at points, and sum to about 1. They come with ``psf_noipc``,
  which is ``psf`` without the interpixel capacitance (IPC).
"""

import math
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.limits import MAX_EPSF_VALUES, MAX_OVERSAMPLING
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.io.sources import as_path
from epsfastrom.io.stacking import is_chip
from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import table_offsets
from epsfastrom.model.photutils_models import arrange_planes
from epsfastrom.model.tables import check_shape
from epsfastrom.model.wings import Wings
from epsfastrom.reading.fits_image.opening import damage_reported
from epsfastrom.reading.instruments.roman import (
    RomanWfi,
    is_asdf,
    load_array,
    open_tree,
    tree_entry,
)
from epsfastrom.scene.psf import with_wings

# A stamp holds a star's light but for the few per cent in the far wings.
_LEAST_LIGHT = 0.8
_MOST_LIGHT = 1.05

# Single precision rounds a stamp by 1e-7 of its peak, and IPC moves 1e-2 of the peak.
_ROUNDING = 1e-5


class _RomanStamps(NamedTuple):
    """What a file holds for one defocus and spectral type."""

    stamps: Floats
    """Of shape (places, ny, nx)."""
    without_ipc: Floats | None
    extended: Floats | None
    places: Floats
    """The (x, y) of each stamp."""
    oversampling: int
    meta: dict[str, Any]


def identify_roman(origin: str, path: Any, stream: Any, *args: Any, **kwargs: Any) -> bool:
    """Claim any ASDF file for the registry, so that the reader can say what is wrong with it."""
    source = stream if stream is not None else path
    if origin != "read" or not (hasattr(source, "read") or isinstance(source, str | os.PathLike)):
        return False
    with as_path(source) as name:
        return is_asdf(Path(name).expanduser())


def read_roman(
    source: Any, *, chip: Any = None, spectral_type: str = "G2V", defocus: int = 0
) -> EPSFGrid:
    """Read the ePSFs of one spectral type and defocus from a reference file of Roman."""
    with as_path(source) as name:
        path = Path(name).expanduser()
        try:
            if not is_asdf(path):
                raise InputError("this is not an ePSF file of Roman: it is no ASDF file")
            with open_tree(path) as tree, damage_reported("content"):
                plane = _read_plane(tree, chip, spectral_type, defocus)
            epsf, notes = _make_epsf(plane)
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from error.__cause__
    for note in notes:
        warnings.warn(f"{path.name}: {note}", EPSFWarning, stacklevel=2)
    return epsf


def _read_plane(tree: Any, chip: Any, spectral_type: str, defocus: int) -> _RomanStamps:
    kind = tree_entry(tree, "meta.reftype")
    if kind != "EPSF":
        found = f"a reference file of type {kind}" if kind else "an ASDF file"
        raise InputError(f"this is {found}, but no ePSF file of Roman, whose meta.reftype is EPSF")
    meta = _camera(tree, chip)
    focuses = np.asarray(_needed(tree, "meta.defocus")).tolist()
    types = [str(name) for name in _needed(tree, "meta.spectral_type")]
    focus_index = _index_of("defocus", defocus, focuses)
    type_index = _index_of("spectral_type", spectral_type, types)
    meta["defocus"] = focuses[focus_index]
    meta["spectral_type"] = types[type_index]

    x = np.array(_needed(tree, "meta.pixel_x"), dtype=float)
    y = np.array(_needed(tree, "meta.pixel_y"), dtype=float)
    if x.ndim != 1 or x.shape != y.shape or not np.isfinite([x, y]).all():
        raise InputError("meta.pixel_x and meta.pixel_y must be lists of equally many numbers")
    shape = tuple(_needed(tree, "psf").shape)
    if len(shape) != 5 or shape[:3] != (len(focuses), len(types), len(x)):
        raise InputError(
            f"the metadata list {len(focuses)} values of defocus, {len(types)} spectral types and "
            f"{len(x)} places, but psf has the shape {shape}"
        )
    check_shape((1, 1, *shape[3:]))
    without_ipc = None
    if tree.get("psf_noipc") is not None:
        if tuple(tree["psf_noipc"].shape) != shape:
            raise InputError(f"psf_noipc must have the shape of psf, {shape}")
        without_ipc = _values(tree, "psf_noipc", focus_index, type_index)
    extended = None
    if tree.get("extended_psf") is not None:
        if len(tree["extended_psf"].shape) != 2:
            raise InputError("extended_psf must be one image")
        extended = _values(tree, "extended_psf")
    # Without oversampling, the two conventions would have the same sum.
    oversampling = check_integer(
        "meta.oversample", _needed(tree, "meta.oversample"), low=2, high=MAX_OVERSAMPLING
    )
    stamps = _values(tree, "psf", focus_index, type_index)
    return _RomanStamps(stamps, without_ipc, extended, np.column_stack([x, y]), oversampling, meta)


def _needed(tree: Any, path: str) -> Any:
    value = tree_entry(tree, path)
    if value is None:
        raise InputError(f"the file has no {path}")
    return value


def _camera(tree: Any, chip: Any) -> dict[str, Any]:
    """Name the detector and the filter as a level-2 image's ``meta`` does."""
    detector = str(_needed(tree, "meta.instrument.detector"))
    if not re.fullmatch(r"WFI\d\d", detector):
        raise InputError(f"the detector must have a name such as WFI01, not {detector!r}")
    number = int(detector.removeprefix("WFI"))
    if not (chip is None or is_chip(chip, number) or str(chip).upper() == detector):
        raise InputError(f"the file holds the ePSF of {detector}, not of chip {chip!r}")
    return {
        "instrument": RomanWfi.name,
        "detector": detector,
        "chip": number,
        "filter": str(_needed(tree, "meta.instrument.optical_element")),
    }


def _index_of(name: str, wanted: Any, values: list[Any]) -> int:
    if not np.isscalar(wanted) or wanted not in values:
        listing = ", ".join(map(repr, values))
        raise InputError(f"{name} must be one of those in the file ({listing}), not {wanted!r}")
    return values.index(wanted)


def _values(tree: Any, name: str, *index: int) -> Floats:
    """Load a part of an array, once its size is known to be within the limit."""
    if math.prod(tree[name].shape) > MAX_EPSF_VALUES:
        raise InputError(f"{name} is too large: the limit is {MAX_EPSF_VALUES:,} values")
    values = load_array(tree[name])[index].astype(float)
    if not np.isfinite(values).all():
        raise InputError(f"{name} has values that are not finite")
    return values


def _make_epsf(plane: _RomanStamps) -> tuple[EPSFGrid, list[str]]:
    """Return the ePSF, and a note on each fault that the file has or may have."""
    oversampling = plane.oversampling
    if _is_integrated("psf", plane.stamps, oversampling):
        stamps = plane.stamps
        notes = list(_centering_notes(plane))
    else:
        stamps, notes = _with_pixel_ipc(plane)
        stamps = _integrate_over_pixel(stamps, oversampling)
    tables, x, y = arrange_planes(stamps, plane.places)
    epsf = EPSFGrid(
        tables,
        x_fiducials=x,
        y_fiducials=y,
        oversampling=oversampling,
        normalization="unknown",
        meta=plane.meta,
    )
    if plane.extended is not None:
        epsf = with_wings(epsf, _wings(plane.extended, oversampling, epsf.radius))
    return epsf, notes


def _is_integrated(name: str, stamps: Floats, oversampling: int) -> bool:
    """Tell from the stamps' sums whether each value is the light in a whole pixel."""
    sums = stamps.sum(axis=(-2, -1))
    for expected in (1, oversampling**2):
        if _LEAST_LIGHT * expected < sums.min() and sums.max() < _MOST_LIGHT * expected:
            return expected > 1
    raise InputError(
        f"the normalization of {name} is unknown: its stamps sum to between {sums.min():.3g} and "
        f"{sums.max():.3g}, but all should sum to about 1 or to about oversample**2 = "
        f"{oversampling**2}"
    )


def _integrate_over_pixel(stamps: Floats, oversampling: int) -> Floats:
    """Convolve point samples with a square pixel, whose transform is a sinc along each axis.

    This is exact for a well-sampled PSF. A box of whole samples would widen or shift the core.
    """
    spectrum = scipy.fft.dctn(stamps, axes=(-2, -1))
    along_y, along_x = (
        oversampling * np.sinc(oversampling * np.arange(n) / (2 * n)) for n in stamps.shape[-2:]
    )
    spectrum *= along_y[:, None]
    spectrum *= along_x
    return scipy.fft.idctn(spectrum, axes=(-2, -1), overwrite_x=True)


def _with_pixel_ipc(plane: _RomanStamps) -> tuple[Floats, list[str]]:
    """Return older stamps with their IPC between whole pixels, and any note on it.

    Released files have the 3x3 kernel between neighbouring samples, which leaves the core too
    sharp. The kernel can then be recovered from ``psf`` and ``psf_noipc``.
    """
    if plane.without_ipc is None:
        return plane.stamps, [
            "older files may have the interpixel capacitance between samples, not whole pixels, "
            "which leaves the core too sharp; this one has no psf_noipc to check that against"
        ]
    kernel = _kernel_between_samples(plane.stamps[0], plane.without_ipc[0])
    if kernel is None:
        return plane.stamps, []
    step = plane.oversampling
    spread = np.zeros((1, 2 * step + 1, 2 * step + 1))
    spread[0, ::step, ::step] = kernel
    return scipy.ndimage.correlate(plane.without_ipc, spread), [
        "its interpixel capacitance acts between samples, which leaves the core too sharp; it is "
        "applied between whole pixels instead, so fluxes will differ from those of romancal"
    ]


def _kernel_between_samples(stamp: Floats, without_ipc: Floats) -> Floats | None:
    """Find the 3x3 weights that turn one stamp into the other, if they differ in just that way."""
    tolerance = _ROUNDING * stamp.max()
    if np.abs(stamp - without_ipc).max() < tolerance:
        return None
    neighbors = np.lib.stride_tricks.sliding_window_view(without_ipc, (3, 3)).reshape(-1, 9)
    inner = stamp[1:-1, 1:-1].ravel()
    weights = np.linalg.lstsq(neighbors, inner, rcond=None)[0]
    if np.abs(neighbors @ weights - inner).max() > tolerance:
        return None
    return weights.reshape(3, 3)


def _centering_notes(plane: _RomanStamps) -> Iterator[str]:
    """Yield a note if the integration has moved the star.

    A box of an even number of samples moves it by half a sample, so half of that is the limit.
    """
    if plane.without_ipc is None:
        return
    offsets = np.array(table_offsets(plane.stamps.shape, plane.oversampling))
    integrated, optical = (
        np.tensordot(offsets, stamps[0]) / stamps[0].sum()
        for stamps in (plane.stamps, plane.without_ipc)
    )
    shift = integrated - optical
    if np.abs(shift).max() > 0.25 / plane.oversampling:
        yield (
            f"the star in psf lies ({shift[0]:+.2f}, {shift[1]:+.2f}) px from that in psf_noipc, "
            "so all fitted positions will be off by the opposite, as those of romancal are"
        )


def _wings(extended: Floats, oversampling: int, table_radius: float) -> Wings | None:
    """Sample the extended PSF at whole pixels; None if it reaches no farther than the tables."""
    radius = (min(extended.shape) - 1) // (2 * oversampling)
    if radius <= table_radius:
        return None
    if not _is_integrated("extended_psf", extended, oversampling):
        extended = _integrate_over_pixel(extended, oversampling)
    offsets = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    middle = (np.array(extended.shape) - 1) / 2
    points = middle[:, None, None] + oversampling * offsets
    table = scipy.ndimage.map_coordinates(extended, points, order=1, mode="nearest")
    # It is for one wavelength and place, so a real star's rings and speckles lie elsewhere, and
    # the error is as large as the light. Within the tables, the error at their edge holds.
    ring = np.rint(np.hypot(*offsets)).astype(int).ravel()
    error = np.sqrt(np.bincount(ring, table.ravel() ** 2) / np.bincount(ring))
    edge = math.ceil(table_radius)
    error[:edge] = error[edge]
    return Wings(table, 1, error)

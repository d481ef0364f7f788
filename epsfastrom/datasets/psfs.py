"""From the ``psf`` argument of a simulation to its truth."""

import math
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.checks import check_number
from epsfastrom.datasets.optics import (
    CAMERAS,
    FIELD_NODES,
    Camera,
    camera_with_fwhm,
    optical_modes,
)
from epsfastrom.datasets.truth import TruePSF, lagrange_weights, principal_modes, table_offsets
from epsfastrom.exceptions import InputError

_LIBRARY_OVERSAMPLING = 16


def true_psf(psf: Any, shape: tuple[int, int], wavelength: float = 1.0) -> TruePSF:
    """Give the truth for a camera's name, a FWHM or an `~epsfastrom.EPSFGrid`, on a chip.

    ``wavelength`` is a factor on all the wavelengths of the band.
    """
    if wavelength != 1 and (isinstance(psf, TruePSF) or hasattr(psf, "x_fiducials")):
        raise InputError("chromatic needs optics, so psf must be a camera's name or a FWHM")
    if isinstance(psf, TruePSF):
        return psf
    if hasattr(psf, "x_fiducials"):
        return _library_psf(psf)
    if not isinstance(psf, str):
        fwhm = check_number("psf, as a FWHM in pixels,", psf, low=0.7, high=10, allow_low=True)
        return _optical_psf(replace(camera_with_fwhm(fwhm), wavelength=wavelength), shape)
    if psf not in CAMERAS:
        names = ", ".join(map(repr, CAMERAS))
        raise InputError(f"psf must be {names}, a FWHM in pixels or an EPSFGrid, not {psf!r}")
    return _optical_psf(replace(CAMERAS[psf], wavelength=wavelength), shape)


@lru_cache(maxsize=2)
def _optical_psf(camera: Camera, shape: tuple[int, int]) -> TruePSF:
    modes, loadings, oversampling = optical_modes(camera)
    return TruePSF(modes, loadings, partial(_polynomial_weights, shape), oversampling)


def _library_psf(epsf: Any) -> TruePSF:
    """Refine a library's tables with quintic splines; between fiducials it is linear."""
    from scipy.interpolate import make_interp_spline

    tables = np.asarray(epsf.data, float).reshape(-1, *epsf.data.shape[-2:])
    radius = math.ceil((max(tables.shape[1:]) - 1) / 2 / epsf.oversampling)
    offsets = table_offsets(radius, _LIBRARY_OVERSAMPLING)
    modes, loadings = principal_modes(tables)
    for axis in (1, 2):
        n = modes.shape[axis]
        known = (np.arange(n) - (n - 1) / 2) / epsf.oversampling
        spline = make_interp_spline(known, modes, k=min(5, n - 1), axis=axis)
        modes = np.nan_to_num(spline(offsets, extrapolate=False))
    weights = partial(_linear_weights, np.array(epsf.x_fiducials), np.array(epsf.y_fiducials))
    return TruePSF(modes, loadings, weights, _LIBRARY_OVERSAMPLING)


def _polynomial_weights(shape: tuple[int, int], x: Floats, y: Floats) -> Floats:
    along_y, along_x = (
        lagrange_weights(FIELD_NODES, np.clip((2 * position + 1) / n - 1, -1, 1))
        for position, n in zip((y, x), shape, strict=True)
    )
    return _outer_rows(along_y, along_x)


def _linear_weights(x_nodes: Floats, y_nodes: Floats, x: Floats, y: Floats) -> Floats:
    along_y, along_x = (
        np.transpose([np.interp(position, nodes, one_hot) for one_hot in np.eye(len(nodes))])
        for position, nodes in ((y, y_nodes), (x, x_nodes))
    )
    return _outer_rows(along_y, along_x)


def _outer_rows(a: Floats, b: Floats) -> Floats:
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), a.shape[1] * b.shape[1])

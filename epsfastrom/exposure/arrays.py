"""Turning whatever holds an image into plain, checked arrays."""

import math
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData, NDUncertainty, VarianceUncertainty

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.limits import MAX_IMAGE_PIXELS
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.noise import model_errors
from epsfastrom.exposure.units import in_data_unit

MIN_IMAGE_SIDE = 5


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a shape that is not that of one image of a workable size."""
    if len(shape) != 2:
        raise InputError(f"an image must have 2 dimensions, not {len(shape)} (shape {shape})")
    if min(shape) < MIN_IMAGE_SIDE:
        raise InputError(
            f"the image is too small: shape {shape}, but a star needs at least "
            f"{MIN_IMAGE_SIDE} pixels on each side"
        )
    if math.prod(shape) > MAX_IMAGE_PIXELS:
        raise InputError(
            f"the image is too large: shape {shape} is over the limit of "
            f"{MAX_IMAGE_PIXELS:,} pixels"
        )


def split_array(array: Any) -> tuple[Floats, Any, u.UnitBase | None]:
    """The values, the mask (or None) and the unit (or None) of an array of any kind."""
    if isinstance(array, fits.HDUList | fits.PrimaryHDU | fits.ImageHDU):
        raise InputError("pass the FITS file's path, or an HDU's data, not the open file or HDU")
    if hasattr(array, "shape") and len(array.shape) > 0:
        check_shape(tuple(array.shape))  # Before a lazy or broadcast array takes memory.
    mask, unit = getattr(array, "mask", None), getattr(array, "unit", None)
    if isinstance(array, np.ma.MaskedArray):
        unit = getattr(array.data, "unit", None)
    try:
        values = np.asarray(getattr(array, "unmasked", array))
    except ValueError as error:
        raise InputError(f"the image is not a rectangular array: {error}") from error
    if values.dtype.kind not in "iuf":
        found = type(array).__name__ if values.dtype == object else values.dtype
        raise InputError(f"an image must be an array of real numbers or a path, not {found}")
    check_shape(values.shape)
    # float32 holds 16-bit integers exactly, but not wider ones.
    is_narrow = values.dtype.itemsize <= (4 if values.dtype.kind == "f" else 2)
    data = np.require(values, np.float32 if is_narrow else np.float64, ["C", "A"])
    return data, mask if isinstance(array, np.ndarray) else None, unit


def as_mask(mask: Any, shape: tuple[int, ...], what: str = "mask") -> Bools:
    """True where ``mask`` is not zero. A single value stands for every pixel."""
    return _matching(_numbers(mask, what, "biuf").astype(bool, copy=False), shape, what)


def variance_from_error(error: Any, shape: tuple[int, ...], unit: u.UnitBase | None) -> Floats:
    """The variance that standard deviations give. Plain numbers are in the data's unit."""
    if isinstance(error, NDUncertainty):
        raise InputError("error must be an array of standard deviations, not an NDUncertainty")
    values = _matching(_numbers(error, "error", "iuf").astype(float), shape, "error")
    if isinstance(error, np.ma.MaskedArray):
        values, error = np.where(error.mask, np.nan, values), error.data
    values = values * in_data_unit("error", getattr(error, "unit", None), unit)
    return values * np.abs(values)


def _numbers(array: Any, what: str, kinds: str) -> np.ndarray:
    try:
        values = np.asarray(array)
    except ValueError as error:
        raise InputError(f"the {what} is not a rectangular array") from error
    if values.dtype.kind not in kinds:
        found = type(array).__name__ if values.dtype == object else values.dtype
        raise InputError(f"the {what} must be an array of numbers, not {found}")
    return values


def _is_modelled(image: NDData) -> bool:
    """Whether the uncertainty is still the one that `read_exposure` made from its noise model."""
    terms, errors = image.meta.get("noise_model"), image.uncertainty.array
    if terms is None or np.shape(errors) != np.shape(image.data):
        return False
    return np.array_equal(errors, model_errors(image.data, *terms), equal_nan=True)


def variance_of(image: NDData, unit: u.UnitBase | None) -> Floats | None:
    """The image's uncertainty as a variance in the square of the data's unit."""
    uncertainty = image.uncertainty
    if uncertainty is None or uncertainty.array is None or _is_modelled(image):
        return None
    kind = uncertainty.uncertainty_type
    power = {"std": 2, "var": 1, "ivar": -1}.get(kind)
    if power is None:
        try:
            uncertainty, power = uncertainty.represent_as(VarianceUncertainty), 1
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"the uncertainty is of type {kind!r}; wrap it in StdDevUncertainty, "
                "VarianceUncertainty or InverseVariance"
            ) from error
    values = np.ma.filled(np.asanyarray(uncertainty.array, dtype=float), np.nan)
    values = _matching(values, np.shape(image.data), "uncertainty")
    scale = 1.0
    if uncertainty.unit is not None and unit is not None:
        try:
            scale = (uncertainty.unit**power).to(unit**2)
        except u.UnitsError as error:
            raise InputError(
                f"the uncertainty's unit, {uncertainty.unit}, does not suit data in {unit}"
            ) from error
    with np.errstate(all="ignore"):
        # The sign is kept, so that a negative standard deviation marks a bad pixel.
        variance = values * np.abs(values) if power == 2 else values**power
        return np.ascontiguousarray(variance if scale == 1 else variance * scale)


def _matching(array: np.ndarray, shape: tuple[int, ...], what: str) -> np.ndarray:
    if array.ndim and array.shape != shape:
        raise InputError(f"the {what} has shape {array.shape}, but the image has shape {shape}")
    return np.broadcast_to(array, shape)

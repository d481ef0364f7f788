"""A result's catalogue as each of its exposures shows it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.checks import check_integer
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.frames import FrameTransform
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.model_images import model_image
from epsfastrom.scene.psf import PSF, PSFSet
from epsfastrom.scene.stamps import detector_offset, on_image

if TYPE_CHECKING:
    from epsfastrom.results.result import BuildResult


def column(table: Any, name: str) -> Floats:
    """A column as plain floats, with NaN where it is masked."""
    values = table[name]
    return np.ma.filled(np.ma.asarray(getattr(values, "value", values), dtype=float), np.nan)


def transform_of(result: "BuildResult", exposure: int) -> FrameTransform:
    """That of the exposure which the user has named."""
    k = check_integer("exposure", exposure, low=0, high=len(result.transforms) - 1)
    if (transform := result.transforms[k]) is None:
        raise InputError(f"exposure {k} was left out of the build, so it has no model")
    return transform


def bands_of(result: "BuildResult") -> Ints:
    """For each image, the index of its filter."""
    if not (labels := list(result.filter_epsfs)):
        return np.zeros(len(result.transforms), int)
    return np.array([labels.index(label) for label in result.exposures["filter"]])


def flux_names(result: "BuildResult") -> list[str]:
    """The catalogue's column for each filter."""
    return [f"flux_{label}" for label in result.filter_epsfs] or ["flux"]


def psfs_of(result: "BuildResult") -> PSFSet:
    """The ePSFs of all the images, as the build left them."""
    epsfs, kind = result.chip_epsfs or result.filter_epsfs or {"": result.epsf}, bands_of(result)
    if result.chip_epsfs:
        keys: Any = result.exposures["chip"]
        keys = zip(keys, result.exposures["filter"], strict=True) if result.filter_epsfs else keys
        kind = np.array([list(epsfs).index(key) for key in keys])
    inner, outer = result.settings["sky_annulus"]
    aperture = result.settings["aperture"]
    return PSFSet(list(epsfs.values()), kind, aperture, (inner, outer), result.exposure_epsfs)


def stars_in(result: "BuildResult", k: int, margin: float = 0) -> Floats:
    """Rows of x, y and flux in an image. One that moves or varies is as measured there."""
    transform, catalog, rows = transform_of(result, k), result.catalog, result.measurements
    x, y = column(catalog, "x"), column(catalog, "y")
    flux = column(catalog, flux_names(result)[bands_of(result)[k]]) * transform.flux_scale
    free = np.asarray(catalog["flags"]) & (StarFlag.MOVING | StarFlag.VARIABLE) != 0
    own = rows[(rows["exposure"] == k) & np.isin(rows["id"], catalog["id"][free])]
    own = own[column(own, "flux_fit") > 0]
    near = transform.near(x, y, margin)
    near = near[np.isfinite(flux[near]) & ~np.isin(catalog["id"][near], own["id"])]
    stars = np.hstack(
        [
            [*transform.inverse(x[near], y[near], flux=flux[near]), flux[near]],
            [column(own, name) for name in ("x_fit", "y_fit", "flux_fit")],
        ]
    )
    return stars[:, on_image(stars[0], stars[1], transform.geometry.shape, margin)]


def draw_catalog(
    result: "BuildResult", k: int, image: ChipImage | None = None, window: Any = np.s_[:, :]
) -> Floats:
    """The model of an image, or of a pair of slices of it."""
    geometry = transform_of(result, k).geometry
    psf: PSF = psfs_of(result)[k]
    # The first release did not save where a subarray lies, which only its image can then tell.
    corner = geometry.corner[:, 0] if image is None else np.array(detector_offset(image))
    rows, columns = (range(n)[cut] for n, cut in zip(geometry.shape, window, strict=True))
    x, y, flux = stars_in(result, k, psf.radii[-1])
    offset = corner[0] + columns.start, corner[1] + rows.start
    return model_image(
        psf, x - columns.start, y - rows.start, flux, offset, (len(rows), len(columns))
    )

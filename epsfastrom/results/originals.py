"""Reading a result's images again, as its build read them."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.fitting.images import absolute_path, as_list, each_array, read_chip, with_frames
from epsfastrom.reading import frame_name, is_path
from epsfastrom.reading.fits_image.chips import read_headers
from epsfastrom.results.columns import column
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.rendering import less_stars
from epsfastrom.scene.stamps import Stamps

if TYPE_CHECKING:
    from epsfastrom.results.result import BuildResult

# The median misfit of this many stars is good to a fifth of itself.
_TEST_STARS = 40

# A shift by a twentieth of the FWHM leaves this share of a star's light in the residuals.
_SLIGHT_MISFIT = 0.1


def original(
    result: "BuildResult",
    k: int,
    image: Any,
    chip: int | None = None,
    mask: Any = None,
    error: Any = None,
) -> ChipImage:
    """Read one of the result's images, under the build's gain, read noise and saturation."""
    shape = result._catalog_scene(k).exposures[k].shape
    given = result.catalog.meta.get("settings", {})
    noise: dict[str, Any] = {
        name: u.Quantity(value) if isinstance(value, str) else value
        for name, value in given.items()
        if name in ("gain", "read_noise", "saturation")
    }
    if isinstance(image, ChipImage):
        return image
    chip = _plane(result, k, image) if chip is None else chip
    image = absolute_path(image)
    loaded = read_chip(image, name=f"exposure {k}", chip=chip, mask=mask, error=error, **noise)
    if loaded.data.shape != shape:
        raise InputError(
            f"{loaded.name} has shape {loaded.data.shape}, but exposure {k} of the result, "
            f"{result.exposures['name'][k]}, has {shape}"
        )
    return loaded


def row_of(result: "BuildResult", image: Any, exposure: int | None, chip: int | None) -> int:
    """Return the given row of the exposures, else that with the file's name, else 0.

    Among files of one name from different folders, the stars tell which this is.
    """
    if exposure is not None:
        return exposure
    if not is_path(image):
        return 0
    table = result.exposures
    name = Path(image).name
    names = [own.rsplit(" (chip ", 1)[0] if result.chip_epsfs else own for own in table["name"]]
    # Equal names have their folders before them, which may since have been moved.
    named = np.isin([own.rpartition("/")[2] for own in names], [name, frame_name(name, chip or 1)])
    if result.chip_epsfs and named.any():
        number = table["chip"][named][0] if chip is None else chip
        named &= np.asarray(table["chip"]) == number
        if not named.any():
            raise InputError(f"the mosaic has no chip {chip} of {name}")
    rows = np.flatnonzero(named & np.asarray(table["used"])).tolist()
    if len(rows) < 2:
        return rows[0] if rows else int(named.argmax())
    return min(rows, key=lambda k: _typical_misfit(result, k, image, chip))


def _typical_misfit(result: "BuildResult", k: int, image: Any, chip: int | None) -> float:
    try:
        misfit = _misfits(result, k, original(result, k, image, chip))[0]
    except InputError:
        return np.inf  # It has another shape.
    return float(np.median(misfit)) if misfit.size else np.inf


def checked_original(
    result: "BuildResult", k: int, image: Any, chip: int | None, mask: Any
) -> ChipImage:
    """Read an `original`, and warn the caller's caller if it seems to be another image."""
    loaded = original(result, k, image, chip, mask)
    if doubt := mismatch(result, k, loaded):
        warnings.warn(doubt, EPSFWarning, stacklevel=3)
    return loaded


def _plane(result: "BuildResult", k: int, image: Any) -> int | None:
    """Return the number that an image's chip has within a file, if there is a choice."""
    if not is_path(image) or not (headers := read_headers(image, None)).has_several_chips:
        return None
    if headers.is_series:
        frame = result.exposures["frame"][k] if "frame" in result.exposures.colnames else 0
        return int(frame) or None
    chip = result.exposures["chip"][k] if result.chip_epsfs else result.epsf.meta.get("chip")
    return next((n for n, meta in headers.meta.items() if meta["chip"] == chip), None)


def originals(
    result: "BuildResult", images: Any, chip: int | None = None, mask: Any = None, error: Any = None
) -> Callable[[int], ChipImage]:
    """Return a function that reads each of the result's images, given its build's arguments."""
    images = as_list(images)
    table = result.exposures
    if "frame" in table.colnames and len(images) < len(table) and not result.chip_epsfs:
        images = [image for _, image, _ in with_frames(images, chip)]
    files = np.asarray(table["file" if result.chip_epsfs else "exposure"])
    if len(images) != files.max() + 1:
        raise InputError(
            f"images must be the {files.max() + 1} exposure(s) of the result, in order, but has "
            f"{len(images)}"
        )
    masks = each_array("mask", mask, len(files))
    errors = each_array("error", error, len(files))

    def read(k: int) -> ChipImage:
        image = images[files[k]]
        if result.chip_epsfs and not is_path(image):
            if not isinstance(image, list | tuple) or len(image) < table["chip"][k]:
                raise InputError(
                    f"exposure {files[k]} must be a file, or a list with an image for each chip"
                )
            return original(result, k, image[table["chip"][k] - 1], None, masks[k], errors[k])
        return original(result, k, image, chip, masks[k], errors[k])

    return read


def _misfits(result: "BuildResult", k: int, image: ChipImage) -> tuple[Floats, Floats]:
    """Give what an exposure's model leaves of bright stars in this image, and left in the build."""
    scene = result._catalog_scene(k)
    psf = scene.psfs[k]
    stars = scene.place(k)
    rows = result.measurements
    rows = rows[(rows["exposure"] == k) & rows["used"] & (rows["flags"] & StarFlag.SATURATED == 0)]
    rows = rows[np.argsort(-column(rows, "flux_fit"))[:_TEST_STARS]]
    x, y, flux, qfit = (column(rows, name) for name in ("x_fit", "y_fit", "flux_fit", "qfit"))
    left = less_stars(image, psf, stars.x, stars.y, stars.flux, stars.traits)
    stamps = Stamps.cut(image, left, x, y, psf.sky_annulus, psf.half)
    dy, dx = np.ogrid[-psf.half : psf.half + 1, -psf.half : psf.half + 1]
    counts = np.isfinite(stamps.base_variance) & (np.hypot(dx, dy) <= psf.aperture)
    misfit = np.where(counts, np.abs(stamps.data - stamps.sky[:, None, None]), 0).sum(axis=(1, 2))
    return misfit / np.abs(flux), qfit


def mismatch(result: "BuildResult", k: int, image: ChipImage) -> str | None:
    """Return a message if the model fits an image's bright stars far worse than in the build."""
    misfit, qfit = _misfits(result, k, image)
    # The catalogue's values are not this image's own best ones, so they may leave twice as much.
    if np.count_nonzero(misfit > 2 * qfit + _SLIGHT_MISFIT) <= len(misfit) / 2:
        return None
    return (
        f"{image.name} does not show the stars as exposure {k} of the result, "
        f"{result.exposures['name'][k]}, did: is it another exposure (then give its "
        "row of result.exposures), another chip, or in another unit?"
    )

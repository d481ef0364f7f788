"""Bring a distortion to a result that was built without it, or draw one from a result's tie."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epsfastrom._utils.affine import apply_affine, fit_affine, nearest_similarity
from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure.geometry import pixel_grid
from epsfastrom.exposure.polynomial import MAX_DEGREE, PolynomialMap
from epsfastrom.frames import (
    Distortion,
    FrameSolution,
    FrameTransform,
    Measurements,
    reference_wcs,
    solve_frames,
)
from epsfastrom.motions.catalogs import epsf_meta
from epsfastrom.scene.flags import StarFlag

if TYPE_CHECKING:
    from epsfastrom.results.result import BuildResult


def _chips(result: "BuildResult") -> list[Any]:
    """The number of each image's chip, or None."""
    if "chip" in result.exposures.colnames:
        return list(result.exposures["chip"].tolist())
    return [epsf_meta(result).get("chip")] * len(result.transforms)


def with_distortion(result: "BuildResult", distortion: Distortion, name: str) -> "BuildResult":
    """The result with its catalogue's positions averaged anew, from the raw measurements."""
    chips, starts, to_new = _chips(result), list(result.transforms), None
    for k, old in enumerate(result.transforms):
        if old is not None:
            chip = distortion._chip_of(epsf_meta(result), chips[k], name)
            geometry = distortion._correct(old.geometry, chip, name)
            grid = pixel_grid(geometry.shape, (7, 7))
            points, places = geometry.undistort_points(grid), np.array(old(*grid))
            to_new = fit_affine(places, old.scale * points) if to_new is None else to_new
            start = FrameTransform.linear(geometry, flux_scale=old.flux_scale)
            starts[k] = start.followed_by(to_new @ fit_affine(points, places))

    rows, catalog, images = result.measurements, result.catalog.copy(), result.exposures
    order = np.argsort(catalog["id"])
    star = order[np.searchsorted(catalog["id"], rows["id"], sorter=order)]
    names = "x_fit", "y_fit", "flux_fit", "x_err", "y_err", "flux_err"
    x, y, flux, *errors = (np.asarray(rows[name].value, float) for name in names)
    image, used = np.asarray(rows["exposure"]), np.asarray(rows["used"])
    forced = np.asarray(rows["flags"]) & StarFlag.FORCED != 0
    bands = np.unique(np.ma.filled(images["filter"], ""), return_inverse=True)[1]
    layout = {"chips": chips, "exposures": images["file"]} if result.chip_epsfs else {}
    frames, means = solve_frames(
        Measurements(image, star, x, y, flux, errors[0], errors[1], errors[2], used, forced),
        FrameSolution.start(starts, bands, **layout),
        len(catalog),
    )
    # A star that only all exposures together could place is carried by any one of them.
    points = np.array([means.x, means.y])
    for k, transform in enumerate(frames.transforms):
        if transform is not None:
            own = used & (image == k) & np.isnan(points[0, star])
            points[:, star[own]] = transform(x[own], y[own], flux=flux[own])
    catalog["x"], catalog["y"] = points
    wcs = reference_wcs(frames.transforms)
    return replace(result, catalog=catalog, transforms=frames.transforms, wcs=wcs)


def tied_distortion(result: "BuildResult", to_plane: Callable[[Floats], Floats]) -> Distortion:
    """The chips' distortion, given the map from the catalogue's frame to a true one.

    It is the mean over a chip's exposures, each brought on to the first by a similarity.
    """
    images: dict[Any, list[FrameTransform]] = {}
    for chip, transform in zip(_chips(result), result.transforms, strict=True):
        if transform is not None:
            images.setdefault(chip, []).append(transform)
    maps, to_pixels = {}, None
    for chip, transforms in images.items():
        first = max(transforms, key=lambda t: np.prod(t.geometry.shape))
        grid = pixel_grid(first.geometry.shape, (23, 23))
        alike = [t for t in transforms if _pixels_of(t) == _pixels_of(first)]
        true = [to_plane(np.array(t(*grid))) for t in alike]
        mean = np.mean([apply_affine(nearest_similarity(p, true[0]), p) for p in true], axis=0)
        if to_pixels is None:
            to_pixels = nearest_similarity(mean, np.array(first(*grid)))
        polynomial = PolynomialMap.fit(
            first.undistort(grid), apply_affine(to_pixels, mean), first.geometry.shape, MAX_DEGREE
        )
        maps[chip] = replace(first, polynomial=polynomial)
    return replace(getattr(result, "distortion", None) or Distortion({}), _maps=maps, notes=())


def _pixels_of(transform: FrameTransform) -> tuple[Any, ...]:
    return transform.geometry.shape, transform.geometry.origin, transform.flipped

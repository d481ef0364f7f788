"""The stars of a fit as one image shows them, and their stamps as the kernel takes them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from epsfastrom._kernels import PackedSpline, StampColumn, StampIndex
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure import ChipImage
from epsfastrom.fitting.saturation import widened_apertures
from epsfastrom.scene.apertures import stamp_half
from epsfastrom.scene.neighbors import close_pairs
from epsfastrom.scene.psf import PSF
from epsfastrom.scene.rendering import ALWAYS_EXACT, draw, drawn_reach, pixel_noise, subtract_stars
from epsfastrom.scene.sky import Sky
from epsfastrom.scene.stamps import (
    cut_ragged,
    detector_offset,
    good_pixels,
    image_part,
    measure_sky,
    nearest_pixel,
)


@dataclass(frozen=True)
class View:
    """One image's view of a fit, with a row for each star that lights the image."""

    load: Callable[[], ChipImage]
    psf: PSF
    star: Ints
    x: Floats
    y: Floats
    """The stars' starting positions, in the image's pixels."""
    ratio: Floats | None = None
    """A star's flux in this image over its own."""
    jacobian: Floats | None = None
    """d(pixel)/d(position), shape (n, 2, 2). Without it and ratio, the image is the fit's frame."""
    sky: Sky = field(default_factory=Sky)
    """The exposure's sky, which is subtracted with the stars."""
    uses_annulus: bool = True
    """Whether each star also gets the mode of its annulus in the residual image."""
    local_sky: Floats | None = None
    """Each star's given sky. Where it is finite, it replaces the mode of the annulus."""
    inflation: float = 1.0
    """A factor on the image's variance."""
    traits: Floats | None = None
    """The stars' `star_traits`. The terms that they give are subtracted, and are never put back."""
    flux: Floats = field(default_factory=lambda: np.zeros(0))
    """The stars' fluxes in this image, which `showing` sets."""

    def traits_of(self, rows: Ints) -> Floats | None:
        """Give the traits of some rows."""
        return None if self.traits is None else self.traits[rows]

    def showing(self, change: Floats, flux: Floats) -> "View":
        """Move the stars by the last two columns of ``change``, and give them these fluxes."""
        if self.jacobian is None or self.ratio is None:
            return replace(self, x=self.x + change[:, 1], y=self.y + change[:, 2], flux=flux)
        du, dv = change[self.star, 1], change[self.star, 2]
        dx, dy = (self.jacobian[:, i, 0] * du + self.jacobian[:, i, 1] * dv for i in (0, 1))
        return replace(self, x=self.x + dx, y=self.y + dy, flux=flux[self.star] * self.ratio)


class Subtraction(NamedTuple):
    """Some rows of an image, from ``low`` on, and their ``pixels`` less the sky and the stars."""

    view: View
    image: ChipImage
    pixels: Floats
    noise: float
    low: int = 0


def subtract_all(view: View, last: Subtraction | None, n_threads: int) -> Subtraction:
    """Subtract the stars from the whole image, altering ``last`` only where they have changed."""
    image = view.load() if last is None else last.image
    psf = view.psf
    # Without wings, drawing all stars once is quicker than drawing most of them twice.
    if last is None or (psf.wings is None and 2 * len(_changed(last.view, view)) > len(view.x)):
        noise = pixel_noise(image) if last is None else last.noise
        unlit = replace(view, flux=np.zeros(len(view.x)))
        last = Subtraction(unlit, image, good_pixels(image), noise)
        view.sky.subtract_from(last.pixels)
    rows = _changed(last.view, view)
    then, now = ((each.x[rows], each.y[rows], each.flux[rows]) for each in (last.view, view))
    reaches = _reaches(psf, then, now, last.noise)
    offset = detector_offset(image)
    traits = view.traits_of(rows)
    for (x, y, flux), sign, reach in zip((then, now), (1, -1), reaches, strict=True):
        if flux.any():
            draw(psf, x, y, sign * flux, reach, offset, last.pixels, last.noise, n_threads, traits)
    return last._replace(view=view)


def _changed(then: View, now: View) -> Ints:
    return np.flatnonzero((now.flux != then.flux) | (now.x != then.x) | (now.y != then.y))


def _reaches(
    psf: PSF, then: tuple[Floats, ...], now: tuple[Floats, ...], noise: float
) -> list[Ints]:
    """Return the radii to which stars (x, y, flux) must be added back and subtracted anew."""
    x, y, flux = then
    new_x, new_y, new_flux = now
    old = drawn_reach(psf, flux, noise)
    new = drawn_reach(psf, new_flux, noise)
    if psf.wings is None or not flux.any():
        return [old, new]
    # No detail is finer than the core. What is left out adds up over the rounds and the stars, so
    # it is held to a quarter of what a first drawing leaves.
    change = np.abs(new_flux - flux) + 2 * np.abs(flux) * np.hypot(new_x - x, new_y - y) / psf.fwhm
    reach = np.maximum(drawn_reach(psf, 4 * change, noise), int(psf.epsf.radius) + 2)
    # A drawing jumps with its reach, and where another pixel or point of the table is nearest.
    large = psf.epsf.radius > max(psf.half, ALWAYS_EXACT)
    parts = 2 * np.lcm(psf.wings.oversampling, psf.epsf.oversampling if large else 1)
    jumps = np.floor(parts * x) != np.floor(parts * new_x)
    jumps |= np.floor(parts * y) != np.floor(parts * new_y)
    return [np.where(jumps | (old != new), each, np.minimum(each, reach)) for each in (old, new)]


def _subtract_around(view: View, image: ChipImage, rows: Ints, margin: int) -> Subtraction:
    """Subtract the stars from only the pixel rows within ``margin`` of the stars in ``rows``."""
    row = nearest_pixel(view.y[rows])
    ny = len(image.data)
    psf = view.psf
    low = int(np.clip(row.min(initial=ny) - margin, 0, ny - 1))
    high = int(np.clip(row.max(initial=0) + margin + 1, low + 1, ny))
    near = np.flatnonzero(np.abs(view.y - (low + high) / 2) < (high - low) / 2 + psf.radii[-1] + 1)
    if 8 * len(rows) < len(near):
        wanted = np.isin(near, rows, kind="table")
        reach = np.where(wanted, margin + psf.radii[-1] + 1, -1)
        wanted[close_pairs(view.x[near], view.y[near], reach)[1]] = True
        near = near[wanted]
    band = image_part(image, slice(low, high))
    pixels = good_pixels(band)
    noise = pixel_noise(image)
    view.sky.cropped(slice(low, high), slice(0, pixels.shape[1])).subtract_from(pixels)
    stars = view.x[near], view.y[near] - low, view.flux[near]
    subtract_stars(pixels, band, psf, *stars, noise, view.traits_of(near))
    return Subtraction(view, band, pixels, noise, low)


class Cut(NamedTuple):
    """The stamps of some rows of a view; `_kernels.fit_groups` describes the arrays."""

    stamps: Floats
    indices: Ints
    values: Floats
    variances: Floats
    saturated: Bools
    sky: Floats
    """The whole sky at each star."""
    poisson: float
    spline: PackedSpline


def cut_view(
    view: View, rows: Ints, whole: Subtraction | None, scale: float, radius: float, margin: float
) -> Cut:
    """Cut some rows' stamps from the image less all stars, with variances times ``scale``.

    They hold an aperture of this ``radius``, or a wider one around a saturated core, and a margin.
    The caller fills in the indices STAR, IMAGE and ROW.
    """
    image = whole.image if whole else view.load()
    psf = view.psf
    x, y = view.x[rows], view.y[rows]
    column, row = nearest_pixel(x), nearest_pixel(y)
    aperture = widened_apertures(image, psf, radius, column, row)
    half = stamp_half(aperture, margin)
    x_offset, y_offset = detector_offset(image)
    # A saturated core may fill the annulus.
    wide = aperture > psf.sky_annulus[0]
    beyond = psf.whole_radius, psf.whole_radius + 3
    reach = int(max(psf.sky_annulus[1], beyond[1] * wide.any(), half.max(initial=0)))
    _, band, pixels, _, low = whole or _subtract_around(view, image, rows, reach)

    sky: Floats = np.zeros(len(rows))
    sky_variance: Floats = np.zeros(len(rows))
    if view.uses_annulus:
        sky, sky_variance = measure_sky(pixels, column, row - low, psf.sky_annulus)
        sky[wide], sky_variance[wide] = measure_sky(pixels, column[wide], row[wide] - low, beyond)
    if view.local_sky is not None:
        given = np.isfinite(view.local_sky[rows])
        sky[given] = view.local_sky[rows][given] - view.sky.at(x[given], y[given])
        sky_variance[given] = 0
    values, variances, saturated = cut_ragged(
        band, pixels, column, row - low, sky, half, psf.outer, scale * view.inflation
    )

    left, bottom = column - half, row - half
    areas = (2 * half + 1) ** 2
    stamps = np.empty((len(rows), StampColumn.N_STAMP_COLUMNS))
    if view.jacobian is None or view.ratio is None:
        stamps[:, StampColumn.RATIO :] = 1, 1, 0, 0, 1
    else:
        stamps[:, StampColumn.RATIO] = view.ratio[rows]
        stamps[:, StampColumn.JACOBIAN :] = view.jacobian.reshape(-1, 4).take(rows, axis=0)
    places = x + x_offset, y + y_offset, left + x_offset, bottom + y_offset
    for index, numbers in enumerate([*places, aperture, sky, sky_variance]):
        stamps[:, index] = numbers
    indices = np.empty((len(rows), StampIndex.N_STAMP_INDICES), np.intp)
    first_pixel = np.cumsum(areas) - areas
    for index, numbers in enumerate([half, first_pixel, left, bottom], StampIndex.HALF):
        indices[:, index] = numbers
    whole_sky = sky + view.sky.at(x, y)
    poisson = image.poisson * view.inflation
    # A star may move a pixel from the middle of its stamp, which its spline must still cover.
    spline = psf.whole(half.max(initial=0) + 2)
    return Cut(stamps, indices, values, variances, saturated, whole_sky, poisson, spline)

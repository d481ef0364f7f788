"""The first scene: sources found and matched, with centroids for fits and a Moffat for an ePSF."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epsfastrom._utils.arrays import Bools
from epsfastrom._utils.threads import thread_count
from epsfastrom.building.detections import (
    Detections,
    Positions,
    detect_all,
    lit_area,
    name_exposures,
)
from epsfastrom.building.grids import Grid, place_fiducials
from epsfastrom.building.inputs import Inputs
from epsfastrom.building.options import Options, Sizes, choose_sizes
from epsfastrom.building.recurrence import real_stars
from epsfastrom.building.workers import through
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.series import ImageSeries
from epsfastrom.frames import FrameSolution, Matching, StarList, match_exposures
from epsfastrom.measuring.apertures import PAPER_APERTURE
from epsfastrom.measuring.catalog import StarCatalog
from epsfastrom.measuring.centroids import Centroids, window_sigma
from epsfastrom.measuring.finding import typical_fwhm
from epsfastrom.measuring.flags import StarFlag
from epsfastrom.measuring.noise import NoiseModel
from epsfastrom.measuring.observations import Observations
from epsfastrom.measuring.psf import PSF, PSFSet
from epsfastrom.measuring.scene import Scene
from epsfastrom.measuring.stamps import Stamps, good_pixels
from epsfastrom.model.conventions import choose_centering, hold_conventions, table_offsets

FEWEST_STARS = 3
"""A linear transformation needs as many."""


@dataclass(frozen=True)
class Start:
    """What a build knows before its first iteration, and never changes."""

    inputs: Inputs
    options: Options
    found: Sequence[Detections]
    matching: Matching
    sizes: Sizes

    @property
    def kept(self) -> list[Detections]:
        """Of the images that could be matched."""
        return [each for each, t in zip(self.found, self.matching.transforms, strict=True) if t]

    def bounds(self, *, on_chip: bool = False) -> tuple[float, float, float, float]:
        """The lit area, in the images' pixels or the chip's."""
        return lit_area(self.kept, on_chip=on_chip)


def first_scene(inputs: Inputs, options: Options) -> tuple[Start, Scene]:
    """Find the stars, identify them between the images, and average their centroids."""
    images = ImageSeries([through(options.executor, load) for load in inputs.loaders])
    listed = _listed_positions(images, inputs, options)
    assumed = None
    for _ in range(2):
        found = detect_all(images, inputs, listed, assumed, options)
        matching = _match(found)
        real = real_stars(found, matching, trusted=bool(inputs.lists))
        fwhm = _field_fwhm(found, matching, real)
        # Cosmic rays can mislead a single exposure about the width; matched stars cannot.
        assumed = float(np.sqrt(fwhm[0] * fwhm[1]))
        widths = [each.fwhm for each, t in zip(found, matching.transforms, strict=True) if t]
        if all(1 / 1.4 < window_sigma(assumed) / window_sigma(width) < 1.4 for width in widths):
            break
    start = Start(
        inputs, options, found, matching, choose_sizes(options, fwhm, found[0].geometry.shape)
    )
    kept = [k for k, transform in enumerate(matching.transforms) if transform]
    for band, label in enumerate(inputs.filters):
        if band not in inputs.bands[kept]:
            raise InputError(f"no exposure in filter {label} shares stars with the others")

    flux = np.zeros((len(real), inputs.bands.max() + 1))
    catalog = StarCatalog.new(matching.x, matching.y, flux)
    scene = Scene(
        images,
        [each.geometry.shape for each in found],
        _first_psfs(start),
        FrameSolution.start(matching.transforms, inputs.bands),
        catalog,
        Observations.stack([_centroids(start, images, k) for k in kept]),
        dict.fromkeys(kept, NoiseModel()),
        thread_count(options.n_threads),
        {k: np.setdiff1d(catalog.id, matching.star[k]) for k in kept if len(inputs.lists) > 1},
    )
    return start, scene.keeping(real).average()


def _listed_positions(
    images: ImageSeries, inputs: Inputs, options: Options
) -> list[Positions | None]:
    """The user's stars in each image. One list for all is carried over by the stars found."""
    if len(inputs.lists) == len(images):
        return [(stars.x, stars.y) for stars in inputs.lists]
    unlisted: list[Positions | None] = [None] * len(images)
    if not inputs.lists:
        return unlisted
    found = detect_all(images, inputs, unlisted, None, options)
    transforms = _match(found).transforms
    if transforms[0] is None:
        raise InputError(
            f"one table in catalogs is in the pixels of {found[0].name}, which matches no other "
            "exposure; leave that exposure out, or give a table for each"
        )
    x, y = transforms[0](inputs.lists[0].x, inputs.lists[0].y)
    return [t.inverse(x, y) if t else (x[:0], y[:0]) for t in transforms]


def _too_few(found: Sequence[Detections], cause: str) -> InputError:
    # A wrong gain or noise hides the stars, and the notes on reading may tell of that.
    notes = "".join(f"; {note}" for note in found[0].notes)
    return InputError(
        f"{cause.format(name_exposures(found))}; {FEWEST_STARS} stars are needed{notes}"
    )


def _match(found: Sequence[Detections]) -> Matching:
    sources = [each.sources for each in found]
    most, stellar = max(len(s.x) for s in sources), max(int(np.sum(~s.thin)) for s in sources)
    if not most:
        raise _too_few(
            found,
            "no stars were found in {}: if there are any, they are too faint to reach a S/N of 5",
        )
    if stellar < FEWEST_STARS <= most:
        raise _too_few(found, f"the {most} sources found in {{}} are too narrow for stars")
    if stellar < FEWEST_STARS:
        raise _too_few(found, f"only {stellar} star(s) in {{}} reach a S/N of 5")
    return match_exposures(
        [StarList(s.x, s.y, s.flux, ~s.thin) for s in sources],
        [each.geometry for each in found],
        [each.name for each in found],
        fwhm=float(np.median([each.fwhm for each in found])),
    )


def _field_fwhm(
    found: Sequence[Detections], matching: Matching, real: Bools
) -> tuple[float, float]:
    if real.sum() < FEWEST_STARS:
        raise _too_few(
            found, f"only {real.sum()} of the {len(real)} sources in {{}} recur as stars do"
        )
    triples = zip(found, matching.star, matching.transforms, strict=True)
    matched = [each.sources.rows(real[stars]) for each, stars, transform in triples if transform]
    fwhm = typical_fwhm(Centroids(*map(np.concatenate, zip(*matched, strict=True))))
    if np.isnan(fwhm[0]):
        raise InputError(f"every source in {found[0].name} is saturated or too narrow for a star")
    return fwhm


def _first_psfs(start: Start) -> PSFSet:
    options, sizes, bands = start.options, start.sizes, start.inputs.bands
    if (epsf := options.prior) is not None:
        aperture = PSF.from_epsf(epsf, options.aperture).aperture
    else:
        distance = np.hypot(*table_offsets((sizes.width, sizes.width), sizes.oversampling))
        table = (1 + distance**2 / (sizes.fwhm[0] * sizes.fwhm[1])) ** -3.0
        table = hold_conventions(
            table, sizes.oversampling, choose_centering(table, sizes.oversampling)
        )
        fiducials = place_fiducials(start.bounds(on_chip=True), (1, 1))
        epsf = Grid(table[None, None], *fiducials, sizes.oversampling).to_epsf()
        aperture = options.aperture or PAPER_APERTURE
    return PSFSet([epsf] * (bands.max() + 1), bands, aperture, sizes.sky_annulus)


def _centroids(start: Start, images: ImageSeries, k: int) -> Observations:
    """An image's detections as observations, with fluxes scaled to those in 5x5 pixels."""
    image, found, fwhm = images[k], start.found[k].sources, start.found[k].fwhm
    bright = found.rows(found.snr >= np.median(found.snr))
    stamps = Stamps.cut(
        image, good_pixels(image), bright.x, bright.y, start.sizes.sky_annulus, 2, 0
    )
    ratio = (stamps.data.sum(axis=(1, 2)) - 25 * stamps.sky) / bright.flux
    flux = found.flux * (np.nanmedian(ratio) if np.isfinite(ratio).any() else 1)
    # Pixel phase biases a centroid by 0.01 px or more, however bright the star.
    error = np.hypot(0.7 * fwhm / found.snr, 0.01)
    return replace(
        Observations.blank(len(flux)),
        image=np.full(len(flux), k),
        star=start.matching.star[k],
        flux=flux,
        x=found.x,
        y=found.y,
        flux_err=flux * np.hypot(1 / found.snr, 0.01),
        x_err=error,
        y_err=error,
        sharpness=-np.log(found.minor * found.major),
        flags=(found.saturated * StarFlag.SATURATED + found.thin * StarFlag.POOR_FIT).astype(
            np.int32
        ),
    )

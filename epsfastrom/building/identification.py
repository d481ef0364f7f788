"""Detecting the stars of every image, and identifying them between the images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Bools, Ints
from epsfastrom._utils.names import name_exposures
from epsfastrom._utils.progress import announce
from epsfastrom._utils.shelf import Shelf
from epsfastrom.building.detections import Positions, detect_all
from epsfastrom.building.inputs import Inputs, UserList
from epsfastrom.building.options import Options, default_radius, plan_epsf
from epsfastrom.building.workers import map_exposures, through
from epsfastrom.epsf.plan import EPSFPlan
from epsfastrom.epsf.selection import FEWEST_STARS
from epsfastrom.epsf.tails import measure_tail, on_tails, tail_radius
from epsfastrom.exceptions import InputError
from epsfastrom.exposure.stored import StoredImage
from epsfastrom.finding.centroids import Centroids, window_sigma
from epsfastrom.finding.doubling import doubled_exposures
from epsfastrom.finding.hot_pixels import are_rife, persistent_spikes, read_without
from epsfastrom.finding.recurrence import link_movers, vet_detections
from epsfastrom.finding.sources import Detections, typical_fwhm
from epsfastrom.fitting.images import READING
from epsfastrom.frames import SAME_SCALE, FrameTransform, Matching, StarList, match_exposures
from epsfastrom.scene.stamps import on_image
from epsfastrom.scene.stars import Reason

# Detection at a width that is off by this factor loses little.
SAME_WIDTH = 1.4

# The stars' width is not yet known when a WCS is checked. Bright ones of any width peak at this.
_CHECK_FWHM = 2.0

# After a shift of so many pixels, a star's peak is on another pixel.
_LEAST_DITHER = 1.5

# So many exposures are enough to show the hot pixels.
_MOST_FOR_DARK = 7


@dataclass(frozen=True)
class Start:
    """What a build knows before its first iteration, and never changes."""

    inputs: Inputs
    options: Options
    images: Sequence[StoredImage]
    found: Sequence[Detections]
    matching: Matching
    plan: EPSFPlan

    @property
    def searches(self) -> bool:
        """Whether to look for more stars. By default not, if the user has said which they are."""
        chosen = bool(self.inputs.lists) or self.options.finder is not None
        return not chosen if self.options.search is None else bool(self.options.search)

    @property
    def keeps_annulus(self) -> bool:
        """Whether the stars keep the paper's annulus once the sky has been fitted."""
        options = self.options
        return bool(self.inputs.lists or options.sky_annulus or options.method == "anderson_king")


def identify_stars(inputs: Inputs, options: Options) -> tuple[Start, Ints]:
    """Detect and match the sources, and give each matched entry its `Reason`."""
    images = _stored(inputs, options)
    inputs = _with_pixel_lists(images, inputs, options)
    listed = _listed_positions(images, inputs, options)
    assumed: list[Any] = [None] * len(images)
    found = detect_all(images, inputs, listed, assumed, options)
    if not inputs.lists and (cleaned := _without_hot_pixels(images, found, inputs, options)):
        inputs, images, found = cleaned
    n_chips = max(len(inputs.chips), 1)
    for is_repeat in (False, True):
        if is_repeat:
            found = detect_all(images, inputs, listed, assumed, options)
        announce("matching the exposures")
        matching = _match(found, inputs)
        kept = [k for k, transform in enumerate(matching.transforms) if transform]
        _check_kept(found, matching, inputs, kept)
        if not inputs.lists:
            matching = link_movers(found, matching, np.arange(len(found)) // n_chips)
        reasons = vet_detections(found, matching, inputs.chip_of, trusted=bool(inputs.lists))
        real = reasons == Reason.NONE
        on_chips = [np.compress(inputs.chip_of[kept] == c, kept) for c in np.unique(inputs.chip_of)]
        fwhms = np.array([_field_fwhm(found, matching, real, own) for own in on_chips])
        # Cosmic rays can mislead a single exposure about the width; matched stars cannot.
        assumed = np.sqrt(fwhms.prod(axis=1))[inputs.chip_of].tolist()
        for k in kept:
            # Stars that match at a greater width are really wider, by seeing or defocus.
            if found[k].fwhm > SAME_WIDTH * assumed[k] and real[matching.star[k]].mean() > 0.5:
                assumed[k] = found[k].fwhm
        ratios = [window_sigma(assumed[k]) / window_sigma(found[k].fwhm) for k in kept]
        if all(1 / SAME_WIDTH < ratio < SAME_WIDTH for ratio in ratios):
            break
    # All chips have tables of one size: fine enough for the narrowest, and wide enough for all.
    fwhm = float(fwhms[:, 0].min()), float(fwhms[:, 1].max())
    shape = max((found[k].geometry.shape for k in kept), key=min)
    start = Start(inputs, options, images, found, matching, plan_epsf(options, fwhm, shape))
    if options.method != "least_squares" or options.prior is not None:
        return start, reasons
    needed = 0.0
    for kind in np.unique(inputs.kinds):
        members = [k for k in kept if inputs.kinds[k] == kind]
        radius, knots = _needed_radius(start, members, real, fwhm[1])
        needed = max(needed, radius)
        if knots and not inputs.lists:
            reasons[np.concatenate(knots)] = Reason.PSF_RESIDUAL
    return replace(start, plan=plan_epsf(options, fwhm, shape, needed)), reasons


def _stored(inputs: Inputs, options: Options) -> list[StoredImage]:
    shelf: Shelf[Any] = Shelf()
    return [
        StoredImage(through(options.executor, load) if path else load, shelf, is_file=bool(path))
        for load, path in zip(inputs.loaders, inputs.paths, strict=True)
    ]


def _without_hot_pixels(
    images: list[StoredImage], found: list[Detections], inputs: Inputs, options: Options
) -> tuple[Inputs, list[StoredImage], list[Detections]] | None:
    """Mask the hot pixels of each chip on which they are rife, and detect the sources again.

    The masks are kept only if the exposures then prove to be dithered, so that no star is in them.
    """
    loaders = list(inputs.loaders)
    samples = []
    n_masked = 0
    for chip in np.unique(inputs.chip_of):
        members = np.flatnonzero(inputs.chip_of == chip).tolist()
        if are_rife([found[k] for k in members]):
            # A regular sample could fall on one point of a cycle of dithers.
            samples.append(np.random.default_rng(0).permutation(members)[:_MOST_FOR_DARK])
            hot = persistent_spikes([images[k] for k in samples[-1]])
            n_masked += len(hot)
            for k in members:
                loaders[k] = partial(read_without, loaders[k], hot)
    if not n_masked:
        return None
    note = f"{n_masked} hot pixels, which most exposures share, were masked"
    inputs = replace(inputs, loaders=loaders, notes=(note,))
    images = _stored(inputs, options)
    found = detect_all(images, inputs, [None] * len(images), [None] * len(images), options)
    try:
        transforms = _match(found, inputs).transforms
    except InputError:
        return None  # The masks have taken the stars, so the exposures are not dithered.
    if all(_are_dithered([transforms[k] for k in sample]) for sample in samples):
        return inputs, images, found
    return None


def _are_dithered(transforms: list[FrameTransform | None]) -> bool:
    """Tell whether no pointing has much over half of some exposures."""
    if not (frames := [transform for transform in transforms if transform]):
        return False
    places = np.array([frame(*np.divide(frame.geometry.shape[::-1], 2)) for frame in frames])
    shifts = np.linalg.norm(places[:, None] - places, axis=-1)
    return bool(np.mean(shifts < _LEAST_DITHER, axis=1).max() <= 0.6)


def _needed_radius(
    start: Start, members: list[int], real: Bools, fwhm: float
) -> tuple[float, list[Ints]]:
    """Give the radius of a table that holds the stars' tails, and the broadest exposure's stars.

    ``members`` are the images that share an ePSF. It also gives the matched entries that are only
    knots of the tails.
    """
    entries = {k: start.matching.star[k] for k in members}
    stars = {k: start.found[k].sources.rows(real[entries[k]]) for k in members}
    by_width = sorted(members, key=lambda k: np.nan_to_num(typical_fwhm(stars[k])[1]))
    typical = by_width[len(members) // 2]
    bright = stars[typical].rows(~stars[typical].saturated)
    bright = bright.rows(np.argsort(-bright.flux)[:50])
    radius = default_radius(fwhm, start.options.method)
    knots = []
    if (tail := measure_tail(start.images[typical](), bright.x, bright.y, radius)) is not None:
        radius = tail_radius(tail)
        for k, own in stars.items():
            knots.append(entries[k][real[entries[k]]][on_tails(tail, own.x, own.y, own.flux)])
    # An exposure's own halo makes up for a table that is somewhat too small for it.
    broadest = min(typical_fwhm(stars[by_width[-1]])[1] / 1.2, 2 * fwhm)
    if start.options.per_exposure is not False and broadest > fwhm:
        radius = max(radius, default_radius(broadest, start.options.method))
    return radius, knots


def _with_pixel_lists(images: Sequence[StoredImage], inputs: Inputs, options: Options) -> Inputs:
    """Convert the lists of sky positions to pixels, through the WCS of each one's image."""
    calls = {k: (images[k], stars) for k, stars in enumerate(inputs.lists) if stars.sky is not None}
    if not calls:
        return inputs
    lists = list(inputs.lists)
    placed = map_exposures(_in_pixels, [*calls.values()], options, "placing the listed stars")
    if not any(is_covered for _, is_covered in placed):
        raise InputError("the WCS of the images puts none of the stars of catalogs on any of them")
    for k, (stars, _) in zip(calls, placed, strict=True):
        lists[k] = stars
    return replace(inputs, lists=lists)


def _in_pixels(read: StoredImage, stars: UserList) -> tuple[UserList, bool]:
    """Place a list on an image, and tell whether any star falls on it."""
    assert stars.sky is not None
    image = read()
    with READING:
        x, y = stars.sky.in_pixels(image)
    if doubt := stars.sky.mismatch(image, x, y, _CHECK_FWHM):
        raise InputError(f"{image.name}: {doubt}")
    return UserList(x, y, stars.ids, stars.color), bool(on_image(x, y, image.data.shape).any())


def _listed_positions(
    images: Sequence[StoredImage], inputs: Inputs, options: Options
) -> list[Positions | None]:
    """The user's stars in each image. One list for all is carried over by the stars found."""
    if len(inputs.lists) == len(images):
        return [(stars.x, stars.y) for stars in inputs.lists]
    unlisted: list[Any] = [None] * len(images)
    if not inputs.lists:
        return unlisted
    found = detect_all(images, inputs, unlisted, unlisted, options)
    transforms = _match(found, inputs).transforms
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


def _match(found: Sequence[Detections], inputs: Inputs) -> Matching:
    sources = [each.sources for each in found]
    most = max(len(s.x) for s in sources)
    stellar = max(int(np.sum(~s.thin)) for s in sources)
    if not most:
        raise _too_few(
            found,
            "no stars were found in {}: if there are any, they are too faint to reach a S/N of 5",
        )
    if stellar < FEWEST_STARS <= most:
        raise _too_few(found, f"the {most} sources found in {{}} are too narrow for stars")
    if stellar < FEWEST_STARS:
        raise _too_few(found, f"only {stellar} star(s) in {{}} reach a S/N of 5")
    # Other exposures would match either image of a doubled one's stars.
    doubled = {} if inputs.lists[1:] else doubled_exposures(found)
    for k in doubled:
        sources[k] = sources[k]._replace(x=np.full(len(sources[k].x), np.nan))
    matching = match_exposures(
        [StarList(s.x, s.y, s.flux, ~s.thin) for s in sources],
        [each.geometry for each in found],
        [each.name for each in found],
        fwhm=float(np.median([each.fwhm for each in found])),
        **inputs.layout,
    )
    reasons = {
        k: f"it shows each star twice, {np.hypot(*offset):.1f} px apart (did the telescope jump?)"
        for k, offset in doubled.items()
    }
    return replace(matching, left_out=matching.left_out | reasons)


def _check_kept(
    found: Sequence[Detections], matching: Matching, inputs: Inputs, kept: list[int]
) -> None:
    """Every ePSF needs images, and those must be of one detector."""
    first = {inputs.chip_of[k]: k for k in reversed(kept)}
    for chip, number in enumerate(inputs.chips):
        if chip not in first:
            raise InputError(
                f"chip {number} has no place in the mosaic: neither common stars nor a WCS tie it "
                "to the others; leave it out of chips, or build each on its own with build_chips"
            )
    for kind in range(inputs.chip_of.max() * len(inputs.filters) + len(inputs.filters)):
        if kind not in inputs.kinds[kept]:
            chip, band = divmod(kind, len(inputs.filters))
            where = f" on chip {inputs.chips[chip]}" if inputs.chips else ""
            raise InputError(
                f"no exposure in filter {inputs.filters[band]}{where} shares stars with the others"
            )
    scales = np.array([t.scale if t else np.nan for t in matching.transforms])
    for k in kept:
        lead = first[inputs.chip_of[k]]
        ratio, shapes = (
            scales[k] / scales[lead],
            (found[k].geometry.shape, found[lead].geometry.shape),
        )
        if shapes[0] != shapes[1] and not 1 / SAME_SCALE < ratio < SAME_SCALE:
            raise InputError(
                f"{found[k].name} has shape {shapes[0]} and pixels {ratio:.2g} times as large as "
                f"those of {found[lead].name}: one ePSF cannot serve two detectors or binnings"
            )


def _field_fwhm(
    found: Sequence[Detections], matching: Matching, real: Bools, images: Ints
) -> tuple[float, float]:
    """The minor and major FWHM of the stars in some images."""
    if real.sum() < FEWEST_STARS:
        raise _too_few(
            found, f"only {real.sum()} of the {len(real)} sources in {{}} recur as stars do"
        )
    matched = [found[k].sources.rows(real[matching.star[k]]) for k in images]
    fwhm = typical_fwhm(Centroids(*map(np.concatenate, zip(*matched, strict=True))))
    if np.isnan(fwhm[0]):
        name = found[images[0]].name
        raise InputError(f"every source in {name} is saturated or too narrow for a star")
    return fwhm

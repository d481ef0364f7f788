"""Which stars can tell the ePSF's shape (the paper's section 4.1).

Every cut is on a star's mean over the exposures or on its fit to the ePSF, never on its raw
shape in one exposure, so that no pixel phase is favoured.
"""

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.names import name_exposures
from epsfastrom._utils.robust import robust_rms, robust_weight
from epsfastrom.epsf.phases import PhaseCoverage
from epsfastrom.exceptions import InputError
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.scene import Scene

FEWEST_STARS = 3
"""A linear transformation needs as many."""

GOOD_SNR = 25.0
LOWEST_SNR = 10.0
"""Stars between the two are taken only until there are enough."""

MOST_CROWDING = 0.2
"""The neighbours' light in the aperture, as a fraction of the star's flux, of an isolated star."""

# Three times the paper's minimum for a good ePSF.
_ENOUGH_STARS = 300
# More star images than this add time but no accuracy, if the stars are enough to cover the chip.
_MOST_IMAGES, _STARS_TO_COVER = 150_000, 1500
# Fewer would reserve under four stars, which can show nothing.
_FEWEST_TO_RESERVE = 24
# So many of the brightest sources are mostly stars, even in a field of galaxies.
_LOCUS_STARS = 15
# Lost charge and hidden neighbours can lower the cores of real faint stars by this fraction.
_NEGLIGIBLE_BROADENING = 0.03


def select_stars(scene: Scene, coverage: PhaseCoverage | None = None) -> Ints:
    """Give the ids of the well-exposed, unsaturated, isolated, constant stars that look alike."""
    return np.unique(np.concatenate([_select(chip, coverage) for chip in scene.chips()]))


def _select(scene: Scene, coverage: PhaseCoverage | None) -> Ints:
    fits = scene.observations
    catalog = scene.stars
    spoilt = fits.has(StarFlag.SATURATED | StarFlag.EDGE)
    rows = fits.used & ~spoilt & ~np.isin(fits.image, scene.unmodelled)
    flux = scene.star_mean(scene.expected[2], rows)
    snr = flux / scene.star_mean(fits.flux_err, rows)
    faults = {
        "are saturated or at the edge": scene.star_mean(spoilt, np.isfinite(fits.x)) >= 0.5,
        f"are too faint, with a S/N below {LOWEST_SNR:g}": ~(flux > 0),
        "are crowded": _too_crowded(scene.star_mean(fits.neighbor_light, rows), flux, snr),
        "are wider than stars": catalog.has(StarFlag.EXTENDED),
        "move or vary": catalog.scattered | catalog.has(StarFlag.VARIABLE),
    }
    stars = np.flatnonzero(~np.any([*faults.values()], axis=0) & ~catalog.has(StarFlag.FORCED))

    # A faint star's phase is as good as a bright one's, so for uniformity all count.
    enough = len(catalog) if coverage and len(coverage.waves) else _ENOUGH_STARS
    # Counted by S/N but chosen by flux, since a star's errors depend on its phase.
    count = max(np.sum(snr[stars] > GOOD_SNR), min(np.sum(snr[stars] > LOWEST_SNR), enough))
    most = max(_STARS_TO_COVER, _MOST_IMAGES * len(catalog) // max(len(fits), 1))
    stars = stars[np.argsort(-flux[stars], kind="stable")[: min(count, most)]]

    # Unresolved companions and galaxies show as a broad core or a high chi-square.
    sharpness = scene.star_mean(_relative_sharpness(scene, rows & np.isin(fits.star, stars)), rows)
    total_snr = snr * np.sqrt(catalog.n_used)
    stars = stars[~_below_stellar_locus(sharpness[stars], flux[stars], total_snr[stars])]
    misfit = np.cbrt(scene.star_mean(fits.reduced_chi2, rows))
    # The ePSF's error raises the chi-square with the flux, so a star's peers are of like flux.
    kept = []
    for peers in np.array_split(stars, int(np.clip(len(stars) // 20, 1, 8))):
        chi2 = _deviation(sharpness[peers]) ** 2 + np.maximum(_deviation(misfit[peers]), 0) ** 2
        kept.append(peers[robust_weight(chi2) > 0.5])
    if len(stars := np.concatenate(kept)) < FEWEST_STARS:
        counts = {
            cause: np.sum(snr <= LOWEST_SNR if "faint" in cause else fault)
            for cause, fault in faults.items()
        }
        causes = "; ".join(f"{n} {cause}" for cause, n in counts.items() if n)
        named = name_exposures(scene.exposures.values())
        raise InputError(
            f"only {len(stars)} of the {len(catalog)} stars in {named} can show the ePSF, and "
            f"{FEWEST_STARS} are needed: {causes or 'the rest cannot be fitted'}"
        )
    return catalog.id[stars]


def _too_crowded(neighbor_light: Floats, flux: Floats, snr: Floats) -> Bools:
    """Neighbours are subtracted, so where isolated stars are few, the least crowded serve."""
    crowding = neighbor_light / np.where(flux > 0, flux, np.nan)
    ranked = np.sort(crowding[snr > GOOD_SNR])
    ranked = np.append(ranked[: min(_ENOUGH_STARS, len(ranked) * 2 // 3)], 0)
    return crowding > np.clip(np.nanmax(ranked), MOST_CROWDING, 1)


def _relative_sharpness(scene: Scene, typical: Bools) -> Floats:
    """Take off each exposure's median over some rows, since its seeing is no star's own."""
    sharpness = scene.observations.sharpness.copy()
    for own in map(scene.rows, scene.exposures):
        if np.isfinite(values := sharpness[own][typical[own]]).any():
            sharpness[own] -= np.nanmedian(values)
    return sharpness


def _below_stellar_locus(sharpness: Floats, flux: Floats, snr: Floats) -> Bools:
    """Find the faint sources that are broader than the bright ones, even if they are the majority.

    Nothing is sharper than a star, so the noise is taken from above the locus. The bright sources
    show how much the stars differ over the field.
    """
    if np.count_nonzero(np.isfinite(sharpness)) < 2 * _LOCUS_STARS:
        return np.zeros(len(snr), bool)
    # Among like fluxes, the highest would be those of the sharpest stars.
    is_bright = flux > 0.7 * np.sort(flux)[-max(_LOCUS_STARS, len(flux) // 10)]
    offset = sharpness - np.nanmedian(sharpness[is_bright])
    noise = robust_rms((offset * snr)[offset > 0]) / snr
    scatter = np.fmax(robust_rms(offset[is_bright]), noise)
    is_broad = offset < -3 * scatter

    # Small galaxies pass that cut one by one, but lower the median where they are the majority.
    by_flux = np.argsort(-flux, kind="stable")
    by_flux = by_flux[~is_bright[by_flux] & np.isfinite(offset[by_flux])]
    for peers in np.array_split(by_flux, int(np.clip(len(by_flux) // _LOCUS_STARS, 1, 10))):
        passed = peers[~is_broad[peers]]
        if len(passed) > 2:
            doubt = 1.25 * np.median(scatter[passed]) / np.sqrt(len(passed))
            if np.median(offset[passed]) < -max(3 * doubt, _NEGLIGIBLE_BROADENING):
                is_broad[peers] = True
    return ~is_bright & is_broad


def _deviation(values: Floats) -> Floats:
    """From the median, in units of the scatter; 0 where that cannot be judged."""
    if np.count_nonzero(np.isfinite(values)) < 8:
        return np.zeros(len(values))
    offset = values - np.nanmedian(values)
    return np.nan_to_num(offset / max(robust_rms(offset), 1e-3))


def reserve_stars(scene: Scene, selected: Ints) -> Ints:
    """Give the ids of one star in six through the range of flux, to test the ePSF on."""
    if len(selected) < _FEWEST_TO_RESERVE:
        return selected[:0]
    return scene.stars.id[np.argsort(-scene.stars.brightness, kind="stable")[3::6]]

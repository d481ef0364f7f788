"""Which stars can tell the ePSF's shape (the paper's section 4.1).

Every cut is on a star's mean over the exposures or on its fit to the ePSF, never on its raw
shape in one exposure, so that no pixel phase is favoured.
"""

from dataclasses import dataclass

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.robust import robust_rms
from epsfastrom.building.field import Field, State
from epsfastrom.building.survey import FEWEST_STARS, name_exposures
from epsfastrom.exceptions import InputError
from epsfastrom.measuring.flags import StarFlag

GOOD_SNR = 25.0
LOWEST_SNR = 10.0
"""Stars between the two are taken only until there are enough."""

MOST_CROWDING = 0.2
"""The neighbours' light in the aperture, as a fraction of the star's flux."""

_ENOUGH_STARS = 300
# More star images than this add time but no accuracy, if the stars are enough to cover the chip.
_MOST_IMAGES = 150_000
_STARS_TO_COVER = 1500
_FEWEST_TO_RESERVE = 24
_CLIP = 3.0


@dataclass(frozen=True)
class Selection:
    """Flags for each star."""

    selected: Bools
    reserved: Bools
    """Kept out of the ePSF until it has been checked on them."""

    @property
    def training(self) -> Bools:
        """The selected stars that are not reserved."""
        return self.selected & ~self.reserved

    def released(self) -> "Selection":
        """With the reserved stars let in."""
        return Selection(self.selected, np.zeros_like(self.reserved))


def select_stars(field: Field, state: State, enough: int) -> Bools:
    """The well-exposed, unsaturated, isolated, constant stars that look like the others."""
    fits, means = state.fits, state.means
    spoilt = state.flags & (StarFlag.SATURATED | StarFlag.EDGE) != 0
    rows = means.used & ~spoilt
    flux = field.star_mean(means.flux_mean, rows)
    crowding = field.star_mean(fits["removed"], rows) / flux
    candidates = (flux > 0) & (crowding < MOST_CROWDING) & ~means.moving & ~means.variable
    candidates &= field.star_mean(spoilt, np.isfinite(fits["x"])) < 0.5

    # Counted by S/N but chosen by flux, since a star's errors depend on its phase.
    snr = (flux / field.star_mean(fits["flux_err"], rows))[candidates]
    count = max(np.sum(snr > GOOD_SNR), min(np.sum(snr > LOWEST_SNR), enough))
    most = max(_STARS_TO_COVER, _MOST_IMAGES * field.n_stars // len(field.star))
    stars = np.flatnonzero(candidates)
    stars = stars[np.argsort(-flux[stars], kind="stable")[: min(count, most)]]

    # Unresolved companions and galaxies show as a broad core or a high chi-square.
    sharpness = field.star_mean(fits["sharpness"], rows)
    misfit = np.cbrt(field.star_mean(fits["reduced_chi2"], rows))
    selected = np.zeros(field.n_stars, bool)
    for peers in np.array_split(stars, int(np.clip(len(stars) // 60, 1, 8))):
        odd = (np.abs(_deviation(sharpness[peers])) > _CLIP + 0.5) | (
            _deviation(misfit[peers]) > _CLIP
        )
        selected[peers[~odd]] = True
    return selected


def _deviation(values: Floats) -> Floats:
    """From the median, in units of the scatter; 0 where that cannot be judged."""
    if np.count_nonzero(np.isfinite(values)) < 8:
        return np.zeros(len(values))
    offset = values - np.nanmedian(values)
    return np.nan_to_num(offset / max(robust_rms(offset), 1e-3))


def first_selection(field: Field, state: State, *, reserve: bool) -> Selection:
    """Select, and reserve one star in six through the range of flux if enough can be spared."""
    selection = reselect(field, state, Selection(*np.zeros((2, field.n_stars), bool)))
    if reserve and selection.selected.sum() >= _FEWEST_TO_RESERVE:
        flux = np.nan_to_num(field.star_mean(state.means.flux_mean, state.means.used))
        selection.reserved[np.argsort(-flux, kind="stable")[3::6]] = True
    return selection


def reselect(
    field: Field, state: State, selection: Selection, *, by_uniformity: bool = False
) -> Selection:
    """Select afresh; the same stars stay reserved.

    A faint star's phase is as good as a bright one's, so for uniformity all count.
    """
    selected = select_stars(field, state, field.n_stars if by_uniformity else _ENOUGH_STARS)
    if selected.sum() < FEWEST_STARS:
        raise InputError(
            f"only {selected.sum()} of the {field.n_stars} stars in "
            f"{name_exposures(field.surveys)} are isolated, unsaturated and above a S/N of "
            f"{LOWEST_SNR:g}; at least {FEWEST_STARS} are needed"
        )
    return Selection(selected, selection.reserved)

"""A width for each bright star, which stands in for its colour where no colours are known.

The widths are taken to be Gaussian about the ePSF's, with a variance that the stars show. A star
gets the mean of its posterior. The term itself is fitted to, and tested on, what a star's other
exposures predict for each one, so that noise cannot ask for it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.robust import robust_weight
from epsfastrom.epsf.least_squares.term_equations import Linearized
from epsfastrom.model.terms import WIDTH
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Stars

# An ePSF of this FWHM in pixels is well sampled. A wrong width then moves no star, and a free one
# would only take up the light of hidden neighbours.
_WELL_SAMPLED = 2.0

# Widths that scatter by less than this fraction move no star by a thousandth of a pixel. A long
# series shows such a scatter in any field, from hidden neighbours and the ePSF's own error.
_HARMLESS = 0.005

_N_STEPS = 30


def widths_can_help(scene: Scene) -> bool:
    """Tell whether the stars are undersampled, and are seen in several exposures."""
    n_used = scene.stars.n_used[np.unique(scene.observations.star)]
    return scene.typical_psf.fwhm < _WELL_SAMPLED and bool(np.median(n_used) > 2)


def measure_widths(
    stars: Stars, probes: Sequence[tuple[Linearized, Floats, Floats]]
) -> tuple[Stars, list[Floats]]:
    """Give the stars their widths, and give each sampling the width from the other exposures.

    Each probe has the samplings of one ePSF, their light less the plain ePSF, and the light that a
    unit of width would add.
    """
    parts = [_pulls(*probe) for probe in probes]
    star = np.concatenate([probe[0].samplings.star for probe in probes])
    pull, information = np.hstack(parts)
    whole_pull = np.bincount(star, pull, len(stars)).astype(float)
    whole_information = np.bincount(star, information, len(stars)).astype(float)
    seen = whole_information > 0
    variance = _variance(whole_pull[seen], whole_information[seen])

    splits = np.cumsum([part.shape[1] for part in parts])[:-1]
    if variance < _HARMLESS**2:
        return stars.without_color_indices(), np.split(np.full(len(star), np.nan), splits)

    others = (whole_pull[star] - pull) / (whole_information[star] - information + 1 / variance)
    precision = whole_information + 1 / variance
    measured = replace(
        stars,
        color_index=np.where(seen, whole_pull / precision, np.nan),
        color_err=np.where(seen, precision**-0.5, np.nan),
        color_name=WIDTH,
    )
    return measured, np.split(others, splits)


def _pulls(stars: Linearized, light: Floats, dilation: Floats) -> Floats:
    """Give each sampling's width times its inverse variance, and that inverse variance.

    What goes with the brightness of a star, or smoothly with its place, is left to other terms.
    """
    shape = stars.unabsorbed(dilation)
    pull = np.sum(stars.weight * shape * stars.unabsorbed(light), axis=(1, 2))
    information = np.sum(stars.weight * shape**2, axis=(1, 2))
    s = stars.samplings
    flux = s.flux / np.median(s.flux)
    u, v = ((each - each.mean()) / max(each.std(), 1) for each in (s.x, s.y))
    trends = np.column_stack([np.ones(len(s)), u, v, u * u, u * v, v * v, flux, 1 / flux])
    amplitudes = np.linalg.lstsq(trends.T @ (trends * information[:, None]), trends.T @ pull)[0]
    return np.array([pull - information * (trends @ amplitudes), information])


def _variance(pull: Floats, information: Floats) -> float:
    """Give the most likely variance of the true widths, by Fisher scoring without the outliers."""
    squares = (pull / information) ** 2
    least = 0.01 / information.max()
    variance = float(np.median(squares))
    for _ in range(_N_STEPS):
        total = variance + 1 / information
        weight = robust_weight(squares / total) / total**2
        variance = max(float(np.average(squares - 1 / information, weights=weight)), least)
    return variance

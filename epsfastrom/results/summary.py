"""What the catalogue says of each star, from all of its measurements."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.fitting.variability import dim_rows, errors_of_changes
from epsfastrom.results.columns import quality_columns
from epsfastrom.scene.errors import catalog_errors, measurement_errors
from epsfastrom.scene.flags import OF_THE_STAR, StarFlag
from epsfastrom.scene.observations import LOWEST_SNR
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Reason


class Summary(NamedTuple):
    """A row per star.

    Attributes
    ----------
    flux, snr : ndarray
        Shape (stars, filters), with NaN where a filter has not measured the star.
    errors : ndarray
        Shape (stars, 2 + filters), for x, y and the fluxes.
    quality : dict
        The columns ``snr``, ``sharpness`` and ``crowding``.
    """

    flux: Floats
    snr: Floats
    errors: Floats
    flags: Ints
    quality: dict[str, Floats]


def summarize(scene: Scene) -> Summary:
    """Combine each star's measurements. A filter that does not show it has no say in its shape."""
    rows = scene.observations
    measured = np.isfinite(scene.stars.mean_err[:, 2:])
    flux = np.where(measured, scene.stars.flux, np.nan)
    errors = catalog_errors(scene)
    errors[:, 2:][~measured] = np.nan
    snr = flux / errors[:, 2:]
    # The error of a variable star's mean follows its changes, and says nothing of its detection.
    band = scene.by_row(lambda exposure: exposure.band)
    varies = scene.stars.has(StarFlag.VARIABLE)[rows.star]
    if (own := varies & rows.used).any():
        best = rows.flux[own] / measurement_errors(scene)[2, own]
        np.fmax.at(snr, (rows.star[own], band[own]), best)
    shows = snr > LOWEST_SNR
    shows |= ~shows.any(axis=1, keepdims=True)
    # Nor has an exposure in which a variable star is dark.
    is_dark = (varies & rows.has(StarFlag.LOW_SNR)) | dim_rows(scene)
    is_dark &= (scene.star_mean(is_dark, rows.used) < 1)[rows.star]
    counts = shows[rows.star, band] & ~is_dark
    quality = {
        name: scene.star_mean(values, counts & rows.used & np.isfinite(values))
        for name, values in quality_columns(scene, rows).items()
    }
    quality["snr"] = snr[:, 0].copy()
    return Summary(flux, snr, errors, _flags(scene, counts, snr), quality)


def _flags(scene: Scene, counts: Bools, snr: Floats) -> Ints:
    """Give a star its own flags, and those of at least half of the measurements that count."""
    rows = scene.observations
    counts = counts & (np.isfinite(rows.x) | (scene.stars.n_used == 0)[rows.star])
    faint = np.sqrt(np.nansum(snr**2, axis=1)) < LOWEST_SNR
    flags = scene.stars.flags & OF_THE_STAR | faint * np.int32(StarFlag.LOW_SNR)
    seen = np.bitwise_or.reduce(rows.flags[counts]) & ~np.int32(StarFlag.FORCED | StarFlag.LOW_SNR)
    for flag in StarFlag(int(seen)):
        flags |= (scene.star_mean(rows.has(flag), counts) >= 0.5) * np.int32(flag)
    return flags


def variability(scene: Scene, throughputs: Floats, errors: Floats) -> Floats:
    """Give the rms of each star's fluxes about their mean, in units of their ``errors``.

    Rows at the edge are left out, and a poor fit's residuals join its error. The largest term
    counts only as much as the second largest, so that one cosmic ray makes no star look variable.
    A star with fewer than two rows left gets 0.
    """
    rows = scene.observations
    poor = rows.has(StarFlag.POOR_FIT | StarFlag.SATURATED)
    with_misfit = np.fmax(errors, errors_of_changes(scene))
    errors = np.where(rows.has(StarFlag.POOR_FIT), with_misfit, errors)
    index = np.flatnonzero((errors > 0) & (rows.used | ~poor) & ~rows.has(StarFlag.EDGE))
    expected = scene.expected[2] * throughputs / scene.throughputs
    square = ((rows.flux - expected) / errors)[index] ** 2
    count = scene.by_star_and_filter(index).count.reshape(scene.stars.flux.shape)
    freedom = np.maximum(count - 1, 0).sum(axis=1)
    groups = scene.by_star(index)
    chi2 = groups.sum(square)
    chi2 -= (groups.highest(square) - groups.second_highest(square)) * (freedom > 1)
    return np.sqrt(np.maximum(chi2, 0) / np.maximum(freedom, 1)) * (freedom > 0)


def as_reported(scene: Scene, *, only_listed: bool = False) -> tuple[Scene, int]:
    """Put the catalogue's stars first, brightest first, and count them.

    Only their observations are kept, in the same order within each exposure.
    """
    stars = scene.stars
    reported = (stars.reason == Reason.NONE) & (stars.listed | (not only_listed))
    scene = scene.reordered(np.lexsort((-stars.flux[:, 0], ~reported)))
    rows = scene.observations
    order = np.lexsort((rows.star, rows.image))
    count = int(reported.sum())
    return replace(scene, observations=rows[order[rows.star[order] < count]]), count

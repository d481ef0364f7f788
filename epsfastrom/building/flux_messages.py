"""The warnings and notes of a build about its fluxes and light curves."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.names import name_exposures, span
from epsfastrom.building.loop import Build
from epsfastrom.model import EPSFGrid
from epsfastrom.model.conventions import convention_values
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.throughput import ThroughputMap

# The share of light in a flux may vary by this fraction over the chip, since flat fields differ by
# as much.
_EVEN_LIGHT = 0.02

# A smaller change of the throughput would be printed as 0.0 %.
_LEAST_TOLD = 5e-4

# Variable stars that lie anywhere line up so well in fewer than this share of builds.
_CHANCE_OF_A_STRIPE = 1e-4


def flux_warnings(build: Build) -> Iterator[str]:
    """Yield the reasons to doubt the light curves."""
    yield from _about_thick_cloud(build)
    stars = build.scene.stars
    varies = stars.has(StarFlag.VARIABLE)
    for axis, places in (("y", stars.y), ("x", stars.x)):
        band = crowded_band(places, varies, 2 * build.scene.typical_psf.fwhm)
        if band.any():
            yield (
                f"{band.sum()} of the {varies.sum()} variable stars lie between {axis} = "
                f"{places[band].min():.0f} and {places[band].max():.0f}, so a stripe of the "
                "detector probably causes their changes; look at the residual images there"
            )


def crowded_band(places: Floats, marked: Bools, width: float) -> Bools:
    """Find the marked stars in the band of this width that holds too many to be a chance."""
    if not marked.any():
        return marked
    own = np.sort(places[marked])
    everyone = np.sort(places)
    # Each band starts at a marked star, which therefore does not count.
    n_marked, n_stars = (
        np.searchsorted(each, own + width, "right") - np.searchsorted(each, own) - 1
        for each in (own, everyone)
    )
    chance = own.size * scipy.special.bdtrc(n_marked - 1, n_stars, np.mean(marked))
    start = own[np.argmin(chance)]
    is_inside = (places >= start) & (places <= start + width)
    return marked & is_inside & (chance.min() < _CHANCE_OF_A_STRIPE)


def _throughput_maps(build: Build) -> dict[int, ThroughputMap]:
    exposures = build.scene.exposures.items()
    return {k: each.throughput_map for k, each in exposures if each.throughput_map}


def _about_thick_cloud(build: Build) -> Iterator[str]:
    clouds = {k: each.cloud_rms for k, each in _throughput_maps(build).items()}
    if thick := [k for k, rms in clouds.items() if rms > _EVEN_LIGHT]:
        yield (
            f"{name_exposures(build.start.found[k] for k in thick)}: the transparency changes over "
            f"the image by up to {100 * max(clouds.values()):.0f} % rms (patchy cloud?); the light "
            "curves are corrected for that, but the mean fluxes keep what all the exposures share"
        )


def throughput_notes(build: Build) -> Iterator[str]:
    """Say what the fluxes have been corrected for, beside each exposure's throughput."""
    maps = _throughput_maps(build).values()
    if any(each.has_pixel_area for each in maps):
        yield "the stars show the pixel areas of the distortion, and the fluxes are free of them"
    if (flat := max((each.flat_rms for each in maps), default=0)) >= _LEAST_TOLD:
        yield (
            f"the stars show an error of the flat field of {100 * flat:.1f} % rms, which the "
            "fluxes are corrected for; only exposures that are turned can show a tilt of it"
        )
    clouds = [each.cloud_rms for each in maps]
    if max(clouds, default=0) >= _LEAST_TOLD:
        yield (
            f"each exposure's throughput changes over its image by "
            f"{span([100 * rms for rms in clouds], '.1f')} % rms (from cloud, airmass or focus), "
            "which the fluxes are corrected for"
        )


def light_notes(epsfs: Sequence[EPSFGrid]) -> Iterator[str]:
    """Say how much light the fluxes omit: over the chip, and in all if the wings are known."""
    sums = [epsf._total_fluxes() for epsf in epsfs if _is_5x5(epsf)]
    change = max((np.ptp(each) / each.mean() for each in sums), default=0)
    if change > _EVEN_LIGHT:
        yield (
            f"the share of a star's light that its flux holds changes by {100 * change:.0f} % over "
            "the chip, which flux_err does not include; to compare stars far apart, multiply each "
            "flux by the ePSF's total_flux(x, y), or use magnitudes"
        )
    metas = [epsf.meta for epsf in epsfs if {"total_flux", "wings_radius"} <= set(epsf.meta)]
    if not metas:
        return
    totals = [meta["total_flux"] for meta in metas]
    radii = [meta["wings_radius"] for meta in metas]
    yield (
        f"the fluxes hold {span([100 / total for total in totals], '.1f')} % of the light within "
        f"{span(radii, 'g')} px; for all of it multiply them by {span(totals, '.3f')}, the "
        'ePSF\'s meta["total_flux"], which magnitudes already include'
    )


def _is_5x5(epsf: EPSFGrid) -> bool:
    """Tell from its values whether the 5x5 sum is 1, as any table may have the default label."""
    sums = convention_values(epsf.data, epsf.oversampling, np.eye(2) / 2)[..., 0]
    return np.allclose(sums, 1, atol=_EVEN_LIGHT / 4)

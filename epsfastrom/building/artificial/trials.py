"""The public call: add stars, search, and see which come back."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import QTable, Table

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.threads import single_threaded_blas, thread_count
from epsfastrom.building.artificial import placing
from epsfastrom.building.artificial.adding import with_stars
from epsfastrom.building.artificial.completeness import Completeness, flux_values
from epsfastrom.building.artificial.recovering import match_radius, recovered_rows
from epsfastrom.building.artificial.reopening import with_images
from epsfastrom.building.measuring import measure_finally
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.finding.columns import as_table, starting_positions
from epsfastrom.finding.search import deepen
from epsfastrom.fitting.averaging import average
from epsfastrom.fitting.exposure_fit import measure_stars
from epsfastrom.fitting.joint_fit import QUICK
from epsfastrom.results.columns import QUALITY_COLUMNS, package_version, with_unit
from epsfastrom.results.from_tables import flux_names, scene_from_tables
from epsfastrom.results.originals import originals
from epsfastrom.results.result import BuildResult
from epsfastrom.results.summary import as_reported, summarize
from epsfastrom.scene.colors import filter_pairs, flux_colors, with_filter_colors
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Stars

__all__ = ["measure_completeness"]

_MOST_STARS = 10_000_000

# The default flux range starts at this multiple of the faintest stars' errors. That is well under
# the search's threshold, also where their own photons make up much of those errors.
_FAINTEST = 1


def measure_completeness(
    result: BuildResult,
    images: Any,
    stars: int | Table = 1000,
    *,
    flux_range: tuple[float, float] | None = None,
    seed: int = 0,
    chip: int | None = None,
    mask: Any = None,
    error: Any = None,
    n_threads: int | None = None,
) -> Completeness:
    """Add artificial stars to the exposures of a build, and see how many its search recovers.

    They are drawn through each exposure's frame and ePSF, with wings and photon noise, in as many
    rounds as keep them from crowding each other. The search then goes on from the result's
    catalogue, with its ePSFs and frames held. See :ref:`artificial-stars`.

    Parameters
    ----------
    result : `~epsfastrom.BuildResult`
        The result of a build, a mosaic or `~epsfastrom.measure_exposures` that searched for its
        own stars.
    images : sequence
        The exposures, as that call was given them. They are not changed.
    stars : int or `~astropy.table.Table`, optional
        How many to add, evenly over the field and in the logarithm of the flux, with the
        catalogue's median colours. Or the stars themselves, with the catalogue's columns ``x``,
        ``y``, ``flux`` and, if wanted, that of each further filter.
    flux_range : (float, float), optional
        For a number of stars. By default, from below the detection limit to the brightest stars
        that are not saturated.
    seed : int, optional
        Equal seeds give equal stars, noise and outcomes.
    chip, mask, error
        As in the build. Its gain, read noise and saturation are taken from the result.
    n_threads : int, optional
        By default, the cores available. The outcome does not depend on it.

    Returns
    -------
    completeness : `~epsfastrom.building.Completeness`
        Print it for a table, or give it to `~epsfastrom.diagnostics.plot_completeness`.

    Examples
    --------
    >>> from epsfastrom import measure_completeness, measure_exposures
    >>> from epsfastrom.datasets import simulate_exposures
    >>> sim = simulate_exposures(shape=(150, 150), dithers="2x2")
    >>> result = measure_exposures(sim.true_epsf(), sim.images, gain=7, read_noise=5)
    >>> found = measure_completeness(result, sim.images, 80, flux_range=(1, 1000))
    >>> faint, _, bright = found.table([1, 3, 50, 1000])["completeness"]
    >>> print(f"{faint:.1f} of the faintest, {bright:.2f} of the brightest")  # doctest: +FLOAT_CMP
    0.0 of the faintest, 0.97 of the brightest
    """
    _check_searched(result)
    seed = check_integer("seed", seed, low=0)
    rng = np.random.default_rng(seed)
    before = scene_from_tables(result).stars
    places, flux = _chosen_stars(result, before, stars, flux_range, rng)
    read = originals(result, images, chip, mask, error)
    with single_threaded_blas():
        scene = with_images(result, read, thread_count(n_threads))
        room = placing.room_needed(scene, flux)
        if places is None:
            places, rounds = placing.scatter(scene, room, rng)
        else:
            _check_covered(scene, places)
            rounds = placing.deal(scene, places, room)
        added = Stars.new(places[0], places[1], flux)
        filters = list(result.filter_epsfs)
        if pair := filter_pairs(filters).get(scene.stars.color_name):
            added = replace(added, color_index=flux_colors(added, *pair))
        found = Stars.new(np.nan * added.x, np.nan * added.y, np.nan * flux)
        cuts: dict[str, Any] = {"flags": found.flags}
        cuts |= {name: np.full(len(added), np.nan) for name in QUALITY_COLUMNS}
        for number in np.unique(rounds).tolist():
            members = np.flatnonzero(rounds == number)
            after, quality = _search(with_stars(scene, added[members], (seed, number)), filters)
            rows = recovered_rows(added[members], _radii(scene, added[members]), before, after)
            members = members[rows >= 0]
            rows = rows[rows >= 0]
            for name in ("x", "y", "flux"):
                getattr(found, name)[members] = getattr(after, name)[rows]
            for name, values in quality.items():
                cuts[name][members] = values[rows]
    for exposure in scene.exposures.values():
        if not exposure.noise.poisson:
            note = "its gain is unknown, so the artificial stars have no photon noise"
            warnings.warn(f"{exposure.name}: {note}", EPSFWarning, stacklevel=2)
    table = _table(result, added, found, cuts)
    table["round"] = rounds
    table.meta = {
        "version": package_version(),
        "inputs": result.exposures["name"].tolist(),
        "seed": seed,
        "bounds": placing.footprint(scene).T.ravel().tolist(),
    }
    return Completeness(table)


def _check_searched(result: Any) -> None:
    if not isinstance(result, BuildResult):
        raise InputError(f"result must be a BuildResult, not {type(result).__name__}")
    if not result.settings.get("deep_catalog"):
        raise InputError(
            "the result's catalogue is not that of the search, which artificial stars test: it "
            "comes from star lists, a finder, search=False or release 0.1.0; build again without"
        )


def _chosen_stars(
    result: BuildResult, known: Stars, stars: Any, flux_range: Any, rng: np.random.Generator
) -> tuple[Floats | None, Floats]:
    """Return the places (2, n), if they are given, and the fluxes (n, filters)."""
    unit = result.catalog["flux"].unit
    colors = np.divide(known.colors, known.colors[0])
    if np.ndim(stars) == 0 and not hasattr(stars, "keys"):
        n = check_integer("stars", stars, high=_MOST_STARS)
        limits = _default_range(result, known) if flux_range is None else flux_range
        limits = flux_values("flux_range", limits, unit)
        if limits.shape != (2,) or not 0 < limits[0] <= limits[1] < np.inf:
            raise InputError(f"flux_range must be two positive fluxes in order, not {flux_range!r}")
        return None, limits[0] * (limits[1] / limits[0]) ** rng.random((n, 1)) * colors
    if flux_range is not None:
        raise InputError("flux_range is for a number of stars; a table has its own fluxes")
    table = as_table(stars, "stars")
    places = np.array(starting_positions(table, "stars")[:2])
    names = flux_names(result)
    first = names[0] if names[0] in table.colnames else "flux"
    if first not in table.colnames or not len(table):
        raise InputError("stars must have a row or more, and a column flux")
    flux = flux_values(f"column {first} of stars", table[first], unit)[:, None] * colors
    for band, name in enumerate(names):
        if name in table.colnames:
            flux[:, band] = flux_values(f"column {name} of stars", table[name], unit)
    if not (np.isfinite(places).all() and np.isfinite(flux).all() and (flux > 0).all()):
        raise InputError("stars must have a finite place and a positive flux in every row")
    return places, flux


def _default_range(result: BuildResult, stars: Stars) -> tuple[float, float]:
    flux = stars.flux[:, 0]
    table = result.catalog
    clean = (np.asarray(table["flags"]) & StarFlag.SATURATED == 0) & (flux > 0)
    errors = flux_values("flux_err", table["flux_err"], None)[clean]
    low = _FAINTEST * float(np.nanquantile(errors, 0.05))
    return low, max(float(np.quantile(flux[clean], 0.99)), 100 * low)


def _check_covered(scene: Scene, places: Floats) -> None:
    outside = np.flatnonzero(~placing.coverage(scene, *places).any(axis=0))
    if outside.size:
        raise InputError(
            f"{outside.size} of the stars, the first in row {outside[0]}, lie on no exposure; "
            "x and y must be in the catalogue's frame"
        )


def _search(scene: Scene, filters: list[str]) -> tuple[Stars, dict[str, Any]]:
    """Run the last steps of a build, and return the stars and their quality columns."""
    scene = deepen(scene)
    follows_color = any(terms.color for terms in scene.psfs.terms.values())
    follows_color |= any(each.color_shift for each in scene.exposures.values())
    if follows_color and scene.stars.color_name in filter_pairs(filters):
        scene = average(measure_stars(scene, QUICK))
        scene = replace(scene, stars=with_filter_colors(scene.stars, filters))
    scene, count = as_reported(measure_finally(scene))
    scene = replace(scene, stars=scene.stars[:count])
    summary = summarize(scene)
    return scene.stars, {"flags": summary.flags, **summary.quality}


def _radii(scene: Scene, stars: Stars) -> Floats:
    """Return each star's match radius in the reference frame, averaged over its exposures."""
    radii = [match_radius(scene.psfs[k].fwhm) * e.frame.scale for k, e in scene.exposures.items()]
    covered = placing.coverage(scene, stars.x, stars.y)
    return radii @ covered / covered.sum(axis=0)


def _table(result: BuildResult, added: Stars, found: Stars, cuts: dict[str, Any]) -> QTable:
    unit = result.catalog["flux"].unit
    fitted = np.where(found.flux == 0, np.nan, found.flux)
    columns = {
        "x": added.x,
        "y": added.y,
        "flux": with_unit(added.flux[:, 0], unit),
        "recovered": np.isfinite(found.x),
        "x_fit": found.x,
        "y_fit": found.y,
        "flux_fit": with_unit(fitted[:, 0], unit),
        **cuts,
    }
    for band, name in enumerate(flux_names(result)):
        columns[name] = with_unit(added.flux[:, band], unit)
        columns[f"{name}_fit"] = with_unit(fitted[:, band], unit)
    return QTable(columns)

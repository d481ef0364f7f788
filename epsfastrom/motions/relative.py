"""Proper motions relative to a reference population."""

import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.table import QTable
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.checks import check_integer, check_number
from epsfastrom._utils.tangent import TangentPlane
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.exposure.polynomial import apply_2x2
from epsfastrom.frames.distortion import Distortion, check_distortion
from epsfastrom.motions.catalogs import EpochStars
from epsfastrom.motions.epochs import resolve_epochs
from epsfastrom.motions.local import transform_locally
from epsfastrom.motions.parallax import (
    DATES,
    LEAST_LEVER,
    Parallaxes,
    far_instrument,
    fit_parallaxes,
    lever,
    observer_place,
    parallax_factors,
)
from epsfastrom.motions.population import Population, describe_population, find_population
from epsfastrom.motions.reframing import with_distortion
from epsfastrom.motions.tracks import MIN_COMMON, Lines, carried_variance, fit_lines, follow_stars
from epsfastrom.motions.trends import fit_trend
from epsfastrom.scene.flags import StarFlag

if TYPE_CHECKING:
    from epsfastrom.results.result import BuildResult

_ROUNDS = 4
_FEW_REFERENCE_STARS = 20
_MAX_NEIGHBORS = 1000


def proper_motions(
    results: Sequence["BuildResult"],
    epochs: Any = None,
    reference: ArrayLike | None = None,
    *,
    n_neighbors: int | None = None,
    max_displacement: float = 10.0,
    parallax: bool | None = None,
    distortion: Distortion | None = None,
    detrend: bool = True,
) -> QTable:
    """Measure the motions of stars between two or more epochs.

    The catalogues are matched at any relative orientation and pixel scale. Each star is then
    carried into the first result's frame by a transformation fitted to the reference stars
    around it, itself left out, which removes the distortion that remains between the epochs.

    Parameters
    ----------
    results : sequence of `~epsfastrom.BuildResult`
        One per epoch. Each must overlap the first.
    epochs : sequence of float or `~astropy.time.Time`, optional
        The time of each result, in years. By default the mean date of its exposures.
    reference : array of bool or int, optional
        The stars that are at rest on average: a mask over the first result's catalogue, or
        values of its ``id``. By default the densest clump of motions, such as a cluster.
    n_neighbors : int, optional
        Reference stars in each local transformation. By default the number, from 15 to 120,
        that predicts the reference stars best.
    max_displacement : float, optional
        How far a star may move between epochs, in pixels of the first result. Beyond about a
        pixel it must also keep its flux, and be an unlikely match by chance.
    parallax : bool, optional
        Whether to fit parallaxes, which are relative to the reference stars' mean. By default they
        are fitted if the first result has a WCS, and three or more epochs are spread over the
        seasons. The telescope must be near Earth.
    distortion : `~epsfastrom.Distortion`, optional
        It corrects the results that have none of their own, such as those of close dithers.
    detrend : bool, optional
        Whether to remove a clear trend of the reference stars' shifts with brightness, or with a
        catalogue's ``color``. ``meta["trends"]`` names those that were removed. Turn it off if the
        reference stars really move by their colour or brightness, as nearby field stars do.

    Returns
    -------
    `~astropy.table.QTable`
        A row per star seen at two different times. ``x, y`` are in the first result's frame, at
        its epoch, and ``pm_x, pm_y, pm_x_err, pm_y_err`` in its pixels per year.
        ``reference`` marks the reference stars, and ``meta["disp"]`` is their intrinsic
        dispersion. A WCS adds ``ra, dec, pm_ra_cosdec, pm_dec``, and three or more epochs
        ``chi2``. Any parallaxes are in ``parallax, parallax_err``.
        :doc:`/proper_motions` lists all columns.

    Raises
    ------
    InputError
        If the epochs are equal or unknown, or there are too few common or reference stars.

    Examples
    --------
    >>> from epsfastrom import IterativeEPSFBuilder, proper_motions
    >>> from epsfastrom.datasets import simulate_exposures
    >>> first = simulate_exposures(n_stars=150, n_faint=0, shape=(200, 200), dithers="2x2")
    >>> stars = first.stars.copy()
    >>> stars["x"][:20] += 0.6
    >>> second = simulate_exposures(stars=stars, shape=(200, 200), dithers="2x2", seed=1)
    >>> builder = IterativeEPSFBuilder(gain=7, read_noise=5)
    >>> motions = proper_motions([builder(first.images), builder(second.images)], [2020, 2022])
    >>> import numpy as np
    >>> print(f"{np.median(motions['pm_x'][motions['pm_x'] > 0.1]):.1f} px/yr")
    0.3 px/yr
    """
    if not isinstance(results, Iterable):
        raise InputError("results must be a list of build results from at least 2 epochs")
    results = list(results)
    if len(results) < 2:
        raise InputError(f"proper motions need results from at least 2 epochs, not {len(results)}")
    far = check_number("max_displacement", max_displacement)
    if n_neighbors is not None:
        n_neighbors = check_integer("n_neighbors", n_neighbors, low=5, high=_MAX_NEIGHBORS)
    if parallax not in (None, True, False):
        raise InputError(f"parallax must be True, False or None, not {parallax!r}")
    check_distortion(distortion)
    if not isinstance(detrend, bool | np.bool_):
        raise InputError(f"detrend must be True or False, not {detrend!r}")
    catalogs = [EpochStars.from_result(result, f"result {k}") for k, result in enumerate(results)]
    for k, result in enumerate(results):
        if distortion is not None and result.distortion is None:
            results[k] = with_distortion(result, distortion, f"result {k}")
            catalogs[k] = EpochStars.from_result(results[k], f"result {k}")
    years = resolve_epochs(results, epochs)
    chosen = None if reference is None else _reference_mask(reference, results[0].catalog)

    times = years - years[0]
    index, points, variance = follow_stars(catalogs, times, far)
    flags = np.bitwise_or.reduce(
        [
            np.where(own >= 0, stars.flags[own], 0)
            for stars, own in zip(catalogs, index, strict=True)
        ]
    )
    eligible = index[0] >= 0
    if chosen is not None:
        eligible &= chosen[catalogs[0].rows[index[0]]]
    # In a cluster nearly all stars have neighbours, and since 0.2 the errors allow for them.
    allowed = all("crowding" in result.catalog.colnames for result in results)
    clean = flags & ~(allowed * int(StarFlag.CROWDED)) == 0
    if np.count_nonzero(eligible & clean) >= max(_FEW_REFERENCE_STARS, eligible.sum() / 10):
        eligible &= clean
    _require_reference_stars(eligible, 0)

    # The transformations need the reference stars, which are told by their motions.
    lines, members = fit_lines(times, points, variance), None
    factors = _parallax_factors(results, catalogs[0].sky, years, lines, index, parallax)
    for _ in range(_ROUNDS):
        population = _select(lines, eligible, given=chosen is not None)
        if members is not None and np.mean(members != population.members) < 0.002:
            break
        members = population.members
        lines, parallaxes, sizes, trends = _measure(
            catalogs, times, factors, index, population, n_neighbors, detrend
        )
    assert members is not None
    if members.sum() < _FEW_REFERENCE_STARS:
        warnings.warn(
            f"Only {members.sum()} reference stars define the frame, so distortion between the "
            "epochs cannot be told from motion.",
            EPSFWarning,
            stacklevel=2,
        )

    table = _tabulate(results, catalogs, index, lines)
    table["reference"], table["flags"] = members, flags
    if np.isfinite(parallaxes.value).any():
        table["parallax"] = parallaxes.value * u.mas
        table["parallax_err"] = np.sqrt(parallaxes.variance) * u.mas
    table.meta.update(
        epochs=years.tolist(),
        disp=population.dispersion,
        disp_err=population.dispersion_err,
        n_local=sizes,
        trends=trends,
    )
    return table


def _reference_mask(reference: ArrayLike, catalog: QTable) -> Bools:
    values = np.asarray(np.ma.filled(reference, 0))
    if values.ndim == 1 and values.dtype == bool:
        if values.size != len(catalog):
            raise InputError(
                f"reference has {values.size} entries, but the first result's catalogue has "
                f"{len(catalog)} rows"
            )
        return values
    if values.ndim != 1 or (values.size and values.dtype.kind not in "iu"):
        raise InputError(
            "reference must be a boolean mask over the first result's catalogue, or a list of "
            "its ids"
        )
    unknown = np.setdiff1d(values, catalog["id"])
    if unknown.size:
        raise InputError(f"reference holds id {unknown[0]}, which the first result does not have")
    return np.isin(catalog["id"], values)


def _parallax_factors(
    results: Sequence["BuildResult"],
    sky: TangentPlane | None,
    years: Floats,
    lines: Lines,
    index: Ints,
    wanted: bool | None,
) -> Floats:
    """Shape (epochs, 2, stars), with NaN wherever no parallax is to be fitted."""
    factors = np.full((len(years), *lines.position.shape), np.nan)
    if wanted is False:
        return factors
    if sky is None:
        obstacle = "the first result has no WCS"
    elif not DATES[0] < years.min() <= years.max() < DATES[1]:
        obstacle = f"the epochs must be dates from {DATES[0]} to {DATES[1]}"
    elif np.isnan(places := np.array(list(map(observer_place, results, years)))).any():
        far = far_instrument(results[np.isnan(places[:, 0]).argmax()])
        obstacle = f"{far} is far from Earth, and the headers did not give its place"
    else:
        obstacle = "no star has three epochs that are spread over the seasons"
        factors = np.where(
            index[:, None] >= 0, parallax_factors(places, sky, lines.position), np.nan
        )
        factors[..., lever(years - years[0], factors, sky) < LEAST_LEVER] = np.nan
    if wanted and np.isnan(factors).all():
        raise InputError(f"parallaxes cannot be measured: {obstacle}")
    return factors


def _require_reference_stars(mask: Bools, k: int) -> None:
    if mask.sum() < MIN_COMMON:
        where = f"both result 0 and result {k}" if k else "the first result and another"
        raise InputError(
            f"too few common stars: {mask.sum()} reference stars appear in {where}, and at least "
            f"{MIN_COMMON} are needed"
        )


def _select(lines: Lines, eligible: Bools, *, given: bool) -> Population:
    select = describe_population if given else find_population
    population = select(lines.motion[:, eligible], lines.variance[:, eligible].mean(axis=0))
    members = eligible.copy()
    members[eligible] = population.members
    return population._replace(members=members)


def _measure(
    catalogs: list[EpochStars],
    times: Floats,
    factors: Floats,
    index: Ints,
    population: Population,
    n_neighbors: int | None,
    detrend: bool,
) -> tuple[Lines, Parallaxes, list[int], list[str]]:
    """Carry every epoch into the first by local transformations, and fit the motions.

    A transformation errs by a weighted mean of three things in its reference stars: their
    errors at that epoch, their errors at the first, and their own motions. The second acts like
    an error in the star's first position, and the third like one in its motion. Their
    parallaxes act like an error in its parallax.
    """
    first = catalogs[0]
    points = np.full((len(catalogs), 2, index.shape[1]), np.nan)
    variance = points.copy()
    for values, known in ((points, first.points), (variance, first.variance)):
        values[0] = np.where(index[0] >= 0, known[:, index[0]], np.nan)

    sizes = []
    trends: set[str] = set()
    dilution, first_variance = np.zeros(index.shape), np.zeros(index.shape)
    for k, stars in enumerate(catalogs[1:], start=1):
        seen = np.flatnonzero(index[k] >= 0)
        _require_reference_stars(population.members[seen], k)
        references = np.flatnonzero(population.members[seen])
        own, anchors = index[k, seen], seen[references]
        source, targets = stars.points[:, own], points[0][:, anchors]
        magnification = np.var(targets, axis=1).sum() / np.var(source[:, references], axis=1).sum()
        then = variance[0][:, anchors].mean(axis=0)
        now = magnification * stars.variance[:, own[references]].mean(axis=0)
        carry = partial(transform_locally, source, stars.shape, references)
        placed = carry(targets, then + now, n_neighbors)
        traits = _traits(catalogs, index[:, seen], k) if detrend else {}
        misses = placed.points[:, references] - targets
        trend = fit_trend(source, traits, references, misses, placed.weight)
        if trend.names:
            # Without the trend in them, the reference stars give a better transformation.
            placed = carry(targets + trend.shift[:, references], then + now, n_neighbors)
            misses = placed.points[:, references] - targets
            trend = fit_trend(source, traits, references, misses, placed.weight)
            placed = carry(targets + trend.shift[:, references], then + now, n_neighbors)
            trends.update(trend.names)

        points[k][:, seen] = placed.points - trend.shift
        variance[k][:, seen] = carried_variance(placed.polynomial, stars)[:, own] + trend.variance
        variance[k][:, seen] += placed.dilution * np.average(now, weights=placed.weight)
        first_variance[k, seen] = placed.dilution * np.average(then, weights=placed.weight)
        dilution[k, seen] = placed.dilution
        sizes.append(placed.n_neighbors)

    n_later = np.count_nonzero(index[1:] >= 0, axis=0)
    variance[0] += first_variance.sum(axis=0) / n_later
    lines, (value, error2) = fit_parallaxes(times, points, variance, factors)
    share = dilution.sum(axis=0) / n_later
    if (near := population.members & np.isfinite(value)).any():
        depth = describe_population(np.array([value[near]] * 2), error2[near]).dispersion
        error2 = error2 + depth**2 * share
    lines = lines._replace(variance=lines.variance + population.dispersion**2 * share)
    return lines, Parallaxes(value, error2), sizes, sorted(trends)


def _traits(catalogs: list[EpochStars], index: Ints, k: int) -> dict[str, Floats]:
    """Give the stars of epoch k their log flux there, and the fullest set of colours."""
    flux = catalogs[k].flux[index[k]]
    traits = {"brightness": np.log(np.where(flux > 0, flux, np.nan))}
    colors = [
        np.where(own >= 0, stars.color[own], np.nan)
        for stars, own in zip(catalogs, index, strict=True)
        if stars.color is not None
    ]
    if colors:
        traits["color"] = max(colors, key=lambda each: np.unique(each).size)
    return traits


def _tabulate(
    results: Sequence["BuildResult"], catalogs: list[EpochStars], index: Ints, lines: Lines
) -> QTable:
    table, first = QTable(), catalogs[0]
    for k, (result, stars, own) in enumerate(zip(results, catalogs, index, strict=True)):
        ids = np.asarray(result.catalog["id"], dtype=int)[stars.rows[own]]
        table[f"id_{k}" if k else "id"] = np.where(own >= 0, ids, -1)
    table["x"], table["y"] = lines.position + first.origin[:, None]
    table["flux"] = results[0].catalog["flux"][first.rows[index[0]]] * np.where(
        index[0] >= 0, 1, np.nan
    )
    table["pm_x"], table["pm_y"] = lines.motion
    table["pm_x_err"], table["pm_y_err"] = np.sqrt(lines.variance)
    if first.sky is not None:
        _add_sky_columns(table, first.sky, lines)
    table["n_epochs"] = np.count_nonzero(index >= 0, axis=0)
    if len(results) > 2:
        table["chi2"] = np.where(table["n_epochs"] > 2, lines.chi2, np.nan)
    return table


def _add_sky_columns(table: QTable, sky: TangentPlane, lines: Lines) -> None:
    slopes = sky.slopes(lines.position) * (u.deg / u.yr).to(u.mas / u.yr)
    table["ra"], table["dec"] = sky.to_sky(lines.position) * u.deg
    table["pm_ra_cosdec"], table["pm_dec"] = apply_2x2(slopes, lines.motion) * u.mas / u.yr
    errors = np.sqrt(apply_2x2(slopes**2, lines.variance)) * u.mas / u.yr
    table["pm_ra_cosdec_err"], table["pm_dec_err"] = errors

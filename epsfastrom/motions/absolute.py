"""Tie a catalogue to a table of sky positions."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.table import QTable, Table

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.reference_table import ReferenceTable
from epsfastrom._utils.robust import robust_rms
from epsfastrom._utils.tangent import TangentPlane, to_angles, unit_vectors
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.exposure.polynomial import MAX_DEGREE, apply_2x2, count_terms
from epsfastrom.exposure.sip import fit_sip
from epsfastrom.frames import Distortion, FrameTransform, StarList
from epsfastrom.frames.matching.patterns import StarPattern
from epsfastrom.motions.catalogs import EpochStars, match_fields, mutual_neighbors
from epsfastrom.motions.epochs import exposure_years, to_year
from epsfastrom.motions.reframing import tied_distortion
from epsfastrom.motions.single_fit import SingleFit
from epsfastrom.motions.surface import Surface, fit_surface
from epsfastrom.results.columns import QUALITY_COLUMNS

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.wcs import WCS

    from epsfastrom.results.result import BuildResult

_MIN_MATCHES = 4
_FEW_MATCHES = 10
_MAS_PER_DEGREE = 3.6e6
_SCATTERS = (0.25, 1.0)
"""Pixels of scatter at which a match is sought, in turn."""


@dataclass(frozen=True, eq=False, repr=False)
class SkySolution:
    """A build result's place on the sky, from `tie_to_reference`.

    Attributes
    ----------
    catalog : `~astropy.table.QTable`
        The result's catalogue, or the fitter's table, with new ``ra, dec``, and with ``ra_err``
        (along the sky) and ``dec_err``, which include the error of the tie.
    wcs : list of `~astropy.wcs.WCS`
        The corrected WCS of each exposure's raw pixels; None for one that was left out.
    wcs_error : list of float
        Pixels by which each WCS departs, at most, from the solution behind ``catalog``: its
        SIP polynomial cannot follow lookup tables or uneven rows.
    matches : `~astropy.table.QTable`
        A row per matched star: ``id``, ``reference_row``, ``ra_residual`` and ``dec_residual``
        (measured minus reference, along the sky), and whether the fit ``used`` it.
    scatter : `~astropy.units.Quantity`
        The robust scatter of those residuals, per axis.
    degree : int
        The degree of the polynomial from the catalogue's frame to the sky.
    epoch : float or None
        The year to which the reference stars were carried; None if they have no motions.
    distortion : `~epsfastrom.Distortion`
        That of the chips, with the terms that the dithers left free fixed by the reference stars.
        It is None for a fitter's table.

    Notes
    -----
    Positions are ICRS, at the date of the exposures. The reference stars' parallaxes are not
    applied.

    Examples
    --------
    >>> from astropy.table import Table
    >>> from epsfastrom import measure_exposures, tie_to_reference
    >>> from epsfastrom.datasets import simulate_exposures
    >>> sim = simulate_exposures(n_stars=30, n_faint=0, shape=(100, 100), dithers="2x2")
    >>> result = measure_exposures(sim.true_epsf(), sim.images, gain=7, read_noise=5)
    >>> ra, dec = sim.wcs().pixel_to_world_values(sim.stars["x"], sim.stars["y"])
    >>> solution = tie_to_reference(result, Table({"ra": ra, "dec": dec}))
    >>> solution.degree, solution.wcs[0].to_header(relax=True)["CTYPE1"]
    (1, 'RA---TAN')
    """

    catalog: QTable
    wcs: list["WCS | None"]
    wcs_error: list[float]
    matches: QTable
    scatter: u.Quantity
    degree: int
    epoch: float | None
    distortion: Distortion | None = None

    def __repr__(self) -> str:
        return (
            f"<SkySolution from {np.count_nonzero(self.matches['used'])} stars, "
            f"degree {self.degree}, scatter {self.scatter:.2f}>"
        )


def tie_to_reference(
    result: "BuildResult | Table",
    table: "Table | SkyCoord",
    *,
    epoch: Any = None,
    degree: int | None = None,
) -> SkySolution:
    """Put a result on the sky by matching its catalogue to a reference table.

    The search starts from the result's WCS. If that is missing or wrong it uses the pattern of
    the stars, for which the table should have magnitudes and cover at most about 30 times the
    field's area. The result is not changed, and nothing is fetched from the network.

    Parameters
    ----------
    result : `~epsfastrom.BuildResult` or `~astropy.table.Table`
        A build, or the table that a `~epsfastrom.StarFitter` gave for one image.
    table : `~astropy.table.Table` or `~astropy.coordinates.SkyCoord`
        ICRS positions under the column names of the Gaia archive, VizieR or astropy, in Gaia's
        units unless the columns have their own: ``ra, dec``, and optionally motions, their
        epoch, errors and a magnitude. :ref:`reference-columns` lists the names. Parallax is not
        applied.
    epoch : float or `~astropy.time.Time`, optional
        The year to which proper motions carry the table. By default the exposures' mean date.
    degree : int, optional
        Degree of the polynomial to the sky, from 1 to 5. By default what the residuals demand.

    Returns
    -------
    `~epsfastrom.motions.SkySolution`
        The catalogue with sky positions, a corrected WCS per exposure, and the residuals.

    Raises
    ------
    InputError
        If the table lacks a column or does not overlap the field, or the epoch is unknown.

    Examples
    --------
    >>> from astropy.table import Table
    >>> from epsfastrom import IterativeEPSFBuilder, tie_to_reference
    >>> from epsfastrom.datasets import simulate_exposures
    >>> sim = simulate_exposures(n_stars=150, n_faint=0, shape=(200, 200), dithers="2x2")
    >>> result = IterativeEPSFBuilder(gain=7, read_noise=5)(sim.images)  # no WCS
    >>> ra, dec = sim.wcs(0).pixel_to_world_values(sim.stars["x"], sim.stars["y"])
    >>> solution = tie_to_reference(result, Table({"ra": ra, "dec": dec}))
    >>> ours, true = solution.wcs[1].pixel_to_world(50, 50), sim.wcs(1).pixel_to_world(50, 50)
    >>> bool(ours.separation(true).arcsec < 0.01)
    True
    """
    if not isinstance(result, Table):
        solution, to_plane = _tie(result, table, epoch, degree)
        return replace(solution, distortion=tied_distortion(result, to_plane))
    fit = SingleFit.from_table(result)
    solution = _tie(fit, table, epoch, degree)[0]
    catalog = QTable(result, copy=True)
    for name in ("ra", "dec", "ra_err", "dec_err"):
        catalog[name] = solution.catalog[name]
    errors = [solution.wcs_error[0] + fit.transform_error]
    return replace(solution, catalog=catalog, wcs_error=errors)


def _tie(
    result: Any, table: "Table | SkyCoord", epoch: Any, degree: int | None
) -> tuple[SkySolution, Callable[[Floats], Floats]]:
    """Return the solution without its distortion, and the map from the catalogue to its plane."""
    stars = EpochStars.from_result(result, "result")
    if degree is not None:
        degree = check_integer("degree", degree, high=MAX_DEGREE)
    reference = ReferenceTable.from_table(table)
    year = None if epoch is None else to_year(epoch, "epoch")
    if year is None and reference.motion.any():
        year = float(exposure_years(result, "the result", "epoch= for the proper motions").mean())
    sky, sky_variance = (reference.sky, reference.variance.mean(axis=0))
    if year is not None:
        sky, sky_variance = reference.at(year)
    if not reference.motion.any():
        _warn_of_age(reference, result, year)

    pairs = _first_matches(stars, sky, reference.flux)
    plane, surface, pairs = _fit_sky(stars, sky, sky_variance, pairs, degree)
    used = surface.keep > 0.5
    if used.sum() < _FEW_MATCHES:
        warnings.warn(
            f"Only {used.sum()} reference stars tie the catalogue to the sky.",
            EPSFWarning,
            stacklevel=3,
        )

    placed = surface.polynomial(stars.points)
    slopes = plane.slopes(placed) * _MAS_PER_DEGREE
    variance = apply_2x2(surface.polynomial.jacobian(stars.points) ** 2, stars.variance)
    variance = apply_2x2(slopes**2, variance + surface.variance(surface.terms(stars.points)))
    columns = np.full((4, len(result.catalog)), np.nan)
    columns[:, stars.rows] = np.vstack([plane.to_sky(placed), np.sqrt(variance)])
    catalog = QTable(result.catalog, copy=True)
    catalog["ra"], catalog["dec"] = columns[:2] * u.deg
    catalog["ra_err"], catalog["dec_err"] = columns[2:] * u.mas
    # The columns to cut on stay last, so that the others have the places that they had in 0.1.
    to_cut_on = (*QUALITY_COLUMNS, "blend", "variability", "x_rate", "y_rate", "rate_")
    catalog = catalog[sorted(catalog.colnames, key=lambda name: name.startswith(to_cut_on))]

    ours, theirs = pairs
    residuals = apply_2x2(slopes[..., ours], placed[:, ours] - plane.from_sky(sky[:, theirs]))
    matches = QTable(
        [catalog["id"][stars.rows[ours]], reference.rows[theirs], *(residuals * u.mas), used],
        names=["id", "reference_row", "ra_residual", "dec_residual", "used"],
    )

    def to_plane(points: Floats) -> Floats:
        return surface.polynomial(points - stars.origin[:, None])

    def to_sky(transform: FrameTransform, pixels: Floats) -> Floats:
        return plane.to_sky(to_plane(np.array(transform(*pixels))))

    fitted = [
        (None, np.nan) if t is None else fit_sip(partial(to_sky, t), t.geometry.shape)
        for t in result.transforms
    ]
    wcs, errors = (list(part) for part in zip(*fitted, strict=True))
    scatter = robust_rms(residuals) * u.mas
    degree = surface.polynomial.degree
    return SkySolution(catalog, wcs, errors, matches, scatter, degree, year), to_plane


def _warn_of_age(reference: ReferenceTable, result: "BuildResult", year: float | None) -> None:
    """Field stars share a motion of a few mas/yr, which a table without motions cannot undo."""
    if year is None:
        try:
            year = float(exposure_years(result, "the result", "epoch=").mean())
        except InputError:
            return
    if reference.is_dated and (age := abs(year - np.median(reference.epoch))) > 1:
        warnings.warn(
            f"The reference table has no proper motions and its epoch is {age:.1f} years from the "
            "exposures', so all positions are off by its stars' mean motion over that time.",
            EPSFWarning,
            stacklevel=4,
        )


def _first_matches(stars: EpochStars, sky: Floats, flux: Floats) -> Ints:
    """Some sure pairs: among the reference stars near where the WCS points, or among all."""
    middle = TangentPlane.at(to_angles(unit_vectors(sky).mean(axis=1)))
    size = max(stars.shape)
    candidates, remark = [], ""
    if stars.sky is not None:
        distance = np.abs(stars.sky.from_sky(sky).T - np.array(stars.shape[::-1]) / 2).max(axis=1)
        candidates = [(stars.sky, distance < reach * size) for reach in (0.65, 2)]
        center = stars.sky.to_sky(np.array(stars.shape[::-1])[:, None] / 2)[:, 0]
        remark = (
            f"; the WCS puts the field at ra, dec = {center[0]:.4f}, {center[1]:.4f} and the "
            f"table is centred on {middle.center[0]:.4f}, {middle.center[1]:.4f}"
        )
    offsets = middle.from_sky(sky)
    facing = np.isfinite(offsets[0])
    # Without a WCS the unit is a guess, which makes the table as wide as the field.
    width = np.ptp(offsets[:, facing], axis=1).max() if facing.any() else 0
    if width > 0:
        candidates.append((replace(middle, matrix=np.eye(2) * width / size), facing))

    for sigma in _SCATTERS:
        field = stars.field(sigma)
        for plane, chosen in candidates:
            rows = np.flatnonzero(chosen)
            x, y = plane.from_sky(sky[:, rows])
            known = plane is stars.sky
            listed = StarList(x, y, flux[rows], np.ones(rows.size, dtype=bool))
            geometry = Geometry(stars.shape, sky=plane if known else None)
            pairs = match_fields(
                field, StarPattern.from_list(listed, geometry, sigma / (1 if known else 8))
            )
            if pairs is not None and pairs.shape[1] >= _MIN_MATCHES:
                return np.array([pairs[0], rows[pairs[1]]])
    raise InputError(
        f"the reference table ({flux.size} stars) does not overlap the catalogue "
        f"({stars.rows.size} stars): no common pattern of at least {_MIN_MATCHES} was found{remark}"
    )


def _fit_sky(
    stars: EpochStars, sky: Floats, sky_variance: Floats, pairs: Ints, degree: int | None
) -> tuple[TangentPlane, Surface, Ints]:
    """A plane in degrees that touches the field's centre, the map onto it, and all the pairs."""
    plane = TangentPlane.at(sky[:, pairs[1, 0]])
    center = np.array(stars.shape[::-1])[:, None] / 2
    for remaining in (2, 1, 0):
        ours, theirs = pairs
        if not remaining and degree is not None and ours.size <= count_terms(degree):
            raise InputError(
                f"degree {degree} needs more than {count_terms(degree)} reference stars, "
                f"and {ours.size} were matched"
            )
        source, target = stars.points[:, ours], plane.from_sky(sky[:, theirs])
        scale = np.sqrt(np.var(target, axis=1).sum() / np.var(source, axis=1).sum())
        variance = scale**2 * stars.variance[:, ours].mean(axis=0)
        variance += sky_variance[theirs] / _MAS_PER_DEGREE**2
        # Stars without a motion may be the majority and all be off alike, so the others must lead
        # from the start; but no single one, which may be a false match.
        leading = 1 / np.maximum(variance, np.sort(variance)[:_FEW_MATCHES].max())
        wanted = None if remaining else degree
        surface = fit_surface(source, target, variance, stars.shape, wanted, leading)
        if remaining:
            radius = max(scale, 4 * np.median(np.hypot(*(surface.polynomial(source) - target))))
            projected = plane.from_sky(sky)
            facing = np.flatnonzero(np.isfinite(projected[0]))
            ours, near = mutual_neighbors(
                surface.polynomial(stars.points), projected[:, facing], radius
            )
            pairs = np.array([ours, facing[near]]) if ours.size >= _MIN_MATCHES else pairs
            plane = TangentPlane.at(plane.to_sky(surface.polynomial(center))[:, 0])
    return plane, surface, pairs

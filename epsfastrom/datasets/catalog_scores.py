"""Scores of a whole catalogue against the truth: what is found, what is false, and how well."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.datasets.simulation import Simulation

CLUSTER_BINS: dict[str, tuple[float, float]] = {
    "saturated": (9000, np.inf),
    "700-7000": (700, 7000),
    "100-700": (100, 700),
    "25-100": (25, 100),
}
"""Ranges of flux, in DN. A centred star saturates from about 8000."""

_FLUX_FACTOR = 1.5
_FOUND_RADIUS = 0.5
_SATURATED_RADIUS = 1.0
_CONFIRMED_RADIUS = 1.5
_SUPPORT_RADIUS = 1.0
_MIN_SUPPORT = 1 / 3
_BORDER = 14
_MAD_TO_SIGMA = 1.4826
_STARS_PER_TERM = 5  # With fewer, a cubic would absorb over a tenth of the error.
_N_BRIGHTEST = 200  # Enough for the true shift between two lists to outvote chance.
_DISTORTED_RADIUS = 4.0  # Pixels: above the scenes' distortion, well below the stars' spacing.


class Score(NamedTuple):
    """How a set of true stars was measured. Errors are 1.4826 median absolute errors."""

    n_stars: int
    found: float
    """The share of them that have a row."""
    error: float
    """In pixels, per axis."""
    pull: float
    """The same in units of the reported errors; NaN if there are none."""
    flux_bias: float
    """The median of measured / true - 1."""
    flux_error: float
    """Of the same ratio, bias included."""


@dataclass(frozen=True)
class CatalogScore:
    """The scores of a catalogue. Print it for a table."""

    bins: dict[str, Score]
    n_rows: int
    spurious: float
    """The share of the rows that have less than a third of their flux in stars within 1 px."""
    row_of_star: Ints
    """For each true star, the row that found it, or -1."""
    is_spurious: Bools
    """For each row; False where it was not scored."""

    def __str__(self) -> str:
        lines = [f"{'':10}" + "".join(f"{name:>11}" for name in Score._fields)]
        for name, (n, *values) in self.bins.items():
            lines.append(f"{name:10}{n:11}" + "".join(f"{value:11.4f}" for value in values))
        return "\n".join([*lines, f"spurious: {self.spurious:.1%} of {self.n_rows} rows"])


class _Points(NamedTuple):
    """Stars as plain arrays, with x + iy for a position and for its errors."""

    z: np.ndarray
    flux: Floats
    z_err: np.ndarray

    @classmethod
    def of(cls, table: Any) -> "_Points":
        """From a catalogue's ``x, y, flux`` or a fitter's ``x_fit, y_fit, flux_fit``."""
        suffix = "_fit" if "x_fit" in table.colnames else ""
        x, y, flux, x_err, y_err = (
            np.ma.filled(np.ma.array(getattr(table[name], "value", table[name]), float), np.nan)
            if name in table.colnames
            else np.full(len(table), np.nan)
            for name in (f"x{suffix}", f"y{suffix}", f"flux{suffix}", "x_err", "y_err")
        )
        return cls(x + 1j * y, flux, x_err + 1j * y_err)


def score_catalog(
    sim: Simulation,
    catalog: Any,
    exposure: int = 0,
    bins: dict[str, tuple[float, float]] = CLUSTER_BINS,
) -> CatalogScore:
    """Score a table of stars in the pixels of an exposure.

    A star is found if a row lies within 0.5 px (1 px if saturated) and a factor 1.5 in flux. Flags
    are ignored. A cubic in position is removed first, and the outer 14 px are left out.
    """
    rows, flux = _Points.of(catalog), np.asarray(sim.stars["flux"])
    x, y = sim.positions(exposure)
    true = x + 1j * y
    saturated = (flux > CLUSTER_BINS["saturated"][0]) & (sim.saturation is not None)
    radius = np.where(saturated, _SATURATED_RADIUS, _FOUND_RADIUS)

    well_exposed = np.where((flux >= CLUSTER_BINS["700-7000"][0]) & ~saturated, flux, np.nan)
    for _ in range(2):
        row = _nearest_alike(true, well_exposed, rows, _SATURATED_RADIUS)
        z = rows.z - _cubic(rows.z, row[row >= 0], true[row >= 0], max(sim.shape))
        rows = rows._replace(z=z)
    row = _nearest_alike(true, flux, rows, radius)

    counted = _inside(true, sim.shape)
    scores = {
        name: _score(true, flux, rows, row, counted & (flux >= low) & (flux < high))
        for name, (low, high) in bins.items()
    }
    near_row, near_star = _pairs(rows.z, true, _SUPPORT_RADIUS)
    support = np.bincount(near_row, flux[near_star], len(rows.z))
    scored = _inside(rows.z, sim.shape)
    spurious = scored & ((support == 0) | (support < _MIN_SUPPORT * rows.flux))
    return CatalogScore(scores, int(scored.sum()), _mean(spurious[scored]), row, spurious)


def score_frame(sim: Simulation, catalog: Any) -> Score:
    """Score a catalogue against the true sky, after a shift, a turn and a scale only.

    The stars are those in three exposures or more. The catalogue's axes must be roughly those of
    the first exposure; its origin may be anywhere. A star over 4 px away counts as not found.
    """
    rows, flux = _Points.of(catalog), np.asarray(sim.stars["flux"])
    true = np.asarray(sim.stars["x"]) + 1j * np.asarray(sim.stars["y"])
    places = [x + 1j * y for x, y in map(sim.positions, range(len(sim.images)))]
    counted = np.sum([_inside(z, sim.shape, border=0) for z in places], axis=0) >= 3

    star, row = _shifted_pairs(_Points(np.where(counted, true, np.nan), flux, 0 * true), rows)
    design = np.column_stack([np.ones(len(rows.z)), rows.z])
    for _ in range(3):
        rows = rows._replace(z=design @ _clipped_fit(design[row], true[star]))
        nearest = _nearest_alike(true, flux, rows, _DISTORTED_RADIUS)
        star = np.flatnonzero(counted & (nearest >= 0))
        row = nearest[star]
    return _score(true, flux, rows, nearest, counted)


def compare_halves(first: Any, second: Any) -> Score:
    """Score two catalogues of one real field against each other, after a linear tie.

    The stars are those of the smaller. One is found if each catalogue's row is the other's nearest
    within 1.5 px and a factor 1.5 in flux. A pull is the offset over the two errors together.
    """
    stars, rows = sorted(
        (_Points.of(first), _Points.of(second)), key=lambda r: np.isfinite(r.z).sum()
    )
    star, row = _shifted_pairs(stars, rows)
    design = np.column_stack([np.ones(len(rows.z)), rows.z.real, rows.z.imag])
    for _ in range(3):
        rows = rows._replace(
            z=design @ _clipped_fit(design[row], stars.z[star]),
            flux=rows.flux * _median(stars.flux[star] / rows.flux[row]),
        )
        forth = _nearest_alike(stars.z, stars.flux, rows, _CONFIRMED_RADIUS)
        back = _nearest_alike(rows.z, rows.flux, stars, _CONFIRMED_RADIUS)
        mutual = (forth >= 0) & (back[forth] == np.arange(len(forth)))
        star, row = np.flatnonzero(mutual), forth[mutual]
    errors = rows.z_err.copy()
    errors[row] = np.hypot(errors[row].view(float), stars.z_err[star].view(float)).view(complex)
    rows = rows._replace(z_err=errors)
    return _score(stars.z, stars.flux, rows, np.where(mutual, forth, -1), np.isfinite(stars.z))


def _nearest_alike(z: np.ndarray, flux: Floats, rows: _Points, radius: float | Floats) -> Ints:
    """For each star, the nearest row within the radius and a factor 1.5 in flux, or -1."""
    star, row = _pairs(z, rows.z, float(np.max(radius, initial=0)))
    distance = np.abs(rows.z[row] - z[star])
    alike = (distance <= np.broadcast_to(radius, z.shape)[star]) & _alike(
        flux[star], rows.flux[row]
    )
    order = np.flatnonzero(alike)[np.argsort(distance[alike])]
    matched, first = np.unique(star[order], return_index=True)
    nearest = np.full(len(z), -1)
    nearest[matched] = row[order[first]]
    return nearest


def _clipped_fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least-squares coefficients, without the values that miss by over three median misses."""
    kept = np.ones(len(values), bool)
    for _ in range(5):
        coefficients = np.linalg.lstsq(design[kept], values[kept])[0]
        miss = np.abs(values - design @ coefficients)
        kept = miss <= 3 * np.median(miss)
    return coefficients


def _typical_size(values: Floats) -> float:
    """1.4826 times the median absolute value, of those that are numbers."""
    return _MAD_TO_SIGMA * _median(np.abs(values))


def _score(true: np.ndarray, flux: Floats, rows: _Points, row: Ints, chosen: Bools) -> Score:
    found = chosen & (row >= 0)
    z, measured_flux, z_err = (column[row[found]] for column in rows)
    error = (z - true[found]).view(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        pull = error / z_err.view(float)
    excess = measured_flux / flux[found] - 1
    return Score(
        int(chosen.sum()),
        _mean(found[chosen]),
        _typical_size(error),
        _typical_size(pull),
        _median(excess),
        _typical_size(excess),
    )


def _cubic(z: np.ndarray, matched: Ints, true: np.ndarray, side: int) -> np.ndarray:
    """The smooth part of the errors at every row; of a lower degree if the matches are few."""
    u, v = 2 * z.real / side - 1, 2 * z.imag / side - 1
    for degree in (3, 2, 1, 0):
        terms = [u**i * v**j for i in range(degree + 1) for j in range(degree + 1 - i)]
        if len(matched) >= _STARS_PER_TERM * len(terms):
            design = np.column_stack(terms)
            return design @ _clipped_fit(design[matched], z[matched] - true)
    return np.zeros_like(z)


def _shifted_pairs(a: _Points, b: _Points) -> tuple[Ints, Ints]:
    """The pairs of bright stars that share the commonest offset, whatever the flux scales."""
    in_a, in_b = (
        np.argsort(-np.where(np.isfinite(rows.z), rows.flux, np.nan))[:_N_BRIGHTEST]
        for rows in (a, b)
    )
    offsets = np.subtract.outer(a.z[in_a], b.z[in_b]).ravel()
    offset, supporter = _pairs(offsets, offsets, _DISTORTED_RADIUS / 2)
    i, j = np.divmod(supporter[offset == np.bincount(offset).argmax()], len(in_b))
    return in_a[i], in_b[j]


def _pairs(a: np.ndarray, b: np.ndarray, radius: float) -> tuple[Ints, Ints]:
    """The indices of all pairs within a radius."""
    in_a, in_b = (np.flatnonzero(np.isfinite(z)) for z in (a, b))
    first, second = (
        scipy.spatial.KDTree(np.column_stack([z.real, z.imag])) for z in (a[in_a], b[in_b])
    )
    pairs = first.sparse_distance_matrix(second, radius, output_type="ndarray")
    return in_a[pairs["i"]], in_b[pairs["j"]]


def _alike(a: Floats, b: Floats) -> Bools:
    return (a <= _FLUX_FACTOR * b) & (b <= _FLUX_FACTOR * a)


def _inside(z: np.ndarray, shape: tuple[int, int], border: int = _BORDER) -> Bools:
    ny, nx = shape
    return (np.abs(z.real - (nx - 1) / 2) < nx / 2 - border) & (
        np.abs(z.imag - (ny - 1) / 2) < ny / 2 - border
    )


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def _median(values: Floats) -> float:
    values = values[~np.isnan(values)]
    return float(np.median(values)) if values.size else np.nan

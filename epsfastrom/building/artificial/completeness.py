"""The statistics of recovered artificial stars."""

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
import scipy
from astropy.table import QTable

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.robust import robust_rms
from epsfastrom.exceptions import InputError
from epsfastrom.results.columns import column, with_unit

# Completeness falls from most stars to few over about a factor of 2 in flux.
_BIN_FACTOR = 2

# The scatter of fewer stars is uncertain by more than half.
_FEWEST_FOUND = 5

REGIONS = (3, 3)
"""The rows and columns of regions in the map, and in the command's table by place."""

_STATISTICS = ("flux_bias", "flux_scatter", "x_bias", "y_bias", "position_scatter")


@dataclass(frozen=True, eq=False, repr=False)
class Completeness:
    """The outcome of `~epsfastrom.measure_completeness`. Print it for its `table`.

    Notes
    -----
    The table counts the rows of ``stars`` that are ``recovered``, so clear that column to test a
    cut. ``completeness_err`` is half of Wilson's one-sigma interval.
    """

    stars: QTable
    """A row per artificial star; :ref:`artificial-stars` lists the columns."""

    def table(self, flux_bins: Any = None, *, regions: tuple[int, int] = (1, 1)) -> QTable:
        """Tabulate completeness, bias and scatter against flux and place.

        Parameters
        ----------
        flux_bins : sequence of float, optional
            The edges of the bins, in the catalogue's ``flux``. By default they are about a factor
            2 apart.
        regions : (int, int), optional
            Into how many rows and columns to divide the field.

        Returns
        -------
        table : `~astropy.table.QTable`
            A row for each bin of each region that has artificial stars.
        """
        if np.shape(regions) != (2,):
            raise InputError(f"regions must be (ny, nx), not {regions!r}")
        ny, nx = (check_integer("each side of regions", n, high=1000) for n in regions)
        x, y, flux = (column(self.stars, name) for name in ("x", "y", "flux"))
        left, right, low, high = self.stars.meta["bounds"]
        rows = [
            (*fluxes, *columns, *lines, *self._statistics(chosen))
            for lines, columns, fluxes in product(
                pairwise(np.linspace(low, high, ny + 1)),
                pairwise(np.linspace(left, right, nx + 1)),
                pairwise(self._edges(flux_bins)),
            )
            if (chosen := _within(y, lines) & _within(x, columns) & _within(flux, fluxes)).any()
        ]
        limits = [f"{name}_{end}" for name in ("flux", "x", "y") for end in ("min", "max")]
        counts = ["n_added", "n_recovered", "completeness", "completeness_err"]
        table = QTable(rows=rows or None, names=[*limits, *counts, *_STATISTICS])
        for name in limits[:2]:
            table[name] = with_unit(table[name].value, self.stars["flux"].unit)
        table.meta = dict(self.stars.meta)
        return table

    def _edges(self, given: Any) -> Floats:
        if given is None:
            flux = column(self.stars, "flux")
            low = flux.min()
            high = np.nextafter(flux.max(), np.inf)
            n_bins = max(round(np.emath.logn(_BIN_FACTOR, high / low)), 1)
            return np.geomspace(low, high, n_bins + 1)
        edges = flux_values("flux_bins", given, self.stars["flux"].unit)
        if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise InputError(f"flux_bins must be two or more increasing edges, not {given!r}")
        return edges

    def _statistics(self, chosen: Bools) -> tuple[float, ...]:
        found = chosen & np.asarray(self.stars["recovered"])
        n = int(chosen.sum())
        n_found = int(found.sum())
        # The error is half of Wilson's interval, which does not vanish where all or none are found.
        error = np.sqrt(n_found * (n - n_found) / n + 0.25) / (n + 1)
        if n_found < _FEWEST_FOUND:
            return n, n_found, n_found / n, error, *[np.nan] * len(_STATISTICS)
        flux, x, y = (
            column(self.stars, f"{name}_fit")[found] - column(self.stars, name)[found]
            for name in ("flux", "x", "y")
        )
        flux = flux / column(self.stars, "flux")[found]
        flux = flux[np.isfinite(flux)]
        bias = float(np.median(flux)) if flux.size else np.nan
        shift = np.median([x, y], axis=1)
        spread = robust_rms(np.append(x - shift[0], y - shift[1]))
        scatter = robust_rms(flux - bias) if flux.size else np.nan
        return n, n_found, n_found / n, error, bias, scatter, *shift, spread

    def __str__(self) -> str:
        table = self.table()
        heads = "added", "recovered", "flux bias", "flux scatter", "scatter (px)"
        unit = self.stars["flux"].unit or "image units"
        lines = [f"{f'flux ({unit})':>22}" + "".join(f"{head:>14}" for head in heads)]
        lows = column(table, "flux_min")
        highs = column(table, "flux_max")
        for row, low, high in zip(table, lows, highs, strict=True):
            cells = [
                f"{row['n_added']}",
                f"{row['completeness']:.2f} +/- {row['completeness_err']:.2f}",
                f"{row['flux_bias']:+.1%}",
                f"{row['flux_scatter']:.1%}",
                f"{row['position_scatter']:.4f}",
            ]
            text = "".join(f"{'' if 'nan' in cell else cell:>14}" for cell in cells)
            lines.append(f"{_rounded(low):>9} to {_rounded(high):>9}{text}".rstrip())
        if np.isfinite(limit := half_limit(table)):
            lines.append(f"Half are recovered at a flux of about {_rounded(limit, 2)} {unit}.")
        else:
            lines.append("Completeness does not pass 50 % within these fluxes.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        found = np.count_nonzero(self.stars["recovered"])
        return f"<Completeness: {found} of {len(self.stars)} artificial stars recovered>"


def flux_values(name: str, given: Any, unit: Any) -> Floats:
    """Convert the user's fluxes to plain numbers in the catalogue's unit."""
    try:
        if getattr(given, "unit", None) is not None and unit is not None:
            given = (given.quantity if hasattr(given, "quantity") else given).to_value(unit)
        return column({name: given}, name)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold fluxes like the catalogue's: {error}") from None


def half_limit(table: QTable) -> float:
    """Return the flux at which a rising curve through the bins passes 50 %, or else NaN."""
    middles = np.log(column(table, "flux_min") * column(table, "flux_max")) / 2
    shares = column(table, "completeness")
    counts = column(table, "n_added")
    rising = scipy.optimize.isotonic_regression(shares, weights=counts).x
    return float(np.exp(np.interp(0.5, rising, middles, left=np.nan, right=np.nan)))


def _rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def _within(values: Floats, limits: tuple[float, float]) -> Bools:
    return (values >= limits[0]) & (values < limits[1])

"""How the ePSF of a star changes with its colour and with its charge.

ePSF of a star = tables + (colour - typical colour) * colour table + charge * charge table
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import EPSFWarning
from epsfastrom.model.conventions import sample_table, table_offsets
from epsfastrom.model.tables import Tables


@dataclass(frozen=True, eq=False)
class StarTerm:
    """The change of an ePSF for each unit of a star's property.

    Attributes
    ----------
    tables : `Tables`
        They are blended over the chip as those of the ePSF are.
    reference : float
        The value at which the term is 0. A star whose value is unknown gets it.
    low, high : float
        The term does not change beyond these values, since no star has measured it there.
    """

    tables: Tables
    reference: float
    low: float
    high: float

    @cached_property
    def height(self) -> float:
        """The largest absolute value in the tables."""
        return float(np.abs(self.tables.data).max())

    def weight(self, values: Floats) -> Floats:
        """Give the factor on the tables for stars with these values."""
        return np.nan_to_num(np.clip(values, self.low, self.high) - self.reference)


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of one ePSF.

    Attributes
    ----------
    color, charge : `StarTerm` or None
        The charge of a star is what the pixel under it would hold if the star were centred.
    color_name : str
        What the colours are. It is `WIDTH` if the stars' own widths stand in for them.
    color_spread : float
        The rms of the colours, which is the error of an unknown one.
    gain : float or None
        The typical gain of the build. If it had none, a charge is in the unit of the data.
    nonlinearity : float
        The share of its charge that the fullest pixel failed to report; 0 if none was seen.
    """

    color: StarTerm | None = None
    charge: StarTerm | None = None
    color_name: str = ""
    color_spread: float = 0.0
    gain: float | None = None
    nonlinearity: float = 0.0

    def __deepcopy__(self, memo: dict[int, Any]) -> "Terms":
        return self

    @property
    def names(self) -> list[str]:
        """The properties of a star that the ePSF depends on."""
        color = [color_column(self.color_name)] if self.color else []
        return color + (["brightness"] if self.charge else [])

    def weighted(
        self, flux: Floats, traits: Floats, peak: float
    ) -> Iterator[tuple[StarTerm, Floats]]:
        """Yield each term with its weights, for stars of these fluxes and `star_traits`."""
        if self.color is not None:
            yield self.color, self.color.weight(traits[:, 0])
        if self.charge is not None:
            yield self.charge, self.charge.weight(self.charges(flux, traits, peak))

    def charges(self, flux: Floats, traits: Floats, peak: float) -> Floats:
        """Give the charge of each star, under an ePSF with this peak."""
        gain = 1 if self.gain is None else np.nan_to_num(traits[:, 1], nan=self.gain)
        return np.abs(flux) * gain * peak

    def applied(self, base: Tables, color: float | None, electrons: float | None) -> Tables:
        """Add the terms of one star to an ePSF's tables, and warn if one does not cover it."""
        _, x, y, oversampling = base.spline
        data = base.data.copy()
        charge = None if electrons is None else electrons * data.mean(axis=(0, 1)).max()
        offsets = table_offsets(data.shape, oversampling)
        for name, term, value in (("color", self.color, color), ("electrons", self.charge, charge)):
            if term is None or value is None:
                continue
            if not term.low <= value <= term.high:
                note = f"{name} lies beyond the range of the ePSF's term, so its end is used"
                warnings.warn(note, EPSFWarning, stacklevel=3)
            for j, i in np.ndindex(data.shape[:2]):
                table = term.tables.blend(float(x[i]), float(y[j]))
                change = sample_table(table, term.tables.spline.oversampling, *offsets)[0]
                data[j, i] += term.weight(np.array(value)) * change
        return Tables(data, x, y, oversampling)

    def doubts(self, color: Floats | None, *, has_gain: bool) -> Iterator[str]:
        """Say why the terms may not suit stars of these colours, or an image without a gain."""
        known = np.empty(0) if color is None else color[np.isfinite(color)]
        if self.color and known.size and not self.color.low <= np.median(known) <= self.color.high:
            yield (
                f"most values of {color_column(self.color_name)} lie beyond the range of the "
                f"ePSF's term, {self.color.low:.3g} to {self.color.high:.3g}, so its ends are "
                "used; they must be on the scale of the catalogue that came with the ePSF"
            )
        if self.charge and self.gain is not None and not has_gain:
            yield (
                "the ePSF's term in brightness counts electrons, and for want of a gain it assumes "
                f"that of its own build, {self.gain:.3g}"
            )

    def loss(self, holder: str) -> str:
        """Say that something cannot hold the terms."""
        return (
            f"{holder} cannot hold the ePSF's terms in {' and '.join(self.names)}, so it is that "
            "of a faint star of the typical colour; epsf.for_star() gives that of any one star"
        )


WIDTH = "width"
"""The name of the colours if they are the fractions by which the stars are wider than the ePSF."""


def color_column(color_name: str) -> str:
    """Name the column of a table that holds such colours."""
    return WIDTH if color_name == WIDTH else "color"


def star_traits(color: Floats, poisson: float) -> Floats:
    """Give each star's colour and its image's gain, with shape (n, 2) and NaN for the unknown."""
    return np.column_stack([color, np.full(len(color), 1 / poisson if poisson > 0 else np.nan)])

"""The columns of a reference table, as the Gaia archive, VizieR and astropy name and write them."""

import re
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import InputError

# VizieR may list a position twice. The catalogue's own comes first, since the errors are its.
POSITIONS = (
    ("ra", "dec"),
    ("ra_icrs", "de_icrs"),
    ("raicrs", "deicrs"),
    ("radeg", "dedeg"),
    ("raj2000", "dej2000"),
    ("raj2000", "decj2000"),
    ("_raj2000", "_dej2000"),
)
MOTIONS = (("pmra", "pmdec"), ("pmra", "pmde"), ("pm_ra_cosdec", "pm_dec"), ("pm_ra", "pm_dec"))

_EPOCHS = ("ref_epoch", "epoch", "obstime")
_MAGNITUDES = ("phot_g_mean_mag", "gmag")
_DESCRIBED_EPOCH = re.compile(r"\bep(?:och)? *[= ] *J?(\d{4}(?:\.\d+)?)", re.IGNORECASE)
_YEARS = (1700, 2200)
_FIRST_MJD, _FIRST_JD = 1e4, 2e6
"""Numbers above these can be no year, and no MJD."""


class Columns:
    """Look-up that is blind to letter case. Values are NaN where they are masked or absent.

    ``title`` stands for the table in messages.
    """

    def __init__(self, source: Any, title: str) -> None:
        self._title = title
        self._table = _plain_table(source, title)
        self._names = {name.lower(): name for name in self._table.colnames}

    def pair(self, choices: tuple[tuple[str, str], ...], *, required: bool) -> tuple[str, ...]:
        """The first pair of names that is present, or none. Half of a pair is an error."""
        for pair in choices:
            if all(name in self._names for name in pair):
                return pair
        halves = [pair for pair in choices if any(name in self._names for name in pair)]
        if not (halves or required):
            return ()
        missing = next(name for name in (halves or choices)[0] if name not in self._names)
        raise InputError(
            f"{self._title} has no column {missing!r}; its columns are "
            f"{', '.join(self._table.colnames) or 'none'}"
        )

    def like(self, pattern: str) -> list[str]:
        """The names, as written, that start with a match."""
        return [name for key, name in self._names.items() if re.match(pattern, key)]

    def read(self, names: tuple[str, ...], unit: Any) -> Floats:
        """A pair of columns (2, n) in ``unit``, which is assumed if they have none."""
        return np.array([self._numbers(name, unit) for name in names or (None, None)])

    def errors(self, names: tuple[str, ...], unit: Any) -> Floats:
        """The errors of a pair. One that is missing is taken to be as bad as the worst."""
        errors = np.zeros((2, len(self._table)))
        for row, name in zip(errors, names, strict=False):
            found = self._first(f"{name}_error", f"{name}_err", f"e_{name}")
            values = self._numbers(found, unit)
            known = np.isfinite(values) & (values >= 0)
            row[:] = np.where(known, values, values[known].max(initial=0))
        return errors

    def magnitudes(self) -> Floats:
        """In Gaia's band or, failing that, in any."""
        others = [name.lower() for name in self.like(r"(?![a-z]_).*mag$|[^e]_mag$")]
        numeric = [name for name in others if self._column(name).dtype.kind == "f"]
        return self._numbers(self._first(*_MAGNITUDES, *numeric), None)

    def described_epoch(self, name: str) -> float | None:
        """The year in a column's description, where VizieR gives it."""
        match = _DESCRIBED_EPOCH.search(self._column(name).info.description or "")
        return None if match is None else float(match[1])

    def epochs(self) -> Floats:
        """Julian years, from a column or from ``meta``."""
        name, meta = self._first(*_EPOCHS), {str(k).lower(): v for k, v in self._table.meta.items()}
        if name is not None:
            dates = self._column(name)
        else:
            name = next((key for key in _EPOCHS if meta.get(key) is not None), None)
            dates = meta.get(name or "", np.nan)
        try:
            years = np.broadcast_to(_years(dates), len(self._table))
            if ((years < _YEARS[0]) | (years > _YEARS[1])).any():
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(
                f"{name!r} of {self._title} must hold years, such as 2016.0, or dates"
            ) from None
        return years

    def _first(self, *names: str) -> str | None:
        return next((name for name in names if name in self._names), None)

    def _column(self, name: str) -> Any:
        return self._table[self._names[name]]

    def _numbers(self, name: str | None, unit: Any) -> Floats:
        if name is None:
            return np.full(len(self._table), np.nan)
        column = self._column(name)
        try:
            if unit == u.deg and column.dtype.kind in "SUO":
                return _degrees(column, in_hours="ra" in name)
            values, own = filled(column), _unit(column)
            return values if unit is None or own is None else own.to(unit, values)
        except (TypeError, ValueError, AttributeError) as error:
            wanted = "numbers" if unit is None else f"numbers in {unit}"
            raise InputError(
                f"column {self._names[name]!r} of {self._title} must hold {wanted}"
            ) from error


def has_sky_positions(table: Table) -> bool:
    """Tell whether a table holds astropy's coordinates, or at least half of a pair of columns."""
    names = {name.lower() for name in table.colnames}
    if "representation_type" in table.meta or any(names.intersection(pair) for pair in POSITIONS):
        return True
    return any(hasattr(column, "transform_to") for column in table.itercols())


def filled(column: Any) -> Floats:
    """Copy a column of numbers as plain floats, with NaN where it is masked."""
    mask = np.broadcast_to(getattr(column, "mask", False), np.shape(column))
    values = np.full(mask.shape, np.nan)
    values[~mask] = np.asarray(getattr(column, "unmasked", column))[~mask]
    return values


def _unit(column: Any) -> Any:
    unit = getattr(column, "unit", None)
    # The Gaia archive has written units as "Angular Velocity[mas/year]".
    if isinstance(unit, u.UnrecognizedUnit) and (match := re.search(r"\[(.*)\]", unit.name)):
        return u.Unit(match[1])
    return None if unit is None or unit == u.one else unit


def _texts(column: Any) -> list[str]:
    """Empty where masked."""
    texts = np.char.strip(np.asarray(column).astype(str))
    return list(np.atleast_1d(np.where(getattr(column, "mask", False), "", texts)))


def _degrees(column: Any, *, in_hours: bool) -> Floats:
    """From text, in which a sexagesimal right ascension is in hours."""
    from astropy.coordinates import Angle

    def degrees(text: str) -> float:
        if re.search("[ :hd]", text):
            return float(Angle(text, u.hourangle if in_hours else u.deg).deg)
        return float(text or "nan")

    return np.array([degrees(text) for text in _texts(column)])


def _years(dates: Any) -> Floats:
    from astropy.time import Time

    if isinstance(dates, Time):
        return filled(dates.jyear)
    if np.asarray(dates).dtype.kind in "SUO":
        texts, rows = np.unique(_texts(dates), return_inverse=True)
        is_number = re.compile(r"[\d.]*|nan").fullmatch
        dates = np.array([float(t or "nan") if is_number(t) else Time(t).jyear for t in texts])[
            rows
        ]
    years = np.atleast_1d(filled(dates))
    for first, name in ((_FIRST_JD, "jd"), (_FIRST_MJD, "mjd")):
        if (days := years > first).any():
            years[days] = Time(years[days], format=name, scale="tt").jyear
    return years


def _plain_table(source: Any, title: str) -> Table:
    """The table, with any of astropy's coordinates in it as ICRS columns."""
    from astropy.coordinates import SkyCoord

    if isinstance(source, SkyCoord):
        source = Table({"position": source.reshape(-1)})
    if not isinstance(source, Table):
        raise InputError(
            f"{title} must be an astropy Table, not {type(source).__name__}: "
            "read a file with Table.read"
        )
    try:
        position = _coordinates(source)
        if position is None:
            return source
        icrs = position.icrs
        icrs.representation_type, icrs.differential_type = "spherical", "sphericalcoslat"
    except Exception as error:  # astropy's ConvertError has no narrower base.
        raise InputError(f"{title} cannot be put in the ICRS: {error}") from error
    table = Table(source, copy=False)
    table["ra"], table["dec"] = icrs.ra, icrs.dec
    if "s" in position.data.differentials:
        table["pmra"], table["pmdec"] = icrs.pm_ra_cosdec, icrs.pm_dec
    # FK4 has an obstime of its own accord, which must not replace a column.
    if position.obstime is not None:
        if position.obstime.isscalar:
            table.meta = {**table.meta, "obstime": position.obstime}
        else:
            table["obstime"] = position.obstime
    return table


def _coordinates(table: Table) -> Any:
    """A SkyCoord that the table holds or was made from, unless plain columns say the same."""
    from astropy.coordinates import SkyCoord, frame_transform_graph

    frame = frame_transform_graph.lookup_name(str(table.meta.get("frame")))
    if frame is not None and frame.name != "icrs":
        angles, motions = (
            [*frame().get_representation_component_names(k)][:2] for k in ("base", "s")
        )
        units = dict.fromkeys(angles, u.deg) | dict.fromkeys(motions, u.mas / u.yr)
        parts = {
            name: filled(table[name]) * (_unit(table[name]) or unit)
            for name, unit in units.items()
            if name in table.colnames
        }
        parts |= {key: table.meta[key] for key in frame.frame_attributes if key in table.meta}
        return SkyCoord(frame=frame, **parts)
    if {"ra", "dec"} <= {name.lower() for name in table.colnames}:
        return None
    return next((column for column in table.itercols() if isinstance(column, SkyCoord)), None)

"""The starting values and bounds of a fit, from the user's table and the model's constraints."""

import warnings
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.finding.columns import position_columns, starting_positions
from epsfastrom.finding.listed_colors import ListedColors, listed_colors
from epsfastrom.measuring.sky_lists import SkyList, star_table
from epsfastrom.model import EPSFGrid
from epsfastrom.scene.stamps import on_image

# These are the names of a flux column, in photutils' order of precedence.
_FLUX_NAMES = (
    "flux_init",
    "fluxinit",
    "flux",
    "flux_0",
    "flux0",
    "source_sum",
    "segment_flux",
    "kron_flux",
    "flux_fit",
)


class Starts(NamedTuple):
    """The starts of a fit, a row per star. The values and bounds have the columns flux, x, y."""

    value: Floats
    lower: Floats
    upper: Floats
    sky: Floats | None = None
    ids: np.ndarray | None = None
    color: Floats | None = None

    def with_free(self, value: Floats) -> "Starts":
        """Append starts of shape (n, 3) that have no constraints."""
        free = np.full(value.shape, np.inf)
        return Starts(
            np.vstack([self.value, value]),
            np.vstack([self.lower, -free]),
            np.vstack([self.upper, free]),
            None if self.sky is None else np.append(self.sky, np.full(len(value), np.nan)),
        )


def constrained(
    epsf: EPSFGrid, x: Floats, y: Floats, unit: Any, flux: Floats | None = None
) -> Starts:
    """Make starts at (x, y). A fixed flux is ``flux`` where that is known, else the model's."""
    value = np.column_stack([np.zeros(len(x)), x, y])
    parameters = [getattr(epsf, name) for name in epsf.param_names]
    scale: Any = [_numbers(1.0 * (epsf.flux.unit or 1), unit, "the model's flux"), 1, 1]
    if epsf.flux.fixed:
        known = np.full(len(x), np.nan) if flux is None else flux
        value[:, 0] = np.where(np.isfinite(known), known, epsf.flux.value * scale[0])
    fixed = [p.fixed for p in parameters]
    lowest = [-np.inf if p.bounds[0] is None else p.bounds[0] for p in parameters]
    highest = [np.inf if p.bounds[1] is None else p.bounds[1] for p in parameters]
    lower = np.where(fixed, value, np.multiply(lowest, scale))
    upper = np.where(fixed, value, np.multiply(highest, scale))
    for p in parameters:
        if None not in p.bounds and p.bounds[0] > p.bounds[1]:
            raise InputError(
                f"the bounds of the model's {p.name}, {p.bounds}, are in the wrong order"
            )
    return Starts(value, lower, upper)


def read_starts(table: Any, epsf: EPSFGrid, image: ChipImage, fwhm: float) -> Starts:
    """Read the starts that ``init_params`` gives, in the image's pixels and unit."""
    table = star_table(table, "init_params")
    if (listed := SkyList.from_table(table, "init_params")) is None:
        x, y, ids = starting_positions(table, "init_params")
    else:
        x, y = listed.in_pixels(image)
        ids = listed.ids
        doubt = listed.mismatch(image, x, y, fwhm)
        if not on_image(x, y, image.data.shape).any():
            doubt = "its WCS puts none of the stars of init_params on it"
        if doubt:
            warnings.warn(f"{image.name}: {doubt}", EPSFWarning, stacklevel=3)
    unit = image.unit
    name = next((name for name in _FLUX_NAMES if name in table.colnames), None)
    flux = None
    if name and epsf.flux.fixed:
        flux = _numbers(table[name], unit, f"column {name} of init_params")
    sky = None
    if gives_sky(table):
        sky = _numbers(table["local_bkg"], unit, "column local_bkg of init_params")
    colors = table_colors(table, epsf)
    for doubt in colors.doubts() if colors else ():
        warnings.warn(f"init_params: {doubt}", EPSFWarning, stacklevel=3)
    color = colors.values if colors else None
    return constrained(epsf, x, y, unit, flux)._replace(sky=sky, ids=ids, color=color)


def table_colors(table: Any, epsf: EPSFGrid) -> ListedColors | None:
    """Read the colours that the ePSF's term takes, if it has such a term and the table has them."""
    if epsf._terms is None or epsf._terms.color is None:
        return None
    return listed_colors(table, epsf._terms.color_name)


def gives_sky(table: Any) -> bool:
    """Tell whether ``local_bkg`` gives the sky. Beside ``x_fit``, it is another fit's output."""
    return "local_bkg" in table.colnames and position_columns(table.colnames) != ("x_fit", "y_fit")


def unused_constraints(epsf: EPSFGrid, kinds: tuple[str, ...]) -> list[str]:
    """List the constraints of these kinds that are set on the model, such as ``x_0.fixed``."""
    unset = (False, None, (None, None))
    pairs = ((name, kind) for name in epsf.param_names for kind in kinds)
    return [f"{name}.{kind}" for name, kind in pairs if getattr(epsf, kind)[name] not in unset]


def _numbers(column: Any, unit: Any, name: str) -> Floats:
    """Return plain values in the image's unit, with NaN where they are masked."""
    own = getattr(column, "unit", None)
    try:
        values = np.array(getattr(column, "unmasked", column), float)
        values = np.where(getattr(column, "mask", False), np.nan, values)
        if values.ndim > 1:
            raise ValueError(f"it has the shape {values.shape}")
        return values if own is None or unit is None else values * u.Unit(own).to(unit)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in the unit of the image: {error}") from None

"""Each pixel of each star image samples the ePSF at one point (the paper's equation 7)."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from epsfastrom import _kernels
from epsfastrom._kernels import Spline
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.threads import thread_map
from epsfastrom.building.field import Field, Setups, State, View
from epsfastrom.measuring.apertures import FitSetup
from epsfastrom.measuring.flags import StarFlag

# About the size of a diffraction pattern's own wings, as a multiple of peak * (FWHM / r)**3.
_WING_ERROR = 0.04


@dataclass(frozen=True)
class Samplings:
    """A row per star image, sorted by star. Positions and fluxes are the dither means."""

    light: Floats
    """The star's own light, without sky or neighbours: shape (n, size, size)."""
    base_variance: Floats
    poisson: Floats
    x: Floats
    y: Floats
    """On the chip."""
    dx: Floats
    dy: Floats
    """From the star to its stamp's first pixel."""
    flux: Floats
    jacobian: Floats
    """Of the position in the exposure with respect to that in the reference frame."""
    star: Ints
    exposure: Ints
    band: Ints

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> "Samplings":
        return Samplings(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def size(self) -> int:
        """Pixels along a stamp's side."""
        return self.light.shape[1]

    @cached_property
    def first_rows(self) -> Ints:
        """Where each star's rows begin."""
        return np.flatnonzero(np.diff(self.star, prepend=-1))

    @cached_property
    def star_index(self) -> Ints:
        """The stars renumbered from 0 without gaps."""
        return np.cumsum(np.diff(self.star, prepend=-1) != 0) - 1

    @property
    def n_stars(self) -> int:
        """The number of distinct stars."""
        return len(self.first_rows)

    def moved(self, x: Floats, y: Floats) -> "Samplings":
        """The same pixels, with each star moved by (x, y)."""
        return replace(self, x=self.x + x, y=self.y + y, dx=self.dx - x, dy=self.dy - y)

    def offsets(self) -> tuple[Floats, Floats]:
        """Where each pixel samples the ePSF; the two arrays broadcast to the stamps' shape."""
        pixels = np.arange(self.size)
        return self.dx[:, None, None] + pixels, self.dy[:, None, None] + pixels[:, None]

    def within(self, radius: float) -> Bools:
        """The pixels that lie on a table of this half-width."""
        dx, dy = self.offsets()
        return (np.abs(dx) <= radius) & (np.abs(dy) <= radius)

    def render(self, splines: Mapping[int, Spline]) -> Floats:
        """Each exposure's ePSF and its x and y derivatives: shape (n, 3, size, size)."""
        groups: dict[int, list[int]] = {}
        for exposure, spline in splines.items():
            groups.setdefault(id(spline), []).append(exposure)
        if len(groups) == 1:
            return self.render_with(next(iter(splines.values())))
        model = np.empty((len(self), 3, self.size, self.size))
        for exposures in groups.values():
            rows = np.flatnonzero(np.isin(self.exposure, exposures))
            model[rows] = self.render_with(splines[exposures[0]], rows)
        return model

    def render_with(self, spline: Spline, rows: Any = slice(None)) -> Floats:
        """One ePSF and its derivatives, for some rows."""
        x, y = self.x[rows], self.y[rows]
        return _kernels.render(spline, x, y, x + self.dx[rows], y + self.dy[rows], self.size)


def _wing_variance(view: View, setup: FitSetup, state: State) -> Floats:
    """For each star, the variance that its neighbours' wings add, which are poorly known.

    Without it, the wings of a bright star would be learnt again from its faint neighbours, with
    their errors magnified at every iteration.
    """
    (x, y, flux), (this, other) = state.expected(view), view.pairs
    distance = np.hypot(x[this] - x[other], y[this] - y[other]) / setup.fwhm[1]
    wing = _WING_ERROR * setup.peak * flux[other] * (1 + distance**2) ** -1.5
    return np.bincount(this, wing**2, len(x)).astype(float)


def take_samplings(field: Field, setups: Setups, state: State, stars: Bools) -> Samplings:
    """The images of some stars that agree with their means."""
    chosen = state.means.used & stars[field.star] & (state.means.flux_mean > 0)
    chosen &= state.flags & StarFlag.SATURATED == 0
    chosen &= np.concatenate([np.isfinite(view.stamps.sky) for view in field.views])
    order = np.flatnonzero(chosen)
    order = order[np.argsort(field.star[order], kind="stable")]
    place = np.zeros(len(chosen), np.intp)
    place[order] = np.arange(len(order))

    size = field.views[0].stamps.size
    light, base_variance = np.empty((2, len(order), size, size))
    poisson, x, y, dx, dy = np.empty((5, len(order)))
    flux = state.means.flux_mean[order]

    def fill(view: View) -> None:
        setup, mine = setups[view.exposure], chosen[view.rows]
        stamps, _ = field.isolated_stamps(view, setup, state, mine)
        rows = place[view.rows][mine]
        x_star, y_star = (values[mine] for values in state.expected(view)[:2])
        light[rows] = stamps.data - (stamps.sky - setup.pedestal * flux[rows])[:, None, None]
        base_variance[rows] = (
            stamps.base_variance + _wing_variance(view, setup, state)[mine, None, None]
        )
        poisson[rows] = stamps.poisson
        x[rows], y[rows] = x_star + stamps.offset[0], y_star + stamps.offset[1]
        dx[rows], dy[rows] = stamps.x_corner - x_star, stamps.y_corner - y_star

    for _ in thread_map(fill, field.views, field.n_threads):
        pass
    jacobian, star, exposure = state.means.jacobian[order], field.star[order], field.exposure[order]
    return Samplings(
        light,
        base_variance,
        poisson,
        x,
        y,
        dx,
        dy,
        flux,
        jacobian,
        star,
        exposure,
        field.bands[exposure],
    )

"""The stars of a field, in the reference frame."""

from dataclasses import dataclass, replace

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom._utils.rows import Rows
from epsfastrom.scene.flags import StarFlag


@dataclass(frozen=True)
class StarCatalog(Rows):
    """A row per star. Stars come and go, but an id stays with its star and is never used again."""

    id: Ints
    x: Floats
    y: Floats
    flux: Floats
    """Shape (stars, filters), on the scale of each filter's first exposure; 0 if unknown."""
    x_err: Floats
    y_err: Floats
    flux_err: Floats
    joint_err: Floats
    """Of flux, x and y in the fit to all pixels, with the neighbours free; NaN before that."""
    sky_err: Floats
    """What structure in the sky adds to those, the same in every exposure."""
    n_used: Ints
    flags: Ints
    """`StarFlag.FORCED` marks a star that only all the exposures together can place."""
    next_id: int

    @classmethod
    def new(cls, x: Floats, y: Floats, flux: Floats, first_id: int = 0) -> "StarCatalog":
        """Stars that have not been measured."""
        n = len(x)
        errors = np.full(n, np.nan), np.full(n, np.nan), np.full(flux.shape, np.nan)
        joint = np.full((n, 3), np.nan), np.zeros((n, 3))
        counts = np.zeros(n, np.intp), np.zeros(n, np.int32)
        return cls(first_id + np.arange(n), x, y, flux, *errors, *joint, *counts, first_id + n)

    def added(self, x: Floats, y: Floats, flux: Floats) -> "StarCatalog":
        """With further stars at the end."""
        more = StarCatalog.new(x, y, flux, self.next_id)
        return replace(StarCatalog.stack([self, more]), next_id=more.next_id)

    def merged(self, rows: Ints, into: Ints) -> "StarCatalog":
        """With the light of some rows given to others, which move to the centre of that light."""
        flux, light = self.flux.copy(), np.maximum(self.flux.sum(axis=1), 1e-300)
        np.add.at(flux, into, self.flux[rows])
        flux[rows] = 0
        total = light + np.bincount(into, light[rows], len(self))
        x, y = (
            a + np.bincount(into, light[rows] * (a[rows] - a[into]), len(self)) / total
            for a in (self.x, self.y)
        )
        return replace(self, x=x, y=y, flux=flux)

    def among(self, ids: Ints, but: Ints | tuple[()] = ()) -> Bools:
        """Which stars have one of the ``ids``, and none of ``but``."""
        return np.isin(self.id, ids) & ~np.isin(self.id, but)

    def has(self, flags: int) -> Bools:
        """Which stars have any of these flags."""
        return self.flags & flags != 0

    def flagged(self, flag: StarFlag, rows: Bools) -> "StarCatalog":
        """With the flag set on just these stars."""
        return replace(self, flags=self.flags & ~np.int32(flag) | rows * np.int32(flag))

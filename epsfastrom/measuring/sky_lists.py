"""Star lists that give positions on the sky, and their places in an image's pixels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from astropy.table import Table

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.dates import year_of_mjd
from epsfastrom._utils.reference_columns import has_sky_positions
from epsfastrom._utils.reference_table import ReferenceTable
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.finding.columns import as_table, position_columns, starting_positions
from epsfastrom.finding.detection import find_peaks
from epsfastrom.scene.stamps import on_image

# A fit finds its star from about this many pixels away.
_REACH = 1.5

# The pointing error of a header seldom exceeds this many pixels.
_LARGEST_OFFSET = 30.0

# So many listed stars are enough to show an offset, and take no noticeable time.
_MOST_STARS = 300


def star_table(stars: Any, name: str) -> Table:
    """Convert a star list to a table. A `~astropy.coordinates.SkyCoord` becomes its one column."""
    if hasattr(stars, "transform_to") and hasattr(stars, "to_table"):
        return Table({"position": stars.reshape(-1)})
    return as_table(stars, name)


@dataclass(frozen=True)
class SkyList:
    """A list of stars with sky positions in place of pixel positions."""

    name: str
    """What messages call the list."""
    stars: ReferenceTable
    ids: np.ndarray | None
    length: int
    """The number of rows, including those without a position."""

    @classmethod
    def from_table(cls, table: Table, name: str) -> "SkyList | None":
        """Read the sky positions. Return None if the table has pixel positions, or neither kind."""
        if position_columns(table.colnames) or not has_sky_positions(table):
            return None
        stars = ReferenceTable.from_table(table, name)
        labels = {"id": table["id"]} if "id" in table.colnames else {}
        blank = np.zeros(len(table))
        ids = starting_positions({"x": blank, "y": blank, **labels}, name)[2]
        return cls(name, stars, ids, len(table))

    def in_pixels(self, image: ChipImage) -> tuple[Floats, Floats]:
        """Return each row's raw x and y at the image's date, or NaN if it has no position."""
        geometry = Geometry.from_exposure(image)
        if geometry.sky is None:
            raise InputError(
                f"{self.name} gives positions on the sky, but {image.name} has no celestial WCS; "
                "give x and y in pixels"
            )
        sky = self.stars.sky
        if self.stars.motion.any():
            if image.meta.get("mjd") is None:
                raise InputError(
                    f"{self.name} has proper motions, but {image.name} has no date; give one with "
                    "read_exposure(..., mjd=...), or remove the motions"
                )
            sky = self.stars.at(year_of_mjd(image.meta["mjd"]))[0]
        ideal = geometry.sky.from_sky(sky)
        # The far half of the sky has no place in the tangent plane.
        facing = np.isfinite(ideal).all(axis=0)
        points = np.full((2, self.length), np.nan)
        points[:, self.stars.rows[facing]] = geometry.distort_points(ideal[:, facing])
        return points[0], points[1]

    def mismatch(self, image: ChipImage, x: Floats, y: Floats, fwhm: float) -> str | None:
        """Say if the image's stars are clearly displaced from the (x, y) that its WCS gives."""
        inside = on_image(x, y, image.data.shape)
        listed = np.column_stack([x[inside], y[inside]])
        listed = listed[:: len(listed) // _MOST_STARS + 1]
        peaks = np.column_stack(find_peaks(image, fwhm)).astype(float)
        offset = _common_offset(listed, peaks)
        if offset is None:
            return None
        return (
            f"its stars lie ({offset[0]:+.1f}, {offset[1]:+.1f}) px from where its WCS puts those "
            f"of {self.name}, which is too far for the fits; correct the WCS with tie_to_reference"
        )


def _common_offset(listed: Floats, peaks: Floats) -> Floats | None:
    """Return the shift that puts the listed points (n, 2) on peaks, if one is clearly needed."""
    if not (len(listed) and len(peaks)):
        return None
    around = scipy.spatial.KDTree(peaks).query_ball_point(listed, _LARGEST_OFFSET)
    offsets = np.vstack([peaks[near] - point for point, near in zip(listed, around, strict=True)])
    if not len(offsets):
        return None
    tree = scipy.spatial.KDTree(offsets)
    counts = tree.query_ball_point(offsets, _REACH, return_length=True)
    unshifted = tree.query_ball_point([0, 0], _REACH, return_length=True)
    chance = len(offsets) * (_REACH / _LARGEST_OFFSET) ** 2
    # The root of a count has the noise 0.5, so this asks for 5 sigma above both.
    if np.sqrt(counts.max()) < np.sqrt(max(unshifted, chance)) + 2.5:
        return None
    offset = offsets[tree.query_ball_point(offsets[counts.argmax()], _REACH)].mean(axis=0)
    return offset if np.hypot(*offset) > _REACH else None

"""Pairing the stars of a table with those of a photometric reference."""

from functools import partial

import astropy.units as u
import numpy as np
import scipy
from astropy.table import Table

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.exceptions import InputError
from epsfastrom.photometry.reference import numbers
from epsfastrom.results.columns import column

# In matching radii. A header's WCS is often off by a few times the width of a star.
_LARGEST_SHIFT = 20

# So many of the brightest stars fix the shift between the lists.
_SHIFT_STARS = 300


def match_reference(
    stars: Table, flux: Floats, reference: Table, mag: Floats, radius: float
) -> tuple[Ints, Ints]:
    """Return the rows of the pairs that are each other's nearest, within ``radius`` pixels."""
    ours, theirs = _common_plane(stars, reference)
    our_rows = np.flatnonzero(np.isfinite(ours).all(axis=1))
    their_rows = np.flatnonzero(np.isfinite(theirs).all(axis=1))
    if not (len(our_rows) and len(their_rows)):
        return our_rows[:0], their_rows[:0]
    ours = ours[our_rows]
    theirs = theirs[their_rows]
    margin = _LARGEST_SHIFT * radius
    our_bright = _brightest_near(ours, -flux[our_rows], theirs, margin)
    their_bright = _brightest_near(theirs, mag[their_rows], ours, margin)
    if not (len(our_bright) and len(their_bright)):
        return our_rows[:0], their_rows[:0]
    ours = ours + _shift(our_bright, scipy.spatial.KDTree(their_bright), radius)
    tree = scipy.spatial.KDTree(theirs)
    distance, nearest = tree.query(ours)
    is_mutual = scipy.spatial.KDTree(ours).query(tree.data[nearest])[1] == np.arange(len(ours))
    paired = is_mutual & (distance < radius)
    return our_rows[paired], their_rows[nearest[paired]]


def _brightest_near(points: Floats, rank: Floats, others: Floats, margin: float) -> Floats:
    """Return the points of lowest rank among those that the other list comes close to."""
    is_near = scipy.spatial.KDTree(others).query(points)[0] < margin
    return points[is_near][np.argsort(rank[is_near])[:_SHIFT_STARS]]


def _shift(points: Floats, tree: "scipy.spatial.KDTree", radius: float) -> Floats:
    """Return the offset that recurs between the points and the reference's stars around them."""
    around = tree.query_ball_point(points, _LARGEST_SHIFT * radius)
    offsets = np.concatenate([tree.data[near] - p for p, near in zip(points, around, strict=True)])
    if not len(offsets):
        return np.zeros(2)
    count = partial(scipy.spatial.KDTree(offsets).query_ball_point, offsets, return_length=True)
    # In a cluster, chance pairs pile up too, but smoothly. The roots have equal Poisson noise.
    chance = count(2 * radius) / 16
    excess = np.sqrt(count(radius / 2)) - np.sqrt(chance)
    agree = np.linalg.norm(offsets - offsets[excess.argmax()], axis=1) < radius / 2
    return np.median(offsets[agree], axis=0)


def _common_plane(stars: Table, reference: Table) -> tuple[Floats, Floats]:
    """Return both lists' positions, of shape (n, 2), in pixels of the stars' size."""
    names = ("x_fit", "y_fit") if "x_fit" in stars.colnames else ("x", "y")
    pixels = np.column_stack([column(stars, name) for name in names])
    if {"ra", "dec"} <= set(stars.colnames) & set(reference.colnames):
        ours = _directions(stars)
        known = np.isfinite(ours).all(axis=1)
        if known.sum() < 2:
            return pixels[:0], pixels[:0]
        # The first axis points at the field, and the other two span the plane that touches it.
        axes = np.linalg.svd(ours[known].mean(axis=0)[None])[2]
        axes *= np.sign(axes[0] @ ours[known][0])
        theirs = _directions(reference) @ axes.T
        theirs[theirs[:, 0] <= 0] = np.nan
        ours = ours @ axes.T
        scale = np.sqrt(pixels[known].var(axis=0).sum() / ours[known, 1:].var(axis=0).sum())
        return scale * ours[:, 1:], scale * theirs[:, 1:]
    if {"x", "y"} <= set(reference.colnames):
        return pixels, np.column_stack([numbers(reference, name) for name in ("x", "y")])
    raise InputError(
        "reference needs the columns x and y, in the stars' own pixels, or ra and dec if the "
        f"images have a WCS; it has {', '.join(reference.colnames)}"
    )


def _directions(table: Table) -> Floats:
    """Return unit vectors of shape (n, 3). Angles without a unit are in degrees."""
    try:
        ra, dec = (
            column(table, name) * (table[name].unit or u.deg).to(u.rad) for name in ("ra", "dec")
        )
    except ValueError:
        raise InputError("the ra and dec of reference must be angles, or degrees") from None
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])

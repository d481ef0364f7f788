"""The first transformations, from centroids; and the closing of loops in a mosaic."""

from itertools import combinations

import numpy as np

from epsfastrom._utils.arrays import Bools, Ints
from epsfastrom._utils.polynomial import PolynomialMap
from epsfastrom.frames.catalog import Catalog
from epsfastrom.frames.fields import Field, to_complex, to_real
from epsfastrom.frames.groups import Groups
from epsfastrom.frames.network import Mosaic
from epsfastrom.frames.pairing import link_fields
from epsfastrom.frames.positions import fit_positions
from epsfastrom.frames.transform import FrameTransform

_GUIDES = 400
"""How many of each exposure's brightest shared stars fix the transformations."""

_SEAM_STARS = 8
"""The fewest bright stars in an overlap for a failure to share them to mean something."""

Transforms = dict[int, FrameTransform]


def align(fields: list[Field], mosaic: Mosaic, catalog: Catalog) -> tuple[Transforms, Catalog]:
    """Fit all exposures together, at the lowest degree that their centroids allow.

    Errors add up along a chain of distorted exposures, so where two chains meet the same stars
    may have been listed twice. Such seams are matched and drawn together, and the catalogue is
    then made anew.
    """
    transforms = {k: _linear_fit(fields[k], catalog, k) for k in sorted(mosaic.members)}
    first = min(transforms)
    transforms[first] = FrameTransform.linear(fields[first].geometry)
    guides = _choose_guides(fields, mosaic, catalog)
    transforms = _refit(fields, transforms, catalog.star, guides, fields[first].sigma / 2)

    seams = _match_seams(fields, mosaic, catalog, transforms)
    if seams.size == 0:
        return transforms, catalog
    label = _join_labels(seams, guides.size)
    stars = {k: label[star] for k, star in catalog.star.items()}
    guides[seams] = True
    guides = np.bincount(label, guides) > 0
    # Errors as wide as the gap keep the seam's stars from being rejected as outliers.
    error = float(np.abs(np.diff(catalog.points[seams], axis=0)).max()) + fields[first].sigma
    while error > fields[first].sigma / 4:
        transforms = _refit(fields, transforms, stars, guides, error)
        error /= 3

    closed = Catalog(catalog.radius)
    for k, t in transforms.items():
        points = to_complex(t.polynomial(fields[k].flat))
        closed.add(k, fields[k], points, t.scale, catalog.log_scale[k])
    return transforms, closed


def _join_labels(pairs: Ints, n: int) -> Ints:
    """New numbers for ``n`` stars, under which the two of each pair are one."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(n, n))
    return csgraph.connected_components(graph, directed=False)[1]


def _linear_fit(field: Field, catalog: Catalog, k: int) -> FrameTransform:
    places = to_real(catalog.points[catalog.star[k][:_GUIDES]])
    polynomial = PolynomialMap.fit(field.flat[:, :_GUIDES], places, field.geometry.shape, 1)
    return FrameTransform(field.geometry, polynomial, float(np.exp(catalog.log_scale[k])))


def _choose_guides(fields: list[Field], mosaic: Mosaic, catalog: Catalog) -> Bools:
    """The stars that are among the brightest shared ones of some exposure."""
    shared = catalog.count > 1
    stellar = np.zeros(shared.size)
    for k, star in catalog.star.items():
        stellar[star] += fields[k].reliable
        # Hot pixels pass for shared stars when the dithers are below a pixel.
        shared[star[mosaic.hot_pixels(k)]] = False
    guides = np.zeros(shared.size, dtype=bool)
    for star in catalog.star.values():
        stars = star[shared[star]]
        likely = stars[2 * stellar[stars] > catalog.count[stars]]
        stars = likely if likely.size >= min(20, stars.size / 2 + 2) else stars
        guides[stars[np.argsort(-catalog.log_flux[stars])[:_GUIDES]]] = True
    return guides


def _refit(
    fields: list[Field], transforms: Transforms, stars: dict[int, Ints], guides: Bools, error: float
) -> Transforms:
    rows = {k: np.flatnonzero(guides[stars[k]]) for k in transforms}
    exposure = np.repeat(np.arange(len(rows)), [own.size for own in rows.values()])
    star = (np.cumsum(guides) - 1)[np.concatenate([stars[k][own] for k, own in rows.items()])]
    raw = np.hstack([to_real(fields[k].raw[own]) for k, own in rows.items()])
    flat = np.hstack([fields[k].flat[:, own] for k, own in rows.items()])
    groups = Groups(exposure, star, len(rows), int(guides.sum()))
    pairs = groups.pairs(raw, star.size)
    errors = np.full(raw.shape, error)
    fit = fit_positions(groups, list(transforms.values()), raw, flat, errors, pairs)
    return dict(zip(transforms, fit.transforms, strict=True))


def _match_seams(
    fields: list[Field], mosaic: Mosaic, catalog: Catalog, transforms: Transforms
) -> Ints:
    """Pairs (2, n) of catalogue stars that are one, in overlaps that share too few."""
    seams = [np.empty((2, 0), dtype=int)]
    centers = {k: complex(*t.polynomial.coefficients[:, 0]) for k, t in transforms.items()}
    reach = {k: 1.5 * t.scale * fields[k].radius for k, t in transforms.items()}
    for one, other in combinations(mosaic.anchors, 2):
        linked = (one, other) in mosaic.links or (other, one) in mosaic.links
        if linked or abs(centers[one] - centers[other]) > reach[one] + reach[other]:
            continue
        stars = catalog.star[one][fields[one].brightest(_GUIDES)]
        polynomial = transforms[other].polynomial
        inside = np.abs(polynomial.to_unit(polynomial.inverse(to_real(catalog.points[stars])))) < 1
        stars = stars[inside.all(axis=0)]
        if stars.size < _SEAM_STARS or np.isin(stars, catalog.star[other]).mean() > 0.85:
            continue
        link = link_fields(fields[one], fields[other], 0) or link_fields(
            fields[one], fields[other], 1
        )
        if link and not link.ambiguous:
            ours, theirs = link.match[:2]
            pairs = np.array([catalog.star[one][ours], catalog.star[other][theirs]])
            split = pairs[0] != pairs[1]
            if split.mean() > 0.1:
                seams.append(pairs[:, split])
    return np.hstack(seams)

"""Every term that a transformation may have, as a model that is linear in their amplitudes.

To add a kind of term, name it in `Term`, give its basis functions in `FrameTerms`, and offer it
in `FrameTerms.candidates`. The evidence then decides whether it is used.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from epsfastrom._utils.affine import apply_affine
from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.exposure.geometry import pixel_grid
from epsfastrom.exposure.polynomial import (
    MAX_DEGREE,
    PolynomialMap,
    count_terms,
    monomials,
    term_powers,
)
from epsfastrom.frames.detector import N_CHARGE_TERMS, ChipShifts
from epsfastrom.frames.solving.layout import Box, FocalPlanes
from epsfastrom.frames.transform import FrameTransform


class Term(IntEnum):
    """The kinds of term. Those of one kind share the width of their prior."""

    POINTING = 0
    """An exposure's shift, turn and scale. Its own terms of degree n are ``POINTING + n``."""
    PLACE = 6
    """A chip's shift, turn and scale. Its distortion of degree n is ``PLACE + n``."""
    WAVES = 12
    CHARGE_X = 13
    CHARGE_Y = 14
    MOTION = 15
    """How a chip's place differs in one exposure."""
    SCALE = 16
    """It leaves ``POINTING`` if all exposures have nearly the same, which stiffens a chain of them.
    The turn does not: a field that rotates as it drifts would pass for distortion."""
    BLENDING = 17
    """How one image shifts its faint stars against its bright ones, as blends and a lopsided PSF
    do when the seeing changes. It is never applied: it is the rival that lost charge must beat."""
    UNUSED = 18


CHARGE = (Term.CHARGE_X, Term.CHARGE_Y)

_DEGREE = np.repeat(term_powers(MAX_DEGREE).sum(axis=0), 2) - np.repeat([0, 1, 0], [2, 2, 38])
"""Of each of `_polynomial_terms`, with 0 for the shift, turn and scale."""

_IMAGE_DEGREE = np.r_[_DEGREE, _DEGREE, _DEGREE[:4]]
"""Of an image's polynomial terms: its chip's, its exposure's, and its own."""

_SIMILARITY = np.array(
    [
        [[1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [1, 0, 0]],
        [[0, 1, 0], [0, 0, 1]],
        [[0, 0, -1], [0, 1, 0]],
    ]
)
"""The two shifts, the scale and the turn, as multiples (terms, 2, 3) of 1, x and y."""

_UNIT = 0.02
"""The unit of a polynomial term, in half-widths: about the distortion of ACS, which is large."""

_WAVE_UNIT = 0.02
"""The unit of a wave, in pixels. No prior is much wider than its unit, so waves cannot stand in
for the polynomial. WFPC2's fine distortion is 0.02 to 0.05 px (arXiv:2105.02330)."""

_MOST_WAVES = 640
"""The products of cosines that all chips may have together; time goes as the cube of this."""

_COARSE_WAVES = 10
"""The wave number up to which fine distortion is first looked for."""


def _legendre(unit: Floats, degree: int) -> Floats:
    """Products of Legendre polynomials, in the order of `monomials` and with the rms of x."""
    x, y = (legvander(unit, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)).swapaxes(1, 2)
    columns, rows = term_powers(degree)
    return x[columns] * y[rows] / np.sqrt(np.where(columns + rows, 3, 1))[:, None]


def _polynomial_terms(
    points: Floats, box: Box, basis: Callable[[Floats, int], Floats] = monomials
) -> Floats:
    """Displacements (terms, 2, n): two shifts, scale, turn, two skews, then two for each term."""
    x, y = unit = (points - box.center) / box.radius
    terms = np.zeros((_DEGREE.size, 2, x.size))
    terms[::2, 0] = terms[1::2, 1] = basis(unit, MAX_DEGREE)
    terms[2:6] = [[x, y], [-y, x], [x, -y], [y, x]]
    return _UNIT * box.radius * terms


@lru_cache
def _interpolation(shape: tuple[int, int]) -> Floats:
    """From values on the grid of `FrameTerms._basis` to the coefficients of their polynomial."""
    grid = pixel_grid(shape, (MAX_DEGREE + 1, MAX_DEGREE + 1))
    return np.linalg.pinv(PolynomialMap.identity(shape).terms(grid, MAX_DEGREE))


class FrameTerms:
    """The terms of some images, in one vector: each chip's, each exposure's and each image's.

    Attributes
    ----------
    kind, owner, wavenumber : ndarray
        Per term: its `Term`, its exposure (-1 if it is a chip's), and that of a wave, or else 0.
    held : ndarray
        The terms that stay zero because the first exposure defines the frame.
    """

    def __init__(self, planes: FocalPlanes, faintest: float | None) -> None:
        """Without a ``faintest`` flux, as for centroids, all terms are polynomial."""
        self.planes, self.faintest, self.close = planes, faintest, planes.close
        n_chips, n_exposures = len(planes.chip_boxes), len(planes.pointings)
        # The shortest of 20 waves is an eighth of the chip, which a few thousand stars can follow.
        n = min(20, int((_MOST_WAVES / n_chips * 4 / np.pi) ** 0.5))
        waves = np.hypot(*np.indices((n, n))).ravel()
        shifts = np.full((2, N_CHARGE_TERMS + n * n), Term.UNUSED)
        # Waves longer than the chip are left to the polynomial.
        shifts[:, N_CHARGE_TERMS:][:, (waves >= 3) & (waves < n)] = Term.WAVES
        shifts[0, [0, 1, 2, 3]], shifts[1, [0, 1, 4, 5]] = CHARGE

        self.shift_units = np.r_[np.ones(N_CHARGE_TERMS), np.full(n * n, _WAVE_UNIT)]

        blocks = [np.r_[Term.PLACE + _DEGREE, shifts.ravel()] for _ in range(n_chips)]
        for chip in planes.anchors:
            blocks[chip][:4] = Term.UNUSED
        blocks += [Term.POINTING + _DEGREE] * n_exposures
        leads = np.array([images[0] for images in planes.members])[planes.exposure]
        blocks += [np.full(4, Term.MOTION if i != k else Term.UNUSED) for i, k in enumerate(leads)]
        blocks += [np.full(4, Term.BLENDING)] * len(leads)
        sizes = [block.size for block in blocks]
        self.kind = np.concatenate(blocks)
        self.owner = np.repeat(
            np.r_[[-1] * n_chips, :n_exposures, planes.exposure, planes.exposure], sizes
        )
        self.in_pointing = self.kind == Term.POINTING
        self.held = (self.owner == 0) & (self.close | self.in_pointing)

        index = np.split(np.arange(self.kind.size), np.cumsum(sizes)[:-1])
        self.shift_columns = [chip[_DEGREE.size :].reshape(2, -1) for chip in index[:n_chips]]
        self.blending_columns = np.reshape(index[-len(leads) :], (-1, 2, 2))
        self.pointing_columns = np.array([own[:4] for own in index[n_chips:][:n_exposures]])
        self.wavenumber = np.zeros(self.kind.size)
        self.wavenumber[np.array(self.shift_columns)[..., N_CHARGE_TERMS:]] = waves
        self.columns = [
            np.r_[index[c][: _DEGREE.size], index[n_chips + e], index[n_chips + n_exposures + i]]
            for i, (c, e) in enumerate(zip(planes.chip, planes.exposure, strict=True))
        ]
        self.start = np.zeros(self.kind.size)
        scales = np.log(np.abs(np.linalg.det(planes.pointings))) / 2 / _UNIT
        if len(planes.anchors) == 1 and not self.close and np.abs(scales - scales[0]).max() < 1:
            columns = self.pointing_columns[:, 2]
            self.kind[columns], self.start[columns] = Term.SCALE, scales - scales[0]
        self.bases = [self._basis(image) for image in range(len(planes.chip))]

    def _basis(self, image: int) -> Floats:
        """What each term adds to the image's polynomial: shape (terms, 2, coefficients)."""
        planes, shape = self.planes, self.planes.geometries[image].shape
        chip, exposure = planes.chip[image], planes.exposure[image]
        grid = pixel_grid(shape, (MAX_DEGREE + 1, MAX_DEGREE + 1))
        points = apply_affine(planes.to_plane[image], grid)
        box = Box.around([apply_affine(planes.places[chip], planes.chip_boxes[chip].corners)])
        shared = _polynomial_terms(points, box)
        # A random warp, as by the atmosphere, has nearly independent Legendre terms.
        own = _polynomial_terms(points, planes.exposure_boxes[exposure], basis=_legendre)
        values = np.vstack([shared, own, shared[:4]])
        if self.close:
            # The frame keeps the first exposure's distortion, so only the difference acts.
            to_first = np.linalg.solve(planes.pointings[0], planes.pointings[exposure])
            first = _polynomial_terms(apply_affine(to_first, points), box)
            values[: len(first)] -= np.linalg.solve(to_first[:2, :2], first) if exposure else shared
        basis = values @ _interpolation(shape)
        # Most are zero but for rounding, and sparse products can skip them.
        return basis * (np.abs(basis) > 1e-13 * _UNIT * box.radius)

    def candidates(self, used: Bools) -> Bools:
        """The terms worth a trial, when the ``used`` ones have proved themselves."""
        # Symmetry can leave one degree with nothing to gain, so look two ahead.
        degree = self.kind[used & (self.kind < Term.PLACE)].max(initial=1) + 2
        offered = (self.kind <= degree) | (self.kind >= Term.PLACE)
        # Waves come an octave at a time, since each trial costs the cube of its terms.
        octave = np.ceil(np.log2((self.wavenumber[used].max(initial=0) + 2) / _COARSE_WAVES))
        offered &= self.wavenumber < _COARSE_WAVES * 2 ** max(octave, 0)
        if self.close or self.faintest is None:
            offered &= ~np.isin(self.kind, [Term.WAVES, Term.BLENDING, *CHARGE])
        return offered & (self.kind != Term.UNUSED)

    def shifts(self, image: int, amplitudes: Floats) -> ChipShifts:
        """The fine distortion and the charge loss of an image."""
        chip = self.planes.chip[image]
        box, columns = self.planes.chip_boxes[chip], self.shift_columns[chip]
        coefficients = amplitudes[columns] * self.shift_units
        center = box.center - self.planes.origins[image]
        return ChipShifts(coefficients, center, box.half_size, self.faintest or 1.0)


class Design(NamedTuple):
    """How the terms in ``columns`` move an image's stars: by ``mixing @ functions``.

    The shapes are (terms, 2, functions) and (functions, n). Both axes, the chip and the exposure
    share the functions, so sums over the stars are taken of these, at a fraction of the cost.
    """

    columns: Ints
    mixing: Floats
    functions: Floats


@dataclass(frozen=True, eq=False)
class FrameModel:
    """The terms with their ``amplitudes``. Those of the ``pointings`` are kept at zero."""

    terms: FrameTerms
    pointings: Floats
    amplitudes: Floats

    @cached_property
    def transforms(self) -> list[FrameTransform]:
        """One for each image."""
        return [self.transform(image) for image in range(len(self.terms.columns))]

    def transform(self, image: int) -> FrameTransform:
        """The transformation of an image."""
        planes = self.terms.planes
        geometry, pointing = planes.geometries[image], self.pointings[planes.exposure[image]]
        linear = pointing @ planes.to_plane[image]
        columns = self.terms.columns[image]
        amplitudes = self.amplitudes[columns] * ~self.terms.in_pointing[columns]
        degree = _degree(amplitudes != 0)
        basis = self.terms.bases[image][..., : count_terms(degree)]
        coefficients = pointing[:2, :2] @ np.einsum("t,tac->ac", amplitudes, basis)
        coefficients[:, :3] += PolynomialMap.linear(
            linear[:2, :2], linear[:2, 2], geometry.shape
        ).coefficients
        if not coefficients[:, 3:].any():
            coefficients = coefficients[:, :3]
        shifts = self.terms.shifts(image, self.amplitudes)
        polynomial = PolynomialMap(coefficients, geometry.shape)
        return FrameTransform(
            geometry, polynomial, 1, shifts if shifts.coefficients.any() else None
        )

    def design(
        self, image: int, points: Floats, positions: Floats, flux: Floats, wanted: Bools
    ) -> Design:
        """The wanted terms of an image, and how each moves its stars.

        The stars lie at raw ``points``, and at ``positions`` in the reference frame.
        """
        terms, planes = self.terms, self.terms.planes
        geometry, exposure = planes.geometries[image], planes.exposure[image]
        pointing, box = self.pointings[exposure], planes.exposure_boxes[exposure]
        turn, own = pointing[:2, :2], terms.columns[image]
        chosen = wanted[own]
        powers = PolynomialMap.identity(geometry.shape).terms(
            geometry.undistort_points(points), _degree(chosen)
        )
        in_plane = (apply_affine(np.linalg.inv(pointing), positions) - box.center) / box.radius
        # Blending has the first two terms of lost charge, which are the same in every row.
        shifting = terms.shift_columns[planes.chip[image]], terms.blending_columns[image]
        axis, index = np.hstack([np.nonzero(wanted[each]) for each in shifting])
        columns = np.concatenate([each[wanted[each]] for each in (own, *shifting)])
        needed, place = np.unique(index, return_inverse=True)
        functions = [powers, in_plane]
        if needed.size:
            functions.append(terms.shifts(image, self.amplitudes).terms(points, flux, needed))

        n, first = len(powers), np.count_nonzero(chosen)
        mixing = np.zeros((columns.size, 2, n + 2 + needed.size))
        mixing[:first, :, :n] = turn @ terms.bases[image][chosen, :, :n]
        # A pointing turns the distortion too, or a turn of all exposures would seem to change it.
        moving, exact = np.flatnonzero(terms.in_pointing[columns]), np.zeros((4, 2, n + 2))
        exact[..., [0, n, n + 1]] = _UNIT * box.radius * turn @ _SIMILARITY
        mixing[moving, :, : n + 2] = exact[chosen[_DEGREE.size :][:4]]
        directions = (turn @ planes.to_plane[image][:2, :2]).T
        mixing[np.arange(first, columns.size), :, n + 2 + place] = (
            terms.shift_units[index, None] * directions[axis]
        )
        return Design(columns, mixing, np.vstack(functions))

    def with_amplitudes(self, amplitudes: Floats) -> "FrameModel":
        """The model with new amplitudes, of which it moves the pointings' into the pointings."""
        boxes, columns = self.terms.planes.exposure_boxes, self.terms.pointing_columns
        dx, dy, scale, turn = _UNIT * (amplitudes - self.amplitudes)[columns].T
        scale, turn = np.exp(scale) * np.cos(turn) - 1, np.exp(scale) * np.sin(turn)
        center, radius = np.array([b.center for b in boxes]), np.array([b.radius for b in boxes])
        change = np.zeros_like(self.pointings)
        change[:, :2] = np.array(
            [[scale, -turn, dx * radius], [turn, scale, dy * radius]]
        ).transpose(2, 0, 1)
        change[:, :2, 2:] -= change[:, :2, :2] @ center
        pointings = self.pointings + self.pointings @ change
        amplitudes = np.where(self.terms.kind == Term.POINTING, 0, amplitudes)
        return replace(self, pointings=pointings, amplitudes=amplitudes)


def _degree(chosen: Bools) -> int:
    """The highest degree among some of an image's polynomial terms."""
    return int(_IMAGE_DEGREE[chosen].max(initial=1))

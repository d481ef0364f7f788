"""The evidence that remains without dithers: true pixel phases are uniform (section 5.2)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats, Ints
from epsfastrom.epsf.samplings import Samplings
from epsfastrom.pixel_phase.error import MIN_COVERAGE

WAVES = np.array([[1, 0], [0, 1], [2, 0], [0, 2], [1, 1], [1, -1]])
"""Cycles per pixel, along x and y, of the harmonics whose uniformity is used."""

# Centroids modulate the density of phases less than this. Beyond it the stars were placed, as on
# a calibration mask, and are not uniform.
_MOST_CLUSTERING = 0.5


class PhaseCoverage(NamedTuple):
    """The pixel-phase coverage of a set of exposures, for each of `WAVES`."""

    dithered: Bools
    uniform: bool
    """Whether the stars' phases may be taken as random."""
    fluxes_dithered: bool
    """Whether every filter on its own shows its stars at several phases along both axes."""

    @property
    def waves(self) -> Ints:
        """The harmonics that uniformity must constrain; none if dithers cover both axes."""
        if self.dithered[:2].all() or not self.uniform:
            return WAVES[:0]
        return WAVES[~self.dithered]


def _phasors(waves: Ints, x: Floats, y: Floats) -> Floats:
    return np.exp(2j * np.pi * (np.stack([x, y], axis=-1) @ waves.T))


def assess_phases(samplings: Samplings) -> PhaseCoverage:
    """Find the dithered harmonics: those that partly survive subtracting each star's mean."""
    first = samplings.first_rows
    count = np.diff(first, append=len(samplings))
    phasors = _phasors(WAVES, samplings.x, samplings.y)
    star_and_filter = samplings.star * (samplings.kind.max() + 1) + samplings.kind
    source = np.unique(star_and_filter, return_inverse=True)[1]
    means = [
        np.bincount(source, part) / np.bincount(source)
        for wave in phasors.T[:2]
        for part in (wave.real, wave.imag)
    ]
    constant = np.square(means).reshape(2, 2, -1).sum(axis=1)[:, source]
    each_filter = all(
        (1 - constant[:, samplings.kind == kind].mean(axis=1) > MIN_COVERAGE).all()
        for kind in np.unique(samplings.kind)
    )
    # Each filter has its own bias, so a constant shift between filters is no dither.
    for band in np.unique(samplings.kind)[1:]:
        rows = samplings.kind == band
        leader = first[samplings.star_index[rows]]
        linked = samplings.kind[leader] != band
        shift = np.sum((phasors[rows] * phasors[leader].conj())[linked], axis=0)
        phasors[rows] *= np.exp(-1j * np.angle(shift))
    absorbed = np.sum(np.abs(np.add.reduceat(phasors, first)) ** 2 / count[:, None], axis=0)
    clustering = np.abs(phasors[first, :2].mean(axis=0)).max()
    return PhaseCoverage(
        1 - absorbed / len(samplings) > MIN_COVERAGE,
        bool(clustering < _MOST_CLUSTERING + 1 / np.sqrt(len(first))),
        each_filter,
    )


@dataclass(frozen=True)
class PhaseStatistic:
    """Sums over the stars that are unit Gaussians about 0 if the phases are uniform.

    There is one for the sine and the cosine of each wave, in each of a few low-order patterns
    over the field.
    """

    waves: Ints
    bounds: tuple[float, float, float, float]
    n_stars: int

    def __len__(self) -> int:
        return 12 * len(self.waves)

    def values(self, x: Floats, y: Floats) -> Floats:
        """Return the sums for stars at (x, y)."""
        return self._terms(x, y).sum(axis=0).ravel().view(float)

    def slopes(self, x: Floats, y: Floats) -> Floats:
        """Return the sums' derivatives by each star's x and y: shape (n, 2, sums)."""
        slopes = 2j * np.pi * self.waves.T[:, :, None] * self._terms(x, y)[:, None]
        return np.ascontiguousarray(slopes).view(float).reshape(len(x), 2, len(self))

    def _terms(self, x: Floats, y: Floats) -> Floats:
        left, right, low, high = self.bounds
        u = np.sqrt(3) * (2 * (x - left) / max(right - left, 1) - 1)
        v = np.sqrt(3) * (2 * (y - low) / max(high - low, 1) - 1)
        curved = [np.sqrt(5) / 2 * (w * w - 1) for w in (u, v)]
        patterns = np.stack([np.ones(len(x)), u, v, u * v, *curved], axis=-1)
        phasors = _phasors(self.waves, x, y)
        return phasors[:, :, None] * patterns[:, None] * np.sqrt(2 / self.n_stars)


def equalize_phases(samplings: Samplings, waves: Ints) -> Samplings:
    """Move the stars so that the density of their phases is flat, as the paper does.

    A bias b(x) changes the density by -b'(x). Only what stands above the noise is removed.
    """
    shift = np.zeros((2, len(samplings)))
    for wave in waves[np.count_nonzero(waves, axis=1) == 1]:
        phasor = _phasors(wave[None], samplings.x, samplings.y)[:, 0]
        mean = phasor.mean()
        signal = max(0, 1 - 1 / (samplings.n_stars * np.abs(mean) ** 2 + 1e-300))
        shift[np.argmax(wave)] += signal * np.imag(phasor * np.conj(mean)) / (np.pi * wave.max())
    return samplings.moved(shift[0], shift[1])

"""Find the combinations of a chip's terms that the dithers do not reveal, and hold them at zero."""

from typing import Any

import numpy as np
import scipy

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom.frames.solving.terms import CHARGE, FrameTerms, Term

_LEAST_SEEN = 0.02
"""The share of a term that the dithers must reveal. Below it, errors of 0.002 px that no term
describes, such as those of the ePSF, would pass for 0.1 px of distortion."""

_FAINT_ERRORS = 10.0
"""How much larger blending makes those errors for the faint stars that show lost charge."""


class Degeneracies:
    """Compares two normal matrices of the ``offered`` terms, beyond what the pointings absorb.

    A combination of terms moves the measurements by the ``direct`` matrix, but makes them
    disagree only by the ``reduced`` one, from which the stars are eliminated.
    """

    def __init__(self, terms: FrameTerms, offered: Bools, direct: Floats, reduced: Floats) -> None:
        kind, self.held = terms.kind[offered], terms.held[offered]
        self.shared = (terms.owner[offered] < 0) & (kind != Term.WAVES) & (not terms.close)
        self.revealed = _beyond(reduced, self.shared, kind == Term.POINTING)
        self.whole = _beyond(direct, self.shared, terms.in_pointing[offered])
        # The prior, and room for rounding.
        self.whole += np.diag(1 + 1e-9 * np.diag(direct)[self.shared])
        charge = np.isin(kind[self.shared], CHARGE)
        self.whole[np.ix_(charge, charge)] += _FAINT_ERRORS**2 * _beyond(
            self.whole, charge, ~charge
        )

    def projection(self, kept: Bools) -> Any:
        """The sparse matrix that removes what is held or unseen from some of the terms."""
        projection = scipy.sparse.diags_array(1.0 * ~self.held[kept]).tolil()
        if (shared := self.shared[kept]).any():
            block = np.ix_(kept[self.shared], kept[self.shared])
            seen, modes = scipy.linalg.eigh(self.revealed[block], self.whole[block])
            modes = modes[:, seen < _LEAST_SEEN**2]
            unseen = modes @ (modes.T @ self.whole[block])
            projection[np.ix_(shared, shared)] = np.eye(len(unseen)) - unseen
        return projection.tocsr()


def _beyond(matrix: Floats, these: Bools, those: Bools) -> Floats:
    """The normal matrix of ``these`` terms when ``those`` are free, under a prior of one unit."""
    cross, inner = matrix[np.ix_(those, these)], matrix[np.ix_(those, those)]
    absorbed = cross.T @ np.linalg.solve(inner + np.eye(len(inner)), cross)
    return matrix[np.ix_(these, these)] - absorbed

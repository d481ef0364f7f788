"""Searches for even patterns.

Offsets are in pixels of the coarsest camera; ``ratios`` convert them to each camera's pixels.
Each search proposes a short list by `crowding`, and the largest gap decides among those.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.dither.phases import crowding, largest_gap

_SEED = 2000
_MAX_SWEEPS = 12
_MAX_LINE_TRIALS = 2000
_FINE_TRIALS = 120
_POINTINGS_PER_SHORT_LIST = 900


def free_pattern(n: int, ratios: Floats, span: float) -> Floats:
    """n offsets within a square of side ``span``."""
    return _evenest(_free_proposals(n, ratios, span), ratios)


def line_pattern(n_lines: int, per_line: int, ratios: Floats, span: float) -> Floats:
    """Equally spaced, parallel lines of equally spaced offsets, one line after another."""
    n = n_lines * per_line
    line, place = np.divmod(np.arange(n), per_line)
    steps = _line_steps(n_lines, per_line, span)
    trials = np.outer(steps[:, 0], place) + np.outer(steps[:, 1], line)

    # Pairs that are as many places and lines apart share one term.
    places, lines = np.mgrid[1 - per_line : per_line, 1 - n_lines : n_lines].reshape(2, -1)
    n_pairs = (per_line - np.abs(places)) * (n_lines - np.abs(lines))
    separations = np.outer(steps[:, 0], places) + np.outer(steps[:, 1], lines)
    worst = np.zeros((len(steps), len(steps)))
    for ratio in ratios:
        along_axis = crowding(separations * ratio, n)
        np.maximum(worst, along_axis * n_pairs @ along_axis.T, out=worst)
    proposals = (trials[pair].T for pair in _least_pairs(worst, 4 * _short_list_length(n)))
    return _evenest(proposals, ratios)


def _free_proposals(n: int, ratios: Floats, span: float) -> Iterator[Floats]:
    rng = np.random.default_rng(_SEED)
    lattices = _even_lattices(n)
    for attempt in range(_short_list_length(n)):
        phases = lattices[attempt % len(lattices)]
        n_whole = np.floor(span - phases).astype(int) + 1
        start = phases + rng.integers(n_whole)
        if len(ratios) == 1:
            yield start
            return
        # The paper's recipe: whole pixels leave the phases of the coarsest camera as they are.
        whole = np.arange(n_whole.max())
        pattern = _relax(start, phases[..., None] + whole, ratios, span)
        yield pattern
        # That fails if one camera's pixel is nearly a multiple of another's, so also free them.
        if attempt % 4 == 0:
            anywhere = rng.uniform(0, span, (n, 2, _FINE_TRIALS))
            yield _relax(pattern, anywhere, ratios, span)


def _even_lattices(n: int, count: int = 4) -> list[Floats]:
    """The best sets of phases that are multiples of one step, (a, b) / n; the evenest first."""
    multiples = np.outer(np.arange(n), np.arange(n)) % n / n
    along_axis = crowding(multiples, n)
    lattices: dict[bytes, Floats] = {}
    for pair in _least_pairs(along_axis @ along_axis.T, 8 * n):
        phases = multiples[pair].T
        phases = phases[np.lexsort(phases.T)]
        lattices[phases.tobytes()] = phases
    return sorted(lattices.values(), key=lambda phases: round(largest_gap(phases), 9))[:count]


def _relax(start: Floats, trials: Floats, ratios: Floats, span: float) -> Floats:
    """Move each pointing in turn to the least crowded of its trials [pointing, axis, trial]."""
    pattern, n = start.copy(), len(start)
    for _ in range(_MAX_SWEEPS):
        before = pattern.copy()
        for i in range(n):
            # Staying put is the first trial, so it wins ties.
            x, y = (row[row <= span] for row in np.column_stack([pattern[i], trials[i]]))
            others = np.delete(pattern, i, axis=0)
            along_x, along_y = (
                crowding(np.multiply.outer(ratios, values[:, None] - others[:, axis]), n)
                for axis, values in enumerate((x, y))
            )
            total = (along_x @ along_y.transpose(0, 2, 1)).sum(axis=0).round(9)
            best_x, best_y = np.unravel_index(total.argmin(), total.shape)
            pattern[i] = x[best_x], y[best_y]
        if np.array_equal(pattern, before):
            break
    return pattern


def _line_steps(n_lines: int, per_line: int, span: float) -> Floats:
    """Trials (m, 2), along one axis, of the step within a line and the step between lines."""
    n = n_lines * per_line
    rng = np.random.default_rng(_SEED)
    reach = np.array([per_line - 1, n_lines - 1])
    steps = rng.uniform((0, -span), span, (4 * _MAX_LINE_TRIALS, 2)) / np.maximum(reach, 1)
    steps *= reach > 0
    # Multiples of 1 / n can give the coarsest camera a perfect lattice.
    steps[::2] = np.round(steps[::2] * n) / n + 0.0
    steps = steps[np.abs(steps) @ reach <= span][:_MAX_LINE_TRIALS]
    return np.unique(steps, axis=0)


def _least_pairs(symmetric: Floats, count: int) -> np.ndarray:
    """The (row, column) of the smallest entries, without mirror images.

    Rounding and a stable order keep the choice among equals the same on every machine.
    """
    rank = min(2 * count, symmetric.size - 1)
    pairs = np.argwhere(symmetric <= np.partition(symmetric, rank, axis=None)[rank] + 1e-8)
    pairs = pairs[pairs[:, 0] <= pairs[:, 1]]
    return pairs[np.argsort(symmetric[tuple(pairs.T)].round(9), kind="stable")[:count]]


def _short_list_length(n: int) -> int:
    return int(np.clip(_POINTINGS_PER_SHORT_LIST // n, 4, 60))


def _evenest(proposals: Iterable[Floats], ratios: Floats) -> Floats:
    """The pattern with the smallest gap in its worst camera, then in its next worst."""

    def gaps(pattern: Floats) -> list[float]:
        return sorted((round(largest_gap(pattern * ratio), 9) for ratio in ratios), reverse=True)

    return min(proposals, key=gaps)

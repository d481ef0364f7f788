"""Draws of the pixel-phase bias from its posterior under a hierarchical prior.

The largest of 18 noisy amplitudes overstates the worst true one. So each region's coefficients
are taken as field-wide ones plus a scatter, both of unknown size, and the sizes are marginalised.
The prior is a mixture of Gaussians, ``scale**2 * shape``: one eigendecomposition per shape gives
the marginal likelihood and the posterior for every scale.
"""

from collections.abc import Iterator

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.pixel_phase.evidence import N_COEFFICIENTS, Evidence
from epsfastrom.pixel_phase.residuals import HARMONICS, N_REGIONS

N_DRAWS = 400

# The typical coefficient of the first harmonic, in px. Its prior is half-Cauchy: flat for all
# small values, so that the lack of a detection is never read as the lack of a bias.
SCALES = np.geomspace(1e-7, 0.3, 76)
UNFITTED_SCALE = 0.02

# (Scatter of the regions, scatter of the oddest region) over the field-wide bias: probability.
# One region, often a corner, may be much worse than the rest and must not be averaged away. Any
# of the nine could be, so those probabilities are shared among them.
REGIONAL_TO_FIELD = {
    (0.015, 0.015): 0.1,
    (0.1, 0.1): 0.15,
    (0.4, 0.4): 0.3,
    (1.5, 1.5): 0.25,
    (0.2, 1.5): 0.08 / N_REGIONS,
    (0.7, 6.0): 0.08 / N_REGIONS,
    (0.7, 30.0): 0.04 / N_REGIONS,
}
# The second harmonic is seldom the larger, which is what bounds it when a 2x2 dither hides it.
SECOND_TO_FIRST = {0.2: 0.5, 0.7: 0.495, 4.0: 0.005}


def draw_coefficients(evidence: Evidence, expected: float = UNFITTED_SCALE) -> Floats:
    """Posterior draws (N_DRAWS, 9, 2, 4) of the bias; the same for the same evidence.

    ``expected`` is the width of the half-Cauchy prior, in pixels.
    """
    log_scale_prior = np.log(SCALES / (1 + (SCALES / expected) ** 2))
    bases, variances, scores, log_weights = [], [], [], []
    for root, probability in _prior_shapes(_oddest_region(evidence)):
        eigenvalues, modes = np.linalg.eigh(root.T @ evidence.precision @ root)
        basis = root @ modes
        score = basis.T @ evidence.score
        variance = 1 / (np.maximum(eigenvalues, 0) + SCALES[:, None] ** -2)
        log_likelihood = (variance * score**2 + np.log(variance / SCALES[:, None] ** 2)).sum(1) / 2
        bases.append(basis)
        variances.append(variance)
        scores.append(score)
        log_weights.append(log_likelihood + log_scale_prior + np.log(probability))

    cumulative = np.cumsum(np.exp(np.ravel(log_weights) - np.max(log_weights)))
    picks = np.searchsorted(cumulative / cumulative[-1], (np.arange(N_DRAWS) + 0.5) / N_DRAWS)
    shapes, scales = np.divmod(picks, len(SCALES))
    draws = np.random.default_rng(0).standard_normal((N_DRAWS, N_COEFFICIENTS))
    draws[1::2] = -draws[::2]  # antithetic pairs keep the mean of the draws exact
    for shape in np.unique(shapes):
        rows = shapes == shape
        basis, variance = bases[shape], variances[shape][scales[rows]]
        draws[rows] = (variance * scores[shape] + np.sqrt(variance) * draws[rows]) @ basis.T
    return draws.reshape(N_DRAWS, N_REGIONS, 2, 4)


def _prior_shapes(odd_region: int) -> Iterator[tuple[Floats, float]]:
    """Square roots of the prior covariances at unit scale, with their probabilities."""
    for (regional, odd), p_regional in REGIONAL_TO_FIELD.items():
        scatter = np.where(np.arange(N_REGIONS) == odd_region, odd, regional)
        regions = np.linalg.cholesky((1 + np.diag(scatter**2)) / (1 + np.mean(scatter**2)))
        regions = np.kron(regions, np.eye(8))
        for second, p_second in SECOND_TO_FIRST.items():
            yield (
                regions * np.tile(np.where(HARMONICS == 1, 1.0, second), 2 * N_REGIONS),
                p_regional * p_second,
            )


def _oddest_region(evidence: Evidence) -> int:
    """The region that departs most significantly from the best field-wide bias."""
    spread = np.tile(np.eye(8), (N_REGIONS, 1))
    normal = spread.T @ evidence.precision @ spread + np.eye(8)
    field = spread @ np.linalg.solve(normal, spread.T @ evidence.score)
    chi2 = (evidence.score - evidence.precision @ field) ** 2 / (np.diag(evidence.precision) + 1)
    return int(chi2.reshape(N_REGIONS, 8).sum(axis=1).argmax())

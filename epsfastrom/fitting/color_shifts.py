"""The shift of a star with its colour, from refraction in the air and from lateral colour.

In each exposure the shift is the colour times a plane over the chip. Only the differences between
the exposures can be seen. What all of them share stays in the catalogue's positions.
"""

import numpy as np

from epsfastrom._utils.arrays import Bools, Floats
from epsfastrom._utils.priors import CONVINCING, Posterior, Prior, System, maximize_evidence
from epsfastrom._utils.robust import robust_rms, robust_weight
from epsfastrom.model.terms import WIDTH
from epsfastrom.scene.color_shift import ColorShift, plane_terms
from epsfastrom.scene.flags import StarFlag
from epsfastrom.scene.scene import Scene

# An exposure has six unknowns, and needs many more stars to tell its outliers.
_FEWEST_STARS = 20


def fit_color_shifts(scene: Scene, errors: Floats, usable: Bools) -> Scene:
    """Refit each exposure's `ColorShift` to the residuals of some observations.

    ``errors`` are those of their positions.
    """
    stars = scene.stars
    if stars.color_name in ("", WIDTH) or scene.frames.held:
        return scene
    rows = scene.observations
    color = stars.color_index[rows.star]
    usable = usable & np.isfinite(color + rows.x + errors) & (stars.n_used[rows.star] > 1)
    usable &= ~rows.has(StarFlag.FORCED)
    if not usable.any() or np.ptp(color[usable]) == 0:
        return scene
    errors = scene.frames.position_error(errors, rows.image)
    typical = float(np.average(color[usable], weights=errors[usable] ** -2))
    limits = float(color[usable].min()), float(color[usable].max())
    spread = float(color[usable].std())

    residuals = np.array([rows.x, rows.y]) - scene.expected[:2]
    present = scene.color_shifts
    if present.any():
        present = present - _shared_part(scene, color - typical, np.where(usable, errors**-2, 0))
    systems = {}
    for k, exposure in scene.exposures.items():
        own = np.flatnonzero(usable[scene.rows(k)]) + scene.rows(k).start
        if len(own) >= _FEWEST_STARS:
            plane = plane_terms(rows.x[own], rows.y[own], exposure.shape)
            design = plane * ((color[own] - typical) / spread)[:, None]
            systems[k] = _system(design, plane, residuals[:, own], present[:, own], errors[own])
    if not systems:
        return scene

    is_slope = np.tile([False, True, True], 2)
    prior = Prior.from_terms([(~is_slope, -10, 4), (is_slope, -14, 4)])
    sigma = prior.sigma(maximize_evidence([*systems.values()], prior, prior.expected)[0])
    posteriors = {k: Posterior(matrix, sigma) for k, (matrix, _) in systems.items()}
    evidence = sum(posteriors[k].log_evidence(side) for k, (_, side) in systems.items())
    shifts: dict[int, ColorShift | None] = dict.fromkeys(scene.exposures)
    for k, (_, side) in systems.items() if evidence > CONVINCING else ():
        coefficients = posteriors[k].solve(side).reshape(2, 3) / spread
        shifts[k] = ColorShift(coefficients.tolist(), typical, *limits)
    if not any(shifts.values()) and not scene.color_shifts.any():
        return scene
    return scene.with_each(color_shift=shifts)


def _shared_part(scene: Scene, color: Floats, weight: Floats) -> Floats:
    """Give the part of the present shifts that is the colour times one plane in the frame.

    The stars' own positions can take that up, so it would drift if it were kept.
    """
    star = scene.observations.star
    places = [each[star] - each[star].mean() for each in (scene.stars.x, scene.stars.y)]
    design = np.nan_to_num(color)[:, None] * np.column_stack([np.ones(len(star)), *places])
    jacobian = scene.expected[3]
    in_frame = np.linalg.solve(jacobian, scene.color_shifts.T[..., None])[..., 0]
    root = np.sqrt(weight)[:, None]
    plane = design @ np.linalg.lstsq(design * root, in_frame * root)[0]
    return np.einsum("nij,nj->in", jacobian, plane)


def _system(
    design: Floats, plane: Floats, residuals: Floats, present: Floats, errors: Floats
) -> System:
    """Make the equations for x and then y. The exposure's frame takes up any plane."""
    errors = errors * max(robust_rms(residuals / errors), 1)
    weight = robust_weight(np.sum((residuals / errors) ** 2, axis=0) / 2) / errors**2
    root = np.sqrt(weight)[:, None]
    design = design - plane @ np.linalg.lstsq(plane * root, design * root)[0]
    weighted = design.T * weight
    return np.kron(np.eye(2), weighted @ design), ((residuals + present) @ weighted.T).ravel()

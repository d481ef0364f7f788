"""The warnings and notes of a build about the colours and the charges of its stars."""

from collections.abc import Iterator

import numpy as np

from epsfastrom.building.loop import Build
from epsfastrom.model.terms import color_column

# Pipelines correct the response of a pixel to about this fraction.
_LINEAR = 0.005


def term_warnings(build: Build) -> Iterator[str]:
    """Yield the reasons to doubt the terms in colour and charge."""
    yield from _about_nonlinearity(build)
    yield from _about_held_terms(build)


def term_notes(build: Build) -> Iterator[str]:
    """Say which terms were fitted on an assumption, and which could not act."""
    yield from _about_color_shifts(build)
    yield from _about_charge(build)
    yield from _about_unused_terms(build)


def _about_nonlinearity(build: Build) -> Iterator[str]:
    if not build.start.plan.learns_terms:
        return
    loss = max(
        (terms.nonlinearity for terms in build.scene.psfs.terms.values()), key=abs, default=0
    )
    if abs(loss) > _LINEAR:
        yield (
            f"the detector shows non-linearity: its fullest pixels report {100 * abs(loss):.1f} % "
            f"too {'little' if loss > 0 else 'much'}. The ePSF allows for that, but correcting the "
            "images first is safer, above all for saturated stars"
        )


def _about_held_terms(build: Build) -> Iterator[str]:
    prior = build.start.options.prior
    if prior is not None and prior._terms is not None:
        has_gain = all(each.noise.poisson > 0 for each in build.scene.exposures.values())
        yield from prior._terms.doubts(build.scene.stars.color_index, has_gain=has_gain)


def _about_unused_terms(build: Build) -> Iterator[str]:
    required = build.start.options.required_colors
    if required and not np.isfinite(build.scene.stars.color_index).any():
        name = color_column(required)
        yield (
            f"the ePSF has a term in {name}, but no star list has a column {name}, so every star "
            "gets the typical ePSF; a build with epsf.for_star() as its prior would seek new terms"
        )
    if build.start.plan.learns_terms and build.history.converged and not build.n_term_fits:
        yield "maxiters left too few iterations to try terms in colour and brightness"


def _about_charge(build: Build) -> Iterator[str]:
    terms = build.scene.psfs.terms.values()
    is_learnt = build.start.plan.learns_terms and any(each.charge for each in terms)
    if is_learnt and not any(each.nonlinearity for each in terms):
        yield (
            "the ePSF changes with a star's charge, which is taken to cost no light, as with the "
            "brighter-fatter effect; non-linearity, which would make bright stars too faint, looks "
            "the same unless many bright stars are undersampled"
        )


def _about_color_shifts(build: Build) -> Iterator[str]:
    shifts = [each.color_shift for each in build.scene.exposures.values() if each.color_shift]
    if shifts:
        largest = max(np.hypot(*np.abs(each.coefficients).sum(axis=1)) for each in shifts)
        yield (
            f"the stars move with their colour, by up to {largest:.2g} px for each unit between "
            "the exposures, which is allowed for; a shift that they all share cannot be seen"
        )

"""From the user's images to a `Field`: survey, match, and cut out every star everywhere."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom.building.field import Field, View
from epsfastrom.building.options import Options, choose_sizes
from epsfastrom.building.recurrence import Predicted, real_stars
from epsfastrom.building.survey import (
    FEWEST_STARS,
    Source,
    Survey,
    cut_stars,
    name_exposures,
    survey_exposure,
)
from epsfastrom.building.workers import is_path, map_exposures
from epsfastrom.exceptions import InputError
from epsfastrom.frames import Matching, StarList, match_exposures
from epsfastrom.measuring.apertures import PAPER_APERTURE, TAPER
from epsfastrom.measuring.centroids import Centroids, window_sigma
from epsfastrom.measuring.finding import typical_fwhm
from epsfastrom.measuring.neighbors import close_pairs
from epsfastrom.measuring.stamps import on_image

Listed = tuple[Floats, Floats] | None


def gather_field(
    sources: Sequence[Source], listed: Sequence[Listed], bands: Ints, options: Options
) -> Field:
    """Find, identify and cut out the stars of all exposures."""
    assumed = None
    for _ in range(2):
        calls = [
            (s, options.finder, stars, assumed) for s, stars in zip(sources, listed, strict=True)
        ]
        surveys = _told_apart(
            map_exposures(survey_exposure, calls, options, "finding stars"), sources
        )
        _check_alike(surveys)
        matching = _match(surveys)
        predicted = _predict(surveys, matching)
        real = real_stars(surveys, matching, predicted, trusted=listed[0] is not None)
        if real.sum() < FEWEST_STARS:
            raise _no_stars(surveys, int(real.sum()))
        fwhm = _field_fwhm(surveys, matching, real)
        # Cosmic rays can mislead a single exposure about the width; matched stars cannot.
        assumed = float(np.sqrt(fwhm[0] * fwhm[1]))
        ratios = [window_sigma(assumed) / window_sigma(surveys[k].fwhm) for k in predicted]
        if np.abs(np.log(ratios)).max() < np.log(1.4):
            break

    sizes = choose_sizes(options, fwhm, surveys[0].shape)
    ids = np.cumsum(real) - 1
    rows: dict[int, Any] = {}
    for k, (stars, x, y) in predicted.items():
        wanted = real[stars]
        if listed[k] is not None:
            wanted &= np.isin(stars, matching.star[k])
        rows[k] = stars[wanted], x[wanted], y[wanted]
    core = (options.aperture or max(PAPER_APERTURE, fwhm[1])) + TAPER
    cuts = [
        (sources[k], x, y, sizes.stamp_half, sizes.sky_annulus, core)
        for k, (_, x, y) in rows.items()
    ]
    stamps = map_exposures(cut_stars, cuts, options, "cutting stamps")

    views, start = [], 0
    for (k, (stars, x, y)), cut in zip(rows.items(), stamps, strict=True):
        detection = np.full(len(real), -1)
        detection[matching.star[k]] = np.arange(len(matching.star[k]))
        pairs = close_pairs(x, y, sizes.stamp_half + sizes.radius + 0.5)
        span = slice(start, start + len(stars))
        views.append(View(k, span, ids[stars], x, y, detection[stars], cut, pairs))
        start = span.stop
    return Field(views, surveys, matching, bands, int(real.sum()), sizes, options.threads)


def _told_apart(surveys: Sequence[Survey], sources: Sequence[Source]) -> list[Survey]:
    """Files of one name in several folders are named with their folder."""
    counts = Counter(survey.name for survey in surveys)
    return [
        replace(survey, name=f"{Path(source.image).absolute().parent.name}/{survey.name}")
        if counts[survey.name] > 1 and is_path(source.image)
        else survey
        for survey, source in zip(surveys, sources, strict=True)
    ]


def _check_alike(surveys: Sequence[Survey]) -> None:
    first = surveys[0]
    for survey in surveys[1:]:
        if survey.shape != first.shape:
            raise InputError(
                f"{survey.name} has shape {survey.shape}, but {first.name} has {first.shape}: "
                "one build takes exposures of one detector"
            )
        if survey.unit != first.unit:
            raise InputError(
                f"{survey.name} has unit {survey.unit or 'none'}, but {first.name} has "
                f"{first.unit or 'none'}: convert the exposures to one unit"
            )


def _no_stars(surveys: Sequence[Survey], found: int) -> InputError:
    amount = f"only {found} star(s) were" if found else "no stars were"
    # A wrong gain or noise hides the stars, and the notes on reading may tell of that.
    notes = "".join(f"; {note}" for note in surveys[0].notes)
    return InputError(
        f"{amount} found in {name_exposures(surveys)}; at least {FEWEST_STARS} are needed{notes}"
    )


def _match(surveys: Sequence[Survey]) -> Matching:
    most = max(int(np.count_nonzero(~survey.sources.thin)) for survey in surveys)
    if most < FEWEST_STARS:
        raise _no_stars(surveys, most)
    return match_exposures(
        [StarList(s.sources.x, s.sources.y, s.sources.flux, ~s.sources.thin) for s in surveys],
        [survey.geometry for survey in surveys],
        [survey.name for survey in surveys],
        fwhm=float(np.median([survey.fwhm for survey in surveys])),
    )


def _predict(surveys: Sequence[Survey], matching: Matching) -> Predicted:
    predicted: Predicted = {}
    for k, transform in enumerate(matching.transforms):
        if transform is not None:
            x, y = transform.inverse(matching.x, matching.y)
            stars = np.flatnonzero(on_image(x, y, surveys[k].shape))
            predicted[k] = stars, x[stars], y[stars]
    return predicted


def _field_fwhm(surveys: Sequence[Survey], matching: Matching, real: Any) -> tuple[float, float]:
    matched = [
        survey.sources.rows(real[stars])
        for survey, stars, transform in zip(
            surveys, matching.star, matching.transforms, strict=True
        )
        if transform is not None
    ]
    fwhm = typical_fwhm(Centroids(*(np.concatenate(c) for c in zip(*matched, strict=True))))
    if np.isnan(fwhm[0]):
        raise InputError(f"every source in {surveys[0].name} is saturated or too narrow for a star")
    return fwhm

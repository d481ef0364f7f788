"""Tell the user what the dithers showed of the chips, and what they could not."""

from dataclasses import replace

import numpy as np

from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure.geometry import pixel_grid
from epsfastrom.frames.solving.positions import PositionFit
from epsfastrom.frames.solving.terms import CHARGE, FrameModel, Term

_DEGREES = ("skew", "quadratic", "cubic", "quartic", "quintic")
_DISTORTION = [*range(Term.PLACE + 1, Term.WAVES + 1)]


def frame_notes(fit: PositionFit, flux: Floats) -> tuple[str, ...]:
    """Sentences on the distortion, the charge loss and the terms that were not seen."""
    if fit.adjustment is None:
        return ()
    model, used, unseen = fit.model, fit.adjustment.sigma > 0, fit.adjustment.unseen > 0.5
    notes = []
    size = _largest_shift(model, _DISTORTION, np.inf) if used[_DISTORTION].any() else 0
    # Less than this may be what the exposures' own terms left of the atmosphere's.
    if size > 0.02:
        notes.append(
            f"Distortion moves the stars by up to {size:.2g} px between the dithers, which was "
            "allowed for. They are too close to measure the distortion itself, so the catalogue "
            "keeps that of the first exposure. Offsets of a third of the chip, and a turn of "
            "about 90 degrees, would show it."
            if model.terms.close
            else f"A distortion of up to {size:.2g} px was solved from the dithers and removed."
        )
    for axis, kind in zip("xy", CHARGE, strict=True):
        if used[kind]:
            faint = float(np.quantile(np.abs(flux), 0.1))
            notes.append(
                f"Faint stars are shifted along {axis}, as by a loss of charge in the readout: by "
                f"up to {_largest_shift(model, [kind], faint):.2g} px at a flux of {faint:.3g}. "
                "The catalogue's positions are corrected for this."
            )
    hidden = [name for n, name in enumerate(_DEGREES, 1) if unseen[Term.PLACE + n]]
    if hidden:
        # Shifts alone hide the skew, and two quadratic terms that act like a change of pointing.
        both_ways = fit.adjustment.unseen[Term.PLACE + 2 : Term.WAVES].sum() < 2.5
        advice = ["offsets of a third of the chip along both axes"] * (not both_ways)
        advice += ["an exposure turned by about 90 degrees"]
        lost = any(used[kind] and unseen[kind] for kind in CHARGE)
        notes.append(
            f"The dithers cannot show all of the distortion's {', '.join(hidden)} terms"
            f"{', nor the part of the charge loss that is the same in every row' * lost}. What "
            "they miss stays in the catalogue's frame, and is not in its errors. To measure it, "
            f"add {' and '.join(advice)}."
        )
    if unseen[Term.PLACE]:
        notes.append(
            "Too few stars cross between the chips to fix all their places, and the errors do not "
            "include this. Add a dither well beyond the gap."
        )
    return tuple(notes)


def frame_warnings(own: Floats, frame: Floats) -> tuple[str, ...]:
    """A warning if the frame's variance (2, stars) is what limits the positions."""
    known = np.isfinite(own[0])
    if not known.any():
        return ()
    error = np.sqrt(np.quantile(frame[:, known], 0.9))
    # A frame that is good to a twentieth of a pixel, or near its stars' errors, is no surprise.
    if error < max(0.05, 3 * np.sqrt(np.median(own[:, known]))):
        return ()
    return (
        f"The exposures overlap too little to fix the frame to better than {error:.2g} px across "
        "the field. The errors include this; neighbouring stars share it.",
    )


def _largest_shift(model: FrameModel, kinds: list[int], flux: float) -> float:
    """The most that some kinds of term move a star of this flux, in reference pixels."""
    planes = model.terms.planes
    without = replace(model, amplitudes=model.amplitudes * ~np.isin(model.terms.kind, kinds))
    # Of each chip, the image farthest from the first: with close dithers, that differs most.
    images = {planes.chip[i]: i for i in np.argsort(planes.separations(0)[planes.exposure])}
    sizes = []
    for image in images.values():
        grid = pixel_grid(planes.geometries[image].shape, (9, 9))
        one, other = (np.array(m.transform(image)(*grid, flux=flux)) for m in (model, without))
        sizes.append(np.hypot(*(one - other)).max())
    return float(max(sizes))

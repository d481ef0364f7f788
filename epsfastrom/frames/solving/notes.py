"""Tell the user what the dithers showed of the chips, and what they could not."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epsfastrom._utils.affine import apply_affine
from epsfastrom._utils.arrays import Floats
from epsfastrom.exposure.geometry import pixel_grid
from epsfastrom.frames.solving.layout import CLOSE, FocalPlanes
from epsfastrom.frames.solving.positions import PositionFit
from epsfastrom.frames.solving.terms import CHARGE, FrameModel, Term

_DEGREES = ("skew", "quadratic", "cubic", "quartic", "quintic")
_DISTORTION = [*range(Term.PLACE + 1, Term.WAVES + 1)]


def frame_notes(fit: PositionFit, flux: Floats) -> tuple[str, ...]:
    """Sentences on the distortion, the charge loss and the terms that were not seen."""
    if fit.adjustment is None:
        return ()
    model, used = fit.model, fit.adjustment.sigma > 0
    notes = []
    size = _largest_shift(model, _DISTORTION, np.inf) if used[_DISTORTION].any() else 0
    # Less than this may be what the exposures' own terms left of the atmosphere's.
    if size > 0.02:
        notes.append(
            f"Distortion moves the stars by up to {size:.2g} px between the dithers, which was "
            "allowed for. They are too close to measure the distortion itself, so the catalogue "
            "keeps that of the first exposure."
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
    return (*notes, *unseen_notes(fit))


def unseen_notes(fit: PositionFit) -> Iterator[str]:
    """Which terms the dithers did not show, and which pointings would."""
    planes = fit.model.terms.planes
    if fit.adjustment is None or planes.geometries[0].place is not None:
        return  # A distortion that the user gave holds them.
    used, unseen = fit.adjustment.sigma > 0, fit.adjustment.unseen > 0.5
    hidden = [name for n, name in enumerate(_DEGREES, 1) if unseen[Term.PLACE + n]]
    if hidden and planes.wide:
        lost = any(used[kind] and unseen[kind] for kind in CHARGE)
        yield (
            f"The dithers cannot show all of the distortion's {', '.join(hidden)} terms"
            f"{', nor the part of the charge loss that is the same in every row' * lost}. What "
            "they miss stays in the catalogue's frame, and is not in its errors. To measure it, "
            f"add {_wanted_pointings(planes)}."
        )
    if unseen[Term.PLACE]:
        yield (
            "Too few stars cross between the chips to fix all their places, and the errors do not "
            "include this. Add a dither well beyond the gap."
        )


def _wanted_pointings(planes: FocalPlanes) -> str:
    """The offsets and the turn that the exposures lack, in the reference frame."""
    pairs = zip(planes.pointings, planes.exposure_boxes, strict=True)
    centers = np.hstack([apply_affine(pointing, box.center) for pointing, box in pairs])
    width = 2 * planes.chip_boxes[0].radius
    axes = np.linalg.eigh(np.cov(centers))[1].T
    # The largest component is made positive, and adding 0 turns -0 into 0.
    axes *= np.sign(axes[[0, 1], np.abs(axes).argmax(axis=1)])[:, None]
    lacking = np.rint(axes[np.ptp(axes @ centers, axis=1) < CLOSE * width] * width / 3) + 0
    wanted = [f"one offset by ({dx:.0f}, {dy:.0f}) px" for dx, dy in lacking]
    # A half turn leaves the skew as it is.
    turns = np.arctan2(planes.pointings[:, 1, 0], planes.pointings[:, 0, 0])
    if np.abs(np.sin(turns - turns[0])).max() < 0.5:
        wanted.append("one turned by about 90 degrees")
    if not wanted:
        return "offsets of other sizes and directions, as plan_dithers(n, shape=...) gives"
    return "to these exposures " + " and ".join(wanted)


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

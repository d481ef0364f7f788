"""The part of a CCD frame that holds light, by IRAF's DATASEC and TRIMSEC."""

import re

import numpy as np

from epsfastrom._utils.arrays import Bools
from epsfastrom.reading.fits_image.chip import Chip

_SECTION = re.compile(r"\[(\d+):(\d+),(\d+):(\d+)\]")

# Overscan takes up less of a frame. A section that leaves out more is often one amplifier's.
_USUAL_OVERSCAN = 0.25


def outside_sections(chip: Chip) -> Bools | None:
    """Return the pixels outside the sections, such as the overscan, or None if there are none."""
    outside = None
    for key in ("DATASEC", "TRIMSEC"):
        if (section := _section(chip, key)) is None:
            continue
        beyond = np.ones(chip.hdu.shape[-2:], bool)
        beyond[section] = False
        if beyond.mean() > _USUAL_OVERSCAN:
            chip.notes.append(
                f"{key} leaves out {beyond.mean():.0%} of the image, which is masked; if those "
                "pixels hold light, set mask_border=False in read_exposure"
            )
        outside = beyond if outside is None else outside | beyond
    if outside is not None and (phase := chip.plane.phase) is not None:
        return outside[phase[0] :: 2, phase[1] :: 2]
    return outside


def _section(chip: Chip, key: str) -> tuple[slice, slice] | None:
    """Return the rows and columns that a card names, unless the image has been cut since."""
    text = chip.header.text(key)
    if not text:
        return None
    n_y, n_x = chip.hdu.shape[-2:]
    if parts := _SECTION.fullmatch(text.replace(" ", "")):
        left, right = sorted(map(int, parts.group(1, 2)))
        low, high = sorted(map(int, parts.group(3, 4)))
        if min(left, low) >= 1 and right <= n_x and high <= n_y:
            return slice(low - 1, high), slice(left - 1, right)
        # An image of the section's own width has been trimmed to it, and has kept the card.
        if right - left + 1 == n_x and high - low + 1 >= n_y:
            return None
    chip.notes.append(
        f"{key} is not used, since {text!r} is no section of this image; mask any overscan yourself"
    )
    return None

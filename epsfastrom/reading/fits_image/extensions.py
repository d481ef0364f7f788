"""The names of the extensions that may belong to an image."""

import re

ERROR_NAMES = (
    *("ERR", "ERROR", "ERRORS", "UNCERT", "UNCERTAINTY", "UNC", "SIGMA", "STDDEV", "RMS"),
    *("VAR", "VARIANCE", "IVAR", "INVVAR"),
)
MASK_NAMES = (
    *("DQ", "MASK", "BPM", "FLAGS", "FLG", "QUALITY", "MSK", "FLAG", "DQMASK", "BPMASK"),
    *("BADPIX", "BADPIXEL", "BADPIXELS", "BADMASK", "PIXMASK"),
)
WEIGHT_NAMES = ("WHT", "WGT", "WEIGHT", "WEIGHTS", "WEIGHTMAP")

HARMLESS = re.compile(
    r"\b(CTX|CON|AREA|SAMP|TIME|PSF\w*|D2IMARR|WCSDVARR|VAR_\w+|BKG|BACKGROUND)\b"
)
"""Extensions that say nothing new of which pixels to trust."""


def is_auxiliary(name: str) -> bool:
    """Tell whether an extension's name shows that it is no science image."""
    known = "|".join([*ERROR_NAMES, *MASK_NAMES, *WEIGHT_NAMES, r"UNCERT\w*", "NOISE"])
    return bool(re.search(rf"\b({known})\b", name) or HARMLESS.search(name))

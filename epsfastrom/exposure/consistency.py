"""What it costs to build one ePSF from exposures that do not share one."""

from collections.abc import Mapping, Sequence
from typing import Any

_CONSEQUENCES = {
    "instrument": "each has its own ePSF and pixel scale, and one model fits none of them",
    "detector": "each has its own pixel response and focus, and one ePSF fits none of them",
    "chip": "each has its own focus and aberrations, and one ePSF fits none of them",
    "filter": (
        "the ePSF widens with wavelength and fluxes depend on colour, so one ePSF and one flux "
        "per star leave a pixel-phase error"
    ),
}


def consistency_notes(
    metas: Sequence[Mapping[str, Any]], names: Sequence[str], *, per_filter: bool = False
) -> list[str]:
    """Explain which instruments, detectors, chips or filters are mixed, and why it matters.

    An exposure that does not state a property is not counted as differing in it. With
    ``per_filter``, each filter gets its own ePSF, so mixed filters need no note.
    """
    notes = []
    for key in ("instrument", "detector", "chip"):
        if mixture := _mixture(key, metas, names):
            notes.append(f"{mixture}; build each {key} separately")
            break  # Different instruments have different detectors: once is enough.
    if not per_filter and (mixture := _mixture("filter", metas, names)):
        notes.append(f"{mixture}; build each filter separately, or pass filters=")
    return notes


def _mixture(key: str, metas: Sequence[Mapping[str, Any]], names: Sequence[str]) -> str:
    groups: dict[str, list[str]] = {}
    for meta, name in zip(metas, names, strict=True):
        if meta.get(key) is not None:
            groups.setdefault(str(meta[key]).strip().upper(), []).append(name)
    if len(groups) < 2:
        return ""
    listing = ", ".join(
        f"{value} in {members[0]}" + (f" and {len(members) - 1} more" if members[1:] else "")
        for value, members in groups.items()
    )
    return f"the exposures mix {key}s ({listing}): {_CONSEQUENCES[key]}"

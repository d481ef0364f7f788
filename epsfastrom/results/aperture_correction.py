"""The factor from a fitted flux to the light that a zero point refers to."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from epsfastrom._utils.arrays import Floats
from epsfastrom.model import EPSFGrid


class StandardAperture(NamedTuple):
    """The circle within which an ePSF's light is counted."""

    radius: float | None
    """In pixels; None for all the light that the ePSF has."""
    share: float | None
    """The share of a star's whole light within it; None if that is unknown but matters."""
    lacks_wings: bool
    """Whether the ePSF was built above a sky that held some of the star's light."""

    @classmethod
    def choose(cls, epsf: EPSFGrid, facts: Mapping[str, Any]) -> "StandardAperture":
        """Take the camera's aperture from the header's zero point, if the ePSF reaches so far."""
        lacks_wings = epsf._wings is None and "method" in epsf.meta
        if "zero_point" not in facts:
            return cls(None, 1.0, lacks_wings)
        if "ee_radius" in facts and facts["ee_radius"] <= epsf._reach:
            return cls(facts["ee_radius"], facts["ee_fraction"], lacks_wings)
        return cls(epsf._reach, None, lacks_wings)

    def correction(self, epsf: EPSFGrid, x: Floats, y: Floats) -> Floats:
        """Return the factor for stars at these places on the full chip."""
        return epsf.total_flux(x, y, self.radius) / (self.share or 1.0)


def calibration_record(meta: Mapping[str, Any], aperture: StandardAperture) -> dict[str, Any]:
    """Return what the table of a fit must carry, so that it can be calibrated without the image."""
    facts = meta.get("header_zero_point", {})
    record = {key: facts[key] for key in ("zero_point", "source", "pivot") if key in facts}
    return record | {"exptime": meta.get("exptime")} | aperture._asdict()

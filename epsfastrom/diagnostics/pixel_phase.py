"""The public home of the class that holds a result's pixel-phase error."""

from epsfastrom.pixel_phase.error import PixelPhaseError

__all__ = ["PixelPhaseError"]

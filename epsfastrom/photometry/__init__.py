"""From fluxes to calibrated magnitudes."""

from epsfastrom.photometry.calibrating import magnitudes

__all__ = ["magnitudes"]

"""The effective PSF as an astropy model."""

from epsfastrom.model.grid import EPSFGrid

__all__ = ["EPSFGrid"]

"""Stage 2: finding stars and fitting the ePSF to them."""

from epsfastrom.measuring.fitter import StarFitter
from epsfastrom.scene.flags import StarFlag

__all__ = ["StarFitter", "StarFlag"]

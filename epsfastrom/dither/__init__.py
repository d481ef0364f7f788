"""Planning and scoring dither patterns (section 5.1 of Anderson & King 2000)."""

from epsfastrom.dither.planning import plan_dithers
from epsfastrom.dither.scoring import score_dithers

__all__ = ["plan_dithers", "score_dithers"]

"""Lists of stars, as other programs and people save them."""

from epsfastrom.io.star_lists.reading import read_stars
from epsfastrom.io.star_lists.writing import write_stars

__all__ = ["read_stars", "write_stars"]

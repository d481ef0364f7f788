"""Reading and writing images, ePSFs, star lists and results.

Importing this package attaches its readers and writers to astropy's I/O registry.
"""

from epsfastrom.io import results, stdgdc  # noqa: F401
from epsfastrom.io.epsf_files import write_stdpsf
from epsfastrom.io.images import list_chips, read_exposure
from epsfastrom.io.star_lists import read_stars, write_stars

__all__ = ["list_chips", "read_exposure", "read_stars", "write_stars", "write_stdpsf"]

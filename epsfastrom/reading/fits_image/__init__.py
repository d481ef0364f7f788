"""The parts of reading a FITS image that are the same for every instrument."""

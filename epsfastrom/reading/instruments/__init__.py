"""What differs between instruments. To add one, describe it and list it in `INSTRUMENTS`."""

from astropy.io import fits

from epsfastrom.exceptions import InputError
from epsfastrom.exposure.keywords import Keywords
from epsfastrom.reading.instruments.base import Instrument
from epsfastrom.reading.instruments.euclid import EuclidVis
from epsfastrom.reading.instruments.hst import AcsWfc, Nicmos, Stis, Wfc3Ir, Wfc3Uvis
from epsfastrom.reading.instruments.jwst import Jwst
from epsfastrom.reading.instruments.lorri import Lorri
from epsfastrom.reading.instruments.photometers import Kepler, Tess
from epsfastrom.reading.instruments.roman import RomanWfi
from epsfastrom.reading.instruments.spitzer import Irac
from epsfastrom.reading.instruments.wfpc2 import Wfpc2

INSTRUMENTS = (
    *(Wfpc2(), AcsWfc(), Wfc3Uvis(), Wfc3Ir(), Nicmos(), Stis()),
    *(Jwst(), RomanWfi(), EuclidVis(), Kepler(), Tess(), Lorri(), Irac(), Instrument()),
)
"""Tried in order; the last one takes any FITS image."""


def find_instrument(hdus: fits.HDUList, name: str | None) -> Instrument:
    """The description with this name or, without one, the first that the headers match."""
    if name is None:
        # Tile compression moves a primary header into the first extension.
        header = Keywords(*(hdu.header for hdu in hdus[:2]))
        return next(instrument for instrument in INSTRUMENTS if instrument.matches(header))
    for instrument in INSTRUMENTS:
        if str(name).upper() in (instrument.name.upper(), *instrument.aliases):
            return instrument
    names = ", ".join(instrument.name for instrument in INSTRUMENTS)
    raise InputError(f"instrument must be one of {names}, not {name!r}")

"""The ePSF file formats. Importing this package registers them for `EPSFGrid`."""

from astropy.io import registry

from epsfastrom.io.container import is_container
from epsfastrom.io.epsf_files.native import read_epsf, write_epsf
from epsfastrom.io.epsf_files.roman import identify_roman, read_roman
from epsfastrom.io.epsf_files.stdpsf import is_stdpsf, library_chips, read_stdpsf
from epsfastrom.io.epsf_files.stdpsf_writing import write_stdpsf
from epsfastrom.io.epsf_files.stpsf import is_stpsf, read_stpsf
from epsfastrom.io.sources import identifier
from epsfastrom.model import EPSFGrid

__all__ = ["library_chips", "write_stdpsf"]

with registry.delay_doc_updates(EPSFGrid):
    for _format, _recognizes, _reader in (
        ("epsfastrom", is_container, read_epsf),
        ("stdpsf", is_stdpsf, read_stdpsf),
        ("stpsf", is_stpsf, read_stpsf),
    ):
        registry.register_identifier(_format, EPSFGrid, identifier(_recognizes), force=True)
        registry.register_reader(_format, EPSFGrid, _reader, force=True)
    registry.register_identifier("roman", EPSFGrid, identify_roman, force=True)
    registry.register_reader("roman", EPSFGrid, read_roman, force=True)
    registry.register_writer("epsfastrom", EPSFGrid, write_epsf, force=True)
    registry.register_writer("stdpsf", EPSFGrid, write_stdpsf, force=True)

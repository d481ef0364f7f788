"""Tie a saved build to a table of sky positions, such as Gaia's."""

import argparse
from pathlib import Path

import numpy as np
from astropy.io import fits

from epsfastrom._utils.files import atomic_path
from epsfastrom.building import BuildResult
from epsfastrom.cli import console, options
from epsfastrom.cli.inputs import read_reference_table, result_file
from epsfastrom.cli.staging import staged
from epsfastrom.io.star_lists import write_stars
from epsfastrom.io.star_lists.escapes import printable
from epsfastrom.motions import SkySolution, tie_to_reference


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.usage = "%(prog)s RESULT --reference TABLE -o DIR [options]"
    add = parser.add_argument
    add("result", type=options.path, metavar="RESULT", help="a build's result.fits, or its folder")
    add(
        "--reference",
        required=True,
        type=options.path,
        metavar="TABLE",
        help="stars with ra and dec: ECSV, CSV, FITS or VOTable",
    )
    options.add_result_arguments(parser)
    add("--epoch", type=float, metavar="YEAR", help="of the exposures (default: their headers')")
    add("--degree", type=int, metavar="N", help="of the polynomial (default: as the stars demand)")


def run(args: argparse.Namespace) -> int:
    """Match the stars, and write the catalogue, the matches and each exposure's WCS."""
    file = result_file(args.result, args.chip)
    result = BuildResult.read(file)
    reference = read_reference_table(args.reference)
    # The chips of one build may then share a folder.
    tag = file.stem.removeprefix("result") if file.stem.startswith("result_chip") else ""
    names = [f"sky_catalog{tag}.{args.format}", f"sky_matches{tag}.{args.format}", f"wcs{tag}.fits"]
    with staged(args.output, names, overwrite=args.overwrite) as drafts:
        solution = tie_to_reference(result, reference, epoch=args.epoch, degree=args.degree)
        write_stars(solution.catalog, drafts / names[0])
        write_stars(solution.matches, drafts / names[1])
        _write_wcs(solution, result, drafts / names[2])
    console.say(
        f"{np.count_nonzero(solution.matches['used'])} reference stars fix a polynomial of degree "
        f"{solution.degree}, and scatter by {solution.scatter:.1f} per axis."
    )
    console.say(f"Wrote in {args.output}: {', '.join(names)}")
    return 0


def _write_wcs(solution: SkySolution, result: BuildResult, path: Path) -> None:
    """Write an extension without data for each exposure that has a WCS."""
    hdus = fits.HDUList([fits.PrimaryHDU()])
    # astropy warns when it reads a WCS of two axes from an extension that has none.
    empty = np.zeros((0, 0), np.uint8)
    for index, wcs in enumerate(solution.wcs):
        if wcs is not None:
            hdu = fits.ImageHDU(empty, wcs.to_header(relax=True), name="WCS", ver=index + 1)
            hdu.header["IMAGE"] = printable(str(result.exposures["name"][index]))
            hdu.header["WCSERROR"] = solution.wcs_error[index], "[px] largest error of the SIP fit"
            hdus.append(hdu)
    with atomic_path(path, overwrite=False) as draft:
        hdus.writeto(draft, checksum=True)

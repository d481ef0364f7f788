"""The options that several subcommands share. They are named as the API's arguments are."""

import argparse
from functools import lru_cache
from pathlib import Path
from typing import Any

from epsfastrom.frames import Distortion

TABLE_FORMATS = ("ecsv", "fits", "csv")


def path(text: str) -> Path:
    """A path, with ``~`` expanded also where the shell left it."""
    return Path(text).expanduser()


def _chips(text: str) -> list[int]:
    parts = text.split(",")
    if not all(part.strip().isdecimal() and int(part) > 0 for part in parts):
        raise argparse.ArgumentTypeError(f"give numbers from 1, as in 2 or 2,3,4, not {text!r}")
    return [int(part) for part in parts]


def add_file_arguments(parser: argparse.ArgumentParser, formats: tuple[str, ...]) -> None:
    """What is read, and where and how tables are written."""
    add = parser.add_argument
    add("files", nargs="+", type=path, metavar="FILE", help="FITS images")
    add("-o", "--output", required=True, type=path, metavar="DIR", help="folder for the results")
    add("--overwrite", action="store_true", help="replace earlier output")
    add(
        "--chip",
        type=_chips,
        action="extend",
        metavar="N[,N]",
        help="the chips, from 1 (default: all)",
    )
    add(
        "--stars",
        nargs="+",
        type=path,
        metavar="LIST",
        help="starting positions: a list for each image, in order (default: find the stars)",
    )
    add(
        "--origin",
        type=int,
        choices=(0, 1),
        help="the first pixel's coordinate in the lists (default: that of their format)",
    )
    add("--residuals", action="store_true", help="also write model and residual FITS images")
    add("--format", choices=formats, default="ecsv", help="of the tables (default: ecsv)")


def add_result_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare which chip of a saved build is read, and where and how tables are written."""
    add = parser.add_argument
    add("-o", "--output", required=True, type=path, metavar="DIR", help="folder for the results")
    add("--overwrite", action="store_true", help="replace earlier output")
    add("--chip", type=int, metavar="N", help="the chip, if a build's folder holds several")
    add("--format", choices=TABLE_FORMATS, default="ecsv", help="default: ecsv")


def add_fitting_arguments(parser: argparse.ArgumentParser) -> None:
    """The settings of `StarFitter`, and where the work runs."""
    add = parser.add_argument_group("measuring (defaults follow the files)").add_argument
    add("--gain", type=float, help="electrons per unit of the data")
    add("--read-noise", type=float, metavar="E", help="in electrons")
    add("--saturation", type=float, metavar="LEVEL", help="in the unit of the data")
    add("--aperture", type=float, metavar="PX", help="the fitting radius")
    add("--sky-annulus", type=float, nargs=2, metavar=("INNER", "OUTER"), help="radii in pixels")
    add(
        "--search",
        action=argparse.BooleanOptionalAction,
        help="look for further stars in the residuals (default: unless --stars is given)",
    )
    add("--distortion", type=path, metavar="FILE", help="an STDGDC file, or a result that has one")
    add = parser.add_argument_group("computing").add_argument
    add("--n-threads", type=int, metavar="N", help="default: the cores available")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")


def distortion(args: argparse.Namespace) -> Distortion | None:
    """The one that ``--distortion`` names. Each process reads and tabulates it once."""
    if (file := args.distortion) is None:
        return None
    status = file.stat()
    return _read_distortion(file.absolute(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=1)
def _read_distortion(file: Path, *_version: int) -> Distortion:
    return Distortion.read(file)


def fitting_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for the fitter or the builder, which decide the result."""
    names = ("gain", "read_noise", "saturation", "aperture", "sky_annulus", "search")
    return {name: getattr(args, name) for name in names}

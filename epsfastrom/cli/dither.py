"""Plan a dither pattern, or score a pattern or a set of exposures."""

import argparse
from pathlib import Path
from typing import Any

import astropy.units as u
from astropy.table import Table

from epsfastrom.cli import console, options
from epsfastrom.cli.inputs import expand, find_images
from epsfastrom.cli.staging import staged
from epsfastrom.dither import plan_dithers, score_dithers
from epsfastrom.exceptions import InputError
from epsfastrom.io.star_lists import write_stars
from epsfastrom.io.star_lists.delimited import read_delimited
from epsfastrom.io.star_lists.names import Positions, find_column
from epsfastrom.io.star_lists.reading import is_ecsv, read_with_astropy
from epsfastrom.io.star_lists.text import read_lines
from epsfastrom.reading.fits_image.chips import read_headers
from epsfastrom.reading.packing import split_suffix

_TABLE_SUFFIXES = (".ecsv", ".csv", ".tsv", ".txt")


def _length(text: str) -> u.Quantity:
    try:
        return u.Quantity(text)
    except (TypeError, ValueError):
        raise argparse.ArgumentTypeError(
            f"give pixels or an angle, as in 5 or 0.5arcsec, not {text!r}"
        ) from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("n", nargs="?", type=int, metavar="N", help="the number of pointings to plan")
    add(
        "--score",
        nargs="+",
        type=options.path,
        metavar="FILE",
        help="FITS images, or one table with dx and dy (.ecsv, .csv or .txt), to score",
    )
    add = parser.add_argument
    add(
        "--pixel-scales",
        nargs="+",
        type=float,
        metavar="ARCSEC",
        help="of each camera; offsets are in pixels of the first",
    )
    add(
        "--max-offset",
        type=_length,
        metavar="LENGTH",
        help="between two pointings: in pixels, or an angle such as 0.5arcsec",
    )
    add("--lines", type=int, metavar="N", help="arrange the pointings in equally spaced lines")
    add("--shape", type=int, nargs=2, metavar=("NY", "NX"), help="plan for this chip's distortion")
    add("--chip", type=int, metavar="N", help="the chip to score (default: the first)")
    add("-o", "--output", type=options.path, metavar="FILE", help="save as .ecsv or .csv")
    add("--overwrite", action="store_true", help="replace an earlier file")


def run(args: argparse.Namespace) -> int:
    """Print the plan with its score, or only the score."""
    if args.output is None:
        _show(args)
        return 0
    if args.output.suffix.lower() not in (".ecsv", ".csv"):
        raise InputError(f"cannot write {args.output}: its name must end in .ecsv or .csv")
    with staged(args.output.parent, [args.output.name], overwrite=args.overwrite) as drafts:
        write_stars(_show(args), drafts / args.output.name)
    console.say(f"Wrote {args.output}")
    return 0


def _show(args: argparse.Namespace) -> Table:
    """Print, and return the table that was asked for."""
    if args.score is not None:
        if args.max_offset is not None or args.lines is not None or args.shape:
            raise InputError("--shape, --max-offset and --lines are for planning, not for --score")
        dithers, chip = _read_dithers(expand(args.score), args.chip)
        table = score = score_dithers(dithers, args.pixel_scales, chip=chip)
    else:
        if args.chip is not None:
            raise InputError("--chip is for --score, not for planning")
        table = plan_dithers(
            args.n,
            args.pixel_scales,
            max_offset=args.max_offset,
            lines=args.lines,
            shape=args.shape,
        )
        score = score_dithers(table)
        console.say(_text(table) + "\n")
    console.say(_text(score))
    return table


def _text(table: Table) -> str:
    return "\n".join(table.pformat(max_lines=-1, max_width=-1))


def _read_dithers(paths: list[Path], chip: int | None) -> tuple[Any, int | None]:
    if split_suffix(paths[0].name)[0].lower() not in _TABLE_SUFFIXES:
        images = find_images(paths)
        return images, min(read_headers(images[0], None).meta) if chip is None else chip
    if len(paths) > 1:
        raise InputError("--score takes either one table or several images")
    try:
        lines = read_lines(paths[0])
        if is_ecsv(lines):
            return read_with_astropy(lines, "ecsv"), None
        table = read_delimited(lines, _find_offsets, "'dx dy'")
    except InputError as error:
        raise InputError(f"{paths[0]} is not a table of dithers: {error}") from None
    return Table({name: table[find_column(table.colnames, name)] for name in ("dx", "dy")}), None


def _find_offsets(names: list[str]) -> Positions | None:
    dx, dy = find_column(names, "dx"), find_column(names, "dy")
    return Positions(dx, dy, None) if dx and dy else None

"""Options and output that the benchmarks share."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

PAPER_SIZE = 800


def make_parser(description, figures, *, photutils_images):
    """A parser with the options that both benchmarks have."""
    parser = argparse.ArgumentParser(
        description=description,
        epilog="figures:\n"
        + "\n".join(f"  {name:16} {run.__doc__.splitlines()[0]}" for name, run in figures.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--figure",
        nargs="+",
        choices=list(figures),
        default=list(figures),
        metavar="NAME",
        help="what to measure (default: all)",
    )
    parser.add_argument(
        "--size",
        type=int,
        default=PAPER_SIZE,
        help="side of the simulated chip; a smaller one, with fewer stars, makes a quick trial "
        "(default: %(default)s)",
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("EPSFASTROM_TEST_DATA"),
        help="folder of real files (default: $EPSFASTROM_TEST_DATA)",
    )
    parser.add_argument(
        "--photutils-images",
        type=int,
        default=photutils_images,
        metavar="N",
        help="most star images for photutils' slower builder, of the brightest isolated stars; "
        "0 skips it (default: %(default)s)",
    )
    return parser


def run_figures(figures, options):
    """Describe the machine, then print each chosen figure under its heading."""
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "astropy", "photutils"))
    print(f"{_processor()}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}")
    if options.size != PAPER_SIZE:
        print(f"Trial with a chip of {options.size} pixels: not the published setting.")
    for name in options.figure:
        print(f"\n{name}: {figures[name].__doc__.splitlines()[0]}", flush=True)
        figures[name](options)


def real_files(options, pattern):
    """The real files that match, or none, with a line that says what is missing."""
    paths = sorted(options.data.glob(pattern)) if options.data else []
    if not paths:
        print(f"  skipped: needs {pattern} in the folder given by --data")
    return paths


def print_row(label, *cells):
    """One line of a table, printed at once because a run takes long."""
    print(f"  {label:44}" + "".join(f"{cell:>16}" for cell in cells), flush=True)


def _processor():
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())

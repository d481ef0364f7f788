"""The options of ``build`` and ``fit`` that ask for magnitudes."""

import argparse
import warnings
from collections.abc import Mapping
from typing import Any

from astropy.table import Table

from epsfastrom.cli import console, options
from epsfastrom.cli.inputs import read_reference_table
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.photometry import magnitudes
from epsfastrom.results.result import BuildResult

_PLAIN_NAMES = ("ra", "dec", "x", "y", "mag", "mag_err", "color")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument_group("magnitudes").add_argument
    add("--magnitudes", action="store_true", help="add calibrated magnitudes to the tables")
    add(
        "--system",
        choices=("AB", "ST"),
        help="of the headers' zero points (default: AB; for Vega give --zero-point)",
    )
    add(
        "--zero-point",
        type=_by_filter,
        action="append",
        metavar="[FILTER=]MAG",
        help="the magnitude of a star of unit flux, in place of the headers'",
    )
    add("--per-second", action="store_true", help="--zero-point is for one count each second")
    add(
        "--encircled-energy",
        type=_by_filter,
        action="append",
        metavar="[FILTER=]SHARE",
        help="the share of a star's light within the radius that the ePSF is counted to",
    )
    add(
        "--reference-magnitudes",
        type=lambda text: options.path(text).absolute(),
        metavar="TABLE",
        help="fit the zero point to these stars",
    )


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the options that were given, each of which asks for magnitudes."""
    names = ("system", "zero_point", "per_second", "encircled_energy", "reference_magnitudes")
    return {name: value for name in ("magnitudes", *names) if (value := getattr(args, name))}


def settings(args: argparse.Namespace) -> dict[str, Any] | None:
    """Return the keywords for `~epsfastrom.magnitudes`, or None if none are wanted."""
    if not (given := given_options(args)):
        return None
    given.pop("magnitudes", None)
    for name in {"zero_point", "encircled_energy"} & set(given):
        values = dict(given[name])
        if len(values) < len(given[name]) or ("" in values and len(values) > 1):
            raise InputError(f"give --{name.replace('_', '-')} once, or once for each FILTER=")
        given[name] = values.get("", values)
    if (path := given.pop("reference_magnitudes", None)) is not None:
        given["reference"] = _read_table(path)
    return given


def check_headers(wanted: Mapping[str, Any] | None, image: Any, has_zero_point: bool) -> None:
    """Refuse, before a long build, magnitudes for which no zero point will be known."""
    if wanted is not None and not (has_zero_point or {"zero_point", "reference"} & set(wanted)):
        raise InputError(
            f"{image}: the header gives no zero point for --magnitudes; give --zero-point or "
            "--reference-magnitudes"
        )


def calibrated_catalog(result: BuildResult, wanted: Mapping[str, Any]) -> tuple[Table, bool]:
    """Return the catalogue, and whether it lacks the magnitudes. A failure keeps the build."""
    with warnings.catch_warnings(record=True, action="always", category=EPSFWarning) as caught:
        try:
            catalog = magnitudes(result, **wanted)
        except InputError as error:
            console.error(f"the catalogue is written without magnitudes: {error}")
            return result.catalog, True
    for warning in caught:
        console.warning(str(warning.message))
    for key, system in catalog.meta.items():
        if key.startswith("magnitude_system"):
            suffix = key.removeprefix("magnitude_system")
            # A CSV file keeps no meta, so the user may see the calibration nowhere else.
            console.say(
                f"Column mag{suffix}: system {system}, zero point "
                f"{catalog.meta[f'zero_point{suffix}']:.3f} "
                f"({catalog.meta[f'zero_point_source{suffix}']}), with the aperture correction"
            )
    return catalog, False


def _by_filter(text: str) -> tuple[str, float]:
    label, _, number = text.rpartition("=")
    try:
        return label, float(number)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or FILTER=number, not {text!r}") from None


def _read_table(path: Any) -> Table:
    """Read the reference stars, with the columns that are known in lower case."""
    table = read_reference_table(path, may_have_pixels=True)
    for name in table.colnames:
        if name.lower() in _PLAIN_NAMES and name.lower() not in table.colnames:
            table.rename_column(name, name.lower())
    return table

"""The images, tables and saved results that were named on the command line."""

import codecs
import glob
import io
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from astropy.table import Table

from epsfastrom._utils.reference_columns import POSITIONS
from epsfastrom.cli import console
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.io.star_lists.chips import ChipChoice, ImageNumbers
from epsfastrom.io.star_lists.delimited import read_delimited
from epsfastrom.io.star_lists.names import Positions, find_column, find_positions
from epsfastrom.io.star_lists.reading import is_ecsv, read_chosen_stars, read_with_astropy
from epsfastrom.io.star_lists.text import MAX_TEXT_BYTES, read_lines
from epsfastrom.reading import load_image
from epsfastrom.reading.fits_image.chips import read_headers
from epsfastrom.reading.fits_image.opening import damage_reported, is_image
from epsfastrom.reading.fits_image.reading import opened
from epsfastrom.reading.instruments import find_instrument
from epsfastrom.reading.instruments.base import QualityFileError
from epsfastrom.reading.instruments.spitzer import COMPANION_NAME
from epsfastrom.reading.packing import read_unpacked
from epsfastrom.scene.stamps import detector_offset


def expand(paths: Iterable[Path]) -> list[Path]:
    """Expand patterns, which the shell leaves alone on Windows or within quotes."""
    expanded: list[Path] = []
    for path in paths:
        matches = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
        expanded += [Path(match) for match in matches] or [path]
    return expanded


def find_images(paths: Iterable[Path]) -> list[Path]:
    """The files, less the quality files that a pattern such as ``*.fits`` has caught."""
    images = []
    for path in expand(paths):
        if _is_quality_file(path):
            console.note(f"skipped {path}, a quality file: it is read along with its image")
        else:
            images.append(path)
    if not images:
        raise InputError("only quality files were given; give the c0f, c0m or bcd files")
    return images


def _is_quality_file(path: Path) -> bool:
    # The name spares a large batch a look into every file. Other faults are reported later.
    if "c1" in path.name.lower() or COMPANION_NAME.search(path.name):
        with suppress(InputError, OSError):
            try:
                read_headers(path, None)
            except QualityFileError:
                return True
    return False


def pair_star_lists(lists: Sequence[Path] | None, images: Sequence[Path]) -> list[Path | None]:
    """The star list of each image."""
    if lists is None:
        return [None] * len(images)
    found = expand(lists)
    if len(found) != len(images):
        raise InputError(
            f"--stars needs a list for each image, in the same order, but has {len(found)} "
            f"for {len(images)}"
        )
    return list(found)


def read_star_list(
    path: Path,
    origin: int | None,
    image: Path,
    chip: int,
    *,
    is_only_chip: bool,
    exposure: ChipImage | None = None,
) -> Table:
    """The stars of one chip, in the image's own pixels. ``exposure`` spares reading it again."""
    stars = read_chosen_stars(path, ChipChoice(chip, lambda: _image_numbers(image)), origin)
    if "chip" not in stars.meta and not is_only_chip:
        raise InputError(
            f"{path} does not say which chip its stars are on; choose one with --chip, or give "
            "the list a column named chip"
        )
    if stars.meta.get("frame") == "detector":
        x, y = detector_offset(exposure or load_image(image, name=str(image), chip=chip))
        stars["x"] -= x
        stars["y"] -= y
    return stars


def _image_numbers(image: Path) -> ImageNumbers:
    with opened(image) as (_, hdus):
        images = [k for k, hdu in enumerate(hdus) if is_image(hdu) and len(hdu.shape) >= 2]
        planes = find_instrument(hdus, None).layout(hdus).planes
    return ImageNumbers(
        {n: images.index(plane.hdu) + 1 for n, plane in planes.items()}, len(images)
    )


def result_file(given: Path, chip: int | None) -> Path:
    """Return the saved result. In a build's folder, it is that of the chip or the only one."""
    if not given.is_dir():
        return given
    if (own := given / f"result_chip{chip}.fits").exists():
        return own
    by_chip = sorted(given.glob("result_chip*.fits"))
    if (whole := given / "result.fits").exists() or not by_chip:
        return whole
    if chip is None and len(by_chip) == 1:
        return by_chip[0]
    names = ", ".join(path.name for path in by_chip)
    raise InputError(f"{given} holds {names}; choose one of these chips with --chip")


def read_reference_table(path: Path, *, may_have_pixels: bool = False) -> Table:
    """Read a table of reference stars from FITS, VOTable, ECSV or delimited text."""
    try:
        start = read_unpacked(path, 100).lstrip(codecs.BOM_UTF8 + b" \r\n")
        if start.startswith((b"SIMPLE  =", b"<")):
            content = io.BytesIO(read_unpacked(path, MAX_TEXT_BYTES))
            with damage_reported("table"), warnings.catch_warnings():
                # Remarks on the archive's spelling of units; those that matter are checked later.
                warnings.filterwarnings("ignore", module=r"astropy\b")
                return Table.read(content, format="votable" if start[:1] == b"<" else "fits")
        lines = read_lines(path)
        if is_ecsv(lines):
            return read_with_astropy(lines, "ecsv")
        if may_have_pixels:
            return read_delimited(lines, _find_any_positions, "'ra dec', in degrees, or 'x y'")
        return read_delimited(lines, _find_sky_positions, "'ra dec', in degrees")
    except InputError as error:
        raise InputError(f"{path} is not a table of reference stars: {error}") from None


def _find_any_positions(names: list[str]) -> Positions | None:
    return _find_sky_positions(names) or find_positions(names)


def _find_sky_positions(names: list[str]) -> Positions | None:
    for pair in POSITIONS:
        ra, dec = (find_column(names, name) for name in pair)
        if ra and dec:
            return Positions(ra, dec, None)
    return None

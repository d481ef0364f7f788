"""The arguments of a build, checked and laid out with one entry for each image."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from epsfastrom._utils.arrays import Floats, Ints
from epsfastrom._utils.checks import check_integer
from epsfastrom._utils.reference_columns import has_sky_positions
from epsfastrom.building.options import Options
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.finding.columns import position_columns, starting_positions
from epsfastrom.finding.listed_colors import ListedColors, listed_colors
from epsfastrom.fitting.images import (
    absolute_path,
    as_list,
    each_array,
    one_each,
    read_chip,
    with_frames,
)
from epsfastrom.measuring.sky_lists import SkyList, star_table
from epsfastrom.measuring.starts import gives_sky, unused_constraints
from epsfastrom.reading import is_path
from epsfastrom.reading.fits_image.chips import read_headers, series_frames

# The number of filters is limited because they share a fixed number of unknowns.
_MOST_FILTERS = 8


class UserList(NamedTuple):
    """The stars that the user gave for an image."""

    x: Floats
    y: Floats
    ids: np.ndarray | None
    color: ListedColors | None = None
    sky: SkyList | None = None
    """Their sky positions, from which x and y follow once the image has been read."""


@dataclass(frozen=True)
class Inputs:
    """The images and star lists of a build. The loaders can be sent to other machines."""

    loaders: list[Callable[[], ChipImage]]
    paths: list[Path | None]
    lists: list[UserList]
    """The user's star lists: none, one for all in the first image's pixels, or one per image."""
    filters: list[str]
    bands: Ints
    """For each image, the index of its filter."""
    warnings: list[str]
    exposures: Ints
    """For each image, the index of the exposure that it is a part of."""
    chip_of: Ints
    """For each image, the index of its chip."""
    chips: tuple[int, ...] = ()
    """The numbers of a mosaic's chips; empty for any other build."""
    chip: int | None = None
    """The one chip that the user chose."""
    notes: tuple[str, ...] = ()
    """What has been done to the images."""

    def number(self, image: int, meta: Mapping[str, Any]) -> int | None:
        """Return the number of an image's chip, if it is known."""
        return self.chips[self.chip_of[image]] if self.chips else meta.get("chip", self.chip)

    @property
    def layout(self) -> dict[str, Any]:
        """Each image's chip and exposure, for the frames of a mosaic."""
        return {"chips": self.chip_of, "exposures": self.exposures} if self.chips else {}

    @property
    def kinds(self) -> Ints:
        """For each image, the index of its ePSF: those of a chip's filters stand together."""
        return self.chip_of * (self.bands.max() + 1) + self.bands


def gather_inputs(
    images: Any,
    options: Options,
    catalogs: Any = None,
    filters: Any = None,
    chip: int | None = None,
    mask: Any = None,
    error: Any = None,
    *,
    planes: Sequence[int | None] | None = None,
) -> Inputs:
    """Check the arguments against each other. No pixel is read yet.

    ``planes`` gives the chip to read from each image. Without it, a series counts as its frames.
    """
    images = [absolute_path(image) for image in as_list(images)]
    if planes is None:
        files, images, planes = zip(*with_frames(images, chip), strict=True)
        filters = _for_each_frame(filters, files)
        is_one_list = isinstance(catalogs, list | tuple) and len(catalogs) == 1 < len(files)
        catalogs = catalogs[0] if is_one_list and not files[-1] else catalogs
    count = len(images)
    paths = [image if is_path(image) else None for image in images]
    noise = {name: getattr(options, name) for name in ("gain", "read_noise", "saturation")}
    arrays = zip(each_array("mask", mask, count), each_array("error", error, count), strict=True)
    loaders: list[Callable[[], ChipImage]] = [
        partial(read_chip, image, name=f"exposure {k}", chip=n, mask=bad, error=sigma, **noise)
        for k, (image, n, (bad, sigma)) in enumerate(zip(images, planes, arrays, strict=True))
    ]
    tables = {}
    if catalogs is not None and not isinstance(catalogs, list | tuple) and _is_table(catalogs):
        tables["catalogs"] = catalogs
    elif catalogs is not None:
        tables = {f"catalogs[{k}]": t for k, t in enumerate(one_each("catalogs", catalogs, count))}
    tables = {name: star_table(table, name) for name, table in tables.items()}
    lists = [_user_list(table, name, options.required_colors) for name, table in tables.items()]
    if len(lists) == 1 and lists[0].sky is not None:
        lists *= count  # Each image's own WCS places the stars.

    unused = []
    if any(map(gives_sky, tables.values())):
        unused.append("the column local_bkg of catalogs")
    if options.prior is not None:
        constraints = unused_constraints(options.prior, ("fixed", "bounds", "tied"))
        unused += [f"the model's constraint {name}" for name in constraints]
    warnings = [f"{name} is not used in a build; StarFitter honours it" for name in unused]
    warnings += dict.fromkeys(text for each in lists if each.color for text in each.color.doubts())
    if chip is not None and not any(paths) and options.distortion is None:
        warnings.append(f"chip={chip} is not used, since only a file has chips to choose from")
    layout = np.arange(count), np.zeros(count, int)
    return Inputs(loaders, paths, lists, *_bands(filters, count), warnings, *layout, chip=chip)


def gather_mosaic(
    exposures: Any, options: Options, chips: Any, catalogs: Any, filters: Any
) -> Inputs:
    """Gather the inputs of a mosaic, with an image for each chip of each exposure in turn."""
    wanted = None if chips is None else chip_numbers(chips)
    exposures = as_list(exposures)
    images = [(e, *each) for e, given in enumerate(exposures) for each in _chips(e, given, wanted)]
    index, numbers, sources, planes = zip(*images, strict=True)
    chips = list(dict.fromkeys(numbers))
    if catalogs is not None:
        check_chip_catalogs(catalogs, chips)
        lists = {n: _chip_lists(catalogs[n], f"catalogs[{n}]", len(exposures)) for n in chips}
        catalogs = [lists[n][e] for e, n in zip(index, numbers, strict=True)]
    if filters is not None:
        filters = np.take(one_each("filters", filters, len(exposures)), index)
    inputs = gather_inputs(sources, options, catalogs, filters, planes=planes)
    return replace(
        inputs,
        loaders=[
            partial(load, name=f"exposure {e}")  # type: ignore[call-arg]
            for load, e in zip(inputs.loaders, index, strict=True)
        ],
        exposures=np.array(index),
        chip_of=np.array([chips.index(number) for number in numbers]),
        chips=tuple(chips),
    )


def chip_numbers(chips: Any) -> list[Any]:
    """Return the argument ``chips``, as a list."""
    if isinstance(chips, str) or not isinstance(chips, Iterable):
        raise InputError(f"chips must be a sequence of chip numbers, not {chips!r}")
    return list(chips)


def check_chip_catalogs(catalogs: Any, chips: list[int]) -> None:
    """Refuse star lists that leave out a chip."""
    if not (isinstance(catalogs, Mapping) and set(chips) <= set(catalogs)):
        raise InputError(f"catalogs must be a dict with an entry for each of the chips {chips}")


def _chips(index: int, exposure: Any, wanted: list[Any] | None) -> list[tuple[int, Any, Any]]:
    """List the number, the image and the number within its file of each chip of an exposure."""
    if wanted is not None:
        wanted = [check_integer("each of chips", number) for number in wanted]
        if not wanted or len(set(wanted)) < len(wanted):
            raise InputError(f"chips must name one chip or more, each once, not {wanted}")
    if is_path(exposure):
        if len(series_frames(absolute_path(exposure))) > 1:
            raise InputError(
                f"{Path(exposure).name} holds the frames of a series, and no mosaic; call the "
                "builder itself, or give a list of chips from read_exposure for each frame"
            )
        if wanted is not None:
            return [(number, exposure, number) for number in wanted]
        # The only chip of a subarray's file may be the second of its camera.
        metas = read_headers(absolute_path(exposure), None).meta
        return [(meta.get("chip", n), exposure, n) for n, meta in sorted(metas.items())]
    if not (isinstance(exposure, list | tuple) and exposure):
        raise InputError(
            f"exposure {index} must be a file, or a list with an image for each chip, not "
            f"{'an empty ' * isinstance(exposure, list | tuple)}{type(exposure).__name__}"
        )
    if max(wanted or [0]) > len(exposure):
        raise InputError(f"exposure {index} has {len(exposure)} chip(s), but chips is {wanted}")
    return [(n, exposure[n - 1], None) for n in wanted or range(1, len(exposure) + 1)]


def _user_list(table: Table, name: str, required_colors: str) -> UserList:
    colors = listed_colors(table, required_colors)
    if (sky := SkyList.from_table(table, name)) is None:
        return UserList(*starting_positions(table, name), colors)
    return UserList(np.empty(0), np.empty(0), sky.ids, colors, sky)


def _chip_lists(given: Any, name: str, count: int) -> list[Any]:
    """Return a star list for each exposure of a chip. One list of sky positions serves all."""
    if _is_table(given):
        table = star_table(given, name)
        if has_sky_positions(table) and not position_columns(table.colnames):
            return [table] * count
    return one_each(name, given, count)


def _for_each_frame(filters: Any, files: Sequence[int]) -> Any:
    """Repeat a file's filter for its frames, if there is one filter for each file."""
    if filters is None or len(files) == files[-1] + 1:
        return filters
    labels = [filters] if isinstance(filters, str) or np.ndim(filters) == 0 else list(filters)
    return [labels[index] for index in files] if len(labels) == files[-1] + 1 else labels


def _is_table(value: Any) -> bool:
    names = getattr(getattr(value, "dtype", None), "names", None)
    return bool(names) or any(hasattr(value, key) for key in ("items", "to_table"))


def _bands(filters: Any, count: int) -> tuple[list[str], Ints]:
    if filters is None:
        return [], np.zeros(count, int)
    names = [str(name) for name in one_each("filters", filters, count)]
    labels = list(dict.fromkeys(names))
    if len(labels) > _MOST_FILTERS:
        raise InputError(f"filters names {len(labels)} filters; the limit is {_MOST_FILTERS}")
    if "err" in labels:
        raise InputError('a filter cannot be called "err", since the column flux_err is taken')
    return labels, np.array([labels.index(name) for name in names])

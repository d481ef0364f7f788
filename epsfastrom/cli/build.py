"""Build an ePSF and a catalogue from exposures of one field."""

import argparse
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from epsfastrom._utils.workers import run_tasks
from epsfastrom.building import BuildResult, IterativeEPSFBuilder
from epsfastrom.building.options import METHODS
from epsfastrom.cli import calibration, console, options
from epsfastrom.cli.cluster import executor_at
from epsfastrom.cli.epsf_choice import EPSFChoice
from epsfastrom.cli.inputs import find_images, pair_star_lists, read_star_list
from epsfastrom.cli.records import plain_names
from epsfastrom.cli.staging import staged
from epsfastrom.diagnostics import write_report
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.fitting.images import with_frames
from epsfastrom.io.model_files import PRODUCTS, write_product
from epsfastrom.io.star_lists import write_stars
from epsfastrom.reading.fits_image.chips import Headers, read_headers
from epsfastrom.results.light_curves import with_plain_times
from epsfastrom.results.originals import originals

_SETTINGS = (
    *("method", "grid_shape", "oversampling", "radius", "per_exposure", "maxiters", "tolerance"),
    *("n_threads", "checkpoint"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.usage = "%(prog)s FILE... -o DIR [options]"
    options.add_file_arguments(parser, formats=options.TABLE_FORMATS)
    parser.add_argument("--mosaic", action="store_true", help="one catalogue for all the chips")
    parser.add_argument(
        "--light-curves", action="store_true", help="also write each star's flux against time"
    )
    parser.add_argument(
        "--checkpoint",
        type=lambda text: options.path(text).absolute(),
        metavar="DIR",
        help="save each stage here, and go on from there after an interruption",
    )
    add = parser.add_argument_group("the ePSF (defaults follow the data)").add_argument
    add("--method", choices=METHODS, help=f"default: {METHODS[0]}")
    add(
        "--prior",
        type=options.path,
        metavar="EPSF",
        help="a library or earlier ePSF, or a build's folder, to start from",
    )
    add("--per-filter", action="store_true", help="an ePSF for each filter in the headers")
    add(
        "--per-exposure",
        action=argparse.BooleanOptionalAction,
        help="correct the ePSF for each exposure",
    )
    add("--grid-shape", type=int, nargs=2, metavar=("NY", "NX"), help="the number of fiducials")
    add("--oversampling", type=int, metavar="N", help="table points per pixel")
    add("--radius", type=float, metavar="PX", help="the table's half-width")
    add("--maxiters", type=int, metavar="N", help="the most iterations")
    add("--tolerance", type=float, metavar="PX", help="the stars' last move, for convergence")
    options.add_fitting_arguments(parser)
    calibration.add_arguments(parser)


@dataclass(frozen=True)
class ChipBuild:
    """The build of one chip, which can be sent to a worker."""

    images: list[Path]
    chip: int | None
    """None for all the frames of files that are series."""
    is_one_of_several: bool
    """Whether messages and the names of files must tell the chip."""
    settings: dict[str, Any]
    catalogs: list[Any] | None
    filters: list[str] | None
    residuals: bool
    light_curves: bool

    def run(self, executor: Executor | None = None) -> BuildResult:
        """Build it."""
        try:
            builder = IterativeEPSFBuilder(**self.settings, executor=executor)
            return builder(
                self.images, catalogs=self.catalogs, filters=self.filters, chip=self.chip
            )
        except InputError as error:
            if not self.is_one_of_several:
                raise
            raise InputError(f"chip {self.chip}: {error}") from error

    def file_names(self, table_format: str) -> dict[str, str]:
        """What each product's file is called."""
        tag = f"_chip{self.chip}" if self.is_one_of_several else ""
        epsfs = {f"epsf {label}": f"epsf{tag}_{_plain(label)}.fits" for label in self.filters or ()}
        if len(set(map(str.casefold, epsfs.values()))) < len(epsfs):
            raise InputError(f"the filters {sorted(set(self.filters or ()))} are spelled too alike")
        names = (epsfs or {"epsf": f"epsf{tag}.fits"}) | {
            "catalog": f"catalog{tag}.{table_format}",
            "measurements": f"measurements{tag}.{table_format}",
            "result": f"result{tag}.fits",
            "report": f"report{tag}.html",
        }
        if self.light_curves:
            names["light curves"] = f"light_curves{tag}.{table_format}"
        return names

    def image_names(self) -> list[dict[str, str]]:
        """For each of the result's images, the files of its model and residuals, if wanted."""
        tag = f"_chip{self.chip}" if self.is_one_of_several else ""
        names = plain_names(self.images)
        if self.chip is None:
            frames = with_frames(self.images, None)
            names = [names[index] + f"_frame{n}" * bool(n) for index, _, n in frames]
        return [
            {product: f"{name}{tag}_{product}.fits" for product in PRODUCTS * self.residuals}
            for name in names
        ]


@dataclass(frozen=True)
class MosaicBuild:
    """The same chips, built as one."""

    chips: list[ChipBuild]
    is_one_of_several = False

    def run(self, executor: Executor | None = None) -> BuildResult:
        """Build it."""
        first = self.chips[0]
        if any(build.settings["prior"] is not first.settings["prior"] for build in self.chips):
            raise InputError("--mosaic takes one --prior for all chips, and not one for each")
        builds = {build.chip or 1: build for build in self.chips}
        return IterativeEPSFBuilder(**first.settings, executor=executor).build_mosaic(
            first.images,
            chips=list(builds),
            catalogs={n: build.catalogs for n, build in builds.items() if build.catalogs} or None,
            filters=first.filters,
        )

    def file_names(self, table_format: str) -> dict[str, str]:
        """Only the ePSFs are named for their chips."""
        whole = replace(self.chips[0], is_one_of_several=False).file_names(table_format)
        return {
            f"epsf {build.chip}{product.removeprefix('epsf')}": name
            for build in self.chips
            for product, name in build.file_names(table_format).items()
            if product.startswith("epsf")
        } | {product: name for product, name in whole.items() if not product.startswith("epsf")}

    def image_names(self) -> list[dict[str, str]]:
        """Those of each chip of each exposure in turn."""
        by_chip = (build.image_names() for build in self.chips)
        return [names for exposure in zip(*by_chip, strict=True) for names in exposure]


def _plain(label: str) -> str:
    return re.sub(r"[^\w+-]", "-", label)


def run(args: argparse.Namespace) -> int:
    """Build every chip. Files appear only once all have been built."""
    wanted = calibration.settings(args)
    chips = list(_plan(args, wanted))
    status = 0
    builds: Sequence[Any] = [MosaicBuild(chips)] if args.mosaic else chips
    names = [build.file_names(args.format) for build in builds]
    all_names = [name for of_chip in names for name in of_chip.values()]
    all_names += [name for b in builds for each in b.image_names() for name in each.values()]
    with (
        staged(args.output, all_names, overwrite=args.overwrite) as drafts,
        executor_at(args.scheduler) as executor,
        console.warnings_left_to_verdict(),
    ):
        for build, of_chip, result in zip(builds, names, _results(builds, executor), strict=True):
            # The files are worth more than the verdict, so a closed pipe ends the run only later.
            with suppress(BrokenPipeError):
                console.say(
                    f"Chip {build.chip}\n{result}\n" if build.is_one_of_several else f"{result}"
                )
            images, chip = chips[0].images, None if args.mosaic else build.chip
            paths = {product: drafts / name for product, name in of_chip.items()}
            catalog = result.catalog
            if wanted is not None:
                catalog, failed = calibration.calibrated_catalog(result, wanted)
                status |= failed
            _write(result, catalog, paths)
            write_report(result, paths["report"], images=images, chip=chip)
            _write_images(result, originals(result, images, chip), build.image_names(), drafts)
    for of_chip in names:
        console.say(f"Wrote in {args.output}: {', '.join(of_chip.values())}")
    if args.residuals:
        console.say(
            f"Wrote in {args.output}: *_model.fits and *_residual.fits, for each image used"
        )
    return status


def _results(builds: Sequence[ChipBuild], executor: Executor | None) -> Iterator[BuildResult]:
    """The workers share the chips or, if there is only one, its exposures."""
    if executor is None or len(builds) == 1:
        return (build.run(executor) for build in builds)
    return run_tasks(executor, [build.run for build in builds])


def _write(result: BuildResult, catalog: Any, paths: dict[str, Path]) -> None:
    # The products and the result have the ePSFs in the same order.
    epsfs = (result.chip_epsfs or result.filter_epsfs or {"": result.epsf}).values()
    targets = [path for product, path in paths.items() if product.startswith("epsf")]
    for epsf, path in zip(epsfs, targets, strict=True):
        epsf.write(path)
    write_stars(catalog, paths["catalog"])
    write_stars(result.measurements, paths["measurements"])
    if "light curves" in paths:
        write_stars(with_plain_times(result.light_curves()), paths["light curves"])
    result.write(paths["result"])


def _write_images(
    result: BuildResult, read: Callable[[int], ChipImage], names: list[dict[str, str]], folder: Path
) -> None:
    for k, transform in enumerate(result.transforms):
        if transform and names[k]:
            model, image = result.make_model_image(k), read(k)
            for product, name in names[k].items():
                write_product(product, model, image, folder / name)


def _plan(args: argparse.Namespace, wanted: dict[str, Any] | None) -> Iterator[ChipBuild]:
    """Check the settings, headers and lists, so that a slip is reported before the work."""
    given = {name: getattr(args, name) for name in _SETTINGS} | options.fitting_settings(args)
    given["distortion"] = options.distortion(args)
    settings = {name: value for name, value in given.items() if value is not None}
    IterativeEPSFBuilder(**settings)
    images = find_images(args.files)
    lists = pair_star_lists(args.stars, images)
    headers = [read_headers(image, args.chip) for image in images]
    calibration.check_headers(wanted, images[0], any(h.has_zero_points for h in headers))
    is_series = not (args.chip or args.mosaic) and any(header.is_series for header in headers)
    chips = [1] if is_series else _common_chips(images, headers)
    priors = args.prior and EPSFChoice.open(args.prior)
    for chip in chips:
        metas = [header.meta[chip] for header in headers]
        catalogs = [
            read_star_list(path, args.origin, image, chip, is_only_chip=len(chips) == 1)
            for path, image in zip(lists, images, strict=True)
            if path is not None
        ]
        yield ChipBuild(
            [image.absolute() for image in images],
            None if is_series else chip,
            not is_series and any(header.has_several_chips for header in headers),
            settings | {"prior": priors.choose(metas[0]).load() if priors else None},
            catalogs or None,
            _filters(images, metas) if args.per_filter else None,
            args.residuals,
            args.light_curves,
        )


def _common_chips(images: Sequence[Path], headers: Sequence[Headers]) -> list[int]:
    chips = [sorted(header.meta) for header in headers]
    for image, own in zip(images, chips, strict=True):
        if own != chips[0]:
            raise InputError(
                f"{image} has the chips {own}, but {images[0]} has {chips[0]}; choose with --chip"
            )
    return chips[0]


def _filters(images: Sequence[Path], metas: Sequence[dict[str, Any]]) -> list[str]:
    for image, meta in zip(images, metas, strict=True):
        if not meta.get("filter"):
            raise InputError(f"{image}: --per-filter needs the filter, but the header names none")
    return [str(meta["filter"]) for meta in metas]

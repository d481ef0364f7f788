"""Measure the stars of each image with a given ePSF."""

import argparse
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from epsfastrom import __version__, _interrupts
from epsfastrom._utils.files import atomic_path
from epsfastrom.cli import calibration, console, options
from epsfastrom.cli.cluster import executor_at
from epsfastrom.cli.epsf_choice import EPSFChoice, SavedEPSF
from epsfastrom.cli.inputs import find_images, pair_star_lists, read_star_list
from epsfastrom.cli.records import Record, assign_records, digest, place_of
from epsfastrom.cli.staging import output_folder
from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.exposure import ChipImage
from epsfastrom.io.model_files import PRODUCTS, write_product
from epsfastrom.io.star_lists import write_stars
from epsfastrom.measuring import StarFitter
from epsfastrom.photometry import magnitudes
from epsfastrom.reading import load_image
from epsfastrom.reading.fits_image.chips import OpenChips, open_chips

# Warnings are caught for the whole process, so a worker's threads take turns at the files.
_ONE_FILE = threading.Lock()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.usage = "%(prog)s FILE... --epsf EPSF -o DIR [options]"
    parser.add_argument(
        "--epsf",
        required=True,
        type=options.path,
        help="a built or library ePSF, or the output folder of a build",
    )
    options.add_file_arguments(parser, formats=(*options.TABLE_FORMATS, "reg"))
    options.add_fitting_arguments(parser)
    calibration.add_arguments(parser)


@dataclass
class Outcome:
    """What there is to say about one image."""

    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class FileFit:
    """The fit of one file, which can be sent to a worker. Its paths are absolute."""

    label: str
    """The file as the user wrote it."""
    record: Record
    stars: Path | None
    epsfs: EPSFChoice
    args: argparse.Namespace

    def run(self) -> Outcome:
        """Fit and write the chips that are not finished. One that fails does not stop the rest."""
        outcome = Outcome()
        with _ONE_FILE, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EPSFWarning)
            try:
                with open_chips(Path(self.record.source), self.args.chip) as chips:
                    self._fit_chips(chips, outcome, caught)
            except Exception as error:
                outcome.errors.append(self._failure(self.label, error))
        return outcome

    def _fit_chips(self, chips: OpenChips, outcome: Outcome, caught: list[Any]) -> None:
        record, inputs = self.record.load(), self._inputs(chips.headers.files)
        chips_by_warning: dict[str, dict[int, None]] = {}
        for chip in chips.headers.meta:
            label = self._label(chips, [chip])
            try:
                outcome.lines.append(f"{label}: {self._fit_chip(chips, chip, record, inputs)}")
            except Exception as error:
                outcome.errors.append(self._failure(label, error))
            for warning in caught:
                chips_by_warning.setdefault(str(warning.message), {})[chip] = None
            caught.clear()
        for text, numbers in chips_by_warning.items():
            outcome.warnings.append(self._about(self._label(chips, list(numbers)), text))

    def _fit_chip(self, chips: OpenChips, chip: int, record: Record, inputs: dict[str, Any]) -> str:
        """Write the chip's table unless it is finished, and say which."""
        tag = f"_chip{chip}" if chips.headers.has_several_chips else ""
        table = record.folder / f"{record.name}{tag}_stars.{self.args.format}"
        epsf = self.epsfs.choose(chips.headers.meta[chip])
        made_from = inputs | {"ePSF": epsf.digest}
        images = {
            product: record.folder / f"{record.name}{tag}_{product}.fits"
            for product in PRODUCTS * self.args.residuals
        }
        missing = [
            path
            for path in (table, *images.values())
            if not record.is_finished(path, made_from, overwrite=self.args.overwrite)
        ]
        if not missing:
            return f"already done, in {table.name}"
        reading = {key: getattr(self.args, key) for key in ("gain", "read_noise", "saturation")}
        exposure = load_image(chips.read(chip), name=Path(record.source).name, **reading)
        fitter = _fitter(epsf, self.args, saturation=None)  # That is applied already.
        wanted = calibration.settings(self.args)
        calibration.check_headers(wanted, exposure.name, "header_zero_point" in exposure.meta)
        stars = fitter(exposure, self._star_list(chips, chip, exposure))
        stars = stars if wanted is None else magnitudes(stars, **wanted)
        stars.meta |= {"image": exposure.name, "chip": chip, "epsf": epsf.path.name}
        writers = {table: partial(write_stars, stars)}
        if images:
            model = fitter.make_model_image(stars, exposure.data.shape)
            writers |= {
                path: partial(write_product, product, model, exposure)
                for product, path in images.items()
            }
        for path in missing:
            with atomic_path(path, overwrite=True) as draft:
                writers[path](draft)
                record.add(path, draft, made_from)
        names = ", ".join(path.name for path in writers)
        return f"{len(stars)} star(s), {(stars['flags'] != 0).sum()} flagged, in {names}"

    def _inputs(self, files: Sequence[Path]) -> dict[str, Any]:
        """All but the ePSF that decides the tables, under the names that messages use."""
        settings = options.fitting_settings(self.args) | {"origin": self.args.origin}
        if self.args.distortion:  # Without it the record is what it always was.
            settings["distortion"] = digest(self.args.distortion)
        for name, value in calibration.given_options(self.args).items():
            settings[name] = digest(value) if isinstance(value, Path) else repr(value)
        return {
            "image": [digest(path) for path in files],
            "star list": self.stars and digest(self.stars),
            "version of epsfastrom": __version__,
            **{f"--{name.replace('_', '-')}": value for name, value in settings.items()},
        }

    def _star_list(self, chips: OpenChips, chip: int, exposure: ChipImage) -> Any:
        return self.stars and read_star_list(
            self.stars,
            self.args.origin,
            Path(self.record.source),
            chip,
            is_only_chip=len(chips.headers.meta) == 1,
            exposure=exposure,
        )

    def _label(self, chips: OpenChips, numbers: Sequence[int]) -> str:
        if not chips.headers.has_several_chips:
            return self.label
        return f"{self.label}, chip{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"

    def _failure(self, label: str, error: Exception) -> str:
        _interrupts.check()
        if self.args.traceback:
            raise error
        return self._about(label, console.describe(error))

    def _about(self, label: str, text: str) -> str:
        """Name the image as the user did, since its base name need not be unique."""
        for name in (self.record.source, Path(self.record.source).name):
            text = text.removeprefix(f"{name}: ")
        return f"{label}: {text}"


def _fitter(epsf: SavedEPSF, args: argparse.Namespace, **changes: Any) -> StarFitter:
    settings = options.fitting_settings(args) | changes
    return StarFitter(
        epsf.load(), n_threads=args.n_threads, distortion=options.distortion(args), **settings
    )


def run(args: argparse.Namespace) -> int:
    """Fit every file; the status is 1 if any failed."""
    fits = _plan(args)
    n_failed = 0
    with output_folder(args.output), executor_at(args.scheduler) as executor:
        for outcome in _outcomes(fits, executor):
            for text in outcome.warnings:
                console.warning(text)
            for text in outcome.errors:
                console.error(text)
            for text in outcome.lines:
                console.say(text)
            n_failed += bool(outcome.errors)
    if len(fits) > 1:
        failed = f"; {n_failed} failed" if n_failed else ""
        console.say(f"{len(fits) - n_failed} of {len(fits)} files are done{failed}")
    return 1 if n_failed else 0


def _plan(args: argparse.Namespace) -> list[FileFit]:
    epsfs = EPSFChoice.open(args.epsf)
    _fitter(epsfs.members[0][0], args)  # A bad setting is reported once, not for every file.
    calibration.settings(args)
    images = find_images(args.files)
    unique: dict[Path, tuple[Path, Path | None]] = {}
    for image, stars in zip(images, pair_star_lists(args.stars, images), strict=True):
        if unique.setdefault(place_of(image), (image, stars))[1] != stars:
            raise InputError(f"{image} is given twice, with different star lists")
    # Each task carries the settings, so they must not hold the names of all the other files.
    settings = argparse.Namespace(**vars(args) | {"files": None, "stars": None})
    settings.distortion = args.distortion and args.distortion.absolute()
    records = assign_records(list(unique), args.output.absolute())
    return [
        FileFit(str(image), record, stars and stars.absolute(), epsfs, settings)
        for (image, stars), record in zip(unique.values(), records, strict=True)
    ]


def _outcomes(fits: Sequence[FileFit], executor: Executor | None) -> Iterator[Outcome]:
    if executor is None:
        yield from map(FileFit.run, fits)
        return
    # If the command stops, closing its connection cancels the tasks that have not started.
    futures = [executor.submit(FileFit.run, fit) for fit in fits]
    for fit, future in zip(fits, futures, strict=True):
        try:
            yield future.result()
        except Exception as error:  # Such as a file on which every worker runs out of memory.
            if fit.args.traceback:
                raise
            reason = f"{type(error).__name__}: {error}"
            yield Outcome(errors=[f"{fit.label}: the cluster could not fit it ({reason})"])

"""The user's settings, checked once, and the sizes that follow from them and from the data."""

import os
from concurrent.futures import Executor
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from epsfastrom._utils import limits
from epsfastrom._utils.checks import check_integer, check_number, check_switch
from epsfastrom._utils.files import PathLike
from epsfastrom._utils.threads import thread_count
from epsfastrom.epsf.plan import FIXED, EPSFPlan
from epsfastrom.exceptions import InputError
from epsfastrom.exposure import check_noise_settings
from epsfastrom.finding.detection import Finder, check_finder
from epsfastrom.frames.distortion import Distortion, check_distortion
from epsfastrom.model import EPSFGrid
from epsfastrom.model.tables import check_oversampling
from epsfastrom.scene.apertures import (
    PAPER_APERTURE,
    TAPER,
    check_annulus,
    check_apart,
    check_aperture,
    default_annulus,
)
from epsfastrom.scene.psf import PSF, check_epsf

METHODS = ("least_squares", "anderson_king")

PAPER_RADIUS = 2.5


@dataclass(kw_only=True, eq=False)
class Options:
    """The builder's settings. None stands for "follow the data"."""

    method: str = METHODS[0]
    gain: float | u.Quantity | None = None
    read_noise: float | u.Quantity | None = None
    saturation: float | None = None
    finder: Finder | None = None
    search: bool | None = None
    grid_shape: tuple[int, int] | None = None
    oversampling: int | None = None
    radius: float | None = None
    aperture: float | None = None
    sky_annulus: tuple[float, float] | None = None
    prior: "EPSFGrid | None" = None
    distortion: Distortion | None = None
    per_exposure: bool | None = None
    maxiters: int = 30
    tolerance: float | None = None
    n_threads: int | None = None
    executor: Executor | None = None
    progress_bar: bool | None = None
    checkpoint: PathLike | None = None

    def __post_init__(self) -> None:
        check_noise_settings(self.gain, self.read_noise)
        check_finder(self.finder)
        check_distortion(self.distortion)
        check_aperture(self.aperture)
        self.sky_annulus = check_annulus(self.sky_annulus)
        check_integer("maxiters", self.maxiters)
        thread_count(self.n_threads)
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, allow_low=True)
        for name in ("search", "per_exposure", "progress_bar"):
            check_switch(name, getattr(self, name))
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(
                f"executor must be a concurrent.futures.Executor, not {self.executor!r}"
            )
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be the path of a folder, not {self.checkpoint!r}")
        if self.method == "anderson_king" and (self.prior is not None or self.per_exposure):
            raise InputError('prior and per_exposure need method="least_squares"')
        self._check_table()

    @property
    def required_colors(self) -> str:
        """The name of the colours that the prior's term takes, or "" if it has no such term."""
        terms = None if self.prior is None else self.prior._terms
        return "" if terms is None else terms.color_name

    def _check_table(self) -> None:
        if self.oversampling is not None:
            self.oversampling = check_oversampling(self.oversampling)
        if self.prior is not None:
            check_epsf("prior", self.prior)
            if self.oversampling not in (None, self.prior.oversampling):
                raise InputError(
                    f"oversampling is {self.oversampling}, but must be the prior's, "
                    f"{self.prior.oversampling}"
                )
        if self.radius is not None:
            high = limits.MAX_BUILD_RADIUS
            check_number("radius", self.radius, low=PAPER_RADIUS, high=high, allow_low=True)
            if self.aperture is not None and self.aperture + TAPER > self.radius:
                raise InputError(
                    f"aperture ({self.aperture:g} px) and its taper ({TAPER:g} px) must lie "
                    f"within radius ({self.radius:g} px)"
                )
        if self.sky_annulus is not None:
            check_apart(self.aperture or PAPER_APERTURE, self.sky_annulus)
        if self.grid_shape is not None:
            if np.shape(self.grid_shape) != (2,):
                raise InputError(f"grid_shape must be (ny, nx), not {self.grid_shape!r}")
            for count in self.grid_shape:
                check_integer("each side of grid_shape", count, high=limits.MAX_FIDUCIALS_PER_AXIS)
            self.grid_shape = int(self.grid_shape[0]), int(self.grid_shape[1])
        check_unknowns(
            self.grid_shape or (1, 1), self.radius or PAPER_RADIUS, self.oversampling or 1
        )


def table_width(radius: float, oversampling: int) -> int:
    """Return the points along a side: an odd number, so that one lies at the centre."""
    return 2 * int(np.ceil(radius * oversampling - 1e-9)) + 1


def check_unknowns(grid_shape: tuple[int, int], radius: float, oversampling: int) -> None:
    """Refuse a table or a grid too large to solve for."""
    width = table_width(radius, oversampling)
    count = grid_shape[0] * grid_shape[1]
    if count > limits.MAX_BUILD_FIDUCIALS:
        raise InputError(
            f"grid_shape {tuple(grid_shape)} has {count} fiducials; the limit is "
            f"{limits.MAX_BUILD_FIDUCIALS}"
        )
    if width > limits.MAX_BUILD_TABLE_WIDTH or count * width**2 > limits.MAX_UNKNOWNS:
        raise InputError(
            f"radius {radius:g}, oversampling {oversampling} and grid_shape {tuple(grid_shape)} "
            f"ask for {count} tables {width} points wide; the limits are a width of "
            f"{limits.MAX_BUILD_TABLE_WIDTH} and {limits.MAX_UNKNOWNS:,} unknowns"
        )


def default_radius(fwhm: float, method: str) -> float:
    """Return the table's radius, which is the paper's 2.5 px for stars as narrow as its own.

    Least squares can afford a pixel more, which takes more of each neighbour away.
    """
    radius = max(PAPER_RADIUS, np.floor(1.3 * fwhm + 0.3) + 0.5)
    return float(min(radius + (method != "anderson_king"), limits.MAX_BUILD_RADIUS))


def plan_epsf(
    options: Options, fwhm: tuple[float, float], shape: tuple[int, ...], needed: float = 0
) -> EPSFPlan:
    """Fill in what the user left open, from the stars' minor and major FWHM.

    ``needed`` is the radius that tails or a broad exposure ask for. It is met if there is room.
    """
    minor, major = fwhm
    needed = min(needed, min(shape) // 4 - 0.5, limits.MAX_BUILD_RADIUS / 2 - 0.5)
    radius = options.radius or max(
        default_radius(major, options.method),
        np.ceil((options.aperture or 0) + TAPER) + 0.5,
        needed,
    )
    # Five points or more across the core keep the spline's own error to a few 1e-4 px.
    finest = 6 if minor < 1.1 and options.method != "anderson_king" else 4
    oversampling = options.oversampling or int(np.clip(np.ceil(7 / minor), 2, finest))
    annulus = options.sky_annulus or default_annulus(major, beyond=radius + 0.5)
    half = int(np.ceil(radius - 0.5))
    if options.prior is not None:
        psf = PSF.from_epsf(options.prior, options.aperture, options.sky_annulus)
        oversampling = options.prior.oversampling
        annulus = psf.sky_annulus
        half = max(half, int(np.ceil(psf.outer)))
        known = (min(options.prior.data.shape[2:]) - 1) // 2 / oversampling
        radius = min(radius, known)
    elif options.aperture is not None:
        half = max(half, int(np.ceil(options.aperture + TAPER)))
    if 2 * radius + 1 > min(shape) / 2:
        raise InputError(
            f"an ePSF of radius {radius:g} px is too wide for images of {shape[0]}x{shape[1]} px"
        )
    if options.method != FIXED:
        check_unknowns(options.grid_shape or (3, 3), radius, oversampling)
    return EPSFPlan(
        method=options.method,
        prior=options.prior,
        grid_shape=options.grid_shape,
        per_exposure=options.per_exposure,
        aperture=options.aperture,
        fwhm=fwhm,
        oversampling=oversampling,
        width=table_width(radius, oversampling),
        sky_annulus=annulus,
        stamp_half=half,
    )

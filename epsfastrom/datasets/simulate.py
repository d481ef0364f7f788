"""Simulated sets of dithered exposures."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from epsfastrom._utils.arrays import Floats
from epsfastrom._utils.checks import check_integer, check_number
from epsfastrom._utils.limits import MAX_IMAGE_PIXELS
from epsfastrom.datasets.detector import with_noise, with_repulsion
from epsfastrom.datasets.pointing import Pointing, spread_dithers
from epsfastrom.datasets.psfs import true_psf
from epsfastrom.datasets.simulation import Simulation
from epsfastrom.datasets.sources import add_cosmic_rays, random_hot_pixels, random_stars
from epsfastrom.exceptions import InputError

if TYPE_CHECKING:
    from epsfastrom.model import EPSFGrid

_STARS_PER_PIXEL = 3000 / 800**2
_COSMIC_RAYS_PER_PIXEL = 300 / 800**2
_TWO_BY_TWO = ((0.0, 0.0), (2.5, 1.0), (1.0, 3.5), (3.5, 4.5))
_ROTATION_JITTER = 0.01  # Degrees.
_SCALE_JITTER = 1e-4

# Beyond this fraction, an effect that is simulated to first order makes pixels negative.
_STRONGEST_EFFECT = 0.25


def simulate_exposures(
    *,
    n_stars: int | None = None,
    n_faint: int | None = None,
    stars: Table | Sequence[Table] | None = None,
    shape: tuple[int, int] = (800, 800),
    dithers: int | str | ArrayLike = 15,
    rotations: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    distortion: float = 0.0,
    psf: "str | float | EPSFGrid" = "wf2",
    trail: tuple[float, float] = (0.0, 0.0),
    widths: ArrayLike = 1.0,
    sky: float = 3.0,
    gain: float = 7.0,
    read_noise: float = 5.0,
    noise: bool = True,
    cosmic_rays: int | None = None,
    hot_pixels: int = 0,
    chromatic: float = 0.0,
    refraction: ArrayLike | None = None,
    brighter_fatter: float = 0.0,
    nonlinearity: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Simulate dithered exposures of a star field.

    The defaults resemble the data of Anderson & King (2000): 15 exposures with a chip like
    WFPC2's WF2. The true ePSF comes from an obscured pupil whose aberrations change over the
    field, and from a pixel response with charge diffusion and uneven sensitivity.

    Parameters
    ----------
    n_stars : int, optional
        Stars of 350 to 7000 DN, at random places. By default 3000 per 800 x 800 pixels.
    n_faint : int, optional
        Stars of 35 to 350 DN. By default as many as ``n_stars``.
    stars : `~astropy.table.Table` or list of them, optional
        Columns ``x, y, flux`` in the sky frame, in place of random stars. A table per exposure
        lets stars move or vary. ``chromatic`` and ``refraction`` also need a column ``color``,
        which for random stars is even from -1 to 1.
    shape : (int, int)
        The (ny, nx) of the images. The ePSF changes as much over a small chip as a large one.
    dithers : int, "2x2" or (n, 2) array
        That many well-spread offsets of up to 5 pixels, four at half-pixel phases, or the
        (dx, dy) by which the stars move in each exposure.
    rotations, scales : float or array, optional
        Angle in degrees from x towards y, and magnification, about the chip's centre, for all
        exposures or for each. By default slight random ones, with none in the first exposure,
        whose pixels then are the sky frame.
    distortion : float
        Pixels by which a radial cubic distortion pulls in the chip's corners.
    psf : "wf2", "pc", "f110w", "f160w", float or `~epsfastrom.EPSFGrid`
        A camera of WFPC2, a filter of a camera like WFC3/IR, a FWHM from 0.7 to 10 pixels, or a
        library ePSF to take as the truth.
    trail : (float, float)
        Length in pixels, and angle in degrees, of a straight trail.
    widths : float or array
        Factor by which the ePSF is stretched, in all exposures or in each.
    sky, gain, read_noise : float
        In DN per pixel, electrons per DN and electrons.
    noise : bool
        Whether to add Poisson and read noise.
    cosmic_rays : int, optional
        Spots and tracks per exposure. By default 300 per 800 x 800 pixels; none without noise.
    hot_pixels : int
        Pixels with 20 to 3000 DN of dark signal, the same in every exposure.
    chromatic : float
        The fraction by which a star's mean wavelength grows for each unit of its ``color``. A
        flux stands for the same total light at every colour.
    refraction : (float, float) or (n, 2) array, optional
        The (dx, dy) in pixels for each unit of ``color``, in all exposures or in each.
    brighter_fatter : float
        The share of a pixel by which the border between two moves, for each electron by which
        they differ. Real detectors have up to about 1e-6.
    nonlinearity : float
        The fraction of its charge that a pixel fails to report, for each electron that it holds.
    seed : int
        Equal seeds give equal stars, pointings and cosmic rays. For a second epoch or filter,
        pass ``stars`` and another seed.

    Returns
    -------
    `Simulation`
        The images, in DN, and the truth. Unless ``psf`` is a library's, a star's flux is what
        its central 5 x 5 pixels would hold if it were centred, before trailing or stretching.

    Examples
    --------
    >>> from epsfastrom.datasets import simulate_exposures
    >>> sim = simulate_exposures(n_stars=100, shape=(150, 200), dithers="2x2")
    >>> len(sim.images), sim.images[0].shape, len(sim.stars)
    (4, (150, 200), 200)
    """
    shape = _check_shape(shape)
    area = shape[0] * shape[1]
    sky = check_number("sky", sky, allow_low=True)
    gain = check_number("gain", gain)
    read_noise = check_number("read_noise", read_noise, allow_low=True)
    if cosmic_rays is None:
        cosmic_rays = round(_COSMIC_RAYS_PER_PIXEL * area) if noise else 0
    cosmic_rays = check_integer("cosmic_rays", cosmic_rays, low=0, high=area)
    hot_pixels = check_integer("hot_pixels", hot_pixels, low=0, high=area)
    chromatic = check_number("chromatic", chromatic, high=0.2, allow_low=True)
    brighter_fatter = check_number("brighter_fatter", brighter_fatter, high=1e-3, allow_low=True)
    nonlinearity = check_number("nonlinearity", nonlinearity, high=1e-3, allow_low=True)
    has_colors = chromatic > 0 or refraction is not None
    # Separate streams keep the stars and the pointings the same when another setting changes.
    seeded = np.random.default_rng(check_integer("seed", seed, low=0))
    star_rng, pointing_rng, hot_rng, noise_rng, ray_rng = seeded.spawn(5)

    pointings = make_pointings(shape, dithers, rotations, scales, distortion, pointing_rng)
    if stars is None:
        n_stars = round(_STARS_PER_PIXEL * area) if n_stars is None else n_stars
        n_stars = check_integer("n_stars", n_stars, low=0, high=area)
        n_faint = n_stars if n_faint is None else n_faint
        n_faint = check_integer("n_faint", n_faint, low=0, high=area)
        field = random_stars(n_stars, n_faint, shape, star_rng)
        if has_colors:
            field["color"] = star_rng.uniform(-1, 1, len(field))
        stars = field
    elif n_stars is not None or n_faint is not None:
        raise InputError("give either stars, or n_stars and n_faint, not both")
    star_tables = _star_tables(stars, len(pointings), ("x", "y", "flux", *["color"] * has_colors))
    stretches = _per_exposure("widths", widths, len(pointings), 0.3, 3)
    truth = true_psf(psf, shape).trailed(*_check_trail(trail))

    sim = Simulation([], gain, read_noise, sky, truth, star_tables, pointings, stretches)
    if chromatic:
        reddest = max(np.abs(table["color"]).max(initial=0) for table in star_tables)
        _check_weak("chromatic", chromatic * reddest, "the farthest color")
        blue, red = (true_psf(psf, shape, 1 + c * chromatic) for c in (-1, 1))
        sim = replace(sim, _color_psfs=(blue.trailed(*trail), red.trailed(*trail)))
    if refraction is not None:
        sim = replace(sim, _refraction=_check_refraction(refraction, len(pointings)))
    hot, dark_signal = random_hot_pixels(hot_pixels, shape, hot_rng)
    for k in range(len(pointings)):
        image = sim._starlight(k) + sky
        image[hot] += dark_signal
        if brighter_fatter or nonlinearity:
            fullest = gain * image.max()
            _check_weak(
                "brighter_fatter", brighter_fatter * fullest, "the fullest pixel's electrons"
            )
            _check_weak("nonlinearity", nonlinearity * fullest, "the fullest pixel's electrons")
        if brighter_fatter:
            image = with_repulsion(image * gain, brighter_fatter) / gain
        if noise:
            image = with_noise(image, gain, read_noise, noise_rng)
        if nonlinearity:
            image *= 1 - nonlinearity * gain * image
        add_cosmic_rays(image, cosmic_rays, ray_rng)
        sim.images.append(image.astype(np.float32) if noise else image)
    return sim


def make_pointings(
    shape: tuple[int, int],
    dithers: Any,
    rotations: ArrayLike | None,
    scales: ArrayLike | None,
    distortion: float,
    rng: np.random.Generator,
) -> list[Pointing]:
    """Check the arguments of `simulate_exposures` that place the exposures, and place them."""
    offsets = _offsets(dithers, rng)
    n = len(offsets)
    jitter = rng.normal(size=(2, n)) * (np.arange(n) > 0)
    if rotations is None:
        rotations = _ROTATION_JITTER * jitter[0]
    if scales is None:
        scales = 1 + _SCALE_JITTER * jitter[1]
    angles = _per_exposure("rotations", rotations, n, -360, 360)
    magnifications = _per_exposure("scales", scales, n, 0.01, 100)
    distortion = check_number("distortion", distortion, high=max(shape) / 4, allow_low=True)
    return [
        Pointing(shape, dx, dy, angle, scale, distortion)
        for (dx, dy), angle, scale in zip(offsets, angles, magnifications, strict=True)
    ]


def _offsets(dithers: Any, rng: np.random.Generator) -> Floats:
    if isinstance(dithers, str) and dithers == "2x2":
        return np.array(_TWO_BY_TWO)
    if isinstance(dithers, int | np.integer):
        return spread_dithers(check_integer("dithers", dithers), rng)
    offsets = _finite_array(dithers)
    if offsets is None or offsets.ndim != 2 or offsets.shape[1] != 2 or not len(offsets):
        raise InputError(
            f'dithers must be a count, "2x2" or finite offsets of shape (n, 2), not {dithers!r}'
        )
    return offsets


def _per_exposure(name: str, values: Any, n: int, low: float, high: float) -> Floats:
    array = _finite_array(values)
    if array is None or array.shape not in ((), (n,)) or array.min() < low or array.max() > high:
        raise InputError(
            f"{name} must be one number, or one for each of the {n} exposures, "
            f"from {low:g} to {high:g}, not {values!r}"
        )
    return np.broadcast_to(array, n)


def _check_weak(name: str, effect: float, factor: str) -> None:
    if effect > _STRONGEST_EFFECT:
        raise InputError(
            f"{name} times {factor} is {effect:.2g}, but the effect is simulated to first order, "
            f"which holds only up to {_STRONGEST_EFFECT}"
        )


def _check_refraction(refraction: Any, n: int) -> Floats:
    shifts = _finite_array(refraction)
    if shifts is None or shifts.shape not in ((2,), (n, 2)):
        raise InputError(
            f"refraction must be one (dx, dy), or one for each of the {n} exposures, "
            f"not {refraction!r}"
        )
    return np.broadcast_to(shifts, (n, 2))


def _star_tables(stars: Any, n: int, names: tuple[str, ...]) -> list[Table]:
    if not isinstance(stars, list | tuple):
        return [_star_table(stars, names)] * n
    if len(stars) != n:
        raise InputError(f"stars must be one table or {n}, one per exposure, not {len(stars)}")
    return [_star_table(table, names) for table in stars]


def _star_table(stars: Any, names: tuple[str, ...]) -> Table:
    try:
        columns = _finite_array([stars[name] for name in names])
        if any(np.ma.is_masked(stars[name]) for name in names):
            columns = None
    except (KeyError, IndexError, TypeError, ValueError):
        columns = None
    if columns is None or columns.ndim != 2:
        listed = f"{', '.join(names[:-1])} and {names[-1]}"
        raise InputError(f"stars must have the columns {listed}, with finite values")
    return Table(list(columns), names=names)


def _check_shape(shape: Any) -> tuple[int, int]:
    if np.shape(shape) != (2,):
        raise InputError(f"shape must be (ny, nx), not {shape!r}")
    ny, nx = (check_integer("each side of shape", side, low=2) for side in shape)
    if ny * nx > MAX_IMAGE_PIXELS:
        raise InputError(f"shape {shape!r} has more than {MAX_IMAGE_PIXELS} pixels")
    return ny, nx


def _check_trail(trail: Any) -> tuple[float, float]:
    if np.shape(trail) != (2,):
        raise InputError(f"trail must be (length in pixels, angle in degrees), not {trail!r}")
    return (
        check_number("the length of trail", trail[0], high=30, allow_low=True),
        check_number("the angle of trail", trail[1], low=-360, high=360, allow_low=True),
    )


def _finite_array(values: Any) -> Floats | None:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        return None
    return array if np.isfinite(array).all() else None

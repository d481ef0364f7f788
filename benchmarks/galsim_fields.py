"""Star fields that GalSim draws, as a truth for the benchmark of colour and brightness."""

import galsim
import numpy as np
from color import GAIN, N_DITHERS, READ_NOISE, SKY, Field, in_filter
from scipy.ndimage import map_coordinates, spline_filter

HALF = 12
OVERSAMPLING = 12

# Focus, astigmatism, coma and spherical aberration, in waves at 1100 nm, by Noll's index.
ABERRATIONS = [0, 0, 0, 0, 0.05, 0.02, -0.015, 0.03, -0.02, 0, 0, 0.02]
BANDS = {"F110W": (900, 1400), "F160W": (1400, 1700)}

# A star's spectrum goes as the wavelength to this power of its colour.
SPECTRAL_SLOPE = 3.0
COLORS = np.linspace(-1, 1, 5)


def dithered(stars, seed):
    """The stars' (x, y) in each exposure. The steps spread evenly over the pixel."""
    rng = np.random.default_rng(seed)
    steps = np.outer(np.arange(N_DITHERS), [0.7549, 0.5698]) % 1
    steps[1:] += rng.integers(-3, 4, (N_DITHERS - 1, 2))
    return [np.array([stars["x"], stars["y"]]) + step[:, None] for step in steps]


def add_stamp(image, stamp, column, row):
    """Add a stamp to an image that has a margin of HALF pixels."""
    image[row : row + 2 * HALF + 1, column : column + 2 * HALF + 1] += stamp


def recorded(electrons, rng):
    electrons = electrons[HALF:-HALF, HALF:-HALF]
    noise = rng.poisson(SKY * GAIN, electrons.shape) + rng.normal(0, READ_NOISE, electrons.shape)
    return ((electrons + noise) / GAIN).astype(np.float32)


def chromatic_tables(blue, red, pixel_scale=0.128):
    """The spline coefficients of the ePSF for each of COLORS, in a band."""
    optics = galsim.ChromaticOpticalPSF(1100, diam=2.4, aberrations=ABERRATIONS, obscuration=0.33)
    waves = np.linspace(blue, red, 15)[1::2]
    width = 2 * (HALF + 1) * OVERSAMPLING + 1
    detector = galsim.Pixel(pixel_scale), galsim.Gaussian(sigma=0.15 * pixel_scale)
    tables = [
        galsim.Convolve(optics.evaluateAtWavelength(wave), *detector)
        .drawImage(nx=width, ny=width, scale=pixel_scale / OVERSAMPLING, method="no_pixel")
        .array
        for wave in waves
    ]
    spectra = waves ** (SPECTRAL_SLOPE * COLORS[:, None])
    mixed = np.tensordot(spectra / spectra.sum(axis=1, keepdims=True), tables, 1)
    return np.array([spline_filter(table * OVERSAMPLING**2) for table in mixed])


def chromatic(stars, size):
    """Two filters of an infrared camera on a telescope of 2.4 m."""
    rng = np.random.default_rng(len(stars) + int(stars["flux"][0]))
    field = Field([], [], [], [], np.array(stars["color"]))
    offsets = np.mgrid[-HALF : HALF + 1, -HALF : HALF + 1]
    for sign, (name, band) in zip((-1, 1), BANDS.items(), strict=True):
        tables = chromatic_tables(*band)
        by_power = np.polynomial.polynomial.polyfit(COLORS, tables.reshape(len(COLORS), -1), 3)
        fluxes = np.array(in_filter(stars, sign)["flux"])
        places = dithered(stars, rng)
        light = np.zeros((N_DITHERS, size + 2 * HALF, size + 2 * HALF))
        for star, color in enumerate(field.color):
            table = (color ** np.arange(4) @ by_power).reshape(tables.shape[1:])
            for image, (x, y) in zip(light, np.array(places)[:, :, star], strict=True):
                phase = np.array([y - round(y), x - round(x)])[:, None, None]
                points = (offsets - phase + HALF + 1) * OVERSAMPLING
                stamp = map_coordinates(table, points, prefilter=False)
                add_stamp(image, GAIN * fluxes[star] * stamp, round(x), round(y))
        field.images += [recorded(rng.poisson(image.clip(0)), rng) for image in light]
        field.filters += [name] * N_DITHERS
        field.places += places
        field.fluxes += [fluxes] * N_DITHERS
    return field


def silicon(stars, size, seed, pixel_scale=0.2):
    """One filter in a seeing of 1.5 pixels, with photons that drift through a thick CCD."""
    rng = np.random.default_rng(seed)
    deviate = galsim.BaseDeviate(seed + 1)
    sensor = galsim.SiliconSensor(rng=deviate)
    psf = galsim.Moffat(beta=3, fwhm=1.2 * pixel_scale, trunc=HALF * pixel_scale)
    # The brightest stars nearly fill a well of 100,000 electrons.
    fluxes = 2 * np.array(stars["flux"])
    field = Field([], None, dithered(stars, rng), [fluxes] * N_DITHERS, np.array(stars["color"]))
    for places in field.places:
        electrons = np.zeros((size + 2 * HALF, size + 2 * HALF))
        for x, y, flux in zip(*places, fluxes, strict=True):
            stamp = galsim.ImageF(2 * HALF + 1, 2 * HALF + 1, scale=pixel_scale)
            phase = x - round(x), y - round(y)
            star = psf.withFlux(GAIN * flux)
            star.drawImage(stamp, method="phot", offset=phase, rng=deviate, sensor=sensor)
            add_stamp(electrons, stamp.array, round(x), round(y))
        field.images.append(recorded(electrons, rng))
    return field

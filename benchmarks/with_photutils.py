"""photutils' builder and fitter, set up as favourably as we know how.

Its documentation recommends linked stars for undersampled images. It has no detection, matching
or sky step of its own, so it is handed what epsfastrom has to find: the brightest isolated
stars, the exact WCS, distortion included, the true sky and the noise of each pixel.
"""

import math
import warnings
from importlib.metadata import version

import numpy as np
from astropy.nddata import NDData, StdDevUncertainty
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning
from cases import isolated

# The builder of this release supports linked stars, but its check of the input refuses them.
_REFUSES_LINKS = version("photutils").startswith("3.0.")


def noise_of(sim, image):
    """The standard deviation of each pixel."""
    return np.sqrt(np.maximum(image, sim.sky) / sim.gain + (sim.read_noise / sim.gain) ** 2)


def fit_width(sim):
    """photutils' own rule for the fitting box: twice the FWHM, and at least 5 pixels."""
    return max(5, 2 * int(_fwhm(sim)) + 1)


def oversampling_for(sim):
    """Its default of 4, or for well-sampled stars the 4 / FWHM that its documentation advises."""
    fwhm = _fwhm(sim)
    return 4 if fwhm < 3 else math.ceil(4 / fwhm)


def _fwhm(sim):
    step = 0.05
    table = sim.psf.tabulate(np.arange(-8, 8, step), sim.shape[1] / 2, sim.shape[0] / 2)
    return 2 * step * np.sqrt(np.count_nonzero(table > table.max() / 2) / np.pi)


def can_build(n_exposures, n_images):
    """Whether ``n_images`` allow one star. Prints if not, and if the stars cannot be linked."""
    if n_images < n_exposures:
        print(f"  photutils skipped: one star needs --photutils-images {n_exposures}")
        return False
    if _REFUSES_LINKS:
        print(f"  photutils {version('photutils')} refuses linked stars, so they are unlinked")
    return True


def linked_stars(sim, n_images):
    """Cutouts of the brightest isolated stars, ``n_images`` at most, linked if photutils allows."""
    from photutils.centroids import centroid_com, centroid_sources
    from photutils.psf import EPSFStars, extract_stars

    box = fit_width(sim)
    size = box + 6
    flux = np.asarray(sim.stars["flux"])
    candidates = np.flatnonzero(isolated(sim, size / 2 + 3) & (flux >= 350))
    chosen = candidates[np.argsort(-flux[candidates])][: n_images // len(sim.images)]

    # Start from mean centroids: the true positions would give the answer away.
    frame, exposures, centroids = sim.wcs(), [], []
    for k, image in enumerate(sim.images):
        data, wcs = image.astype(float) - sim.sky, sim.wcs(k)
        exposures.append(NDData(data, StdDevUncertainty(noise_of(sim, image)), wcs=wcs))
        x, y = (np.rint(axis[chosen]) for axis in sim.positions(k))
        found = centroid_sources(data, x, y, box_size=box, centroid_func=centroid_com)
        centroids.append(frame.world_to_pixel(wcs.pixel_to_world(*found)))
    catalog = Table({"skycoord": frame.pixel_to_world(*np.mean(centroids, axis=0))})
    stars = extract_stars(exposures, catalog, size=size)
    return EPSFStars(stars.all_stars) if _REFUSES_LINKS else stars


def build_epsf(stars, oversampling=4):
    """One ePSF from `~photutils.psf.EPSFBuilder`, otherwise with its defaults."""
    from photutils.psf import EPSFBuilder

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyUserWarning)  # Single stars that fail to fit.
        return EPSFBuilder(oversampling=oversampling, progress_bar=False)(stars).epsf


def make_fitter(sim, model):
    """`~photutils.psf.PSFPhotometry` with Poisson weights, called like a StarFitter."""
    from photutils.psf import PSFPhotometry

    photometry = PSFPhotometry(model, fit_width(sim), aperture_radius=3)

    def fit(image, init_params):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyUserWarning)
            return photometry(image - sim.sky, error=noise_of(sim, image), init_params=init_params)

    return fit

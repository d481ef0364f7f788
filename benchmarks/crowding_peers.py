"""Other programs on one exposure of the cluster, each handed the true ePSF and the noise.

crowdsource is installed by ``pip install --no-deps crowdsourcephoto``; its other dependencies
serve only a neural network that is not used here.
"""

import time
import warnings
from importlib.util import find_spec

import numpy as np
from astropy.table import Table
from crowding_scenes import print_cluster_heading, print_cluster_score, scene, timed
from with_photutils import fit_width, noise_of

from epsfastrom.datasets.catalog_scores import score_catalog

_FWHM = 1.5  # Pixels; about WF2's.
_THRESHOLD = 5  # Sigma, which is crowdsource's default.
_MODEL_RADIUS = 12


def peers(options):
    """The cluster: photutils and crowdsource on one exposure, given the true ePSF."""
    programs = {"photutils": run_photutils, "crowdsource": run_crowdsource}
    if not find_spec("crowdsource"):
        print("  crowdsource skipped: needs the package crowdsourcephoto")
        del programs["crowdsource"]
    print_cluster_heading()
    for seed in options.seed:
        sim = scene("cluster", options, seed)
        for name, program in programs.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Of single failed fits and of old SciPy names.
                stars, seconds = timed(program, sim, sim.images[0].astype(float))
            print_cluster_score(f"{name}, seed {seed}", score_catalog(sim, stars), seconds)


def run_photutils(sim, image):
    """The stars that IterativePSFPhotometry finds."""
    from photutils.background import Background2D
    from photutils.detection import DAOStarFinder
    from photutils.psf import IterativePSFPhotometry, SourceGrouper

    sky = Background2D(image, 20, exclude_percentile=90)
    # Its default limits on shape would reject undersampled stars.
    finder = DAOStarFinder(
        _THRESHOLD * sky.background_rms_median,
        _FWHM,
        sharpness_range=(0.2, 2),
        roundness_range=(-2, 2),
        min_separation=_FWHM,
    )
    photometry = IterativePSFPhotometry(
        sim.true_epsf(radius=_MODEL_RADIUS).to_photutils(),
        fit_width(sim),
        finder,
        grouper=SourceGrouper(2 * _FWHM),
        aperture_radius=2,
        xy_bounds=_FWHM,
    )
    return photometry(
        image - sky.background, mask=image >= sim.saturation, error=noise_of(sim, image)
    )


def run_crowdsource(sim, image, psf=None):
    """The stars that crowdsource finds."""
    from crowdsource.crowdsource_base import fit_im

    weight = (image < sim.saturation) / noise_of(sim, image)
    quality = np.zeros(image.shape, np.int64)
    psf = psf or CrowdsourcePSF(sim.true_epsf())
    stars = fit_im(image, psf, weight=weight, dq=quality, threshold=_THRESHOLD)[0]
    # Its x is the row.
    columns = {"x": "y", "y": "x", "flux": "flux", "x_err": "dy", "y_err": "dx"}
    return Table({ours: stars[theirs] for ours, theirs in columns.items()})


class CrowdsourcePSF:
    """Stamps of an ePSF. crowdsource's own shift a sampled image, which undersampling spoils."""

    def __init__(self, epsf):
        self.epsf, self.seconds = epsf, 0

    def __call__(self, rows, columns, stampsz=59, deriv=False):
        start = time.process_time()
        dy, dx = np.indices((stampsz, stampsz)) - stampsz // 2
        stamps = np.array(
            [
                self.epsf.fit_deriv(np.round(x) + dx, np.round(y) + dy, 1, x, y)
                for y, x in np.broadcast(rows, columns)
            ],
            np.float32,
        ).reshape(*np.shape(rows), 3, stampsz, stampsz)
        value, by_column, by_row = np.moveaxis(stamps, -3, 0)
        self.seconds += time.process_time() - start
        return (value, by_row, by_column) if deriv else value

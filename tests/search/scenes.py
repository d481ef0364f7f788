"""Small scenes of Gaussian stars, put together by hand."""

from functools import partial

import numpy as np

from epsfastrom.exposure.geometry import Geometry
from epsfastrom.fitting.catalog_fit import fit_catalog
from epsfastrom.fitting.exposure_fit import measure_stars
from epsfastrom.fitting.joint_fit import QUICK
from epsfastrom.fitting.sky_fit import fit_sky
from epsfastrom.frames import FrameSolution, FrameTransform
from epsfastrom.reading import load_image
from epsfastrom.scene.exposure import ExposureModel
from epsfastrom.scene.noise import NoiseModel
from epsfastrom.scene.observations import Observations
from epsfastrom.scene.psf import PSF, PSFModel
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Stars

from ..measuring.gaussians import NOISE, true_epsf

FWHM = 2.0


def scene_of(images, stars, **settings):
    """The scene of undithered images with a fitted sky. It knows these rows of (flux, x, y)."""
    frame = FrameTransform.linear(Geometry.from_wcs(None, images[0].shape))
    exposures = {}
    for k, image in enumerate(images):
        read = partial(load_image, image, name=f"image {k}", **NOISE, **settings)
        exposures[k] = ExposureModel(f"image {k}", read, frame, noise=NoiseModel.stated_by(read()))
    psf = PSF.from_epsf(true_epsf(FWHM))
    scene = Scene(
        exposures,
        PSFModel([psf.epsf], np.zeros(len(images), int), psf.aperture, psf.sky_annulus),
        Stars.new(stars[:, 1].copy(), stars[:, 2].copy(), stars[:, :1].copy()),
        Observations.blank(0),
        FrameSolution.start([frame] * len(images)),
        uses_annulus=False,
    )
    scene = fit_catalog(measure_stars(fit_sky(scene), QUICK), QUICK)
    return scene.reordered(np.argsort(scene.stars.id))

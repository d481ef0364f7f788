import pickle
import warnings

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import ICRS, SkyCoord
from astropy.io import fits
from astropy.modeling import models
from astropy.nddata import NDData
from astropy.wcs import WCS, DistortionLookupTable, Sip

from epsfastrom.exceptions import InputError
from epsfastrom.exposure.geometry import Geometry
from epsfastrom.reading import load_image

SHAPE = (300, 500)
X, Y = np.random.default_rng(0).uniform(0, 1, (2, 400)) * [[499], [299]]


def make_wcs(ctype=("RA---TAN", "DEC--TAN"), crval=(359.999, 40), scale=0.1, sip=False):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ctype, crval, [200, 120]
    wcs.wcs.cd = np.array([[-0.9, 0.3], [0.35, 1.0]]) * scale / 3600
    if sip:
        terms = np.zeros((4, 4))
        terms[2, 0], terms[1, 1], terms[0, 3] = 3e-5, -2e-5, 1e-7
        wcs.sip = Sip(terms, -terms.T, None, None, wcs.wcs.crpix)
    return wcs


def sky_error(geometry, wcs, x=X, y=Y):
    """The largest distance from the WCS's own answer, in arcseconds."""
    ours = SkyCoord(*geometry.to_sky(x, y), unit="deg")
    return ours.separation(wcs.pixel_to_world(x, y).transform_to(ours.frame)).arcsec.max()


def test_no_wcs_is_the_identity():
    geometry = Geometry.from_wcs(None, SHAPE)
    assert not geometry.has_sky
    assert not geometry.has_distortion
    assert np.array_equal(geometry.undistort(X, Y), [X, Y])
    with pytest.raises(InputError, match="no celestial WCS"):
        geometry.to_sky(1, 2)


@pytest.mark.parametrize("scale", [0.03, 20])
@pytest.mark.parametrize("crval", [(359.999, 40), (10, 90), (200, -89.999)])
def test_a_plain_tangent_projection_has_no_distortion(crval, scale):
    wcs = make_wcs(crval=crval, scale=scale)
    geometry = Geometry.from_wcs(wcs, SHAPE)
    assert not geometry.has_distortion
    assert sky_error(geometry, wcs) < 1e-5 * scale
    assert sky_error(geometry, geometry.sky.to_wcs()) < 1e-5 * scale


@pytest.mark.parametrize("ctype", [("RA---TAN-SIP", "DEC--TAN-SIP"), ("", "")])
def test_sip_is_removed_with_or_without_a_sky(ctype):
    wcs = make_wcs(ctype, sip=True)
    geometry = Geometry.from_wcs(wcs, SHAPE)
    assert geometry.has_sky == bool(ctype[0])
    assert np.allclose(geometry.undistort(X, Y), wcs.pix2foc(X, Y, 0), atol=3e-5, rtol=0)


@pytest.mark.parametrize(
    "ctype", [("GLON-TAN", "GLAT-TAN"), ("DEC--TAN", "RA---TAN"), ("RA---SIN", "DEC--SIN")]
)
@pytest.mark.parametrize("equinox", [np.nan, 1950, 2000])
def test_other_systems_and_projections(ctype, equinox):
    wcs = make_wcs(ctype, crval=(50, 40), scale=30)
    wcs.wcs.equinox = equinox
    assert sky_error(Geometry.from_wcs(wcs, SHAPE), wcs) < 1e-3


def test_lookup_tables_and_row_shifts_survive_saving_and_invert():
    wcs = make_wcs(("RA---TAN-SIP", "DEC--TAN-SIP"), sip=True)
    ripple = 0.05 * np.sin(np.add.outer(np.arange(6.0), np.arange(10.0))).astype(np.float32)
    wcs.cpdis1 = DistortionLookupTable(ripple, (0, 0), (0, 0), (64, 64))
    wcs.cpdis2 = DistortionLookupTable(-ripple, (0, 0), (0, 0), (64, 64))
    knots = np.arange(0.0, 330, 30)
    shifts = 0.015 * (-1) ** np.arange(11)
    geometry = Geometry.from_wcs(wcs, SHAPE, (knots, shifts))
    flat = np.array(geometry.undistort(X, Y))
    assert np.abs(flat - wcs.pix2foc(X, Y + np.interp(Y, knots, shifts), 0)).max() < 3e-5
    assert np.abs(geometry.distort_points(flat) - [X, Y]).max() < 1e-7
    for copy in (pickle.loads(pickle.dumps(geometry)), Geometry.from_arrays(geometry.to_arrays())):
        assert np.array_equal(copy.to_sky(X, Y), geometry.to_sky(X, Y))
    assert np.isnan(geometry.undistort(np.nan, 3)).all()


def test_gwcs_is_followed_beyond_its_bounding_box():
    gwcs = pytest.importorskip("gwcs")
    bend = models.Polynomial1D(2, c0=-250, c1=1, c2=2e-5) & models.Shift(-150)
    scale = models.Scale(1e-5) & models.Scale(1e-5)
    to_sky = bend | scale | models.Pix2Sky_TAN() | models.RotateNative2Celestial(80, -69, 180)
    sky = gwcs.CelestialFrame(reference_frame=ICRS(), unit=(u.deg, u.deg))
    wcs = gwcs.WCS(to_sky, input_frame=gwcs.Frame2D(name="detector"), output_frame=sky)
    wcs.bounding_box = ((5, 495), (5, 295))
    geometry = Geometry.from_wcs(wcs, SHAPE)
    assert geometry.has_distortion
    assert sky_error(geometry, wcs, X.clip(5, 495), Y.clip(5, 295)) < 1e-6


def test_a_singular_wcs_names_the_exposure():
    wcs = make_wcs()
    wcs.wcs.cd = [[1e-5, 1e-5], [1e-5, 1.000001e-5]]
    image = np.random.default_rng(0).normal(size=SHAPE)
    with pytest.raises(InputError, match="frame 3: its WCS cannot be used"):
        Geometry.from_exposure(load_image(NDData(image, wcs=wcs), name="frame 3"))


def test_the_full_acs_solution(real_data):
    (path,) = (real_data / "layouts").glob("sample_flc_header*")
    with fits.open(path) as hdus, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # astropy reports each card that it tidies.
        wcs = WCS(hdus["SCI", 1].header, hdus)
    geometry = Geometry.from_wcs(wcs, (2048, 4096))
    x, y = X * 4095 / 499, Y * 2047 / 299
    assert sky_error(geometry, wcs, x, y) / 0.05 < 1e-4

"""Masks under other names, overscan, and the files of TICA and IRAC."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom import EPSFWarning, InputError, read_exposure

SKY = np.random.default_rng(0).normal(100, 7.5, (5, 40, 60)).astype("f4")
CARDS = {"GAIN": 2.0, "RDNOISE": 5.0}
BAD = np.zeros((40, 60), "i2")
BAD[7, 9:12] = 1


def write(path, cards=None, data=SKY[0], **planes):
    hdus = [fits.ImageHDU(data, fits.Header(CARDS | (cards or {})), name="SCI")]
    hdus += [fits.ImageHDU(plane, name=name) for name, plane in planes.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


@pytest.mark.parametrize(
    "planes", [{"MSK": BAD}, {"BADPIX": BAD}, {"WGT": 0.3 * (1 - BAD)}, {"WHT": 9.0 * (1 - BAD)}]
)
def test_masks_and_weights_under_other_names(tmp_path, planes):
    path = write(tmp_path / "a.fits", **planes)
    assert_array_equal(read_exposure(path).mask, BAD)
    assert not read_exposure(path, quality=False).mask.any()


@pytest.mark.parametrize("planes", [{"COSMICS": BAD}, {"DQ": 0 * BAD, "MSK": BAD}])
def test_a_plane_that_is_passed_over_is_named(tmp_path, planes):
    with pytest.warns(EPSFWarning, match=f"the {list(planes)[-1]} extension is not used"):
        read_exposure(write(tmp_path / "a.fits", **planes))


def test_overscan_is_masked(tmp_path):
    path = write(tmp_path / "a.fits", {"DATASEC": "[5:60,1:40]", "TRIMSEC": "[ 1: 58,  2: 40]"})
    lit = np.zeros((40, 60), bool)
    lit[1:, 4:58] = True
    assert_array_equal(read_exposure(path).mask, ~lit)
    assert not read_exposure(path, mask_border=False).mask.any()
    assert not read_exposure(write(tmp_path / "b.fits", {"TRIMSEC": "[17:76,1:40]"})).mask.any()


@pytest.mark.parametrize(
    ("section", "doubt"), [("[1:900,1:40]", "is not used"), ("[1:30,1:40]", "leaves out 50%")]
)
def test_doubtful_sections_are_named(tmp_path, section, doubt):
    with pytest.warns(EPSFWarning, match=f"DATASEC {doubt}"):
        read_exposure(write(tmp_path / "a.fits", {"DATASEC": section}))


def test_a_tica_frame_holds_electrons(tmp_path):
    data = np.random.default_rng(0).normal(47520, 218, (40, 60))
    data[20, 30:32] = 1e6, 1.01e5 * 475.2
    cards = {"UNITS": "electrons", "EXPTIME": 475.2, "CAMNUM": 2, "CCDNUM": 3, "STARTTJD": 2100.0}
    image = read_exposure(write(tmp_path / "a.fits", cards, data))
    assert (image.meta["instrument"], image.meta["chip"], image.meta["gain"]) == ("TESS", 7, 1)
    assert np.argwhere(image.mask).tolist() == [[20, 31]]


IRAC = {"TELESCOP": "Spitzer", "INSTRUME": "IRAC", "CHNLNUM": 2, "BUNIT": "MJy/sr", "GAIN": 3.7}
IRAC |= {"FLUXCONV": 0.14, "EXPTIME": 1.92, "FRAMTIME": 2.0, "MJD_OBS": 58000.5}


def read_irac(path, frame=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*pixel areas")
        return read_exposure(path, frame)


def test_irac_with_its_uncertainties_and_flags(tmp_path):
    flags = np.zeros((5, 40, 60), "i2")
    flags[1, 3, :3] = 2**14, 2**13, 2**5
    for kind, data in (("cbcd", SKY), ("cbunc", 0 * SKY + 7.4), ("bimsk", flags)):
        fits.writeto(tmp_path / f"SPITZER_I2_1_{kind}.fits", data, fits.Header(IRAC))
    image = read_irac(tmp_path / "SPITZER_I2_1_cbcd.fits", 2)
    assert np.argwhere(image.mask).tolist() == [[3, 0], [3, 1]]
    assert np.argwhere(image.meta["saturated_pixels"]).tolist() == [[3, 1]]
    assert_allclose(image.uncertainty.array, 7.4)
    assert (image.meta["mjd"] - 58000.5) * 86400 == pytest.approx(3, abs=1e-3)
    assert image.meta["gain"] == pytest.approx(3.7 * 1.92 / 0.14)
    assert image.meta["filter"] == "IRAC2"
    with pytest.raises(InputError, match="give the bcd or cbcd"):
        read_exposure(tmp_path / "SPITZER_I2_1_cbunc.fits", 2)

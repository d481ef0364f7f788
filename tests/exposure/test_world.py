"""Sky positions from headers and from WCS objects, against astropy and against formulae."""

import pickle
import warnings

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData, Cutout2D, NDData, NDDataRef
from astropy.wcs import WCS, DistortionLookupTable
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import chebyshev, legendre, polynomial

from epsfastrom.exposure.geometry import Geometry
from epsfastrom.reading import load_image

PIXEL = 2e-4
IMAGE = np.random.default_rng(0).normal(100, 10, (90, 120)).astype(np.float32)
X, Y = np.random.default_rng(1).uniform(0, 1, (2, 200)) * [[119], [89]]
PLACE = {"CRVAL1": 0.003, "CRVAL2": -41.0, "CRPIX1": 20.0, "CRPIX2": 160.0}
CD = PIXEL * np.array([[-0.8, 0.6], [0.6, 0.8]])
MATRIX = {f"CD{i + 1}_{j + 1}": value for (i, j), value in np.ndenumerate(CD)}
SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-4, "B_1_1": -2e-4}


def axes(projection="TAN", first="RA", second="DEC"):
    return {"CTYPE1": f"{first:-<5}{projection}", "CTYPE2": f"{second:-<5}{projection}"}


TAN = axes() | PLACE | MATRIX


def quiet_wcs(cards):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # astropy reports each card that it tidies.
        return WCS(fits.Header(cards))


def sky_of(cards, frame="icrs"):
    return SkyCoord(*quiet_wcs(cards).all_pix2world(X, Y, 0), unit="deg", frame=frame)


def load(image):
    return load_image(image, name="image", gain=1, read_noise=0)


def check(image, truth, note=None, x=X, y=Y):
    """The positions are right to 1e-4 px, and the only note, if any, has these words."""
    exposure = load(image)
    ours = SkyCoord(*Geometry.from_exposure(exposure).to_sky(x, y), unit="deg")
    assert ours.separation(truth.icrs).deg.max() < 1e-4 * PIXEL
    assert [note in text for text in exposure.notes] == [True] * (note is not None)


@pytest.fixture
def saved(tmp_path):
    def save(cards, primary=None):
        hdus = [fits.PrimaryHDU(IMAGE, fits.Header(cards))]
        if primary is not None:
            hdus = [
                fits.PrimaryHDU(None, fits.Header(primary)),
                fits.ImageHDU(IMAGE, hdus[0].header),
            ]
        fits.HDUList(hdus).writeto(tmp_path / "a.fits", overwrite=True)
        return tmp_path / "a.fits"

    return save


@pytest.mark.parametrize(
    ("cards", "frame", "note"),
    [
        ({"EQUINOX": 2000.0}, "fk5", None),
        ({"EQUINOX": "J2000"}, "fk5", None),
        ({"RADESYS": "J2000"}, "fk5", None),
        ({"EQUINOX": "B1950.0"}, "fk4", None),
        ({"EQUINOX": "1950"}, "fk4", None),
        ({"EPOCH": 1950}, "fk4", None),
        ({"RADECSYS": "fk4"}, "fk4", None),
        ({"RADESYS": "FK4-NO-E"}, "fk4noeterms", None),
        ({"EQUINOX": "J1975"}, FK5(equinox="J1975"), None),
        ({"EQUINOX": 1900.0}, FK4(equinox="B1900"), None),
        ({"EQUINOX": 2000.0, "EPOCH": 1987.4}, "fk5", None),
        ({"RADESYS": "ICRS", "EPOCH": 1987.4}, "icrs", None),
        ({"EPOCH": 2011.4}, FK5(equinox="J2011.4"), "date of the observation"),
        ({"RADESYS": "ICRS", "EQUINOX": 1950.0}, "icrs", "EQUINOX = 1950.0 is not used"),
        ({"RADESYS": "FK5", "EQUINOX": 1950.0}, FK5(equinox="J1950"), "goes with FK4"),
        ({"RADESYS": "FK5", "RADECSYS": "FK4"}, "fk5", "RADECSYS"),
        ({"EQUINOX": 0.0}, "icrs", "no equinox"),
        (axes("TAN", "GLON", "GLAT") | {"EQUINOX": 2000.0}, "galactic", None),
        (axes("TAN", "SLON", "SLAT"), "supergalactic", None),
        (axes("TAN", "ELON", "ELAT"), "barycentricmeanecliptic", None),
        (
            axes("TAN", "ELON", "ELAT") | {"EQUINOX": 2020.0},
            BarycentricMeanEcliptic(equinox="J2020"),
            None,
        ),
        ({"CRVAL2": "-41.0", "CD1_1": "-1.6D-4"}, "icrs", None),
    ],
)
def test_every_system_becomes_icrs(saved, cards, frame, note):
    check(saved(TAN | cards), sky_of(TAN, frame), note)


def test_an_extension_inherits_an_old_equinox(saved):
    check(saved(TAN, primary={"EQUINOX": 1950.0}), sky_of(TAN, "fk4"))
    check(saved(TAN, primary={"EQUINOX": 2000.0}), sky_of(TAN))


def test_swapped_ecliptic_axes(saved):
    cards = TAN | axes("TAN", "ELAT", "ELON")
    latitude, longitude = quiet_wcs(cards).all_pix2world(X, Y, 0)
    truth = SkyCoord(longitude, latitude, unit="deg", frame="barycentricmeanecliptic")
    check(saved(cards), truth)
    check(NDDataRef(IMAGE, wcs=quiet_wcs(cards))[3:, 7:], truth, x=X - 7, y=Y - 3)


@pytest.mark.parametrize("cards", [axes("TAN", "HPLN", "HPLT"), {"RADESYS": "GAPPT"}])
def test_a_system_that_moves_gives_no_ra_and_dec(saved, cards):
    exposure = load(saved(TAN | cards))
    assert not Geometry.from_exposure(exposure).has_sky
    assert "no ra and dec" in exposure.notes[0]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.sampled_from(["TAN", "SIN", "ARC", "STG", "ZEA", "CAR", "MER", "SFL", "AIT", "MOL", "TSC"]),
    st.sampled_from([0, 359.9999, 123]),
    st.sampled_from([-90, -89.99, 0, 33, 90]),
)
def test_any_projection_anywhere(projection, ra, dec):
    cards = TAN | axes(projection) | {"CRVAL1": ra, "CRVAL2": dec, "CRPIX2": 40.0}
    check(NDData(IMAGE, wcs=quiet_wcs(cards)), sky_of(cards))


ROTATION = {f"PC{i + 1}_{j + 1}": value / PIXEL for (i, j), value in np.ndenumerate(CD)}
SCALES = {"CDELT1": PIXEL, "CDELT2": PIXEL}
SCAMP = {"PV1_0": 1e-4, "PV1_1": 1.001, "PV2_1": 0.999, "PV2_2": 1e-3}
CUBIC = SCAMP | {"PV1_7": 3.0}


@pytest.mark.parametrize(
    ("cards", "meant", "note"),
    [
        (ROTATION | SCALES, {}, None),
        ({"PC1_1": 1.0, "PC2_2": 1.0}, {}, None),
        (SCALES | {"CROTA2": 12.0}, {}, None),
        (ROTATION | SCALES | {"CD1_1": 0.0}, {}, "CD and PC"),
        (SIP, SIP | axes("TAN-SIP"), "no -SIP"),
        (SIP | axes("SIN"), SIP | axes("SIN-SIP"), "no -SIP"),
        (SIP | {"NDRIZIM": 4}, {}, "resampled"),
        (axes("TAN-SIP"), {}, "no SIP terms"),
        (SCAMP, SCAMP | axes("TPV"), None),
        (CUBIC | SIP, CUBIC | axes("TPV"), None),
        (SCAMP | SIP | axes("TAN-SIP"), SIP | axes("TAN-SIP"), None),
        (axes("TPV"), {}, None),
        (axes("TNX"), {}, "no WAT cards"),
        ({"CO1_1": 0.1}, {}, "CO1_n"),
    ],
)
def test_cards_that_overlap(saved, capsys, cards, meant, note):
    check(saved(TAN | cards), sky_of(TAN | meant), note)
    assert capsys.readouterr() == ("", "")


def test_a_repeated_card_is_named(saved):
    check(saved([("CRVAL2", 5.0), *TAN.items()]), sky_of(TAN), "repeated")


def iraf_header(projection, kind, cross, swapped=False):
    """Cards with surfaces of 4 x 3 terms, and the sky that the convention's formulae give."""
    matrix = CD[::-1] if swapped else CD
    xi, eta = matrix @ (np.array([X, Y]) + 1 - [[PLACE["CRPIX1"]], [PLACE["CRPIX2"]]])
    limits = [-0.05, 0.03, -0.04, 0.06]
    scaled = (xi, eta) if kind == 3 else ((xi + 0.01) / 0.04, (eta - 0.01) / 0.05)
    evaluate = {1: chebyshev.chebval2d, 2: legendre.legval2d, 3: polynomial.polyval2d}[kind]
    order = [(m, n) for n in range(3) for m in range(4)]
    order = [(m, n) for m, n in order if (m * n == 0, True, m + n < 4)[cross]]
    names, rng = [("ra", "lng"), ("dec", "lat")], np.random.default_rng(kind)
    radial = "projp1=1. projp3=300. " * (projection == "ZPX")
    cards, corrected = dict(TAN | axes(projection)), []
    for k, ((axis, name), value) in enumerate(zip(names, (xi, eta), strict=True)):
        terms = np.zeros((4, 3))
        for m, n in order:
            terms[m, n] = rng.normal(0, PIXEL) * (30.0 ** (m + n) if kind == 3 else 1)
        corrected.append(value + evaluate(*scaled, terms))
        numbers = " ".join(map(str, [kind, 4.0, 3.0, cross, *limits, *(terms[i] for i in order)]))
        text = f'wtype={projection.lower()} axtype={axis} {radial}{name}cor = "{numbers} "'
        for card, start in enumerate(range(0, len(text), 68), 1):
            cards[f"WAT{2 - k if swapped else k + 1}_{card:03}"] = text[start : start + 68].rstrip()
    if swapped:
        cards |= axes(projection, "DEC", "RA") | {"CRVAL1": -41.0, "CRVAL2": 0.003}
    plain = PLACE | axes() | {"CRPIX1": 0, "CRPIX2": 0}
    if radial:
        plain |= axes("ZPN") | {"PV2_1": 1.0, "PV2_3": 300.0}
    return cards, SkyCoord(*quiet_wcs(plain).all_pix2world(*corrected, 1), unit="deg")


@pytest.mark.parametrize(
    "kind", [("TNX", 1, 0), ("TNX", 2, 1), ("TNX", 3, 2), ("ZPX", 1, 2), ("ZPX", 3, 1, True)]
)
def test_iraf_distortions_are_applied(saved, kind):
    cards, truth = iraf_header(*kind)
    check(saved(cards), truth)
    check(NDData(IMAGE, wcs=pickle.loads(pickle.dumps(load(saved(cards)).wcs))), truth)


@pytest.mark.parametrize("projection", ["TNX", "ZPX"])
def test_iraf_headers_that_astropy_has_read(saved, projection):
    cards, truth = iraf_header(projection, 3, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        image = CCDData.read(saved(cards), unit="adu")
    check(image, truth)
    inside = (X > 20) & (Y > 10)
    check(image[10:, 20:], truth[inside], "was cut", x=X[inside] - 20, y=Y[inside] - 10)
    check(NDData(IMAGE, wcs=image.wcs), truth)


def test_tnx_terms_that_astropy_loses():
    cards = TAN | axes("TNX")
    for axis, name in enumerate(("ra lng", "dec lat"), 1):
        text = f'wtype=tnx axtype={name}cor = "3. 3. 3. 2. -1. 1. -1. 1. 0. 0. 2. 0. 0. 0. "'
        cards |= {f"WAT{axis}_001": text[:68], f"WAT{axis}_002": text[68:]}
    truth = sky_of(TAN | axes("TPV") | {"PV1_1": 1, "PV1_4": 2, "PV2_1": 1, "PV2_6": 2})
    check(NDData(IMAGE, wcs=quiet_wcs(cards), meta=cards), truth)
    assert "TNX" in load(NDData(IMAGE, wcs=quiet_wcs(cards))).notes[0]


def test_broken_wat_cards_drop_the_wcs(saved):
    cards, _ = iraf_header("TNX", 3, 2)
    del cards["WAT1_003"]
    exposure = load(saved(cards))
    assert exposure.wcs is None
    assert "WAT cards" in exposure.notes[0]


def test_an_equinox_in_words_that_astropy_has_read():
    cards = TAN | {"EQUINOX": "B1950"}
    check(NDData(IMAGE, wcs=quiet_wcs(cards), meta=cards), sky_of(TAN, "fk4"), "B1950")


def test_a_dss_plate_solution(saved):
    plate = {"PLTRAH": 5, "PLTRAM": 40, "PLTRAS": 3.0, "PLTDECSN": "-", "PLTDECD": 2}
    plate |= {"PLTDECM": 30, "PLTDECS": 0.0, "CNPIX1": 2000, "CNPIX2": 9000, "EQUINOX": 2000.0}
    plate |= {
        "PLATEID": "A0",
        "XPIXELSZ": 15.0,
        "YPIXELSZ": 15.0,
        "PPO3": 177000.0,
        "PPO6": 177000.0,
    }
    plate |= {f"AMD{axis}{k}": 0.0 for axis in "XY" for k in range(1, 21)}
    plate |= {"AMDX1": 67.2, "AMDY1": 67.2, "AMDX2": 0.2, "AMDX4": 1e-5, "AMDY12": 2e-6}
    truth = sky_of(plate, "fk5")
    check(saved(plate), truth)
    # As astropy writes it: TAN with a sequent distortion.
    check(saved(quiet_wcs(plate).to_header(relax=True)), truth)
    corner = quiet_wcs(plate).all_pix2world([[0, 0]], 0)[0]
    linear = axes() | {"CRVAL1": corner[0], "CRVAL2": corner[1], "CRPIX1": 1.0, "CRPIX2": 1.0}
    linear |= {"CDELT1": -2.8e-4, "CDELT2": 2.8e-4}
    check(saved(plate | linear), truth)
    moved = linear | {"CRPIX1": 30.0}
    check(saved(plate | moved), sky_of(moved, "fk5"), "DSS plate solution")


def with_tables(shape):
    """A WCS with SIP, tables that change with every column and row, and coarser ones."""
    wcs, rng = quiet_wcs(TAN | SIP | axes("TAN-SIP") | {"A_2_0": 1e-6}), np.random.default_rng(2)
    tables = {"det2im1": (1, shape[1]), "det2im2": (shape[0], 1), "cpdis1": (9, 70)}
    for name, size in tables.items():
        steps = (1, 1) if 1 in size else (shape[1] / 69, shape[0] / 8)
        values = rng.normal(0, 0.02, size).astype(np.float32)
        setattr(wcs, name, DistortionLookupTable(values, (1, 1), (1, 1), steps))
    wcs.array_shape = shape
    return wcs


def test_fine_tables_on_a_large_chip_are_exact_and_survive_saving():
    wcs, x, y = with_tables((2048, 4096)), X * 34, Y * 23
    geometry = Geometry.from_arrays(Geometry.from_wcs(wcs, (2048, 4096)).to_arrays())
    flat = np.array(geometry.undistort(x, y))
    assert np.abs(flat - wcs.pix2foc(x, y, 0)).max() < 1e-4
    assert np.abs(geometry.distort_points(flat) - [x, y]).max() < 1e-6


def test_slices_keep_their_distortion():
    wcs, whole = with_tables((300, 400)), np.resize(IMAGE, (300, 400))
    truth = wcs.pixel_to_world(X + 250, Y + 130)
    check(NDDataRef(whole, wcs=wcs)[100:, 200:][30:120, 50:170], truth)
    check(CCDData(whole, wcs=wcs, unit="adu")[130:220, 250:370], truth)
    cutout = Cutout2D(whole, (309.5, 174.5), IMAGE.shape, wcs=wcs)
    assert "Cutout2D" in load(NDData(cutout.data, wcs=cutout.wcs)).notes[0]
    assert "shape (300, 400)" in load(NDData(cutout.data, wcs=wcs)).notes[0]


def test_a_plane_of_a_cube():
    cards = TAN | axes("TAN", "ELON", "ELAT") | {"CTYPE3": "FREQ", "CD3_3": 1e6, "CRVAL3": 1e9}
    cube = NDDataRef(np.array([IMAGE, IMAGE]), wcs=quiet_wcs(cards))
    check(cube[1, 5:], sky_of(TAN, "barycentricmeanecliptic"), y=Y - 5)

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal
from scipy import ndimage

from epsfastrom.exposure import BAD, SATURATED

from .scenes import IMAGE, SKY, STARS, TRUE, X, Y, crowd, lattice, load, observe

FILLS = {
    "border": (np.minimum(X, Y) < 15) | (np.maximum(X, Y) > 187),
    "last row": Y == 199,
    "wedge": Y < 0.1 * X - 4,
    "gap": (X == 112) | (X == 113),
    "block": (abs(X - 87) < 5) & (abs(Y - 62) < 5),
    "outside a circle": np.hypot(X - 100, Y - 100) > 90,
}
RADIUS_SQUARED = (X / 100 - 1) ** 2 + (Y / 100 - 1) ** 2
FULL_WELL = 3e4


@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("data", [IMAGE, IMAGE - SKY, IMAGE.round().astype("i4")])
def test_fill_of_any_constant_is_bad(fill, data):
    filled = FILLS[fill]
    for value in (0, -999, round(np.median(data)), 65535):
        exposure = load(np.where(filled, value, data))
        # A whole-numbered sky takes the value too, and nothing tells those pixels from fill.
        sure = filled | (data != value)
        assert_array_equal(exposure.mask[sure], BAD * filled[sure])


def test_scattered_markers_are_bad():
    marked = np.random.default_rng(0).random(IMAGE.shape) < 0.01
    assert_array_equal(load(np.where(marked, -999, IMAGE)).mask, BAD * marked)


def test_what_is_constant_but_not_fill():
    rng = np.random.default_rng(0)
    stamps = np.where((X % 25 > 17) | (X % 25 < 8), 1, 0) * ((Y % 25 > 17) | (Y % 25 < 8))
    for data in (
        stamps * (STARS + rng.normal(size=X.shape)),
        rng.poisson(lattice(1e4, 3.0)),
        rng.poisson(3 * (X / 200) ** 4),
        rng.normal(5, 0.3, X.shape).round(),
        rng.normal(-3, 3, X.shape).clip(0),
    ):
        assert not load(data).mask.any()


def test_a_bleeding_star_is_saturated_and_not_fill():
    data = observe(lattice(np.r_[3e6, np.full(48, 1e4)], 1.5) + SKY)
    data[5:120, 24:26] = 1e9
    exposure = load(data.clip(max=FULL_WELL), **TRUE)
    assert_array_equal(exposure.mask, SATURATED * (data >= FULL_WELL))


@pytest.mark.parametrize("sigma", [0.6, 1.2, 2.5])
@pytest.mark.parametrize(
    ("roughness", "flat"), [(0.02, 1), (0, 1 - 0.12 * RADIUS_SQUARED), (0.005, 0.9 + X / 1000)]
)
@pytest.mark.parametrize("cards", [{}, {"SATURATE": 65535}])
def test_rough_and_sloping_ceilings(sigma, roughness, flat, cards):
    rng = np.random.default_rng(1)
    peaks = np.where(np.arange(49) % 3, rng.uniform(0.02, 0.5, 49), rng.uniform(3, 15, 49))
    raw = observe(lattice(peaks * FULL_WELL * 2 * np.pi * sigma**2, sigma) + SKY)
    well = FULL_WELL * rng.normal(1, roughness, raw.shape)
    data = np.minimum(raw, well) / flat
    data[10, 10] = 4 * FULL_WELL  # A hot pixel.
    exposure = load(data, cards)
    saturated = exposure.mask == SATURATED
    assert np.mean(saturated[raw >= well]) > 0.95
    assert np.count_nonzero(saturated[raw < 0.8 * FULL_WELL]) == 1
    assert "pile up" in exposure.notes[0]


@pytest.mark.parametrize("sigma", [0.3, 0.8, 1.3, 2.1])
@pytest.mark.parametrize("phase", [None, (0, 0), (0.5, 0.5), (0, 0.5)])
def test_equal_stars_are_not_saturated(sigma, phase):
    for flux in (3e3, 1e5, 1e7):
        assert not load(observe(lattice(flux, sigma, phase) + SKY)).mask.any()


@pytest.mark.parametrize(("radius", "hole"), [(3, 0), (6, 0), (7, 3)])
@pytest.mark.parametrize("blur", [0.5, 1.5])
def test_defocused_stars_are_not_saturated(radius, hole, blur):
    distance = np.hypot(X % 33.3 - 16, Y % 33.3 - 16)
    discs = ndimage.gaussian_filter(2e4 * ((distance < radius) & (distance >= hole)), blur)
    assert not load(observe(discs + SKY)).mask.any()


@pytest.mark.parametrize("chip", range(4))
def test_the_ceiling_of_omega_cen_is_found_without_its_flags(real_data, chip):
    path = str(real_data / "wfpc2_omegacen/u40x010hm_c0f.fits")
    data, flags = (fits.getdata(name)[chip] for name in (path, path.replace("c0f", "c1f")))
    saturated = load(data).mask == SATURATED
    assert np.mean(saturated[flags & 8 != 0]) > 0.9
    assert data[saturated].min() > 3000


def test_the_bulge_is_saturated_and_its_header_is_right(real_data):
    paths = sorted((real_data / "bulge").glob("*.fits"))
    assert paths
    for path in paths:
        exposure = load(path)
        assert_array_equal(exposure.mask, SATURATED * (exposure.data >= 65300))
        assert (exposure.poisson, exposure.meta["filter"]) == (1 / 1.9, "58")


@pytest.mark.parametrize("cell", [[[0.5, 1], [1, 0.3]], [[1, 0.8], [0.6, 1]]])
@pytest.mark.parametrize(("sky", "bias"), [(SKY, 0), (SKY, 2000), (0, 0)])
def test_a_colour_mosaic_is_seen_in_the_pixels(cell, sky, bias):
    data = observe((lattice(2e4, 1.2) + sky) * np.tile(cell, (100, 100))) + bias
    assert "Bayer" in load(data).notes[0]
    assert "Bayer" not in " ".join(load(data[::2, 1::2]).notes)


@pytest.mark.parametrize(
    "data",
    [
        IMAGE + 30 * (X % 2),
        observe(STARS + 30 * (X + Y)),
        observe(lattice(1e5, 0.4, (0, 0))),
        observe(crowd(3000)),
    ],
)
def test_stripes_slopes_and_lattices_are_no_mosaic(data):
    assert "Bayer" not in " ".join(load(data).notes)


@pytest.mark.parametrize("cards", [{"BAYERPAT": "GRBG"}, {"FILTER": "rggb"}])
def test_a_colour_mosaic_is_seen_in_the_header(cards):
    assert "Bayer" in load(IMAGE, cards).notes[0]
    one_colour = load(IMAGE, cards | {"NAXIS1": 400, "NAXIS2": 400})
    assert "Bayer" not in " ".join(one_colour.notes)

import gzip
import io
import itertools
import shutil
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits, registry
from astropy.utils import minversion
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import GriddedPSFModel

from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.io.epsf_files import library_chips, write_stdpsf
from epsfastrom.model import EPSFGrid

VERSION_1 = Path(__file__).parents[1] / "data" / "epsf_v1.fits"
# Short of the tables' edges, where the spline rings slightly once they are padded with zeros.
Y, X = np.mgrid[-3:4, -3:4]

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("epsfs")


def make_grid(ny=2, nx=3, oversampling=4, radius=4, **options):
    """Lopsided Gaussians that differ at every fiducial."""
    n = radius * oversampling
    dy, dx = np.mgrid[-n : n + 1, -n : n + 1] / oversampling
    tables = [
        [np.exp(-((dx / (1 + i / 40)) ** 2) - (dy / (1.2 - j / 50)) ** 2) for i in range(nx)]
        for j in range(ny)
    ]
    options = {"x_fiducials": 99 * np.arange(nx), "y_fiducials": 9 + 70 * np.arange(ny)} | options
    return EPSFGrid(np.array(tables) * (1 + dx / 9) / 4, oversampling=oversampling, **options)


def assert_same_stars(first, second, tolerance=1e-7, places=((3.2, 11.6), (130.7, 55.1))):
    for x, y in places:
        stars = [m.evaluate(X + round(x), Y + round(y), 1, x, y) for m in (first, second)]
        assert_allclose(*stars, atol=tolerance)


@st.composite
def any_grid(draw):
    nodes = st.lists(st.floats(-1e5, 1e5), min_size=1, max_size=3, unique=True).map(sorted)
    x, y = draw(nodes), draw(nodes)
    shape = (len(y), len(x), draw(st.integers(4, 7)), draw(st.integers(4, 7)))
    return EPSFGrid(
        draw(arrays(float, shape, elements=st.floats(-1e9, 1e9))),
        x_fiducials=x,
        y_fiducials=y,
        oversampling=draw(st.integers(1, 32)),
        normalization="unknown",
        meta=draw(st.dictionaries(st.text(), JSON, max_size=3)),
        name=draw(st.none() | st.text()),
        flux=draw(st.floats(0, 1e9)) * draw(st.sampled_from([1, u.DN, u.electron / u.s])),
        fixed={"x_0": draw(st.booleans())},
        bounds={"y_0": (-1.5, None)},
    )


@given(any_grid(), st.sampled_from(["a.fits", "no suffix é", "a.fits.gz"]))
def test_any_grid_comes_back_exactly(folder, epsf, name):
    epsf.write(folder / name, overwrite=True)
    back = EPSFGrid.read(folder / name)
    for part in ("data", "x_fiducials", "y_fiducials", "parameters"):
        assert_array_equal(getattr(back, part), getattr(epsf, part))
    for part in ("oversampling", "normalization", "meta", "name", "fixed", "bounds"):
        assert getattr(back, part) == getattr(epsf, part)
    assert back.flux.unit == epsf.flux.unit


def test_a_version_1_file_stays_readable():
    epsf = EPSFGrid.read(VERSION_1)
    assert_allclose(epsf.data, make_grid(1, 2, oversampling=2, radius=2).data, rtol=1e-12)
    assert (epsf.x_fiducials.tolist(), epsf.y_fiducials.tolist()) == ([0, 99], [9])
    assert (epsf.oversampling, epsf.normalization) == (2, "5x5")
    assert epsf.meta == {"filter": "Strömgren y", "chip": 3}


def test_the_registry_and_streams_read_it_too():
    expected = EPSFGrid.read(VERSION_1, chip=3).data
    assert_array_equal(registry.read(EPSFGrid, VERSION_1).data, expected)
    assert_array_equal(EPSFGrid.read(io.BytesIO(VERSION_1.read_bytes())).data, expected)
    with pytest.raises(InputError, match="ePSF of chip 3, not of chip 2"):
        EPSFGrid.read(VERSION_1, chip=2)


def test_own_files_are_valid_fits_and_reproducible(tmp_path):
    for name in "ab":
        make_grid().write(tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    with fits.open(tmp_path / "a", checksum=True) as hdus:
        hdus.verify("exception")
        assert_array_equal(hdus[0].data, make_grid().data)


@given(st.data())
def test_a_damaged_copy_is_refused_or_unharmed(folder, data):
    content = bytearray(VERSION_1.read_bytes())
    at = data.draw(st.integers(0, len(content) - 1))
    if data.draw(st.booleans()):
        del content[at:]
    else:
        content[at] ^= data.draw(st.integers(1, 255))
    (folder / "damaged.fits").write_bytes(content)
    try:
        epsf = EPSFGrid.read(folder / "damaged.fits")
    except InputError as error:
        assert "damaged.fits: " in str(error)  # noqa: PT017
    else:
        original = EPSFGrid.read(VERSION_1)
        assert_array_equal(epsf.data, original.data)
        assert (str(epsf), epsf.meta) == (str(original), original.meta)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b"", "is empty"),
        (lambda b: b[:3000], "truncated"),
        (lambda b: b[:5760], "truncated or damaged: it has no MANIFEST"),
        (lambda b: b[:3000] + b"\x55" + b[3001:], "PRIMARY HDU does not match its checksum"),
        (lambda b: b.replace(b"[0.0, 99.0]", b"[0.0, 98.0]"), "MANIFEST HDU does not match"),
        (lambda b: b.replace(b"1 / version", b"9 / version"), "version 9.*upgrade"),
        (lambda b: b.replace(b"EPSFTYPE", b"OBJECT  "), "not a file that EPSFGrid.read takes"),
        (lambda b: b"x y\n1 2\n", "formats are epsfastrom, roman, stdpsf, stpsf"),
        (lambda b: gzip.compress(b)[:-40], "truncated"),
    ],
)
def test_the_cause_of_a_refusal_is_named(tmp_path, change, message):
    (tmp_path / "a.fits").write_bytes(change(VERSION_1.read_bytes()))
    with pytest.raises(InputError, match=rf"a\.fits: .*{message}"):
        EPSFGrid.read(tmp_path / "a.fits")


def test_wrong_formats_and_missing_files(tmp_path):
    for name in ("stdpsf", "stpsf"):
        with pytest.raises(InputError, match=f"not an {name.upper()}"):
            EPSFGrid.read(VERSION_1, format=name)
    with pytest.raises(InputError, match="one of epsfastrom, stdpsf, not 'stpsf'"):
        make_grid().write(tmp_path / "a.fits", format="stpsf")
    with pytest.raises(FileNotFoundError):
        EPSFGrid.read(tmp_path / "a.fits")


def test_a_warning_made_an_error_is_not_taken_for_damage(tmp_path):
    with pytest.warns(EPSFWarning):
        EPSFGrid(np.ones((9, 9)), oversampling=1).write(tmp_path / "a.fits")
    with pytest.raises(EPSFWarning, match="normalization"):
        EPSFGrid.read(tmp_path / "a.fits")


@pytest.mark.parametrize(
    ("format", "options"),
    [(None, {"meta": {"time": 3 * u.s}}), ("stdpsf", {"x_fiducials": [-9, 0, 9]})],
)
def test_a_refused_write_leaves_the_earlier_file(tmp_path, format, options):
    path = tmp_path / "a.fits"
    path.write_text("earlier")
    with pytest.raises(FileExistsError):
        make_grid().write(path, format=format)
    with pytest.raises(InputError, match="cannot"):
        make_grid(**options).write(path, format=format, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


# Each chip's rows and columns of planes, and its offset in the stacked frame.
LIBRARY = {
    ("PSFSTD_WFC3IR_F110W", None): (range(3), range(3), 0, 0),
    ("PSFSTD_WFC3IR_F160W", 1): (range(3), range(3), 0, 0),
    ("STDPSF_NRCAL_F444W", None): (range(5), range(5), 0, 0),
    ("STDPSF_ACSWFC_F814W_SM4", 1): (range(5), range(9), 0, 0),
    ("STDPSF_ACSWFC_F814W_SM4", 2): (range(5, 10), range(9), 0, 2048),
    ("STDPSF_WFC3UV_F814W", 1): (range(4), range(7), 0, 0),
    ("STDPSF_WFC3UV_F814W", 2): (range(4, 8), range(7), 0, 2048),
    ("STDPSF_WFPC2_F814W_mock", 1): (range(3), range(3), 0, 0),
    ("STDPSF_WFPC2_F814W_mock", 2): (range(3), range(3, 6), 800, 0),
    ("STDPSF_WFPC2_F814W_mock", 3): (range(3, 6), range(3, 6), 800, 800),
    ("STDPSF_WFPC2_F814W_mock", 4): (range(3, 6), range(3), 0, 800),
}


@pytest.mark.parametrize(("name", "chip"), LIBRARY)
def test_the_model_equals_each_library_plane_at_its_fiducial(real_data, tmp_path, name, chip):
    # Under a misleading name, because the layout must come from the content.
    path = shutil.copy(real_data / "stdpsf" / f"{name}.fits", tmp_path / "STDPSF_MIRI_F770W.dat")
    epsf = EPSFGrid.read(path, chip=chip)
    with warnings.catch_warnings(action="ignore"):
        planes, header = fits.getdata(path, header=True, memmap=False)
    rows, columns, x_offset, y_offset = LIBRARY[name, chip]
    dy, dx = (np.indices(planes.shape[1:]) - planes.shape[1] // 2) / 4
    for j, i in itertools.product(rows, columns):
        x, y = header[f"IPSFX{i + 1:02}"] - 1 - x_offset, header[f"JPSFY{j + 1:02}"] - 1 - y_offset
        plane = planes[j * header["NXPSFS"] + i]
        expected = np.where(plane == np.float32(-0.1), 0, plane)
        assert_allclose(epsf.evaluate(x + dx, y + dy, 1, x, y), expected, rtol=0, atol=1e-14)
    assert (epsf.normalization, epsf.meta["filter"] in name) == ("r5.5", True)


def test_the_pc_is_the_broad_chip_of_wfpc2(real_data):
    path = real_data / "stdpsf" / "STDPSF_WFPC2_F814W_mock.fits"
    peaks = [EPSFGrid.read(path, chip=c).data[..., 2, 2].mean() for c in ("pc", 2, "WF3", 4)]
    assert peaks[0] < 0.18
    assert min(peaks[1:]) > 0.24
    assert library_chips(path) == [1, 2, 3, 4]
    for chip in (None, 0, 5, True, "UVIS1"):
        with pytest.raises(InputError, match=r"chips 1 \(PC1\), 2 \(WF2\)"):
            EPSFGrid.read(path, chip=chip)


def write_library(path, x, y, cards=None, leading=()):
    """A file whose planes hold their own 1-based stacked position, as (x + y / 10,000) / 10,000."""
    values = np.add.outer(np.array(y) / 1e4, x).ravel() / 1e4
    header = fits.Header({"NXPSFS": len(x), "NYPSFS": len(y)})
    for prefix, nodes in (("IPSFX", x), ("JPSFY", y)):
        if len(x) > 10:
            for part, five in zip("ABCD", np.reshape(nodes, (-1, 5)), strict=False):
                header[f"{prefix}{part}5"] = " ".join(f"{node:04}" for node in five)
        else:
            header.update({f"{prefix}{k:02}": node for k, node in enumerate(nodes, 1)})
    header.update(cards or {})
    fits.writeto(path, values[:, None, None] * np.ones((*leading, 1, 4, 4)), header)
    return path


def test_the_nircam_mosaic_is_split_into_its_detectors(tmp_path):
    nodes = [2048 * k + node for k in range(4) for node in (1, 512, 1024, 1536, 2048)]
    path = write_library(tmp_path / "a.fits", nodes, nodes[:10])
    for row, names in enumerate(["A1 A3 B4 B2", "A2 A4 B3 B1"]):
        for column, name in enumerate(names.split()):
            epsf = EPSFGrid.read(path, chip=name)
            corner = (2048 * column + 1 + (2048 * row + 1) / 1e4) / 1e4
            assert epsf(0, 0) == pytest.approx(corner, rel=1e-12)
            assert epsf.x_fiducials.tolist() == [0, 511, 1023, 1535, 2047]


def test_the_layout_comes_from_the_fiducials_and_not_their_number(tmp_path):
    nodes = [1, 200, 400, 600, 800, 1000]
    single = write_library(tmp_path / "STDPSF_WFPC2_F555W.fits", nodes, nodes)
    assert EPSFGrid.read(single).data.shape[:2] == (6, 6)
    assert library_chips(single) == library_chips(VERSION_1) == []
    with pytest.raises(InputError, match="single chip; there is no chip 2"):
        EPSFGrid.read(single, chip=2)
    double = write_library(tmp_path / "b.fits", [0, 4096], [0, 2048, 2048, 4096])
    assert EPSFGrid.read(double, chip=2).y_fiducials.tolist() == [-1, 2047]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cards": {"NXPSFS": 3}}, "NXPSFS is 3, but the IPSFX keywords give 2"),
        ({"cards": {"NXPSFS": 1}}, "describes 1x2 ePSFs"),
        ({"cards": {"NYPSFS": 10**9}}, "NYPSFS must be a whole number from 1 to 64"),
        ({"cards": {"IPSFX02": 0}}, "increasing"),
        ({"cards": {"IPSFX02": "left"}}, "damaged"),
        ({"leading": (3,)}, "focus-diverse"),
    ],
)
def test_faulty_libraries_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=rf"a\.fits: .*{message}"):
        EPSFGrid.read(write_library(tmp_path / "a.fits", [1, 9], [1, 9], **options))


@pytest.mark.parametrize(
    "shape", [(2, 3), (1, 1), (1, 2), (3, 1), (6, 6), (8, 7), (10, 9), (9, 10)]
)
def test_written_stdpsf_is_the_same_model_here_and_in_photutils(tmp_path, shape):
    epsf = make_grid(*shape, meta={"filter": "F555W"})
    epsf.write(tmp_path / "a.fits", format="stdpsf")
    back = EPSFGrid.read(tmp_path / "a.fits")
    assert_allclose(back.data[..., 34:67, 34:67], epsf.data, rtol=1e-7, atol=1e-15)
    assert_array_equal(back.x_fiducials, epsf.x_fiducials)
    assert_array_equal(back.y_fiducials, epsf.y_fiducials)
    assert (back.normalization, back.meta) == ("5x5", {"filter": "F555W"})
    assert_same_stars(GriddedPSFModel.read(tmp_path / "a.fits", format="stdpsf"), epsf)


def test_written_stdpsf_has_the_header_that_hst1pass_needs(tmp_path):
    make_grid(6, 6, meta={"filter": "F555W"}).write(tmp_path / "a.fits", format="stdpsf")
    content = (tmp_path / "a.fits").read_bytes()
    cards = [content[k : k + 80].decode() for k in range(0, 2880, 80)]
    values = {card[:8].strip(): card[10:30].strip() for card in cards}
    assert {"END", "NXPSFs", "NYPSFs"} <= set(values)
    assert [values[key] for key in ("BITPIX", "NAXIS1", "NAXIS2")] == ["-32", "101", "101"]
    assert [int(values[f"IPSFX{k:02}"]) for k in (1, 2, 7, 10)] == [1, 100, 9999, 9999]
    assert all(int(values[f"JPSFY{k:02}"]) >= 0 for k in range(1, 11))
    assert len(content) % 2880 == 0


def test_a_rewritten_library_has_the_original_cards_and_pixels(real_data, tmp_path):
    path = real_data / "stdpsf" / "STDPSF_ACSWFC_F814W_SM4.fits"
    write_stdpsf({chip: EPSFGrid.read(path, chip=chip) for chip in (1, 2)}, tmp_path / "a.fits")
    original, written = path.read_bytes(), (tmp_path / "a.fits").read_bytes()
    for card in (original[k : k + 80] for k in range(0, 2880, 80)):
        if card.startswith((b"BITPIX", b"NAXIS", b"NXPSF", b"NYPSF", b"IPSF", b"JPSF")):
            assert card in written[:2880]
    assert_array_equal(fits.getdata(tmp_path / "a.fits"), fits.getdata(path))


def test_the_chips_of_a_camera_are_stacked(tmp_path):
    nodes = {"x_fiducials": [0, 799], "y_fiducials": [0, 799], "meta": {"instrument": "WFPC2"}}
    chips = {chip: make_grid(2, 2, oversampling=1 + chip, **nodes) for chip in (1, 2, 3, 4)}
    write_stdpsf(chips, tmp_path / "a.fits.gz")
    for chip, epsf in chips.items():
        back = EPSFGrid.read(tmp_path / "a.fits.gz", chip=chip)
        assert_same_stars(back, epsf, places=[(100.25, 700.5)])
    for bad, message in (({1: chips[1]}, r"needs the chips \[1, 2, 3, 4\]"), ({}, "must be")):
        with pytest.raises(InputError, match=message):
            write_stdpsf(bad, tmp_path / "b.fits")
    with pytest.raises(InputError, match="instrument"):
        write_stdpsf({1: make_grid()}, tmp_path / "b.fits")


def test_other_samplings_and_fractional_fiducials_are_converted(tmp_path):
    epsf = make_grid(oversampling=5, x_fiducials=[0, 399.5, 799])
    epsf.write(tmp_path / "a.fits", format="stdpsf")
    assert_same_stars(EPSFGrid.read(tmp_path / "a.fits"), epsf, tolerance=5e-5)


def test_cropped_wings_are_warned_of(tmp_path):
    with pytest.warns(EPSFWarning, match="leaves out 35.0% of the flux"):
        EPSFGrid(np.full((31, 31), 31.0**-2), oversampling=1).write(tmp_path / "a", format="stdpsf")


@pytest.mark.parametrize(
    "epsf",
    [
        make_grid(1, 11),
        make_grid(x_fiducials=[0, 0.2, 9]),
        make_grid(x_fiducials=[0, 1, 10_000]),
        make_grid(y_fiducials=[2047, 2048]),
    ],
)
def test_grids_that_stdpsf_cannot_hold_are_refused(tmp_path, epsf):
    with pytest.raises(InputError, match="fiducials"):
        epsf.write(tmp_path / "a.fits", format="stdpsf")


def write_stpsf(path, epsf, *, by_row=False, template="({y}, {x})", **cards):
    """As STPSF does it: the keywords run with x slowest, and the planes so too, or by rows."""
    places = list(itertools.product(epsf.x_fiducials, epsf.y_fiducials))
    header = fits.Header({"OVERSAMP": epsf.oversampling, "DETECTOR": "NRCA1"})
    header.update({f"DET_YX{k}": template.format(x=x, y=y) for k, (x, y) in enumerate(places)})
    header.update(cards)
    planes = epsf.data if by_row else epsf.data.swapaxes(0, 1)
    fits.writeto(path, planes.reshape(-1, *planes.shape[2:]).squeeze().copy(), header)
    return path


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3, 4), {"VERSION": "1.2.1"}),
        ((3, 4), {"VERSION": "1.3.0", "by_row": True}),
        ((2, 2), {"VERSION": "2.1.0", "by_row": True}),
        ((2, 2), {"template": "(np.float64({y}), np.float64({x}))"}),
        ((1, 1), {"OVERSAMP": 6, "DET_SAMP": 3, "FOVPIXEL": 9}),
    ],
)
def test_stpsf_planes_land_on_their_positions(tmp_path, shape, options):
    whole = make_grid(*shape, oversampling=3, radius=5)
    nodes = {"x_fiducials": whole.x_fiducials, "y_fiducials": whole.y_fiducials}
    epsf = EPSFGrid(whole.data[..., 2:-2, 2:-2], oversampling=3, **nodes)
    back = EPSFGrid.read(write_stpsf(tmp_path / "a.fits", epsf, **options), chip="nrca1")
    assert_array_equal(back.data, epsf.data)
    assert_same_stars(back, epsf)
    assert (back.normalization, back.meta) == ("unknown", {"detector": "NRCA1"})


@pytest.mark.skipif(not minversion("photutils", "3.1"), reason="photutils 3.0 swaps x and y here")
def test_an_stpsf_grid_reads_as_in_photutils(tmp_path):
    path = write_stpsf(tmp_path / "a.fits", make_grid(), VERSION="1.2.1")
    assert_same_stars(EPSFGrid.read(path), GriddedPSFModel.read(path, format="webbpsf"))


def test_doubtful_and_faulty_stpsf_grids(tmp_path):
    with pytest.warns(EPSFWarning, match="order of an STPSF grid's planes"):
        EPSFGrid.read(write_stpsf(tmp_path / "a.fits", make_grid(), VERSION="0.1.dev12"))
    unit_sum = EPSFGrid(make_grid(1, 1).data / 15, normalization="unknown")
    with pytest.warns(EPSFWarning, match="multiply it by"):
        EPSFGrid.read(write_stpsf(tmp_path / "b.fits", unit_sum))
    for value, message in (("(1, 2)", "rectangular"), ("middle", "DET_YX1 must be a position")):
        with pytest.raises(InputError, match=message):
            EPSFGrid.read(write_stpsf(tmp_path / message, make_grid(), DET_YX1=value))


def test_version_3_holds_the_terms_in_color_and_charge():
    """Its stars had 5 % more wavelength for a unit of colour, and the brighter-fatter effect."""
    epsf = EPSFGrid.read(Path(__file__).parents[1] / "data" / "epsf_v3.fits")
    assert epsf.meta["terms"] == ["color", "brightness"]
    peaks = [epsf.for_star(color=color).data.max() for color in (-0.9, 0, 0.9)]
    assert peaks[0] > peaks[1] > peaks[2]
    assert epsf.for_star(electrons=1e5).data.max() < 0.99 * epsf.data.max()

"""Roman's ePSF reference files, against Gaussians whose integrals over a pixel are known."""

import hashlib
import io
import itertools
import re
import sys
import warnings
import zlib

import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.special import ndtr

from epsfastrom import EPSFGrid, StarFitter, read_exposure
from epsfastrom.cli import main
from epsfastrom.exceptions import EPSFWarning, InputError

asdf = pytest.importorskip("asdf")

# Neither default is at the index that it has in STScI's files, and the places are out of order.
FOCUSES = [1, 0]
TYPES = ["A0V", "M5V", "G2V"]
PLACES = [(x, y) for x in (120.0, 4.0, 61.5) for y in (4.0, 90.0)]
IPC = np.array([[0.002, 0.012, 0.003], [0.021, 0.92, 0.019], [0.001, 0.018, 0.004]])
NO_IPC = np.pad([[1.0]], 1)
HALO = 0.04
HALO_SIGMA = 9.0
# Single precision holds values below 1 to 1e-7, and a pixel sums 16 of them.
ROUNDING = 2e-6


def star(dx, dy, place, focus=0, kind="G2V", *, ipc=IPC, integrated=True, halo=0.0):
    """The light in a pixel, or per unit area, of a lopsided star."""

    def profile(offset, sigma):
        if integrated:
            return ndtr((offset + 0.5) / sigma) - ndtr((offset - 0.5) / sigma)
        return np.exp(-0.5 * (offset / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))

    width = 0.5 + 0.2 * focus + 0.03 * TYPES.index(kind)
    # The weights are linear in the place, so that a bilinear blend of the stamps is exact.
    right = 0.05 + place[0] / 1000
    below = 0.02 + place[1] / 600
    parts = [
        (1 - right - below - halo, 0, 0, width, 1.15 * width),
        (right, 0.9, 0.2, 0.7, 0.6),
        (below, -0.1, -0.7, 0.6, 0.8),
        (halo, 3, -2, HALO_SIGMA, HALO_SIGMA),
    ]
    return sum(
        share * weight * profile(dx - x - (i - 1), sigma_x) * profile(dy - y - (j - 1), sigma_y)
        for (j, i), share in np.ndenumerate(ipc)
        for weight, x, y, sigma_x, sigma_y in parts
    )


def offsets(width):
    along = (np.arange(width) - (width - 1) / 2) / 4
    return along, along[:, None]


def stamps(width=65, **options):
    planes = [
        star(*offsets(width), place, focus, kind, **options)
        for focus, kind, place in itertools.product(FOCUSES, TYPES, PLACES)
    ]
    return np.reshape(planes, (len(FOCUSES), len(TYPES), len(PLACES), width, width))


def older_arrays(width=65, *, is_ipc_misplaced=False):
    optical = stamps(width, ipc=NO_IPC, integrated=False) / 16
    psf = stamps(width, integrated=False) / 16
    if is_ipc_misplaced:
        psf = ndimage.convolve(optical, IPC[None, None, None], mode="constant")
    return {"psf": psf, "psf_noipc": optical}


def write(path, meta=None, compression=None, **arrays):
    meta = {
        "reftype": "EPSF",
        "instrument": {"name": "WFI", "detector": "WFI07", "optical_element": "F146"},
        "oversample": 4,
        "defocus": FOCUSES,
        "spectral_type": TYPES,
        "pixel_x": [x for x, _ in PLACES],
        "pixel_y": [y for _, y in PLACES],
    } | (meta or {})
    arrays = {name: values.astype("f4") for name, values in (arrays or {"psf": stamps()}).items()}
    tag = "asdf://stsci.edu/datamodels/roman/tags/reference_files/epsf-1.0.0"
    tree = {"roman": asdf.tagged.TaggedDict({"meta": meta, **arrays}, tag)}
    with warnings.catch_warnings(action="ignore", category=asdf.exceptions.AsdfWarning):
        asdf.AsdfFile(tree).write_to(path, all_array_compression=compression)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "roman_wfi_epsf_0001.asdf"


def assert_tables(epsf, focus=0, kind="G2V", **options):
    assert epsf.data.shape[:2] == (2, 3)
    for place in PLACES:
        expected = star(*offsets(epsf.data.shape[-1]), place, focus, kind, **options)
        assert_allclose(epsf.local_table(*place), expected, rtol=0, atol=ROUNDING)


@pytest.mark.parametrize(("focus", "kind"), list(itertools.product(FOCUSES, TYPES)))
def test_keywords_choose_the_plane(path, focus, kind):
    epsf = EPSFGrid.read(write(path), defocus=focus, spectral_type=kind)
    assert_tables(epsf, focus, kind)
    assert (epsf.meta["defocus"], epsf.meta["spectral_type"]) == (focus, kind)


@pytest.mark.parametrize("compression", [None, "lz4"])
def test_defaults_and_metadata(path, compression):
    epsf = EPSFGrid.read(write(path, compression=compression))
    assert type(epsf) is EPSFGrid
    assert_tables(epsf)
    assert epsf.meta == {
        "instrument": "Roman/WFI",
        "detector": "WFI07",
        "chip": 7,
        "filter": "F146",
        "defocus": 0,
        "spectral_type": "G2V",
    }


def test_stream_with_places_as_arrays(path):
    x, y = np.array(PLACES).T
    write(path, {"pixel_x": x.copy(), "pixel_y": y.copy(), "defocus": np.array(FOCUSES)})
    assert_tables(EPSFGrid.read(io.BytesIO(path.read_bytes())))


@pytest.mark.parametrize("width", [64, 65])
def test_older_stamps_are_integrated_over_the_pixel(path, width):
    assert_tables(EPSFGrid.read(write(path, **older_arrays(width))))


def test_ipc_between_samples_is_moved_to_whole_pixels(path):
    write(path, **older_arrays(is_ipc_misplaced=True))
    with pytest.warns(EPSFWarning, match="0001.asdf: .* applied between whole pixels"):
        assert_tables(EPSFGrid.read(path))


def test_older_stamps_without_any_ipc_stay_so(path):
    optical = older_arrays()["psf_noipc"]
    assert_tables(EPSFGrid.read(write(path, psf=optical, psf_noipc=optical)), ipc=NO_IPC)


def test_ipc_that_cannot_be_checked(path):
    with pytest.warns(EPSFWarning, match="no psf_noipc"):
        assert_tables(EPSFGrid.read(write(path, psf=older_arrays()["psf"])))


def test_star_that_an_even_box_has_moved(path):
    arrays = older_arrays()
    assert_tables(EPSFGrid.read(write(path, **arrays | {"psf": stamps()})))
    arrays["psf"] = ndimage.convolve(arrays["psf"], np.ones((1, 1, 1, 4, 4)), mode="constant")
    with pytest.warns(EPSFWarning, match=r"lies \(-0.1[23], -0.1[23]\) px"):
        EPSFGrid.read(write(path, **arrays))


@pytest.mark.parametrize("integrated", [False, True])
@pytest.mark.parametrize("width", [400, 401])
def test_extended_psf_gives_the_wings(path, integrated, width):
    extended = star(*offsets(width), PLACES[0], halo=HALO, integrated=integrated)
    write(path, psf=stamps(halo=HALO), extended_psf=extended / (1 if integrated else 16))
    copy = path.with_suffix(".fits")
    EPSFGrid.read(path).write(copy)
    for epsf in (EPSFGrid.read(path), EPSFGrid.read(copy)):
        # The wings are wanted to 1 % of the halo's light.
        assert epsf.total_flux(30, 30) == pytest.approx(1, abs=0.01 * HALO)
        fitted = Table({"x_fit": [60.3], "y_fit": [59.6], "flux_fit": [1.0]})
        image = StarFitter(epsf).make_model_image(fitted, (120, 120))
        dy, dx = np.mgrid[:120, :120] - np.array([59.6, 60.3])[:, None, None]
        beyond = (np.hypot(dx, dy) > 13) & (np.hypot(dx, dy) < 25)
        assert_allclose(image[beyond], star(dx, dy, PLACES[0], halo=HALO)[beyond], rtol=0.01)


def test_extended_psf_within_the_stamps_gives_no_wings(path):
    write(path, psf=stamps(), extended_psf=star(*offsets(41), PLACES[0]))
    assert "wings_radius" not in EPSFGrid.read(path).meta


def field():
    """Nine stars, with errors of about 0.001 px and 0.1 %."""
    rng = np.random.default_rng(1)
    x, y = np.mgrid[20:101:40, 16:77:30].reshape(2, -1) + rng.uniform(-0.5, 0.5, (2, 9))
    truth = Table({"x": x, "y": y, "flux": rng.uniform(1e6, 2e6, 9)})
    rows, columns = np.mgrid[:96, :124]
    light = sum(flux * star(columns - x, rows - y, (x, y)) for x, y, flux in truth)
    return rng.poisson(light + 100).astype(float), truth


def assert_recovered(stars, truth):
    """Allow five times the photon noise."""
    for axis in "xy":
        assert_allclose(stars[f"{axis}_fit"], truth[axis], rtol=0, atol=0.005)
    assert_allclose(stars["flux_fit"], truth["flux"], rtol=0.005)


@pytest.mark.parametrize("is_older", [False, True])
def test_fit_recovers_positions_and_fluxes(path, is_older):
    image, truth = field()
    epsf = EPSFGrid.read(write(path, **(older_arrays() if is_older else {})))
    starts = Table({axis: np.round(truth[axis]) for axis in "xy"})
    assert_recovered(StarFitter(epsf, gain=1, read_noise=0)(image, starts), truth)


@pytest.mark.parametrize(("key", "value"), [("chip", 8), ("filter", "F087")])
def test_fitter_notices_another_detector_or_filter(path, key, value):
    image, truth = field()
    meta = {"instrument": "Roman/WFI", "chip": 7, "filter": "F146", key: value}
    fitter = StarFitter(EPSFGrid.read(write(path)), gain=1, read_noise=0)
    with pytest.warns(EPSFWarning, match=f"its {key} is {value}"):
        fitter(NDData(image, meta=meta), truth["x", "y"])


def test_command_fits_a_level_2_image(path, tmp_path, capsys):
    image, truth = field()
    meta = {"instrument": {"detector": "WFI07", "optical_element": "F146"}}
    arrays = {"data": image, "err": np.sqrt(image), "dq": np.zeros(image.shape, "u4")}
    asdf.AsdfFile({"roman": {"meta": meta, **arrays}}).write_to(tmp_path / "cal.asdf")
    words = ["fit", tmp_path / "cal.asdf", "--epsf", write(path), "-o", tmp_path / "out"]
    assert main([str(word) for word in words]) == 0
    assert "the ePSF is for" not in capsys.readouterr().err
    (table,) = (tmp_path / "out").glob("*_stars.ecsv")
    stars = Table.read(table)
    assert len(stars) == len(truth)
    nearest = [np.hypot(stars["x_fit"] - x, stars["y_fit"] - y).argmin() for x, y, _ in truth]
    assert_recovered(stars[nearest], truth)


@pytest.mark.parametrize("chip", [7, "WFI07", "wfi07"])
def test_own_chip_may_be_named(path, chip):
    assert_array_equal(EPSFGrid.read(write(path), chip=chip).data, EPSFGrid.read(path).data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spectral_type": "K0V"}, r"spectral_type .* \('A0V', 'M5V', 'G2V'\), not 'K0V'"),
        ({"spectral_type": 1}, "spectral_type .* not 1"),
        ({"defocus": 0.5}, r"defocus .* \(1, 0\), not 0.5"),
        ({"defocus": np.arange(2)}, "defocus must be one of"),
        ({"chip": 1}, "of WFI07, not of chip 1"),
    ],
)
def test_choice_that_the_file_lacks(path, options, message):
    with pytest.raises(InputError, match=f"0001.asdf: .*{message}"):
        EPSFGrid.read(write(path), **options)


@pytest.mark.parametrize(
    ("meta", "message"),
    [
        ({"reftype": "FLAT"}, "of type FLAT, but no ePSF"),
        ({"reftype": None}, "an ASDF file, but no ePSF"),
        ({"oversample": None}, "no meta.oversample"),
        ({"oversample": 1}, "meta.oversample must be"),
        ({"oversample": 3}, "normalization of psf is unknown"),
        ({"spectral_type": ["G2V"]}, "1 spectral types .* has the shape"),
        ({"spectral_type": ["A0V", "K0V", "M5V"]}, "not 'G2V'"),
        ({"pixel_x": [4.0]}, "equally many"),
        ({"pixel_x": [np.nan] * 6}, "equally many numbers"),
        ({"pixel_x": list(range(6))}, "rectangular grid"),
        ({"pixel_x": "left"}, "damaged"),
        ({"instrument": {"detector": "NRCA1"}}, "not 'NRCA1'"),
        ({"instrument": {"detector": "WFI01"}}, "no meta.instrument.optical_element"),
    ],
)
def test_wrong_metadata(path, meta, message):
    with pytest.raises(InputError, match=f"0001.asdf: .*{message}"):
        EPSFGrid.read(write(path, meta))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("psf", lambda psf: psf[0], "psf has the shape"),
        ("psf", lambda psf: psf / 4, "normalization of psf is unknown"),
        ("psf", lambda psf: psf * (np.arange(6) > 0)[:, None, None], "between 0 and 16"),
        ("psf", lambda psf: np.where(psf > 0.2, np.nan, psf), "not finite"),
        ("psf_noipc", lambda psf: psf[0], "must have the shape of psf"),
        ("extended_psf", lambda psf: psf[0], "must be one image"),
        ("extended_psf", lambda psf: np.ones((99, 99)), "normalization of extended_psf"),
    ],
)
def test_wrong_arrays(path, name, change, message):
    psf = stamps()
    with pytest.raises(InputError, match=message):
        EPSFGrid.read(write(path, **{"psf": psf, name: change(psf)}))


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[:300],
        lambda content: content[: len(content) // 2],
        lambda content: content[:-9000] + bytes(8 * [63]) + content[-8992:],
    ],
)
def test_damaged_file(path, damage):
    path.write_bytes(damage(write(path).read_bytes()))
    with pytest.raises(InputError, match=r"0001\.asdf: the file is damaged"):
        EPSFGrid.read(path)


def as_written_by(version, path):
    """The content of a file, with another release of asdf named as its writer."""
    return bytearray(re.sub(rb"version: \d\.\d\.\d", b"version: " + version, path.read_bytes()))


@pytest.mark.parametrize("version", [b"5.2.0", b"5.3.0"])
def test_both_kinds_of_checksum_of_a_compressed_block(path, version):
    content = as_written_by(version, write(path, compression="zlib"))
    start = content.index(b"\xd3BLK")
    size = int.from_bytes(content[start + 22 : start + 30])
    packed = content[start + 54 : start + 54 + size]
    summed = packed if version == b"5.3.0" else zlib.decompress(packed)
    content[start + 38 : start + 54] = hashlib.md5(summed).digest()
    path.write_bytes(content)
    assert_tables(EPSFGrid.read(path))


@pytest.mark.parametrize("version", [b"5.2.0", b"5.3.0"])
def test_plain_blocks_of_any_writer_are_checked(path, version):
    content = as_written_by(version, write(path))
    content[-9000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"damaged.*checksum"):
        EPSFGrid.read(path)


def test_array_beyond_the_limit(path, monkeypatch):
    monkeypatch.setattr("epsfastrom.io.epsf_files.roman.MAX_EPSF_VALUES", 1000)
    with pytest.raises(InputError, match="psf is too large"):
        EPSFGrid.read(write(path))


def test_files_given_to_the_wrong_reader(path):
    with pytest.raises(InputError, match=r"open it with EPSFGrid\.read"):
        read_exposure(write(path))
    path.write_text("x y\n")
    with pytest.raises(InputError, match="no ASDF file"):
        EPSFGrid.read(path, format="roman")


def test_missing_extra_is_named(path, monkeypatch):
    write(path)
    monkeypatch.setitem(sys.modules, "asdf", None)
    with pytest.raises(InputError, match=r"ASDF.*\[roman\]"):
        EPSFGrid.read(path)

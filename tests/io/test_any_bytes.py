"""Filler, packing and damage: whatever a file holds, a reader gives a result or an InputError."""

import bz2
import gzip
import io
import lzma
import os
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from epsfastrom import BuildResult, EPSFGrid, EPSFWarning, InputError, read_exposure
from epsfastrom.cli.records import FOLDER, Record
from epsfastrom.io import list_chips, read_stars, write_stars

DATA = Path(__file__).parents[1] / "data"
N_MUTATIONS = int(os.environ.get("EPSFASTROM_TEST_MUTATIONS", 25))
PACKERS = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lambda b: lzma.compress(b, preset=0)}
JUNK = random.Random(0).randbytes(4000)
FILLERS = [b" " * 2880, b"\0" * 5760, JUNK[:2880], JUNK, b"\0" * 4, b"\n", b"END".ljust(2880)]
PIXELS = np.random.default_rng(0).normal(100, 5, (20, 24)).astype("f4")
CARD_VALUES = [
    "0",
    "-1",
    "1",
    "3",
    "99999",
    "9" * 10,
    "1E99",
    "0.5",
    "T",
    "'a'",
    "''",
    "",
    "(1, 2)",
    "NAN",
]
WORDS = [
    b"",
    b"-",
    b"nan",
    b"inf",
    b"1e999",
    b"9" * 30,
    b'"',
    b"\n",
    b",",
    b"#",
    b"[",
    b"\xff",
    b"x",
]


def as_bytes(*hdus):
    stream = io.BytesIO()
    fits.HDUList(list(hdus)).writeto(stream)
    return stream.getvalue()


def plain_image():
    cards = {"GAIN": 2.0, "RDNOISE": 3.0, "EXPTIME": 10.0, "BUNIT": "adu", "SATURATE": 6e4}
    cards |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CD1_1": -1e-4, "CD2_2": 1e-4}
    content = as_bytes(fits.PrimaryHDU(PIXELS, fits.Header(cards | {"EXTEND": True, "LTV1": 0})))
    return content.replace(b"EXTEND  =", b"COMMENT =")


def hubble_image():
    cards = {"INSTRUME": "ACS", "DETECTOR": "WFC", "EXPTIME": 10.0, "FILTER1": "F606W"}
    header = fits.Header({"BUNIT": "ELECTRONS", "CCDCHIP": 2})
    planes = {"SCI": PIXELS, "ERR": np.sqrt(PIXELS), "DQ": np.zeros(PIXELS.shape, "i2")}
    hdus = [fits.ImageHDU(data, header, name) for name, data in planes.items()]
    return as_bytes(fits.PrimaryHDU(header=fits.Header(cards)), *hdus)


def stpsf_grid():
    dy, dx = np.mgrid[-8:9, -8:9] / 4
    header = fits.Header({"DET_YX0": "(5.0, 6.0)", "OVERSAMP": 4, "INSTRUME": "NIRCam"})
    return as_bytes(fits.PrimaryHDU(np.exp(-(dx**2 + dy**2))[None] / np.pi, header))


def stored(name):
    content = (DATA / name).read_bytes()
    return gzip.decompress(content) if name.endswith(".gz") else content


def pixels(path):
    return read_exposure(path, list_chips(path)[0]).data


def tables(path):
    return EPSFGrid.read(path).data


def positions(path):
    return read_stars(path, 1)["x"]


FITS_FILES = {
    "image": (plain_image(), pixels),
    "hubble": (hubble_image(), pixels),
    "tiled": (as_bytes(fits.PrimaryHDU(), fits.CompImageHDU(PIXELS.astype("i2"))), pixels),
    "epsf": (stored("epsf_v1.fits"), tables),
    "stdpsf": (stored("0.1.0/stdpsf.fits.gz"), tables),
    "stpsf": (stpsf_grid(), tables),
    "result": (stored("result_v1.fits.gz"), lambda path: BuildResult.read(path).catalog["x"]),
    "stars": (stored("0.1.0/stars.fits"), positions),
}
TEXT_FILES = {
    **{kind: (stored(f"0.1.0/stars.{kind}"), positions) for kind in ("csv", "ecsv", "reg")},
    "guarded": (b'"id","chip","x","y"\n"\'=1",1,2.5,3\n"a\nb",2,4,5\n', positions),
    "sextractor": (b"# 1 X_IMAGE\n# 2 Y_IMAGE\n# 3 EXT_NUMBER\n1.5 2.5 1\n3 4 2\n", positions),
    "hst1pass": (b"# NAXIS2: 4096\n#..x.. ..y.. ..k..\n1.5 2.5 1\n3 2500 2\n", positions),
}
FILES = FITS_FILES | TEXT_FILES


@pytest.fixture
def read(tmp_path):
    def read(reader, content):
        (tmp_path / "file").write_bytes(content)
        with warnings.catch_warnings(action="ignore", category=EPSFWarning):
            return reader(tmp_path / "file")

    return read


@pytest.mark.parametrize("kind", FITS_FILES)
def test_filler_after_the_data_changes_nothing(read, kind):
    content, reader = FITS_FILES[kind]
    expected = read(reader, content)
    for filler in FILLERS:
        np.testing.assert_array_equal(read(reader, content + filler), expected)
    for pack in PACKERS.values():
        np.testing.assert_array_equal(read(reader, pack(content + FILLERS[0])), expected)


@pytest.mark.parametrize("suffix", PACKERS)
def test_packed_streams_may_be_joined_or_padded_but_not_cut(read, suffix):
    pack, content = PACKERS[suffix], plain_image()
    for filler in FILLERS:
        packed = pack(content[:1000]) + b"\0" * 4 + pack(content[1000:] + filler) + filler
        np.testing.assert_array_equal(read(pixels, packed), PIXELS)
    with pytest.raises(InputError, match="truncated"):
        read(pixels, pack(content)[:-3])


@pytest.mark.parametrize("suffix", PACKERS)
def test_content_far_larger_than_its_packed_file(read, suffix):
    data = np.tile(PIXELS[:1], (1000, 30))
    packed = PACKERS[suffix](as_bytes(fits.PrimaryHDU(data)))
    np.testing.assert_array_equal(read(lambda path: read_exposure(path).data, packed), data)


def test_a_gap_does_not_hide_the_extensions_after_it(read):
    content = hubble_image()
    at = content.rindex(b"XTENSION")
    with pytest.raises(InputError, match="blank gap"):
        read(pixels, content[:at] + FILLERS[0] + content[at:])


@pytest.mark.parametrize(("suffix", "module"), [(".gz", gzip), (".bz2", bz2), (".XZ", lzma)])
def test_packed_star_lists(read, tmp_path, suffix, module):
    for content, reader in TEXT_FILES.values():
        np.testing.assert_array_equal(read(reader, module.compress(content)), read(reader, content))
    for kind in ("csv", "ecsv", "fits", "reg"):
        for name in (f"a.{kind}", f"a.{kind}{suffix}"):
            write_stars(Table({"x": [1.5], "y": [2.5]}), tmp_path / name)
        unpacked = module.decompress((tmp_path / name).read_bytes())
        assert unpacked == (tmp_path / f"a.{kind}").read_bytes()
    (tmp_path / f"a.xym{suffix}").write_bytes(module.compress(b"11.5 21.5 -9\n"))
    assert read_stars(tmp_path / f"a.xym{suffix}")["x"].tolist() == [10.5]


def mutated(content, rng):
    """Random bytes, or a copy with a cut, flipped bits, or another word or value of a card."""
    at, way = rng.randrange(len(content)), rng.randrange(8)
    if way == 0:
        return content[: rng.choice([0, 9, 80])] + rng.randbytes(rng.choice([1, 50, 2871, 6000]))
    if way == 1:
        return content[:at] + content[at + rng.choice([1, 80, 2880, len(content)]) :]
    if way == 2:
        return mutated(rng.choice(list(PACKERS.values()))(content[:20_000]), rng)
    cards = [k for k in range(0, len(content), 80) if content[k + 8 : k + 10] == b"= "]
    if way == 3:
        at = rng.choice(cards) + rng.randrange(30) if cards else at
        return content[:at] + bytes([content[at] ^ 1 << rng.randrange(8)]) + content[at + 1 :]
    if not cards:
        return content[:at] + rng.choice(WORDS) + content[at + rng.randrange(4) :]
    at = rng.choice(cards)
    return (
        content[: at + 10]
        + rng.choice(CARD_VALUES).rjust(20).ljust(70).encode()
        + content[at + 80 :]
    )


@pytest.mark.parametrize("kind", FILES)
def test_any_bytes_give_a_result_or_an_input_error(read, kind):
    content, reader = FILES[kind]
    for seed in range(N_MUTATIONS):
        try:
            assert read(reader, mutated(content, random.Random(f"{kind} {seed}"))) is not None
        except InputError as error:
            assert "file: " in str(error), seed  # noqa: PT017
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise


def test_a_huge_count_is_refused_before_it_fills_the_memory(read):
    with pytest.raises(InputError, match=r"line 2 .* too large"):
        read(positions, b"# 1 X_IMAGE\n# 2000000 Y_IMAGE\n1 2\n")
    for kind, key in (("image", b"NAXIS   ="), ("stars", b"TFIELDS =")):
        content, reader = FITS_FILES[kind]
        at = content.index(key) + 10
        with pytest.raises(InputError, match="above 999"):
            read(reader, content[:at] + b"100000".rjust(20) + content[at + 20 :])


def test_a_damaged_record_counts_as_none(tmp_path):
    (tmp_path / FOLDER).mkdir()
    record, content = Record(tmp_path, "a", "a.fits"), stored("fit_record_v1.json")
    for damaged in [b"[" * 10**5, *(mutated(content, random.Random(k)) for k in range(200))]:
        record.path.write_bytes(damaged)
        assert set(map(tuple, record.load().tables.values())) <= {("digest", "made_from")}

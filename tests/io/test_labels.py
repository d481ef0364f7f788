"""Ids of any type, and any text, through every format."""

import csv
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from epsfastrom import BuildResult, EPSFGrid, InputError, StarFitter
from epsfastrom.io import read_stars, write_stars

FORMATS = ["ecsv", "fits", "csv", "result"]
NAMES = ["star 1", "ω Cen 星", "b"]
GAIA = [6083711524412345601, 6083711524412345603, 7]
IDS = {
    "object": (np.array(NAMES, object), NAMES),
    "variable length": (np.array(NAMES, np.dtypes.StringDType()), NAMES),
    "bytes": (np.array([name.encode() for name in NAMES]), NAMES),
    "object bytes": (np.array([b"caf\xe9", b"a", b"b"], object), ["café", "a", "b"]),
    "mixed": (np.array([1, "a", 2.5], object), ["1", "a", "2.5"]),
    "Gaia": (np.array(GAIA), GAIA),
    "object integers": (np.array(GAIA, object), GAIA),
    "negative": (np.array([-(2**63), -GAIA[0], 999999]), [-(2**63), -GAIA[0], 999999]),
    "unsigned": (np.array([2**64 - 1, 2**63 + 1, 0], "u8"), [2**64 - 1, 2**63 + 1, 0]),
    "short unsigned": (np.array([65535, 1, 0], ">u2"), [65535, 1, 0]),
    "signed bytes": (np.array([-128, 1, 63], "i1"), [-128, 1, 63]),
    "beyond 64 bits": (np.array([10**25, 1, 2], object), [str(10**25), "1", "2"]),
    "digits": (np.array(["12", "7", "3"]), ["12", "7", "3"]),
}
RISKY = [
    *("=1+1", "+1", "-a", "@SUM(A1)", "\t=1", "\r=1", "\n=1", " =1", "\uff1d1", "=a,b", '="x"'),
    *("007", "1e5", "1E+5", "12", "1,5", "5%", "$5", "(5)", "1/2", "3-4", "12:30", "1 pm", "TRUE"),
    *("2020-01-02", "2020-01-02T03:04:05Z", "MAR1", "Sept 2", "1-Dec", "#N/A", "nan", "Total"),
    *("'", "'=1", "''a", "a "),
]
HARMLESS = ["plain", "47 Tuc", "2MASS J0102+03", "E5", "NGC 104-12", "a=b", "Mars 1", 'a "b", c']


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("labels")


@pytest.fixture(scope="module")
def through(folder):
    result = BuildResult.read(Path(__file__).parents[1] / "data" / "result_v1.fits.gz")

    def through(table, kind):
        path = folder / f"stars.{kind}"
        if kind == "result":
            dataclasses.replace(result, catalog=QTable(table)).write(path, overwrite=True)
            return BuildResult.read(path).catalog
        write_stars(table, path, overwrite=True)
        return read_stars(path)

    return through


def stars(**columns):
    (length,) = {len(column) for column in columns.values()}
    return Table(columns | {"x": np.arange(length) - 1.5, "y": np.arange(length) + 0.25})


@pytest.mark.parametrize("kind", FORMATS)
def test_ids_of_any_type_come_back_also_with_gaps(through, kind):
    for name, (ids, expected) in IDS.items():
        table = stars(id=ids, input_id=MaskedColumn(ids, mask=[False, False, True]))
        back = through(table, kind)
        assert list(back["id"]) == expected, name
        assert list(back["input_id"][:2]) == expected[:2] or name == "mixed", name
        assert back["input_id"].mask.tolist() == [False, False, True], name
        assert table["id"].dtype == ids.dtype


@pytest.mark.parametrize("kind", FORMATS)
def test_none_is_a_gap(through, kind):
    back = through(stars(input_id=np.array([999999, None, 5], object)), kind)
    assert back["input_id"].tolist() == [999999, None, 5]


@pytest.mark.filterwarnings("ignore::epsfastrom.EPSFWarning")
def test_the_fitter_keeps_ids_of_any_type_and_regions_show_them(tmp_path):
    dy, dx = np.mgrid[-12:13, -12:13] / 4
    fitter = StarFitter(EPSFGrid(np.exp(-(dx**2 + dy**2)) / np.pi), gain=1, read_noise=3)
    image = np.random.default_rng(0).normal(10, 4, (40, 40))
    for ids, expected in IDS.values():
        assert np.array(fitter(image, stars(id=ids))["id"]).tolist() == ids.tolist()
        write_stars(stars(id=ids), tmp_path / "a.reg", overwrite=True)
        lines = (tmp_path / "a.reg").read_text(encoding="utf-8").splitlines()[3:]
        assert [line.partition("tag=")[2] for line in lines] == [f"{{{e}}}" for e in expected]


@pytest.mark.parametrize("kind", FORMATS[:3])
@settings(max_examples=40)
@given(
    st.lists(
        st.text(st.characters(exclude_characters="\0", codec="utf-8"), min_size=1)
        | st.text("'\"\\#=-,; \t\r\n1e.x\x85\ufeff", min_size=1)
        | st.sampled_from(RISKY + HARMLESS),
        min_size=1,
        max_size=4,
    )
)
def test_any_text_comes_back(through, kind, ids):
    table = stars(id=ids)
    table["note"] = ids[::-1]
    back = through(table, kind)
    assert (back["id"].tolist(), back["note"].tolist()) == (ids, ids[::-1])
    assert back["x"].tolist() == table["x"].tolist()


def test_a_spreadsheet_sees_text_as_text_and_numbers_as_numbers(through, folder):
    table = stars(id=RISKY + HARMLESS)
    table["=bad"] = MaskedColumn(-np.arange(len(table)), mask=np.arange(len(table)) == 0)
    back = through(table, "csv")
    assert (back["id"].tolist(), back.colnames[-1]) == (RISKY + HARMLESS, "=bad")
    with (folder / "stars.csv").open(newline="", encoding="utf-8") as stream:
        heading, *rows = csv.reader(stream)
    assert heading == ["id", "x", "y", "'=bad"]
    assert [row[0] for row in rows] == [f"'{text}" for text in RISKY] + HARMLESS
    assert [row[1:] for row in rows[:2]] == [["-1.5", "0.25", ""], ["-0.5", "1.25", "-1"]]


def test_harmless_text_is_written_plainly_and_other_files_keep_their_apostrophes(through, folder):
    through(stars(id=["a"]), "csv")
    assert (folder / "stars.csv").read_text() == "id,x,y\na,-1.5,0.25\n"
    for content, expected in (("id,x,y\n'=1,1,2\n", "'=1"), ('"id","x","y"\n"\'a\'",1,2\n', "'a'")):
        (folder / "other.csv").write_text(content)
        assert read_stars(folder / "other.csv")["id"].tolist() == [expected]
    with pytest.raises(InputError, match="null character"):
        through(stars(id=["a\0b"]), "csv")


@pytest.mark.parametrize("kind", FORMATS)
def test_nested_metadata_are_kept_where_the_format_can(through, folder, kind):
    table = stars(id=[1, 2])
    inputs = [f"visit's ω {k}.fits" for k in range(30)]
    table.meta = {"version": "1.0", "inputs": inputs, "settings": {"gain": None, "grid": [2, 3]}}
    back = through(table, kind)
    if kind == "fits":
        header = fits.getheader(folder / "stars.fits", 1)
        assert header["VERSION"] == "1.0"
        assert [json.loads(header[key]) for key in ("INPUTS", "SETTINGS")] == [
            inputs,
            table.meta["settings"],
        ]
    else:
        assert back.meta == ({} if kind == "csv" else table.meta)

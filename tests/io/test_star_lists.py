import gzip

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from epsfastrom.exceptions import EPSFWarning, InputError
from epsfastrom.finding.columns import starting_positions
from epsfastrom.io.star_lists import read_stars, write_stars
from epsfastrom.io.star_lists.rows import format_rows

POSITIONS = [[10.25, 1300.125], [20.5, 4.75]]
CSV = "id,x,y,name\n1,10.25,20.5,Café\n2,1300.125,4.75,b\n"
SEXTRACTOR = """\
#   1 NUMBER          Running object number
#   2 FLUX_APER       Flux vector within fixed circular aperture(s)  [count]
#   4 XWIN_IMAGE      Windowed position estimate along x             [pixel]
#   5 YWIN_IMAGE      Windowed position estimate along y             [pixel]
     1  100.5  200.5    11.2500  21.5000
     2   10.5   20.5  1301.1250   5.7500
"""
HST1PASS = "#\n#....x.... ....y.... ...m... ..q..\n 11.25 21.5 -9.1 0.03\n1301.125 5.75 -7.2 0.2\n"
REGIONS = (
    '# Region file format: DS9 version 4.1\nglobal color=green font="a; b"\nimage\n'
    "circle(11.25,21.5,3) # text={a;b}\n-box(1,1,2,2,0)\nimage; cross point 1301.125 5.75\n"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("lists")


@pytest.fixture(scope="module")
def read(folder):
    def read(content, *args, name="stars.txt", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_stars(folder / name, *args, **options)

    return read


def positions(table):
    """As a fitter will see them."""
    return np.array(starting_positions(table, "stars")[:2])


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        *(CSV.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(CSV.encode(), mtime=0),
        CSV.replace("\n", "\r"),
        CSV.replace("\n", ",,\r\n,,,\r\n\r\n"),
        CSV.upper(),
        CSV.replace("10.25", "\uff11\uff10\uff0e\uff12\uff15"),
        CSV.replace(",", "\t"),
        "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
        "Stars of M4,,\nx and y in pixels\n\n" + CSV + "Total,1310.375,25.25,\n",
        CSV.replace("name\n", "name\n,pix,pix,\n"),
        CSV.replace("Café", '"two\nlines, with a comma"'),
        CSV.replace("\n2,", "\nid,x,y,name\n2,"),
        '"X (px)","Y [pixel]"\n"10,25","20,5"\n"1.300,125","4,75"\n',
        'x,y\n10.25,20.5\n"1,300.125",4.75\n',
        "x;y\n10,250;20,500\n1 300,125;4,750\n",
        "# x and y of two stars\n# X_Centroid  Y_Centroid\n10.25 20.5\n# moved\n1.300125D3 4.75",
        "| x | y |\n|---|---|\n| 10.25 | 20.5 |\n| 1300.125 | 4.75 |\n",
        "x_image,y_image\n11.25,21.5\n1301.125,5.75\n",
        SEXTRACTOR,
        "\ufeff" + SEXTRACTOR.replace("\n", "\r\n"),
        HST1PASS,
        REGIONS,
    ],
)
def test_every_spelling_gives_the_same_positions(read, content):
    assert_array_equal(positions(read(content)), POSITIONS)


def test_other_columns_are_kept(read):
    stars = read("ID;x;y;flux;code;name\n7;1,5;2;3,25;007;Café\n9;;n/a;;010\n")
    assert stars["id"].tolist() == [7, 9]
    assert_array_equal([stars["x"], stars["flux"]], [[1.5, np.nan], [3.25, np.nan]])
    assert (stars["code"].tolist(), stars["name"].tolist()) == (["007", "010"], ["Café", ""])
    assert read(SEXTRACTOR)["id"].tolist() == [1, 2]
    assert len(read("x,y\n")) == 0


@pytest.mark.parametrize("heading", ["x y", "x_init y_init", "XCENTER YCENTER"])
def test_the_origin_can_be_given(read, heading):
    assert_array_equal(positions(read(f"{heading}\n11 21\n", origin=1)), [[10], [20]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n \n", "is empty"),
        ("10.25 20.5\n", "add a heading.*first row is '10.25 20.5'"),
        ("x,y\n1,2\n3,about 4\n", "line 3: y must be a number, not 'about 4'"),
        ("x,y\n#DIV/0!,2\n3,4\n", "line 2: x must be a number"),
        ("x,y\n1,2\n3,\x004\n", "line 3 has a null"),
        ("x,y\ndeg,deg\n3,4\n", "line 2: x must be a number"),
        ("x,y\n10,25,20,5\n", "line 2 has 4 cells.*decimal commas"),
        ("x,y,flux\n1,2,3\n4,5", "line 3 has 2 cells"),
        ("x\ty\n1,024\t512\n", "line 2 has the position '1,024'"),
        ("x;y\n1,5;2.5\n", "comma may mark"),
        ('x,y,name\n1,2,"a\n3,4,b\n', "line 2 opens a quotation"),
        ("x,y,x\n1,2,3\n", "column x twice"),
        ("XCENTER YCENTER\n1 2\n", "counts from 1 in IRAF"),
        ("x,y,chip\n1,2,PC\n3,4,WF2\n", "whole number"),
        (SEXTRACTOR[:-20], "damaged"),
        (HST1PASS[:-6], "line 4 has 3 values"),
        (HST1PASS.replace("x", "u"), "no raw positions"),
        (REGIONS.replace("\nimage\n", "\nfk5\n"), "line 4 is in fk5 coordinates"),
        (REGIONS + "polygon(1,2,3,4,5,6)", "line 7 does not mark"),
        (b"PK\x03\x04", "save the list as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither text nor"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "truncated"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(InputError, match=rf"stars\.txt: .*{message}"):
        read(content)


def test_physical_regions_are_read_with_a_warning(read):
    with pytest.warns(EPSFWarning, match="physical coordinates"):
        assert_array_equal(positions(read(REGIONS.replace("image", "physical"))), POSITIONS)


@given(st.sampled_from([CSV, SEXTRACTOR, HST1PASS, REGIONS]), st.data())
def test_damaged_text_is_read_or_refused(read, content, data):
    at = data.draw(st.integers(0, len(content)))
    damaged = content[:at].encode() + data.draw(st.binary(max_size=3)) + content[at + 2 :].encode()
    try:
        assert len(read(damaged)) <= 3
    except (InputError, EPSFWarning) as error:
        assert str(error).startswith("stars.txt: ")  # noqa: PT017


def test_a_chip_column_selects_rows(read):
    content = "chip,x,y\n1,1,2\n3,5,6\n3,7,8\n"
    assert (read(content, 3)["x"].tolist(), read(content, 3).meta["chip"]) == ([5, 7], 3)
    assert len(read(content, 2)) == 0
    assert "chip" not in read(CSV, 2).meta
    with pytest.raises(InputError, match="chips 1, 3; choose"):
        read(content)


@pytest.mark.parametrize(
    ("header", "chip", "stacked"),
    [
        ("# BOUNDARY INFO   INST=8 Ks=2\n", 2, (11.25, 2069.5)),
        ("#   NAXIS2:  4096\n", 2, (11.25, 2069.5)),
        ("# BOUNDARY INFO   INST=1 Ks=4\n", 2, (811.25, 21.5)),
        ("# BOUNDARY INFO   INST=1 Ks=4\n", 3, (811.25, 821.5)),
        ("# BOUNDARY INFO   INST=1 Ks=4\n", 4, (11.25, 821.5)),
    ],
)
def test_hst1pass_positions_leave_the_stacked_frame(read, header, chip, stacked):
    content = header + "#...x... ...y...\n5.0 6.0\n{} {}\n".format(*stacked)
    assert_array_equal(positions(read(content, chip)), [[10.25], [20.5]])
    assert_array_equal(positions(read(content, 1)), [[4], [5]])
    with pytest.raises(InputError, match="choose one with chip="):
        read(content)


def test_a_bare_hst1pass_catalogue_is_known_by_its_suffix(read):
    content = "-9.1 11.25 21.5\n-7.2 1301.125 5.75\n"
    assert_array_equal(positions(read(content, name="a_flt.mxy")), POSITIONS)
    with pytest.raises(InputError, match="stacked frame"):
        read(content, 2, name="a_flt.mxy")


@pytest.mark.parametrize("letter", "lmno")
def test_real_hst1pass_catalogues(real_data, letter):
    path = real_data / "hst1pass" / f"ie8j01x{letter}q_flt.uvwXYMpq"
    stars, plain = read_stars(path), np.loadtxt(path)
    assert_array_equal(positions(stars), plain[:, 3:5].T - 1)
    assert_array_equal([stars["u"], stars["M"], stars["q"]], plain[:, [0, 5, 7]].T)
    assert stars.meta == {"chip": 1, "frame": "detector"}


def test_the_collated_list_and_an_image_are_no_starting_positions(real_data):
    with pytest.raises(InputError, match="reference frame"):
        read_stars(real_data / "hst1pass" / "MATCHUP_XYMEEE_final")
    with pytest.raises(InputError, match="holds no table"):
        read_stars(real_data / "stdpsf" / "PSFSTD_WFC3IR_F110W.fits")


def test_a_sextractor_ldac_file_has_a_table_for_each_chip(tmp_path):
    hdus = [fits.PrimaryHDU()]
    for shift in (101, 1):
        stars = Table(np.transpose(POSITIONS) + shift, names=["X_IMAGE", "Y_IMAGE"])
        hdus.append(fits.BinTableHDU(Table({"Field": ["SIMPLE"]}), name="LDAC_IMHEAD"))
        hdus.append(fits.BinTableHDU(stars, name="LDAC_OBJECTS"))
        hdus[-1].header["TUNIT1"] = "pixel"
    path = tmp_path / "stars.cat"
    fits.HDUList(hdus).writeto(path)
    assert_array_equal(positions(read_stars(path, 2)), POSITIONS)
    for chip in (None, 3):
        with pytest.raises(InputError, match="chips 1, 2"):
            read_stars(path, chip)
    path.write_bytes(path.read_bytes()[:-2870])
    with pytest.raises(InputError, match="truncated"):
        read_stars(path, 2)


@given(
    arrays(float, st.tuples(st.just(2), st.sampled_from([0, 3, 501])), elements=st.floats()),
    st.sampled_from(["a.ecsv", "a.fits", "a.csv", "a.FIT.gz", "a.csv.gz"]),
)
def test_positions_come_back_exactly(folder, values, name):
    table = QTable({"id": np.arange(values.shape[1]), "x_fit": values[0], "y_fit": values[1]})
    write_stars(table, folder / name, overwrite=True)
    back = read_stars(folder / name)
    assert_array_equal(positions(back), values)
    assert back["id"].tolist() == table["id"].tolist()


def test_bulk_formatting_is_exact_at_the_hardest_values():
    rng = np.random.default_rng(0)
    powers = np.concatenate([10.0 ** np.arange(-105, 105), 2.0 ** np.arange(-60, 60)])
    near_powers = np.outer(powers, 1 + 2.0**-53 * np.arange(-20, 20)).ravel()
    values = np.append(near_powers, rng.normal(size=20_000) * 10 ** rng.uniform(-30, 30, 20_000))
    assert [float(word) for word in format_rows([values], " ").split()] == values.tolist()


@pytest.mark.parametrize("n", [2, 9000])
@pytest.mark.parametrize("suffix", ["ecsv", "fits", "csv"])
def test_astropy_reads_what_is_written(tmp_path, suffix, n):
    rng = np.random.default_rng(0)
    table = QTable(meta={"image": "é.fits", "sky_annulus": [4, 7], "gain": np.nan, "naxis": 9})
    table["x fit"] = rng.random(n)
    table["flux"] = rng.random(n).astype("f4") * u.electron / u.s
    table["flags"], table["used"] = rng.integers(0, 2**16, n, "u2"), rng.random(n) < 0.5
    table["x fit"].info.format = ".2f"
    write_stars(table, tmp_path / f"a.{suffix}")
    options = {"fits": {"unit_parse_strict": "silent"}}.get(suffix, {})
    back = Table.read(tmp_path / f"a.{suffix}", **options)
    assert back.colnames == table.colnames
    assert_array_equal([back["x fit"], back["flags"]], [table["x fit"], table["flags"]])
    assert_array_equal(np.float32(back["flux"]), table["flux"].value)
    assert table["x fit"].info.format == ".2f"
    if suffix != "csv":
        assert u.Unit(str(back["flux"].unit)) == u.electron / u.s
        assert back["used"].tolist() == table["used"].tolist()
    if suffix == "ecsv":
        assert (back.meta["image"], back["flux"].dtype) == ("é.fits", "f4")


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "csv"])
def test_text_masks_and_sky_coordinates_are_written(tmp_path, suffix):
    table = Table({"id": ["é 1", "b"], "x": MaskedColumn([1.0, 2], mask=[0, 1]), "y": [3, 4]})
    table["sky"] = SkyCoord([1, 2], [3, 4], unit="deg")
    write_stars(table, tmp_path / "a.dat", format=suffix)
    back = read_stars(tmp_path / "a.dat")
    assert_array_equal(positions(back), [[1, np.nan], [3, 4]])
    assert back["id"][0] == "é 1"


def test_regions_mark_the_fitted_positions_from_one(tmp_path):
    table = QTable({"id": [4, 5, 6], "x_init": [0] * 3, "y_init": [0] * 3, "flags": [0, 1, 2]})
    table["x_fit"], table["y_fit"] = [0, np.nan, 9.5] * u.pix, [2.25, 1, 3] * u.pix
    write_stars(table, tmp_path / "a.reg")
    assert (tmp_path / "a.reg").read_text().splitlines()[2:] == [
        "image",
        "circle(1.00000,3.25000,3) # tag={4}",
        "circle(10.50000,4.00000,3) # color=red tag={6}",
    ]
    assert_allclose(positions(read_stars(tmp_path / "a.reg")), [[0, 9.5], [2.25, 3]])


def test_a_refused_write_leaves_the_earlier_file(tmp_path):
    path, table = tmp_path / "a.csv", Table({"x": [[1, 2]]})
    path.write_text("earlier")
    with pytest.raises(FileExistsError):
        write_stars(table, path)
    for format, message in ((None, "several values"), ("reg", "no pair"), ("xls", "one of ecsv")):
        with pytest.raises(InputError, match=message):
            write_stars(table, path, overwrite=True, format=format)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]

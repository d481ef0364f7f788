"""SExtractor counts images, and not chips."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from epsfastrom import EPSFWarning, InputError
from epsfastrom.cli.inputs import read_star_list
from epsfastrom.io import read_stars


def write_image(path, names):
    names = names.split()
    hdus = [
        fits.ImageHDU(np.ones((8, 8), "f4"), name=name, ver=names[: k + 1].count(name))
        for k, name in enumerate(names)
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


def write_list(path, numbers):
    """A star for each number, whose 0-based x is that number."""
    rows = [f"{number + 1} 5 {number}" for number in numbers]
    path.write_text("\n".join(["# 1 X_IMAGE", "# 2 Y_IMAGE", "# 3 EXT_NUMBER", *rows]))
    return path


def chosen(stars, image, chip, is_only_chip=False):
    return read_star_list(stars, None, image, chip, is_only_chip=is_only_chip)["x"].tolist()


@pytest.mark.parametrize(
    ("names", "numbers", "expected"),
    [
        ("SCI ERR DQ SCI ERR DQ", [1, 4], [[1], [4]]),
        ("SCI ERR DQ SCI ERR DQ", [1, 2, 3, 4, 5, 6], [[1], [4]]),
        ("SCI ERR DQ SCI ERR DQ", [4], [[], [4]]),
        ("ERR SCI ERR SCI", [1, 2, 3, 4], [[2], [4]]),
        ("SCI SCI SCI SCI", [1, 4], [[1], [], [], [4]]),
    ],
)
def test_the_image_tells_which_numbers_are_chips(tmp_path, names, numbers, expected):
    image, stars = write_image(tmp_path / "a.fits", names), write_list(tmp_path / "a.cat", numbers)
    assert [chosen(stars, image, k + 1) for k in range(len(expected))] == expected


def test_a_table_for_each_image(tmp_path):
    image = write_image(tmp_path / "a.fits", "SCI ERR DQ SCI ERR DQ")
    columns = ("X_IMAGE", "Y_IMAGE", "EXT_NUMBER")
    hdus = [fits.BinTableHDU(Table(rows=[(k + 1.0, 5.0, k)], names=columns)) for k in range(1, 7)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "a.cat")
    assert [chosen(tmp_path / "a.cat", image, chip) for chip in (1, 2)] == [[1], [4]]


def test_lists_that_do_not_match_the_image_are_queried(tmp_path):
    image, path = write_image(tmp_path / "a.fits", "SCI ERR DQ SCI ERR DQ"), tmp_path / "a.cat"
    with pytest.warns(EPSFWarning, match="chip 2 is taken to be EXT_NUMBER 2"):
        assert chosen(write_list(path, [1, 2]), image, 2) == [2]
    with pytest.warns(EPSFWarning, match="EXT_NUMBER is 1 throughout"):
        assert chosen(write_list(path, [1]), image, 2, is_only_chip=True) == [1]
    with pytest.warns(EPSFWarning), pytest.raises(InputError, match="does not say which chip"):
        chosen(path, image, 2)
    with pytest.raises(InputError, match="EXT_NUMBER reaches 7"):
        chosen(write_list(path, [1, 7]), image, 1)


def test_without_the_image_a_gap_in_the_numbers_is_queried(tmp_path):
    path = tmp_path / "a.cat"
    assert read_stars(write_list(path, [1, 2]), 2)["x"].tolist() == [2]
    assert read_stars(write_list(path, [1, 4]), 1)["x"].tolist() == [1]
    for chip in (2, 4):
        with pytest.warns(EPSFWarning, match=f"a.cat: EXT_NUMBER .* chip {chip} is taken"):
            assert read_stars(path, chip)["x"].tolist() == [4]
    with pytest.raises(InputError, match="EXT_NUMBER values 1, 4; choose"):
        read_stars(path)

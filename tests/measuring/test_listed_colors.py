"""Which column of a table gives the colours, and which of its values count."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given
from hypothesis import strategies as st

from epsfastrom.finding.listed_colors import listed_colors

REAL = [0.3, 0.5, 0.6, 0.9, 4.5]


@pytest.mark.parametrize(
    ("columns", "required", "name"),
    [
        ({"color": REAL}, "", "listed"),
        ({"Colour": REAL}, "J-H", "J-H"),
        ({"BP_RP": REAL}, "", "bp_rp"),
        ({"bp_rp": REAL}, "bp_rp", "bp_rp"),
        ({"color": ["red"] * 5, "bp_rp": REAL}, "", "bp_rp"),
        ({"color": [np.nan] * 5, "bp_rp": REAL}, "", "bp_rp"),
        ({"color": [1] * 5, "width": REAL}, "width", "width"),
        ({"bp_rp": REAL}, "J-H", None),
        ({"width": REAL}, "", None),
    ],
)
def test_the_column_suits_the_term(columns, required, name):
    found = listed_colors(Table(columns), required)
    assert (found and found.name) == name
    assert found is None or found.values.tolist() == REAL


@given(st.sampled_from([9.99, -9.99, 99.99, -999, 1e20]), st.integers(1, 4))
def test_placeholders_are_unknown(placeholder, count):
    found = listed_colors(Table({"color": REAL * 3 + [placeholder] * count}))
    np.testing.assert_array_equal(found.values, REAL * 3 + [np.nan] * count)
    assert found.doubts() == [
        f"{count} listed colour(s), such as {placeholder:g}, count as unknown"
    ]


def test_another_unit_and_a_mask_are_no_placeholders():
    kelvins = MaskedColumn([3000, 4500, 5200, 5800, 9000, 0], mask=[0, 0, 0, 0, 0, 1])
    found = listed_colors(Table({"color": kelvins}))
    np.testing.assert_array_equal(found.values, [3000, 4500, 5200, 5800, 9000, np.nan])
    assert not found.doubts()

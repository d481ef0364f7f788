import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable

from epsfastrom.dither import plan_dithers, score_dithers
from epsfastrom.exceptions import EPSFWarning, InputError

WFPC2 = [0.0996, 0.0455]


def gaps(plan, scales):
    """Upper bounds on the largest gaps, by trying a fine grid of phases."""
    steps = 200
    phases = np.mgrid[:steps, :steps].reshape(2, -1, 1) / steps
    arcsec = np.array([plan["dx_arcsec"].to_value(u.arcsec), plan["dy_arcsec"].to_value(u.arcsec)])
    apart = [(phases - arcsec[:, None] / scale + 0.5) % 1 - 0.5 for scale in scales]
    return [np.hypot(*d).min(axis=1).max() + 0.5**0.5 / steps for d in apart]


@pytest.mark.parametrize("settings", [{}, {"lines": 3}, {"max_offset": 5}])
def test_fifteen_pointings_cover_both_cameras_of_wfpc2(settings):
    plan = plan_dithers(15, pixel_scales=WFPC2, **settings)
    assert len(plan) == 15
    assert max(gaps(plan, WFPC2)) <= 0.21
    np.testing.assert_allclose(plan.meta["largest_gap"], gaps(plan, WFPC2), atol=0.004)
    np.testing.assert_allclose(plan["dx"] * WFPC2[0], plan["dx_arcsec"].value)
    assert max(np.ptp(plan["dx"]), np.ptp(plan["dy"])) <= settings.get("max_offset", 10)


def test_lines_are_parallel_and_equally_spaced():
    plan = plan_dithers(6, WFPC2, lines=2)
    assert list(plan["line"]) == [0, 0, 0, 1, 1, 1]
    for name in ("dx", "dy"):
        steps = np.diff(np.reshape(plan[name], (2, 3)), axis=1)
        assert np.ptp(steps) < 1e-12


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 9, 16, 30])
def test_one_camera_does_as_well_as_a_square_grid(n):
    plan = plan_dithers(n)
    assert plan.colnames == ["dx", "dy"]
    assert tuple(plan[0]) == (0, 0)
    assert plan.meta["largest_gap"][0] <= 1.001 * np.sqrt(0.5 / n)


def test_a_camera_with_pixels_half_as_large_is_dithered_too():
    # Whole pixels of the first camera cannot change the phases of the second.
    assert all(score_dithers(plan_dithers(4, [0.1, 0.05]))["dithered"])


def test_units_and_the_order_of_the_cameras_change_nothing_on_the_sky():
    plain = plan_dithers(4, WFPC2, max_offset=4)
    other = plan_dithers(4, [45.5, 99.6] * u.mas / u.pix, max_offset=4 * WFPC2[0] * u.arcsec)
    assert u.allclose(plain["dx_arcsec"], other["dx_arcsec"])
    np.testing.assert_allclose(other["dy"] * WFPC2[1], other["dy_arcsec"].value)


def test_a_plan_is_repeatable_and_survives_a_file(tmp_path):
    plan_dithers(4, WFPC2).write(tmp_path / "plan.ecsv")
    read, again = QTable.read(tmp_path / "plan.ecsv"), plan_dithers(4, WFPC2)
    np.testing.assert_array_equal(read["dx"], again["dx"])
    assert list(score_dithers(read)["largest_gap"]) == again.meta["largest_gap"]


def test_a_plan_that_cannot_be_even_warns():
    with pytest.warns(EPSFWarning, match="unevenly.*max_offset"):
        plan_dithers(15, lines=1, max_offset=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n": 0}, "number of pointings"),
        ({"n": 2.5}, "number of pointings"),
        ({"n": 10**6}, "from 1 to 200"),
        ({"n": 4, "pixel_scales": [0.1, -1]}, "pixel_scales"),
        ({"n": 4, "pixel_scales": []}, "pixel_scales"),
        ({"n": 4, "pixel_scales": "wide"}, "pixel_scales"),
        ({"n": 4, "pixel_scales": 15 * u.um}, "pixel_scales"),
        ({"n": 4, "lines": 3}, "3 equal lines"),
        ({"n": 4, "max_offset": 0.5}, "at least one pixel"),
        ({"n": 4, "max_offset": np.nan}, "max_offset"),
        ({"n": 4, "max_offset": 1 * u.arcsec}, "pixel_scales is needed"),
        ({"n": 4, "max_offset": 1 * u.s}, "pixels or an angle"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        plan_dithers(**settings)


@pytest.mark.parametrize("scales", [None, [0.0996, 0.0455]])
def test_a_plan_for_distortion_keeps_the_phases_even(scales):
    close, wide = (plan_dithers(9, scales, shape=shape) for shape in (None, (800, 1600)))
    assert np.all(np.array(wide.meta["largest_gap"]) < np.add(close.meta["largest_gap"], 0.02))
    assert 800 < np.ptp(wide["dx"]) < 1600
    assert 400 < np.ptp(wide["dy"]) < 800
    assert np.ptp(plan_dithers(9, scales, shape=(800, 800), max_offset=450)["dx"]) <= 450


@pytest.mark.parametrize(
    ("n", "settings", "message"),
    [
        (4, {}, "5 pointings or more"),
        (6, {"lines": 2}, "no lines"),
        (6, {"max_offset": 50}, "about half of the chip"),
        (6, {"shape": 800}, "shape must be"),
    ],
)
def test_plans_that_cannot_show_distortion_are_refused(n, settings, message):
    with pytest.raises(InputError, match=message):
        plan_dithers(n, **{"shape": (800, 800)} | settings)

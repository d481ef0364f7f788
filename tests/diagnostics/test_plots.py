from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

from epsfastrom import EPSFGrid, InputError, StarFlag, diagnostics
from epsfastrom.diagnostics.canvas import binned_mean, new_canvas, region_panels

Figure = pytest.importorskip("matplotlib.figure").Figure


def test_regions_are_drawn_where_they_lie_in_the_field(dithered):
    coefficients = np.zeros((3, 3, 2, 4))
    coefficients[0, 2, 1, 0] = 0.03
    error = replace(dithered.pixel_phase, region_coefficients=coefficients)
    figure = diagnostics.plot_pixel_phase(replace(dithered, pixel_phase=error))
    lower_right = max(figure.axes, key=lambda ax: ax.get_position().x0 - ax.get_position().y0)
    _, (phase, bias) = (
        line.get_data()
        for line in lower_right.lines
        if line.get_lw() == 1.5 and line.get_ls() == "-"
    )
    assert_allclose(bias, 0.03 * np.sin(2 * np.pi * phase), atol=1e-7)


def test_undithered_data_show_the_density_of_phases(undithered):
    axes = diagnostics.plot_pixel_phase(undithered).axes
    assert any("Density" in ax.get_ylabel() for ax in axes)
    assert axes[4].patches[0].get_data().values.mean() == pytest.approx(1)
    assert "no star was" in diagnostics.plot_stability(undithered).axes[-1].texts[0].get_text()


def test_forced_positions_are_no_part_of_the_measured_scatter(dithered):
    rows = dithered.measurements.copy()
    faint = rows["id"] > np.median(rows["id"])
    rows["flags"][faint] |= StarFlag.FORCED
    rows["x_residual"][faint] = rows["y_residual"][faint] = 1e-9
    lines = diagnostics.plot_errors(replace(dithered, measurements=rows)).axes[0].lines
    (scatter,) = (line for line in lines if line.get_label() == "measured scatter")
    assert scatter.get_ydata().min() > np.nanmin(rows["x_err"]) / 2


def test_before_and_after_in_the_callers_subfigure(dithered):
    left, right = Figure(figsize=(12, 4)).subfigures(1, 2)
    assert diagnostics.plot_before_after(dithered, figure=right) is right
    assert not left.axes
    before, after = (max(np.ptp(line.get_ydata()) / 2 for line in ax.lines) for ax in right.axes)
    assert before == pytest.approx(dithered.history["pixel_phase_error"][0], rel=0.2)
    assert after < before / 10


def test_fiducials_of_a_rectangular_grid_are_not_swapped():
    y, x = np.mgrid[-10:11, -10:11] / 4
    widths = np.array([[1.0, 1.1, 1.2], [1.3, 1.4, 1.5]])[..., None, None]
    tables = np.exp(-(x**2 + y**2) / widths) / (np.pi * widths)
    epsf = EPSFGrid(tables, x_fiducials=[0, 50, 100], y_fiducials=[0, 80])
    contours, along_x, _ = diagnostics.plot_epsf(epsf).axes
    labels = {tuple(np.round(text.get_position())): text.get_text() for text in contours.texts}
    assert labels[2, 0] == f"{1 / (1.2 * np.pi):.1%}"
    peaks = [line.get_ydata().max() for line in along_x.lines]
    assert_allclose(peaks, tables[1, :, 10, 10], rtol=1e-6)


def test_dithers_of_a_result_are_the_simulated_ones(field, dithered):
    drawn = diagnostics.plot_dithers(dithered).axes[0].lines[0].get_xydata()
    true = [np.mean(np.subtract(field.positions(k), field.positions(0)), axis=1) for k in range(4)]
    assert_allclose(drawn, true, atol=0.02)


def test_phases_of_each_camera():
    pattern = Table({"dx": [0, 1.1], "dy": [0, 0.2]}, meta={"pixel_scales": [0.1, 0.05]})
    for scales in (None, [100, 50] * u.mas):
        _, first, second = diagnostics.plot_dithers(pattern, scales).axes
        assert_allclose(first.lines[0].get_xydata()[1], [0.1, 0.2])
        assert_allclose(second.lines[0].get_xydata()[1], [0.2, 0.4])


@pytest.mark.parametrize(
    ("columns", "scales", "message"),
    [
        ({"x": [0]}, None, "columns dx and dy"),
        ({"dx": [np.nan], "dy": [0]}, None, "finite"),
        ({"dx": [0], "dy": [0]}, [0.1, 0], "pixel_scales"),
        ({"dx": [0], "dy": [0]}, 1 * u.m, "pixel_scales"),
    ],
)
def test_bad_dither_input_is_named(columns, scales, message):
    with pytest.raises(InputError, match=message):
        diagnostics.plot_dithers(Table(columns), scales)


@pytest.mark.parametrize("limits", [(-0.101, 0.101), (-0.052, 0.052), (-0.03, 0.03), (0, 2.9)])
def test_tick_labels_of_stacked_panels_stay_apart(limits):
    ticks = region_panels(new_canvas(None, (9, 6)), "bias", limits)[0].get_yticks()
    places = (ticks - limits[0]) / np.ptp(limits)
    assert len(ticks) >= 2
    assert 0.05 < places.min() < places.max() < 0.95


def test_binned_means_match_plain_numpy():
    values = np.array([1.0, 2, 4, -1, -3, 2])
    mean, error = binned_mean(np.array([0.1, 0.2, 0.3, 1.1, 1.2, 2.5]), values, np.arange(4.0))
    assert_allclose(mean, [7 / 3, -2, np.nan])
    assert_allclose(error, [values[:3].std(ddof=1) / np.sqrt(3), 1, np.nan])

import re

import numpy as np
import pytest

from epsfastrom.exceptions import InputError
from epsfastrom.motions import plot_displacement_phase, plot_vector_points, proper_motions

figures = pytest.importorskip("matplotlib.figure")


@pytest.fixture(scope="module")
def measured(make_cluster):
    cluster = make_cluster(2000)
    results = [cluster.observe(2020, wcs=True), cluster.observe(2022, 60, bias=0.02)]
    return proper_motions(results), results


def test_the_diagram_shows_every_star_in_sky_units(measured):
    motions, _ = measured
    figure = figures.Figure()
    assert plot_vector_points(motions, figure=figure) is figure
    others, members = figure.axes[0].lines[2:4]
    assert np.array_equal(members.get_ydata(), motions["pm_dec"][motions["reference"]].value)
    assert len(others.get_xdata()) == np.count_nonzero(~motions["reference"])
    assert "mas/yr" in figure.axes[0].get_xlabel()


def test_a_bias_shows_in_its_own_epoch_and_axis(measured):
    titles = [ax.get_title() for ax in plot_displacement_phase(*measured).axes]
    amplitudes = [float(re.search(r"amplitude (\S+)", title)[1]) for title in titles]
    assert amplitudes == pytest.approx([0, 0, 0.02, 0], abs=0.003)


def test_wrong_tables_are_refused(measured):
    motions, results = measured
    with pytest.raises(InputError, match="no column 'pm_x'"):
        plot_vector_points(results[0].catalog)
    with pytest.raises(InputError, match="has no rows"):
        plot_vector_points(motions[:0])
    with pytest.raises(InputError, match="from 2 results, but 1 were given"):
        plot_displacement_phase(motions, results[:1])

"""Proper motions must not depend on a star's colour or on its brightness."""

import numpy as np
import pytest

from epsfastrom import InputError, proper_motions


def epochs(cluster, shift, color=None):
    """Two results, of which the second has its stars moved in y."""
    results = [cluster.observe(2020), cluster.observe(2021, 30)]
    later = results[1].catalog
    later["y"] += shift[later["id"]]
    if color is not None:
        later["color"] = color[later["id"]]
    return results


def trend(motions, trait):
    members = motions[motions["reference"]]
    return np.hypot(*(np.polyfit(trait[members["id"]], members[n], 1)[0] for n in ("pm_x", "pm_y")))


def test_refraction_leaves_no_trend_with_color(make_cluster):
    cluster = make_cluster(1500)
    color = cluster.rng.normal(1, 0.5, 1500)
    results = epochs(cluster, 0.05 * color, color)
    motions = proper_motions(results)
    assert motions.meta["trends"] == ["color"]
    assert trend(motions, color) < 0.001
    assert motions.meta["disp"] == pytest.approx(0.01, rel=0.1)
    assert np.std(cluster.pulls(motions)) == pytest.approx(1, abs=0.1)
    kept = proper_motions(results, detrend=False)
    assert trend(kept, color) == pytest.approx(0.05, rel=0.2)
    assert kept.meta["trends"] == []


@pytest.mark.parametrize("seed", range(2))
def test_a_trend_far_larger_than_the_errors_is_removed_at_every_color(make_cluster, seed):
    # The first clump of motions then holds only a narrow range of colours.
    cluster = make_cluster(1000, dispersion=0, field=0, seed=seed)
    cluster.flux *= 30
    color = cluster.rng.uniform(-1, 1, 1000)
    motions = proper_motions(epochs(cluster, 0.05 * color, color))
    assert np.mean(motions["reference"]) > 0.95
    own = color[motions["id"]]
    for pulls in cluster.pulls(motions):
        for stars in (own < -0.6, own > 0.6):
            assert abs(np.mean(pulls[stars])) < 4 / np.sqrt(np.count_nonzero(stars))


@pytest.mark.parametrize("first", ["red", 99.99, np.nan])
def test_odd_colors_leave_the_trend_to_the_good_ones(make_cluster, first):
    cluster = make_cluster(1500)
    color = cluster.rng.normal(1, 0.5, 1500)
    results = epochs(cluster, 0.05 * color, np.where(np.arange(1500) % 50, color, -999))
    results[0].catalog["color"] = first
    if first != "red":
        results[0].catalog["color"][:10] = color[results[0].catalog["id"][:10]]
    assert trend(proper_motions(results), color) < 0.003


def test_a_star_of_unknown_color_has_the_trend_in_its_error(make_cluster):
    cluster = make_cluster(1500)
    color = cluster.rng.normal(1, 0.5, 1500)
    known = np.arange(1500) % 5 > 0
    motions = proper_motions(epochs(cluster, 0.05 * color, np.where(known, color, np.nan)))
    pulls = cluster.pulls(motions)[:, ~known[motions["id"]]]
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


def test_lost_charge_leaves_no_trend_with_brightness(make_cluster):
    cluster = make_cluster(1500)
    faintness = np.sqrt(300 / cluster.flux)
    motions = proper_motions(epochs(cluster, 0.1 * faintness * cluster.points.imag / 800))
    assert motions.meta["trends"] == ["brightness"]
    assert trend(motions, faintness) < 0.004


@pytest.mark.parametrize("seed", range(3))
def test_no_trend_is_invented(make_cluster, seed):
    cluster = make_cluster(800, seed=seed)
    results = epochs(cluster, np.zeros(800), cluster.rng.normal(size=800))
    motions = proper_motions(results)
    assert motions.meta["trends"] == []
    assert np.array_equal(motions["pm_x"], proper_motions(results, detrend=False)["pm_x"])


def test_detrend_is_a_switch(make_cluster):
    with pytest.raises(InputError, match="detrend must be True or False"):
        proper_motions(epochs(make_cluster(100), np.zeros(100)), detrend="color")

"""Pixels that do not fit in memory are read once, and wait on the disk."""

import shutil
import warnings
from collections import Counter

import numpy as np
import pytest

from epsfastrom import EPSFWarning, measure_exposures
from epsfastrom._utils import shelf
from epsfastrom.datasets import simulate_scene
from epsfastrom.fitting import images


@pytest.fixture(scope="module")
def measure(tmp_path_factory):
    sim = simulate_scene("nebula", size=100)
    epsf, paths = sim.true_epsf(), sim.write(tmp_path_factory.mktemp("nebula"))[:3]

    def measure(**settings):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EPSFWarning)
            result = measure_exposures(epsf, paths, **settings)
        return result.measurements, {str(each.message) for each in caught}

    return measure


@pytest.fixture(scope="module")
def in_memory(measure):
    return measure()


@pytest.fixture
def reads(monkeypatch):
    counts, load = Counter(), images.load_image

    def counted(source, *args, **kwargs):
        counts[str(source)] += 1
        return load(source, *args, **kwargs)

    monkeypatch.setattr(shelf, "MEMORY", 0)
    monkeypatch.setattr(images, "load_image", counted)
    return counts


def assert_same(table, expected):
    for name, column in expected.columns.items():
        np.testing.assert_array_equal(table[name], column)


def test_each_file_is_read_once_and_the_result_is_the_same(measure, in_memory, reads):
    table, messages = measure()
    assert_same(table, in_memory[0])
    assert messages == in_memory[1]
    assert list(reads.values()) == [1, 1, 1]


def test_a_checkpoint_holds_the_nebula_and_not_the_pixels(measure, in_memory, reads, tmp_path):
    for _ in range(2):
        assert_same(measure(checkpoint=tmp_path)[0], in_memory[0])


def test_a_full_disk_costs_only_time_and_is_named(measure, in_memory, reads, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    table, messages = measure()
    assert_same(table, in_memory[0])
    (message,) = messages - in_memory[1]
    assert "TMPDIR" in message
    assert max(reads.values()) > 1


def test_arrays_come_back_as_they_were_and_cannot_be_changed_for_others(monkeypatch):
    monkeypatch.setattr(shelf, "MEMORY", 0)
    rng = np.random.default_rng(0)
    kinds = np.float32, np.uint8, np.float64, np.float32
    arrays = [rng.uniform(0, 255, (37, 501)).astype(kind) for kind in kinds]
    arrays[-1] = arrays[-1].T
    kept = shelf.Shelf(enumerate(arrays))
    kept[1][:] = 0
    for key, array in enumerate(arrays):
        np.testing.assert_array_equal(kept[key], array, strict=True)
        assert (kept[key] is array) == (key == 0)

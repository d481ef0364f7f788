"""A build shows its progress, and goes on after an interruption."""

import re
import shutil
import warnings

import numpy as np
import pytest

from epsfastrom import EPSFWarning, InputError, IterativeEPSFBuilder
from epsfastrom._utils.snapshots import Codec
from epsfastrom.building import loop
from epsfastrom.datasets import simulate_exposures


@pytest.fixture(scope="module")
def sim():
    return simulate_exposures(n_stars=120, n_faint=250, shape=(120, 120), dithers="2x2")


def run(images, **settings):
    settings = {"gain": 7, "read_noise": 5, "radius": 2.5, "per_exposure": True} | settings
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EPSFWarning)
        builder = IterativeEPSFBuilder(**{"n_threads": 1} | settings)
        return builder.build_mosaic(images) if isinstance(images[0], list) else builder(images)


def assert_same(result, expected):
    assert str(result) == str(expected)
    np.testing.assert_allclose(result.epsf.data, expected.epsf.data, atol=1e-9)
    for name in ("x_fit", "y_fit", "flux_fit", "x_err", "flags"):
        np.testing.assert_allclose(result.measurements[name], expected.measurements[name], 1e-7)


def interrupted(monkeypatch, stops, *args, **settings):
    """Repeat a build that is stopped once in each of these pieces; also give all that it did."""
    done, stops = [], list(stops)

    def announce(name):
        if name in stops:
            stops.remove(name)
            raise KeyboardInterrupt
        done.append(name)

    monkeypatch.setattr(loop, "announce", announce)
    for _ in range(len(stops)):
        with pytest.raises(KeyboardInterrupt):
            run(*args, **settings)
    return run(*args, **settings), done


@pytest.mark.slow
def test_an_interrupted_build_loses_one_stage(sim, tmp_path, monkeypatch, capsys):
    expected = run(sim.images, progress_bar=True)
    lines = capsys.readouterr().err.splitlines()
    assert all(re.fullmatch(r"epsfastrom: \d+ s: [\w ,:]+", line) for line in lines)
    assert any("searching the residuals" in line for line in lines)

    stops = "iteration 3", "fitting the halos and the sky", "the final measurement"
    result, done = interrupted(monkeypatch, stops, sim.images, checkpoint=tmp_path / "saved")
    assert_same(result, expected)
    iterations = [name for name in done if name.startswith("iteration")]
    assert iterations == [f"iteration {n}" for n in expected.history["iteration"][1:]]
    assert len(list((tmp_path / "saved").iterdir())) == 1


@pytest.mark.slow
def test_a_mosaic_with_a_prior_goes_on_too(tmp_path, monkeypatch):
    dithers = [(0, 0), (30.5, 1.3), (-28.7, 2.6)]
    sim = simulate_exposures(n_stars=120, n_faint=0, shape=(100, 210), dithers=dithers)
    images = [[image[:, :100], image[:, 110:]] for image in sim.images]
    settings = {"prior": sim.true_epsf(radius=5), "maxiters": 2, "search": False}
    expected = run(images, **settings)
    result, _ = interrupted(
        monkeypatch, ["testing the ePSF"], images, checkpoint=tmp_path, **settings
    )
    assert_same(result, expected)


def test_a_checkpoint_serves_only_its_own_build(sim, tmp_path):
    settings = {
        "maxiters": 1,
        "search": False,
        "per_exposure": False,
        "checkpoint": tmp_path / "saved",
    }
    images = sim.images[:2]
    run(images, **settings)
    (path,) = settings["checkpoint"].iterdir()
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=f"{path.name} is a damaged checkpoint"):
        run(images, **settings, n_threads=2)

    changed = np.array(images)
    changed[1, 0, 0] += 1
    run(changed, **settings)
    run(images, **settings, aperture=1.6)
    assert len(list(settings["checkpoint"].iterdir())) == 3

    shutil.copy(path, tmp_path / "file")
    for checkpoint in (tmp_path / "file", True):
        with pytest.raises(InputError, match="checkpoint must be"):
            run(sim.images, checkpoint=checkpoint)


def test_a_snapshot_holds_only_the_packages_classes():
    with pytest.raises(TypeError, match="cannot hold"):
        Codec([], {}).encode([print])
    with pytest.raises(ValueError, match="no class of this package"):
        Codec([], {}).decode([["pathlib:Path", []]], [])

"""The releases' files open whole, with the values that each release read from them."""

import functools
import json
from pathlib import Path

import pytest


def recorded(part):
    """For each file, what each release noted of it."""
    found = {}
    for path in sorted(Path(__file__).parent.glob(f"*/{part}.json")):
        for name, content in json.loads(path.read_text()).items():
            found.setdefault(name, {})[path.parent.name] = content
    return found


FILES = recorded("files")
MODELS = recorded("models")


def assert_kept(old, new, where):
    """Dicts may have gained keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, where
            assert_kept(value, new[key], f"{where}/{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for index, pair in enumerate(zip(old, new, strict=True)):
            assert_kept(*pair, f"{where}/{index}")
    elif isinstance(old, float):
        # Rounding in sums, and in the iteration that inverts a transformation.
        assert new == pytest.approx(old, rel=1e-10, abs=1e-8), where
    else:
        assert (new, type(new)) == (old, type(old)), where


def assert_as_recorded(name, content):
    for release, old in FILES[name].items():
        assert_kept(old, content, f"as {release} read {name}")


@pytest.fixture(scope="module")
def read(samples):
    """Each file is read only once."""
    return functools.cache(lambda name: samples.read(samples.DATA / name))


@pytest.mark.parametrize("name", FILES)
def test_file(samples, read, name):
    assert_as_recorded(name, samples.plain(read(name)))


@pytest.mark.parametrize("name", MODELS)
def test_model_images(samples, read, name):
    images = samples.model_images(read(name))
    for drawn in MODELS[name].values():
        for k, (old, new) in enumerate(zip(drawn, images, strict=True)):
            # The kernels may round in single precision.
            assert new == old | {"values": pytest.approx(old["values"], rel=1e-5, abs=1e-4)}, k


@pytest.mark.parametrize("name", [name for name in FILES if "result" in name])
def test_an_old_result_gives_a_verdict_and_can_be_saved_again(samples, read, name, tmp_path):
    result = read(name)
    assert "pixel-phase" in str(result).lower()
    result.write(tmp_path / "result.fits")
    assert_as_recorded(name, samples.plain(samples.read(tmp_path / "result.fits")))

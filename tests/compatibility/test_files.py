"""The files that the release wrote open whole, with the values that the release read from them."""

import json
from pathlib import Path

import pytest

FILES = json.loads((Path(__file__).with_name("0.1.0") / "files.json").read_text())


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


@pytest.mark.parametrize("name", FILES)
def test_file(samples, name):
    assert_kept(FILES[name], samples.plain(samples.read(samples.DATA / name)), name)


@pytest.mark.parametrize("name", [name for name in FILES if "result" in name])
def test_an_old_result_gives_a_verdict_and_can_be_saved_again(samples, name, tmp_path):
    result = samples.read(samples.DATA / name)
    assert "pixel-phase" in str(result).lower()
    result.write(tmp_path / "result.fits")
    assert_kept(FILES[name], samples.plain(samples.read(tmp_path / "result.fits")), name)

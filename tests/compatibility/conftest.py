"""What a release promised is kept in the folder of its number. Never edit it: mend the package."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest


def _script(name):
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name(name))))


@pytest.fixture(scope="session")
def interface():
    return _script("interface.py")


@pytest.fixture(scope="session")
def samples():
    return _script("samples.py")

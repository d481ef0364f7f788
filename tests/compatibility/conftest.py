"""What release 0.1.0 promised is kept in ``0.1.0/``. Never edit that: mend the package instead."""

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

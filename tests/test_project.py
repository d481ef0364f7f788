"""The project's own files agree with each other and with the package."""

import configparser
import importlib
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import epsfastrom

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PUBLIC = ["", ".io", ".datasets", ".diagnostics", ".motions"]


def test_the_lowest_versions_declared_are_those_that_tox_tests():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    for_users = re.search(r"\[(.*)\]", extras["all"][0])[1].split(",")
    assert set(for_users) == set(extras) - {"all", "test", "docs"}
    tox = configparser.ConfigParser()
    tox.read(ROOT / "tox.ini")
    for requirement in project["dependencies"] + [r for name in for_users for r in extras[name]]:
        pin = re.escape(requirement.replace(">=", "=="))
        assert re.search(rf"oldestdeps: {pin}(\.0)*$", tox["testenv"]["deps"], re.MULTILINE)


def test_the_citation_and_the_changelog_have_the_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    patterns = {"CITATION.cff": "^version: (.+)", "docs/changelog.rst": r"^(\d.+)\n-"}
    for name, pattern in patterns.items():
        text = (ROOT / name).read_text(encoding="utf-8")
        assert re.search(pattern, text, re.MULTILINE)[1] == project["version"]


def test_the_readme_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", README, re.DOTALL)[1], names)
    assert names["result"].converged
    assert len(names["stars"]) > 400


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    links = set(re.findall(r"\]\((?!https:)([^)#]+)", README))
    assert [link for link in links if not (ROOT / link).exists()] == []
    pages = {f"docs/{page.name}" for page in (ROOT / "docs").glob("*.rst")}
    assert pages - links == {"docs/index.rst", "docs/contributing.rst"}


@pytest.mark.parametrize("suffix", PUBLIC)
def test_every_public_name_has_an_example(suffix):
    module = importlib.import_module(f"epsfastrom{suffix}")
    assert [name for name in module.__all__ if ">>>" not in getattr(module, name).__doc__] == []


def test_an_unbuilt_checkout_says_how_to_build_it(tmp_path):
    package = Path(epsfastrom.__file__).parent
    unbuilt = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(package, tmp_path / "epsfastrom", ignore=unbuilt)
    # An editable install would supply the compiled modules through its own finder.
    code = (
        "import sys\n"
        "sys.meta_path[:] = [f for f in sys.meta_path if 'editable' not in f.__module__]\n"
        "import epsfastrom"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "pip install -e ." in run.stderr.splitlines()[-1]


def test_no_two_classes_share_a_name():
    sources = (ROOT / "epsfastrom").rglob("*.py")
    names = Counter(
        name
        for path in sources
        for name in re.findall(r"^class _*(\w+)", path.read_text(encoding="utf-8"), re.MULTILINE)
    )
    assert names["StarFitter"] == 1
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", ["irac", "m2", "omega_cen"])
def test_the_tutorials_on_real_data_run(page, real_data, tmp_path, monkeypatch):
    """The bulge's tutorial is left to the benchmark, since it takes five minutes."""
    pytest.importorskip("matplotlib")
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    script = ROOT / "benchmarks" / "tutorials.py"
    options = ["--page", page, "--data", real_data, "--pictures", tmp_path]
    subprocess.run([sys.executable, script, *options], check=True)
    made = {path.name for path in tmp_path.iterdir()}
    assert made == {path.name for path in (ROOT / "docs").glob(f"{page}*.png")}

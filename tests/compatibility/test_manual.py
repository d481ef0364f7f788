"""The examples of the release's manual, docstrings and README still run and print the same.

Examples that today's manual still holds unchanged are left to its own doctests and its build.
"""

import doctest
import json
import re
import shlex
import shutil
import sys
import textwrap
import warnings
from contextlib import nullcontext
from pathlib import Path

import pytest

from epsfastrom import EPSFWarning, cli
from epsfastrom.datasets import simulate_exposures

RELEASE, ROOT = Path(__file__).with_name("0.1.0"), Path(__file__).parents[2]
PAGES = {p.stem: p.read_text(encoding="utf-8") for p in sorted((RELEASE / "manual").iterdir())}
DOCSTRINGS = json.loads((RELEASE / "docstrings.json").read_text())
# The outputs that are measured figures, which a better method may change.
FIGURES = ("0.17 0.19\n", "0.01 px/yr\n")
# These need a cluster, or are the subject of the demo's own tests.
PARSED_ONLY = ("--scheduler", "demo")


def examples(text):
    """The ``>>>`` examples, the scripts of plots, and a README's Python, as doctest holds them."""
    found = doctest.DocTestParser().get_examples(text)
    plots = re.findall(r"^\.\. plot::\n(?: .*\n)*\n((?: .*\n|\n)+)", text, re.MULTILINE)
    scripts = [textwrap.dedent(plot) for plot in plots if ">>>" not in plot]
    scripts += re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    return [(example.source, example.want) for example in found] + [(s, None) for s in scripts]


def without_additions(found, want):
    """Column names less the new ones at their end, or a dict less its new keys."""
    if isinstance(found, dict):
        return {key: value for key, value in found.items() if repr(key) in want}
    return found[: max((k + 1 for k, name in enumerate(found) if repr(name) in want), default=0)]


def lenient(source, want):
    """An example that prints names is not shown those that were added since."""
    listing = r"[\w.]+\.colnames|^.+\.(?:meta|settings)$"
    return re.sub(listing, lambda match: f"_old({match[0]}, {want!r})", source) if want else source


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")

    def run(text, today):
        old, names = examples(text), {"_old": without_additions}
        if examples(today)[: len(old)] == old:
            pytest.skip("today's manual has the same examples")
        if any("plot" in source for source, _ in old):
            pytest.importorskip("matplotlib")
        checked = [
            doctest.Example(lenient(source, want), "...\n" if want in FIGURES else want)
            for source, want in old
            if want is not None
        ]
        report = []
        runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
        runner.run(doctest.DocTest(checked, names, "0.1.0", None, 0, None), out=report.append)
        assert not report, "".join(report)
        # Some plots show a wrong ePSF on purpose.
        with warnings.catch_warnings(action="ignore", category=EPSFWarning):
            for source, want in old:
                if want is None:
                    exec(source, names)

    yield run
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def test_a_changed_output_is_noticed(run):
    run(">>> 1 + 1\n2\n", "")
    with pytest.raises(AssertionError, match="Expected"):
        run(">>> 1 + 1\n3\n", ">>> 1 + 1\n2\n")


@pytest.mark.parametrize(
    ("made", "shown", "is_compatible"),
    [
        ("abc", "t.colnames\n['a', 'b']", True),
        ("abcd", "t.colnames[-2:]\n['b', 'c']", True),
        ("acb", "t.colnames\n['a', 'b']", False),
        ("ba", "t.colnames\n['a', 'b']", False),
        ("ac", "t.colnames\n['a', 'b']", False),
        ("ca", "t.meta\n{'a': 1}", True),
        ("a", "t.meta\n{'a': 2}", False),
        ("c", "t.meta\n{'a': 1}", False),
    ],
)
def test_only_added_keys_and_appended_columns_pass(run, made, shown, is_compatible):
    table = f"Table(names=list({made!r}), meta=dict.fromkeys({made!r}, 1))"
    with nullcontext() if is_compatible else pytest.raises(AssertionError, match="Expected"):
        run(f">>> from astropy.table import Table\n>>> t = {table}\n>>> {shown}\n", "")


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if examples(text)])
@pytest.mark.slow
def test_page(run, page):
    today = ROOT / page if page == "README.md" else ROOT / "docs" / page
    run(PAGES[page], today.read_text(encoding="utf-8") if today.exists() else "")


@pytest.mark.parametrize("path", DOCSTRINGS)
def test_docstring(run, interface, path):
    run(DOCSTRINGS[path], interface.docstring(path))


@pytest.mark.slow
def test_command_lines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sim = simulate_exposures(n_stars=50, n_faint=0, shape=(140, 140), dithers="2x2")
    for path in sim.write("visit"):
        path.rename(path.with_stem(f"{path.stem}_flt"))
    shutil.copytree("visit", "more")
    sim.true_epsf(grid_shape=(1, 1)).write("STDPSF_WFC3UV_F814W.fits", format="stdpsf")
    lines = re.findall(
        r"^ *epsfastrom ((?:demo|build|fit|dither)\b.*)", "".join(PAGES.values()), re.M
    )
    commands = {tuple(shlex.split(line, comments=True)) for line in lines if "DIR" not in line}
    assert len(commands) == 7
    for words in sorted(commands):
        cli.make_parser().parse_args(words)
        assert set(words) & set(PARSED_ONLY) or cli.main(words) == 0, words
    built = "epsf.fits catalog.ecsv measurements.ecsv result.fits report.html"
    expected = [f"built/{name}" for name in built.split()] + ["plan.ecsv"]
    expected += [f"{out}/sim_00_flt_stars.ecsv" for out in ("fitted", "fitted_with_library")]
    assert [name for name in expected if not Path(name).is_file()] == []

"""The examples of each release's manual, docstrings and README still run and print the same.

Examples that today's manual still holds unchanged are left to its own doctests and its build, and
those that several releases share are run once.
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

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
PAGES = {
    (path.parents[1].name, path.stem): path.read_text(encoding="utf-8")
    for path in sorted(HERE.glob("*/manual/*.txt"))
}
DOCSTRINGS = {
    (path.parent.name, name): text
    for path in sorted(HERE.glob("*/docstrings.json"))
    for name, text in json.loads(path.read_text()).items()
}
# The outputs that are measured figures, which a better method may change, have this mark or are
# listed below it.
MARK = "  # doctest: +FLOAT_CMP"
FIGURES = (
    "0.17 0.19\n",
    "0.01 px/yr\n",
    "0.001 px\n",
    "0.18 0.18\n",
    "[0.0, -98.0, 17.0, 142.0, -264.0, 254.0]\n",
)
# These need a cluster or real files, or are the subject of the demo's own tests.
PARSED_ONLY = ("--scheduler", "demo", "u40x010hm_c0f.fits", "bulge/*.fits")


def examples(text):
    """The ``>>>`` examples, the scripts of plots, and a README's Python, as doctest holds them.

    A measured figure may have any value.
    """
    text = re.sub(r"^\.\. doctest-skip::\n(?: .*\n|\n)+", "", text, flags=re.MULTILINE)
    doctest.register_optionflag("FLOAT_CMP")
    found = [
        (e.source.replace(MARK, ""), "...\n" if MARK in e.source or e.want in FIGURES else e.want)
        for e in doctest.DocTestParser().get_examples(text)
    ]
    plots = re.findall(r"^\.\. plot::\n(?: .*\n)*\n((?: .*\n|\n)+)", text, re.MULTILINE)
    scripts = [textwrap.dedent(plot) for plot in plots if ">>>" not in plot]
    scripts += re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    return found + [(script, None) for script in scripts]


def distinct(texts):
    """The release and name of each text with examples, unless a later release's begins with all."""
    kept = {}
    for (release, name), text in reversed(texts.items()):
        old = examples(text)
        if old and not any(new[: len(old)] == old for (_, n), new in kept.items() if n == name):
            kept[release, name] = old
    return sorted(kept)


def without_additions(found, want):
    """Column names less the new ones at their end, or a dict less its new keys."""
    if isinstance(found, dict):
        return {key: value for key, value in found.items() if repr(key) in want}
    return found[: max((k + 1 for k, name in enumerate(found) if repr(name) in want), default=0)]


def lenient(source, want):
    """An example that prints names is not shown those that were added since."""
    # Without the columns that follow it, a slice that counts from the end reaches the end.
    source = re.sub(
        r"(?<=colnames)\[-(\d+):-(\d+)\]", lambda m: f"[{int(m[2]) - int(m[1])}:]", source
    )
    listing = r"^[\w.]+\(.*\)\.colnames|[\w.]+\.colnames|^.+\.(?:meta|settings)$"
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
            doctest.Example(lenient(source, want), want) for source, want in old if want is not None
        ]
        report = []
        runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
        runner.run(doctest.DocTest(checked, names, "release", None, 0, None), out=report.append)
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


def test_a_marked_figure_may_change(run):
    run(f">>> 1 + 1{MARK}\n3\n", "")


def test_examples_that_releases_share_run_once():
    one = ">>> 1\n1\n"
    two = ">>> 2\n2\n"
    texts = {("1", "a"): one, ("1", "b"): one, ("2", "a"): one + two, ("2", "b"): two}
    assert distinct(texts) == [("1", "b"), ("2", "a"), ("2", "b")]


@pytest.mark.parametrize(
    ("made", "shown", "is_compatible"),
    [
        ("abc", "t.colnames\n['a', 'b']", True),
        ("abcd", "t.colnames[-2:]\n['b', 'c']", True),
        ("abcde", "t.copy().colnames[-3:-1]\n['b', 'c']", True),
        ("acbde", "t.copy().colnames[-3:-1]\n['b', 'c']", False),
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


@pytest.mark.parametrize(("release", "page"), distinct(PAGES))
@pytest.mark.slow
def test_page(run, release, page):
    today = ROOT / page if page == "README.md" else ROOT / "docs" / page
    run(PAGES[release, page], today.read_text(encoding="utf-8") if today.exists() else "")


@pytest.mark.parametrize(("release", "path"), distinct(DOCSTRINGS))
def test_docstring(run, interface, release, path):
    run(DOCSTRINGS[release, path], interface.docstring(path))


@pytest.mark.slow
def test_command_lines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sim = simulate_exposures(n_stars=50, n_faint=0, shape=(140, 140), dithers="2x2")
    for path in sim.write("visit"):
        path.rename(path.with_stem(f"{path.stem}_flt"))
    shutil.copytree("visit", "more")
    sim.true_epsf(grid_shape=(1, 1)).write("STDPSF_WFC3UV_F814W.fits", format="stdpsf")
    text = "".join(PAGES.values()).replace("\\\n", "")
    lines = re.findall(r"^ *epsfastrom ((?:demo|build|completeness|fit|dither)\b.*)", text, re.M)
    commands = {tuple(shlex.split(line, comments=True)) for line in lines if "DIR" not in line}
    assert len(commands) == 12
    for words in sorted(commands):
        cli.make_parser().parse_args(words)
        # A line to which another only adds options is run as that one.
        is_extended = any(other[: len(words)] == words for other in commands - {words})
        if not is_extended and not set(words) & set(PARSED_ONLY):
            quicker = ("--n-stars", "20") if words[0] == "completeness" else ()
            assert cli.main(words + quicker) == 0, words
    built = "epsf.fits catalog.ecsv measurements.ecsv result.fits report.html"
    built += " sim_00_flt_model.fits sim_00_flt_residual.fits"
    built += " artificial_stars.ecsv completeness.ecsv completeness_by_place.ecsv"
    expected = [f"built/{name}" for name in built.split()] + ["plan.ecsv"]
    expected += [f"{out}/sim_00_flt_stars.ecsv" for out in ("fitted", "fitted_with_library")]
    assert [name for name in expected if not Path(name).is_file()] == []

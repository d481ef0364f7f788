import re
from pathlib import Path

import pytest

from epsfastrom.cli import demo


def errors_against_truth(out):
    return [float(re.search(rf"{when} \(.* (\S+)\n", out)[1]) for when in ("before", "after")]


@pytest.mark.slow
def test_the_demo_removes_the_error_and_draws_it(command):
    pytest.importorskip("matplotlib")
    run = command("demo")
    assert (run.status, run.err) == (0, [])
    before, after = errors_against_truth(run.out)
    assert before > 0.03
    assert after < 0.002
    for name in ("before_after", "cluster"):
        assert Path(f"epsfastrom-demo/demo_{name}.png").read_bytes().startswith(b"\x89PNG")
    assert '<img alt="Data, model and residuals"' in Path(
        "epsfastrom-demo/demo_report.html"
    ).read_text(encoding="utf-8")


@pytest.mark.usefixtures("without_matplotlib")
def test_it_runs_again_and_without_matplotlib(command, monkeypatch, tmp_path):
    monkeypatch.setattr(demo, "_SETTING", {"shape": (200, 200), "dithers": "2x2"})
    for name in ("demo_report.html", "report.html"):
        Path(name).write_text("earlier")
    run = command("demo", "-o", ".")
    assert run.status == 0
    (note,) = run.err
    assert "matplotlib" in note
    assert "[plot]" in note
    before, after = errors_against_truth(run.out)
    assert after < before / 3
    assert sorted(p.name for p in tmp_path.iterdir()) == ["demo_report.html", "report.html"]
    assert "Pixel-phase error" in Path("demo_report.html").read_text(encoding="utf-8")
    assert Path("report.html").read_text() == "earlier"

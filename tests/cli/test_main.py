import argparse
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import epsfastrom
from epsfastrom import cli


def test_runs_as_a_module_and_fails_in_one_line(tmp_path):
    words = [sys.executable, "-m", "epsfastrom", "build", "absent.fits", "-o", "out"]
    run = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 1
    assert run.stderr == "epsfastrom: error: absent.fits: No such file or directory\n"
    assert not list(tmp_path.iterdir())


def test_version(command):
    assert command("--version").out == f"epsfastrom {epsfastrom.__version__}\n"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "COMMAND"),
        ("bild", "invalid choice"),
        ("build a.fits", "-o"),
        ("build a.fits -o out --chip 0", "numbers from 1"),
        ("build a.fits -o out --gain high", "--gain"),
        ("fit a.fits -o out", "--epsf"),
        ("dither", "required"),
    ],
)
def test_misuse_gives_one_line_and_status_2(command, words, cause):
    run = command(*words.split())
    assert run.status == 2
    assert cause in run.error


def test_every_option_has_help_and_is_in_the_manual(command):
    page = (Path(__file__).parents[2] / "docs" / "command.rst").read_text(encoding="utf-8")
    (commands,) = [
        a for a in cli.make_parser()._actions if isinstance(a, argparse._SubParsersAction)
    ]
    for name, parser in commands.choices.items():
        assert command(name, "--help").status == 0
        for action in parser._actions:
            assert action.help
            assert all(option in page for option in action.option_strings)


def test_a_fault_of_ours_is_one_line_unless_the_traceback_is_wanted(command, monkeypatch):
    def fail(*_, **__):
        raise KeyError("two\nlines")

    monkeypatch.setattr(cli.dither, "plan_dithers", fail)
    assert "unexpected KeyError" in command("dither", 4).error
    with pytest.raises(KeyError):
        command("dither", 4, "--traceback")


def test_a_repeated_warning_is_one_line(capsys):
    with cli.console.warnings_as_lines():
        for _ in range(2):
            warnings.warn("in\n  doubt", epsfastrom.EPSFWarning, stacklevel=1)
    assert capsys.readouterr().err == "epsfastrom: warning: in doubt\n"


def test_a_name_that_is_not_unicode_can_be_printed(capsys):
    cli.console.say("caf\udce9.fits")
    assert capsys.readouterr().out == "caf\\udce9.fits\n"


def test_a_missing_extra_is_named(command, images, epsf_file, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    run = command("fit", images[0], "--epsf", epsf_file, "-o", "out", "--scheduler", "unused")
    assert "[dask]" in run.error

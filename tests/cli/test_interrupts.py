"""Ctrl-C, in a real process. A ``sitecustomize`` module sends the signal at an exact moment."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")

SCRIPT = "import sys\nfrom epsfastrom.cli import main\nsys.exit(main())\n"
HOOK = """
import atexit, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)

def press():
    signal.raise_signal(signal.SIGINT)

def swallowed():
    class Doomed:
        def __del__(self):
            press()
    Doomed()
    time.sleep(10)
    print('went on', file=sys.stderr)

def converted():
    try:
        exec("press()")
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None

def at(name, word, action):
    actions = [action]
    def hook(event, arguments):
        if event == name and word in str(arguments[0]) and actions:
            actions.pop()()
    sys.addaudithook(hook)
"""
DRAFT = "-plan.ecsv"


@pytest.fixture
def run(tmp_path):
    def run(start, moments):
        (tmp_path / "sitecustomize.py").write_text(HOOK + moments)
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin" / "epsfastrom").write_text(SCRIPT)
        path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
        return subprocess.run(
            [sys.executable, *start.split(), "dither", "4", "-o", "out/plan.ecsv"],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": path},
            capture_output=True,
            text=True,
        )

    return run


@pytest.mark.parametrize(
    ("start", "moments"),
    [
        ("-m epsfastrom", "at('import', 'numpy', press)"),
        ("-X utf8 -mepsfastrom", "at('import', 'numpy', converted)"),
        ("bin/epsfastrom", "at('import', 'numpy', swallowed)"),
        ("bin/epsfastrom", f"at('os.rename', '{DRAFT}', press); at('shutil.rmtree', '', press)"),
        ("bin/epsfastrom", f"at('open', '{DRAFT}', swallowed)"),
        ("-m epsfastrom", f"at('open', '{DRAFT}', converted)"),
    ],
)
def test_one_line_status_130_and_no_files(run, tmp_path, start, moments):
    done = run(start, moments)
    assert (done.returncode, done.stderr) == (130, "epsfastrom: error: interrupted\n")
    assert not (tmp_path / "out").exists()


def test_once_the_files_are_in_place_it_is_too_late(run, tmp_path):
    done = run("-m epsfastrom", "at('os.rmdir', '.unfinished', press); atexit.register(press)")
    assert (done.returncode, done.stderr) == (0, "")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["plan.ecsv"]


def test_another_program_keeps_its_own_handling(run, tmp_path):
    (tmp_path / "tool").mkdir()
    (tmp_path / "tool" / "__init__.py").write_text("import epsfastrom")
    done = run("-m tool epsfastrom", "at('import', 'importlib.metadata', press)")
    assert "Traceback" in done.stderr

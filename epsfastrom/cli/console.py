"""What the command prints: results on stdout, and errors, warnings and notes on stderr."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from epsfastrom.exceptions import EPSFWarning, InputError

# How the API's messages ask for an argument: "with chip=", "origin=1" or "set read_noise".
_ARGUMENT = re.compile(
    r"(?<= )(chip|origin|saturation|zero_point|encircled_energy|epochs?)=(\d?)"
    r"|(?<= set )(gain|read_noise|saturation)\b"
)


def say(text: str) -> None:
    """Print a result."""
    _write(text, sys.stdout)


def error(text: str) -> None:
    """Print why something was not done."""
    _remark("error", text)


def warning(text: str) -> None:
    """Print a reason for doubt."""
    _remark("warning", text)


def note(text: str) -> None:
    """Print a choice that was made for the user."""
    _remark("note", text)


def _remark(kind: str, text: str) -> None:
    line = _ARGUMENT.sub(_as_option, " ".join(map(str.strip, text.splitlines())))
    _write(f"epsfastrom: {kind}: {line}", sys.stderr)


def _as_option(match: re.Match[str]) -> str:
    return f"--{(match[1] or match[3]).replace('_', '-')} {match[2] or ''}".rstrip()


def _write(text: str, stream: TextIO) -> None:
    # A file's name need not be valid in the terminal's encoding.
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def describe(problem: Exception) -> str:
    """An exception as one short text."""
    if isinstance(problem, OSError) and problem.filename is not None:
        return f"{os.fsdecode(problem.filename)}: {problem.strerror}"
    if isinstance(problem, InputError | OSError | ImportError):
        return str(problem)
    if isinstance(problem, MemoryError):
        return f"out of memory ({problem})" if str(problem) else "out of memory"
    return f"unexpected {type(problem).__name__}: {problem} (--traceback shows where)"


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Print each distinct warning once, without the place in the source."""
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            warning(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", EPSFWarning)
        warnings.showwarning = show
        yield


@contextmanager
def warnings_left_to_verdict() -> Iterator[None]:
    """Silence a build, whose verdict will list the same warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EPSFWarning)
        yield

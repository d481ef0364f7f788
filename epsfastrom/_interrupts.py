"""Ctrl-C, when this process is the command. A program that imports the package is left alone.

The package imports all its parts at once, so that astropy's registry is complete whichever module
is asked for. That takes a second and precedes any code of the command, so the package's first act
is to import this module, which must itself load quickly.
"""

import _thread
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

STATUS = 130
"""What a shell reports for a process that SIGINT has ended."""

_COMMAND = "epsfastrom"
_SECONDS_TO_REPEAT = 0.2
_SECONDS_TO_TIDY = 20  # Far more than the tasks in flight need; only a deadlock takes longer.
_requested = _is_over = False


class _Interrupt(KeyboardInterrupt):
    """A subclass, since Python ends by the signal if a plain one has passed through `exec`."""


def check() -> None:
    """Stop if Ctrl-C was pressed. A library may have swallowed the exception, or raised another."""
    if _requested:
        raise _Interrupt


@contextmanager
def unwinding() -> Iterator[None]:
    """Let Ctrl-C raise an exception, so that drafts are removed. Afterwards it is too late."""
    global _is_over
    if signal.getsignal(signal.SIGINT) is not _leave_at_once:
        yield
        return
    sys.unraisablehook = _report_unless_interrupt
    signal.signal(signal.SIGINT, _unwind)
    try:
        yield
    finally:
        _is_over = True  # Before any call, at which the handler could run.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    check()


def _leave_at_once(*_: object) -> None:
    """Nothing is written yet, and a compiled module would turn an exception into another."""
    with suppress(OSError):
        os.write(2, f"{_COMMAND}: error: interrupted\n".encode())
    os._exit(STATUS)


def _unwind(*_: object) -> None:
    global _requested
    if not _requested:
        _requested = True
        _thread.start_new_thread(_insist, (_thread.get_ident(),))
    error = sys.exception()
    while error is not None and not isinstance(error, _Interrupt):
        error = error.__context__
    if (
        error is None and not _is_over
    ):  # Otherwise the tidying has begun, and must not be cut short.
        raise _Interrupt


def _insist(main_thread: int) -> None:
    """Repeat the interruption, which is lost if it lands in a destructor or a bare ``except``."""
    for _ in range(round(_SECONDS_TO_TIDY / _SECONDS_TO_REPEAT)):
        time.sleep(_SECONDS_TO_REPEAT)
        if hasattr(signal, "pthread_kill"):
            signal.pthread_kill(main_thread, signal.SIGINT)  # This also ends a wait.
        else:
            _thread.interrupt_main()
    _leave_at_once()


def _report_unless_interrupt(unraisable: "sys.UnraisableHookArgs") -> None:
    if not _requested:
        sys.__unraisablehook__(unraisable)


def _is_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":
        # Python is still looking for the module, whose name precedes the arguments.
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == _COMMAND
    return os.path.basename(program).removesuffix(".exe") == _COMMAND  # noqa: PTH119


# A job in the background ignores Ctrl-C, and must go on doing so.
if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave_at_once)
